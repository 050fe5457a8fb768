"""A surrogate's error in the worst period, for targets per period: section 6.4 of docs/theory.md.

The life's Pf tests a surrogate only at each realization's worst instant. If the worst period comes
before that, as the first often does, its failures have a boundary of their own. And if failures
come before it, its own are the difference of two probabilities, whose errors may not cancel.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.methods.learning.error_bound import (
    TO_DEVIATION,
    ErrorBound,
    allowed_to_surrogate,
    draw_by_weight,
    error_bound,
)
from outlast_core.model.grid import period_ends
from outlast_core.parallel import slices
from outlast_core.reliability.estimate import Z_95
from outlast_core.reliability.misclassification import Classification, classified
from outlast_core.reliability.periods import hazards
from outlast_core.settings import Settings

# Of the life's failures, those up to some time. With fewer the realizations cannot show their
# error, and with more it is the life's own.
_FEWEST, _MOST = 0.1, 0.9
_DRAWS = 400  # of the realizations at the two boundaries of a span


def with_error_of_worst_period(
    bound: ErrorBound, tests: int, settings: Settings, rng: np.random.Generator
) -> ErrorBound:
    """Each mode's relative error is the greatest of the life's, of that up to the end of its worst
    period, and of that in a span which ends there. The last two are looked for only once the
    life's is nearly small enough."""
    g, limits = bound.g, bound.goals.period_limits
    if limits is None or g.conditional or g.inputs.states or bound.excess > settings.explore_below:
        return bound
    ends = period_ends(g.study)
    for mode in np.flatnonzero(np.isfinite(limits)).tolist():
        mode = 1 if len(limits) == 2 else mode  # the one limit state is the system
        if len(ends) < 2 or not bound.pf[mode] > 0:
            continue
        by_period = _pf_by(ends, bound, mode)
        worst, shares = int(hazards(by_period).argmax()), by_period / bound.pf[mode]
        last, to_end = g.grid.node_at(ends[worst]), bound.sample
        if shares[worst] <= _FEWEST:
            continue
        if worst < len(ends) - 1:
            to_end = _up_to(last, bound)
        if shares[worst] < _MOST:
            early = error_bound(g, bound.surrogate, bound.goals, to_end, tests, settings, rng)
            periods = {**bound.worst_periods, mode: (float(g.grid.times[last]), early)}
            bound = replace(_with_the_greater(bound, early, mode), worst_periods=periods)
        before = np.flatnonzero(shares[:worst] <= shares[worst] - settings.least_span_share)
        if len(before):
            first, share = g.grid.node_at(ends[before[-1]]), shares[worst] - shares[before[-1]]
            span = _bound_of_span(bound, mode, first, to_end, share, settings, rng)
            bound = _with_the_greater(bound, span, mode)
    return bound


def _pf_by(times: Array, bound: ErrorBound, mode: int) -> Array:
    g, sample = bound.g, bound.sample
    failing = np.flatnonzero((sample.scores[:, mode] < 0) & (sample.weights[:, mode] > 0))
    blocks = [sample.u[failing[rows]] for rows in slices(len(failing), g.block)]
    failed_at = np.concatenate([g.histories(u, g.worst(u)).failure_time[:, mode] for u in blocks])
    return sample.weights[failing, mode] @ (failed_at[:, None] <= times)


def _up_to(node: int, bound: ErrorBound) -> Classification:
    sample = bound.sample
    return classified(bound.g, bound.surrogate, sample.u, sample.weights, sample.resolution, node)


def _bound_of_span(
    bound: ErrorBound,
    mode: int,
    first: int,
    to_end: Classification,
    share: float,
    settings: Settings,
    rng: np.random.Generator,
) -> ErrorBound:
    """Eq. 6.9, for the `share` of the life's failures that first come after the node `first`. It
    is scaled to the life's Pf, and holds for this mode alone."""
    to_start = _up_to(first, bound)
    # A realization whose worst instant comes before the span counts at both ends, and cancels.
    weights = bound.sample.weights[:, mode] * (to_end.nodes[:, mode] > first)
    at_end, at_start = (
        weights * special.ndtr(-np.abs(end.scores[:, mode])) for end in (to_end, to_start)
    )
    errors, by_end = np.maximum(at_end, at_start), at_end >= at_start
    nodes = np.where(by_end[:, None], to_end.nodes, to_start.nodes)
    leaves = np.where(by_end[:, None], to_end.leaves, to_start.leaves)

    rows, parts = draw_by_weight(errors, _DRAWS, rng)
    variance = 0.0
    if len(rows):
        where = bound.g.inputs, bound.sample.u[rows], nodes[rows, mode], leaves[rows, mode]
        for source in bound.surrogate.error_sources(*where):
            loading = np.where(by_end[rows], parts, -parts) * source.loading
            # Paired with themselves, so few realizations would show their own scatter.
            with_itself = np.square(loading) @ source.correlation.diagonal()
            variance += float(loading @ source.correlation @ loading - with_itself)
    half_widths = Z_95 * TO_DEVIATION * np.sqrt(max(variance, 0)) * errors / share
    unknown = bound.unknown_below + bound.unknown_above
    allowed = allowed_to_surrogate(bound.goals, bound.pf, unknown, settings)
    half_width = np.full_like(bound.pf, half_widths.sum())
    return replace(
        bound,
        error_weights=half_widths[:, None] / allowed,
        nodes=nodes,
        leaves=leaves,
        below=np.minimum(half_width, bound.pf),
        above=half_width,
    )


def _with_the_greater(bound: ErrorBound, part: ErrorBound, mode: int) -> ErrorBound:
    own = np.arange(len(bound.pf)) == mode
    scale = own * bound.pf / np.maximum(part.pf, 1e-300) * (part.pf > 0)
    greater = own & (part.error_weights.sum(axis=0) > bound.error_weights.sum(axis=0))
    return replace(
        bound,
        error_weights=np.where(greater, part.error_weights, bound.error_weights),
        nodes=np.where(greater, part.nodes, bound.nodes),
        leaves=np.where(greater, part.leaves, bound.leaves),
        below=np.maximum(bound.below, scale * part.below),
        above=np.maximum(bound.above, scale * part.above),
    )
