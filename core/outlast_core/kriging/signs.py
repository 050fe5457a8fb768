"""The signs that make magnitudes likeliest as one smooth function: eq. 5.21 of docs/theory.md.

With n points, `magnitudes` and `signs` have shape (n,), and a `covariance` (n, n).
"""

import numpy as np
from scipy import linalg

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.conditioning import conditioned
from outlast_core.kriging.hyperparameters import Hyperparameters

_LEAST_NUGGET = 1e-8  # with less, one wrong sign would outweigh all else
_ROUNDING = 1e-13  # of a covariance's trace: a nugget with which it can surely be factorized
_SMOOTHING_NUGGET, _SMOOTHINGS = 0.03, 8  # loose enough for a cluster of points to change sides


def covariance_for_signs(hyper: Hyperparameters, points: Array) -> Array:
    """Eq. 5.1, with a random constant in place of the trend."""
    covariance = hyper.covariance(points) + 1
    nugget = max(hyper.nugget, _LEAST_NUGGET, _ROUNDING * covariance.trace())
    return covariance + nugget * np.eye(len(points))


def smoothest(covariance: Array, magnitudes: Array, guesses: Array) -> Array:
    """Of `guesses` (n, guesses), the first of those that are likeliest."""
    values = guesses * magnitudes[:, None]
    squares = np.sum(values * _solve(covariance, values), axis=0)
    return guesses[:, squares.argmin()]


def smoothed(covariance: Array, magnitudes: Array, guesses: Array) -> Array:
    """Each guess (n, guesses) is smoothed and its signs are read again, as in Gerchberg and
    Saxton's (1972) phase retrieval."""
    loose = covariance + _SMOOTHING_NUGGET * np.eye(len(magnitudes))
    smoother = _solve(loose, covariance)
    for _ in range(_SMOOTHINGS):
        guesses = signs_of(smoother @ (guesses * magnitudes[:, None]))
    return guesses


def completed(covariance: Array, magnitudes: Array, signs: Array, known: Mask) -> Array:
    """Keeps the `known` signs. Of the others the surest is settled first, by Kriging on all that
    are settled."""
    signs, open_rows = signs.copy(), np.flatnonzero(~known)
    gains = _solve(covariance[known][:, known], covariance[known][:, ~known])
    mean: Array = (signs * magnitudes)[known] @ gains
    remaining: Array = covariance[~known][:, ~known] - covariance[~known][:, known] @ gains
    settled, sizes = np.zeros(len(open_rows), bool), magnitudes[open_rows]
    for _ in open_rows:
        variances = np.maximum(remaining.diagonal(), _LEAST_NUGGET)
        log_odds = 2 * np.abs(mean) * sizes / variances
        row = int(np.where(settled, -1, log_odds).argmax())
        sign = signs[open_rows[row]] = 1 if mean[row] >= 0 else -1
        mean, remaining = conditioned(mean, remaining, row, sign * sizes[row], variances[row])
        settled[row] = True
    return signs


def signs_of(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)


def _solve(covariance: Array, columns: Array) -> Array:
    return linalg.cho_solve(linalg.cho_factor(covariance), columns)
