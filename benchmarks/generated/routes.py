"""The ways to hand one problem to Outlast. All must agree with its truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from benchmarks.generated.cases import Case
from benchmarks.generated.outputs import Outputs, outputs_of
from benchmarks.generated.states import as_states, has_equations
from benchmarks.generated.studies import Fields, Solver, Units, failure_fields, input_fields
from benchmarks.generated.truth.expressions import with_definitions
from benchmarks.generated.truth.lives import Lives
from benchmarks.in_process import CallLog, InProcessSimulator
from outlast_core import api
from outlast_core.context import Context, Evaluation
from outlast_core.results import Result
from outlast_core.settings import Settings
from outlast_core.study import build

_RAREST_FOR_MONTE_CARLO = 1e-3


@dataclass(frozen=True)
class Route:
    # A `simulator` is of points or of trajectories, whichever fits; `rates` are those of states.
    model: Literal["formulas", "point", "trajectory", "simulator", "rates"]
    method: str = "auto"
    odds: float = 1.0  # of being a seed's one route
    fixed_instants: bool = False
    extreme_units: bool = False
    earlier: Literal["samples", "run"] | None = None
    states: bool = False

    @property
    def learns(self) -> bool:
        return self.model != "formulas" or self.method == "kriging"

    def fits(self, case: Case) -> bool:
        """Whether the problem can be stated this way; never whether Outlast would do well."""
        problem = case.problem
        outside = problem.roughness and problem.roughness.kind in ("noise", "divergence")
        has_events = problem.maintenance or problem.inspection
        unfit = (
            self.model == "formulas" and (outside or (problem.memory and not self.states)),
            self.states and not has_equations(problem),
            # A solver in the rate is a static one, and what is rough is so in the last output.
            self.model == "rates" and (problem.roughness or "vibration" in problem.features),
            self.model == "point" and problem.memory,
            self.model == "trajectory" and not problem.timed,
            self.fixed_instants and (not problem.timed or has_events),
            # On fixed instants, no history is defined for a pulse between two of them.
            self.fixed_instants and problem.memory and problem.has_pulses,
            self.method == "monte_carlo" and problem.aim < _RAREST_FOR_MONTE_CARLO,
        )
        return not any(unfit)


ROUTES = {
    "direct": Route("formulas", odds=2),
    "monte_carlo": Route("formulas", "monte_carlo", odds=0.6),
    "importance": Route("formulas", "importance", odds=0.4),
    "subset": Route("formulas", "subset", odds=0.4),
    "direct_grid": Route("formulas", odds=0.6, fixed_instants=True),
    "direct_units": Route("formulas", odds=0.5, extreme_units=True),
    "kriging": Route("formulas", "kriging", odds=2),
    "point": Route("point", odds=4),
    "trajectory": Route("trajectory", odds=3),
    "meta_is": Route("simulator", "meta_is", odds=0.7),
    "grid": Route("simulator", fixed_instants=True),
    "units": Route("simulator", extreme_units=True),
    "samples_reused": Route("simulator", earlier="samples"),
    "run_reused": Route("simulator", earlier="run", odds=0.7),
    "states": Route("formulas", odds=2.5, states=True),
    "coupled": Route("rates", odds=3.5, states=True),
}


def routes_for(case: Case) -> list[str]:
    return [name for name, route in ROUTES.items() if route.fits(case)]


def drawn_route(case: Case) -> str:
    """The seed's one route. What is rough is so for a surrogate, so it gets a route with one."""
    names = [name for name in routes_for(case) if case.kind != "rough" or ROUTES[name].learns]
    odds = np.array([ROUTES[name].odds for name in names])
    return names[case.random("route").choice(len(names), p=odds / odds.sum())]


