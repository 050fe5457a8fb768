"""The rates of a study's states, with all that depends on no state taken out as their forcing."""

import math
from collections.abc import Mapping

import numpy as np

from outlast_core.arrays import Array
from outlast_core.formulas import Formula, Program
from outlast_core.formulas.operations import Value
from outlast_core.formulas.program import LoopProgram
from outlast_core.formulas.splitting import split
from outlast_core.model.states.solver import SAMPLE, Solver
from outlast_core.model.states.steps import Forcing
from outlast_core.study import Study
from outlast_core.study.states import model_inputs, outputs_in_rates

_SURROGATE_ROUNDING = 1e-6  # of an output's range: the root of the smallest nugget


class StateRates:
    """Without a solver nothing is known of the model, and a state that needs it stands still."""

    def __init__(self, study: Study, solver: Solver | None = None) -> None:
        states, self._outputs = study.states, outputs_in_rates(study)
        self._solver = solver if self._outputs else None
        rates = [state.rate for state in states.values()]
        if self._solver is None:
            rates = [r if r.names.isdisjoint(self._outputs) else Formula.number(0) for r in rates]
        inputs = model_inputs(study) if self._solver else []
        formulas, parts = split([*rates, *inputs], [*states, *self._outputs])
        self.has_solver = self._solver is not None
        self.by_sample = self._solver is not None and self._solver.by_sample
        if self.by_sample:
            parts[SAMPLE] = Formula.name(SAMPLE)

        self.names = {name for formula in (*rates, *inputs) for name in formula.names}
        self.feedback = not self.names.isdisjoint(states)
        self.forcing = Program(list(parts.values()))
        known = [*states, *parts]
        self._inputs = LoopProgram(formulas[len(rates) :], known)
        self._rates = LoopProgram(
            formulas[: len(rates)], known + self._outputs * bool(self._solver)
        )

    def __call__(self, y: Array, forcing: Forcing) -> Array:
        known: list[Value] = [*y, *forcing]
        if self._solver is None:
            return self._stacked(known, y.shape)
        outputs = self._outputs_at(known)
        rates = self._with(outputs, known, y.shape)
        if math.isnan(rates.min()):
            # The prediction, and not the model, may have left the rate's domain: dK^2.7, say.
            held = {name: np.clip(x, *self._solver.seen[name]) for name, x in outputs.items()}
            rates = np.where(np.isnan(rates), self._with(held, known, y.shape), rates)
        return rates

    def rounding(self, y: Array, forcing: Forcing) -> Array:
        """Of the rates, from a surrogate's. It does not vanish with an output that changes sign."""
        if self._solver is None:
            return np.zeros(y.shape)
        known: list[Value] = [*y, *forcing]
        outputs, moved = self._outputs_at(known), {}
        for name, output in outputs.items():
            low, high = self._solver.seen[name]
            moved[name] = output + _SURROGATE_ROUNDING * (high - low) * (low < 0 < high)
        with np.errstate(all="ignore"):
            change = self._with(moved, known, y.shape) - self._with(outputs, known, y.shape)
        return np.nan_to_num(np.abs(change), posinf=0)

    def _outputs_at(self, known: list[Value]) -> Mapping[str, Array]:
        assert self._solver is not None
        return self._solver(self._inputs(known), known[-1] if self.by_sample else 0.0)

    def _with(
        self, outputs: Mapping[str, Array], known: list[Value], shape: tuple[int, ...]
    ) -> Array:
        columns = [outputs[name] for name in self._outputs]
        if columns[0].shape != shape[1:]:  # no input of the model varies
            columns = [np.broadcast_to(column, shape[1:]) for column in columns]
        return self._stacked([*known, *columns], shape)

    def _stacked(self, known: list[Value], shape: tuple[int, ...]) -> Array:
        rates = np.empty(shape)
        for state, rate in enumerate(self._rates(known)):
            rates[state] = rate
        return rates
