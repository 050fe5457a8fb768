"""Short pilot runs that set a sampler up, and tell which will reach the tolerance soonest."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.footprint import MOST_SEARCHED_MODES
from outlast_core.model.grid import period_ends
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.branches import Branches, SubsetByBranch, is_least, likeliest_first
from outlast_core.reliability.coincidence import CoincidenceImportance, fitted_to_coincidences
from outlast_core.reliability.density import Search, fitted_density
from outlast_core.reliability.estimate import Z_95, Goals
from outlast_core.reliability.importance import Importance
from outlast_core.reliability.responses import ResponseImportance, fitted_to_responses
from outlast_core.reliability.samplers import ImportanceSampler, MonteCarlo, Sample, Sampler
from outlast_core.reliability.stationary import stationary_modes
from outlast_core.reliability.subset import (
    Subset,
    SubsetLevels,
    failure_margin,
    level_size,
    plain_sample,
    smallest_probability,
)

_CHEAP_POINTS = 4e6  # plain sampling of this many points is over before a pilot would be
_PILOT_SAMPLES = 20_000  # roughly what fitting the importance density to one mode takes
_PILOT_BUDGET_SHARE = 1 / 4
_PAID_LEVEL, _SMALL_GRID_LEVEL, _LARGE_GRID_LEVEL = 400, 2048, 512  # samples in a pilot's level
_SMALL_GRID = 130  # nodes
_FEWEST_FAILURES = 5  # from which a plain pilot tells how many samples are needed
_COMMON = 0.05  # a Pf for which importance sampling gains little
_BOUND_FACTOR = 10  # how far one short run of subset levels may misjudge a probability
_ZERO_COUNT_BOUND = 3.7  # the 97.5% bound on the mean of a Poisson count of 0
_SUBSET_VARIANCE = 25  # the relative variance that one level adds, for each sample in it
_IMPORTANCE_COST = 1.5  # of a sample, over a plain one's
_FIT_SAMPLES_PER_DIMENSION, _MOST_FIT_SAMPLES = 60, 10_000
_EARLIER_SAMPLES = 2  # levels' worth from an earlier density, where a minor mode has few
_MOST_PERIOD_FACTOR = 25  # on the samples that the life needs; more changes no choice


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    samples: float  # about how many it will take; for subset simulation, in each level
    bounds: Array | None = None  # if the system was never seen to fail: each mode's bound, or 1


def plan(g: LimitStateFunction, goals: Goals, method: str, rng: np.random.Generator) -> Plan:
    """`method` is auto, monte_carlo, importance or subset."""
    if g.margins.paid and method == "monte_carlo":
        return Plan(MonteCarlo(), 0)
    no_room_for_pilot = _PILOT_BUDGET_SHARE * g.meter.left < _PILOT_SAMPLES * g.nodes
    if method in ("auto", "monte_carlo") and no_room_for_pilot:
        return Plan(MonteCarlo(), 0)
    goals, branches = _allowing_for_periods(g, goals), Branches(g)
    start = _pilot(branches.g, rng)
    failed = failure_margin(branches.in_own_modes(start).worst) < 0
    pf, needed = failed.mean(axis=0), np.inf
    if failed[:, -1].sum() >= _FEWEST_FAILURES:
        needed = _needed(pf * (1 - pf), pf, goals)
    cheap = needed * (g.nodes + g.inputs.size) < _CHEAP_POINTS or needed < _PILOT_SAMPLES
    if method == "monte_carlo" or (method == "auto" and cheap) or not g.inputs.size:
        return Plan(MonteCarlo(), max(needed, 1))
    if method == "auto" and len(pf) > MOST_SEARCHED_MODES:
        if failed[:, -1].any():
            return Plan(MonteCarlo(), needed if np.isfinite(needed) else 0)
        method = "subset"
    if method == "subset":
        return _subset_plan(g, goals, len(pf) - 1, branches, start, rng)

    by_mode = _searches(g, goals, branches, start, rng)
    importance, pf = _importance_plan(g, goals, by_mode, rng, one_design=True)
    if method == "importance" or importance.bounds is not None:
        return importance
    best, cost = _cheaper_of(importance, pf, goals)
    levels = max(np.ceil(-np.log10(max(pf[-1], smallest_probability(g.study)))), 1)
    if _SUBSET_VARIANCE * (levels * Z_95 / goals.tolerance) ** 2 < cost:
        subset = _subset_plan(g, goals, len(pf) - 1, branches, start, rng)
        if subset.bounds is None:
            return subset
    return best


def subset_plan(g: LimitStateFunction, goals: Goals, mode: int, rng: np.random.Generator) -> Plan:
    branches = Branches(g)
    return _subset_plan(g, goals, mode, branches, _pilot(branches.g, rng), rng)


def reusable_plan(
    g: LimitStateFunction,
    goals: Goals,
    rng: np.random.Generator,
    earlier: ImportanceSampler | None = None,
) -> Plan:
    """The better of plain and importance sampling, which both carry over to nearby designs.

    The density of an `earlier` design or surrogate spares the levels where it finds failures.
    """
    branches = Branches(g)
    start = _pilot(branches.g, rng)
    pf = (failure_margin(branches.in_own_modes(start).worst) < 0).mean(axis=0)
    if np.all(pf[goals.wanted] > _COMMON):
        return Plan(MonteCarlo(), _needed(pf * (1 - pf), pf, goals))
    found = None
    if earlier is not None:
        count = level_size(g, _EARLIER_SAMPLES * len(start.u))
        found = Sample.join(list(earlier.replicate(branches.g, count, rng)))
    importance, pf = _importance_plan(
        g, goals, _searches(g, goals, branches, start, rng, found), rng
    )
    return importance if importance.bounds is not None else _cheaper_of(importance, pf, goals)[0]


def _allowing_for_periods(g: LimitStateFunction, goals: Goals) -> Goals:
    """Goals for the life that take about as many samples as a counted period's would."""
    if goals.period_limits is None or stationary_modes(g)[np.isfinite(goals.period_limits)].all():
        return goals
    factor = min(len(period_ends(g.study)), _MOST_PERIOD_FACTOR)
    return replace(goals, tolerance=goals.tolerance / np.sqrt(factor))


