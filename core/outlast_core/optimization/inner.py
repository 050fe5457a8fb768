"""The reliability method as an optimizer uses it: to build an objective, and to learn."""

from dataclasses import replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.methods.base import Method, SampledMethod
from outlast_core.methods.direct import Direct
from outlast_core.methods.registry import METHODS
from outlast_core.model.black_box import model_decides_failure
from outlast_core.optimization.estimated import (
    EstimatedObjective,
    HasSensitivities,
    SensitivityObjective,
)
from outlast_core.optimization.evaluation import DesignEvaluation
from outlast_core.optimization.objective import Objective
from outlast_core.optimization.populations import FINE, ONE_PRICE, ROUGH, Populations
from outlast_core.optimization.problem import DesignProblem
from outlast_core.optimization.sampled import SampledObjective
from outlast_core.reliability.estimate import Goals
from outlast_core.reliability.resolution import resolved
from outlast_core.study import Study

_SHARE = 0.6  # of the tolerance, so that an interval fits between a target and its limit
_SMALL_RISK = 0.02  # of the cost; a smaller cost of failure need be known only as well as this
_RISK_ONLY_FLOOR = 1e-6  # the Pf that matters where failure is the only cost
_FRONT_FLOOR = 1e-7  # and where nothing says which does
_LOOSELY, _LOOSEST = 4, 0.5  # times the tolerance, at a design that is only a candidate
# Of the tolerance: how well the outputs in costs and constraints are known at the optimum, and on
# the way to it.
_OUTPUT_SHARE, _PASSING_OUTPUT_SHARE = 1 / 50, 1 / 2
_MOST_STEPS = 200  # of learning at one such design
# A population's tolerance: to find the region, and to place an optimum that only prices decide.
# Its error is then much the same at every design, and the cost is flat about its least.
_ROUGH_TOLERANCE, _PRICED_TOLERANCE = 0.25, 0.08


def samples_simulator(study: Study) -> bool:
    """Whether every sample is a call of an outside model."""
    return model_decides_failure(study) and METHODS.get(study.analysis.method) is Direct


class InnerSolver:
    def __init__(self, problem: DesignProblem, method: Method) -> None:
        self.problem, self.method, study = problem, method, problem.study
        self._rng = problem.run.context.random("populations")
        self._populations = Populations(problem.space, self._rng)
        # The method gives an objective by its own slopes, by being sampled, or by its estimates.
        self._with_slopes: HasSensitivities | None = None
        self.sampled: SampledMethod | None = None
        by_period = study.cost.failure or any(t.per_period for t in study.targets.values())
        slopes_suffice = study.optimization.method == "sqp" and not by_period
        if isinstance(method, HasSensitivities) and slopes_suffice:
            self._with_slopes = method
        elif isinstance(method, SampledMethod) and not samples_simulator(study):
            self.sampled = method

    @property
    def has_confidence_bounds(self) -> bool:
        return self.sampled is not None and self.sampled.has_confidence_bounds

    def goals(self, point: Array) -> Goals:
        """Targets, and the modes whose price counts at this design."""
        study, ledger = self.problem.study, self.problem.ledger(point)
        floors, shares = np.full((2, len(study.modes)), np.inf)
        for index, mode in enumerate(study.modes):
            if mode in study.targets:
                floors[index] = study.targets[mode].max_pf
            if price := abs(float(ledger.prices[index].sum())):
                small = _SMALL_RISK * abs(ledger.certain) / price or _RISK_ONLY_FLOOR
                floors[index] = min(floors[index], small)
        if study.optimization.method == "nsga2" or not np.isfinite(floors).any():
            floors[-1] = min(floors[-1], _FRONT_FLOOR)
        goals = Goals.of(study, (_SHARE if study.targets else 1) * study.analysis.tolerance)
        return replace(goals, floors=floors, shares=shares)

    def learn(self, point: Array, *, loosely: bool = False, most_steps: int | None = None) -> bool:
        """Improves a surrogate at this design; whether it changed."""
        learnt = self._learn_failure(point, loosely, most_steps)
        return self.learn_outputs(point, passing=loosely or most_steps is not None) or learnt

    def learn_outputs(self, point: Array, *, passing: bool = False) -> bool:
        share = _PASSING_OUTPUT_SHARE if passing else _OUTPUT_SHARE
        problem, design = self.problem, self.problem.space.design(point)
        return problem.pricing.outputs.learn(design, share * problem.study.analysis.tolerance)

    def _learn_failure(self, point: Array, loosely: bool, most_steps: int | None) -> bool:
        if self.sampled is None:
            return False
        goals = self.goals(point)
        tolerance = min(goals.tolerance * (_LOOSELY if loosely else 1), _LOOSEST)
        design = self.problem.space.design(point)
        if learnt := self.sampled.learn(design, replace(goals, tolerance=tolerance), most_steps):
            self._populations.forget()
        return learnt

    def objective(
        self,
        anchors: list[Array],
        *,
        fine: bool,
        offsets: Array | float = 0.0,
        deviations: float = 0.0,
        alone: bool = False,
    ) -> Objective:
        """Most accurate near the anchors. A surrogate's margins are raised by `deviations` of its
        standard deviations: that upper confidence bound shows where a better design might hide.
        One that is for its anchor `alone` is not logged."""
        problem = self.problem.unlogged() if alone else self.problem
        goals = self.goals(anchors[0])
        if self._with_slopes is not None:
            return SensitivityObjective(problem, offsets, self._with_slopes, goals)
        if self.sampled is None:
            return EstimatedObjective(problem, offsets, self.method, goals)
        designs = [problem.space.design(anchor) for anchor in anchors]
        functions = [self.sampled.limit_state_function(design) for design in designs]
        tolerance = self._fine_tolerance(goals, alone) if fine else _ROUGH_TOLERANCE
        goals = replace(goals, tolerance=tolerance)
        limits = ROUGH if not fine else ONE_PRICE if alone and not problem.study.targets else FINE
        population = self._populations.around(functions, goals, limits)
        g = self.sampled.confidence_bound(designs[0], deviations) if deviations else functions[0]
        g, _ = resolved(g, goals.tolerance, self._rng)
        return SampledObjective(problem, offsets, g, population)

    def evaluate(self, point: Array) -> DesignEvaluation:
        """One design on a sample of its own, once a surrogate is fit to judge it. Not logged."""
        self.learn(point, loosely=True, most_steps=_MOST_STEPS)
        return self.objective([point], fine=True, alone=True)(point)

    def _fine_tolerance(self, goals: Goals, alone: bool) -> float:
        # Designs with different numbers of events cannot share a sample, nor so its error.
        if self.problem.study.targets or self.problem.varying_plans:
            return goals.tolerance / 2
        return goals.tolerance if alone else _PRICED_TOLERANCE
