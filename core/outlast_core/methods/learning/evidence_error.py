"""What a surrogate's error does to the weights of a conditional study: eq. 11.6.

The error bound proper counts the realizations that are misclassified. But a surrogate also says
which realizations agree with what is known, and so sets the weight of every one.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.methods.learning.error_bound import (
    TO_DEVIATION,
    ErrorBound,
    draw_by_weight,
)
from outlast_core.model.black_box import inequalities, observed_inequalities, observes_model
from outlast_core.model.updating.inputs import UpdatedInputs
from outlast_core.parallel import slices
from outlast_core.reliability.estimate import Z_95
from outlast_core.settings import Settings
from outlast_core.study import Observation

_DRAWS = 400
_LEAST_LIKELIHOOD = 1e-3  # below this, its logarithm's slope would rest on too few realizations


def with_errors_of_evidence(
    bound: ErrorBound, settings: Settings, rng: np.random.Generator
) -> ErrorBound:
    sample, conditioning = bound.sample, bound.sample.conditioning
    if conditioning is None:
        return bound
    # A realization that is wrongly counted changes the divisor too.
    in_question = sample.weights * special.ndtr(-np.abs(conditioning.scores))[:, None]
    errors = Z_95 * TO_DEVIATION * in_question * bound.pf * (sample.scores > 0)
    bound = _with(bound, errors, conditioning.nodes, conditioning.leaves, settings)

    study = bound.g.study
    if not isinstance(inputs := bound.g.inputs, UpdatedInputs):
        return bound
    read: list[Observation] = [
        *inputs.observed.measurements.values(),
        *inputs.observed.indications.values(),
    ]
    uncertain = np.flatnonzero([observes_model(study, each) for each in read])
    if not len(uncertain):
        return bound
    # Each realization stands for one observation, taken at random.
    which = rng.choice(uncertain, len(sample.u))
    nodes = np.array([bound.g.grid.node_at(each.time) for each in read], float)[which]
    order = inequalities(study)
    places = {i: order.index(observed_inequalities(read[i])[0]) for i in uncertain.tolist()}
    leaves = np.array([places[i] for i in which.tolist()])
    influences = sample.weights * (conditioning.scores < 0)[:, None]
    influences *= len(uncertain) * ((sample.scores < 0) - bound.pf)
    errors = np.zeros_like(errors)
    for mode in np.flatnonzero(bound.goals.wanted):
        rows, shares = draw_by_weight(np.abs(influences[:, mode]), _DRAWS, rng)
        if len(rows):
            terms = np.abs(influences[:, mode]).sum() * shares * np.sign(influences[rows, mode])
            where = sample.u[rows], nodes[rows], leaves[rows]
            terms *= _changes_in_log_likelihood(bound, inputs, which[rows], *where)
            errors[rows, mode] = _half_widths(bound, terms, shares, *where)
    return _with(bound, errors, nodes, leaves, settings)


def _changes_in_log_likelihood(
    bound: ErrorBound,
    inputs: UpdatedInputs,
    which: Indices,
    u: Array,
    nodes: Array,
    leaves: Indices,
) -> Array:
    """For one standard deviation of the surrogate's error in what was observed."""
    errors = np.array([each.error for each in inputs.observed.measurements.values()])
    changes = []
    for rows in slices(len(u), inputs.block):
        block, own = u[rows], np.arange(rows.stop - rows.start)
        readings, shape = inputs.readings(block), (len(block), bound.g.nodes)
        likelihoods = np.maximum(readings.likelihoods, _LEAST_LIKELIHOOD)
        slopes = np.hstack([-readings.residuals / errors, 1 / likelihoods])
        prediction = bound.surrogate.predict_at(inputs.values(block), shape, nodes[rows, None])
        deviations = np.array(prediction.deviations)[leaves[rows], own, 0]
        changes.append(slopes[own, which[rows]] * deviations)
    return np.nan_to_num(np.concatenate(changes))


def _half_widths(
    bound: ErrorBound, terms: Array, shares: Array, u: Array, nodes: Array, leaves: Indices
) -> Array:
    """Each term's part of the half-width of their sum."""
    # They mostly cancel, and may do so by chance, so the scatter of the draws is added.
    variance = float(np.sum(terms**2 / (shares * _DRAWS)))
    for source in bound.surrogate.error_sources(bound.g.inputs, u, nodes, leaves):
        loading = terms * source.loading
        variance += max(float(loading @ source.correlation @ loading), 0)
    return Z_95 * np.sqrt(variance) * np.abs(terms) / max(np.abs(terms).sum(), 1e-300)


def _with(
    bound: ErrorBound, errors: Array, nodes: Array, leaves: Indices, settings: Settings
) -> ErrorBound:
    """`errors` (realizations, modes) add to the half-width; calls at these nodes would help."""
    weights, total = errors / (settings.surrogate_share * bound.allowed), errors.sum(axis=0)
    greater = weights > bound.error_weights
    return replace(
        bound,
        error_weights=bound.error_weights + weights,
        nodes=np.where(greater, nodes[:, None], bound.nodes),
        leaves=np.where(greater, leaves[:, None], bound.leaves),
        below=np.minimum(bound.below + total, bound.pf),
        above=bound.above + total,
    )