class Job:
    """A case by one route: the study's `fields`, its `solver` if it has one, and how to run it."""

    def __init__(self, case: Case, route: str, analysis: Mapping[str, Any] | None = None) -> None:
        self.route = ROUTES[route]
        self.case = case = case.on_fixed_instants() if self.route.fixed_instants else case
        problem = case.problem
        self.units = Units.draw(problem, case.random("units"), extreme=self.route.extreme_units)
        self.outputs = outputs_of(problem, case.truth, self.units.output)
        self.solver = Solver(problem, self.outputs, self.units)
        has_history = bool(problem.memory) and not self.route.states
        self.trajectory = self.route.model == "trajectory" or has_history
        if self.trajectory:
            self.solver.inputs = sorted({*self.solver.inputs, "t"})
        self.fields = {
            **input_fields(problem, self.units),
            **(self._states() if self.route.states else self._model()),
            **failure_fields(problem, self.outputs, self.units, self._target()),
            "analysis": self._analysis() | dict(analysis or {}),
        }

    def _model(self) -> Fields:
        if self.route.model == "formulas":
            return {"define": self.solver.definitions | self.solver.formulas}
        model: Fields = {"inputs": self.solver.inputs, "outputs": list(self.solver.formulas)}
        if self.trajectory:
            model["trajectory"] = True
        if self.outputs.diverges_when:
            model["on_failure"] = "collapse"
        return {"model": model}

    def _states(self) -> Fields:
        """Where a simulator gives the rates, it becomes the job's `solver`."""
        units, (formulas, rates) = self.units, as_states(self.outputs.formulas)
        fields: Fields = {"define": {name: units.text(text) for name, text in formulas.items()}}
        if self.route.model == "rates":
            returned = Outputs(units.output)
            rates = {
                name: f"{returned.add(x, 'rate')}/{units.output!r}" for name, x in rates.items()
            }
            self.solver = Solver(self.case.problem, returned, units)
            fields |= self._model()
        fields["state"] = {
            name: {"initial": 0, "rate": f"({units.text(rate)})/{units.life!r}"}
            for name, rate in rates.items()
        }
        return fields

    def _analysis(self) -> Fields:
        batch = int(self.case.random("batch").choice([1, 4, 8], p=[0.8, 0.12, 0.08]))
        batches = {"batch": batch} if self.route.learns and batch > 1 else {}
        return {"method": self.route.method, **batches}

    def _target(self) -> Fields:
        """Within a factor of two of the truth, and often much nearer."""
        rng, truth = self.case.random("target"), self.case.truth
        if truth.worst_period is None and rng.random() > 0.3:
            return {}
        most = float((truth.worst_period or truth.pf).value * 2 ** (rng.uniform(-1, 1) ** 3))
        ways = [("max_pf", most), ("min_beta", -special.ndtri(most)), ("min_reliability", 1 - most)]
        key, value = ways[rng.integers(3)]
        return {key: float(value), **({"per": "period"} if truth.worst_period else {})}

    def simulator(self, log: CallLog | None = None) -> InProcessSimulator | None:
        if self.route.model == "formulas":
            return None
        return InProcessSimulator(self.solver, list(self.solver.formulas), log)

    def earlier(self, max_seconds: float | None = None) -> list[Evaluation]:
        """The calls that the job may reuse."""
        if self.route.earlier == "samples":
            return self.ordinary_samples(int(self.case.random("count").integers(8, 60)))
        return self._finished_run(CallLog(max_seconds)) if self.route.earlier else []

    def ordinary_samples(self, count: int) -> list[Evaluation]:
        """Calls on lives drawn plainly: the whole of each, or one of its instants."""
        problem, rng = self.case.problem, self.case.random("samples")
        lives = Lives(problem)
        values = lives.inputs(lives.normals(count, rng), rng)
        values = with_definitions(problem.formula_processes, values)
        t = np.broadcast_to(values["t"], (count, values["t"].shape[1]))
        points = []
        for life in range(count):
            instants = np.unique(t[life], return_index=True)[1]
            chosen = instants if self.trajectory else rng.choice(instants)
            point: dict[str, Any] = {}
            for name in self.solver.inputs:
                row = self.units.value(name, values[name][life % len(values[name])].astype(float))
                picked = row[chosen if len(row) > 1 else 0].tolist()
                point[name] = tuple(picked) if isinstance(picked, list) else picked
            points.append(point)
        return InProcessSimulator(self.solver, list(self.solver.formulas))(points)

    def _finished_run(self, log: CallLog) -> list[Evaluation]:
        """With another seed, and half the time against other limits."""
        problem = self.case.problem
        easing = float(self.case.random("easing").choice([1, 1, 0.85, 1.1]))
        outputs = outputs_of(problem, self.case.truth, self.units.output, easing)
        fields = self.fields | failure_fields(problem, outputs, self.units, self._target())
        context = Context(self.case.seed + 2**31, log, self.simulator(log), explains=False)
        api.analyze(build(fields), context)
        return log.evaluations

    def solve(
        self, log: CallLog, earlier: list[Evaluation], settings: Settings | None = None
    ) -> Result:
        """Without sensitivities, which change no estimate."""
        context = Context(self.case.seed, log, self.simulator(log), earlier, explains=False)
        return api.analyze(build(self.fields), replace(context, settings=settings or Settings()))
