"""Kriging with fixed hyperparameters: eqs. 5.5 and 5.6 of docs/theory.md.

This is algorithm 2.1 of Rasmussen and Williams (2006), with the constant trend estimated and its
uncertainty kept (their eq. 2.42). With n training points, K (n, n) is their covariance over the
process variance, L its Cholesky factor, and k (points, n) the same between new points and them.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from outlast_core.arrays import Array
from outlast_core.kriging.correlation_sum import CorrelationSum
from outlast_core.kriging.hyperparameters import Hyperparameters
from outlast_core.kriging.kernels import worth_compiling
from outlast_core.parallel import map_on_threads, slices

__all__ = ["GaussianProcess", "Hyperparameters", "inverse_cholesky"]

_LONGEST_DELAY = 12.0  # lengths; exp(this^2) is still a double
_NEGLIGIBLE_DISTANCE = 9.0  # lengths, beyond which the squared exponential is below rounding
_BLOCK_NUMBERS = 2**17  # correlations at once: few enough for the cache, and enough for two threads
_FEWEST_ROWS = 256  # of a block, for its matrix products to be efficient
# Rounding may be this part of the error at the best known tenth of the training points, and this
# part of the values' spread. Being noise, it then moves a Pf of 1e-6 by about a hundred-thousandth.
_ROUNDING_PER_ERROR, _BEST_KNOWN, _ROUNDING_PER_SPREAD = 0.2, 0.1, 1e-3
_SMALLEST_NUGGET = 1e-14
_MOST_BANDS, _NARROWEST_BAND = 5, 32  # with more, each product is too small to be efficient
# The rows of a product with `GaussianProcess._operator`.
_WHITENED, _TREND_WEIGHT, _MEAN = slice(None, -2), -2, -1


def inverse_cholesky(matrix: Array) -> Array | None:
    """The inverse of the lower Cholesky factor; None if rounding leaves no such factor."""
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    return None if failed else lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


class GaussianProcess:
    """`extra_nuggets` are each point's own. The process `variance` is estimated if not given."""

    def __init__(
        self,
        points: Array,
        values: Array,
        hyper: Hyperparameters,
        extra_nuggets: Array | float = 0.0,
        variance: float | None = None,
    ) -> None:
        self.points, self.values, self.hyper = points, values, hyper
        self._scaled, self._compiled = hyper.scaled(points), worth_compiling(len(points))
        covariance, identity = hyper.covariance(points), np.eye(len(points))
        self._nugget = hyper.nugget
        while True:  # Alg. 2.1, line 2
            whiten = inverse_cholesky(covariance + identity * (self._nugget + extra_nuggets))
            if whiten is not None:
                break
            if not np.isfinite(covariance).all():
                raise FloatingPointError("a Kriging covariance is not finite")
            self._nugget = max(10 * self._nugget, _SMALLEST_NUGGET)

        # The trend, by generalized least squares.
        ones, whitened = whiten.sum(axis=1), whiten @ (values - values[0])
        self._trend_precision = float(ones @ ones)
        offset = float(ones @ whitened) / self._trend_precision
        self.trend = float(values[0]) + offset
        residual = whitened - offset * ones
        self.variance = variance or float(residual @ residual) / max(len(points) - 1, 1)
        self.alpha = alpha = whiten.T @ residual  # Alg. 2.1, line 3

        # [L^-1; 1^T K^-1; alpha^T] times k is all that the mean and the variance need. The operator
        # takes a point's coordinates, for the linear part of k, and then its correlations.
        self._solver = np.vstack([whiten, ones @ whiten, alpha])
        linear, smooth = hyper.slope * self._solver @ points, self._solver * hyper.amplitude(points)
        self._operator = np.hstack([linear, smooth])
        self._alpha, self._trend_slopes = smooth[_MEAN].copy(), linear[_MEAN].copy()
        self._precisions = np.einsum("ij,ij->j", whiten, whiten)  # the diagonal of K^-1

    @property
    def noise_variance(self) -> float:
        return self.variance * self._nugget

    def mean(self, points: Array) -> Array:
        return self._mean_by(self._exact_sum, points)

    def quick_mean(self, points: Array) -> Array:
        """In single precision, if its rounding is lost in this model's own error."""
        return self._mean_by(self._quick_sum, points)

    def _mean_by(self, correlation_sum: CorrelationSum, points: Array) -> Array:
        smooth = correlation_sum(self.hyper.scaled(points))  # Alg. 2.1, line 4
        return self.trend + self.hyper.amplitude(points) * smooth + points @ self._trend_slopes

    @cached_property
    def _exact_sum(self) -> CorrelationSum:
        return CorrelationSum(self.hyper, self._scaled, self._alpha)

    @cached_property
    def _quick_sum(self) -> CorrelationSum:
        """The model's error is that of leaving one point out (Rasmussen and Williams, eq. 5.12)."""
        if self._compiled:  # which is faster still
            return self._exact_sum
        single = CorrelationSum(self.hyper, self._scaled, self._alpha, np.float32)
        rounding = self._mean_by(single, self.points) - self.mean(self.points)
        left_out = np.sqrt(self.variance / self._precisions)
        allowed = min(
            _ROUNDING_PER_ERROR * np.quantile(left_out, _BEST_KNOWN),
            _ROUNDING_PER_SPREAD * self.values.std(),
        )
        return single if np.sqrt(np.mean(rounding**2)) < allowed else self._exact_sum

    def mean_on_grid(self, rows: Array, columns: Array) -> Array:
        """The mean at every pair of leading axes (`rows`) and temporal ones, as one product."""
        hyper, known = self.hyper, self._scaled
        leading, temporal = slice(None, rows.shape[1]), slice(rows.shape[1], None)
        joint, of_leading, of_time = hyper.shares
        amplitudes = hyper.amplitude(rows)
        across = hyper.factor(rows / hyper.lengths[leading], known[:, leading], self._compiled)
        steady = of_leading * amplitudes * (across @ self._alpha)
        if hyper.main_effects is not None:
            across = joint * across + of_time
        across *= self._alpha
        across *= amplitudes[:, None]
        instants = columns / hyper.lengths[temporal]
        mean: Array
        if hyper.shear is None:
            mean = across @ hyper.factor(instants, known[:, temporal]).T
        else:
            mean = _sheared(across, rows @ hyper.shear, instants[:, 0], known[:, -1])
        mean += (self.trend + steady + rows @ self._trend_slopes[leading])[:, None]
        mean += columns @ self._trend_slopes[temporal]
        return mean

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation, noise included."""
        mean, variance = np.hstack(map_on_threads(self._predict_block, self._blocks(points)))
        return mean, np.sqrt(variance)

    def left_out(self) -> tuple[Array, Array]:
        """The same at each training point, from the others (Rasmussen and Williams, eq. 5.12)."""
        by_trend = self._solver[_TREND_WEIGHT] ** 2 / self._trend_precision
        precisions = np.maximum(self._precisions - by_trend, 1e-16 * self._precisions)
        return self.values - self.alpha / precisions, np.sqrt(self.variance / precisions)

    def covariance(self, points: Array) -> Array:
        """(points, points): of the errors at these points, noise aside."""
        product = self._product(points)
        whitened, trend = product[_WHITENED], 1 - product[_TREND_WEIGHT]
        unexplained = self.hyper.covariance(points) - whitened.T @ whitened
        return self.variance * (unexplained + np.outer(trend, trend) / self._trend_precision)

    def covariance_weights(self, points: Array) -> tuple[Array, Array]:
        """The `covariance` of any x with each of these points is a constant plus a weighted sum of
        its prior covariances with the training points and with these: the weights, and that."""
        product = self._product(points)
        constants = (1 - product[_TREND_WEIGHT]) / self._trend_precision
        known = product[_WHITENED].T @ self._solver[_WHITENED]
        known += np.outer(constants, self._solver[_TREND_WEIGHT])
        return self.variance * np.hstack([-known, np.eye(len(points))]), self.variance * constants

    def _predict_block(self, points: Array) -> Array:
        product = self._product(points)
        whitened, trend = product[_WHITENED], 1 - product[_TREND_WEIGHT]
        prior = self.hyper.amplitude(points) ** 2
        prior = prior + self.hyper.slope * np.einsum("ij,ij->i", points, points)
        unexplained = prior - np.einsum("ij,ij->j", whitened, whitened)  # Alg. 2.1, line 6
        unexplained = unexplained + trend**2 / self._trend_precision
        variance = self.variance * (np.maximum(unexplained, 0) + self._nugget)
        return np.array([self.trend + product[_MEAN], variance])

    def _product(self, points: Array) -> Array:
        """(training points + 2, points). L^-1 is triangular, so a band of its rows needs only the
        correlations up to its last."""
        correlations = self.hyper.between(self._scaled, self.hyper.scaled(points), self._compiled)
        if self.hyper.growth is not None:
            correlations *= self.hyper.amplitude(points)
        terms, rows = np.vstack([points.T, correlations]), len(self._operator)
        product = np.empty((rows, len(points)))
        for band in slices(rows, max(-(-rows // _MOST_BANDS), _NARROWEST_BAND)):
            used = slice(points.shape[1] + band.stop)
            np.matmul(self._operator[band, used], terms[used], out=product[band])
        return product

    def _blocks(self, points: Array) -> list[Array]:
        size = max(_BLOCK_NUMBERS // len(self.points), _FEWEST_ROWS)
        return [points[rows] for rows in slices(len(points), size)] or [points]


def _sheared(weights: Array, delays: Array, instants: Array, centres: Array) -> Array:
    """The sum over centres of weight * exp(-(instant - delay - centre)^2 / 2), by row and instant.

    The square is multiplied out, which leaves a matrix product. Instants are taken a stretch at a
    time, and measured from its middle, so that no factor overflows.
    """
    total = np.zeros((len(delays), len(instants)))
    delays = np.clip(delays, -_LONGEST_DELAY, _LONGEST_DELAY)[:, None]
    reach = _LONGEST_DELAY / 2 + np.abs(delays).max() + _NEGLIGIBLE_DISTANCE
    order = np.argsort(centres)
    centres, weights = centres[order], weights.take(order, axis=1)
    stretches = instants // _LONGEST_DELAY
    starts = np.flatnonzero(np.diff(stretches, prepend=np.inf))
    for chosen in map(slice, starts, [*starts[1:], None]):
        middle = (stretches[chosen.start] + 0.5) * _LONGEST_DELAY
        near = slice(*np.searchsorted(centres, [middle - reach, middle + reach]))
        times, places = instants[chosen] - middle, centres[near] - middle
        left = np.exp(-delays * places)
        left *= weights[:, near]
        right = np.exp(-((times - places[:, None]) ** 2) / 2)
        np.multiply(left @ right, np.exp(delays * (times - delays / 2)), out=total[:, chosen])
    return total
