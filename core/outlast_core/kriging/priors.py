"""Weak priors on the hyperparameters, and their bounds: eq. 5.9 of docs/theory.md.

Penalties are negative log densities, in nats.
"""

import math
from enum import Enum, auto

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.hyperparameters import Hyperparameters, usual_length

MAIN_EFFECT_BOUNDS = (1e-2, 1e6)
VARIANCES = NUGGET, SLOPE, FAR_NUGGET, PROCESS = range(4)  # in the order in which they are packed
RATE_UNITS = 3.0  # brings the curvature of shear and growth near that of a log length

_SHORTEST, _LONGEST = 0.02, 3e3  # lengths
_VARIANCE_BOUNDS = np.array([(1e-12, 0.3), (1e-8, 1e4), (1e-13, 1.0), (0.3, 1e8)])
# For each factor of e: a simulator is presumed to be deterministic, and to be fitted exactly.
_VARIANCE_PENALTIES = np.array([0.25, 0.0, 0.1, 0.0])
_LEVEL_SPREAD = 1.5  # of the normal prior on the mean log length
_LENGTH_FREEDOM = 3.0  # of the Student-like prior on each log length about that mean
# Each of many lengths rests on a few points, and free ones would fit the chance in those. So beyond
# this many axes, the scale of that prior falls in proportion, to this least one.
FEW_AXES, _LEAST_LENGTH_SCALE = 12, 0.4
_SHEAR_PENALTY = 3.0  # for each further parameter
_GROWTH_SPREAD = 0.25  # of its normal prior
_PENALTY_FOR_MAIN_EFFECTS = 2.0
_PENALTY_AGAINST_INTERACTION = 0.1  # for each factor of e by which a main effect outweighs it
_TREND_VARIANCE = 4.0  # of a constant that no exact value fixes, over that of all else
# The variance of a capacity (eq. 5.17), over that of the demand. Bisection never contradicts
# itself, so signs alone would take it to be zero; each factor of e less must earn this many nats.
_CAPACITY_BOUNDS = (1e-8, 1.0)
_PENALTY_FOR_A_SURE_CAPACITY = 1.0
# For the same reason, each factor of e by which a boundary's plane outweighs its bends.
_PENALTY_FOR_A_SURE_PLANE = 1.0


class Scale(Enum):
    """What the process variance is measured against."""

    VALUES = auto()  # some are exact
    LEVELS = auto()  # all are censored, at levels that differ
    NONE = auto()  # all are censored at one level, and signs alone have no scale


def length_bounds(scale: Scale, axes: int) -> Array:
    """(axes, 2). Long lengths would make a capacity sure, and escape the penalty for that."""
    longest = usual_length(axes) if scale is Scale.LEVELS else _LONGEST
    return np.tile([_SHORTEST, longest], (axes, 1))


def variance_bounds(scale: Scale) -> Array:
    """(variances, 2)."""
    bounds = _VARIANCE_BOUNDS.copy()
    if scale is not Scale.VALUES:
        bounds[PROCESS] = _CAPACITY_BOUNDS if scale is Scale.LEVELS else 1
    return bounds


def prior(hyper: Hyperparameters, scale: Scale) -> tuple[float, Array]:
    """The penalty, and its gradient by the packed hyperparameters."""
    penalty, by_lengths = _length_prior(np.log(hyper.lengths))
    variances = np.array([hyper.nugget, hyper.slope, hyper.far_nugget, hyper.variance])
    penalty += _VARIANCE_PENALTIES @ np.log(variances / _VARIANCE_BOUNDS[:, 0])
    by_variances = _VARIANCE_PENALTIES.copy()
    if scale is not Scale.VALUES:
        # A flat prior on the trend would reward a steep slope for nothing; it gets a normal one.
        own = hyper.variance * (1 + hyper.slope)
        total = own + (scale is Scale.LEVELS)
        penalty += np.log(2 * np.pi * _TREND_VARIANCE * total) / 2
        by_variances[SLOPE] += hyper.variance * hyper.slope / total / 2
        if scale is Scale.LEVELS:
            penalty -= _PENALTY_FOR_A_SURE_CAPACITY * np.log(hyper.variance)
            by_variances[PROCESS] += own / total / 2 - _PENALTY_FOR_A_SURE_CAPACITY
        else:
            penalty += _PENALTY_FOR_A_SURE_PLANE * np.log1p(hyper.slope)
            by_variances[SLOPE] += _PENALTY_FOR_A_SURE_PLANE * hyper.slope / (1 + hyper.slope)
    gradient = [by_lengths, by_variances]
    if hyper.shear is not None:
        penalty += _SHEAR_PENALTY * len(hyper.shear)
        gradient.append(np.zeros(len(hyper.shear)))
    if hyper.growth is not None:
        penalty += hyper.growth @ hyper.growth / _GROWTH_SPREAD**2 / 2
        gradient.append(hyper.growth / _GROWTH_SPREAD**2 / RATE_UNITS)
    if (sizes := hyper.main_effects) is not None:
        penalty += _PENALTY_FOR_MAIN_EFFECTS + _PENALTY_AGAINST_INTERACTION * np.log1p(sizes).sum()
        gradient.append(_PENALTY_AGAINST_INTERACTION * sizes / (1 + sizes))
    return float(penalty), np.concatenate(gradient)


def nugget_prior(hyper: Hyperparameters) -> float:
    """The term of eq. 5.9 that presumes a simulator to be deterministic."""
    return float(_VARIANCE_PENALTIES[NUGGET] * np.log(hyper.nugget / _VARIANCE_BOUNDS[NUGGET, 0]))


def rest_of_nugget_prior(hyper: Hyperparameters) -> float:
    """What eq. 5.9 would add if the process were all nugget."""
    return float(_VARIANCE_PENALTIES[NUGGET] * -np.log(hyper.nugget))


def _length_prior(logs: Array) -> tuple[float, Array]:
    """Lengths are expected to be alike, with heavy tails for an axis that does not matter."""
    if not len(logs):
        return 0.0, logs
    mean = float(logs.sum()) / len(logs)
    level = (mean - math.log(usual_length(len(logs)))) / _LEVEL_SPREAD
    scale = min(max(FEW_AXES / len(logs), _LEAST_LENGTH_SCALE), 1)
    apart = (logs - mean) / scale
    widths = 1 + apart * apart / _LENGTH_FREEDOM
    pulls = apart / widths / scale
    penalty = level**2 / 2 + _LENGTH_FREEDOM / 2 * float(np.log(widths).sum())
    return penalty, pulls + (level / _LEVEL_SPREAD - float(pulls.sum())) / len(logs)
