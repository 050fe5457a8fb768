"""Hyperparameters by restricted maximum likelihood, with weak priors and analytic gradients.

Axes are taken to be scaled to about unit spread. Parameters are searched in log space.
"""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.gaussian_process import GaussianProcess, Hyperparameters, inverse_cholesky
from outlast_core.kriging.kernels import SQUARED_EXPONENTIAL, Kernel, squared_distances

_LENGTHS = (np.log(0.02), np.log(3e3))
_NUGGETS = (np.log(1e-12), np.log(0.3))
_SLOPES = (np.log(1e-8), np.log(1e4))
_NOISE_PENALTY = 0.15  # for each factor of e: a simulator is presumed to be deterministic


@dataclass(frozen=True)
class Fit:
    hyper: Hyperparameters
    score: float  # the negative log posterior; comparable between fits to the same values


def first_guess(
    axes: int, kernel: Kernel = SQUARED_EXPONENTIAL, temporal: int = 0, stretch: float = 1.0
) -> Hyperparameters:
    return Hyperparameters(
        np.full(axes, stretch * _usual_length(axes)), 1e-10, 1e-2, kernel, temporal
    )


def fit_gaussian_process(
    points: Array, values: Array, start: Hyperparameters | None = None
) -> GaussianProcess:
    """The best of a few searches: from `start`, and from a short and a long length."""
    starts = [first_guess(points.shape[1], stretch=stretch) for stretch in (0.25, 1.5)]
    fits = [optimized(points, values, hyper) for hyper in [*starts, *filter(None, [start])]]
    return GaussianProcess(points, values, min(fits, key=lambda fit: fit.score).hyper)


def optimized(points: Array, values: Array, start: Hyperparameters, steps: int = 30) -> Fit:
    from scipy.optimize import minimize

    spread = float(values.std())
    if not spread > 1e-14 * np.abs(values).max() or len(values) < 3:
        return Fit(start, 0.0)
    scaled = (values - values.mean()) / spread
    bounds = np.array([*[_LENGTHS] * points.shape[1], _NUGGETS, _SLOPES])
    logs = np.clip(np.log([*start.lengths, start.nugget, max(start.slope, 1e-8)]), *bounds.T)
    found = minimize(
        lambda x: _score(points, scaled, _unpacked(start, x)),
        logs,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "ftol": 1e-4, "gtol": 0.02},
    )
    return Fit(_unpacked(start, found.x), float(found.fun) + (len(values) - 1) * np.log(spread))


def _unpacked(like: Hyperparameters, logs: Array) -> Hyperparameters:
    *lengths, nugget, slope = np.exp(logs)
    return replace(like, lengths=np.array(lengths), nugget=float(nugget), slope=float(slope))


def _usual_length(axes: int) -> float:
    return 2 * np.sqrt(max(axes, 1))


def _score(points: Array, values: Array, hyper: Hyperparameters) -> tuple[float, Array]:
    """With the trend and the process variance integrated out; Rasmussen and Williams, eq. 5.9."""
    count, scaled = len(points), points / hyper.lengths
    squares = [np.maximum(squared_distances(scaled[:, g], scaled[:, g]), 0) for g in hyper.groups]
    correlation = np.prod([hyper.kernel.correlation(q.copy()) for q in squares], axis=0)
    linear = hyper.slope * points @ points.T
    covariance = correlation + linear
    covariance.flat[:: count + 1] += hyper.nugget
    whiten = inverse_cholesky(covariance)
    if whiten is None:
        return 1e6, np.append(np.ones(points.shape[1]), [-1.0, 1.0])

    ones, whitened = whiten.sum(axis=1), whiten @ values
    residual = whitened - ones * (ones @ whitened) / (ones @ ones)
    variance = max(residual @ residual / (count - 1), 1e-300)
    score = (count - 1) / 2 * np.log(variance) - np.log(whiten.diagonal()).sum()
    score += np.log(ones @ ones) / 2

    alpha, trend = whiten.T @ residual, whiten.T @ ones
    weights = whiten.T @ whiten - np.outer(trend, trend / (ones @ ones))
    weights -= np.outer(alpha, alpha / variance)
    by_length = []
    for group, q in zip(hyper.groups, squares, strict=True):
        pulls, x = weights * correlation * hyper.kernel.falloff(q), scaled[:, group]
        # The sum of pulls * (x_i - x_j)^2 over all pairs, without forming the differences.
        by_length.append(2 * (pulls.sum(axis=1) @ x**2 - (x * (pulls @ x)).sum(axis=0)))
    by_variance = [
        hyper.nugget * weights.trace() / 2 + _NOISE_PENALTY,
        (weights * linear).sum() / 2,
    ]
    penalty, by_penalty = _length_penalty(np.log(hyper.lengths))
    score += penalty + _NOISE_PENALTY * (np.log(hyper.nugget) - _NUGGETS[0])
    return float(score), np.append(np.concatenate(by_length) + by_penalty, by_variance)


def _length_penalty(logs: Array) -> tuple[float, Array]:
    """Lengths are expected to be alike, with heavy tails for an axis that does not matter."""
    if not len(logs):
        return 0.0, logs
    level = (logs.mean() - np.log(_usual_length(len(logs)))) / 1.5
    apart = logs - logs.mean()
    pulls = 3 * apart / (3 + apart**2)
    penalty = level**2 / 2 + 1.5 * np.log1p(apart**2 / 3).sum()
    return float(penalty), level / 1.5 / len(logs) + pulls - pulls.mean()
