"""Sets a problem's limits for about the Pf it aims at, then counts failures in fresh lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.generated.truth import proposal
from benchmarks.generated.truth.expressions import Array
from benchmarks.generated.truth.lives import Lives, Loading
from benchmarks.generated.truth.problem import Problem
from benchmarks.generated.truth.proposal import Component
from benchmarks.generated.truth.tally import Probability, Tally
from benchmarks.generated.truth.timeline import MOMENT, SHIFTS, period_ends

Limits = list[list[float]]  # by limit state and branch

_WANTED_ERROR = 0.0065
_WANTED_PERIOD_ERROR = 0.015
_BATCH, _LEAST_WORK, _MOST_WORK = 200_000, 3_000_000, 40_000_000  # in lives times their width
# A truth with a greater error cannot judge a run, and is counted afresh with so much more work.
_COARSE, _SECOND_EFFORT = 0.02, 16
_ELITE = 0.1  # the share of a pilot sample that the next is fitted to


@dataclass(frozen=True)
class Truth:
    limits: Limits
    typical: float  # the first limit state's median demand, as a share of its limit
    pf: Probability
    worst_period: Probability | None  # the greatest Pf in a period, given survival up to it


def solve(problem: Problem, rng: np.random.Generator) -> Truth:
    lives = Lives(problem)
    limits, mixture = calibrate(lives, rng)
    plain = lives.loadings(lives.inputs(lives.normals(500, rng), rng), finest_only=True)[0]
    typical = float(np.median(utilizations(problem, plain, limits)[0].max(axis=1)))
    pf, worst_period = count_failures(problem, limits, mixture, rng)
    if pf.error > _COARSE:
        peak_of = partial(_system_peak, problem, limits)
        _, mixture = _climb(lives, peak_of, problem.aim, mixture, rng, _SECOND_EFFORT)
        pf, worst_period = count_failures(problem, limits, mixture, rng, _SECOND_EFFORT)
    return Truth(limits, float(f"{typical:.3g}"), pf, worst_period)


def utilizations(problem: Problem, loading: Loading, limits: Limits) -> list[Array]:
    """For each limit state, (lives, instants); it fails above 1."""
    found = []
    for state, ratios, own in zip(problem.limit_states, loading.ratios, limits, strict=True):
        first, *others = (ratio / limit for ratio, limit in zip(ratios, own, strict=True))
        join = np.minimum if state.join == "and" else np.maximum
        found.append(join(first, *others) if others else first)
    return found


def calibrate(lives: Lives, rng: np.random.Generator) -> tuple[Limits, list[Component]]:
    """Each branch's limit for its share of the aim, then one factor on all for the system's."""
    problem = lives.problem
    total = sum(sum(state.odds[: len(state.demands)]) for state in problem.limit_states)
    limits: Limits = []
    mixture: list[Component] = []
    for index, state in enumerate(problem.limit_states):
        limits.append([])
        together = problem.needed + (state.join == "and")
        for branch, odds in enumerate(state.odds[: len(state.demands)]):
            aim = min((problem.aim * odds / total) ** (1 / together**0.5), 0.25)
            limit, own = _climb(lives, partial(_branch_peak, index, branch), aim, [], rng)
            limits[-1].append(limit)
            mixture += [replace(each, share=each.share * odds / total) for each in own]

    system_peak = partial(_system_peak, problem, limits)
    for _ in range(2):  # the second finds what the first has missed
        factor, mixture = _climb(lives, system_peak, problem.aim, mixture, rng, effort=2)
    return [[float(f"{limit * factor:.4g}") for limit in own] for own in limits], mixture


def _system_peak(problem: Problem, limits: Limits, loading: Loading) -> Array:
    peaks = [each.max(axis=1) for each in utilizations(problem, loading, limits)]
    return np.sort(peaks, axis=0)[-problem.needed]


def _branch_peak(state: int, branch: int, loading: Loading) -> Array:
    return loading.ratios[state][branch].max(axis=1)


def _climb(
    lives: Lives,
    peak_of: Callable[[Loading], Array],
    aim: float,
    mixture: list[Component],
    rng: np.random.Generator,
    effort: int = 1,
) -> tuple[float, list[Component]]:
    """The level that peaks pass with probability `aim`, and a mixture that often passes it."""
    count = effort * max(2000, _BATCH // (lives.width + 20), 50 * len(lives.fixed))
    for _ in range(12):
        u, sample = proposal.draw(mixture, lives, count, rng)
        peaks = peak_of(lives.loadings(lives.inputs(u, rng), finest_only=True)[0])
        order = np.argsort(-peaks)
        rank = min(int(np.searchsorted(np.cumsum(sample.weights[order]), aim * count)), count - 1)
        level = float(peaks[order[max(rank, int(_ELITE * count))]])
        failures = sample.rows(peaks > level)
        mixture = mixture or proposal.first_guess(failures, 3)
        mixture = proposal.fitted([*mixture, *proposal.for_neglected(failures)], failures)
        if rank >= _ELITE * count:
            break
    return float(peaks[order[rank]]), mixture


def count_failures(
    problem: Problem,
    limits: Limits,
    mixture: Sequence[Component],
    rng: np.random.Generator,
    effort: float = 1,
) -> tuple[Probability, Probability | None]:
    """Pf over the life and in the worst period. With no mixture, it is plain Monte Carlo."""
    shifted = problem.timed and not problem.nodes
    every = [Lives(problem, s) for s in range(SHIFTS)] if shifted else [Lives(problem)] * SHIFTS
    width = every[0].width + 10
    count = max(_BATCH // width, 500)
    tally = Tally(problem)
    while True:
        for lives in every:
            u, sample = proposal.draw(mixture, lives, count, rng)
            loadings = lives.loadings(lives.inputs(u, rng))
            tally.add(
                [_failure_periods(problem, each, limits) for each in loadings], sample.weights
            )
        work, pf, worst = tally.lives * width / effort, tally.life(), tally.worst_period()
        enough = tally.sampling_error(-1) * effort**0.5 <= _WANTED_ERROR and (
            worst is None or worst.error * effort**0.5 <= _WANTED_PERIOD_ERROR
        )
        if work >= _MOST_WORK or (enough and work >= _LEAST_WORK):
            return pf, worst


def _failure_periods(problem: Problem, loading: Loading, limits: Limits) -> Array:
    """The period in which each life's system fails; one past the last if it survives."""
    times = []
    for each in utilizations(problem, loading, limits):
        failing = each > 1
        if problem.period:
            times.append(np.where(failing, loading.t, np.float32(2)).min(axis=1))
        else:
            times.append(np.where(failing.any(axis=1), 0, 2))
    system = np.sort(times, axis=0)[problem.needed - 1]
    return np.searchsorted(period_ends(problem) + MOMENT / 3, system)
