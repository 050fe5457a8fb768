"""The calls whose answers would remove the most error: eqs. 7.2 and 7.3 of docs/theory.md.

This is stepwise uncertainty reduction (Bect and others, 2012), with the error taken to go with the
standard deviation. A covariance does not depend on what the answers turn out to be, so each choice
can allow for those before it and for calls in flight.
"""

from collections.abc import Sequence

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array, Mask
from outlast_core.model.surrogates import ErrorSource


def most_informative(
    sources: Sequence[ErrorSource], weights: Array, count: int, allowed: Mask, pending: int = 0
) -> list[int]:
    """Of points with these error weights, of which the last `pending` are already being called."""
    remaining = [_RemainingError(source, weights) for source in sources]
    allowed = allowed.copy()
    for index in range(len(weights) - pending, len(weights)):
        allowed[index] = False
        for each in remaining:
            each.observe(index)
    chosen: list[int] = []
    while len(chosen) < count and allowed.any():
        activity.advance()
        for each in remaining if chosen else ():
            each.observe(chosen[-1])
        gains = sum((each.gains() for each in remaining), np.zeros(len(weights)))
        chosen.append(int(np.where(allowed, gains, -1).argmax()))
        allowed[chosen[-1]] = False
    return chosen


class _RemainingError:
    """One source's error at the points, as calls are imagined among them."""

    def __init__(self, source: ErrorSource, weights: Array) -> None:
        self._covariance = source.correlation  # in units of each point's present variance
        self._variances = np.ones(len(weights))
        self._information = np.broadcast_to(source.information, len(weights))
        self._weights = weights * source.loading**2

    def gains(self) -> Array:
        """Eq. 7.2, for a call at each point."""
        rows = np.flatnonzero(self._weights)
        explained = self._covariance[rows] ** 2 / self._variances[rows, None]
        explained *= self._information / self._variances
        return self._weights[rows] @ (1 - np.sqrt(1 - np.minimum(explained, 1)))

    def observe(self, index: int) -> None:
        """Eq. 7.3."""
        column = self._covariance[:, index] * np.sqrt(
            self._information[index] / self._variances[index]
        )
        column = np.clip(column, -np.sqrt(self._variances), np.sqrt(self._variances))  # rounding
        variances = np.maximum(self._variances - column**2, 1e-9 * self._variances)
        self._covariance = self._covariance - np.outer(column, column)
        self._weights = self._weights * np.sqrt(variances / self._variances)
        self._variances = variances
