"""Hyperparameters by restricted maximum likelihood, with analytic gradients: eqs. 5.7 and 5.8 of
docs/theory.md."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array
from outlast_core.kriging import priors
from outlast_core.kriging.censoring import Sites, fit_sites
from outlast_core.kriging.gaussian_process import GaussianProcess, inverse_cholesky
from outlast_core.kriging.hyperparameters import Hyperparameters, first_guess
from outlast_core.kriging.kernels import squared_distances, worth_compiling
from outlast_core.kriging.priors import RATE_UNITS, Scale

_LARGEST_FAR_ERROR = 0.1  # of the distance from the limit; beyond it, a value's side is unsafe
_UNFACTORIZABLE = 1e6  # the score of a covariance that rounding has made singular


@dataclass(frozen=True)
class Observations:
    """Where `sides` is 1 or -1, the true value lies somewhere above or below the one given."""

    points: Array  # (points, axes)
    values: Array
    distances: Array | float = 0.0  # from each value to the nearest limit
    sides: Array | None = None

    @cached_property
    def spread(self) -> float:
        return float(self.values.std()) or 1.0

    @cached_property
    def standardized(self) -> Array:
        return (self.values - self.values.mean()) / self.spread

    @cached_property
    def products(self) -> Array:
        """(points, points): x . x' of eq. 5.1."""
        return self.points @ self.points.T

    @cached_property
    def exact_count(self) -> int:
        return len(self.values) if self.sides is None else int(np.sum(self.sides == 0))

    @cached_property
    def scale(self) -> Scale:
        if self.exact_count:
            return Scale.VALUES
        return Scale.LEVELS if np.ptp(self.values) else Scale.NONE

    def far_nuggets(self, hyper: Hyperparameters) -> Array:
        """Eq. 5.4."""
        return hyper.far_nugget * self._squared_distances

    @cached_property
    def _squared_distances(self) -> Array:
        return np.square(self.distances / self.spread) + np.zeros(len(self.values))


@dataclass(frozen=True)
class Fit:
    hyper: Hyperparameters
    score: float  # the negative log posterior; comparable between fits to the same values
    sites: Sites | None = None  # of the standardized values

    def process(self, observed: Observations) -> GaussianProcess:
        hyper, nuggets = self.hyper, observed.far_nuggets(self.hyper)
        if self.sites is None:
            return GaussianProcess(observed.points, observed.values, hyper, nuggets)
        values = observed.values.mean() + observed.spread * self.sites.values
        nuggets = nuggets + self.sites.variances / hyper.variance
        variance = hyper.variance * observed.spread**2
        return GaussianProcess(observed.points, values, hyper, nuggets, variance)


def fit_gaussian_process(
    points: Array, values: Array, start: Hyperparameters | None = None
) -> GaussianProcess:
    """The best of a few searches: from `start`, and from a short and a long length."""
    observed = Observations(points, values)
    starts = [first_guess(points.shape[1], stretch=stretch) for stretch in (0.25, 1.5)]
    fits = [optimized(observed, hyper) for hyper in [*starts, *filter(None, [start])]]
    return min(fits, key=lambda fit: fit.score).process(observed)


def optimized(
    observed: Observations, start: Hyperparameters, steps: int = 30, *, impartial: bool = False
) -> Fit:
    """An `impartial` search leaves out the presumption against noise."""
    from scipy.optimize import minimize

    values = observed.values
    constant = not values.std() > 1e-14 * np.abs(values).max()
    if observed.sides is None and (constant or len(values) < 3):
        return Fit(start, 0.0)
    posterior = Posterior(observed, start, impartial=impartial)
    bounds = posterior.bounds()
    minimize(
        posterior,
        np.clip(posterior.packed(start), *bounds.T),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "ftol": 1e-4, "gtol": 0.02},
    )
    units = max(observed.exact_count - 1, 0) * np.log(observed.spread)
    best = posterior.best
    return replace(best, score=best.score + units)


