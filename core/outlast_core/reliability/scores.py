"""How surely a surrogate classifies each realization, and where that is decided: eq. 6.3."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Values
from outlast_core.model.black_box import inequalities, observes_model
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.minima import secondary_minima
from outlast_core.model.surrogates import Prediction, Surrogate
from outlast_core.study import Finding

_CERTAIN = 1e6  # the score of what has no error
_OTHER_INSTANTS = 2
_LEFT_OUT = 1e30  # the margin at a node that is not to be chosen


@dataclass(frozen=True)
class Scores:
    """Arrays have shape (realizations, modes), or (realizations,) if they concern no mode."""

    scores: Array  # U: the margin in standard deviations of its own error, negative if it fails
    deviations: Array  # those standard deviations
    nodes: Array  # the instant that decides, which may lie between two nodes
    leaves: Indices  # the inequality that decides
    answered: Array  # the least score, over time, of the model's giving an answer
    answered_nodes: Array


def scored(
    g: LimitStateFunction,
    lower_bound: LimitStateFunction,
    surrogate: Surrogate,
    u: Array,
    last_node: int | None = None,
) -> Scores:
    """A conditional study has one more column, whose score is negative if a realization counts."""
    rng, values = np.random.default_rng(0), g.inputs.values(u)
    margins = [each.limit_margins(values, len(u)) for each in (g, lower_bound) if g.nodes > 1]

    def within(first: int, last: int) -> Scores:
        nodes: Array = np.zeros((len(u), 1))  # (realizations, instants)
        if g.nodes > 1:
            means, bounds = ([_only(margin, first, last) for margin in x] for x in margins)
            nodes = _critical_nodes(g, values, means, bounds, rng).clip(first, last)
        return _at_nodes(g, surrogate, values, nodes, rng)

    first_node = g.grid.first_counted if g.study.is_series else 0
    found = within(first_node, g.nodes - 1 if last_node is None else last_node)
    if not g.conditional:
        return found
    conditions = [_finding(g, surrogate, values, len(u), x) for x in _uncertain_findings(g)]
    if g.grid.past:
        past = within(0, g.grid.past - 1)
        conditions.append(replace(past, scores=-past.scores))
    return _with_conditions(found, conditions)


def _only(margin: Array, first: int, last: int) -> Array:
    nodes = np.arange(margin.shape[1])
    inside = (first <= nodes) & (nodes <= last)
    return margin if inside.all() else np.where(inside, margin, _LEFT_OUT)


def _uncertain_findings(g: LimitStateFunction) -> list[Finding]:
    observations = g.study.observations.values()
    return [x for x in observations if isinstance(x, Finding) and observes_model(g.study, x)]


def _finding(
    g: LimitStateFunction, surrogate: Surrogate, values: Values, count: int, finding: Finding
) -> Scores:
    nodes = np.full((count, 1), float(g.grid.node_at(finding.time)))
    prediction = surrogate.predict_at(values, (count, g.nodes), nodes)
    by_leaf, leaves = _leaf_scores(prediction), inequalities(g.study)
    score = finding.holds.combine(lambda leaf: by_leaf[leaves.index(leaf)])
    own = np.array([leaves.index(leaf) for leaf in finding.holds.leaves])
    leaf = own[np.abs(by_leaf[own] - score).argmin(axis=0)]
    deviation = np.take_along_axis(np.array(prediction.deviations), leaf[None], 0)[0]
    return Scores(score, deviation, nodes, leaf, np.full(count, _CERTAIN), nodes[:, 0])


def _with_conditions(found: Scores, conditions: list[Scores]) -> Scores:
    """The greatest score decides, as for `and`. Of each condition, the last column counts."""
    columns = {}
    deciding = np.argmax([x.scores[:, -1] for x in conditions], axis=0) if conditions else None
    for name in ("scores", "deviations", "nodes", "leaves"):
        own = getattr(found, name)
        condition = np.full_like(own[:, -1:], -_CERTAIN) if name == "scores" else own[:, -1:]
        if deciding is not None:
            parts = np.column_stack([getattr(x, name)[:, -1] for x in conditions])
            condition = np.take_along_axis(parts, deciding[:, None], 1)
        if name == "scores":
            by_condition = condition > own
        columns[name] = np.hstack([np.where(by_condition, condition, own), condition])
    return replace(found, **columns)


def _leaf_scores(prediction: Prediction) -> Array:
    """(inequalities, realizations, instants)"""
    with np.errstate(all="ignore"):
        ratios = np.array(prediction.means) / np.array(prediction.deviations)
    return np.clip(np.nan_to_num(ratios, nan=_CERTAIN), -_CERTAIN, _CERTAIN)


def _at_nodes(
    g: LimitStateFunction,
    surrogate: Surrogate,
    values: Values,
    nodes: Array,
    rng: np.random.Generator,
) -> Scores:
    study, rows = g.study, np.arange(len(nodes))
    prediction = surrogate.predict_at(values, (len(nodes), g.nodes), nodes)
    deviations = np.array(prediction.deviations)  # (inequalities, realizations, instants)
    by_leaf = _leaf_scores(prediction)
    index = {leaf: position for position, leaf in enumerate(inequalities(study))}

    scores, instants, leaves = [], [], []
    for condition in study.limit_states.values():
        over_time = condition.combine(lambda leaf: by_leaf[index[leaf]])
        scores.append(over_time.min(axis=1))
        # The error is greatest at the ends of the life, but calls made only there would teach
        # nothing of what lies between. So a safe path names an instant by its chance of failing.
        chances = special.log_ndtr(-over_time) + rng.gumbel(size=nodes.shape)
        instant = np.where(scores[-1] > 0, chances.argmax(axis=1), over_time.argmin(axis=1))
        instants.append(instant)
        own = np.array([index[leaf] for leaf in condition.leaves])
        gaps = np.abs(by_leaf[own][:, rows, instant] - over_time[rows, instant])
        leaves.append(own[gaps.argmin(axis=0)])
    # Scores combine as margins do: this is the composite U of Fauriat and Gayton (2014).
    system = study.system.combine(dict(zip(study.limit_states, scores, strict=True)).__getitem__)
    decisive = np.abs(np.array(scores) - system).argmin(axis=0)
    instant = np.column_stack([*instants, np.array(instants)[decisive, rows]])
    leaf = np.column_stack([*leaves, np.array(leaves)[decisive, rows]])
    answered = (
        np.full(nodes.shape, _CERTAIN) if prediction.answered is None else prediction.answered
    )
    return Scores(
        scores=np.column_stack([*scores, system]),
        deviations=deviations[leaf, rows[:, None], instant],
        nodes=nodes[rows[:, None], instant],
        leaves=leaf,
        answered=answered.min(axis=1),
        answered_nodes=nodes[rows, answered.argmin(axis=1)],
    )


def _critical_nodes(
    g: LimitStateFunction,
    values: Values,
    means: list[Array],
    bounds: list[Array],
    rng: np.random.Generator,
) -> Array:
    """Each limit state's worst and worst plausible instants, and each process's extremes; and,
    without a Gaussian load to shuffle those over the life, lesser minima and others at random."""
    nodes = np.column_stack([g.worst_instant(margin) for margin in (*means, *bounds)])
    for name in (*g.study.processes, *g.study.states):
        path = np.broadcast_to(values[name], (len(nodes), g.nodes))
        nodes = np.column_stack([nodes, path.argmin(axis=1), path.argmax(axis=1)])
    if g.inputs.gaussian_drivers:
        return nodes
    others = (np.arange(_OTHER_INSTANTS) + rng.random((len(nodes), 1))) / _OTHER_INSTANTS
    others *= g.nodes - 1
    lesser = np.hstack([lesser_minima(g, margin) for margin in means])
    lesser = lesser[:, lesser.any(axis=0)]
    return np.hstack([nodes, lesser, others if g.grid.continuous else others.round()])


def lesser_minima(g: LimitStateFunction, margin: Array) -> Array:
    """(realizations, 2): where the second and third lowest minima lie; if the margin is smooth,
    at the vertex of the parabola through three nodes."""
    nodes = secondary_minima(margin)
    if not g.smooth:
        return nodes.astype(float)
    before, at, after = (
        np.take_along_axis(margin, np.clip(nodes + step, 0, g.nodes - 1), axis=1)
        for step in (-1, 0, 1)
    )
    with np.errstate(all="ignore"):
        offsets = np.nan_to_num((before - after) / (2 * (before - 2 * at + after)))
    times = g.grid.times
    inside = (times[np.maximum(nodes - 1, 0)] < times[nodes]) & (
        times[nodes] < times[np.minimum(nodes + 1, g.nodes - 1)]
    )
    return np.where(inside, np.clip(offsets, -0.5, 0.5), 0.0) + nodes.astype(float)
