"""Increasing maps of a response, under which it may be smoother than it is itself: eq. 5.10 of
docs/theory.md."""

from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array

_POWERS = (2.0, 0.0, -1.0, -2.0)
_ROOTS = (1 / 2, 1 / 4)
NEXT_TO_ZERO = 1e-12  # of a response: a limit so low says that it matters all the way down to zero
_REACH = 3.0  # the factor by which a limit may lie outside the values seen
_LEAST_VARIATION = 0.02  # over a narrower range, every power is as good as a straight line
_LARGEST_LOGARITHM, _SMALLEST_POWER = 30.0, 1e-13  # of a response over its unit


@dataclass(frozen=True)
class Warp:
    """Box and Cox's (1964) power of y / unit, a positive number. Power 1 changes no response.

    The square undoes an absolute value, the logarithm a product, and the negative powers a
    quotient or a resonance.
    """

    power: float = 1.0
    unit: float = 1.0

    def __call__(self, y: Array | float) -> Array:
        if self.power == 1:
            return np.asarray(y)
        ratio = np.maximum(np.divide(y, self.unit), 1e-100)
        warped = np.log(ratio) if self.power == 0 else ratio**self.power / self.power
        return np.sign(self.unit) * warped

    def inverse(self, warped: Array) -> Array:
        """Beyond all that the power can reach, it gives the nearest response that is finite."""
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
        return float((self.power - 1) * np.log(y / self.unit).mean() - np.log(abs(self.unit)))

    def log_slopes(self, y: Array) -> Array:
        """The same at each value."""
        if self.power == 1:
            return np.zeros(len(y))
        ratio = np.maximum(y / self.unit, 1e-100)
        return (self.power - 1) * np.log(ratio) - np.log(abs(self.unit))

    def covers(self, y: Array) -> bool:
        return self.power == 1 or bool(np.all(y / self.unit > 1e-30))


def warps_for(y: Array, limits: Array) -> list[Warp]:
    """Those worth trying. A warp puts zero infinitely far away, so the response and the limits
    that it is held against must keep one sign, and be of like size."""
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
