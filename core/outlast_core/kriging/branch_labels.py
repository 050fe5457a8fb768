"""Which call lies on which branch, as calls are added: eq. 5.23 of docs/theory.md.

With n calls, `labels` has shape (n,), and gives the number of each one's branch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Indices
from outlast_core.kriging.branched import Branched
from outlast_core.kriging.data import Data
from outlast_core.kriging.model_choice import is_time_to_choose

_SPARE_CALLS = 3  # of a branch, beyond one for each axis: as in the initial design
_MOST_ROUNDS = 4  # of moving calls between branches
_LEAST_GAIN = 0.5  # nats, for which a call is moved
_FEWEST_KEPT = 3  # calls of a branch that has been found; fewer give it no variance


def updated_branches(last: Branched, data: Data, *, surprised: bool) -> Branched:
    """Each new call goes to the branch that is likeliest to have given its value."""
    new = slice(len(last.data.values), None)
    points, values = data.points[new], data.values[new]
    if not len(values):
        return last
    odds = [branch.odds_of(values, *branch.predict(points)) for branch in last.branches]
    labels = np.append(last.labels, np.argmax(odds, axis=0))
    branched = settled(relabelled(last, data, labels))
    due = [
        is_time_to_choose(x.response.chosen_at, int(x.own.sum()), surprised, x.settings)
        for x in branched.branches
    ]
    return chosen_again(branched, due) if any(due) else branched


def fewest_calls(data: Data) -> int:
    return data.points.shape[1] + _SPARE_CALLS


def all_vary(data: Data, labels: Indices, count: int) -> bool:
    """Whether each branch has the calls, and the different values, to show a variance."""
    members = (labels == label for label in range(count))
    return all(
        min(data.places(own), len(np.unique(data.values[own]))) >= _FEWEST_KEPT for own in members
    )


def likeliest_labels(branched: Branched) -> Indices:
    return np.argmax([branch.log_odds for branch in branched.branches], axis=0)


def settled(branched: Branched) -> Branched:
    """Moves calls to the branches that would foretell them best, while the whole gains by it."""
    for _ in range(_MOST_ROUNDS):
        moves = (relabelled(branched, branched.data, labels) for labels in _moves(branched))
        if (better := next((x for x in moves if x.score < branched.score), None)) is None:
            break
        branched = better
    return branched


def _moves(branched: Branched) -> Iterator[Indices]:
    """The labels with every call moved that would gain by it, and with the surest move alone."""
    odds, present = np.array([x.log_odds for x in branched.branches]), branched.labels
    gains = odds.max(axis=0) - odds[present, np.arange(len(present))]
    gaining = gains >= _LEAST_GAIN
    surest = gaining & (gains == gains.max())
    for moved in (gaining, surest) if gaining.sum() > 1 else (gaining,):
        labels = np.where(moved, odds.argmax(axis=0), present)
        if moved.any() and all_vary(branched.data, labels, len(odds)):
            yield labels


def relabelled(last: Branched, data: Data, labels: Indices) -> Branched:
    branches = []
    for label, branch in enumerate(last.branches):
        own, response = labels == label, branch.response
        if not np.array_equal(np.flatnonzero(own), np.flatnonzero(branch.own)):
            response = response.updated(data.take(own), branch.settings, choose_again=False)
        branches.append(replace(branch, data=data, own=own, response=response))
    return Branched(data, tuple(branches))


def chosen_again(last: Branched, due: Sequence[bool]) -> Branched:
    """With the kinds of model compared anew for the branches that are `due`."""
    branches = list(last.branches)
    for label in np.flatnonzero(due):
        branch = branches[label]
        response = branch.response.updated(branch.response.data, branch.settings, choose_again=True)
        branches[label] = replace(branch, response=response)
    return _pruned(settled(replace(last, branches=tuple(branches))))


def _pruned(branched: Branched) -> Branched:
    """Without its smallest branch, if the others explain that one's calls better."""
    smallest, *others = sorted(branched.branches, key=lambda branch: branch.own.sum())
    if len(others) < 2 or smallest.own.sum() >= fewest_calls(branched.data):
        return branched
    fewer = replace(branched, branches=tuple(others))
    labels = np.where(smallest.own, likeliest_labels(fewer), fewer.labels)
    fewer = relabelled(fewer, fewer.data, labels)
    return min(branched, fewer, key=lambda each: each.score)
