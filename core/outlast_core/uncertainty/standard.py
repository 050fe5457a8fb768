"""The families of distribution before location and scale, as maps from a standard normal z.

Each map works from whichever tail is nearer, since Phi(z) rounds to 1 long before z = 38.
Callers silence floating-point warnings, and pass `to_normal` only values within `support`.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.uncertainty.exponentials import log_exponential, log_exponential_to_normal
from outlast_core.uncertainty.tables import tabulated

Parameter = Array | float

_LAST_NORMAL_Z = 37.5  # past it, Phi(-z) underflows
# Past this shape SciPy's incomplete gamma function loses the lower tail. Wilson and Hilferty's
# cube root takes over, with the next term of the Cornish-Fisher series.
_LARGE_SHAPE = 1e5


def _tail(z: Array) -> Array:
    return special.ndtr(-np.minimum(np.abs(z), _LAST_NORMAL_Z))


def _from_tails(below: Array, above: Array) -> Array:
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def _by_tail(z: Array, left: Any, right: Any, *shapes: Parameter) -> Array:
    """Invert the nearer tail, running each costly inverse only where it is needed."""
    z, *arrays = np.broadcast_arrays(z, *shapes)
    x = np.empty(z.shape)
    for inverse, side in ((left, z < 0), (right, ~(z < 0))):
        x[side] = inverse(*(array[side] for array in arrays), _tail(z[side]))
    return x


@dataclass(frozen=True)
class Standard:
    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    heavy_lower_tail: ClassVar[bool] = False  # it, too, can make a moment infinite

    def from_normal(self, z: Array) -> Array:
        raise NotImplementedError

    def to_normal(self, x: Array) -> Array:
        raise NotImplementedError

    def moments(self) -> tuple[Parameter, Parameter]:
        """The mean and the standard deviation."""
        raise NotImplementedError


class Normal(Standard):
    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal(self, x: Array) -> Array:
        return x

    def moments(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True)
class Lognormal(Standard):
    sigma: Parameter
    support = (0.0, math.inf)

    def from_normal(self, z: Array) -> Array:
        return np.exp(self.sigma * z)

    def to_normal(self, x: Array) -> Array:
        return np.log(x) / self.sigma

    def moments(self) -> tuple[Parameter, Parameter]:
        variance = np.square(self.sigma)
        mean = np.exp(variance / 2)
        return mean, mean * np.sqrt(np.expm1(variance))


@dataclass(frozen=True)
class Gumbel(Standard):
    sign: int  # 1 for maxima, -1 for minima

    def from_normal(self, z: Array) -> Array:
        return -self.sign * log_exponential(-self.sign * z)

    def to_normal(self, x: Array) -> Array:
        return -self.sign * log_exponential_to_normal(-self.sign * x)

    def moments(self) -> tuple[float, float]:
        return self.sign * np.euler_gamma, math.pi / math.sqrt(6)


@dataclass(frozen=True)
class ExponentialPower(Standard):
    """A unit exponential variable to a power: Weibull at 1/shape, and Frechet at -1/shape."""

    power: Parameter
    support = (0.0, math.inf)

    def from_normal(self, z: Array) -> Array:
        return np.exp(self.power * log_exponential(self._sign * z))

    def to_normal(self, x: Array) -> Array:
        return self._sign * log_exponential_to_normal(np.log(x) / self.power)

    def moments(self) -> tuple[Parameter, Parameter]:
        mean = np.where(self.power > -1, special.gamma(1 + self.power), np.inf)
        return mean, np.where(self.power > -0.5, mean * self._cov(self.power), np.inf)

    @property
    def _sign(self) -> int:
        return -1 if np.any(self.power < 0) else 1

    @staticmethod
    def _cov(power: Parameter) -> Array:
        h = np.asarray(power)
        exact = special.gammaln(1 + 2 * h) - 2 * special.gammaln(1 + h)
        # The two terms cancel at small powers, where their Taylor series takes over.
        series = h**2 * (1.6449340668482264 - h * (2.4041138063191885 - h * 3.7881313179889836))
        return np.sqrt(np.expm1(np.where(np.abs(h) < 3e-4, series, exact)))

    @classmethod
    def with_cov(cls, cov: Parameter, sign: int) -> "ExponentialPower":
        low, high = np.full(np.shape(cov), -80.0), math.log(100 if sign > 0 else 0.5)
        width = high + 80.0
        for _ in range(56):  # bisection on log |power|
            width /= 2
            low += width * (cls._cov(sign * np.exp(low + width)) < cov)
        return cls(sign * np.exp(low))


@dataclass(frozen=True)
class Gamma(Standard):
    shape: Parameter
    support = (0.0, math.inf)

    def from_normal(self, z: Array) -> Array:
        return np.exp(tabulated(_log_gamma_quantile, z, self.shape))

    def to_normal(self, x: Array) -> Array:
        a = self.shape
        w = (np.cbrt(x / a) - 1 + 1 / (9 * a)) * np.sqrt(9 * a)
        large = w + w * (w**2 - 3) / (108 * a)
        exact = _from_tails(special.gammainc(a, x), special.gammaincc(a, x))
        return np.where((a > _LARGE_SHAPE) & (x > 0), large, exact)

    def moments(self) -> tuple[Parameter, Parameter]:
        return self.shape, np.sqrt(self.shape)


def _log_gamma_quantile(z: Array, shape: Parameter) -> Array:
    x = _by_tail(z, special.gammaincinv, special.gammainccinv, np.minimum(shape, _LARGE_SHAPE))
    # Where x underflows, F(x) = x^shape / Gamma(shape + 1).
    small = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
    w = z - (z**3 - 3 * z) / (108 * shape)
    large = np.log(shape) + 3 * np.log1p(w / np.sqrt(9 * shape) - 1 / (9 * shape))
    return np.where(shape > _LARGE_SHAPE, large, np.where(x < 1e-30, small, np.log(x)))


@dataclass(frozen=True)
class Beta(Standard):
    alpha: Parameter
    beta: Parameter
    support = (0.0, 1.0)

    def from_normal(self, z: Array) -> Array:
        return special.expit(tabulated(beta_log_odds, z, self.alpha, self.beta))

    def to_normal(self, x: Array) -> Array:
        a, b = self.alpha, self.beta
        return _from_tails(special.betainc(a, b, x), special.betaincc(a, b, x))

    def moments(self) -> tuple[Parameter, Parameter]:
        total = self.alpha + self.beta
        return self.alpha / total, np.sqrt(self.alpha * self.beta / (total + 1)) / total


def beta_log_odds(z: Array, alpha: Parameter, beta: Parameter) -> Array:
    return _log_beta_quantile(z, alpha, beta) - _log_beta_quantile(-z, beta, alpha)


def _log_beta_quantile(z: Array, a: Parameter, b: Parameter) -> Array:
    x = _by_tail(z, special.betaincinv, special.betainccinv, a, b)
    # Near 0, where SciPy's inverse underflows or gives up, F(x) = x^a / (a B(a, b)).
    small = np.minimum((special.log_ndtr(z) + np.log(a) + special.betaln(a, b)) / a, 0)
    return np.where((small < -50) | ~(x > 0), small, np.log(x))


class Uniform(Standard):
    support = (0.0, 1.0)

    def from_normal(self, z: Array) -> Array:
        return special.ndtr(z)

    def to_normal(self, x: Array) -> Array:
        return special.ndtri(x)

    def moments(self) -> tuple[float, float]:
        return 0.5, math.sqrt(1 / 12)


@dataclass(frozen=True)
class Triangular(Standard):
    mode: Parameter
    support = (0.0, 1.0)

    def from_normal(self, z: Array) -> Array:
        below, above, c = special.ndtr(z), special.ndtr(-z), self.mode
        # 1 - sqrt((1 - c) above), written so that it does not cancel when the mode is at 0.
        right = (below + c * above) / (1 + np.sqrt((1 - c) * above))
        return np.where((below <= c) & (above >= 1 - c) | (c == 1), np.sqrt(c * below), right)

    def to_normal(self, x: Array) -> Array:
        c = self.mode
        left = (x < c) | (c == 1)
        below = np.where(left, x**2 / c, (x * (2 - x) - c) / (1 - c))
        above = np.where(left, (c - x**2) / c, (1 - x) ** 2 / (1 - c))
        return _from_tails(below, above)

    def moments(self) -> tuple[Parameter, Parameter]:
        return (1 + self.mode) / 3, np.sqrt((1 - self.mode + self.mode**2) / 18)


class Logistic(Standard):
    def from_normal(self, z: Array) -> Array:
        log_tail = special.log_ndtr(-np.abs(z))
        return np.sign(z) * (np.log1p(-np.exp(log_tail)) - log_tail)

    def to_normal(self, x: Array) -> Array:
        return -np.sign(x) * special.ndtri_exp(special.log_expit(-np.abs(x)))

    def moments(self) -> tuple[float, float]:
        return 0.0, math.pi / math.sqrt(3)
