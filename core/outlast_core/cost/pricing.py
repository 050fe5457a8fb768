"""Costs and constraints, with whatever they need from the model or from its surrogate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Design
from outlast_core.cost.charges import on_charging_grid, sampled_charges
from outlast_core.cost.mean_outputs import MeanOutputs
from outlast_core.cost.present_value import Charges, Ledger, ledger
from outlast_core.methods.base import Method, Run, SampledMethod
from outlast_core.methods.learning.method import LearningMethod
from outlast_core.model.black_box import model_decides_failure
from outlast_core.model.evaluator import OutOfCalls
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.margins import FormulaMargins
from outlast_core.reliability.estimate import Estimate, Goals
from outlast_core.reliability.outcomes import stopped
from outlast_core.reliability.sampling import Sampling
from outlast_core.results import CostBreakdown
from outlast_core.study import Study

_PILOT_TOLERANCE = 0.3  # of a run that serves only to set a sampler up
_NO_TRUE_CALL = (
    "The model could not be run at this design's means, so the outputs in its cost and constraints "
    "are a surrogate's."
)


class Pricing:
    def __init__(self, run: Run, method: Method) -> None:
        self._run, self._method = run, method
        self.outputs = MeanOutputs(run, self.function)

    def function(self, design: Design) -> LimitStateFunction:
        """On the model as it is now known. Other methods take no study that needs its margins."""
        if isinstance(self._method, SampledMethod):
            return self._method.limit_state_function(design)
        return LimitStateFunction(self._run.study, design, FormulaMargins([]))

    @property
    def version(self) -> tuple[int, int]:
        """It changes whenever a design's ledger may have."""
        return self.outputs.fits, self._run.evaluator.count * self._rests_on_the_model

    def ledger(
        self,
        study: Study,
        design: Design,
        outputs: Mapping[str, float] | None = None,
        *,
        events_at_own_time: bool = False,
    ) -> Ledger:
        """With the model's predicted `outputs`, unless they are given."""
        outputs = self.outputs.predicted(design) if outputs is None else outputs
        g = self.function(design) if self._rests_on_the_model else None
        seed = self._run.context.seed
        return ledger(study, design, seed, outputs, g, events_at_own_time=events_at_own_time)

    def checked_outputs(self, design: Design) -> tuple[dict[str, float], tuple[str, ...]]:
        """By a true call, or else with a warning."""
        outputs = self.outputs.true(design)
        return (
            (self.outputs.predicted(design), (_NO_TRUE_CALL,)) if outputs is None else (outputs, ())
        )

    def priced(
        self, ledger: Ledger, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[CostBreakdown, Estimate]:
        """Also the estimate, marked if the cost of failure could not be found to the tolerance."""
        if not (ledger.study.has_uncertain_failure_cost and estimate.pf.any()):
            return ledger.breakdown(estimate), estimate
        try:
            charges = self._charges(ledger, estimate, rng)
        except OutOfCalls:
            charges = None
        if charges is None:
            note = "The cost of failure is a rough guess: no realization's own charges are in it."
            cost = replace(ledger.breakdown(estimate), total_lower=None, total_upper=None)
            marked = stopped(estimate, "max_calls") if estimate.converged else estimate
            return cost, replace(marked, warnings=(*marked.warnings, note))
        unsettled = estimate.converged and not charges.converged
        if unsettled:
            note = "The cost of failure scatters too much to be found to the tolerance."
            estimate = stopped(replace(estimate, warnings=(*estimate.warnings, note)), "stalled")
        return ledger.breakdown(estimate, charges), estimate

    def _charges(
        self, ledger: Ledger, estimate: Estimate, rng: np.random.Generator
    ) -> Charges | None:
        source = estimate.source
        if source is not None and ledger.study.cost.rebuild:
            goals, method = Goals.of(ledger.study, _PILOT_TOLERANCE), source.sampler.name
            pilot = Sampling(self._run.context, replace(goals, period_limits=None), rng, method)
            source = pilot.source(on_charging_grid(source.g))
        return sampled_charges(source, ledger, estimate.pf, rng) if source else None

    @property
    def _rests_on_the_model(self) -> bool:
        """Whether it takes a margin or an output to say who pays."""
        study = self._run.study
        samples_lives = study.cost.inspection is not None or study.has_uncertain_failure_cost
        learnt = model_decides_failure(study) or isinstance(self._method, LearningMethod)
        return samples_lives and (study.is_conditional or bool(study.states)) and learnt
