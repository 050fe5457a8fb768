"""Finds the branches of a response, and keeps them up as calls are added: section 5.7 of
docs/theory.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Indices
from outlast_core.kriging.branch import Branch
from outlast_core.kriging.branched import Branched
from outlast_core.kriging.data import Data
from outlast_core.kriging.features import gradients_of
from outlast_core.kriging.model_choice import Choice, is_time_to_choose
from outlast_core.kriging.partitions import Partitions
from outlast_core.kriging.response import Response
from outlast_core.settings import Settings

_SPARE_CALLS = 3  # of a branch, beyond one for each axis: as in the initial design
_WELL_FITTED = 3e-3  # of the spread: a fit with so small an error has no kink to speak of
_MOST_PARTITIONED = 200  # points, the latest; the others then go where they fit
_MOST_ROUNDS = 4  # of moving calls between branches
_LEAST_GAIN = 0.5  # nats, for which a call is moved
_FEWEST_KEPT = 3  # calls of a branch that has been found; fewer give it no variance
_WITHIN_REACH = 0.3  # nats a point that choosing each branch's model may yet gain


def may_have_branches(data: Data, settings: Settings) -> bool:
    enough = data.places(np.ones(len(data.values), bool)) >= 2 * _fewest_calls(data)
    limited = len(data.limits) and data.failing_side
    return bool(settings.branches > 1 and enough and limited and not data.sides.any())


def found_branches(plain: Response, known: Branched | None, settings: Settings) -> Branched | None:
    """The likeliest of those `known` and of fresh ones, unless the `plain` fit is likelier."""
    if plain.choice.hyper.shear is not None:  # a second branch would only cut off the peak's tip
        return None
    to_beat = min(plain.choice.fit.score, known.score if known else np.inf)
    best = known if known and known.score <= to_beat else None
    errors = plain.process.left_out()[0] - plain.process.values
    if errors.std() <= _WELL_FITTED * plain.spread:
        return best
    # A far nugget would hide the calls that lie on another branch.
    quick = replace(settings, far_nugget=False, noise_evidence=0)
    rough = None
    for rows, labels in _first_guesses(plain, best, settings):
        more = _settled(_from_labels(plain, rows, labels, quick))
        if rough and more.score >= rough.score:
            break
        rough = more
    if rough is None or rough.score > to_beat + _WITHIN_REACH * len(plain.data.values):
        return best
    careful = (replace(x, settings=replace(settings, far_nugget=False)) for x in rough.branches)
    fresh = _chosen_again(replace(rough, branches=tuple(careful)))
    return fresh if fresh.score < to_beat else best


def updated_branches(last: Branched, data: Data, *, surprised: bool) -> Branched:
    """Each new call goes to the branch that is likeliest to have given its value."""
    new = slice(len(last.data.values), None)
    points, values = data.points[new], data.values[new]
    if not len(values):
        return last
    odds = [branch.odds_of(values, *branch.predict(points)) for branch in last.branches]
    labels = np.append(last.labels, np.argmax(odds, axis=0))
    settled = _settled(_relabelled(last, data, labels))
    return _chosen_again(settled, surprised=surprised, always=False)


def _fewest_calls(data: Data) -> int:
    return data.points.shape[1] + _SPARE_CALLS


def _all_vary(data: Data, labels: Indices, count: int) -> bool:
    """Whether each branch has the calls, and the different values, to show a variance."""
    members = (labels == label for label in range(count))
    return all(
        min(data.places(own), len(np.unique(data.values[own]))) >= _FEWEST_KEPT for own in members
    )


def _first_guesses(
    plain: Response, known: Branched | None, settings: Settings
) -> Iterator[tuple[Indices, Indices]]:
    """Some rows and their labels, for ever more branches, if they promise more than those known."""
    data = plain.data
    everything = np.arange(len(data.values))
    rows = everything[-_MOST_PARTITIONED:]
    points, fewest = data.points[rows], _fewest_calls(data)
    unit = data.failing_side * plain.spread
    values, gradients = plain.warp(data.values[rows]), gradients_of(plain.mean, points)
    partitions = Partitions(points, values / unit, gradients / unit, fewest)
    least = partitions.score(np.zeros(len(rows), np.intp))
    to_beat = partitions.score(known.labels[rows]) if known else least
    for count in range(2, min(settings.branches, len(rows) // fewest) + 1):
        labels = partitions.likeliest(count)
        if labels is None or partitions.score(labels) >= least:
            return
        least = partitions.score(labels)
        if least < to_beat and _all_vary(data.take(np.isin(everything, rows)), labels, count):
            yield rows, labels


def _from_labels(plain: Response, rows: Indices, labels: Indices, settings: Settings) -> Branched:
    """With the plain fit's warp and logarithms, but lengths of their own."""
    data, features = plain.data, replace(plain.choice.features, directions=None)
    start = Choice.plain(data.points.shape[1], features.temporal)
    start = replace(start, warp=plain.warp, features=features)
    branches = []
    for label in np.unique(labels):
        own = np.isin(np.arange(len(data.values)), rows[labels == label])
        response = Response(data.take(own), start.refitted(data.take(own)), chosen_at=0)
        branches.append(Branch(data, own, response, settings))
    branched = Branched(data, tuple(branches))
    if len(rows) == len(data.values):
        return branched
    all_labels = _likeliest_labels(branched)
    all_labels[rows] = labels
    return _relabelled(branched, data, all_labels)


