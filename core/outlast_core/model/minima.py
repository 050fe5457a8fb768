"""The least value of a smooth margin, which usually lies between two nodes (theory.md, 3.1)."""

import numpy as np

from outlast_core.arrays import Array, Indices, Mask

_AROUND = np.arange(-2, 3)
_HELD_BACK = 0.998  # a margin that only touches zero must not be carried past it
_FURTHEST = 0.6  # steps from the lowest node; a parabola's minimum is never beyond 0.5


def interpolated_minimum(margin: Array, times: Array) -> tuple[Array, Array]:
    """Each row's least value, from the quartic through five nodes; and where it lies, in nodes.

    At a kink, a jump or an event the nodes do not bend alike, and the lowest is taken as it is.
    """
    return _quartic_minima(margin, times, np.arange(len(margin)), margin.argmin(axis=1))


def with_interpolated_minima(
    margin: Array, times: Array, chosen: Mask, ceiling: float = 0.0
) -> Array:
    """The margin, with the node at a local minimum lowered to the least value beside it.

    That is done in the `chosen` rows, where it may take the margin below `ceiling`. No minimum lies
    further below its node than the second difference there.
    """
    lowered, chosen_rows = margin.copy(), np.flatnonzero(chosen)
    margin = lowered[chosen_rows]
    inner = margin[:, 1:-1]
    is_minimum = (inner <= margin[:, :-2]) & (inner < margin[:, 2:])
    rows, before = np.divmod(np.flatnonzero(is_minimum), max(inner.shape[1], 1))
    flat, at = margin.ravel(), rows * margin.shape[1] + before + 1
    with np.errstate(invalid="ignore"):
        matters = 3 * flat[at] - flat[at - 1] - flat[at + 1] <= ceiling
    rows, nodes = rows[matters], before[matters] + 1
    lowered[chosen_rows[rows], nodes] = _quartic_minima(margin, times, rows, nodes)[0]
    return lowered


def with_least_and_minima_below(margin: Array, times: Array, ceiling: float) -> Array:
    """The margin, lowered at each row's least value and at every minimum below `ceiling`."""
    rows, nodes = np.arange(len(margin)), margin.argmin(axis=1)
    least = _quartic_minima(margin, times, rows, nodes)[0]
    lowered = with_interpolated_minima(margin, times, least < ceiling, ceiling)
    lowered[rows, nodes] = least
    return lowered


def _quartic_minima(
    margin: Array, times: Array, rows: Indices, nodes: Indices
) -> tuple[Array, Array]:
    around = np.clip(nodes[:, None] + _AROUND, 0, len(times) - 1)
    a, b, c, d, e = margin[rows[:, None], around].T
    with np.errstate(all="ignore"):
        # Second differences at the middle three nodes, and from them the derivatives at c.
        bend, before, after = b - 2 * c + d, a - 2 * b + c, c - 2 * d + e
        third, fourth = (after - before) / 2, before + after - 2 * bend
        slope, second = (d - b) / 2 - third / 6, bend - fourth / 12
        smooth = (np.abs(fourth) < bend) & (np.abs(third) < bend)
        smooth &= np.diff(times[around], axis=1).min(axis=1) > 0
        x = np.clip(-slope / second, -_FURTHEST, _FURTHEST)
        dip = x * (slope + x * (second / 2 + x * (third / 6 + x * fourth / 24)))
        smooth &= dip < 0
        return c + np.where(smooth, _HELD_BACK * dip, 0), np.where(smooth, nodes + x, nodes)


def secondary_minima(margin: Array) -> Indices:
    """The nodes of each row's second and third lowest local minima; 0 where it has no more."""
    padded = np.pad(margin, ((0, 0), (1, 1)), constant_values=np.inf)
    minima = np.where((margin <= padded[:, :-2]) & (margin < padded[:, 2:]), margin, np.inf)
    rows, nodes = np.arange(len(margin)), []
    for _ in range(3):
        nodes.append(minima.argmin(axis=1))
        minima[rows, nodes[-1]] = np.inf
    return np.column_stack(nodes[1:])
