"""Increasing maps of a response, under which it may be smoother than it is itself: eq. 5.10 of
docs/theory.md."""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array

_POWERS = (2.0, 0.0, -1.0, -2.0)
_ROOTS = (1 / 2, 1 / 4)
NEXT_TO_ZERO = 1e-12  # of a response: a limit so low says that it matters all the way down to zero
_REACH = 3.0  # the factor by which a limit may lie outside the values seen
_LEAST_VARIATION = 0.02  # over a narrower range, every power is as good as a straight line
_LARGEST_LOGARITHM, _SMALLEST_POWER = 30.0, 1e-13  # of a response over its unit
_SLIVER = 1e-6  # of a step, which is left so that closing it can be undone


@dataclass(frozen=True)
class Step:
    """A stretch of values that the response jumps over."""

    start: float
    height: float

    def closed(self, y: Array | float) -> Array:
        return y - (1 - _SLIVER) * np.clip(np.subtract(y, self.start), 0, self.height)

    def opened(self, closed: Array) -> Array:
        passed = np.clip((closed - self.start) / _SLIVER, 0, self.height)
        return closed + (1 - _SLIVER) * passed

    def holds(self, y: Array) -> bool:
        return bool(np.any((self.start < y) & (y < self.start + self.height)))


@dataclass(frozen=True)
class Warp:
    """Box and Cox's (1964) power of y / unit, a positive number. Power 1 changes no response.

    The square undoes an absolute value, the logarithm a product, and the negative powers a
    quotient or a resonance. Any `step` is closed first.
    """

    power: float = 1.0
    unit: float = 1.0
    step: Step | None = None

    def __call__(self, y: Array | float) -> Array:
        y = self._closed(y)
        if self.power == 1:
            return y
        ratio = np.maximum(np.divide(y, self.unit), 1e-100)
        warped = np.log(ratio) if self.power == 0 else ratio**self.power / self.power
        return np.sign(self.unit) * warped

    def inverse(self, warped: Array) -> Array:
        """Beyond all that the power can reach, it gives the nearest response that is finite."""
        closed = self._without_power(warped)
        return self.step.opened(closed) if self.step else closed

    def _closed(self, y: Array | float) -> Array:
        return self.step.closed(y) if self.step else np.asarray(y)

    def _without_power(self, warped: Array) -> Array:
        if self.power == 1:
            return warped
        scaled = warped if self.unit > 0 else -warped
        if self.power == 0:
            return self.unit * np.exp(np.minimum(scaled, _LARGEST_LOGARITHM))
        return self.unit * np.maximum(self.power * scaled, _SMALLEST_POWER) ** (1 / self.power)

    def log_slope(self, y: Array) -> float:
        """The mean of log(d warp / dy), which makes likelihoods under two warps comparable."""
        if self.power == 1 or not len(y):
            return 0.0
        ratio = self._closed(y) / self.unit
        return float((self.power - 1) * np.log(ratio).mean() - np.log(abs(self.unit)))

    def log_slopes(self, y: Array) -> Array:
        """The same at each value."""
        if self.power == 1:
            return np.zeros(len(y))
        ratio = np.maximum(self._closed(y) / self.unit, 1e-100)
        return (self.power - 1) * np.log(ratio) - np.log(abs(self.unit))

    def covers(self, y: Array) -> bool:
        if self.step and self.step.holds(y):
            return False
        return self.power == 1 or bool(np.all(self._closed(y) / self.unit > 1e-30))


def warps_for(y: Array, limits: Array, step: Step | None = None) -> list[Warp]:
    """Those worth trying. A warp puts zero infinitely far away, so the response and the limits
    that it is held against must keep one sign, and be of like size."""
    if step:
        return [replace(x, step=step) for x in warps_for(step.closed(y), step.closed(limits))]
    unit = float(np.median(y))
    if not limits.size or unit == 0 or not Warp(0, unit).covers(np.append(y, limits)):
        return [Warp()]
    size, reach = np.abs(y), np.abs(limits)
    if reach.min() <= NEXT_TO_ZERO * size.max() and size.min() < reach.min():
        return [Warp(), *(Warp(power, unit) for power in _ROOTS)]
    if np.ptp(size) < _LEAST_VARIATION * abs(unit) or reach.min() < size.min() / _REACH:
        return [Warp()]
    # A negative power puts a ceiling on how far above the data a limit can seem to be.
    beyond = reach.max() > _REACH * size.max()
    return [Warp(), *(Warp(power, unit) for power in _POWERS if power >= 0 or not beyond)]
