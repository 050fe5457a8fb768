"""Evaluate a costly margin only at the instants that can matter.

A plane is fitted to the margin over a block of sample paths, and checked at their extremes. If the
margin is not flat, the plane is shifted and scaled to suit each path, and if need be each stretch
of it. Where that, give or take its worst error, shows that an instant is neither a path's worst nor
near zero, its value stands in. The less flat the margin, the less is skipped.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.model.nodes import at_points

Pointwise = Callable[[Values, tuple[int, ...]], Sequence[Array]]

_CHECKED_POINTS = 128  # at random, besides one extreme instant of each path
_NEGLIGIBLE, _FAR = 3e-4, 0.2  # in standard deviations of the margin
_SAFETY = 2.0  # on the worst error seen
_ROUGH_ERROR = 0.1  # in the same units: the most that a rough look allows for
_IDLE_TERM = 1e-5  # likewise: a smaller term is not worth a pass over the block
_WORTH_SPLITTING = 4  # times the root of the nodes: the instants that a path may need as a whole
_AROUND = np.array([-4, -2, -1, 0, 1, 2, 4])  # the nodes that give a minimum, on either grid


def screened(
    margins: Pointwise, values: Values, shape: tuple[int, int], *, roughly: bool
) -> list[Array]:
    """`roughly` looks only near each path's apparent worst instant and at its loads' extremes,
    however curved the margin."""
    arrays = {name: np.asarray(value) for name, value in values.items() if np.ndim(value)}
    loads = [x for x in arrays.values() if x.shape == shape]
    checks = _checked_points(loads, shape)
    checked = at_points(values, shape, *checks)
    known = _evaluated(margins, checked, len(checks[0]))
    inputs = np.array([checked[name] for name in arrays]).T
    if not (np.isfinite(known).all() and np.isfinite(inputs).all()):
        return list(margins(values, shape))

    planes, sizes = _planes(list(arrays.values()), inputs, known, shape), known.std(axis=1)

    def error_of(index: int) -> float:
        return _SAFETY * float(np.abs(planes[index][checks] - known[index]).max())

    curved = [index for index, size in enumerate(sizes) if error_of(index) > _NEGLIGIBLE * size]
    if not curved:
        return planes
    exact, paths = _ExactMargins(margins, values, shape, len(planes)), np.arange(shape[0])[:, None]
    ends = {index: _ends(planes[index]) for index in curved}
    exact.at(paths, np.hstack(list(ends.values())))  # together, since a request has a fixed cost
    wanted = np.zeros(shape, bool)
    for index in curved:
        plane, size = planes[index], sizes[index]
        _rescale(plane, ends[index], exact.at(paths, ends[index])[index])
        error = error_of(index)
        if roughly and error > _ROUGH_ERROR * size:
            error = _ROUGH_ERROR * size
            for load in loads:
                wanted[paths, _ends(load)] = True
        rows = np.flatnonzero(plane.min(axis=1) < error + _FAR * size)
        asked = _in_question(plane[rows], error, _FAR * size)
        if asked.sum() > _WORTH_SPLITTING * len(rows) * math.isqrt(shape[1]):
            plane[rows], errors = _by_stretches(plane[rows], rows, exact, index)
            asked = _in_question(plane[rows], errors, _FAR * size)
        wanted[rows] |= asked
    exact.evaluate(wanted)
    exact.write_into(planes)
    return planes


def _evaluated(margins: Pointwise, values: Values, count: int) -> Array:
    """(margins, points)"""
    return np.array([np.broadcast_to(margin, count) for margin in margins(values, (count,))])


class _ExactMargins:
    """Evaluates each instant of each path at most once."""

    def __init__(self, margins: Pointwise, values: Values, shape: tuple[int, int], count: int):
        self._margins, self._values, self._shape = margins, values, shape
        self._found, self._done = np.empty((count, *shape)), np.zeros(shape, bool)

    def evaluate(self, wanted: Mask) -> None:
        rows, nodes = np.divmod(np.flatnonzero(wanted & ~self._done), self._shape[1])
        if len(rows):
            values = at_points(self._values, self._shape, rows, nodes)
            self._found[:, rows, nodes] = _evaluated(self._margins, values, len(rows))
            self._done[rows, nodes] = True

    def at(self, rows: Indices, nodes: Indices) -> Array:
        """The margins are on the first axis."""
        if not self._done[rows, nodes].all():
            wanted = np.zeros(self._shape, bool)
            wanted[rows, nodes] = True
            self.evaluate(wanted)
        return self._found[:, rows, nodes]

    def write_into(self, planes: list[Array]) -> None:
        for plane, found in zip(planes, self._found, strict=True):
            np.copyto(plane, found, where=self._done)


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


def _ends(paths: Array) -> Indices:
    """(paths, 2): the nodes of the least and the greatest value."""
    return np.column_stack([paths.argmin(axis=1), paths.argmax(axis=1)])


def _rescale(plane: Array, ends: Indices, exact: Array) -> None:
    """Shifts and scales each path, in place, to be exact at its two `ends`."""
    (low, high), (exact_low, exact_high) = np.take_along_axis(plane, ends, axis=1).T, exact.T
    scale = np.divide(exact_high - exact_low, high - low, np.ones(len(low)), where=high > low)
    plane *= scale[:, None]
    plane += (exact_low - scale * low)[:, None]


def _by_stretches(
    plane: Array, rows: Indices, exact: _ExactMargins, index: int
) -> tuple[Array, Array]:
    """The plane of these rows, rescaled on each stretch of the life; and its error at each node,
    which is taken to go with the stretch's range."""
    (count, nodes), rng = plane.shape, np.random.default_rng(0)
    length = math.isqrt(nodes)  # so that the ends cost about as much as a stretch or two in full
    starts = np.arange(0, nodes, length)
    padded = np.minimum(np.arange(len(starts) * length), nodes - 1)
    stretches = plane[:, padded].reshape(-1, length)
    ends = _ends(stretches)
    end_nodes = padded[np.tile(starts, count)[:, None] + ends]
    at_ends = exact.at(np.repeat(rows, len(starts))[:, None], end_nodes)[index]
    _rescale(stretches, ends, at_ends)
    plane = stretches.reshape(count, -1)[:, :nodes]

    ranges = np.ptp(at_ends, axis=1)
    scales = np.repeat(ranges + np.median(ranges) + 1e-300, length).reshape(count, -1)[:, :nodes]
    some = np.arange(_CHECKED_POINTS + 2 * count) % count
    checks = some, rng.integers(nodes, size=len(some))
    errors = np.abs(plane[checks] - exact.at(rows[some], checks[1])[index])
    return plane, _SAFETY * np.max(errors / scales[checks]) * scales


def _in_question(plane: Array, error: Array | float, far: float) -> Mask:
    """The instants near zero, and near the worst of a path that is near failing."""
    lower, upper = plane - error, plane + error
    wanted = (lower < upper.min(axis=1, keepdims=True)) | ((lower < 0) & (upper > 0))
    around = np.clip(plane.argmin(axis=1)[:, None] + _AROUND, 0, plane.shape[1] - 1)
    np.put_along_axis(wanted, around, True, axis=1)
    return np.asarray(wanted & (lower.min(axis=1, keepdims=True) < far))


def _checked_points(paths: list[Array], shape: tuple[int, int]) -> tuple[Indices, Indices]:
    """Random points, and for each path the instant that lies furthest in a random direction."""
    rng = np.random.default_rng(0)
    reach = np.zeros((shape[0], (shape[1] + 3) // 4))
    for path in paths:
        reach += path[:, ::4] * (rng.standard_normal((shape[0], 1)) / (path[:8, ::4].std() or 1))
    rows = np.append(np.arange(shape[0]), rng.integers(shape[0], size=_CHECKED_POINTS))
    return rows, np.append(4 * reach.argmax(axis=1), rng.integers(shape[1], size=_CHECKED_POINTS))
