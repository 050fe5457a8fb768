"""Finds the branches of a response: section 5.7 of docs/theory.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Indices
from outlast_core.kriging.branch import Branch
from outlast_core.kriging.branch_labels import (
    all_vary,
    chosen_again,
    fewest_calls,
    likeliest_labels,
    relabelled,
    settled,
)
from outlast_core.kriging.branched import Branched
from outlast_core.kriging.data import Data
from outlast_core.kriging.features import gradients_of
from outlast_core.kriging.model_choice import Choice
from outlast_core.kriging.partitions import Partitions
from outlast_core.kriging.response import Response
from outlast_core.settings import Settings

_WELL_FITTED = 3e-3  # of the spread: a fit with so small an error has no kink to speak of
_MOST_PARTITIONED = 200  # points, the latest; the others then go where they fit
_WITHIN_REACH = 0.3  # nats a point that choosing each branch's model may yet gain


def may_have_branches(data: Data, settings: Settings) -> bool:
    enough = data.places(np.ones(len(data.values), bool)) >= 2 * fewest_calls(data)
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
        more = settled(_from_labels(plain, rows, labels, quick))
        if rough and more.score >= rough.score:
            break
        rough = more
    if rough is None or rough.score > to_beat + _WITHIN_REACH * len(plain.data.values):
        return best
    careful = (replace(x, settings=replace(settings, far_nugget=False)) for x in rough.branches)
    fresh = chosen_again(replace(rough, branches=tuple(careful)), [True] * len(rough.branches))
    return fresh if fresh.score < to_beat else best


def _first_guesses(
    plain: Response, known: Branched | None, settings: Settings
) -> Iterator[tuple[Indices, Indices]]:
    """Some rows and their labels, for ever more branches, if they promise more than those known."""
    data = plain.data
    everything = np.arange(len(data.values))
    rows = everything[-_MOST_PARTITIONED:]
    points, fewest = data.points[rows], fewest_calls(data)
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
        if least < to_beat and all_vary(data.take(np.isin(everything, rows)), labels, count):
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
    all_labels = likeliest_labels(branched)
    all_labels[rows] = labels
    return relabelled(branched, data, all_labels)
