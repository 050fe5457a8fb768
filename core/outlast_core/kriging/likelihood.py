"""Hyperparameters by restricted maximum likelihood, with weak priors and analytic gradients.

Axes are taken to be scaled to about unit spread. Parameters are searched in log space.
"""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.gaussian_process import GaussianProcess, Hyperparameters, inverse_cholesky
from outlast_core.kriging.kernels import SQUARED_EXPONENTIAL, Kernel, squared_distances

_LENGTHS = (0.02, 3e3)
_VARIANCES = ((1e-12, 0.3), (1e-8, 1e4), (1e-13, 1.0))  # nugget, slope, leeway
# For each factor of e: a simulator is presumed to be deterministic, and to be fitted exactly.
_VARIANCE_PENALTIES = np.array([0.25, 0.0, 0.1])
_SHEAR_PENALTY = 3.0  # nats for each further parameter
_GROWTH_SPREAD = 0.25  # of its normal prior
_SLOPE_UNITS = 3.0  # brings the curvature of shear and growth near that of a log length
_MOST_LEEWAY = 0.1  # the misfit, over the distance from the limit, beyond which a sign is unsafe


@dataclass(frozen=True)
class Fit:
    hyper: Hyperparameters
    score: float  # the negative log posterior; comparable between fits to the same values


def first_guess(
    axes: int, kernel: Kernel = SQUARED_EXPONENTIAL, temporal: int = 0, stretch: float = 1.0
) -> Hyperparameters:
    lengths = np.full(axes, stretch * _usual_length(axes))
    return Hyperparameters(lengths, 1e-10, 1e-2, kernel=kernel, temporal=temporal)


def fit_gaussian_process(
    points: Array, values: Array, start: Hyperparameters | None = None
) -> GaussianProcess:
    """The best of a few searches: from `start`, and from a short and a long length."""
    starts = [first_guess(points.shape[1], stretch=stretch) for stretch in (0.25, 1.5)]
    fits = [optimized(points, values, hyper) for hyper in [*starts, *filter(None, [start])]]
    return GaussianProcess(points, values, min(fits, key=lambda fit: fit.score).hyper)


def remoteness(values: Array, distances: Array | float) -> Array:
    """From each value's distance to the limit that it is compared with."""
    return np.square(distances / (values.std() or 1.0))


