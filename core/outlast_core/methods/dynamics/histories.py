"""Lives as the surrogate sees them, whether they were sampled or answered; and each one's worst
margins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.kriging.thresholds import outputs_of, threshold_of
from outlast_core.methods.dynamics.identification.signals import Signals, Statics
from outlast_core.model.black_box import BlackBox, observed_inequalities
from outlast_core.model.margins import FormulaMargins
from outlast_core.study import Study

Outputs = Mapping[str, Array]  # each (lives, instants), in the model's own units

_SECANT = 0.02  # of an output's range: about the size of the errors that matter
_LEAST_RANGE = 0.2  # of the usual one; a life in which little happens is not known any better
NOTABLE_CHANGE = 1e-3  # of an output's range; Pf is some ten times as sensitive
_RUN_AWAY = 10.0  # times the largest range that an answer has shown


@dataclass(frozen=True, eq=False)
class Lives:
    signals: Signals
    statics: Statics
    values: Values  # of the study's inputs; each broadcasts to the `shape`

    @property
    def shape(self) -> tuple[int, int]:
        """(lives, instants)."""
        _, instants, lives = self.signals.loads.shape
        return lives, instants


@dataclass(frozen=True)
class Ranges:
    """Over which one output has been seen to move within a life."""

    usual: float
    largest: float
    floor: float = -np.inf  # at which several lives have stayed
    ceiling: float = np.inf

    def of(self, history: Array) -> Array:
        """(lives,): the size that goes with the error of each life."""
        return np.minimum(np.ptp(history, axis=1), self.largest) + _LEAST_RANGE * self.usual


@dataclass(frozen=True)
class WorstCase:
    """Of one inequality. Arrays run over the lives."""

    margins: Array
    instants: Indices
    units: Array  # the margin's change, if each output were off by its own range: eq. 9.12
    features: Array  # (lives, features), on which the error of the margin may depend
    ran_away: Mask  # whether an output has gone far beyond all answers


class Inequality:
    def __init__(self, study: Study, box: BlackBox, index: int) -> None:
        leaf = box.inequalities[index]
        self.outputs = [box.outputs[each] for each in outputs_of(box, leaf)]
        self.compared = sorted((leaf.left.names | leaf.right.names) - set(self.outputs))
        fails = any(leaf in condition.leaves for condition in study.limit_states.values())
        self.is_threshold = fails and threshold_of(box, leaf) is not None
        self._formula = FormulaMargins([leaf])
        # One that serves observations alone counts at the latest of them, as a share of the life.
        self.observed_at: float | None = None
        if study.time and not fails:
            own = [x.time for x in study.observations.values() if leaf in observed_inequalities(x)]
            self.observed_at = (max(own) - study.time.start) / (study.time.end - study.time.start)

    def deciding_instants(self, lives: Lives, margins: Array) -> Indices:
        if self.observed_at is None:
            return margins.argmin(axis=1)
        nearest = np.abs(lives.signals.clock - self.observed_at).argmin(axis=0)
        return np.broadcast_to(nearest, len(margins))

    def margins(self, values: Values, outputs: Outputs, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(self._formula({**values, **outputs}, ())[0], shape)

    def worst_case(
        self, lives: Lives, outputs: Outputs, margins: Array, ranges: Mapping[str, Ranges]
    ) -> WorstCase:
        rows, instants = np.arange(len(margins)), self.deciding_instants(lives, margins)

        def then(history: Array | float) -> Array:
            return np.broadcast_to(history, margins.shape)[rows, instants]

        values = {name: then(lives.values[name]) for name in self.compared}
        worst = {name: then(outputs[name]) for name in self.outputs}
        sizes = {name: ranges[name].of(outputs[name]) for name in self.outputs}
        units = np.zeros(len(rows))
        for name, size in sizes.items():
            moved = [{**worst, name: worst[name] + step * size} for step in (-_SECANT, _SECANT)]
            changes = [self.margins(values, each, rows.shape) - then(margins) for each in moved]
            units = np.hypot(units, np.nan_to_num(np.fmax(*np.abs(changes))) / _SECANT)
        features = [
            lives.statics.logarithmic,
            *(then(load.T) for load in lives.signals.loads),
            np.sqrt(12) * then(lives.signals.clock.T),
            *(size_feature(sizes[name], ranges[name]) for name in self.outputs),
        ]
        ran_away = np.zeros(len(rows), bool)
        for name, value in worst.items():
            ran_away |= np.abs(value - outputs[name][:, 0]) > _RUN_AWAY * ranges[name].largest
        return WorstCase(then(margins), instants, units, np.column_stack(features), ran_away)


def change_of_extremes(first: Array, second: Array) -> Array:
    """Row by row: how far a history's least or greatest value has moved, whichever moved more."""
    changes = [np.abs(f(first, axis=1) - f(second, axis=1)) for f in (np.min, np.max)]
    return np.maximum(*changes)


def size_feature(sizes: Array, ranges: Ranges) -> Array:
    """Of about unit spread among the lives that have been seen."""
    return 2 * np.log(sizes / ranges.usual) / np.log(1 + ranges.largest / ranges.usual)
