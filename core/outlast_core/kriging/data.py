"""What the calls have shown of one response, and which of its values are only bounds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.features import Features
from outlast_core.kriging.likelihood import Observations
from outlast_core.kriging.warps import Warp


@dataclass(frozen=True)
class Data:
    """`limits` has a row for each bound that the response is compared with: its least and greatest
    likely value. With none, the response is neither warped nor fitted loosely anywhere."""

    points: Array  # (points, axes)
    values: Array
    limits: Array = field(default_factory=lambda: np.zeros((0, 2)))
    variations: Array = field(default_factory=lambda: np.zeros(0))  # as in `Axes`
    may_saturate: bool = False
    output: str = ""  # its name
    trajectories: bool = False  # whether a call gives many points
    failing_side: int = 0  # 1 or -1, if it fails only above or only below its limits

    def take(self, rows: Mask) -> "Data":
        return replace(self, points=self.points[rows], values=self.values[rows])

    def places(self, rows: Mask) -> int:
        """How many of these differ in more than time. One life may well keep its least value for a
        while, as before and after a peak, or lie wholly apart from the others."""
        return len(np.unique(self.points[rows, : len(self.variations) or None], axis=0))

    @cached_property
    def floor(self) -> float:
        """The value at which the response stops falling, if different inputs have led to it."""
        return self._saturation(-1)

    @cached_property
    def ceiling(self) -> float:
        return self._saturation(1)

    def _saturation(self, side: int) -> float:
        values = side * self.values
        extreme = values.max()
        repeated = self.places(values == extreme) > 1 and values.min() < extreme
        beyond_limits = np.all(extreme > side * self.limits)
        return float(
            side * (extreme if self.may_saturate and repeated and beyond_limits else np.inf)
        )

    @cached_property
    def sides(self) -> Array:
        """1 at the ceiling and -1 at the floor, where a smooth response would have gone further."""
        sides = 1.0 * (self.values == self.ceiling) - (self.values == self.floor)
        return 0 * sides if sides.all() else sides

    @property
    def is_flat(self) -> bool:
        """Whether the call nearest to the usual inputs, at whatever time, gave only a bound."""
        others = self.points[:, : len(self.variations) or None]
        return bool(self.sides[np.square(others).sum(axis=1).argmin()])

    @cached_property
    def levels(self) -> Array:
        """The values, with a floor or a ceiling moved in a little, since no warp takes a zero."""
        levels = self.values.copy()
        for side in (-1, 1):
            if np.any(self.sides == side) and len(self.limits):
                saturated = side * self.values[self.sides == side][0]
                nearest = np.max(side * np.append(self.limits, self.values[self.sides == 0]))
                levels[self.sides == side] = side * (saturated + nearest) / 2
        return levels

    def distances(self, warp: Callable[[Array], Array], warped: Array) -> Array:
        """From each warped value to the nearest limit."""
        if not len(self.limits):
            return np.zeros(len(warped))
        low, high = warp(self.limits).T[:, :, None]
        return np.maximum(np.maximum(low - warped, warped - high), 0).min(axis=0)

    def observations(self, warp: Warp, features: Features) -> Observations:
        warped = warp(self.levels)
        sides = self.sides if self.sides.any() else None
        return Observations(features(self.points), warped, self.distances(warp, warped), sides)
