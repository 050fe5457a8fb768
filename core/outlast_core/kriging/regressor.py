"""What a model of one output must give. Only `predict` has no default."""

from abc import ABC, abstractmethod

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.data import Data
from outlast_core.kriging.hyperparameters import first_guess
from outlast_core.kriging.kernels import MATERN52
from outlast_core.settings import Settings

_NEAR = 0.5  # of the values' spread
_FEWEST_SPARE_POINTS = 2


def small_sample_inflation(spare_points: int, settings: Settings) -> float:
    """Few points beyond those that a plane takes say little about the variance itself."""
    return 1 + settings.small_sample_inflation / max(spare_points, _FEWEST_SPARE_POINTS) ** 2


class Regressor(ABC):
    """Points have shape (points, axes). It may model any increasing function of the output."""

    data: Data  # that it was fitted to

    @abstractmethod
    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""

    def mean(self, points: Array) -> Array:
        return self.predict(points)[0]

    def quick_mean(self, points: Array) -> Array:
        """For sampling: it may be rounded, by far less than its own error."""
        return self.mean(points)

    def mean_on_grid(self, rows: Array, instants: Array) -> Array:
        """(rows, instants): at every pair of leading axes and temporal ones."""
        pairs = np.hstack([np.repeat(rows, len(instants), 0), np.tile(instants, (len(rows), 1))])
        return self.mean(pairs).reshape(len(rows), len(instants))

    def covariance(self, points: Array) -> Array:
        """(points, points): of its errors, noise aside."""
        deviation = self.predict(points)[1]
        correlation = first_guess(points.shape[1], MATERN52).correlation(points, points)
        return correlation * np.outer(deviation, deviation)

    def information(self, points: Array) -> Array | float:
        """The part of its variance at each point that a call there is expected to remove."""
        return 1.0

    def residuals(self, points: Array, values: Array) -> Array:
        """Eq. 6.1: how far these new values lie from their predictions, in standard deviations."""
        mean, deviation = self.predict(points)
        return np.abs(self.limit(values) - mean) / np.maximum(deviation, 1e-150)

    def limit(self, bound: Array | float) -> Array:
        """A bound on the output, on the scale of `predict`."""
        return np.asarray(bound)

    def output(self, predicted: Array) -> Array:
        """The inverse of `limit`: from the scale of `predict` to the output's own units."""
        return predicted

    @property
    def spread(self) -> float:
        """Of the values, on the scale of `predict`."""
        return float(self.limit(self.data.values).std())

    @property
    def points_near_a_limit(self) -> int:
        """All of them, if no limit is known."""
        distances = self.data.distances(self.limit, self.limit(self.data.values))
        return int(np.sum(distances <= _NEAR * self.spread))

    @property
    def noise(self) -> float:
        """The standard deviation of the output's noise, in its own units, at the latest values."""
        return 0.0

    @property
    def kinked(self) -> bool:
        """Whether the fit points to kinks or sharp peaks."""
        return False

    @property
    def loose(self) -> bool:
        """Whether the fit misses values that are far from the limit."""
        return False

    @property
    def axes_that_matter(self) -> int:
        """As far as the fit tells; 0 if it does not."""
        return 0

    @property
    def structure(self) -> frozenset[str]:
        """Names for what the fit has found that changes how fast it learns."""
        return frozenset()

    @property
    def time_scale(self) -> float:
        """The shortest time over which it changes, as a part of the life."""
        return 0.1
