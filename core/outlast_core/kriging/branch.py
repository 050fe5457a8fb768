"""One smooth branch of a response: eqs. 5.22 and 5.23 of docs/theory.md.

Its own calls give its values. Each of the others says that it does not pass the value there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.censoring import ONE_SIDED_FROM, Sites, one_sided, sites_in_turn
from outlast_core.kriging.data import Data
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.regressor import small_sample_inflation
from outlast_core.kriging.response import Response
from outlast_core.settings import Settings

_IMPOSSIBLE = 1e6  # standard deviations
_OUT_OF_RANGE = 1e50  # a warped value, whose powers are still finite


@dataclass(frozen=True)
class _Bounds:
    """Those that tell something, as noisy pseudo-values (eq. 5.12)."""

    features: Array  # (bounds, features)
    sites: Sites
    score: float  # the negative log probability that the branch keeps to them all


@dataclass(frozen=True)
class Branch:
    """Means and standard deviations are on the scale of its own warp."""

    data: Data  # of the whole response
    own: Mask  # the calls that lie on this branch
    response: Response  # fitted to those
    settings: Settings

    @property
    def side(self) -> int:
        """1 if the response is the greatest of its branches, and -1 if the least."""
        return self.data.failing_side

    @property
    def inflation(self) -> float:
        spare_points = int(self.own.sum()) - self.data.points.shape[1] - 1
        return small_sample_inflation(spare_points, self.settings)

    @property
    def score(self) -> float:
        return self.response.choice.fit.score + self._bounds.score

    def outputs(self, points: Array, *, quick: bool = False) -> Array:
        """The mean, in the output's own units."""
        mean = self._process.quick_mean if quick else self._process.mean
        return self.response.warp.inverse(mean(self.response.choice.features(points)))

    def outputs_on_grid(self, rows: Array, instants: Array) -> Array:
        leading = self.response.choice.features.leading(rows)
        return self.response.warp.inverse(self._process.mean_on_grid(leading, instants))

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self._process.predict(self.response.choice.features(points))

    def clearance(self, prediction: tuple[Array, Array], levels: Array) -> Array:
        """By how many standard deviations the branch stays short of these outputs."""
        mean, deviation = prediction
        return self._depth(mean, levels) / np.maximum(deviation, self._least_deviation)

    def hidden_clearance(
        self, points: Array, prediction: tuple[Array, Array], levels: Array
    ) -> Array:
        """The same behind another branch. Calls there give only bounds, which leave the depth open
        on one side alone: eq. 5.18."""
        mean, deviation = prediction
        depth = self._depth(mean, levels)
        between_calls = self._as_if_exact.predict(self.response.choice.features(points))[1]
        narrowed = one_sided(deviation + self.response.rounding, depth, ONE_SIDED_FROM)
        return depth / np.maximum(narrowed, between_calls)

    def _depth(self, mean: Array, levels: Array) -> Array:
        return self.side * (self._warped(levels) - mean)

    def _warped(self, outputs: Array) -> Array:
        """Another branch's values may be out of this one's range."""
        return np.clip(self.response.warp(outputs), -_OUT_OF_RANGE, _OUT_OF_RANGE)

    def correlation(self, points: Array) -> Array:
        """(points, points): of its errors. What the diagonal lacks is noise."""
        features = self.response.choice.features(points)
        covariance = self._process.covariance(features)
        variances = np.maximum(covariance.diagonal(), 0) + self._process.noise_variance
        deviations = np.maximum(np.sqrt(variances), self._least_deviation)
        return covariance / np.outer(deviations, deviations)

    @cached_property
    def log_odds(self) -> Array:
        """Eq. 5.23: for each call, that this branch gave its value, were it left out of the fit."""
        response, values = self.response, self.data.values
        mean, deviation = np.empty((2, len(values)))
        mean[self.own], deviation[self.own] = response.process.left_out()
        others = response.choice.features(self.data.points[~self.own])
        mean[~self.own], deviation[~self.own] = response.process.predict(others)
        return self.odds_of(values, mean, self.inflation * deviation)

    def odds_of(self, values: Array, mean: Array, deviation: Array) -> Array:
        warp, deviation = self.response.warp, np.maximum(deviation, self._least_deviation)
        z = np.clip(self._depth(mean, values) / deviation, -_IMPOSSIBLE, _IMPOSSIBLE)
        return -(z**2) / 2 - np.log(deviation) + warp.log_slopes(values) - special.log_ndtr(z)

    @cached_property
    def _least_deviation(self) -> float:
        return max(np.sqrt(self.response.plausible_noise.variance), self.response.rounding)

    @cached_property
    def _bounds(self) -> _Bounds:
        process = self.response.process
        features = self.response.choice.features(self.data.points[~self.own])
        mean, covariance = process.mean(features), self.inflation**2 * process.covariance(features)
        noise_variance = max(process.noise_variance, self.response.rounding**2)
        levels = self._warped(self.data.values[~self.own])
        rows, sites, score = sites_in_turn(mean, covariance, noise_variance, levels, -self.side)
        return _Bounds(features[rows], sites, score)

    @property
    def _variance(self) -> float:
        return max(self.inflation**2 * self.response.process.variance, 1e-300)

    @cached_property
    def _process(self) -> GaussianProcess:
        exact, bounds = self.response.process, self._bounds
        return GaussianProcess(
            np.vstack([exact.points, bounds.features]),
            np.append(exact.values, bounds.sites.values),
            exact.hyper,
            np.append(np.zeros(len(exact.values)), bounds.sites.variances / self._variance),
            self._variance,
        )

    @cached_property
    def _as_if_exact(self) -> GaussianProcess:
        """Its variance says how far the branch may rise between the calls."""
        choice = self.response.choice
        features, hyper = choice.features(self.data.points), choice.hyper
        return GaussianProcess(features, np.zeros(len(features)), hyper, variance=self._variance)
