"""All that is known of a design without a reliability analysis: eq. (4.1) but for Pf."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Design
from outlast_core.cost.constraints import slacks
from outlast_core.cost.present_value import Ledger
from outlast_core.cost.pricing import Pricing
from outlast_core.errors import InvalidStudy, Problem
from outlast_core.methods.base import Run
from outlast_core.model.space import DesignSpace
from outlast_core.optimization.log import SearchLog
from outlast_core.study import Inspection, Maintenance, Study
from outlast_core.study.scope import names_in

_CONSTRAINT_WEIGHT = 10.0  # a deterministic constraint outranks a target
_RANGE_DESIGNS = 32  # from which a constraint's range is taken; it only sets a unit
_LEDGERS_KEPT = 64
# Of its range: what a search keeps clear of a constraint whose outputs are only predicted; and the
# factor on a violation that a true call has shown.
_CLEARANCE, _BACKING_OFF = 1e-5, 1.5
# Of the tolerance: the relative saving that is worth a further look, and that which shows a search
# to be unfinished. A cost is mostly certain, so it is known far better than Pf.
_WORTHWHILE_SAVING, _UNFINISHED_SAVING = 1 / 25, 1 / 10


class DesignProblem:
    """Designs are points of the unit cube of `space`."""

    def __init__(self, run: Run, study: Study, pricing: Pricing) -> None:
        self.run, self.study, self.space, self.pricing = run, study, DesignSpace(study), pricing
        self.log = SearchLog(self.space, run, study.optimization.max_cost_evaluations)
        self.worthwhile_saving = _WORTHWHILE_SAVING * study.analysis.tolerance
        self.unfinished_saving = _UNFINISHED_SAVING * study.analysis.tolerance
        self._ledgers: dict[tuple[bytes, object], Ledger] = {}
        outputs = set(pricing.outputs.names)
        self._predicted = np.array(
            [bool(names_in([x]) & outputs) for x in study.constraints.values()], bool
        )
        self._clearances = self._predicted * _CLEARANCE * _CONSTRAINT_WEIGHT

    def unlogged(self) -> "DesignProblem":
        """A copy whose evaluations are neither counted nor reported."""
        _ = self._constraint_units  # so that each copy does not work them out anew
        problem = copy.copy(self)
        problem.log = SearchLog(self.space)
        return problem

    @property
    def varying_plans(self) -> list[Maintenance | Inspection]:
        """Those whose interval varies continuously, and so makes the cost jump."""
        cost, space = self.study.cost, self.space
        names = zip(space.variables, space.discrete, strict=True)
        continuous = {name for name, discrete in names if not discrete}
        return [plan for plan in cost.plans if plan.interval.names & continuous]

    def ledger(self, point: Array) -> Ledger:
        """As a search sees it, with nothing to gain by slipping an event past a period's end."""
        key = point.tobytes(), self.pricing.version
        if key not in self._ledgers:
            if len(self._ledgers) > _LEDGERS_KEPT:
                self._ledgers.clear()
            design, smooth = self.space.design(point), bool(self.varying_plans)
            self._ledgers[key] = self.pricing.ledger(self.study, design, events_at_own_time=smooth)
        return self._ledgers[key]

    def constraints(self, point: Array) -> Array:
        """Each one's slack."""
        slack = np.array(list(slacks(self.study, self.values(self.space.design(point))).values()))
        return slack / self._constraint_units - self._clearances

    def values(self, design: Design) -> Design:
        """With the model's outputs that costs and constraints use, as they are predicted."""
        return {**design, **self.pricing.outputs.predicted(design)}

    def back_off(self, point: Array, true_slacks: Mapping[str, float]) -> bool:
        """Keeps later searches clear of constraints that a true call broke; whether it did."""
        true = np.array(list(true_slacks.values())) / self._constraint_units
        missed = self._predicted & (true < 0)
        if missed.any():
            error = self.constraints(point) + self._clearances - true
            self._clearances += missed * _BACKING_OFF * np.maximum(error, 0)
        return bool(missed.any())

    @cached_property
    def _constraint_units(self) -> Array:
        seen = []
        if self.study.constraints:
            for design in self.space.spread(_RANGE_DESIGNS, np.random.default_rng(0)):
                try:
                    seen.append(list(slacks(self.study, self.values(design)).values()))
                except InvalidStudy:
                    continue
        ranges = np.ptp(seen, axis=0) if seen else np.zeros(len(self.study.constraints))
        return np.where(ranges > 0, ranges, 1) / _CONSTRAINT_WEIGHT


def check_optimizable(study: Study) -> None:
    space, cost, problems = DesignSpace(study), study.cost, []
    if not len(space):
        problems.append(Problem("design", "needs a variable with a range or choices to optimize"))
    if not (
        cost.failure
        or cost.plans
        or any(f.names for f in (cost.initial, cost.operation, cost.end_of_life))
    ):
        problems.append(
            Problem("cost", "needs a term that depends on the design, or a failure price")
        )
    if study.optimization.method == "sqp" and space.discrete.any():
        message = "sqp needs continuous variables; use auto, pso or ego for integers and choices"
        problems.append(Problem("optimization.method", message))
    if study.optimization.method == "nsga2" and study.optimization.discount_rates:
        problems.append(Problem("optimization.discount_rates", "has no effect with nsga2"))
    if problems:
        raise InvalidStudy(problems)
