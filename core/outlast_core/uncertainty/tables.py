"""Interpolation of functions that are slow in SciPy, such as quantiles found by iteration."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from outlast_core.arrays import Array, Indices

_REACH = 8.5
_STEP = 1 / 128
_CELLS = round(2 * _REACH / _STEP)
_TOLERANCE = 1e-9
# Fewer values take longer to look up than to work out. A table takes some 4,000 exact values to
# make, but later calls share it.
_WORTH_A_LOOK_UP = 512
_CHORDS_PER_UNIT = 512


def tabulated(exact: Callable[..., Array], z: Array, *shapes: Array | float) -> Array:
    """`exact(z, *shapes)`, a smooth increasing function, to within 1e-9."""
    if z.size < _WORTH_A_LOOK_UP or any(np.ndim(shape) for shape in shapes):
        return exact(z, *shapes)
    table = _table(exact, *map(float, shapes))
    if table is None:
        return exact(z, *shapes)
    position = np.multiply(z, 1 / _STEP, dtype=np.float64)
    position += _REACH / _STEP
    outside = None
    if not (position.min() >= 0 and position.max() < _CELLS):
        outside = ~((position >= 0) & (position < _CELLS))
        position[outside] = 0
    start = np.floor(position)
    position -= start
    result = _cubic(table, start.astype(np.intp), position)
    if outside is not None:
        result[outside] = exact(z[outside], *shapes)
    return result


def by_chords(exact: Callable[[Array], Array], z: Array) -> Array:
    """Twice as fast as `tabulated`, and within 5e-7 times the second derivative."""
    intercepts, slopes = _chords(exact)
    z = z.astype(np.float64, copy=False)
    if not (z.min(initial=0) > -_REACH and z.max(initial=0) < _REACH):
        inside = np.abs(z) < _REACH
        result = by_chords(exact, np.where(inside, z, 0))
        result[~inside] = exact(z[~inside])
        return result
    cells = (z * _CHORDS_PER_UNIT + _REACH * _CHORDS_PER_UNIT).astype(np.intp)
    result = slopes.take(cells, mode="clip")
    result *= z
    result += intercepts.take(cells, mode="clip")
    return result


@cache
def _chords(exact: Callable[[Array], Array]) -> tuple[Array, Array]:
    z = np.linspace(-_REACH, _REACH, round(2 * _REACH * _CHORDS_PER_UNIT) + 1)
    y = exact(z)
    slopes = np.diff(y) * _CHORDS_PER_UNIT
    return y[:-1] - slopes * z[:-1], slopes


def _cubic(table: Array, cells: Indices, part: Array | float) -> Array:
    """Horner's rule, in place."""
    value = table[3].take(cells, mode="clip")
    for coefficients in table[2::-1]:
        value *= part
        value += coefficients.take(cells, mode="clip")
    return value


@lru_cache(maxsize=256)
def _table(exact: Callable[..., Array], *shapes: float) -> Array | None:
    """Hermite coefficients by cell, or None if they would not be accurate and monotone."""
    z = np.arange(-2, _CELLS + 3) * _STEP - _REACH
    y = exact(z, *shapes)
    slope = (8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])) / 12
    start, rise, first, last = y[2:-3], np.diff(y[2:-2]), slope[:-1], slope[1:]
    table = np.array([start, first, 3 * rise - 2 * first - last, first + last - 2 * rise])
    error = np.abs(_cubic(table, np.arange(_CELLS), 0.5) - exact(z[2:-3] + _STEP / 2, *shapes))
    # Slopes from 0 to 3 times the rise keep a cubic monotone (Fritsch and Carlson).
    monotone = (np.minimum(first, last) >= 0) & (np.maximum(first, last) <= 3 * rise)
    return table if (monotone & (error < _TOLERANCE)).all() else None
