"""The slopes of beta and of the cost, on the model as it is known: section 12.1 of theory.md."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Design
from outlast_core.cost.charges import counts, on_charging_grid
from outlast_core.cost.present_value import Ledger, ledger
from outlast_core.cost.pricing import Pricing
from outlast_core.errors import InvalidStudy
from outlast_core.methods.base import Run
from outlast_core.model.evaluator import Meter
from outlast_core.model.grid import period_ends, time_grid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.margins import FormulaMargins
from outlast_core.reliability.estimate import Estimate
from outlast_core.reliability.samplers import Sample
from outlast_core.reliability.source import NEAR_FAILURE, Source
from outlast_core.reporting.changes import Changes
from outlast_core.reporting.design_values import design_values
from outlast_core.reporting.variations import varied
from outlast_core.results import InputSummary, Sensitivity, Slopes
from outlast_core.study import Study

_MOST_INPUTS = 20  # the most important ones; each takes two evaluations of the sample
_POINTS, _SAMPLES, _LEVEL = 6e6, (2048, 16384), 2048  # to find those near the boundary
_MORE_THAN_FOR_PF = 4
_WORTH_DRAWING = 1 / 3  # of the samples wanted; to lack fewer adds about a fifth to the scatter
_POINTS_IN_ALL, _KEPT = 2e6, (192, 4096)  # over all the parameters
_MOST_CHECKPOINTS = 25
_LEAST_COUNTED = 0.05  # a rarer condition leaves too few plain samples to show its own slope
# Steps, of a standard deviation and of a design variable's range. What is counted on a sample
# needs the longer ones.
_INPUT_STEPS, _DESIGN_STEPS = (0.01, 0.1), (2e-3, 0.02)


@dataclass(frozen=True)
class _Parameter:
    name: str
    key: str  # value, mean or std
    steps: tuple[float, ...]  # the short one and the long one
    moved: Callable[[float], tuple[Study | None, Design]]  # by a step


def explained(
    run: Run,
    pricing: Pricing,
    estimate: Estimate,
    outputs: Mapping[str, float],
    inputs: Mapping[str, InputSummary],
) -> tuple[dict[str, Sensitivity], dict[str, dict[str, float]]]:
    """The sensitivities, and each limit state's design values. They make no call."""
    source, rng = estimate.source, run.context.random("sensitivities")
    if not (run.context.explains and source and source.g.inputs.size) or source.g.margins.paid:
        return {}, {}
    run.context.monitor.check()
    source = replace(source, g=source.g.with_meter(Meter()))
    sample = _near_failure(source, estimate, rng)
    if not len(sample.u):
        return {}, {}
    found: dict[str, dict[str, Slopes]] = {}
    parameters = list(_parameters(run, pricing, source.g, estimate, inputs))
    if parameters and (source.posterior is None or source.posterior.counted > _LEAST_COUNTED):
        differences = _Differences(run, pricing, source, estimate, outputs, sample, len(parameters))
        for each in parameters:
            run.context.monitor.check()
            with suppress(InvalidStudy):  # the step may leave a parameter's range
                if slopes := differences.slopes(each):
                    found.setdefault(each.name, {})[each.key] = slopes
    sensitivities = {name: Sensitivity(**slopes) for name, slopes in found.items()}
    return sensitivities, design_values(source.g, sample)


