"""A model's inputs and one of its outputs along many lives, without units.

Time is the first axis and lives are the last, so that a step of a recurrence is one contiguous row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Signals:
    """Loads are linear between instants. What all lives share has a last axis of length 1."""

    clock: Array  # (instants, lives), from 0 to about 1; it may stand still
    loads: Array  # (loads, instants, lives), centred and of unit spread
    zeros: Array  # (loads,): the value at which each load is nothing
    ages: Array | None = None  # (instants, lives), if the model is told of renewals

    @cached_property
    def steps(self) -> Array:
        """(instants - 1, lives), or (1, 1) if they are all alike."""
        steps = np.diff(self.clock, axis=0)
        return steps[:1, :1] if np.ptp(steps) <= 1e-9 * steps.max() else steps

    def take(self, lives: Indices) -> "Signals":
        def taken(values: Array) -> Array:
            return values if values.shape[-1] == 1 else values.take(lives, axis=-1)

        ages = None if self.ages is None else taken(self.ages)
        return Signals(taken(self.clock), self.loads.take(lives, axis=-1), self.zeros, ages)

    def with_midpoints(self) -> "Signals":
        """The same loads, in steps half as long."""

        def filled(values: Array) -> Array:
            both = np.repeat(values, 2, axis=-2)
            return (both[..., 1:, :] + both[..., :-1, :]) / 2

        ages = None if self.ages is None else filled(self.ages)
        return Signals(filled(self.clock), filled(self.loads), self.zeros, ages)


@dataclass(frozen=True, eq=False)
class Statics:
    """(lives, inputs): what stays the same along a life, centred and of unit spread."""

    natural: Array
    logarithmic: Array  # the same where an input is not positive

    def take(self, lives: Indices) -> "Statics":
        return Statics(self.natural[lives], self.logarithmic[lives])


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What is fitted. Arrays are (instants, lives); short lives repeat their last instant."""

    signals: Signals
    statics: Statics
    values: Array
    sizes: Array  # against which an error at each instant is measured
    shares: Array  # each instant's part of its life's mean square error
    sides: Array  # -1 at a floor and 1 at a ceiling, where a value is only a bound; else 0

    def __len__(self) -> int:
        return self.values.shape[1]

    def take(self, lives: Indices) -> "Trajectories":
        arrays = (x.take(lives, axis=1) for x in (self.values, self.sizes, self.shares, self.sides))
        return Trajectories(self.signals.take(lives), self.statics.take(lives), *arrays)

    def until(self, share: float) -> "Trajectories":
        """Only this first part of the instants."""
        first, signals = slice(max(round(share * len(self.values)), 3)), self.signals
        ages = None if signals.ages is None else signals.ages[first]
        signals = Signals(signals.clock[first], signals.loads[:, first], signals.zeros, ages)
        shares = self.shares[first] / self.shares[first].sum(axis=0)
        values, sizes, sides = self.values[first], self.sizes[first], self.sides[first]
        return Trajectories(signals, self.statics, values, sizes, shares, sides)