def _pilot_size(g: LimitStateFunction) -> int:
    if g.margins.paid:
        return _PAID_LEVEL
    return _SMALL_GRID_LEVEL if g.nodes <= _SMALL_GRID else _LARGE_GRID_LEVEL


def _pilot(g: LimitStateFunction, rng: np.random.Generator) -> Sample:
    return plain_sample(g, level_size(g, _pilot_size(g)), rng)


def _needed(variance: Array, pf: Array, goals: Goals) -> float:
    """Samples, given each mode's variance for one."""
    return float(np.max(variance / np.maximum(goals.allowed(pf) / Z_95, 1e-150) ** 2))


def _cheaper_of(importance: Plan, pf: Array, goals: Goals) -> tuple[Plan, float]:
    """That or plain sampling, and its cost in plain samples."""
    plain = Plan(MonteCarlo(), _needed(pf * (1 - np.minimum(pf, 1)), pf, goals))
    cost = _IMPORTANCE_COST * importance.samples
    return (importance, cost) if cost <= plain.samples else (plain, plain.samples)


def _subset_plan(
    g: LimitStateFunction,
    goals: Goals,
    mode: int,
    branches: Branches,
    start: Sample,
    rng: np.random.Generator,
) -> Plan:
    by_branch = _innermost(branches.levels(mode, start, smallest_probability(g.study), rng))
    pf = sum(levels.pf for levels in by_branch)
    negligible = pf * goals.tolerance / _BOUND_FACTOR / len(by_branch)
    followed = [levels for levels in by_branch if levels.pf >= negligible]
    sampler = SubsetByBranch(mode, tuple(map(Subset.after, followed)), len(g.study.modes))
    strata = sampler.strata / len(followed)
    samples = _SUBSET_VARIANCE * strata * (Z_95 / goals.tolerance) ** 2
    bound = np.ones(sampler.modes)
    whole = g.study.is_series and mode == sampler.modes - 1
    bound[slice(None) if whole else mode] = min(sum(map(_bound, by_branch)), 1.0)
    return Plan(sampler, samples, None if pf else bound)


