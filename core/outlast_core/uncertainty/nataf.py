"""Nataf's model: correlated variables as functions of correlated standard normals."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.uncertainty.distributions import NORMAL_NODES, NORMAL_WEIGHTS, Distribution

_TERMS = 150
_ROUNDING = 1e-9


def normal_correlation(first: Distribution, second: Distribution, rho: float) -> float:
    """The correlation of the underlying normals that gives the two variables Pearson's `rho`.

    Parameters must be numbers unless both are normal. Raises `ValueError` if no correlation does.
    """
    if not -1 <= rho <= 1:
        raise ValueError(f"must be from -1 to 1; it is {rho:g}")
    if rho == 0 or (first.is_normal and second.is_normal) or first.std == 0 or second.std == 0:
        return rho
    if not (np.isfinite(first.std) and np.isfinite(second.std)):
        raise ValueError("is not defined for a variable whose variance is infinite")
    x, y = _standardized(first), _standardized(second)
    least, greatest = float(x @ y[::-1]), float(x @ y)
    if not least - _ROUNDING <= rho <= greatest + _ROUNDING:
        low, high = math.ceil(least * 1e4 - 1e-5) / 1e4, math.floor(greatest * 1e4 + 1e-5) / 1e4
        raise ValueError(
            f"{rho:g} is out of reach: these two distributions can only have a correlation from "
            f"{low:g} to {high:g}"
        )
    if not least + _ROUNDING < rho < greatest - _ROUNDING:
        return math.copysign(1.0, rho)
    # By Mehler's formula, rho is an increasing power series in the normals' correlation.
    series, powers = (_hermite() @ x) * (_hermite() @ y), np.arange(1, _TERMS + 1)
    root, step = 0.0, 0.5
    for _ in range(45):
        root += step if series @ root**powers < rho else -step
        step /= 2
    return root


@lru_cache(maxsize=256)
def _standardized(distribution: Distribution) -> Array:
    """The variable at the nodes, so weighted that a dot product is a correlation."""
    x = distribution.from_normal(NORMAL_NODES).ravel()
    x = (x - NORMAL_WEIGHTS @ x) / distribution.std * np.sqrt(NORMAL_WEIGHTS)
    return x / (np.linalg.norm(x) or 1.0)


@cache
def _hermite() -> Array:
    """Orthonormal Hermite polynomials from degree 1 on, weighted as in `_standardized`."""
    rows = [np.sqrt(NORMAL_WEIGHTS), NORMAL_NODES * np.sqrt(NORMAL_WEIGHTS)]
    for n in range(1, _TERMS):
        rows.append((NORMAL_NODES * rows[n] - math.sqrt(n) * rows[n - 1]) / math.sqrt(n + 1))
    return np.array(rows[1:])


def cholesky(names: Sequence[str], pairs: Mapping[tuple[str, str], float]) -> Array:
    """A lower-triangular L for which L L' is the correlation matrix, which may be singular."""
    position = {name: index for index, name in enumerate(names)}
    matrix = np.eye(len(names))
    for (first, second), rho in pairs.items():
        i, j = position[first], position[second]
        matrix[i, j] = matrix[j, i] = rho
    factor = np.zeros_like(matrix)
    for j, name in enumerate(names):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _ROUNDING:
            factor[j:, j] = column / math.sqrt(column[0])
        # A variable that earlier ones determine can have no covariance left with later ones.
        elif not (column[0] >= -_ROUNDING and np.abs(column).max() <= math.sqrt(_ROUNDING)):
            raise InvalidStudy.at(
                "correlation",
                f"these correlations cannot all hold at once: their matrix is not positive "
                f"semidefinite, which first shows at {name!r} (pairs left out count as 0)",
            )
    return factor