def _likeliest_labels(branched: Branched) -> Indices:
    return np.argmax([branch.log_odds for branch in branched.branches], axis=0)


def _settled(branched: Branched) -> Branched:
    """Moves calls to the branches that would foretell them best, while the whole gains by it."""
    for _ in range(_MOST_ROUNDS):
        moves = (_relabelled(branched, branched.data, labels) for labels in _moves(branched))
        if (better := next((x for x in moves if x.score < branched.score), None)) is None:
            break
        branched = better
    return branched


def _moves(branched: Branched) -> Iterator[Indices]:
    """The labels with every call moved that would gain by it, and with the surest move alone."""
    odds, present = np.array([x.log_odds for x in branched.branches]), branched.labels
    gains = odds.max(axis=0) - odds[present, np.arange(len(present))]
    for least_gain in (_LEAST_GAIN, gains.max()) if gains.max() > _LEAST_GAIN else ():
        labels = np.where(gains >= least_gain, odds.argmax(axis=0), present)
        if _all_vary(branched.data, labels, len(odds)):
            yield labels
        if np.sum(labels != present) == 1:
            return


def _relabelled(last: Branched, data: Data, labels: Indices) -> Branched:
    branches = []
    for label, branch in enumerate(last.branches):
        own, response = labels == label, branch.response
        if not np.array_equal(np.flatnonzero(own), np.flatnonzero(branch.own)):
            response = response.updated(data.take(own), last.settings, choose_again=False)
        branches.append(replace(branch, data=data, own=own, response=response))
    return Branched(data, tuple(branches))


def _chosen_again(last: Branched, *, surprised: bool = False, always: bool = True) -> Branched:
    branches, settings, changed = [], last.settings, False
    for branch in last.branches:
        response = branch.response
        count = len(response.data.values)
        if always or is_time_to_choose(response.chosen_at, count, surprised, settings):
            response, changed = response.updated(response.data, settings, choose_again=True), True
            branch = replace(branch, response=response)
        branches.append(branch)
    return _pruned(_settled(replace(last, branches=tuple(branches)))) if changed else last


def _pruned(branched: Branched) -> Branched:
    """Without its smallest branch, if the others explain that one's calls better."""
    smallest, *others = sorted(branched.branches, key=lambda branch: branch.own.sum())
    if len(others) < 2 or smallest.own.sum() >= _fewest_calls(branched.data):
        return branched
    fewer = replace(branched, branches=tuple(others))
    labels = np.where(smallest.own, _likeliest_labels(fewer), fewer.labels)
    fewer = _relabelled(fewer, fewer.data, labels)
    return min(branched, fewer, key=lambda each: each.score)
