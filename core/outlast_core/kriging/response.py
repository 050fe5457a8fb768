"""The Kriging model of one response."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.censoring import (
    CERTAIN,
    ONE_SIDED_FROM,
    bound_information,
    mills_ratio,
    one_sided,
)
from outlast_core.kriging.data import Data
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.kernels import SQUARED_EXPONENTIAL
from outlast_core.kriging.likelihood import Observations
from outlast_core.kriging.model_choice import Choice, PlausibleNoise, plausible_noise
from outlast_core.kriging.regressor import Regressor
from outlast_core.kriging.step_search import choose_with_any_step
from outlast_core.kriging.warps import Warp
from outlast_core.settings import Settings

__all__ = ["Data", "Response"]

# So many at once, as from earlier runs, may need a model that is several changes from the plain.
_POINTS_PER_AXIS_FOR_TWO_SEARCHES = 8
_ROUNDING = 1e-9  # of a response's size: an error below this is none
_NEGLIGIBLE_ERROR = 2e-4  # of the spread: it moves a Pf of 1e-6 by 0.2%
_LOOSE = 3e-3  # of the spread: a larger far nugget is more than a numerical aid
_IDLE_LENGTH = 100.0  # times the shortest: along such an axis the response hardly changes
_OUT_OF_RANGE = 1e3  # spreads; where a limit that the response cannot pass is put


@dataclass(frozen=True)
class Response(Regressor):
    """Means and standard deviations are those of the warped response, which goes on smoothly
    where the response itself saturates. Points have shape (points, axes)."""

    data: Data
    choice: Choice
    chosen_at: int  # how many points there were when kernels and warps were last compared
    plausible_noise: PlausibleNoise = field(default_factory=PlausibleNoise)

    @classmethod
    def fit(cls, data: Data, temporal: int = 0, settings: Settings | None = None) -> "Response":
        (count, axes), settings = data.points.shape, settings or Settings()
        choice = choose_with_any_step(data, Choice.plain(axes, temporal), settings)
        if count > _POINTS_PER_AXIS_FOR_TWO_SEARCHES * (axes + 1):
            choice = choose_with_any_step(data, choice, settings)
        return cls(data, choice, count, plausible_noise(data, choice, settings))

    def updated(self, data: Data, settings: Settings, *, choose_again: bool) -> "Response":
        if choose_again or not self.warp.covers(data.levels):
            choice, chosen_at = choose_with_any_step(data, self.choice, settings), len(data.values)
        else:
            choice, chosen_at = self.choice.refitted(data), self.chosen_at
            if self.plausible_noise.far_behind:
                return Response(data, choice, chosen_at, self.plausible_noise)
        return Response(data, choice, chosen_at, plausible_noise(data, choice, settings))

    def already_knew(self, data: Data) -> bool:
        """Whether the points added to these data were predicted too well to teach anything."""
        new = slice(len(self.data.values), None)
        if data.sides.any() or not len(data.values[new]) or not self.warp.covers(data.values):
            return False
        mean, deviation = self.predict(data.points[new])
        errors = np.abs(mean - self.warp(data.values[new])) + deviation
        return bool(errors.max() < _NEGLIGIBLE_ERROR * self.spread)

    @cached_property
    def _observed(self) -> Observations:
        return self.data.observations(self.warp, self.choice.features)

    @cached_property
    def process(self) -> GaussianProcess:
        return self.choice.fit.process(self._observed)

    @property
    def warp(self) -> Warp:
        return self.choice.warp

    @property
    def spread(self) -> float:
        return float(self._observed.values.std())

    @property
    def rounding(self) -> float:
        return float(_ROUNDING * np.abs(self._observed.values).max() + 1e-150)

    @property
    def noise(self) -> float:
        latest = self.data.values[self.data.sides == 0][-5:]
        return float(np.sqrt(self.process.noise_variance) / np.exp(self.warp.log_slope(latest)))

    @property
    def kinked(self) -> bool:
        """The tip of a moving peak is rounded off as a kink is."""
        hyper = self.process.hyper
        return self.loose or hyper.kernel is not SQUARED_EXPONENTIAL or hyper.shear is not None

    @property
    def loose(self) -> bool:
        process = self.process
        return process.hyper.far_nugget * process.variance > (_LOOSE * self.spread) ** 2

    @property
    def axes_that_matter(self) -> int:
        lengths = self.choice.hyper.lengths
        return int(np.sum(lengths < _IDLE_LENGTH * lengths.min(initial=np.inf)))

    @property
    def structure(self) -> frozenset[str]:
        hyper = self.choice.hyper
        if hyper.shear is None:
            return frozenset()
        return frozenset({"shear and a far nugget" if hyper.far_nugget > hyper.nugget else "shear"})

    @property
    def time_scale(self) -> float:
        hyper = self.choice.hyper
        lengths = hyper.lengths[len(hyper.lengths) - hyper.temporal :]
        return float(lengths.min(initial=np.inf) / np.sqrt(12))

    def limit(self, bound: Array | float) -> Array:
        limit, data = self.warp(bound), self.data
        if data.sides.any():
            outside = 1.0 * (np.asarray(bound) > data.ceiling) - (np.asarray(bound) < data.floor)
            centre = self._observed.values.mean()
            limit = np.where(outside, centre + outside * _OUT_OF_RANGE * self.spread, limit)
        return limit

    def output(self, predicted: Array) -> Array:
        output, data = self.warp.inverse(predicted), self.data
        return np.clip(output, data.floor, data.ceiling) if data.sides.any() else output

    def mean(self, points: Array) -> Array:
        return self.process.mean(self.choice.features(points))

    def quick_mean(self, points: Array) -> Array:
        return self.process.quick_mean(self.choice.features(points))

    def mean_on_grid(self, rows: Array, instants: Array) -> Array:
        return self.process.mean_on_grid(self.choice.features.leading(rows), instants)

    def predict(self, points: Array) -> tuple[Array, Array]:
        features = self.choice.features(points)
        mean, deviation = self.process.predict(features)
        for side, level in self._saturations:
            depth = side * (mean - level)
            deep = np.flatnonzero(depth > ONE_SIDED_FROM * deviation)
            if len(deep):
                deviation[deep] = np.maximum(
                    one_sided(deviation[deep], depth[deep], ONE_SIDED_FROM),
                    self._as_if_exact.predict(features[deep])[1],
                )
        return mean, np.maximum(deviation, np.sqrt(self.plausible_noise.variance))

    @cached_property
    def _saturations(self) -> list[tuple[float, float]]:
        """The side and the level of any floor and ceiling."""
        sides, levels = self.data.sides, self._observed.values
        return [(side, levels[sides == side][0]) for side in np.unique(sides[sides != 0])]

    @cached_property
    def _as_if_exact(self) -> GaussianProcess:
        """Its variance says how far the response may rise between the calls on a floor."""
        process = self.process
        nuggets = self._observed.far_nuggets(process.hyper)
        return GaussianProcess(
            process.points, process.values, process.hyper, nuggets, process.variance
        )

    def covariance(self, points: Array) -> Array:
        return self.process.covariance(self.choice.features(points))

    def information(self, points: Array) -> Array | float:
        """Where the response may well be saturated, a call is likely to give only a bound. Well
        beyond the level, a bound is all that is needed."""
        information: Array | float = 1.0
        for side, level in self._saturations:
            mean, deviation = self.process.predict(self.choice.features(points))
            z = side * (mean - level) / deviation
            own = np.where(z > ONE_SIDED_FROM, 1, bound_information(z))
            information = np.minimum(information, own)
        return information

    def residuals(self, points: Array, values: Array) -> Array:
        data, process, observed = self.data, self.process, self._observed
        sides = (1.0 * (values == data.ceiling) - (values == data.floor)) * data.sides.any()
        levels = np.clip(values, data.levels.min(), data.levels.max())
        warped = self.warp(np.where(sides, levels, values))
        mean, deviation = self.predict(points)
        distances = np.minimum(*(data.distances(self.warp, y) for y in (mean, warped)))
        far = process.variance * process.hyper.far_nugget * (distances / observed.spread) ** 2
        residuals = (mean - warped) / np.sqrt(deviation**2 + far + self.rounding**2)
        return np.where(sides, censored_residuals(sides * residuals), np.abs(residuals))


def censored_residuals(z: Array) -> Array:
    """The root mean square of a standard normal variable that is known to exceed -z."""
    z = np.clip(z, -CERTAIN, CERTAIN)
    return np.sqrt(np.maximum(1 - z * mills_ratio(z), 0))
