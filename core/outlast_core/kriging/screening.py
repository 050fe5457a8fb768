"""Evaluate a costly margin only at the instants that can matter.

A plane is fitted to the margin over a block of sample paths, and checked at their extremes. If the
margin is not flat, the plane is shifted and stretched to suit each path. Where that, give or take
its worst error, shows that an instant is neither a path's worst nor near zero, its value stands in.
The less flat the margin, the less is skipped.
"""

from collections.abc import Callable, Sequence

import numpy as np

from outlast_core.arrays import Array, Indices, Values
from outlast_core.model.nodes import at_points

Pointwise = Callable[[Values, tuple[int, ...]], Sequence[Array]]

_CHECKED_POINTS = 128  # at random, besides one extreme instant of each path
_NEGLIGIBLE, _FAR = 3e-4, 0.2  # in standard deviations of the margin
_SAFETY = 2.0  # on the worst error seen
_ROUGH_ERROR = 0.1  # in the same units: the most that a rough look allows for
_IDLE_TERM = 1e-5  # likewise: a smaller term is not worth a pass over the block
_AROUND = np.array([-4, -2, -1, 0, 1, 2, 4])  # the nodes that give a minimum, on either grid


def screened(
    margins: Pointwise, values: Values, shape: tuple[int, int], *, roughly: bool
) -> list[Array]:
    """`roughly` looks only near each path's apparent worst instant and at its loads' extremes,
    however curved the margin."""

    def exact_at(rows: Indices, nodes: Indices) -> Array:
        """(margins, points)"""
        found = margins(at_points(values, shape, rows, nodes), rows.shape)
        return np.array([np.broadcast_to(margin, rows.shape) for margin in found])

    arrays = {name: np.asarray(value) for name, value in values.items() if np.ndim(value)}
    loads = [x for x in arrays.values() if x.shape == shape]
    rows, nodes = _checked_points(loads, shape)
    checked, exact = at_points(values, shape, rows, nodes), exact_at(rows, nodes)
    inputs = np.array([checked[name] for name in arrays]).T
    if not (np.isfinite(exact).all() and np.isfinite(inputs).all()):
        return list(margins(values, shape))

    planes = _planes(list(arrays.values()), inputs, exact, shape)
    wanted = np.zeros(shape, bool)
    curved = [
        index
        for index, (plane, known) in enumerate(zip(planes, exact, strict=True))
        if _SAFETY * np.abs(plane[rows, nodes] - known).max() > _NEGLIGIBLE * known.std()
    ]
    if not curved:
        return planes
    # (curved, paths, 2). They are asked for together, since each request has a fixed cost.
    ends = np.array([np.column_stack([planes[i].argmin(1), planes[i].argmax(1)]) for i in curved])
    paths = np.indices(ends.shape)[1]
    at_ends = exact_at(paths.ravel(), ends.ravel()).reshape(-1, *ends.shape)
    for place, index in enumerate(curved):
        plane, known, size = planes[index], exact[index], exact[index].std()
        _rescale(plane, ends[place], at_ends[index, place])
        error = _SAFETY * np.abs(plane[rows, nodes] - known).max()
        if roughly and error > _ROUGH_ERROR * size:
            error = _ROUGH_ERROR * size
            for load in loads:
                for extreme in (load.argmin(axis=1), load.argmax(axis=1)):
                    wanted[np.arange(shape[0]), extreme] = True
        wanted.flat[_in_question(plane, error, _FAR * size)] = True
    if wanted.any():
        rows, nodes = np.divmod(np.flatnonzero(wanted), shape[1])
        for plane, margin in zip(planes, exact_at(rows, nodes), strict=True):
            plane[rows, nodes] = margin
    return planes


def _planes(paths: list[Array], inputs: Array, exact: Array, shape: tuple[int, int]) -> list[Array]:
    """By least squares on `inputs` (points, paths), for each row of `exact` (margins, points)."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread[spread <= 1e-13 * np.abs(centre)] = np.inf
    basis = np.column_stack([(inputs - centre) / spread, np.ones(len(inputs))])
    coefficients = np.linalg.lstsq(basis, exact.T, rcond=1e-9)[0]
    planes = []
    for fitted, size in zip(coefficients.T, exact.std(axis=1), strict=True):
        slopes = fitted[:-1] / spread
        terms = np.flatnonzero(np.abs(fitted[:-1]) > _IDLE_TERM * size)
        plane = np.asarray(fitted[-1] - slopes[terms] @ centre[terms])
        for term in sorted(terms, key=lambda term: paths[term].size):
            plane = plane + slopes[term] * paths[term]
        planes.append(plane if plane.shape == shape else np.broadcast_to(plane, shape).copy())
    return planes


def _rescale(plane: Array, ends: Indices, exact: Array) -> None:
    """Shifts and stretches each path, in place, to be exact at its two `ends`."""
    low, high = np.take_along_axis(plane, ends, axis=1).T
    exact_low, exact_high = exact.reshape(-1, 2).T
    stretch = np.divide(exact_high - exact_low, high - low, np.ones(len(low)), where=high > low)
    plane *= stretch[:, None]
    plane += (exact_low - stretch * low)[:, None]


def _in_question(plane: Array, error: float, far: float) -> Indices:
    """Flat indices of the instants near zero, and near the worst of a path that is near failing."""
    least = plane.min(axis=1)
    near_failure = np.flatnonzero(least < error + far)
    near = plane[near_failure]
    wanted = (near < least[near_failure, None] + 2 * error) | (np.abs(near) < error)
    around = np.clip(near.argmin(axis=1)[:, None] + _AROUND, 0, plane.shape[1] - 1)
    np.put_along_axis(wanted, around, True, axis=1)
    rows, nodes = np.divmod(np.flatnonzero(wanted), plane.shape[1])
    return near_failure[rows] * plane.shape[1] + nodes


def _checked_points(paths: list[Array], shape: tuple[int, int]) -> tuple[Indices, Indices]:
    """Random points, and for each path the instant that lies furthest in a random direction."""
    rng = np.random.default_rng(0)
    reach = np.zeros((shape[0], (shape[1] + 3) // 4))
    for path in paths:
        reach += path[:, ::4] * (rng.standard_normal((shape[0], 1)) / (path[:8, ::4].std() or 1))
    rows = np.append(np.arange(shape[0]), rng.integers(shape[0], size=_CHECKED_POINTS))
    return rows, np.append(4 * reach.argmax(axis=1), rng.integers(shape[1], size=_CHECKED_POINTS))
