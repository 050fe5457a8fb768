"""Maps of the inputs, under which a response may be simpler: eq. 5.11 of docs/theory.md."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array

_SMALLEST_RATIO = 0.01  # to the mean; below it the logarithm goes on as a straight line
_STEP = 1e-3  # of finite differences, on axes of unit spread
_GRADIENT_POINTS = 100


@dataclass(frozen=True)
class Features:
    """Takes (points, axes) to (points, features). The last `temporal` axes stay as they are."""

    temporal: int = 0
    # Each other axis's coefficient of variation, if its input's logarithm is taken, and else 0.
    variations: Array | None = None
    directions: Array | None = None  # (other axes, directions): projections, as further features

    def __call__(self, points: Array) -> Array:
        if self.variations is None and self.directions is None:
            return points
        split = points.shape[1] - self.temporal
        return np.hstack([self.leading(points[:, :split]), points[:, split:]])

    def leading(self, points: Array) -> Array:
        """Of points that have no temporal axes."""
        if self.variations is not None:
            positive = np.flatnonzero(self.variations > 0)
            columns, variations = points.T.copy(), self.variations[positive, None]
            columns[positive] = logarithms(1 + columns[positive] * variations) / variations
            points = columns.T
        if self.directions is not None:
            points = np.hstack([points, points @ self.directions])
        return points


def logarithms(ratios: Array) -> Array:
    """Of inputs over their means."""
    if ratios.min(initial=1) >= _SMALLEST_RATIO:
        return np.log(ratios)
    held = np.maximum(ratios, _SMALLEST_RATIO)
    return np.log(held) + (ratios - held) / _SMALLEST_RATIO


def gradients_of(function: Callable[[Array], Array], points: Array) -> Array:
    """(points, axes)."""
    return _differences(function, points, points.shape[1]) / _STEP


def _differences(function: Callable[[Array], Array], points: Array, axes: int) -> Array:
    steps = _STEP * np.eye(axes, points.shape[1])
    moved = function((points[:, None, :] + steps).reshape(-1, points.shape[1]))
    return moved.reshape(len(points), axes) - function(points)[:, None]


def active_directions(function: Callable[[Array], Array], points: Array, axes: int) -> Array:
    """(axes, axes): the directions in the first `axes`, by how much the function changes along
    them at the latest points. This is Constantine's (2015) active subspace."""
    gradients = _differences(function, points[-_GRADIENT_POINTS:], axes)
    # Each point has one vote, or a single peak would set the directions.
    gradients /= np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)
    return np.linalg.eigh(gradients.T @ gradients)[1][:, ::-1]
