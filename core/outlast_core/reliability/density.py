"""The importance density for all modes, from the failures that a pilot finds (theory.md, 2.2)."""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.estimate import Z_95, Goals
from outlast_core.reliability.exploration import exploring, failures_of, neglected_failures
from outlast_core.reliability.importance import Component, Importance, reweighted
from outlast_core.reliability.mixture import fit_components
from outlast_core.reliability.samplers import Sample
from outlast_core.reliability.subset import failure_margin

_FITS = 3  # of the importance density, each to a sample from the last
_FEWEST_TO_REFIT = 30  # failures; fewer do not replace those that are known
_LEAST_TO_REFIT = 0.1  # of the Pf that the levels found; failures with less are only its fringe
_LEVELS_ERROR = 2  # the factor by which the levels' Pf is commonly off
_CHEAP_SAMPLE, _CHEAP_EXPLORATION = 16, 16  # with under so many numbers, explore so much more
_LEAST_MODE_SHARE = 0.05  # of the samples that the neediest mode gets
_NEGLECTED_SHARE = 0.5  # of the first mixture, for the regions that the levels passed by


@dataclass(frozen=True)
class Search:
    """What the levels of a mode's branches came to."""

    failures: Sample
    bound: float  # on Pf, if there are none

    @property
    def pf(self) -> float:
        return float(self.failures.weights.sum())


def fitted_density(
    g: LimitStateFunction,
    goals: Goals,
    by_mode: dict[int, Search],
    count: int,
    rng: np.random.Generator,
) -> tuple[Importance, Sample, list[int]]:
    """The density, the failures among `count` samples from it, and the modes seen to fail."""
    missed = np.zeros(len(g.study.modes))
    cheap = g.nodes + g.inputs.size < _CHEAP_SAMPLE and not g.margins.paid
    far = _failing(g, exploring(len(missed)), count * (_CHEAP_EXPLORATION if cheap else 1), rng)
    failures, sample = {}, far
    for mode, search in by_mode.items():
        found = search.failures if search.pf else failures_of(far, mode)
        if len(found.u):
            failures[mode] = found.take(rng.permutation(len(found.u)))
        else:
            missed[mode] = search.bound
    sampler = Importance((), missed)
    for fit in range(_FITS if failures else 0):
        for mode in by_mode if fit else ():
            found = failures_of(sample, mode)
            enough = len(found.weights) > (_FEWEST_TO_REFIT if mode in failures else 0)
            if enough and found.weights.sum() >= _LEAST_TO_REFIT * by_mode[mode].pf:
                failures[mode], missed[mode] = found, 0
        sampler = Importance(_mixture(g, goals, failures, rng), missed)
        if fit == 0:
            sampler = _with_neglected_regions(g, goals, sampler, failures, far, rng)
        sample = _failing(g, sampler, count, rng)
        if _would_do(sample, goals, failures):
            break
    uncovered = _uncovered(by_mode, sample, _pf_and_allowed(g, goals, failures)[1])
    return replace(sampler, missed=np.maximum(missed, uncovered)), sample, list(failures)


def _uncovered(by_mode: dict[int, Search], sample: Sample, allowed: Array) -> Array:
    """By mode, what to add to the upper end of a minor one that the density is seen to neglect.

    Such a mode gets few samples, and nothing holds a run up until its main region has been seen.
    """
    bounds = np.zeros(len(allowed))
    for mode, search in by_mode.items():
        neglected = failures_of(sample, mode).weights.sum() < search.pf / _LEVELS_ERROR
        if neglected and _LEVELS_ERROR * search.pf < allowed[mode]:
            bounds[mode] = _LEVELS_ERROR * search.pf
    return bounds


def _would_do(sample: Sample, goals: Goals, failures: dict[int, Sample]) -> bool:
    """Whether a sample of this size already meets the goals, so that a refit could save nothing."""
    failed = failure_margin(sample.worst) < 0
    pf, squares = sample.weights @ failed, sample.weights**2 @ failed
    seen = failed[:, list(failures)].sum(axis=0) > _FEWEST_TO_REFIT
    return bool(seen.all() and np.all(Z_95 * np.sqrt(squares) < goals.allowed(pf)))


def _with_neglected_regions(
    g: LimitStateFunction,
    goals: Goals,
    sampler: Importance,
    failures: dict[int, Sample],
    far: Sample,
    rng: np.random.Generator,
) -> Importance:
    """With components for the `far` failures that it neglects; its sample will show their worth."""
    relevant = _pf_and_allowed(g, goals, failures)[1] / goals.tolerance
    added = []
    for mode in failures:
        typical = neglected_failures(g, sampler, failures_of(far, mode), mode, relevant[mode], rng)
        if typical is not None:
            added += fit_components(g, typical, mode, rng)
    if not added:
        return sampler
    known = reweighted(sampler.components, 1 - _NEGLECTED_SHARE)
    return replace(sampler, components=(*known, *reweighted(added, _NEGLECTED_SHARE)))


def _failing(
    g: LimitStateFunction, sampler: Importance, count: int, rng: np.random.Generator
) -> Sample:
    parts = sampler.replicate(g, count, rng)
    return Sample.join(
        [p.take(np.flatnonzero((failure_margin(p.worst) < 0).any(axis=1))) for p in parts]
    )


def _pf_and_allowed(
    g: LimitStateFunction, goals: Goals, failures: dict[int, Sample]
) -> tuple[Array, Array]:
    """By mode: Pf as these failures show it, and the error that it may have."""
    pf = np.zeros(len(goals.floors))
    pf[list(failures)] = [sample.weights.sum() for sample in failures.values()]
    if not g.study.is_series:
        return pf, goals.allowed(pf)
    pf[-1] = min(pf.sum(), 1)
    allowed = goals.allowed(pf)
    return pf, np.minimum(allowed, allowed[-1])


def _mixture(
    g: LimitStateFunction, goals: Goals, failures: dict[int, Sample], rng: np.random.Generator
) -> tuple[Component, ...]:
    """Each mode's components, weighted by how much its error counts against the goals."""
    pf, allowed = _pf_and_allowed(g, goals, failures)
    needs = (pf / allowed)[list(failures)]
    needs = np.maximum(needs / max(needs.max(), 1e-300), _LEAST_MODE_SHARE)
    return tuple(
        component
        for (mode, sample), need in zip(failures.items(), needs, strict=True)
        for component in reweighted(fit_components(g, sample, mode, rng), need)
    )
