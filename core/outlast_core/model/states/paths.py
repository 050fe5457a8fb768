"""A study's states at one design and on one grid, as functions of its other inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Design, Mask, Values
from outlast_core.errors import InvalidStudy
from outlast_core.formulas import Formula
from outlast_core.model.grid import TimeGrid, first_intervals
from outlast_core.model.states.integration import RUNAWAY, integrate
from outlast_core.model.states.rates import StateRates
from outlast_core.model.states.solver import SAMPLE, Solver
from outlast_core.model.states.steps import Equations
from outlast_core.model.states.substeps import Steps, Unsolvable
from outlast_core.model.states.timeline import Load, Place, Timeline
from outlast_core.study import Study
from outlast_core.uncertainty.paths import Course, GaussianLoad
from outlast_core.uncertainty.processes import BlockProcess, GaussianProcess, PulseProcess
from outlast_core.uncertainty.pulses import PulseLevels

# Of a substep, on the first grid. It falls in proportion to the step; any faster, and a finer grid
# would never do without substeps.
_FIRST_TOLERANCE = 1e-3
_LOOSER_IF_HALVED = 8  # so that halving the grid measures the error of substeps too
_NO_LENGTH = 1e-300  # stands for 0, which would make NaN of an infinite rate at a bound


@dataclass(frozen=True)
class Drivers:
    """What a block of samples has for its whole life, besides the values at the nodes."""

    count: int
    halved: bool
    halfway: Mapping[str, Array]  # each smooth path, in the middle of the step before each node
    pulses: Mapping[str, PulseLevels]


@dataclass(frozen=True)
class Solution:
    """The states over one stretch."""

    names: tuple[str, ...]
    timeline: Timeline
    y: Array  # (instants, states, samples)
    origin: Array  # (states, samples): as they were when last new
    halved: bool

    def at_nodes(self) -> dict[str, Array]:
        """(samples, nodes). On the halved grid, a node that is left out repeats the next one."""
        values = {}
        for state, name in enumerate(self.names):
            path = self.timeline.at_nodes(self.y[:, state]).T
            values[name] = np.repeat(path, 2, axis=1)[:, 1:] if self.halved else path.copy()
        if SAMPLE in self.timeline.fixed:
            values[SAMPLE] = np.transpose(self.timeline.fixed[SAMPLE])
        return values

    def at_edges(self, place: Place) -> dict[str, Array | float]:
        """Every input at the start, or the end, of each step: (steps, samples)."""
        states = self.y[:-1] if place == "start" else self.y[1:]
        return self.timeline.values(place) | dict(
            zip(self.names, states.swapaxes(0, 1), strict=True)
        )


class StatePaths:
    def __init__(
        self, study: Study, design: Design, grid: TimeGrid, solver: Solver | None = None
    ) -> None:
        self._study, self._times, self._rates = study, grid.times, StateRates(study, solver)
        states, processes = study.states.values(), study.processes
        self.bounded = any(state.lower or state.upper for state in states)
        self._fixed = (*design, *study.random)
        # At a pulse's edges the limit states are looked at too, and they may use any process.
        pulsed = any(isinstance(process, PulseProcess) for process in processes.values())
        used = self._rates.names.union(*(state.initial.names for state in states))
        self._loads = [n for n in study.drawn_processes if pulsed or solver or n in used]
        halfway = grid.times - np.diff(grid.times, prepend=grid.times[0]) / 2
        self.halfway = {
            name: GaussianLoad(process, design, halfway)
            for name in self._loads
            if isinstance(process := processes[name], GaussianProcess) and not process.rough
        }
        fineness = grid.intervals / first_intervals(study, design)
        # A grid coarser than the first serves as the halved one does.
        self._tolerance = _FIRST_TOLERANCE * (1 / fineness if fineness >= 1 else _LOOSER_IF_HALVED)

    def drivers(
        self,
        count: int,
        courses: Mapping[str, Course],
        pulses: Mapping[str, PulseLevels],
        *,
        halved: bool,
    ) -> Drivers:
        halfway = {n: paths.prepare(courses[n]) for n, paths in self.halfway.items() if not halved}
        return Drivers(count, halved, halfway, pulses)

    def solve(
        self,
        drivers: Drivers,
        stretch: slice,
        known: Values,
        before: Solution | None,
        renewed: Mask,
    ) -> Solution:
        """`known` holds the other inputs over the stretch. Samples that are not `renewed` at its
        start go on from the solution `before`."""
        timeline = self._timeline(drivers, stretch, known)
        states, count = self._study.states.values(), drivers.count
        start = timeline.values("start")
        opening = {name: np.atleast_2d(value)[0] for name, value in start.items()}

        def column(formulas: Sequence[Formula | None], default: float = 0.0) -> Array:
            return np.array(
                [np.broadcast_to(f(opening) if f else default, count) for f in formulas]
            )

        lower = column([state.lower for state in states], -RUNAWAY)
        upper = column([state.upper for state in states], RUNAWAY)
        equations = Equations(self._rates, lower, upper, self.bounded)
        first = origin = equations.held(column([state.initial for state in states]))
        if before is not None:
            first = equations.held(np.where(renewed.T, first, before.y[-1]))
            origin = np.where(renewed.T, origin, before.origin)
        steps = self._steps(timeline, start, drivers)
        y = None if self._rates.feedback or self.bounded else self._sums(first, steps)
        if y is None or not np.isfinite(y[-1]).all():
            tolerance = self._tolerance * (_LOOSER_IF_HALVED if drivers.halved else 1)
            rounding = self._rates.rounding(first, [x[0] for x in steps.start])
            least_error = rounding * np.diff(self._times).max()
            try:
                y = integrate(equations, first, origin, steps, tolerance, least_error)
            except Unsolvable as trouble:
                raise self._refusal(trouble, timeline) from None
        return Solution(tuple(self._study.states), timeline, y, origin, drivers.halved)

    def _timeline(self, drivers: Drivers, stretch: slice, known: Values) -> Timeline:
        stride = 2 if drivers.halved else 1
        loads = {}
        for name in self._loads:
            if name in drivers.pulses:
                continue
            shape = (drivers.count, stretch.stop - stretch.start)
            path = np.ascontiguousarray(np.broadcast_to(known[name], shape).T, np.float64)
            start, end = path[:-stride:stride], path[stride::stride]
            if isinstance(self._study.processes[name], BlockProcess):
                loads[name] = Load(end, end, end)  # a node shows the step before it
            elif name in drivers.halfway:
                middle = np.broadcast_to(drivers.halfway[name][:, stretch], shape)[:, 1:]
                loads[name] = Load(start, end, np.ascontiguousarray(middle.T, np.float64))
            else:
                loads[name] = Load(start, end, path[1::2] if name in self.halfway else None)
        times = self._times[stretch]
        fixed = {
            n: np.transpose(known[n]) if np.ndim(known[n]) else known[n]
            for n in self._fixed
            if n in known
        }
        if self._rates.by_sample:
            fixed[SAMPLE] = np.arange(drivers.count, dtype=float)[None, :]
        born = times[0] - np.asarray(known["age"])[:, :1].T
        return Timeline(times[::stride], fixed, born, loads, drivers.pulses)

    def _steps(self, timeline: Timeline, start: Values, drivers: Drivers) -> Steps:
        lengths = np.maximum(np.diff(timeline.instants, axis=0), _NO_LENGTH)
        forcing, shape = self._rates.forcing, (len(lengths), drivers.count)
        middles = [forcing(values) for values in timeline.middles()]
        middle = middles[0]
        if len(middles) > 1:
            middle = [(first + second) / 2 for first, second in zip(*middles, strict=True)]
        thirds = (forcing(start), middle, forcing(timeline.values("end")))
        kinds = (type(self._study.processes[name]) for name in self._loads)
        first, second, third = ([np.broadcast_to(x, shape) for x in each] for each in thirds)
        continuous = {BlockProcess, PulseProcess}.isdisjoint(kinds)
        return Steps(lengths, first, second, third, continuous, self._rates.has_solver)

    def _sums(self, first: Array, steps: Steps) -> Array:
        """Where no rate uses a state, the Runge-Kutta step is Simpson's rule and needs no loop."""
        y = np.empty((len(first), len(steps.lengths) + 1, first.shape[1]))
        y[:, 0] = first
        with np.errstate(all="ignore"):
            start, middle, end = (
                self._rates(y[:, 1:], third) for third in (steps.start, steps.middle, steps.end)
            )
            y[:, 1:] = steps.lengths / 6 * (start + 4 * middle + end)
            return np.cumsum(y, axis=1, out=y).transpose(1, 0, 2)

    def _refusal(self, trouble: Unsolvable, timeline: Timeline) -> InvalidStudy:
        name, state = list(self._study.states.items())[trouble.state]
        when = float(np.median(timeline.instants[trouble.step]))
        if trouble.infinite:
            cause = (
                f"is infinite where {name} starts, at t = {when:.3g}; put a power of time in "
                f"[define], or take as the state a power of {name} whose rate is finite"
            )
        else:
            cause = (
                f"is too stiff to integrate near t = {when:.3g}: {name} switches or swings "
                "hundreds of times within one time step. Smooth any jump (tanh(v/0.01) for "
                "sign(v)), or put a very fast part's equilibrium in [define]"
            )
        return InvalidStudy.at(state.rate.field, f"{state.rate.quoted} {cause}")


