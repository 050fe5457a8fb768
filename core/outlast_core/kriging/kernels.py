"""Correlation functions of the squared scaled distance, q."""

from typing import Protocol

import numpy as np

from outlast_core.arrays import Array


class Kernel(Protocol):
    def correlation(self, q: Array) -> Array:
        """May overwrite `q`."""

    def falloff(self, q: Array) -> Array:
        """-d log(correlation) / dq, for the likelihood's gradient."""


class SquaredExponential:
    def correlation(self, q: Array) -> Array:
        q *= -0.5
        # Subnormal numbers would slow every product that they enter.
        return np.exp(np.maximum(q, -200, out=q), out=q)

    def falloff(self, q: Array) -> Array:
        return np.array(0.5)


class Matern52:
    def correlation(self, q: Array) -> Array:
        s = np.sqrt(np.clip(5 * q, 0, 4e4))
        return (1 + s * (1 + s / 3)) * np.exp(-s)

    def falloff(self, q: Array) -> Array:
        s = np.sqrt(5 * q)
        return 5 / 6 * (1 + s) / (1 + s * (1 + s / 3))


class Matern32:
    def correlation(self, q: Array) -> Array:
        s = np.sqrt(np.clip(3 * q, 0, 4e4))
        return (1 + s) * np.exp(-s)

    def falloff(self, q: Array) -> Array:
        return 1.5 / (1 + np.sqrt(3 * q))


SQUARED_EXPONENTIAL, MATERN52, MATERN32 = SquaredExponential(), Matern52(), Matern32()


def squared_distances(a: Array, b: Array) -> Array:
    """Between every row of one and every row of the other, as a single matrix product."""
    left, right = np.ones((len(a), a.shape[1] + 2)), np.ones((a.shape[1] + 2, len(b)))
    left[:, :-2], left[:, -2] = a, np.einsum("ij,ij->i", a, a)
    right[:-2], right[-1] = -2 * b.T, np.einsum("ij,ij->i", b, b)
    return left @ right
