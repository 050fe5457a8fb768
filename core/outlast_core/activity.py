"""What a run is doing within one long step, so that its host can show that, and can end it.

Loops far below a `Run` call `begin` and `advance`. Neither changes a result, and outside a run
they do nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Activity:
    task: str = ""
    operations: int = 0  # begun for it: blocks of samples, trial fits and the like

    def __str__(self) -> str:
        count = f"operation {self.operations:,}" if self.operations else ""
        return ", ".join(filter(None, [self.task, count]))


Listener = Callable[[Activity], None]

_current: ContextVar[tuple[Activity, Listener] | None] = ContextVar("activity", default=None)


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    token = _current.set((Activity(), listener))
    try:
        yield
    finally:
        _current.reset(token)


def begin(task: str) -> None:
    """A task lasts until the next one, or until the run next reports its progress."""
    if current := _current.get():
        activity, listener = current
        activity.task, activity.operations = task, 0
        listener(activity)


def advance() -> None:
    """For each turn of a loop that can take seconds in a large study."""
    if current := _current.get():
        activity, listener = current
        activity.operations += 1
        listener(activity)
