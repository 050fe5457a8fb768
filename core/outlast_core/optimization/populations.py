"""The fixed sample on which a search compares designs (theory.md, section 4.2)."""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.space import DesignSpace
from outlast_core.reliability.estimate import Z_95, Goals
from outlast_core.reliability.importance import Importance, reweighted
from outlast_core.reliability.planning import Plan, reusable_plan
from outlast_core.reliability.responses import ResponseImportance
from outlast_core.reliability.samplers import ImportanceSampler, Sample, sobol_normals

_NEARBY = 0.04  # of each variable's range: an importance density still serves this far away
_COMMON = 0.02  # plain sampling serves probabilities above this
_WIDENED = 0.2  # more than in an analysis, since the design moves away from the fitted one
_PLAIN_FACTOR = 8  # on the limits, where the study insists on plain sampling
_KEPT_OUTDATED = 16
# A density that was fitted before the surrogate last changed serves a rough search or one design,
# if a trial has so many effective failures, and shows it to need at most this factor more samples.
_TRIAL_SAMPLES, _FEWEST_IN_TRIAL, _MOST_LOSS = 1024, 10, 2
_NUMBERS_PER_POINT = 4  # standard normal numbers that cost as much as a node


@dataclass(frozen=True)
class SizeLimits:
    fewest: int
    most: int
    points: float  # samples times nodes, which sets the time of one evaluation


ROUGH, FINE = SizeLimits(2**10, 2**14, 5e5), SizeLimits(2**12, 2**15, 8e6)
# For the price of failure at one design, where failure is common. Such a design is seldom near the
# optimum, no slope is taken, and no other design is to be served.
ONE_PRICE = SizeLimits(2**10, FINE.most, FINE.points)


@dataclass(frozen=True)
class Population:
    """`sampler` is None for plain sampling."""

    sampler: Importance | ResponseImportance | None
    count: int
    seed: int

    def draw(self, g: LimitStateFunction) -> tuple[Array, Array]:
        """Standard normal vectors (count, inputs.size), and their weights."""
        rng = np.random.default_rng(self.seed)
        if self.sampler is None:
            blocks = [u for u, _ in sobol_normals(g.inputs, self.count, rng)]
            return np.concatenate(blocks), np.full(self.count, 1 / self.count)
        u = np.concatenate(list(self.sampler.draw(g, self.count, rng)))
        return u, self.sampler.ratios(g, u) / self.count


@dataclass(frozen=True)
class _Fitted:
    point: Array
    tolerance: float
    plan: Plan


class Populations:
    """Makes them all from one seed, and remembers the importance densities that it has fitted."""

    def __init__(self, space: DesignSpace, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._seed = int(rng.integers(2**63))
        self._plans: list[_Fitted] = []
        self._outdated: list[_Fitted] = []

    def forget(self) -> None:
        """For when the limit-state function has changed."""
        self._outdated, self._plans = [*self._outdated, *self._plans][-_KEPT_OUTDATED:], []

    def around(
        self, functions: list[LimitStateFunction], goals: Goals, limits: SizeLimits
    ) -> Population:
        """Drawn near the failures of these designs, if those that matter are rare."""
        first, rarest = functions[0], float(goals.floors.min())
        needed, factor = (Z_95 / goals.tolerance) ** 2 / rarest, 1
        sampler: Importance | ResponseImportance | None = None
        if first.study.analysis.method == "monte_carlo":
            factor = _PLAIN_FACTOR
        elif rarest < _COMMON:
            plans = [self._plan(g, goals, may_be_outdated=limits is not FINE) for g in functions]
            fitted = [plan.sampler for plan in plans if isinstance(plan.sampler, Importance)]
            responses = [p.sampler for p in plans if isinstance(p.sampler, ResponseImportance)]
            fitted += [each.ordinary for each in responses]
            parts = [c for s in fitted if s.components for c in reweighted(s.components, 1)]
            needed = max(plan.samples for plan in plans) * len(functions)
            # Even if these designs fail often, the one sought may not.
            if fitted or limits is not ONE_PRICE:
                sampler = Importance(tuple(parts), np.zeros(len(goals.floors)), _WIDENED)
                limits = ROUGH if limits is ROUGH else FINE  # failure is not common after all
            if isinstance(sampler, Importance) and responses:
                sampler = ResponseImportance.pooled(sampler, responses)
        if not first.inputs.size:
            return Population(sampler, 1, self._seed)
        affordable = factor * limits.points / (first.nodes + first.inputs.size / _NUMBERS_PER_POINT)
        count = np.clip(min(needed, affordable), limits.fewest, factor * limits.most)
        return Population(sampler, 2 ** round(np.log2(count)), self._seed)

    def _plan(self, g: LimitStateFunction, goals: Goals, *, may_be_outdated: bool) -> Plan:
        point = self._space.point(g.design)
        if plan := _latest_nearby(self._plans, point, goals):
            return plan
        plan = _latest_nearby(self._outdated, point, goals) if may_be_outdated else None
        if plan and self._still_serves(g, goals, plan):
            return plan
        plan = reusable_plan(g, goals, self._rng, self._nearest_density(point))
        self._plans.append(_Fitted(point, goals.tolerance, plan))
        return plan

    def _nearest_density(self, point: Array) -> ImportanceSampler | None:
        """Of those that are as near, the latest."""
        known = [*self._outdated, *self._plans][::-1]
        for each in sorted(known, key=lambda each: np.abs(point - each.point).max()):
            if isinstance(each.plan.sampler, ImportanceSampler) and each.plan.bounds is None:
                return each.plan.sampler
        return None

    def _still_serves(self, g: LimitStateFunction, goals: Goals, plan: Plan) -> bool:
        trial = Sample.join(list(plan.sampler.replicate(g, _TRIAL_SAMPLES, self._rng)))
        pf, squares = (trial.weights**power @ (trial.worst < 0) for power in (1, 2))
        needed = _TRIAL_SAMPLES * squares * (Z_95 / goals.allowed(pf)) ** 2
        shown = pf**2 > _FEWEST_IN_TRIAL * squares
        return bool(shown[-1] and needed.max() < _MOST_LOSS * max(plan.samples, ROUGH.fewest))


def _latest_nearby(known: list[_Fitted], point: Array, goals: Goals) -> Plan | None:
    """With the samples that it would need for these goals."""
    for each in reversed(known):
        if np.abs(point - each.point).max() < _NEARBY and each.plan.bounds is None:
            factor = (each.tolerance / goals.tolerance) ** 2
            return replace(each.plan, samples=factor * each.plan.samples)
    return None
