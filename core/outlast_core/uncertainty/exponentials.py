"""Between standard normal numbers and unit exponential ones, with relative precision in both tails.
Pulses take hundreds of these for each life, and a table is several times as fast as SciPy."""

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.uncertainty.tables import by_chords, tabulated


def log_exponential(z: Array) -> Array:
    """The logarithm of the unit exponential variable with the normal score z."""
    return tabulated(_log_exponential, np.asarray(z))


def log_exponential_to_normal(x: Array) -> Array:
    return np.where(x < -40, special.ndtri_exp(x), -special.ndtri_exp(-np.exp(x)))


def log_cdf(z: Array) -> Array:
    """log Phi(z), as if z were off by under 5e-6: about its rounding in single precision."""
    return by_chords(special.log_ndtr, z)


def from_log_cdf(logarithms: Array) -> Array:
    """The inverse of `log_cdf`."""
    with np.errstate(divide="ignore"):
        return -by_chords(log_exponential_to_normal, np.log(-logarithms))


def _log_exponential(z: Array) -> Array:
    """Far to the left it is just log Phi(z)."""
    with np.errstate(divide="ignore"):
        logarithm = np.log(-special.log_ndtr(-z))
    far = z < -30
    return np.where(far, special.log_ndtr(z), logarithm) if far.any() else logarithm
