"""Which of its inputs made a call fail far from every known way to fail: section 7.3 of
docs/theory.md.

A call at a corner has many inputs at their extremes. If it fails, a fit may blame them all
together, and that is too rare to matter. So it is repeated with some of them at their medians,
as in group testing (Dorfman, 1943), until the surrogate expects the few that remain to fail.
"""

from itertools import combinations

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.methods.kriging.half_spaces import exploring_radius
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.space import Request

_EXTREME = 0.75  # of the exploring radius: an input that goes so far is a suspect
_UNUSUAL = 2.2  # standard deviations; ordinary calls have several inputs at less
_FEWEST_SUSPECTS, _MOST_SUSPECTS = 3, 12  # a failure with fewer is near enough to matter as it is
_MOST_FAILURES = 4  # that are looked at in a step; those with the fewest suspects
_CHANCES = (0.25, 0.5, 0.25)  # that one, two or three inputs are the cause
_SUBSETS_TRIED = 64


def attributing_call(visits: Visits, bound: ErrorBound) -> Request | None:
    """None if the surrogate has understood every failure, or nothing more can be learnt."""
    scores, radius = visits.normal_scores(visits.all), exploring_radius(bound)
    extremes = np.sum(np.abs(scores) > max(_EXTREME * radius, _UNUSUAL), axis=1)
    failures = np.flatnonzero(~visits.safe & (extremes >= _FEWEST_SUSPECTS))
    for failure in failures[np.argsort(extremes[failures], kind="stable")][:_MOST_FAILURES]:
        if request := _most_telling(visits, bound, scores, failure):
            return request
    return None


def _most_telling(visits: Visits, bound: ErrorBound, scores: Array, failure: int) -> Request | None:
    """The call that is as likely to fail as not, by the causes that are still possible."""
    g, node = bound.g.whether_counted_or_not(), visits.node_of(failure)
    moves = exploring_radius(bound) * visits.unit_moves(node)
    # (calls, inputs): how many radii each call goes along each input's move.
    ends = np.vstack([np.zeros(g.inputs.size), moves]).astype(g.inputs.dtype)
    ends = visits.normal_scores(visits.placed(ends, np.full(len(ends), node)))
    levels = (scores - ends[0]) @ np.linalg.pinv(ends[1:] - ends[0])
    suspects = np.flatnonzero(np.abs(levels[failure]) > _EXTREME)
    if not 1 < len(suspects) <= _MOST_SUSPECTS:
        return None

    causes, chances = _causes(len(suspects))
    shared = levels[visits.safe][:, suspects] / levels[failure, suspects] > _EXTREME
    possible = ~_brought_about(causes, shared).any(axis=1)
    some = np.random.default_rng(0).random((_SUBSETS_TRIED, len(suspects))) < 0.5
    kept = np.vstack([causes, some[~some.all(axis=1)]])  # (candidates, suspects)
    u = ((kept * levels[failure, suspects]) @ moves[suspects]).astype(g.inputs.dtype)
    thought_safe = g.worst(u)[:, -1] > 0
    if not (possible.any() and thought_safe[: len(causes)].all()):
        return None
    shares = chances[possible] @ _brought_about(causes[possible], kept) / chances[possible].sum()
    usable = thought_safe & (shares > 0) & visits.are_new(u, np.full(len(u), node))
    best = np.where(usable, np.abs(shares - 0.5), np.inf).argmin()
    return Request(g.inputs, u[best], node) if usable[best] else None


def _causes(suspects: int) -> tuple[Mask, Array]:
    """(causes, suspects): each few of them, but not all; and the chance of each."""
    causes, chances = [], []
    for size, chance in enumerate(_CHANCES[: suspects - 1], start=1):
        groups = [np.isin(range(suspects), each) for each in combinations(range(suspects), size)]
        causes += groups
        chances += [chance / len(groups)] * len(groups)
    return np.array(causes), np.array(chances)


def _brought_about(causes: Mask, calls: Mask) -> Mask:
    """(causes, calls): whether a call has all the inputs of a cause at their extremes."""
    return np.asarray(~(causes @ ~calls.T))
