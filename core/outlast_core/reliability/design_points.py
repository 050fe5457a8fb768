"""Load histories that just make a response with memory fail, at any of many times (eq. 13.2).

For a linear response they are the design points of Au and Beck (2001, "First excursion
probabilities for linear systems"). Any other is linearized about a few failures, the *anchors*.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.model.inputs import Inputs
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import map_on_threads, slices
from outlast_core.reliability.samplers import Sample

# Each anchor shows one sign of a swing at each node, so a few are needed.
_FEWEST_ANCHORS, _MOST_ANCHORS = 6, 24
_POINTS, _MOST_POINTS = 1e7, 3e8  # samples times nodes for the gradients: the aim, and the limit
_BUDGET_SHARE = 1 / 8  # of the calls that are left
_TRIED, _KEPT = 3072, 1024  # design points; a sample's density costs a product with each one kept
_DIFFERENCE = 0.1  # of one standard normal number: far above the integration's own noise
_FURTHEST = 30  # standard deviations


@dataclass(frozen=True)
class DesignPoints:
    """Rows are shifts of u, in the numbers of the Gaussian paths alone."""

    own: Array  # for each anchor's worst node
    anywhere: Array  # for other nodes too, which carries a failure over to other times
    weights: Array  # of those


def design_points(
    g: LimitStateFunction, failures: Sample, mode: int, rng: np.random.Generator
) -> DesignPoints | None:
    """None without a Gaussian path, or where gradients cost too much or are all zero."""
    columns = gaussian_columns(g.inputs)
    points = (len(columns) + 1) * g.nodes
    count = int(np.clip(_POINTS / points, _FEWEST_ANCHORS, _MOST_ANCHORS))
    affordable = min(_MOST_POINTS, _BUDGET_SHARE * g.meter.left - _TRIED * g.nodes)
    if g.margins.paid or not len(columns) or count * points > affordable:
        return None
    g.meter.charge(count * points)
    chances = failures.weights / failures.weights.sum()
    anchors = failures.take(rng.choice(len(chances), count, p=chances))
    tried = []
    for anchor, (margin, gradients) in zip(anchors.u, _linearized(g, anchors, mode), strict=True):
        directions, betas = _planes(anchor[columns], margin, gradients, _TRIED // count, rng)
        if len(betas):
            # The anchor without its Gaussian paths, and then with each design point for them.
            u = np.tile(anchor, (len(betas) + 1, 1))
            u[:, columns] = np.vstack([0 * directions[:1], betas[:, None] * directions])
            tried.append((u, directions, betas))
    if not tried:
        return None
    worst = g.worst(np.vstack([u for u, _, _ in tried]))[:, mode]
    margins = np.split(worst, np.cumsum([len(u) for u, _, _ in tried])[:-1])
    own, anywhere, weights = [], [], []
    for (_, directions, betas), found in zip(tried, margins, strict=True):
        shifts, logs = _corrected(directions, betas, found[0], found[1:])
        in_u = np.zeros((len(shifts), g.inputs.size), g.inputs.dtype)
        in_u[:, columns] = shifts
        places = (np.arange(_KEPT // count) + rng.random()) / (_KEPT // count)
        kept = np.searchsorted(np.cumsum(special.softmax(logs))[:-1], places)
        kept, repeats = np.unique(kept, return_counts=True)
        own.append(in_u[0])
        anywhere.append(in_u[kept])
        weights.append(repeats)
    return DesignPoints(np.array(own), np.vstack(anywhere), np.concatenate(weights))


def gaussian_columns(inputs: Inputs) -> Indices:
    parts = [np.arange(inputs.size)[columns] for columns, _ in inputs.gaussian_drivers]
    return np.concatenate([np.zeros(0, np.intp), *parts])


def _planes(
    anchor: Array, margin: Array, gradients: Array, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Directions (planes, numbers) and distances: the worst node's, then others by their odds."""
    slopes = np.linalg.norm(gradients, axis=1)
    usable = np.flatnonzero(np.isfinite(slopes + margin) & (slopes > 0))
    directions = -gradients[usable] / slopes[usable, None]
    betas = np.clip(margin[usable] / slopes[usable] + directions @ anchor, -_FURTHEST, _FURTHEST)
    odds = special.log_ndtr(-betas) + rng.gumbel(size=len(betas))
    odds[margin[usable] == margin[usable].min(initial=np.inf)] = np.inf
    chosen = np.argsort(-odds, kind="stable")[:most]
    return directions[chosen], betas[chosen]


def _corrected(
    directions: Array, betas: Array, at_origin: float, at_plane: Array
) -> tuple[Array, Array]:
    """The mean of u beyond each plane, and the logarithm of its probability.

    A secant through the true margins moves each plane first. One from a kink, or from far along a
    curved margin, would otherwise seem much likelier than it is.
    """
    if at_origin > 0:
        with np.errstate(all="ignore"):
            secant = betas * at_origin / (at_origin - at_plane)
        betas = np.where((at_plane < at_origin) & (betas > 0), secant, _FURTHEST)
        betas = np.fmin(betas, _FURTHEST)
    logs = special.log_ndtr(-betas)
    beyond = np.exp(-(betas**2) / 2 - logs) / np.sqrt(2 * np.pi)
    return beyond[:, None] * directions, logs


def _linearized(g: LimitStateFunction, anchors: Sample, mode: int) -> Iterator[tuple[Array, Array]]:
    """For each anchor, the margin (nodes,) and its gradient (nodes, Gaussian numbers), of the
    limit state that decides the mode there."""
    columns = gaussian_columns(g.inputs)
    deciding = np.abs(anchors.worst[:, :-1] - anchors.worst[:, mode, None]).argmin(axis=1)
    each = len(columns) + 1

    def margins(rows: slice) -> Array:
        anchor, moved = np.divmod(np.arange(rows.start, rows.stop), each)
        u = anchors.u[anchor]
        u[moved > 0, columns[moved[moved > 0] - 1]] += _DIFFERENCE
        return np.array(g.node_margins(u).in_step)[deciding[anchor], np.arange(len(u))]

    together = max(g.block // each, 1)
    for first in range(0, len(deciding), together):
        start, count = first * each, min(together, len(deciding) - first) * each
        blocks = [slice(start + s.start, start + s.stop) for s in slices(count, g.block)]
        for found in np.concatenate(map_on_threads(margins, blocks)).reshape(-1, each, g.nodes):
            with np.errstate(invalid="ignore"):
                gradients = (found[1:] - found[0]).T / _DIFFERENCE
            yield found[0], gradients
