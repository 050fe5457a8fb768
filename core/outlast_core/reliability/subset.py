"""Subset simulation (Au and Beck, 2001), with the chains of Papaioannou et al. (2015).

See theory.md, section 2.3.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.samplers import Sample
from outlast_core.study import Study

SMALLEST_PROBABILITY = 1e-14  # that is searched for, unless a target is stricter
_BELOW_TARGET = 1e-4  # of such a target, so that a bound on an unseen failure still meets it
_SMALLEST_WEIGHT = 1e-140  # its square must not underflow
_CHAIN = 8  # steps; a level keeps one sample in this many
_FEWEST_CHAINS = 8
_ACCEPTANCE = 0.4  # near the best rate for such chains, 0.44
_FIRST_STEP = 0.6  # as in Papaioannou et al.
_LEAST_GAIN = 0.5  # a level that keeps more of the probability shows that the margin has a floor
_EVEN_SAMPLE_WORTH = 6  # times that of a random one
_MOST_NUMBERS = 2**23  # standard normal numbers held in one level


@dataclass(frozen=True)
class Level:
    threshold: float
    step: float


@dataclass(frozen=True)
class SubsetLevels:
    """The whole distribution in strata, ever finer towards one mode's failure."""

    mode: int
    strata: list[Sample]
    levels: tuple[Level, ...]
    reach: float  # the probability of the innermost stratum

    @property
    def failures(self) -> Sample:
        last = self.strata[-1]
        return last.take(np.flatnonzero(failure_margin(last.worst[:, self.mode]) < 0))

    @property
    def pf(self) -> float:
        return float(self.failures.weights.sum())


def smallest_probability(study: Study) -> float:
    """How far down the search for a failure goes."""
    strictest = min((target.max_pf for target in study.targets.values()), default=1.0)
    return float(np.clip(_BELOW_TARGET * strictest, _SMALLEST_WEIGHT, SMALLEST_PROBABILITY))


def failure_margin(margins: Array) -> Array:
    """What is not known to be safe draws a search just as failure does."""
    return np.where(np.isnan(margins), -np.inf, margins)


def level_size(g: LimitStateFunction, wanted: int) -> int:
    return _CHAIN * max(
        _FEWEST_CHAINS, min(wanted, _MOST_NUMBERS // max(g.inputs.size, 1)) // _CHAIN
    )


def plain_sample(g: LimitStateFunction, count: int, rng: np.random.Generator) -> Sample:
    u = g.inputs.draw(count, rng)
    return Sample(u, np.full(count, 1 / count), g.worst(u))


def subset_levels(
    g: LimitStateFunction,
    mode: int,
    start: Sample,
    rng: np.random.Generator,
    floor: float | None = None,
    *,
    evenly_spread: bool = True,
) -> SubsetLevels:
    """Sets levels as it goes, until most samples fail, the margin stops falling, or `floor`.

    A `start` with unequal weights is taken to be `evenly_spread`, so that fewer will do.
    """
    floor = smallest_probability(g.study) if floor is None else floor
    strata, levels, sample, step = [], [], start, _FIRST_STEP
    while sample.weights.sum() > floor and g.inputs.size:
        margins = failure_margin(sample.worst[:, mode])
        even = evenly_spread and bool(np.ptp(sample.weights))
        threshold = _next_threshold(margins, sample.weights, even)
        inside = margins < threshold
        if not inside.any() or sample.weights[inside].sum() > _LEAST_GAIN * sample.weights.sum():
            break
        strata.append(sample.take(np.flatnonzero(~inside)))
        sample, step = _regrow(g, mode, sample, Level(threshold, step), rng, adapt=True)
        levels.append(Level(threshold, step))
    return SubsetLevels(mode, [*strata, sample], tuple(levels), float(sample.weights.sum()))


def _next_threshold(margins: Array, weights: Array, even: bool) -> float:
    """The lowest, down to zero, that leaves enough samples below it to start the chains from."""
    order = np.argsort(margins)
    effective = np.cumsum(weights[order]) ** 2 / np.cumsum(weights[order] ** 2)
    enough = len(margins) // (_CHAIN * (_EVEN_SAMPLE_WORTH if even else 1))
    if even and effective[max(int(np.sum(margins < 0)) - 1, 0)] > enough / _EVEN_SAMPLE_WORTH:
        return 0.0
    last_short = int(np.flatnonzero(effective <= enough + 0.5).max(initial=0))
    return max(float(margins[order[: last_short + 2][-1]]), 0.0)


@dataclass(frozen=True)
class Subset:
    """Levels and steps are fixed by a pilot run. Choosing them from the very samples that
    they count would bias every replicate alike, which no amount of averaging removes."""

    mode: int
    levels: tuple[Level, ...]

    @classmethod
    def after(cls, pilot: SubsetLevels) -> "Subset":
        levels = tuple(level for level in pilot.levels if level.threshold > 0)
        return cls(pilot.mode, levels)

    def replicate(
        self, g: LimitStateFunction, count: int, rng: np.random.Generator
    ) -> Iterator[Sample]:
        sample = plain_sample(g, level_size(g, count), rng)
        for level in self.levels:
            inside = failure_margin(sample.worst[:, self.mode]) < level.threshold
            if not inside.any():
                break
            yield sample.take(np.flatnonzero(~inside))
            sample, _ = _regrow(g, self.mode, sample, level, rng, adapt=False)
        yield sample


def _regrow(
    g: LimitStateFunction,
    mode: int,
    sample: Sample,
    level: Level,
    rng: np.random.Generator,
    *,
    adapt: bool,
) -> tuple[Sample, float]:
    """A full sample inside the level, by Markov chains from the samples that are already there."""
    inside = np.flatnonzero(failure_margin(sample.worst[:, mode]) < level.threshold)
    chains = len(sample.u) // _CHAIN
    inside = rng.permutation(inside)
    shares = np.cumsum(sample.weights[inside])
    seeds = inside[
        np.searchsorted(shares[:-1], (np.arange(chains) + rng.random()) / chains * shares[-1])
    ]
    grown, step = run_chains(g, mode, sample.take(seeds), level, rng, adapt=adapt)
    grown.weights[:] = sample.weights[inside].sum() / len(grown.weights)
    return grown, step


def run_chains(
    g: LimitStateFunction,
    mode: int,
    seeds: Sample,
    level: Level,
    rng: np.random.Generator,
    *,
    adapt: bool,
) -> tuple[Sample, float]:
    """Every state of a chain from each seed, step by step and without weight; and the last step."""
    u, worst, step = seeds.u, seeds.worst, level.step
    visited = []
    for _ in range(_CHAIN):
        proposed = (1 - step**2) ** 0.5 * u + step * g.inputs.draw(len(u), rng)  # eq. (2.4)
        margins = g.worst(proposed)
        accepted = failure_margin(margins[:, mode, None]) < level.threshold
        u, worst = np.where(accepted, proposed, u), np.where(accepted, margins, worst)
        visited.append(Sample(u, np.zeros(len(u)), worst))
        if adapt:
            step = min(float(step * np.exp(accepted.mean() - _ACCEPTANCE)), 1.0)
    return Sample.join(visited), step
