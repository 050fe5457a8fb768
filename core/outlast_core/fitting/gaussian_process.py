"""A stationary Gaussian process's mean, spread and correlation, by maximum likelihood.

For a given correlation length and share of noise, the likeliest mean and variance have closed
forms, so only those two are searched, as logarithms. Times may be spaced in any way.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.fitting.data import Estimate, Numbers, Series, in_time_order
from outlast_core.fitting.goodness import REJECTED_BELOW, GoodnessOfFit, normality

CORRELATIONS: dict[str, Callable[[Array], Array]] = {
    "squared_exponential": lambda r: np.exp(-np.minimum(r**2, 50)),
    "exponential": lambda r: np.exp(-np.minimum(r, 50)),
    "matern32": lambda r: (1 + (s := np.minimum(3**0.5 * r, 50))) * np.exp(-s),
    "matern52": lambda r: (1 + (s := np.minimum(5**0.5 * r, 50)) + s**2 / 3) * np.exp(-s),
}

_FEWEST_READINGS = 10
_MOST_SERIES = 500
# A longer record is cut into blocks, taken as independent, and a very long one is sampled.
_EXACT_UP_TO = 400
_BLOCK = 128
_MOST_READINGS = 3072
_READINGS_PER_LENGTH = 8
# A smooth process read closely and exactly has a singular matrix. Noise of this share of the spread
# is added to the readings as well as to the model, so that the model stays true and unbiased.
_DITHER = 1e-3
_LOG_DITHER = 2 * np.log(_DITHER)


@dataclass(frozen=True)
class FittedGaussianProcess:
    correlation: str
    mean: Estimate
    std: Estimate
    length: Estimate
    noise: float
    delta_bic: float


@dataclass(frozen=True)
class GaussianProcessFit:
    candidates: Sequence[FittedGaussianProcess]  # the chosen one first
    goodness: GoodnessOfFit
    warnings: Sequence[str]


class _Profile(NamedTuple):
    """The likeliest mean and variance for one correlation. Whitening undoes that correlation."""

    deviance: float  # -2 log likelihood
    mean: float
    variance: float
    ones: Array  # whitened
    times: Array  # whitened
    residuals: Array  # whitened


def fit_gaussian_process(
    records: Sequence[tuple[Numbers, Numbers]], correlation: str | None = None
) -> GaussianProcessFit:
    series = in_time_order(records)
    values = _all_values(series)
    centre, spread = float(values.mean()), float(values.std())
    dither = np.random.default_rng(0)
    blocks = _blocks(
        [Series(t, (x - centre) / spread + dither.normal(0, _DITHER, len(x))) for t, x in series]
    )
    count = sum(len(block.times) for block in blocks)
    spacing = float(np.quantile(np.concatenate([np.diff(block.times) for block in blocks]), 0.1))
    span = max(float(np.ptp(block.times)) for block in blocks)
    log_lengths = np.linspace(np.log(spacing / 4), np.log(3 * span), 12)

    fits = [
        _fit(_Likelihood(blocks, name), log_lengths, centre, spread)
        for name in ([correlation] if correlation else CORRELATIONS)
    ]
    fits.sort(key=lambda fit: fit[0].delta_bic)
    best, profile = fits[0]
    uncorrelated = count * np.log(np.concatenate([block.values for block in blocks]).var())
    if best.delta_bic >= uncorrelated:
        raise InvalidStudy.at(
            "series",
            f"readings {spacing:.3g} apart show no correlation, so its length cannot be estimated; "
            "use a finer or longer record, or fit a distribution",
        )
    candidates = [replace(fit, delta_bic=fit.delta_bic - best.delta_bic) for fit, _ in fits]
    if count < len(values) and sum(np.ptp(times) for times, _ in series) > 200 * best.length.value:
        # So long a record's own moments are better than those of the part that was sampled.
        candidates = [_with_moments(fit, centre, spread) for fit in candidates]
    goodness = normality(profile.residuals)
    return GaussianProcessFit(
        candidates, goodness, list(_warnings(candidates[0], profile, goodness, series, spread))
    )


def _all_values(series: list[Series]) -> Array:
    count = sum(len(times) for times, _ in series)
    if count < _FEWEST_READINGS or min(len(times) for times, _ in series) < 2:
        raise InvalidStudy.at(
            "series", f"a fit needs {_FEWEST_READINGS} or more readings, and two in each series"
        )
    if len(series) > _MOST_SERIES:
        raise InvalidStudy.at("series", f"the limit is {_MOST_SERIES}, and there are {len(series)}")
    values = np.concatenate([values for _, values in series])
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise InvalidStudy.at("series", f"all values are {values[0]:g}; make it a constant")
    return values


def _blocks(series: list[Series]) -> list[Series]:
    if sum(len(times) for times, _ in series) <= _EXACT_UP_TO:
        return series
    blocks = []
    for times, values in series:
        # Thinning makes a block span many correlation lengths, and so nearly independent.
        stride = max(1, min(_memory(values) // _READINGS_PER_LENGTH, len(times) // _BLOCK))
        kept = np.arange(0, len(times), stride)
        parts = np.array_split(kept, -(-len(kept) // _BLOCK))
        blocks += [Series(times[part], values[part]) for part in parts]
    share = _MOST_READINGS / sum(len(block.times) for block in blocks)
    chosen = np.linspace(0, len(blocks) - 1, round(len(blocks) * min(share, 1)))
    return [blocks[index] for index in chosen.round().astype(int)]


def _memory(values: Array) -> int:
    """After how many readings the correlation has fallen to 1/e of that between neighbours."""
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    covariance = np.fft.irfft(power)[1 : len(values)]
    return int(np.argmax(covariance < covariance[0] / np.e))


class _Likelihood:
    """A function of the log length and, if there is one, the log ratio of noise to variance."""

    def __init__(self, blocks: list[Series], correlation: str) -> None:
        self.correlation = correlation
        self.count = sum(len(block.times) for block in blocks)
        origin = min(block.times[0] for block in blocks)
        # Evenly spaced blocks have the same matrix, which is then factored once.
        alike: dict[bytes, list[Series]] = {}
        for block in blocks:
            alike.setdefault(np.diff(block.times).astype(np.float32).tobytes(), []).append(block)
        self._groups = [
            (
                np.abs(np.subtract.outer(group[0].times, group[0].times)),
                np.column_stack([c for t, x in group for c in (np.ones(len(t)), t - origin, x)]),
            )
            for group in alike.values()
        ]

    def __call__(self, point: Sequence[float] | Array) -> _Profile:
        noise = np.exp(point[1] if len(point) > 1 else _LOG_DITHER)
        whitened, log_determinant = [], 0.0
        for lags, columns in self._groups:
            matrix = CORRELATIONS[self.correlation](lags / np.exp(point[0]))
            matrix[np.diag_indices_from(matrix)] += noise
            factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            solved = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
            whitened.append(solved.reshape(-1, 3))
            log_determinant += 2 * np.log(factor.diagonal()).sum() * (columns.shape[1] // 3)
        ones, times, values = np.concatenate(whitened).T
        mean = ones @ values / (ones @ ones)
        residuals = values - mean * ones
        variance = residuals @ residuals / self.count
        deviance = self.count * np.log(variance) + log_determinant
        return _Profile(deviance, mean, variance, ones, times, residuals)


def _fit(
    likelihood: _Likelihood, log_lengths: Array, centre: float, spread: float
) -> tuple[FittedGaussianProcess, _Profile]:
    """One correlation function's fit, with its whole criterion in `delta_bic`."""

    def deviance(point: Sequence[float] | Array) -> float:
        return likelihood(point).deviance

    nearest = int(np.argmin([deviance([log_length]) for log_length in log_lengths]))
    bracket = log_lengths[np.clip([nearest - 1, nearest + 1], 0, len(log_lengths) - 1)]
    clean = optimize.minimize_scalar(
        lambda log_length: deviance([log_length]), bounds=bracket, options={"xatol": 1e-3}
    )
    # Noise hides the correlation between close readings, so with it the length can only be longer.
    start = np.array(min(((x, n) for x in log_lengths[nearest:] for n in (-9, -2)), key=deviance))
    noisy = optimize.minimize(
        deviance,
        start,
        method="Nelder-Mead",
        bounds=[(log_lengths[0], log_lengths[-1]), (_LOG_DITHER - 5, 1.5)],
        options={
            "initial_simplex": start - [[0, 0], [0.3, 0], [0, 2]],
            "xatol": 0.02,
            "fatol": 0.02,
        },
    )
    price = np.log(likelihood.count)
    # Where even the dither shows, a fixed ratio of noise would dictate the variance.
    dither_shows = abs(deviance([clean.x, _LOG_DITHER - 1]) - clean.fun) > 2
    point = noisy.x if dither_shows or noisy.fun + price < clean.fun else np.array([clean.x])

    profile = likelihood(point)
    std, length = spread * float(np.sqrt(profile.variance)), float(np.exp(point[0]))
    noise = std * float(np.exp(point[1] / 2)) if len(point) > 1 else 0.0
    errors = _relative_errors(likelihood, point)
    return FittedGaussianProcess(
        likelihood.correlation,
        mean=Estimate(centre + spread * profile.mean, std / float(np.linalg.norm(profile.ones))),
        std=Estimate(std, errors and std * errors[0]),
        length=Estimate(length, errors and length * errors[1]),
        noise=noise if noise > 3 * _DITHER * spread else 0.0,
        delta_bic=float(profile.deviance + price * len(point)),
    ), profile


