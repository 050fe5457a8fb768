"""The learnt dynamics, run over sample paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Values
from outlast_core.formulas import Program
from outlast_core.methods.dynamics.encoding import Encoding
from outlast_core.methods.dynamics.histories import (
    NOTABLE_CHANGE,
    Inequality,
    Lives,
    Outputs,
    Ranges,
    WorstCase,
    change_of_extremes,
    size_feature,
)
from outlast_core.methods.dynamics.identification.equations import Equations
from outlast_core.methods.dynamics.spans import WHOLE_LIFE, Span
from outlast_core.methods.dynamics.timeline import timeline_of
from outlast_core.model.black_box import BlackBox
from outlast_core.model.bridge import OVERSHOOT, dip_shares
from outlast_core.model.path_values import PathValues
from outlast_core.study import Time


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Mappings run over the outputs that are in use."""

    box: BlackBox
    time: Time
    encoding: Encoding
    inequalities: Sequence[Inequality]
    equations: Mapping[str, Equations]
    units: Mapping[str, float]  # in which the equations give each
    ranges: Mapping[str, Ranges]
    step_bound: bool = False  # whether they hold only at the step of the calls: section 9.6

    @cached_property
    def _input_columns(self) -> Program:
        return Program(list(self.box.inputs.values()))

    def lives(self, values: Values, count: int) -> Lives:
        """`values` are at each life's instants."""
        columns, t = self._input_columns(values), np.atleast_2d(values["t"])
        elapsed = (t - self.time.start) / (self.time.end - self.time.start)
        signals = self.encoding.signals(columns, (count, t.shape[1]), elapsed)
        return Lives(signals, self.encoding.static(columns, count), values)

    def states(self, lives: Lives, *, half_steps: bool = False) -> dict[str, list[Array]]:
        signals = lives.signals.with_midpoints() if half_steps else lives.signals
        return {
            name: [
                state[:: 1 + half_steps] for state in x.states(x.numbers(lives.statics), signals)
            ]
            for name, x in self.equations.items()
        }

    def depends_on_step(self, lives: Lives) -> bool:
        """A fit makes up for the error of its own integration, and may even put it to use."""
        if not any(term.is_explicit for each in self.equations.values() for term in each.terms):
            return False
        finer = self.outputs(lives, self.states(lives, half_steps=True))
        for name, history in self.outputs(lives).items():
            changes = change_of_extremes(finer[name], history)
            if np.median(changes / self.ranges[name].of(history)) > NOTABLE_CHANGE:
                return True
        return False

    def outputs(self, lives: Lives, states: Mapping[str, list[Array]] | None = None) -> Outputs:
        outputs = {}
        for name, each in self.equations.items():
            known = states[name] if states else None
            own = each.output(each.numbers(lives.statics), lives.signals, known)
            outputs[name] = np.multiply(own.T, self.units[name], order="C")
        return self.bounded(outputs)

    def bounded(self, outputs: Outputs) -> Outputs:
        """Where it is only held against limits, an output goes on past its floor or ceiling, and
        so shows a sampler the way."""
        valued = {name for x in self.inequalities if not x.is_threshold for name in x.outputs}
        bounded = dict(outputs)
        for name, ranges in self.ranges.items():
            if name in valued and np.isfinite([ranges.floor, ranges.ceiling]).any():
                bounded[name] = np.clip(outputs[name], ranges.floor, ranges.ceiling)
        return bounded

    def margins(self, lives: Lives, outputs: Outputs) -> list[Array]:
        return [each.margins(lives.values, outputs, lives.shape) for each in self.inequalities]

    def worst_cases(
        self, lives: Lives, outputs: Outputs, margins: Sequence[Array]
    ) -> list[WorstCase]:
        pairs = zip(self.inequalities, margins, strict=True)
        return [each.worst_case(lives, outputs, own, self.ranges) for each, own in pairs]

    def worst_cases_during(
        self, span: Span, outputs: Outputs, margins: Sequence[Array]
    ) -> list[WorstCase]:
        return self.worst_cases(span.lives, span.of_each(outputs), [span.of(x) for x in margins])

    def severities(self, lives: Lives, outputs: Outputs) -> Array:
        """(lives, features): what may decide whether the model answers at all."""
        sizes = [size_feature(x.of(outputs[name]), x) for name, x in self.ranges.items()]
        return np.column_stack([lives.statics.logarithmic, *sizes])


