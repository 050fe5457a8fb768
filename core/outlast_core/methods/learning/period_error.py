"""A surrogate's error in the worst period, for targets per period: section 6.4 of docs/theory.md.

The life's Pf tests a surrogate only at each realization's worst instant. If the worst period comes
before that, as the first often does, its failures have a boundary of their own.
"""

from dataclasses import replace

import numpy as np

from outlast_core.methods.learning.error_bound import ErrorBound, error_bound
from outlast_core.model.grid import period_ends
from outlast_core.parallel import slices
from outlast_core.reliability.misclassification import classified
from outlast_core.reliability.periods import hazards
from outlast_core.settings import Settings

# Of the life's failures, those up to the end of the worst period. With fewer the realizations
# cannot show their error, and with more it is the life's own.
_FEWEST, _MOST = 0.1, 0.9


def with_error_of_worst_period(
    bound: ErrorBound, tests: int, settings: Settings, rng: np.random.Generator
) -> ErrorBound:
    """Each mode's relative error is the greater of the life's and of that up to the end of its
    worst period. It is looked for only once the life's is nearly small enough."""
    g, limits = bound.g, bound.goals.period_limits
    if limits is None or g.conditional or g.inputs.states or bound.excess > settings.explore_below:
        return bound
    for mode in np.flatnonzero(np.isfinite(limits)).tolist():
        mode = 1 if len(limits) == 2 else mode  # the one limit state is the system
        if (last := _end_of_worst_period(bound, mode)) is not None:
            drawn = bound.sample.u, bound.sample.weights, bound.sample.resolution
            sample = classified(g, bound.surrogate, *drawn, last)
            early = error_bound(g, bound.surrogate, bound.goals, sample, tests, settings, rng)
            periods = {**bound.worst_periods, mode: (float(g.grid.times[last]), early)}
            bound = replace(_with_the_greater(bound, early, mode), worst_periods=periods)
    return bound


def _end_of_worst_period(bound: ErrorBound, mode: int) -> int | None:
    """Its node; None if the failures up to it are too few or too many to need a bound."""
    g, sample, ends = bound.g, bound.sample, period_ends(bound.g.study)
    failing = np.flatnonzero((sample.scores[:, mode] < 0) & (sample.weights[:, mode] > 0))
    if not len(failing) or len(ends) < 2:
        return None
    blocks = [sample.u[failing[rows]] for rows in slices(len(failing), g.block)]
    times = np.concatenate([g.histories(u, g.worst(u)).failure_time[:, mode] for u in blocks])
    by_period = sample.weights[failing, mode] @ (times[:, None] <= ends)
    worst = int(hazards(by_period).argmax())
    return (
        g.grid.node_at(ends[worst]) if _FEWEST < by_period[worst] / bound.pf[mode] < _MOST else None
    )


def _with_the_greater(bound: ErrorBound, early: ErrorBound, mode: int) -> ErrorBound:
    own = np.arange(len(bound.pf)) == mode
    scale = own * bound.pf / np.maximum(early.pf, 1e-300) * (early.pf > 0)
    greater = own & (early.error_weights.sum(axis=0) > bound.error_weights.sum(axis=0))
    return replace(
        bound,
        error_weights=np.where(greater, early.error_weights, bound.error_weights),
        nodes=np.where(greater, early.nodes, bound.nodes),
        leaves=np.where(greater, early.leaves, bound.leaves),
        below=np.maximum(bound.below, scale * early.below),
        above=np.maximum(bound.above, scale * early.above),
    )
