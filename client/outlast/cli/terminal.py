"""Messages and live progress on standard error."""

import os
import re
import sys
import threading
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from outlast.job import Event
    from outlast.result import Progress

_CLEAR_LINE = "\r\x1b[K"
_FAILURES_SHOWN = 5
_lock = threading.Lock()


def plain(text: str) -> str:
    """Users' text without the characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "?", text)


def _is_live() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _write(text: str) -> None:
    with _lock:
        sys.stderr.write(_CLEAR_LINE + text if _is_live() else text)
        sys.stderr.flush()


def tell(message: str) -> None:
    _write(plain(message) + "\n")


def describe_progress(progress: "Progress", *, has_model: bool = True) -> str:
    """Without an outside model, only a surrogate's calls are worth counting."""
    parts = [progress.stage]
    if progress.model_calls and (has_model or progress.stage == "learning"):
        parts.append(f"{progress.model_calls:,} calls")
    if progress.cost_evaluations:
        parts.append(f"{progress.cost_evaluations:,} designs")
    if progress.cost is not None:
        parts.append(f"cost {progress.cost:.5g}")
    if progress.pf is not None:
        parts.append(f"Pf {progress.pf:.3g}{_error_of(progress)}")
    return ", ".join(filter(None, [*parts, progress.activity]))


def _error_of(progress: "Progress") -> str:
    """Until the final sampling, Pf is a rough one and its error is the surrogate's part alone."""
    if not (progress.error and progress.error < 10):
        return ""
    if progress.stage == "sampling":
        return f" +/- {progress.error:.1%}"
    return f" (surrogate error {progress.error:.1%})"


class Ticker:
    """Shows where a job stands: one line kept current on a terminal, else one every ten seconds."""

    def __init__(self) -> None:
        self._status = "starting"
        self._failures = 0
        self._started = time.monotonic()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        _write("")

    def hear(self, event: "Event") -> None:
        if event.progress:
            self._status = describe_progress(event.progress)
        elif event.state:
            self._status = event.state
        elif failed := event.failed_attempt:
            self._failures += 1
            if self._failures <= _FAILURES_SHOWN:
                fate = "will be tried again" if failed.retrying else "is given up"
                tell(f"warning: run {failed.number} failed and {fate}: {failed.error.rstrip()}")
            elif self._failures == _FAILURES_SHOWN + 1:
                tell("warning: further failed runs are only counted")

    def _tick(self) -> None:
        live = _is_live()
        pause = 0.2 if live else 1.0
        while not self._done.wait(pause):
            minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
            failures = f", {self._failures} failed runs" if self._failures else ""
            line = plain(f"{minutes}:{seconds:02} {self._status}{failures}")
            if live:
                # A line that wraps could not be overwritten.
                _write(line[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1])
            else:
                _write(line + "\n")
                pause = 10.0