class FreeRun:
    """Of sample paths that are given at the nodes."""

    def __init__(self, dynamics: Dynamics, values: Values, count: int) -> None:
        self._dynamics, self._values = dynamics, values
        self._timeline = timeline_of(values, count)
        self._lives = dynamics.lives(self._timeline.along(values), count)
        half_steps = dynamics.step_bound and self._timeline.halved
        self._states = dynamics.states(self._lives, half_steps=half_steps)
        self.outputs = dynamics.outputs(self._lives, self._states)  # at each life's instants
        self._worst_cases: dict[float, list[WorstCase]] = {}

    @classmethod
    def of(cls, dynamics: Dynamics, values: Values, count: int) -> "FreeRun":
        """The one that has been made already, if there is one."""
        if not isinstance(values, PathValues):
            return cls(dynamics, values, count)
        if dynamics not in values.free_runs:
            # With a copy, or the two would keep each other's arrays alive.
            paths = PathValues(values, values.inputs, values.trains, values.nodes)
            values.free_runs[dynamics] = cls(dynamics, paths, count)
        return values.free_runs[dynamics]

    def worst_cases(self, end: float = WHOLE_LIFE) -> list[WorstCase]:
        """By inequality, up to this share of the life."""
        if end not in self._worst_cases:
            span = Span(self._lives, end)
            cases = self._dynamics.worst_cases_during(span, self.outputs, self._margins)
            self._worst_cases[end] = cases
        return self._worst_cases[end]

    @cached_property
    def severities(self) -> Array:
        return self._dynamics.severities(self._lives, self.outputs)

    @cached_property
    def margins(self) -> list[Array]:
        """By inequality, (lives, nodes): the least in the step up to each node."""
        least = [self._timeline.least_in_step(each) for each in self._margins]
        paths = self._values
        if not (isinstance(paths, PathValues) and paths.inputs.rough):
            return least
        compared = {name for each in self._dynamics.inequalities for name in each.compared}
        terms = [term for each in self._dynamics.equations.values() for term in each.terms]
        follows_loads = any(term.modulated or not term.has_memory for term in terms)
        follows_loads |= not compared.isdisjoint(paths.inputs.study.processes)
        dips = follows_loads and paths.inputs.grid.continuous
        return self._less_dips(paths, least) if dips else least

    def outputs_at_nodes(self) -> dict[str, Array]:
        return {name: self._timeline.at_nodes(each) for name, each in self.outputs.items()}

    @cached_property
    def _margins(self) -> list[Array]:
        return self._dynamics.margins(self._lives, self.outputs)

    def _less_dips(self, paths: PathValues, least: list[Array]) -> list[Array]:
        """Eq. 3.1. A load that passes between two nodes is too brief to move any state."""
        dynamics, grid = self._dynamics, paths.inputs.grid
        steps = np.diff(grid.times, prepend=grid.times[0]) * (1 if paths.nodes is None else 2)
        squares = [np.zeros(each.shape) for each in least]
        for moved in paths.inputs.nudged(paths, OVERSHOOT * dip_shares(grid) * np.sqrt(steps)):
            lives = dynamics.lives(self._timeline.along(moved), len(least[0]))
            margins = dynamics.margins(lives, dynamics.outputs(lives, self._states))
            for square, old, new in zip(squares, self._margins, margins, strict=True):
                square += np.square(self._timeline.at_nodes(new - old))
        return [each - np.sqrt(np.nan_to_num(x)) for each, x in zip(least, squares, strict=True)]