def _innermost(by_branch: Iterable[SubsetLevels]) -> list[SubsetLevels]:
    """Without the outer strata, which would take much memory."""
    return [replace(levels, strata=levels.strata[-1:]) for levels in by_branch]


def _bound(levels: SubsetLevels) -> float:
    """On the Pf of a mode whose levels reached no failure."""
    chance = _ZERO_COUNT_BOUND / len(levels.strata[-1].weights)
    return min(levels.reach * chance * (_BOUND_FACTOR**2 if levels.levels else 1), 1.0)


def _searches(
    g: LimitStateFunction,
    goals: Goals,
    branches: Branches,
    start: Sample,
    rng: np.random.Generator,
    earlier: Sample | None = None,
) -> dict[int, Search]:
    """For each limit state and each of its branches, so that none hides behind another."""
    system = len(g.study.limit_states)
    order = likeliest_first(start.worst[:, :system]).tolist()
    by_mode: dict[int, Search] = {}
    known = 0.0  # of the system's Pf
    for mode in order if g.study.is_series else [system, *order]:
        relevant = min(known, goals.floors[mode] or np.inf)
        if g.study.is_series:
            relevant = max(relevant, min(goals.floors[-1], goals.floors[mode]))
        floor = max(relevant * goals.tolerance / _BOUND_FACTOR, smallest_probability(g.study))
        by_branch = _innermost(branches.levels(mode, start, floor, rng, earlier))
        failures = branches.in_own_modes(_union(by_branch))
        by_mode[mode] = Search(failures, min(sum(map(_bound, by_branch)), 1.0))
        if mode == system or g.study.is_series:
            known = max(known, by_mode[mode].pf)
    return by_mode


def _union(by_branch: list[SubsetLevels]) -> Sample:
    """The failures of all, with those in an overlap counted once."""
    seen = {levels.mode: levels.failures for levels in by_branch if levels.pf}
    parts = [x.take(np.flatnonzero(is_least(x, branch, list(seen)))) for branch, x in seen.items()]
    return Sample.join(parts) if parts else by_branch[0].failures


def _importance_plan(
    g: LimitStateFunction,
    goals: Goals,
    by_mode: dict[int, Search],
    rng: np.random.Generator,
    *,
    one_design: bool = False,
) -> tuple[Plan, Array]:
    """Importance sampling, and each mode's Pf as far as the pilot shows it."""
    wanted = min(_FIT_SAMPLES_PER_DIMENSION * g.inputs.leading, _MOST_FIT_SAMPLES)
    count = level_size(g, max(_pilot_size(g), wanted))
    ordinary, sample, found = fitted_density(g, goals, by_mode, count, rng)
    sampler: Importance | ResponseImportance | CoincidenceImportance = ordinary
    searched = {mode: search.failures for mode, search in by_mode.items() if search.pf}
    if g.has_memory and searched and g.inputs.size > g.inputs.leading:
        sampler, sample = fitted_to_responses(g, ordinary, searched, count, rng)
    elif one_design and g.inputs.pulsed and not g.margins.paid:
        sampler, sample = fitted_to_coincidences(g, ordinary, sample, count, rng)
    failed = failure_margin(sample.worst) < 0
    pf, missed = sample.weights @ failed, sampler.missed
    if not (found if g.study.is_series else len(pf) - 1 in found):
        if g.study.is_series:
            missed[-1] = min(missed.sum(), 1)
        return Plan(sampler, count, np.where(missed > 0, missed, 1)), pf

    second_moment = count * sample.weights**2 @ failed
    for mode, search in by_mode.items():
        # The levels' failures were not drawn from the mixture, so they show what it neglects.
        if search.pf:
            some = search.failures.take(slice(None, None, 4))  # neighbours share a chain
            ratio = np.average(sampler.ratios(g, some.u), weights=some.weights)
            second_moment[mode] = max(second_moment[mode], ratio * min(pf[mode], search.pf))
            pf[mode] = max(pf[mode], search.pf / _BOUND_FACTOR)
    return Plan(sampler, _needed(np.maximum(second_moment - pf**2, 0), pf, goals)), pf
