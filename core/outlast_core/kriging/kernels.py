"""Correlation functions of the squared scaled distance q: eq. 5.2 of docs/theory.md.

They are those of Rasmussen and Williams (2006), eqs. 4.9 and 4.17.
"""

from typing import Protocol

import numpy as np

from outlast_core.arrays import Array

# Correlations stop falling at exp(-this): subnormal numbers slow every product that they enter.
_LARGEST_EXPONENT = {np.dtype(np.float64): 200.0, np.dtype(np.float32): 30.0}
COMPILED_FROM = 40


def worth_compiling(training_points: int) -> bool:
    """Whether a run that has so many is long enough to repay loading the compiled kernels."""
    return training_points >= COMPILED_FROM


class Kernel(Protocol):
    def correlation(self, q: Array, compiled: bool = False) -> Array:
        """May overwrite `q`. If `compiled`, that must be of doubles; only the rounding differs."""

    def falloff(self, q: Array) -> Array:
        """-d log(correlation) / dq, for the likelihood's gradient."""


class SquaredExponential:
    """exp(-q / 2)."""

    def correlation(self, q: Array, compiled: bool = False) -> Array:
        if compiled:
            return _compiled("squared_exponential", q)
        q *= -0.5
        return np.exp(q.clip(-_LARGEST_EXPONENT[q.dtype], np.inf, out=q), out=q)

    def falloff(self, q: Array) -> Array:
        return np.array(0.5)


class Matern52:
    """(1 + s + s^2 / 3) exp(-s), with s = sqrt(5 q)."""

    def correlation(self, q: Array, compiled: bool = False) -> Array:
        if compiled:
            return _compiled("matern", q, 5.0, 1 / 3)
        s, decay = _root_and_decay(q, 5)
        polynomial = s * (1 / 3)
        polynomial += 1
        polynomial *= s
        polynomial += 1
        return np.multiply(polynomial, decay, out=decay)

    def falloff(self, q: Array) -> Array:
        s = np.sqrt(5 * q)
        return 5 / 6 * (1 + s) / (1 + s * (1 + s / 3))


class Matern32:
    """(1 + s) exp(-s), with s = sqrt(3 q)."""

    def correlation(self, q: Array, compiled: bool = False) -> Array:
        if compiled:
            return _compiled("matern", q, 3.0, 0.0)
        s, decay = _root_and_decay(q, 3)
        s += 1
        return np.multiply(s, decay, out=decay)

    def falloff(self, q: Array) -> Array:
        return 1.5 / (1 + np.sqrt(3 * q))


def _compiled(name: str, q: Array, *parameters: float) -> Array:
    from outlast_core.kriging import compiled_kernels  # slow to import

    flat = q.ravel()
    getattr(compiled_kernels, name)(flat, _LARGEST_EXPONENT[q.dtype], *parameters)
    return flat.reshape(q.shape)


def _root_and_decay(q: Array, factor: float) -> tuple[Array, Array]:
    """s = sqrt(factor q) in place of q, and exp(-s)."""
    q *= factor
    s = np.sqrt(q.clip(0, _LARGEST_EXPONENT[q.dtype] ** 2, out=q), out=q)
    decay = np.negative(s)
    return s, np.exp(decay, out=decay)


SQUARED_EXPONENTIAL, MATERN52, MATERN32 = SquaredExponential(), Matern52(), Matern32()


def squared_distances(a: Array, b: Array) -> Array:
    """(rows of a, rows of b): |a|^2 - 2 a.b + |b|^2, as a single matrix product."""
    return as_points(a) @ as_centres(b)


def as_points(a: Array) -> Array:
    """The left side of that product."""
    left = np.ones((len(a), a.shape[1] + 2))
    left[:, :-2], left[:, -2] = a, np.einsum("ij,ij->i", a, a)
    return left


def as_centres(b: Array) -> Array:
    """Its right side."""
    right = np.ones((b.shape[1] + 2, len(b)))
    right[:-2], right[-1] = -2 * b.T, np.einsum("ij,ij->i", b, b)
    return right
