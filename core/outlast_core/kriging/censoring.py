"""Values of which only the side is known: eqs. 5.12 and 5.13 of docs/theory.md.

Expectation propagation (Minka, 2001; Rasmussen and Williams, 2006, section 3.6) replaces each by
a noisy pseudo-value, its site, so that ordinary Kriging applies. All sites are updated at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.conditioning import conditioned
from outlast_core.kriging.gaussian_process import inverse_cholesky

CERTAIN = 30.0  # standard deviations; further, the moments of a normal tail are lost to rounding
ONE_SIDED_FROM = 1.25  # standard deviations beyond the level of a regression (eq. 5.18)
_IDLE_BOUND = 3.0  # standard deviations away, from which a bound changes nothing
_MOST_SWEEPS = 40
_STEP = 0.6  # of each update; whole ones oscillate where many sites say the same
_MORE_DAMPING, _LEAST_STEP = 0.6, 0.1  # after each update that moved more than the one before
_DIVERGED, _WORTHLESS = 1.0, 1e5  # a last move, and the nats that such sites are charged
_SETTLED = 0.02  # standard deviations by which an update may still move a value
_LEAST_INFORMATION = 1e-7  # keeps a site's variance within what rounding can subtract again
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Sites:
    """Both arrays have an entry for every point. An exact value is itself, with no variance."""

    values: Array
    variances: Array
    # What to add to the pseudo-values' negative log likelihood to get that of the sides: eq. 5.13.
    correction: float = 0.0


def mills_ratio(z: Array) -> Array:
    """phi(z) / Phi(z): the mean of a standard normal variable that is known to exceed -z."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def bound_information(z: Array) -> Array:
    """The part of its variance that a call is expected to remove, if the value is seen only where
    it passes a level this many standard deviations away."""
    z = np.clip(z, -CERTAIN, CERTAIN)
    return 1 - special.ndtr(z) * (1 - mills_ratio(z) * (z + mills_ratio(z)))


def one_sided(deviation: Array, depth: Array, start: float) -> Array:
    """Eq. 5.18. Sides leave the depth beyond a level open on one side only, which a normal
    distribution cannot say: its tail reaches back across the level. So from `start` standard
    deviations on, the score is taken to grow as the cube of the depth."""
    return deviation / np.maximum(depth / deviation / start, 1) ** 2


def _site(mean: Array, variance: Array, side: Array | int, z: Array) -> tuple[Array, Array, Array]:
    """Eq. 5.12: the pseudo-value, its variance and its information, of a bound that this
    prediction keeps by z standard deviations."""
    ratio = mills_ratio(z)
    information = np.clip(ratio * (z + ratio), _LEAST_INFORMATION, 1 - _LEAST_INFORMATION)
    value = mean + side * np.sqrt(variance) * ratio / information
    return value, variance * (1 - information) / information, information


def sites_in_turn(
    mean: Array, covariance: Array, noise_variance: float, levels: Array, side: int
) -> tuple[Indices, Sites, float]:
    """For predictions that all lie on one `side` of their levels, by a single sweep that takes the
    most telling bound first. Gives the rows that tell anything, their sites, and the negative log
    probability of the bounds."""
    rows: list[int] = []
    sites, score, covariance = [], 0.0, covariance.copy()
    for _ in levels:
        deviations = np.sqrt(np.maximum(covariance.diagonal(), 0) + noise_variance)
        scores = side * (mean - levels) / deviations
        scores[rows] = np.inf
        row = int(scores.argmin())
        if scores[row] > _IDLE_BOUND:
            break
        deviation, z = deviations[row], np.maximum(scores[row], -CERTAIN)
        value, variance, _ = _site(mean[row], deviation**2, side, z)
        rows.append(row)
        sites.append((value, variance))
        score -= special.log_ndtr(scores[row])
        # Rounding may have left correlations beyond 1.
        covariance[row] = covariance[row].clip(-deviation * deviations, deviation * deviations)
        mean, covariance = conditioned(mean, covariance, row, float(value), deviation**2 + variance)
    return np.array(rows, np.intp), Sites(*np.reshape(sites, (-1, 2)).T), float(score)


def fit_sites(
    covariance: Array, values: Array, sides: Array, start: Sites | None = None
) -> Sites | None:
    """A value lies above its entry of `values` where `sides` is 1, and below it where that is -1.

    None if the covariance cannot be factorized.
    """
    censored = np.flatnonzero(sides)
    side, level = sides[censored], values[censored]
    sites = start or Sites(values + sides, 1.0 * np.abs(sides))
    pseudo_values, variances = sites.values.copy(), sites.variances.copy()
    step, last_change = _STEP, np.inf
    for sweep in range(_MOST_SWEEPS + 1):
        whiten = inverse_cholesky(covariance + np.diag(variances))
        if whiten is None:
            return None
        # Each site's cavity is its leave-one-out prediction (Rasmussen and Williams, eq. 5.12).
        ones = whiten.sum(axis=1)
        projected = whiten - np.outer(ones, ones @ whiten / (ones @ ones))
        columns = projected[:, censored]
        total_variance = 1 / np.einsum("ij,ij->j", columns, columns)
        old_value, old_variance = pseudo_values[censored], variances[censored]
        mean = old_value - (projected @ pseudo_values) @ columns * total_variance
        variance = np.maximum(total_variance - old_variance, 1e-12 * total_variance)

        z = side * (mean - level) / np.sqrt(variance)
        new_value, new_variance, information = _site(mean, variance, side, z)

        old_information = variance / total_variance
        moved = information * (new_value - mean) - old_information * (old_value - mean)
        change = np.abs(moved) / np.sqrt(variance) + np.abs(information - old_information)
        if change.max() < _SETTLED or sweep == _MOST_SWEEPS:
            break
        if change.max() > max(last_change, _DIVERGED):
            step = max(_MORE_DAMPING * step, _LEAST_STEP)
        last_change = change.max()
        old_weight, new_weight = (1 - step) / old_variance, step / new_variance
        variances[censored] = 1 / (old_weight + new_weight)
        weighted = old_weight * old_value + new_weight * new_value
        pseudo_values[censored] = weighted * variances[censored]

    if change.max() > _DIVERGED:  # eq. 5.13 could then be any number, and a search would seek it
        return Sites(pseudo_values, variances, _WORTHLESS)
    log_site = -((old_value - mean) ** 2 / total_variance + np.log(total_variance)) / 2
    correction = float(np.sum(log_site - _LOG_ROOT_TWO_PI - special.log_ndtr(z)))
    return Sites(pseudo_values, variances, correction)
