"""All that a run needs from whoever hosts it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from outlast_core.activity import Activity
from outlast_core.parallel import map_on_threads
from outlast_core.results import Progress
from outlast_core.settings import Settings

Block = TypeVar("Block")
Answer = TypeVar("Answer")

# A trajectory model gets `t` and whatever varies with it as tuples, and returns tuples as long.
Point = Mapping[str, float | tuple[float, ...]]


@dataclass(frozen=True)
class Evaluation:
    """One point that the model was asked for. With an `error`, every attempt failed."""

    inputs: Point
    outputs: Point = field(default_factory=dict)
    error: str = ""
    attempts: int = 1
    interrupted: bool = False  # the error is a time-out or a lost worker, not the simulator's own


class Simulator(Protocol):
    def __call__(self, points: Sequence[Point], /) -> Sequence[Evaluation]:
        """Run the outside model at each point, retries included, and answer in the same order."""


class Workers(Protocol):
    """Runs the outside model at several points at once, and answers them as they finish."""

    def start(self, points: Sequence[Point], /) -> None:
        """Hand these points out, and return at once."""

    def next_answer(self) -> tuple[int, Evaluation]:
        """Wait for one answer not yet given, with its point's place among all that were started.

        A replay must give the answers in the order that the first run did.
        """


class BlockMap(Protocol):
    def __call__(
        self, work: Callable[[Block], Answer], blocks: Sequence[Block], /
    ) -> Iterable[Answer]:
        """Like `map`, anywhere: the work, the blocks and the answers can all be pickled."""


class Monitor:
    """Hears of a run's progress, and may end it. This one does neither."""

    def report(self, progress: Progress) -> None:
        """Called after every step, which may be many times a second."""

    def working(self, activity: Activity) -> None:
        """Called within a step, up to thousands of times a second and from any thread."""
        self.check()

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        """Called with the formula calls that train a surrogate, for later jobs to start from."""

    def check(self) -> None:
        """Called inside long loops; raises `Cancelled` to end the run."""


@dataclass(frozen=True)
class Context:
    """A run is fixed by its study, `seed`, `earlier` and the simulator's answers in their order."""

    seed: int = 0
    monitor: Monitor = field(default_factory=Monitor)
    simulator: Simulator | None = None
    earlier: Sequence[Evaluation] = ()
    map_blocks: BlockMap = map_on_threads
    workers: Workers | None = None  # for analysis.asynchronous; without them, `simulator` serves
    settings: Settings = field(default_factory=Settings)
    explains: bool = True  # whether a result gets sensitivities and design values

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one use never shifts another."""
        return np.random.default_rng([self.seed, *purpose.encode()])
