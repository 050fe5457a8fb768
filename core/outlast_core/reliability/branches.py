"""Each side of an `or` is a way to fail of its own, and gets its own subset levels.

Levels for the whole follow whichever side is nearest at first, and can lose the others altogether
(theory.md, section 2.3).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.formulas.conditions import AtLeast, Condition
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.samplers import Sample
from outlast_core.reliability.subset import Subset, SubsetLevels, failure_margin, subset_levels

_NEGLIGIBLE = 1 / 10  # of the tolerance: a branch that adds less to Pf is not followed
_ENOUGH_FAILURES = 8  # effective; a first fit needs no more, as the later ones mend it
_RANKING_QUANTILE = 0.02  # of a margin, by which the likeliest branch is guessed


class Branches:
    """`g` with a further mode for each branch, between the limit states and the system."""

    def __init__(self, g: LimitStateFunction) -> None:
        states = dict(g.study.limit_states)
        self._own = [*range(len(states)), -1]
        self.by_mode: list[list[int]] = []
        for index, (name, condition) in enumerate(g.study.limit_states.items()):
            sides, first = _sides(condition), len(states)
            if len(sides) > 1:
                states |= {f"{name}, side {number}": side for number, side in enumerate(sides)}
            self.by_mode.append(list(range(first, len(states))) or [index])
        every = [branch for branches in self.by_mode for branch in branches]
        self.by_mode.append(every if g.study.is_series and len(every) > 1 else [len(states)])
        self.g = g if len(states) == len(g.study.limit_states) else _with_states(g, states)

    def levels(
        self,
        mode: int,
        start: Sample,
        floor: float,
        rng: np.random.Generator,
        earlier: Sample | None = None,
    ) -> Iterator[SubsetLevels]:
        """For each branch of a mode, down to `floor`. `start` has the margins of `self.g`.

        So has `earlier`, a sample from a density that was fitted before. A branch that fails often
        enough in that needs no levels.
        """
        branches, known = np.array(self.by_mode[mode]), 0.0
        for branch in branches[likeliest_first(start.worst[:, branches])]:
            negligible = _NEGLIGIBLE * self.g.study.analysis.tolerance * known
            if earlier is not None and _fails_often(earlier, branch):
                levels = SubsetLevels(int(branch), [earlier], (), 1.0)
            else:
                levels = subset_levels(self.g, int(branch), start, rng, max(floor, negligible))
            known = max(known, levels.pf)
            yield levels

    def in_own_modes(self, sample: Sample) -> Sample:
        return replace(sample, worst=sample.worst[:, self._own])


@dataclass(frozen=True)
class SubsetByBranch:
    """A realization counts only under the branch whose margin is least, so none counts twice."""

    mode: int
    subsets: tuple[Subset, ...]  # over the modes of `Branches`
    modes: int
    name = "subset"

    @property
    def strata(self) -> int:
        return sum(len(subset.levels) + 1 for subset in self.subsets)

    def replicate(
        self, g: LimitStateFunction, count: int, rng: np.random.Generator
    ) -> Iterator[Sample]:
        branches, followed = Branches(g), [subset.mode for subset in self.subsets]
        for subset in self.subsets:
            for sample in subset.replicate(branches.g, count, rng):
                counted = is_least(sample, subset.mode, followed)
                yield branches.in_own_modes(replace(sample, weights=sample.weights * counted))

    def unseen(self, samples: int) -> Array:
        unseen = np.full(self.modes, 3 * self.strata / samples)
        unseen[self.mode] = 0
        return unseen


def likeliest_first(margins: Array) -> Indices:
    """The columns of (samples, modes), by a guess."""
    return np.argsort(np.quantile(np.nan_to_num(margins), _RANKING_QUANTILE, axis=0))


def is_least(sample: Sample, branch: int, among: list[int]) -> Array:
    return failure_margin(sample.worst[:, among]).argmin(axis=1) == among.index(branch)


def _fails_often(sample: Sample, branch: int) -> bool:
    weights = sample.weights[failure_margin(sample.worst[:, branch]) < 0]
    return bool(weights.sum() ** 2 > _ENOUGH_FAILURES * (weights @ weights))


def _sides(condition: Condition) -> list[Condition]:
    if condition.k > 1:
        return [condition]
    groups = (_sides(p) if isinstance(p, AtLeast) else [AtLeast(1, (p,))] for p in condition.parts)
    return [side for group in groups for side in group]


def _with_states(g: LimitStateFunction, states: dict[str, Condition]) -> LimitStateFunction:
    """They have no inequality that `g` lacks, so its margins and scales serve."""
    branched = g.on_grid(g.grid)
    branched.study = replace(g.study, limit_states=states)
    return branched
