"""Ends a job's calls before their answers, and the fits to them, outgrow its memory."""

from collections.abc import Sequence

import psutil

from outlast import system
from outlast_core.context import Point
from outlast_core.model.call_footprint import CallFootprint
from outlast_core.model.evaluator import OutOfCalls
from outlast_core.study import Study

_USABLE_SHARE = 0.9  # the rest is for making the result


class MemoryGuard:
    """It goes by what the process has really taken, since a study does not show how its grid will
    be refined, nor which kind of surrogate its model needs."""

    def __init__(self, study: Study, most_bytes: int) -> None:
        self._footprint, self._most_bytes = CallFootprint.of(study), most_bytes
        self._process = psutil.Process()
        self._peak_before = system.peak_memory()  # of earlier jobs, or of whatever spawned us
        self._calls = 0
        self.has_stopped = False

    def admit(self, points: Sequence[Point]) -> None:
        """Raises `OutOfCalls` if there is no room for these, and from then on."""
        footprint, calls = self._footprint, self._calls + len(points)
        peak = system.peak_memory()
        taken = peak if peak > self._peak_before else self._process.memory_info().rss
        growth = footprint.answers(sum(map(_instants, points)))
        if self._calls:
            # The first figure is far too high for a model with memory, which gets no such fits.
            fits = footprint.fits(calls) - footprint.fits(self._calls)
            growth += min(fits, int(taken * ((calls / self._calls) ** 2 - 1)))
        # The study would have been refused if its first calls did not fit.
        started = self._calls >= footprint.first_calls
        self.has_stopped |= started and taken + growth > _USABLE_SHARE * self._most_bytes
        if self.has_stopped:
            raise OutOfCalls
        self._calls = calls

    @property
    def warning(self) -> str:
        text = (
            f"The job stopped after {self._calls:,} model calls, since more would have passed its "
            f"{self._most_bytes / 2**30:.3g} GB of memory. The calls are kept. Return fewer "
            "outputs or instants, or use a server with a higher --job-memory."
        )
        if self._footprint.fitted_outputs:
            text += f" For the estimate so far, run again with analysis.max_calls = {self._calls}."
        return text


def _instants(point: Point) -> int:
    return max((len(x) for x in point.values() if isinstance(x, tuple)), default=1)
