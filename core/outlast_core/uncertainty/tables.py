"""Cubic interpolation of quantile functions that SciPy can only find by iteration."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from outlast_core.arrays import Array

_REACH = 8.5
_STEP = 1 / 128
_CELLS = round(2 * _REACH / _STEP)
_TOLERANCE = 1e-9
_WORTH_A_TABLE = 4096  # about the number of exact values that go into one


def tabulated(exact: Callable[..., Array], z: Array, *shapes: Array | float) -> Array:
    """`exact(z, *shapes)`, a smooth increasing function, to within 1e-9."""
    if z.size < _WORTH_A_TABLE or any(np.ndim(shape) for shape in shapes):
        return exact(z, *shapes)
    table = _table(exact, *map(float, shapes))
    if table is None:
        return exact(z, *shapes)
    outside = ~(np.abs(z) < _REACH)
    position = (np.where(outside, 0.0, z) + _REACH) / _STEP
    cell = position.astype(np.intp)
    result = _cubic(table.take(cell, axis=1, mode="clip"), position - cell)
    if outside.any():
        result[outside] = exact(z[outside], *shapes)
    return result


def _cubic(c: Array, s: Array | float) -> Array:
    return c[0] + s * (c[1] + s * (c[2] + s * c[3]))


@lru_cache(maxsize=256)
def _table(exact: Callable[..., Array], *shapes: float) -> Array | None:
    """Hermite coefficients by cell, or None if they would not be accurate and monotone."""
    z = np.arange(-2, _CELLS + 3) * _STEP - _REACH
    y = exact(z, *shapes)
    slope = (8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])) / 12
    start, rise, first, last = y[2:-3], np.diff(y[2:-2]), slope[:-1], slope[1:]
    table = np.array([start, first, 3 * rise - 2 * first - last, first + last - 2 * rise])
    error = np.abs(_cubic(table, 0.5) - exact(z[2:-3] + _STEP / 2, *shapes))
    # Slopes from 0 to 3 times the rise keep a cubic monotone (Fritsch and Carlson).
    monotone = (np.minimum(first, last) >= 0) & (np.maximum(first, last) <= 3 * rise)
    return table if (monotone & (error < _TOLERANCE)).all() else None
