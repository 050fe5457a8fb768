"""All uncertain inputs of one design, as a function of independent standard normal numbers."""

import copy
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Design, Indices, Mask, Precision, Values
from outlast_core.model.correlations import correlating_factor, midlife_marginals
from outlast_core.model.footprint import block_points
from outlast_core.model.grid import TimeGrid
from outlast_core.model.path_values import PathValues
from outlast_core.model.process_paths import paths_of
from outlast_core.model.renewals import (
    DETECTION,
    NumbersInTurn,
    Rebuilding,
    scores_drawn_anew,
    sent_for_repair,
)
from outlast_core.model.states.paths import Solution, StatePaths
from outlast_core.model.states.solver import Solver
from outlast_core.model.updating.evidence import Evidence
from outlast_core.study import Indication, Measurement, Study
from outlast_core.uncertainty.blocks import Blocks
from outlast_core.uncertainty.conditional import RandomVariables
from outlast_core.uncertainty.gaussian_paths import GaussianPaths
from outlast_core.uncertainty.normals import single_normals
from outlast_core.uncertainty.paths import (
    Course,
    Stretch,
)
from outlast_core.uncertainty.processes import (
    FormulaProcess,
)
from outlast_core.uncertainty.pulses import Pulses, PulseTrain

_LAST_TRAINS = threading.local()
_JUST_AFTER = 1e-12  # of the life: t at the first node past `time.now`, so that `t > now` holds


@dataclass(frozen=True)
class SamplePaths:
    values: dict[str, Array | float]
    repairs: list[Mask]  # for each event, which samples an inspection sent for repair
    solutions: Sequence[Solution] = ()  # of the states, for each stretch
    weigh: Callable[[Array], Evidence] | None = None  # with observations; cheap for these very u