def undefined_state(study: Study, values: Values) -> InvalidStudy | None:
    """Names a state that is NaN somewhere along one sample's `values`, if there is one."""
    nodes = np.size(values["t"])
    paths = {name: np.broadcast_to(x, (1, nodes))[0] for name, x in values.items()}
    undefined = np.isnan([paths[name] for name in study.states]).reshape(-1, nodes).any(axis=0)
    if not undefined.any():
        return None
    node = int(undefined.argmax())
    # The last states that are known, with the other inputs before and after the step.
    known = {name: paths[name][max(node - 1, 0)] for name in study.states}
    points = [{name: path[at] for name, path in paths.items()} | known for at in (node - 1, node)]
    formulas = [state.rate if node else state.initial for state in study.states.values()]
    formulas = [f for f in formulas if f.names <= paths.keys()]  # a model's outputs are not at hand
    found = ((f, point) for point in points[node == 0 :] for f in formulas if np.isnan(f(point)))
    formula, point = next(found, (None, points[0]))
    if formula is None:
        where = ", ".join(f"{name} = {point[name]:.6g}" for name in ("t", *study.states))
        advice = "give a state `lower` or `upper` if its rate has no value beyond"
        return InvalidStudy.at("state", f"a rate gives NaN soon after {where}; {advice}")
    where = ", ".join(f"{name} = {point[name]:.6g}" for name in sorted(formula.names))
    return InvalidStudy.at(formula.field, f"{formula.quoted} gives NaN at {where}")
