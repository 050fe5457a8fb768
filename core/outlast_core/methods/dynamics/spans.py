"""The first part of each life, and a correction that differs between such parts: eq. 9.14."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from outlast_core.arrays import Array, Values
from outlast_core.methods.dynamics.histories import Lives, Outputs
from outlast_core.methods.dynamics.identification.signals import Signals
from outlast_core.model.grid import period_ends
from outlast_core.study import Study

WHOLE_LIFE = np.inf  # as the end of a span

# Between one span and the next. Errors change little over less than the first; but a start from
# rest can crowd failures into one early period, which a target for each must tell from the next.
_SPAN_RATIO, _RATIO_FOR_PERIODS = 4.0, 2**0.5
_LONGEST_SPAN = 0.5  # of the life
_ROUNDING = 1e-9  # of the life
_FURTHEST = 1e30  # stands for the margin of a free run that has overflowed


def span_ends(study: Study) -> list[float]:
    """Of the life and of ever fewer periods, down to one, as shares of the life."""
    assert study.time is not None
    shares = (period_ends(study) - study.time.start) / (study.time.end - study.time.start)
    per_period = any(target.per_period for target in study.targets.values())
    ratio = _RATIO_FOR_PERIODS if per_period else _SPAN_RATIO
    counts = sorted({round(ratio**power) for power in range(2 * len(shares).bit_length())})
    ends = [float(shares[count - 1]) for count in counts if count <= len(shares)]
    return [WHOLE_LIFE, *(end for end in reversed(ends) if end <= _LONGEST_SPAN)]


class Span:
    """Lives up to a share of their length. One with fewer instants by then repeats its last."""

    def __init__(self, whole: Lives, end: float) -> None:
        self._whole = whole
        counts = np.maximum((whole.signals.clock <= end + _ROUNDING).sum(axis=0), 1)[:, None]
        self.within = np.arange(counts.max()) < counts
        self._instants = np.minimum(np.arange(counts.max()), counts - 1)

    @cached_property
    def lives(self) -> Lives:
        signals = self._whole.signals
        if self.within.shape[1] == len(signals.clock) and self.within.all():
            return self._whole
        clock, loads = self.of(signals.clock.T).T, [self.of(load.T).T for load in signals.loads]
        shape = len(loads), len(clock), self._whole.shape[0]
        values: Values = {
            name: self.of(np.asarray(x)) if np.ndim(x) == 2 else x
            for name, x in self._whole.values.items()
        }
        signals = Signals(clock, np.reshape(loads, shape), signals.zeros)
        return Lives(signals, self._whole.statics, values)

    def of(self, history: NDArray[Any]) -> NDArray[Any]:
        """It broadcasts to (lives, instants)."""
        if history.shape[1] == 1 or self.within.all():
            return history[:, : self.within.shape[1]]
        return history[np.arange(len(history))[:, None], self._instants]

    def of_each(self, outputs: Outputs) -> Outputs:
        return {name: self.of(history) for name, history in outputs.items()}


@dataclass(frozen=True)
class Offsets:
    """What to add to a margin. Arrays are (spans, lives), from the whole life to the shortest."""

    least: Array  # the free run's least margin within each
    means: Array
    deviations: Array

    def added_to(self, margins: Array, shift: float = 0.0) -> Array:
        """(lives, nodes), moved towards safety by `shift` standard deviations."""
        offsets = self.means + shift * self._deviations
        for span in range(1, len(offsets)):  # a life is no less safe for being cut short
            rise = self._least[span] - self._least[span - 1]
            offsets[span] = np.maximum(offsets[span], offsets[span - 1] - rise)
        return margins + self._interpolated(offsets, margins)

    def deviations_at(self, margins: Array) -> Array:
        return np.broadcast_to(self._interpolated(self._deviations, margins), margins.shape)

    @cached_property
    def _least(self) -> Array:
        return np.clip(np.nan_to_num(self.least), -_FURTHEST, _FURTHEST)

    @cached_property
    def _deviations(self) -> Array:
        """Whether a life fails at all is then judged by the whole life's alone."""
        return np.minimum.accumulate(self.deviations)

    def _interpolated(self, by_span: Array, margins: Array) -> Array:
        """Linear in the margin between each span's least, and constant beyond them."""
        total = by_span[0, :, None]
        steps = zip(self._least, self._least[1:], np.diff(by_span, axis=0), strict=False)
        for lower, upper, change in steps:
            rise = np.maximum(upper - lower, 1 / _FURTHEST)
            passed = np.clip(margins - lower[:, None], 0, rise[:, None])
            total = total + passed * (change / rise)[:, None]
        return total
