"""Which points to pay for next: those whose answers would remove the most doubt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Indices, Mask


@dataclass
class Belief:
    """One response's error covariance among the candidates, and the doubt that it causes."""

    covariance: Array
    noise: float
    doubt: Array

    def gains(self) -> Array:
        """Doubt goes with the standard deviation, so each candidate's gain is what it takes off."""
        variance = np.maximum(self.covariance.diagonal(), 0) + self.noise + 1e-300
        rows = np.flatnonzero(self.doubt)
        explained = self.covariance[rows] ** 2 / variance[rows, None] / variance
        return self.doubt[rows] @ (1 - np.sqrt(1 - np.minimum(explained, 1)))

    def observe(self, chosen: int) -> None:
        """A covariance does not depend on what the answer turns out to be."""
        before = np.maximum(self.covariance.diagonal(), 0) + self.noise + 1e-300
        column = self.covariance[:, chosen] / np.sqrt(before[chosen])
        self.covariance = self.covariance - np.outer(column, column)
        self.doubt = self.doubt * np.sqrt(np.clip(1 - column**2 / before, 0, 1))


def most_informative(beliefs: Sequence[Belief], count: int, allowed: Mask) -> Indices:
    """Greedily, each allowing for those before it, so that a batch spreads out by itself."""
    chosen: list[int] = []
    allowed = allowed.copy()
    while len(chosen) < count and allowed.any():
        gains = np.sum([belief.gains() for belief in beliefs], axis=0)
        chosen.append(int(np.where(allowed, gains, -1).argmax()))
        allowed[chosen[-1]] = False
        if len(chosen) < count:
            for belief in beliefs:
                belief.observe(chosen[-1])
    return np.array(chosen, dtype=np.intp)