def _near_failure(source: Source, estimate: Estimate, rng: np.random.Generator) -> Sample:
    """A slope rests on fewer realizations than Pf does, so more are drawn where that is cheap."""
    if source.sampler.name == "subset":
        return source.near_failure(_LEVEL, NEAR_FAILURE, rng)
    affordable, enough = _POINTS / _numbers(source.g), _MORE_THAN_FOR_PF * estimate.samples
    wanted = max(min(enough, affordable), estimate.samples / _MORE_THAN_FOR_PF)
    wanted = max(wanted, np.clip(affordable / _MORE_THAN_FOR_PF, *_SAMPLES))
    parts = list(source.kept)
    sizes = [source.kept_of // len(parts) for _ in parts]
    if (missing := wanted - source.kept_of) > _WORTH_DRAWING * wanted:
        count = 2 ** int(np.log2(np.clip(missing, *_SAMPLES)))
        for _ in range(max(round(missing / count), 1)):
            parts.append(source.near_failure(count, NEAR_FAILURE, rng))
            sizes.append(count)
    shares = np.array(sizes) / sum(sizes)
    return Sample.join(
        [replace(x, weights=share * x.weights) for x, share in zip(parts, shares, strict=True)]
    )


def _numbers(g: LimitStateFunction) -> int:
    return g.nodes + g.inputs.size


def _parameters(
    run: Run,
    pricing: Pricing,
    g: LimitStateFunction,
    estimate: Estimate,
    inputs: Mapping[str, InputSummary],
) -> Iterator[_Parameter]:
    study, design = g.study, g.design

    def with_value(name: str, step: float) -> tuple[Study, Design]:
        return study, {**design, name: design[name] + step}

    def with_moment(name: str, key: str, step: float) -> tuple[Study | None, Design]:
        shift, stretch = (step, 1.0) if key == "mean" else (0.0, 1 + step / inputs[name].std)
        return varied(study, design, name, inputs[name], shift, stretch), design

    # Outside a search, the model has been called at one design only.
    learnt = not isinstance(g.margins, FormulaMargins) or pricing.outputs.names
    formulas = run.evaluator.box.inputs.values() if learnt and not run.optimizing else ()
    unknown = {name for formula in formulas for name in formula.names}
    for name, variable in study.design.items():
        size = variable.upper - variable.lower or abs(design[name]) or 1
        size *= (
            -1 if variable.lower < variable.upper < design[name] + _DESIGN_STEPS[1] * size else 1
        )
        if name not in unknown:
            steps = tuple(part * size for part in _DESIGN_STEPS)
            yield _Parameter(name, "value", steps, partial(with_value, name))
    for name in sorted(inputs, key=lambda name: -estimate.importance.get(name, 0))[:_MOST_INPUTS]:
        steps = tuple(part * inputs[name].std for part in _INPUT_STEPS)
        for key in ("mean", "std") if 0 < inputs[name].std < np.inf else ():
            yield _Parameter(name, key, steps, partial(with_moment, name, key))


class _Differences:
    def __init__(
        self,
        run: Run,
        pricing: Pricing,
        source: Source,
        estimate: Estimate,
        outputs: Mapping[str, float],
        sample: Sample,
        parameters: int,
    ) -> None:
        self._run, self._pricing, self._outputs = run, pricing, outputs
        self._g, self._estimate, g = source.g, estimate, source.g
        ends, priced = period_ends(g.study), bool(g.study.cost.failure and g.study.time)
        count = min(len(ends), _MOST_CHECKPOINTS) if priced else 1
        self._checkpoints = np.linspace(len(ends) - 1, 0, count).round().astype(int)[::-1]
        most = int(np.clip(_POINTS_IN_ALL / parameters / _numbers(g), *_KEPT))
        rng, at = run.context.random("changes"), ends[self._checkpoints] if priced else None
        self._changes = Changes(g, sample, estimate.pf, at, most, rng)
        self._ledger = self._ledger_of(g)
        if g.study.has_uncertain_failure_cost:
            charging = replace(source, g=on_charging_grid(g))
            self._charged = charging.near_failure(2 * _LEVEL, NEAR_FAILURE, rng)
            self._ratio = self._charging_ratio(g, self._ledger)

    def slopes(self, parameter: _Parameter) -> Slopes | None:
        changes, pf = self._changes, self._estimate.pf[-1]
        step = parameter.steps[not changes.smooth or self._g.study.has_uncertain_failure_cost]
        if not changes.known or (g := self._moved(parameter, step)) is None:
            return None
        if changes.smooth:
            change = changes.by_slopes(g)
        elif opposite := self._moved(parameter, -step):
            change = changes.by_counts(g, opposite)
        else:
            return None
        density = np.exp(-(special.ndtri(pf) ** 2) / 2) / np.sqrt(2 * np.pi)
        beta = float(-change[-1, -1] / density / step) + 0.0 if 0 < pf < 1 else None
        cost = self._change_in_cost(g, change)
        return None if beta is None and cost is None else Slopes(beta, cost and cost / step)

    def _moved(self, parameter: _Parameter, step: float) -> LimitStateFunction | None:
        """None if the step changes the schedule of events, and so the meaning of u."""
        base, (study, design) = self._g, parameter.moved(step)
        if study is None:
            return None
        g = LimitStateFunction(
            study, design, base.margins, time_grid(study, design, base.grid.intervals)
        )
        g.scales = base.scales
        same = (g.inputs.size, g.grid.stretches) == (base.inputs.size, base.grid.stretches)
        return g if same else None

    def _change_in_cost(self, g: LimitStateFunction, change: Array) -> float | None:
        before, after, by_period = self._ledger, self._ledger_of(g), self._estimate.by_period
        if by_period is None or not (before.certain or after.certain or before.prices.any()):
            return None
        periods = np.arange(len(before.ends))
        moved = by_period + np.array([np.interp(periods, self._checkpoints, row) for row in change])
        old, new = before.failure(by_period), after.failure(moved)
        if g.study.has_uncertain_failure_cost:
            old, new = old * self._ratio, new * self._charging_ratio(g, after)
        return after.certain + new - before.certain - old

    def _ledger_of(self, g: LimitStateFunction) -> Ledger:
        run = self._run
        outputs = self._pricing.outputs.predicted(g.design) if run.optimizing else self._outputs
        return ledger(g.study, g.design, run.context.seed, outputs, g, events_at_own_time=True)

    def _charging_ratio(self, g: LimitStateFunction, ledger: Ledger) -> float:
        sample, rng = self._charged, self._run.context.random("charges")
        return counts(on_charging_grid(g), ledger, sample.u, sample.weights, rng).over_reference(
            ledger
        )
