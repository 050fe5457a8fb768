"""Gaps between an output's values, at which it may jump: section 5.4 of docs/theory.md."""

from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.data import Data

_STILL_WIDE = 0.2  # of the range of the values


@dataclass(frozen=True)
class Gap:
    """A stretch of values that the output has never taken. All that lie past it, on this `side`
    (1 for above), are past every limit too, so that nothing more need be known of them."""

    side: int
    near: float  # the last value before it, times `side`
    far: float  # the first value after it, times `side`
    limit: float  # the furthest limit, times `side`
    has_every_limit: bool  # within it

    def passed_by(self, values: Array) -> Mask:
        return self.side * values > max((self.near + self.far) / 2, self.limit)

    def still_open(self, values: Array) -> bool:
        """Calls seek the limits. A gap that holds none may be empty only for want of a call, so it
        counts only while it is wide."""
        if self.near >= self.limit and self.far - self.near < _STILL_WIDE * np.ptp(values):
            return False
        quarter = (self.far - self.near) / 4
        inside = (self.side * values > self.near + quarter) & (
            self.side * values < self.far - quarter
        )
        return not inside.any()


def widest_gap(data: Data) -> Gap | None:
    """If it has the limits within it, the side with fewer distinct values is the far one."""
    gaps = []
    for side in (1, -1) if len(data.limits) else ():
        values, limit = np.unique(side * data.values), float(np.max(side * data.limits))
        widths = np.diff(values) * (values[1:] > limit)
        if widths.any():
            at = int(widths.argmax())
            near, far = values[at : at + 2].tolist()
            gap = Gap(side, near, far, limit, bool(np.all(near < side * data.limits)))
            gaps.append((widths[at], at, gap))
    return max(gaps, key=lambda each: each[:2])[2] if gaps else None
