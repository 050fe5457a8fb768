"""The way into the core."""

from dataclasses import replace

from outlast_core import activity
from outlast_core.context import Context, Point
from outlast_core.cost.pricing import Pricing
from outlast_core.errors import SimulatorError
from outlast_core.methods.base import Run
from outlast_core.methods.horizon import refined_lives
from outlast_core.methods.registry import method_for
from outlast_core.model.grid import time_grid
from outlast_core.model.instants import check_instants
from outlast_core.model.summaries import call_at_means, input_summaries
from outlast_core.optimization.driver import check_optimizable, find_optimum
from outlast_core.reliability.estimate import Goals
from outlast_core.reliability.remaining_life import remaining_lives
from outlast_core.reporting.result import Conclusion, result_of
from outlast_core.results import InputSummary, Result
from outlast_core.study import Study


def analyze(study: Study, context: Context) -> Result:
    """The reliability and cost of the study's own design."""
    with activity.reported_to(context.monitor.working):
        return _analysis(study, context)


def optimize(study: Study, context: Context) -> Result:
    """The design of least expected cost that meets the study's targets and constraints."""
    with activity.reported_to(context.monitor.working):
        return _optimization(study, context)


def _analysis(study: Study, context: Context) -> Result:
    check_instants(study)
    run, design = Run(study, context), study.nominal_design
    method, rng = method_for(study, optimizing=False)(run), context.random("analysis")
    pricing = Pricing(run, method)
    if (outputs := pricing.outputs.true(design)) is None:
        error = run.evaluator.errors[-1:] or ["it collapsed"]
        raise SimulatorError(f"costs need a run at the inputs' means, which failed: {error[0]}")
    estimate = method.estimate(design, Goals.of(study), rng)
    lives = refined_lives(run, method, design, estimate)
    cost, estimate = pricing.priced(pricing.ledger(study, design, outputs), estimate, rng)
    conclusion = Conclusion(design, estimate, estimate, cost, outputs, lives)
    return result_of(run, pricing, conclusion)


def _optimization(study: Study, context: Context) -> Result:
    check_optimizable(study)
    check_instants(study)
    run = Run(study, context, optimizing=True)
    method = method_for(study, optimizing=True)(run)
    pricing = Pricing(run, method)
    optimum = find_optimum(run, method, pricing)
    checked, lives = optimum.checked, remaining_lives(study, optimum.checked.estimate)
    conclusion = Conclusion(
        optimum.design, optimum.estimate, checked.estimate, checked.cost, checked.outputs, lives
    )
    return replace(
        result_of(run, pricing, conclusion),
        optimizer=optimum.optimizer,
        cost_evaluations=optimum.evaluations,
        path=optimum.path,
        front=optimum.front,
        sweep=optimum.sweep,
    )


def check_fit(study: Study, *, optimizing: bool) -> None:
    """Raise `InvalidStudy`, at once, if the chosen methods cannot do this job."""
    if optimizing:
        check_optimizable(study)
    check_instants(study)
    method_for(study, optimizing=optimizing)
    time_grid(study, study.nominal_design)


def describe_inputs(study: Study) -> dict[str, InputSummary]:
    return input_summaries(study, study.nominal_design)


def mean_point(study: Study) -> Point:
    """What to hand the outside model to run it once at the inputs' means."""
    return call_at_means(study)