class Posterior:
    """The negative log posterior and its gradient, of hyperparameters shaped `like` these.

    They are packed as log lengths, the four log variances, shear, growth and the log main effects.
    It keeps the best that it has been asked for, whose sites start the next expectation
    propagation.
    """

    def __init__(
        self, observed: Observations, like: Hyperparameters, *, impartial: bool = False
    ) -> None:
        self._observed, self._like, self._impartial = observed, like, impartial
        self._score = _UNFACTORIZABLE
        self._best: tuple[Hyperparameters, float, Sites | None] = like, like.variance, None

    @property
    def best(self) -> Fit:
        hyper, variance, sites = self._best
        return Fit(replace(hyper, variance=variance), self._score, sites)

    def packed(self, hyper: Hyperparameters) -> Array:
        variances = [hyper.nugget, hyper.slope, hyper.far_nugget, hyper.variance]
        logarithms = np.log(np.maximum([*hyper.lengths, *variances], 1e-300))
        rates = [RATE_UNITS * x for x in (hyper.shear, hyper.growth) if x is not None]
        main_effects = np.zeros(0) if hyper.main_effects is None else np.log(hyper.main_effects)
        return np.concatenate([logarithms, *rates, main_effects])

    def unpacked(self, packed: Array) -> Hyperparameters:
        like, axes, positive = self._like, len(self._like.lengths), np.exp(packed)
        first_rate = axes + len(priors.VARIANCES)
        rates, shears = packed[first_rate:] / RATE_UNITS, 0 if like.shear is None else axes - 1
        nugget, slope, far_nugget, variance = positive[axes:first_rate].tolist()
        return Hyperparameters(
            lengths=positive[:axes],
            nugget=nugget,
            slope=slope,
            far_nugget=far_nugget,
            kernel=like.kernel,
            temporal=like.temporal,
            shear=None if like.shear is None else rates[:shears],
            growth=None if like.growth is None else rates[shears : shears + len(like.growth)],
            variance=variance,
            main_effects=None if like.main_effects is None else positive[-2:],
        )

    def bounds(self) -> Array:
        axes, variances = len(self._like.lengths), priors.variance_bounds(self._observed.scale)
        rates = sum(len(x) for x in (self._like.shear, self._like.growth) if x is not None)
        main_effects = (
            [np.log(priors.MAIN_EFFECT_BOUNDS)] * 2 * (self._like.main_effects is not None)
        )
        logarithms = np.log([*priors.length_bounds(self._observed.scale, axes), *variances])
        return np.array([*logarithms, *[(-RATE_UNITS, RATE_UNITS)] * rates, *main_effects])

    def __call__(self, packed: Array) -> tuple[float, Array]:
        activity.advance()
        hyper = self.unpacked(packed)
        found = _likelihood(self._observed, hyper, self._best[-1])
        if found is None:
            # Shorter lengths and a larger nugget lead back to a matrix that can be factorized.
            back, axes = np.zeros(len(packed)), len(hyper.lengths)
            back[:axes], back[axes + priors.NUGGET], back[axes + priors.SLOPE] = 1, -1, 1
            return _UNFACTORIZABLE, back
        penalty, penalty_gradient = priors.prior(hyper, self._observed.scale)
        if self._impartial:
            penalty -= priors.nugget_prior(hyper)
            penalty_gradient[len(hyper.lengths) + priors.NUGGET] = 0
        score = found.score + penalty
        if score < self._score:
            self._score, self._best = score, (hyper, found.variance, found.sites)
        return score, found.gradient + penalty_gradient


class _Likelihood(NamedTuple):
    score: float  # eq. 5.7
    gradient: Array  # eq. 5.8 (Rasmussen and Williams, 2006, eq. 5.9)
    variance: float  # of the process
    sites: Sites | None


