"""The Kriging model of one response: which kernel and warp suit it, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.gaussian_process import GaussianProcess, Hyperparameters
from outlast_core.kriging.kernels import MATERN32, MATERN52, SQUARED_EXPONENTIAL
from outlast_core.kriging.likelihood import Fit, first_guess, optimized
from outlast_core.kriging.warps import Warp, warps_for

_WARP_PENALTY = 2.0  # the evidence, in nats, that a warp must bring
_MEMORY = 0.6  # how much of its distrust a response keeps from one step to the next
_SURPRISE = 3.0  # standard deviations


@dataclass(frozen=True)
class Response:
    """The process models the warped response.

    A likelihood fitted to few points is too sure of itself. So every new call is first predicted,
    and the standard deviation is widened by how far recent calls lay from their predictions.
    """

    process: GaussianProcess
    warp: Warp
    misfit: float  # a fading mean of those squared errors, each over its own variance
    chosen_at: int  # how many points there were when kernels and warps were last compared

    @classmethod
    def fit(cls, points: Array, values: Array, temporal: int, warpable: bool) -> "Response":
        warp, hyper = _choose(
            points, values, first_guess(points.shape[1], temporal=temporal), Warp(), warpable
        )
        return cls(GaussianProcess(points, warp(values), hyper), warp, 1.0, len(points))

    @property
    def caution(self) -> float:
        """The factor on the process's own standard deviation."""
        freedom = max(len(self.process.points) - 1, 3)
        return float(np.sqrt(max(self.misfit, 1) * freedom / (freedom - 2)))

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, deviation = self.process.predict(points)
        return mean, self.caution * deviation

    def errors(self, points: Array, values: Array) -> Array:
        """Of the predictions for these new points, in the process's own standard deviations."""
        mean, deviation = self.process.predict(points)
        rounding = 1e-9 * np.abs(self.process.values).max() + 1e-300
        return np.abs(self.warp(values) - mean) / np.maximum(deviation, rounding)

    def updated(self, points: Array, values: Array, errors: Array, warpable: bool) -> "Response":
        """Fitted to all the points, the newest of which were predicted with these `errors`."""
        misfit = _MEMORY * self.misfit + (1 - _MEMORY) * np.mean(np.minimum(errors, 10) ** 2)
        count, warp, hyper = len(points), self.warp, self.process.hyper
        surprised = errors.max() > _SURPRISE * self.caution and count > 1.03 * self.chosen_at
        if surprised or count > 1.15 * self.chosen_at or not warp.covers(values):
            warp, hyper = _choose(points, values, hyper, warp, warpable)
            return Response(
                GaussianProcess(points, warp(values), hyper), warp, float(misfit), count
            )
        hyper = optimized(points, warp(values), hyper, steps=30 if count < 200 else 6).hyper
        process = GaussianProcess(points, warp(values), hyper)
        return replace(self, process=process, misfit=float(misfit))


def _choose(
    points: Array, values: Array, current: Hyperparameters, warped: Warp, warpable: bool
) -> tuple[Warp, Hyperparameters]:
    """The likeliest of the current model and fresh ones: each warp, then each kernel."""
    count, axes = points.shape
    steps = 30 if count < 200 else 12

    def tried(warp: Warp, start: Hyperparameters) -> tuple[float, Warp, Fit]:
        fit = optimized(points, warp(values), start, steps)
        score = fit.score - (count - 1) * warp.log_slope(values) + _WARP_PENALTY * (warp.power != 1)
        return score, warp, fit

    def fresh(kernel: object, stretch: float) -> Hyperparameters:
        return replace(first_guess(axes, stretch=stretch), kernel=kernel, temporal=current.temporal)

    warps = warps_for(values) if warpable and count > axes + 3 else [Warp()]
    fits = [tried(warped, current)] if warped.covers(values) else []
    fits += [tried(warp, fresh(current.kernel, 1.0)) for warp in warps]
    _, warp, fit = min(fits, key=lambda entry: entry[0])
    fits.append(tried(warp, fresh(SQUARED_EXPONENTIAL, 0.25)))
    if warp.power != 1 and fit.hyper.kernel is not SQUARED_EXPONENTIAL:
        fits.append(tried(Warp(), fresh(SQUARED_EXPONENTIAL, 1.0)))
    for kernel in (SQUARED_EXPONENTIAL, MATERN52, MATERN32):
        if kernel is not fit.hyper.kernel:
            fits.append(tried(warp, replace(fit.hyper, kernel=kernel, nugget=1e-10)))
    _, warp, fit = min(fits, key=lambda entry: entry[0])
    return warp, fit.hyper