class Inputs:
    """The standard normal vector u holds the random variables first, then `auxiliary` numbers for
    observations, then a few numbers for each stretch between events (together, the `leading`
    ones), and then the course of each process."""

    def __init__(
        self, study: Study, design: Design, grid: TimeGrid, solver: Solver | None = None
    ) -> None:
        self.study, self.design, self.grid = study, dict(design), grid
        self.variables = RandomVariables(study.random, design)
        self.distributions = self.variables.unconditional
        self._paths = paths_of(study, design, grid.times)
        self.pulses = {name: p for name, p in self._paths.items() if isinstance(p, Pulses)}
        self.block_loads = [name for name, p in self._paths.items() if isinstance(p, Blocks)]
        self._variable_mix = correlating_factor(
            study, design, list(study.random), self.distributions
        )
        marginals = midlife_marginals(study, design, grid.times)
        self._process_mix = correlating_factor(study, design, list(self._paths), marginals)
        self.variables.check(self.normal_scores)
        self.solver = solver  # for a model inside the rates
        self.states = StatePaths(study, design, grid, solver) if study.states else None

        self._slots = sorted(
            {name for plan in study.cost.plans for name in plan.redraw}
            | {name for name, paths in self._paths.items() if paths.takes_overall}
            | ({DETECTION} if study.cost.inspection else set())
        )
        self.auxiliary = slice(len(study.random), len(study.random) + _auxiliary_numbers(study))
        self.rebuildings: Mapping[int, Rebuilding] = {}  # by the stretch that follows
        self.leading = self.auxiliary.stop + len(self._slots) * len(grid.stretches)
        self.size = self.leading
        self.columns: dict[str, slice] = {}  # of u, for the course of each process
        for name, paths in self._paths.items():
            self.columns[name] = slice(self.size, self.size + paths.size)
            self.size += paths.size
        self.dtype: Precision = np.float32 if self._paths else np.float64
        # How many samples to work on at once.
        self.block = max(4, block_points(study) // max(len(grid.times), self.size // 4, 4))
        if study.states:
            # A power of two, as replicates are: a small remainder would cost as much as a block.
            self.block = 2 ** int(np.log2(self.block))

    def with_solver(self, solver: Solver) -> "Inputs":
        other = copy.copy(self)
        other.solver, other.states = solver, StatePaths(self.study, self.design, self.grid, solver)
        return other

    @property
    def gaussian_drivers(self) -> list[tuple[slice, GaussianPaths]]:
        """The independent Gaussian paths behind the processes, and their columns of u."""
        return [(self.columns[n], p.gaussian) for n, p in self._paths.items() if p.gaussian]

    @property
    def rough(self) -> bool:
        return any(paths.rough for paths in self._paths.values())

    @property
    def pulsed(self) -> bool:
        return bool(self.pulses)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        shape = (count, self.size)
        return single_normals(shape, rng) if self._paths else rng.standard_normal(shape)

    def normal_scores(self, u: Array) -> Array:
        """The random variables as correlated standard normals."""
        scores = u[:, : len(self.variables)].astype(np.float64, copy=False)
        return scores if self._variable_mix is None else scores @ self._variable_mix.T

    def values(
        self, u: Array, nodes: Indices | None = None, *, single: bool = False
    ) -> dict[str, Array | float]:
        """Every input by name. With the halved grid's `nodes`, pulses are placed and states are
        integrated as if there were no others."""
        return self.sample_paths(u, nodes, single=single).values

    def sample_paths(
        self,
        u: Array,
        nodes: Indices | None = None,
        *,
        single: bool = False,
        to_ends: bool = True,
        events_only: bool = False,
    ) -> SamplePaths:
        """`to_ends` is that of `Pulses.on_grid`. States follow the pulses' own edges instead. With
        `events_only`, pulses are given by their trains alone, and are NaN at the nodes."""
        precision: Precision = np.float32 if single else np.float64
        scores = self.normal_scores(u).astype(precision, copy=False)
        variables = self.variables.from_scores(scores)
        first = self._slots_of(u, 0)
        courses = {
            name: Course(self._course(u, index), first.get(name, u[:, :0]), nodes, precision)
            for index, name in enumerate(self._paths)
        }
        trains = self._trains(u)
        prepared = {
            name: np.full((1, len(self.grid.times)), np.nan)
            if events_only
            else self.pulses[name].on_grid(train, nodes, to_ends=to_ends and not self.states)
            for name, train in trains.items()
        }
        prepared |= {n: p.prepare(courses[n]) for n, p in self._paths.items() if n not in trains}
        if self.states:
            levels = {name: self.pulses[name].levels(train) for name, train in trains.items()}
            drivers = self.states.drivers(len(u), courses, levels, halved=nodes is not None)
        solutions: list[Solution] = []
        renewed = np.ones((1, 1), bool)
        born: Array | float = self.grid.times[0]
        wear: dict[str, Array | float] = dict.fromkeys(self._paths, 0.0)
        parts: list[dict[str, Array | float]] = []
        repairs, in_turn = (
            [],
            NumbersInTurn({name: u[:, self._of_events(name)] for name in self._slots}),
        )
        for index, stretch in enumerate(self.grid.stretches):
            slots = self._slots_of(u, index)
            if index:
                event = self.grid.events[index - 1]
                repaired = sent_for_repair(self.study, event, parts[-1], in_turn, len(u))
                repairs.append(repaired[:, 0])
                if event.renewal or event.inspection:
                    redrawn = repaired | event.renewal
                    anew = scores_drawn_anew(self.study, event, in_turn, redrawn)
                    variables |= self.variables.redrawn(variables, anew, redrawn)
                renewed = np.ones((1, 1), bool) if event.renewal else repaired
                if rebuilding := self.rebuildings.get(index):
                    variables |= self.variables.redrawn(
                        variables, rebuilding.scores, rebuilding.rebuilt
                    )
                    renewed = renewed | rebuilding.rebuilt
                born = np.where(renewed, event.time, born) if renewed.any() else born
                wear = {name: np.where(renewed, 0.0, worn) for name, worn in wear.items()}
            times = self.grid.times[None, stretch]
            part = {
                **variables,
                "t": self._clock(stretch).astype(precision),
                "age": (times - born).astype(precision),
            }
            for name, paths in self._paths.items():
                overall = slots.get(name, u[:, :0])
                part[name], wear[name] = paths.draw(
                    prepared[name], Stretch(stretch, part, overall, wear[name])
                )
            if self.states:
                before = solutions[-1] if solutions else None
                solutions.append(self.states.solve(drivers, stretch, part, before, renewed))
                part |= solutions[-1].at_nodes()
            parts.append(self.with_formula_processes(part))
        return SamplePaths(PathValues(self._joined(parts), self, trains, nodes), repairs, solutions)

    def pulse_trains(self, u: Array) -> dict[str, PulseTrain]:
        """Each pulse process as its events, which no grid has touched."""
        return self._trains(u)

    def _trains(self, u: Array) -> dict[str, PulseTrain]:
        """A sampler's density and the margins ask for the same ones in turn."""
        if not self.pulses:
            return {}
        last = getattr(_LAST_TRAINS, "entry", None)
        if last is None or last[0] is not self.pulses or not np.array_equal(last[1], u):
            overall = self._slots_of(u, 0)
            trains = {
                name: each.train(Course(u[:, self.columns[name]], overall[name], None, np.float64))
                for name, each in self.pulses.items()
            }
            last = _LAST_TRAINS.entry = (self.pulses, u.copy(), trains)
        return last[2]

    def overall_column(self, name: str) -> int:
        """Of u: the number that sets a process's size as a whole, in the first stretch."""
        return self.auxiliary.stop + self._slots.index(name)

    @property
    def detection_columns(self) -> list[int]:
        """Of u: the numbers that decide whether each inspection sees damage."""
        if DETECTION not in self._slots:
            return []
        return list(range(self.leading)[self._of_events(DETECTION)])

    def nudged(self, values: Values, wiener_step: Array) -> Iterator[Values]:
        """The values with each independent Wiener process in turn raised by this step."""
        mix = np.eye(len(self._paths)) if self._process_mix is None else self._process_mix
        for source, driver in enumerate(self._paths.values()):
            if driver.rough:
                moved = {
                    name: paths.nudge(np.asarray(values[name]), values, weight * wiener_step)
                    for (name, paths), weight in zip(
                        self._paths.items(), mix[:, source], strict=True
                    )
                    if weight
                }
                yield self.with_formula_processes({**values, **moved})

    def with_formula_processes(self, values: dict[str, Array | float]) -> dict[str, Array | float]:
        for name, process in self.study.processes.items():
            if isinstance(process, FormulaProcess):
                values[name] = process.value(values)
        return values

    def _clock(self, stretch: slice) -> Array:
        times = self.grid.times[None, stretch].copy()
        if stretch.start and stretch.start == self.grid.past:
            times[0, 0] += _JUST_AFTER * np.abs(self.grid.times).max()
        return times

    def _of_events(self, name: str) -> slice:
        """Of u: a slot's numbers in the stretches after the first."""
        count = len(self._slots)
        return slice(self.overall_column(name) + count, self.leading, count)

    def _slots_of(self, u: Array, stretch: int) -> dict[str, Array]:
        first = self.auxiliary.stop + stretch * len(self._slots)
        return {
            name: u[:, first + offset, None].astype(np.float64)
            for offset, name in enumerate(self._slots)
        }

    def _joined(self, parts: Sequence[dict[str, Array | float]]) -> dict[str, Array | float]:
        joined = dict(parts[0])
        widths = [stretch.stop - stretch.start for stretch in self.grid.stretches]
        for name, first in parts[0].items():
            if any(part[name] is not first for part in parts):
                joined[name] = _side_by_side([np.atleast_2d(part[name]) for part in parts], widths)
        return joined

    def _course(self, u: Array, index: int) -> Array:
        columns = list(self.columns.values())
        if self._process_mix is None:
            return u[:, columns[index]]
        weights = self._process_mix[index].astype(u.dtype)
        return np.sum([weights[j] * u[:, columns[j]] for j in np.flatnonzero(weights)], axis=0)


def _side_by_side(pieces: list[Array], widths: list[int]) -> Array:
    """Each is broadcast to its width. Copying narrow columns one by one would take longer."""
    rows = max(len(piece) for piece in pieces)
    stored = np.hstack([np.broadcast_to(piece, (rows, piece.shape[1])) for piece in pieces])
    if stored.shape[1] == sum(widths):
        return stored
    copies = [[w] if x.shape[1] == 1 else [1] * w for x, w in zip(pieces, widths, strict=True)]
    return stored.take(np.repeat(np.arange(stored.shape[1]), np.concatenate(copies)), axis=1)


def _auxiliary_numbers(study: Study) -> int:
    """One decides whether a realization is kept, and a second which mode it is moved to."""
    kinds = {type(observation) for observation in study.observations.values()}
    return 2 if Measurement in kinds else int(Indication in kinds)
