"""Evaluate a costly margin only at the instants that can matter.

A plane is fitted to the margin over a block of lives, and checked at their most extreme instants.
Where the plane, give or take its worst error, leaves no doubt that an instant is neither a life's
worst nor near zero, the plane's value stands in. The less flat the margin, the less is skipped.
"""

from collections.abc import Callable, Sequence

import numpy as np

from outlast_core.arrays import Array, Indices, Values

Pointwise = Callable[[Values, tuple[int, ...]], Sequence[Array]]

_CHECKED_POINTS = 128  # at random, besides one extreme instant of each life
_SAFETY = 2.0  # on the worst error seen
_AROUND = np.array([-4, -2, -1, 0, 1, 2, 4])  # the nodes that a trough is read from, on either grid


def at_points(
    values: Values, shape: tuple[int, int], rows: Indices, nodes: Indices | Array
) -> Values:
    """Nodes that are not whole numbers are read between their neighbours."""
    whole = nodes.astype(np.intp)
    part, after = nodes - whole, np.minimum(whole + 1, shape[1] - 1)

    def read(value: Array) -> Array:
        here = value[rows, whole]
        return here + part * (value[rows, after] - here) if part.any() else here

    return {
        name: read(np.broadcast_to(x, shape)) if np.ndim(x) else x for name, x in values.items()
    }


def screened(
    margins: Pointwise, values: Values, shape: tuple[int, int], *, roughly: bool
) -> list[Array]:
    """`roughly` looks only near each life's apparent worst instant, however curved the margin."""
    arrays = {name: np.asarray(value) for name, value in values.items() if np.ndim(value)}
    rows, nodes = _checked_points([x for x in arrays.values() if x.shape == shape], shape)
    checked = at_points(values, shape, rows, nodes)
    exact = np.array([np.broadcast_to(m, rows.shape) for m in margins(checked, rows.shape)]).T
    inputs = np.array([checked[name] for name in arrays]).T
    if not (np.isfinite(exact).all() and np.isfinite(inputs).all()):
        return list(margins(values, shape))
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread[spread <= 1e-13 * np.abs(centre)] = np.inf
    basis = np.column_stack([(inputs - centre) / spread, np.ones(len(rows))])
    coefficients = np.linalg.lstsq(basis, exact, rcond=1e-9)[0]
    errors = _SAFETY * np.abs(basis @ coefficients - exact).max(axis=0)
    if roughly:
        errors = np.minimum(errors, 0.1 * exact.std(axis=0))

    planes, wanted = [], np.zeros(shape, bool)
    lives = np.arange(shape[0])[:, None]
    for slopes, level, error in zip(
        coefficients[:-1].T / spread, coefficients[-1], errors, strict=True
    ):
        plane = np.asarray(level - slopes @ centre)
        for slope, x in sorted(
            zip(slopes, arrays.values(), strict=True), key=lambda term: term[1].size
        ):
            plane = plane + slope * x
        lowest = plane.argmin(axis=1)[:, None]
        least = plane[lives, lowest]
        wanted |= plane < least + 2 * error
        wanted[lives, np.clip(lowest + _AROUND, 0, shape[1] - 1)] = True
        if not roughly and least.min() < -error:
            wanted |= np.abs(plane) < error
        planes.append(plane)
    rows, nodes = np.divmod(np.flatnonzero(wanted), shape[1])
    for plane, margin in zip(
        planes, margins(at_points(values, shape, rows, nodes), rows.shape), strict=True
    ):
        plane[rows, nodes] = margin
    return planes


def _checked_points(paths: list[Array], shape: tuple[int, int]) -> tuple[Indices, Indices]:
    """Random points, and for each life the instant that lies furthest in a random direction."""
    rng = np.random.default_rng(0)
    reach = np.zeros(shape)
    for path in paths:
        reach += path * (rng.standard_normal((shape[0], 1)) / (path[:, ::16].std() or 1))
    rows = np.append(np.arange(shape[0]), rng.integers(shape[0], size=_CHECKED_POINTS))
    return rows, np.append(reach.argmax(axis=1), rng.integers(shape[1], size=_CHECKED_POINTS))
