"""Kriging with fixed hyperparameters: Rasmussen and Williams (2006), algorithm 2.1, with the
constant trend estimated and its uncertainty kept (their equation 2.42)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from outlast_core.arrays import Array
from outlast_core.kriging.kernels import SQUARED_EXPONENTIAL, Kernel, squared_distances
from outlast_core.parallel import map_on_threads, slices

_LONGEST_DELAY = 12.0  # lengths
_BLOCK_NUMBERS = 2**18  # correlations worked on at once


@dataclass(frozen=True)
class Hyperparameters:
    """`nugget`, `slope` and `leeway` are variances, relative to that of the process.

    The last `temporal` axes have a kernel factor of their own, so that it separates from the rest.
    """

    lengths: Array
    nugget: float = 1e-10
    slope: float = 0.0  # of a random linear trend
    leeway: float = 0.0  # of the misfit allowed at a point, for each unit of its remoteness
    kernel: Kernel = SQUARED_EXPONENTIAL
    temporal: int = 0
    # How far each other axis moves the response along the last, in that one's lengths: a resonance
    # or a wave whose timing depends on the inputs. For the squared exponential kernel only.
    shear: Array | None = None
    # How fast the logarithm of the response's amplitude grows along each axis that is not temporal.
    growth: Array | None = None

    def amplitude(self, points: Array) -> Array:
        if self.growth is None:
            return np.ones(len(points))
        return np.exp(np.clip(points[:, : len(self.growth)] @ self.growth, -5, 5))

    def scaled(self, points: Array) -> Array:
        scaled = points / self.lengths
        if self.shear is not None:
            scaled[:, -1] -= points[:, :-1] @ self.shear
        return scaled

    @property
    def groups(self) -> list[slice]:
        split = len(self.lengths) - self.temporal
        if self.kernel is SQUARED_EXPONENTIAL or not 0 < split < len(self.lengths):
            return [slice(None)]
        return [slice(None, split), slice(split, None)]

    def correlation(self, a: Array, b: Array) -> Array:
        """Without trend or nugget."""
        return self.between(self.scaled(a), self.scaled(b)) * np.outer(
            self.amplitude(a), self.amplitude(b)
        )

    def between(self, a: Array, b: Array) -> Array:
        """The correlation between scaled points."""
        first, *others = (self.factor(a[:, group], b[:, group]) for group in self.groups)
        for factor in others:
            first *= factor
        return first

    def factor(self, a: Array, b: Array) -> Array:
        """The correlation between scaled points, over whichever axes they have."""
        return self.kernel.correlation(squared_distances(a, b))


def inverse_cholesky(matrix: Array) -> Array | None:
    """The inverse of the lower Cholesky factor; None if rounding leaves no such factor."""
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    return None if failed else lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


class GaussianProcess:
    """`remoteness` says, for each point, how little an exact fit matters there."""

    def __init__(
        self, points: Array, values: Array, hyper: Hyperparameters, remoteness: Array | float = 0.0
    ) -> None:
        self.points, self.values, self.hyper = points, values, hyper
        self.spread = float(values.std()) or 1.0
        count, self._scaled = len(points), hyper.scaled(points)
        covariance = hyper.correlation(points, points) + hyper.slope * points @ points.T
        self._nugget = hyper.nugget
        identity, slack = np.eye(count), hyper.leeway * remoteness
        while (whiten := inverse_cholesky(covariance + identity * (self._nugget + slack))) is None:
            self._nugget = max(10 * self._nugget, 1e-14)

        ones, whitened = whiten.sum(axis=1), whiten @ (values - values[0])
        self._trend_precision = float(ones @ ones)
        offset = float(ones @ whitened) / self._trend_precision
        self.trend = float(values[0]) + offset
        residual = whitened - offset * ones
        self.variance = float(residual @ residual) / max(count - 1, 1)
        self._alpha = whiten.T @ residual
        # One product with a row of correlations gives all that the mean and the variance need.
        self._map = np.column_stack([whiten.T, whiten.T @ ones, self._alpha])
        self._linear_map = hyper.slope * points.T @ self._map
        self._map *= hyper.amplitude(points)[:, None]
        self._alpha = self._map[:, -1].copy()

    def mean(self, points: Array) -> Array:
        def block_mean(block: Array) -> Array:
            return self._correlations(block) @ self._alpha

        smooth = np.concatenate(map_on_threads(block_mean, self._blocks(points)))
        return self.trend + smooth + points @ self._linear_map[:, -1]

    def mean_on_grid(self, rows: Array, columns: Array) -> Array:
        """The mean at every pair of leading axes (`rows`) and temporal ones, as one product."""
        hyper, known = self.hyper, self._scaled
        leading, temporal = slice(None, rows.shape[1]), slice(rows.shape[1], None)
        across = hyper.factor(rows / hyper.lengths[leading], known[:, leading]) * self._alpha
        across *= hyper.amplitude(rows)[:, None]
        instants = columns / hyper.lengths[temporal]
        if hyper.shear is None:
            mean = across @ hyper.factor(instants, known[:, temporal]).T
        else:
            mean = _sheared(across, rows @ hyper.shear, instants[:, 0], known[:, -1])
        gradient = self._linear_map[:, -1]
        mean += (self.trend + rows @ gradient[leading])[:, None]
        mean += columns @ gradient[temporal]
        return mean

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        mean, variance = np.hstack(map_on_threads(self._predict_block, self._blocks(points)))
        return mean, np.sqrt(variance)

    def covariance(self, points: Array) -> Array:
        """Of the errors at these points, nugget aside."""
        mapped = self._mapped(points)
        prior = self.hyper.correlation(points, points) + self.hyper.slope * points @ points.T
        explained, trend = mapped[:, :-2], 1 - mapped[:, -2]
        unexplained = (
            prior - explained @ explained.T + np.outer(trend, trend) / self._trend_precision
        )
        return self.variance * unexplained

    @property
    def noise_variance(self) -> float:
        return self.variance * self._nugget

    def _predict_block(self, points: Array) -> Array:
        mapped = self._mapped(points)
        explained = np.einsum("ij,ij->i", mapped[:, :-2], mapped[:, :-2])
        prior = self.hyper.amplitude(points) ** 2 + self.hyper.slope * np.einsum(
            "ij,ij->i", points, points
        )
        unexplained = prior - explained + (1 - mapped[:, -2]) ** 2 / self._trend_precision
        variance = self.variance * (np.maximum(unexplained, 0) + self._nugget)
        return np.array([self.trend + mapped[:, -1], variance])

    def _correlations(self, points: Array) -> Array:
        correlations = self.hyper.between(self.hyper.scaled(points), self._scaled)
        if self.hyper.growth is not None:
            correlations *= self.hyper.amplitude(points)[:, None]
        return correlations

    def _mapped(self, points: Array) -> Array:
        mapped = self._correlations(points) @ self._map
        if self.hyper.slope:
            mapped += points @ self._linear_map
        return mapped

    def _blocks(self, points: Array) -> list[Array]:
        size = max(_BLOCK_NUMBERS // len(self.points), 256)
        return [points[rows] for rows in slices(len(points), size)] or [points]


def _sheared(weights: Array, delays: Array, instants: Array, centres: Array) -> Array:
    """The sum over centres of weight * exp(-(instant - delay - centre)^2 / 2), by row and instant.

    The square is multiplied out, which leaves a matrix product. Instants are taken a stretch at a
    time, and measured from its middle, so that no factor overflows.
    """
    total = np.zeros((len(delays), len(instants)))
    delays = np.clip(delays, -_LONGEST_DELAY, _LONGEST_DELAY)[:, None]
    stretches = (instants // _LONGEST_DELAY).astype(int)
    for stretch in np.unique(stretches):
        middle, chosen = (stretch + 0.5) * _LONGEST_DELAY, np.flatnonzero(stretches == stretch)
        near = np.abs(centres - middle) < _LONGEST_DELAY / 2 + np.abs(delays).max() + 9
        times, places = instants[chosen] - middle, centres[near] - middle
        left = weights[:, near] * np.exp(-delays * (places + delays / 2))
        right = np.exp(-((times - places[:, None]) ** 2) / 2)
        total[:, chosen] = (left @ right) * np.exp(delays * times)
    return total