def optimized(
    points: Array,
    values: Array,
    start: Hyperparameters,
    steps: int = 30,
    distances: Array | float = 0.0,
) -> Fit:
    from scipy.optimize import minimize

    spread = float(values.std())
    if not spread > 1e-14 * np.abs(values).max() or len(values) < 3:
        return Fit(start, 0.0)
    scaled, remote = (values - values.mean()) / spread, remoteness(values, distances)
    bounds = np.array([*[_LENGTHS] * points.shape[1], *_VARIANCES])
    logs = np.log(np.clip([*start.lengths, start.nugget, start.slope, start.leeway], *bounds.T))
    slopes = _slopes(start)
    found = minimize(
        lambda x: _score(points, scaled, remote, _unpacked(start, x)),
        np.append(logs, _SLOPE_UNITS * slopes),
        jac=True,
        method="L-BFGS-B",
        bounds=[*np.log(bounds), *[(-_SLOPE_UNITS, _SLOPE_UNITS)] * len(slopes)],
        options={"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "ftol": 1e-4, "gtol": 0.02},
    )
    return Fit(_unpacked(start, found.x), float(found.fun) + (len(values) - 1) * np.log(spread))


def _unpacked(like: Hyperparameters, packed: Array) -> Hyperparameters:
    axes = len(like.lengths)
    sheared = 0 if like.shear is None else len(like.shear)
    lengths, variances, shear, growth = np.split(packed, [axes, axes + 3, axes + 3 + sheared])
    nugget, slope, leeway = np.exp(variances).tolist()
    return replace(
        like,
        lengths=np.exp(lengths),
        nugget=nugget,
        slope=slope,
        leeway=leeway,
        shear=None if like.shear is None else shear / _SLOPE_UNITS,
        growth=None if like.growth is None else growth / _SLOPE_UNITS,
    )


def _slopes(hyper: Hyperparameters) -> Array:
    """The parameters that are searched as they are, and not in log space."""
    return np.concatenate([[], *(x for x in (hyper.shear, hyper.growth) if x is not None)])


def _usual_length(axes: int) -> float:
    return 2 * np.sqrt(max(axes, 1))


def _score(
    points: Array, values: Array, remote: Array, hyper: Hyperparameters
) -> tuple[float, Array]:
    """With the trend and the process variance integrated out; Rasmussen and Williams, eq. 5.9."""
    count, scaled = len(points), hyper.scaled(points)
    squares = [np.maximum(squared_distances(scaled[:, g], scaled[:, g]), 0) for g in hyper.groups]
    correlation = hyper.kernel.correlation(squares[0].copy())
    for q in squares[1:]:
        correlation *= hyper.kernel.correlation(q.copy())
    if hyper.growth is not None:
        correlation *= np.outer(*[hyper.amplitude(points)] * 2)
    linear = hyper.slope * points @ points.T
    covariance = correlation + linear
    covariance.flat[:: count + 1] += hyper.nugget + hyper.leeway * remote
    whiten = inverse_cholesky(covariance)
    if whiten is None:
        return 1e6, np.array([*np.ones(points.shape[1]), -1.0, 1.0, 0.0, *(0 * _slopes(hyper))])

    ones, whitened = whiten.sum(axis=1), whiten @ values
    residual = whitened - ones * (ones @ whitened) / (ones @ ones)
    variance = max(residual @ residual / (count - 1), 1e-300)
    score = (count - 1) / 2 * np.log(variance) - np.log(whiten.diagonal()).sum()
    score += np.log(ones @ ones) / 2
    # Unchecked, leeway would explain every value as a misfit about the limit itself.
    excess = max(np.log(hyper.leeway * variance / _MOST_LEEWAY**2), 0) * bool(np.any(remote))
    score += count * excess**2 / 2

    alpha, trend = whiten.T @ residual, whiten.T @ ones
    weights = whiten.T @ whiten - np.outer(trend, trend / (ones @ ones))
    weights -= np.outer(alpha, alpha * (1 + 2 * count * excess / (count - 1)) / variance)
    # Entry (k, m) is the sum of pulls * (x_k - x'_k) * (scaled_m - scaled'_m) over all pairs.
    moments, weighted = np.zeros((points.shape[1],) * 2), weights * correlation
    for group, q in zip(hyper.groups, squares, strict=True):
        pulls, x = weighted * hyper.kernel.falloff(q), scaled[:, group]
        moments[:, group] = 2 * points.T @ (pulls.sum(axis=1)[:, None] * x - pulls @ x)
    by_variance = _VARIANCE_PENALTIES + np.array(
        [
            hyper.nugget * weights.trace() / 2,
            np.vdot(weights, linear) / 2,
            hyper.leeway * (weights.diagonal() * remote).sum() / 2 + count * excess,
        ]
    )
    penalty, by_penalty = _length_penalty(np.log(hyper.lengths))
    score += penalty + _VARIANCE_PENALTIES @ np.log([hyper.nugget, hyper.slope, hyper.leeway])
    gradient = np.append(moments.diagonal() / hyper.lengths + by_penalty, by_variance)
    if hyper.shear is not None:
        score += _SHEAR_PENALTY * len(hyper.shear)
        gradient = np.append(gradient, moments[:-1, -1] / _SLOPE_UNITS)
    if hyper.growth is not None:
        score += hyper.growth @ hyper.growth / _GROWTH_SPREAD**2 / 2
        by_growth = (
            weighted.sum(axis=1) @ points[:, : len(hyper.growth)] + hyper.growth / _GROWTH_SPREAD**2
        )
        gradient = np.append(gradient, by_growth / _SLOPE_UNITS)
    return float(score), gradient


def _length_penalty(logs: Array) -> tuple[float, Array]:
    """Lengths are expected to be alike, with heavy tails for an axis that does not matter."""
    if not len(logs):
        return 0.0, logs
    level = (logs.mean() - np.log(_usual_length(len(logs)))) / 1.5
    apart = logs - logs.mean()
    pulls = 3 * apart / (3 + apart**2)
    penalty = level**2 / 2 + 1.5 * np.log1p(apart**2 / 3).sum()
    return float(penalty), level / 1.5 / len(logs) + pulls - pulls.mean()
