"""Which side of an unknown boundary a point lies on, by Gaussian-process classification.

A latent function is positive inside the region and negative outside. It is a response of which
every value is censored at zero: section 5 of docs/theory.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.censoring import mills_ratio
from outlast_core.kriging.features import Features
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.hyperparameters import first_guess
from outlast_core.kriging.kernels import MATERN52, SQUARED_EXPONENTIAL
from outlast_core.kriging.likelihood import Fit, Observations, optimized
from outlast_core.kriging.response import censored_residuals

_STEPS, _REFIT_STEPS = 12, 3
_FIRST_SLOPE = 0.3  # a boundary is first taken to be about as much a plane as not
_SHORT = 0.4  # of the usual length
_NOISY_NUGGET = 0.03


@dataclass(frozen=True)
class Classifier:
    points: Array  # (points, axes)
    inside: Mask
    features: Features
    fit: Fit
    chosen_at: int  # how many points there were when its kernels were last compared

    @classmethod
    def trained(
        cls, points: Array, inside: Mask, axes: Axes, last: "Classifier | None" = None
    ) -> "Classifier":
        """The likeliest of a few fresh starts, and of the `last` one. Both sides must be there."""
        plain = Features(axes.temporal)
        guess = replace(first_guess(len(axes), temporal=axes.temporal), slope=_FIRST_SLOPE)
        starts = [
            (plain, guess),
            (plain, replace(guess, kernel=MATERN52, lengths=_SHORT * guess.lengths)),
            (plain, replace(guess, kernel=SQUARED_EXPONENTIAL, nugget=_NOISY_NUGGET)),
        ]
        if axes.variations.any():
            starts.append((replace(plain, variations=axes.variations), guess))
        if last is not None:
            starts.append((last.features, last.fit.hyper))
        fits = [
            (features, optimized(_observations(features(points), inside), hyper, _STEPS))
            for features, hyper in starts
        ]
        features, fit = min(fits, key=lambda pair: pair[1].score)
        return cls(points, inside, features, fit, len(points))

    def refitted(self, points: Array, inside: Mask) -> "Classifier":
        observed = _observations(self.features(points), inside)
        fit = optimized(observed, self.fit.hyper, _REFIT_STEPS)
        return replace(self, points=points, inside=inside, fit=fit)

    @cached_property
    def process(self) -> GaussianProcess:
        return self.fit.process(_observations(self.features(self.points), self.inside))

    @property
    def kinked(self) -> bool:
        return self.fit.hyper.kernel is not SQUARED_EXPONENTIAL

    @cached_property
    def spread(self) -> float:
        """The root mean square of the latent function at the calls."""
        return float(np.sqrt(np.mean(self.mean(self.points) ** 2))) or 1.0

    @property
    def evidence_for_a_region(self) -> float:
        """In nats, against labels that fall at random with one unknown chance everywhere."""
        inside = int(self.inside.sum())
        at_random = special.betaln(inside + 1, len(self.inside) - inside + 1)
        return float(-self.fit.score - at_random)

    def mean(self, points: Array) -> Array:
        return self.process.mean(self.features(points))

    def quick_mean(self, points: Array) -> Array:
        return self.process.quick_mean(self.features(points))

    def mean_on_grid(self, rows: Array, instants: Array) -> Array:
        return self.process.mean_on_grid(self.features.leading(rows), instants)

    def predict(self, points: Array) -> tuple[Array, Array]:
        features = self.features(points)
        mean, deviation = self.process.predict(features)
        variance = deviation**2 - self.scale_error.mean(features) ** 2
        return mean, np.sqrt(np.maximum(variance, self.process.noise_variance))

    def covariance(self, points: Array) -> Array:
        features = self.features(points)
        scale_error = self.scale_error.mean(features)
        return self.process.covariance(features) - np.outer(scale_error, scale_error)

    @cached_property
    def scale_error(self) -> GaussianProcess:
        """The part of the error that only rescales the latent function, and so turns no sign.

        It is the covariance with alpha . f, over the standard deviation of that: eq. 5.16.
        """
        process, sites = self.process, self.fit.sites
        assert sites is not None
        nuggets = sites.variances + process.hyper.nugget
        residuals = process.values - process.mean(process.points)
        unscaled = GaussianProcess(process.points, residuals, process.hyper, sites.variances)
        variance = float(residuals / nuggets @ unscaled.mean(process.points))
        values = residuals / np.sqrt(max(variance, 1e-300))
        return GaussianProcess(process.points, values, process.hyper, sites.variances)

    def information(self, points: Array) -> Array:
        """A sign tells less than a value, and nothing where it is foreseen: eq. 7.3."""
        mean, deviation = self.predict(points)
        return mills_ratio(mean / deviation) * mills_ratio(-mean / deviation)

    def residuals(self, points: Array, inside: Mask) -> Array:
        mean, deviation = self.predict(points)
        return censored_residuals(np.where(inside, 1, -1) * mean / deviation)


def _observations(features: Array, inside: Mask) -> Observations:
    return Observations(features, np.zeros(len(features)), sides=np.where(inside, 1.0, -1.0))