def _relative_errors(likelihood: _Likelihood, point: Array) -> tuple[float, float] | None:
    """Standard errors of log std and log length, from the curvature of the likelihood."""
    size = 0.05
    steps = size * np.eye(len(point))

    def bend(a: Array, b: Array) -> float:
        corners = (point + a + b, point - a - b, point + a - b, point - a + b)
        return np.dot([likelihood(corner).deviance for corner in corners], [1, 1, -1, -1])

    information = np.array([[bend(a, b) for a in steps] for b in steps]) / (8 * size**2)
    if np.linalg.eigvalsh(information).min() <= 0:
        return None
    covariance = np.linalg.inv(information)
    slope = np.log([likelihood(point + a).variance / likelihood(point - a).variance for a in steps])
    slope /= 4 * size
    std_variance = 1 / (2 * likelihood.count) + slope @ covariance @ slope
    return float(np.sqrt(std_variance)), float(np.sqrt(covariance[0, 0]))


def _with_moments(fit: FittedGaussianProcess, mean: float, std: float) -> FittedGaussianProcess:
    without_noise = std * fit.std.value / float(np.hypot(fit.std.value, fit.noise))
    return replace(
        fit, mean=replace(fit.mean, value=mean), std=replace(fit.std, value=without_noise)
    )


def _warnings(
    fit: FittedGaussianProcess,
    profile: _Profile,
    goodness: GoodnessOfFit,
    series: list[Series],
    spread: float,
) -> Iterator[str]:
    if goodness.p_value < REJECTED_BELOW:
        yield "The test rejects a Gaussian process. Look for outliers or a skewed distribution."
    lengths = sum(np.ptp(times) for times, _ in series) / fit.length.value
    if lengths < 20:
        yield f"The record spans only {lengths:.2g} correlation lengths; every estimate is rough."
    ramp = profile.times - profile.ones * (profile.ones @ profile.times) / (
        profile.ones @ profile.ones
    )
    if (ramp @ profile.residuals) ** 2 > 9 * profile.variance * (ramp @ ramp):
        yield "A trend inflates std and length. Subtract it from the record, and add it to mean."
    elif not 0.8 < np.hypot(fit.std.value, fit.noise) / spread < 1.25:
        yield f"The readings' own standard deviation is {spread:.4g}, far from the fitted one."
    if fit.noise > 0.2 * fit.std.value:
        yield (
            f"Uncorrelated scatter of {fit.noise:.3g} is taken for measurement noise and left out "
            "of std. If it is real, add a second process with a short length."
        )