def _likelihood(
    observed: Observations, hyper: Hyperparameters, sites: Sites | None
) -> _Likelihood | None:
    """None if the covariance cannot be factorized. With few points, it is the number of array
    operations that counts."""
    points, values, count = observed.points, observed.standardized, len(observed.values)
    scaled, groups = hyper.scaled(points), hyper.groups
    squares = [squared_distances(scaled[:, group], scaled[:, group]).clip(0) for group in groups]
    correlation, *alone = _effects(hyper, points, squares)
    if alone:
        correlation += alone[0] + alone[1]
    linear, far_nuggets = hyper.slope * observed.products, observed.far_nuggets(hyper)
    prior = correlation + linear
    prior.flat[:: count + 1] += hyper.nugget + far_nuggets

    covariance = prior
    if observed.sides is not None:
        sites = fit_sites(hyper.variance * prior, values, observed.sides, sites)
        if sites is None:
            return None
        values, covariance = sites.values, prior + np.diag(sites.variances / hyper.variance)
    whiten = inverse_cholesky(covariance)
    if whiten is None:
        return None
    ones, whitened = whiten.sum(axis=1), whiten @ values
    precision = float(ones @ ones)  # of the trend
    residual = whitened - float(ones @ whitened) / precision * ones
    squared_norm = max(float(residual @ residual), 1e-300)
    variance = squared_norm / (count - 1) if sites is None else hyper.variance
    score = (squared_norm / variance + (count - 1) * math.log(2 * math.pi * variance)) / 2
    score += math.log(precision) / 2 - float(np.log(whiten.diagonal()).sum())
    score += 0.0 if sites is None else sites.correction

    # Unchecked, the far nugget would explain every value as an error about the limit itself.
    too_loose = hyper.far_nugget * variance / _LARGEST_FAR_ERROR**2
    excess = math.log(too_loose) if too_loose > 1 and far_nuggets.any() else 0.0
    score += count * excess**2 / 2
    by_excess = count * excess

    # Each derivative is half the sum of `weights` times that of the covariance.
    alpha, trend = residual @ whiten, ones @ whiten
    through_variance = 1 + 2 * by_excess / (count - 1) if sites is None else 1
    weights, vectors = whiten.T @ whiten, np.array([trend, alpha])
    weights -= vectors.T * [1 / precision, through_variance / variance] @ vectors
    by_variances = [
        hyper.nugget * weights.trace() / 2,
        np.vdot(weights, linear) / 2,
        weights.diagonal() @ far_nuggets / 2 + by_excess,
        0.0 if sites is None else np.vdot(weights, prior) / 2 + by_excess,
    ]
    # Entry (k, m) is the sum over all pairs of pulls * (x_k - x'_k) * (scaled_m - scaled'_m).
    moments, weighted = np.zeros((points.shape[1],) * 2), weights * correlation
    # The terms that each factor enters: all but the other's main effect.
    terms = [weighted - weights * other for other in alone[::-1]] or [weighted] * len(squares)
    for group, q, term in zip(groups, squares, terms, strict=True):
        pulls, x = term * hyper.kernel.falloff(q), scaled[:, group]
        moments[:, group] = points.T @ (pulls.sum(axis=1, keepdims=True) * x - pulls @ x)
    moments *= 2
    gradient = [moments.diagonal() / hyper.lengths, np.array(by_variances)]
    if hyper.shear is not None:
        gradient.append(moments[:-1, -1] / RATE_UNITS)
    if hyper.growth is not None:
        gradient.append(weighted.sum(axis=1) @ hyper.log_amplitude_gradient(points) / RATE_UNITS)
    if alone:
        own = np.array([np.vdot(weights, each) for each in alone])
        gradient.append((own - np.multiply(hyper.shares[1:], weighted.sum())) / 2)
    return _Likelihood(score, np.concatenate(gradient), variance, sites)


def _effects(hyper: Hyperparameters, points: Array, squares: list[Array]) -> list[Array]:
    """The terms of eq. 5.1 but for the trend: the joint effect, and any main effects."""
    effects = [hyper.kernel.correlation(q.copy(), worth_compiling(len(q))) for q in squares]
    if hyper.main_effects is None:
        effects = [hyper.joined(*effects)]
    else:
        products = zip(hyper.shares, [effects[0] * effects[1], *effects], strict=True)
        effects = [share * each for share, each in products]
    if hyper.growth is not None:
        amplitudes = np.outer(*[hyper.amplitude(points)] * 2)
        for each in effects:
            each *= amplitudes
    return effects
