"""The Kriging model of one response: which kernel and warp suit it, and how far to trust it."""

from dataclasses import dataclass, field, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.gaussian_process import GaussianProcess, Hyperparameters
from outlast_core.kriging.kernels import MATERN32, MATERN52, SQUARED_EXPONENTIAL, Kernel
from outlast_core.kriging.likelihood import first_guess, optimized, remoteness
from outlast_core.kriging.warps import Warp, warps_for

_WARP_PENALTY = 2.0  # the evidence, in nats, that a warp must bring
_MEMORY = 0.6  # how much of its distrust a response keeps from one step to the next
_UNVISITED = 0.2  # how much wider it is taken to be far from every call
_LOOSE = 3e-3  # misfit over distance from the limit
_SURPRISE = 3.0  # standard deviations
_MANY = 150  # points, from which fits are searched more briefly


@dataclass(frozen=True)
class Data:
    """`limits` has a row for each bound that the response is compared with: its least and greatest
    likely value. With none, the response is neither warped nor fitted loosely anywhere."""

    points: Array
    values: Array
    limits: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def distances(self, warp: Warp, warped: Array) -> Array:
        """From each warped value to the nearest limit."""
        if not len(self.limits):
            return np.zeros(len(warped))
        low, high = warp(self.limits).T[:, :, None]
        return np.maximum(np.maximum(low - warped, warped - high), 0).min(axis=0)


@dataclass(frozen=True)
class _Option:
    score: float
    warp: Warp
    hyper: Hyperparameters

    @classmethod
    def tried(cls, data: Data, warp: Warp, start: Hyperparameters, steps: int) -> "_Option":
        count, warped = len(data.values), warp(data.values)
        fit = optimized(data.points, warped, start, steps, data.distances(warp, warped))
        score = fit.score - (count - 1) * warp.log_slope(data.values)
        return cls(score + _WARP_PENALTY * (warp.power != 1), warp, fit.hyper)

    def response(self, data: Data, misfit: float, chosen_at: int) -> "Response":
        warped = self.warp(data.values)
        remote = remoteness(warped, data.distances(self.warp, warped))
        process = GaussianProcess(data.points, warped, self.hyper, remote)
        return Response(process, self.warp, misfit, chosen_at, data)


@dataclass(frozen=True)
class Response:
    """The process models the warped response. Far from every limit it may miss the data by a small
    part of the distance, so that a kink or a peak out there does not spoil the fit that matters.

    A likelihood fitted to few points is too sure of itself. So every new call is first predicted,
    and the standard deviation is widened by how far recent calls lay from their predictions.
    """

    process: GaussianProcess
    warp: Warp
    misfit: float  # a fading mean of those squared errors, each over its own variance
    chosen_at: int  # how many points there were when kernels and warps were last compared
    data: Data | None = None

    @classmethod
    def fit(cls, data: Data, temporal: int = 0) -> "Response":
        start = first_guess(data.points.shape[1], temporal=temporal)
        return _choose(data, Warp(), start).response(data, 1.0, len(data.points))

    @property
    def caution(self) -> float:
        """The factor on the process's own standard deviation."""
        # Few points beyond those that a plane takes say little about the variance itself.
        spare = max(len(self.process.points) - self.process.points.shape[1] - 1, 2)
        return float(np.sqrt(max(self.misfit, 1)) * (1 + 12 / spare**2))

    @property
    def irregular(self) -> bool:
        """Whether the fit points to kinks, which a surrogate rounds off to one side everywhere."""
        process = self.process
        loose = process.hyper.leeway * process.variance > (_LOOSE * process.spread) ** 2
        return loose or process.hyper.kernel is not SQUARED_EXPONENTIAL

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, deviation = self.process.predict(points)
        # A variance measured among the calls may well be too small for a region that has none.
        unvisited = np.minimum(2 * deviation / self.process.spread, 1) ** 2
        return mean, self.caution * deviation * (1 + _UNVISITED * unvisited)

    def errors(self, points: Array, values: Array) -> Array:
        """Of the predictions for these new points, in the process's own standard deviations."""
        process, warped = self.process, self.warp(values)
        mean, deviation = process.predict(points)
        data = self.data or Data(process.points, process.values)
        distances = np.minimum(*(data.distances(self.warp, y) for y in (mean, warped)))
        loose = process.variance * process.hyper.leeway * remoteness(process.values, distances)
        rounding = 1e-9 * np.abs(process.values).max() + 1e-150
        return np.abs(warped - mean) / np.sqrt(deviation**2 + loose + rounding**2)

    def updated(self, data: Data, errors: Array) -> "Response":
        """Fitted to all the points, the newest of which were predicted with these `errors`."""
        misfit = _MEMORY * self.misfit + (1 - _MEMORY) * float(np.mean(np.minimum(errors, 10) ** 2))
        count, hyper = len(data.points), self.process.hyper
        surprised = (
            errors.max() > _SURPRISE * self.caution and 1.03 * self.chosen_at < count < _MANY
        )
        if surprised or count > 1.2 * self.chosen_at or not self.warp.covers(data.values):
            return _choose(data, self.warp, hyper).response(data, misfit, count)
        option = _Option.tried(data, self.warp, hyper, 30 if count < _MANY else 5)
        return option.response(data, misfit, self.chosen_at)


def _choose(data: Data, warp: Warp, current: Hyperparameters) -> _Option:
    """The likeliest of the current model and fresh ones: each warp, then each kernel."""
    count, axes = data.points.shape
    steps, options = 30 if count < _MANY else 20, []

    def attempt(warp: Warp, start: Hyperparameters) -> _Option:
        options.append(_Option.tried(data, warp, start, steps))
        return min(options, key=lambda option: option.score)

    def fresh(kernel: Kernel, stretch: float, leeway: float = 0.0) -> Hyperparameters:
        return replace(first_guess(axes, kernel, current.temporal, stretch), leeway=leeway)

    if warp.covers(data.values):
        attempt(warp, current)
    for other in warps_for(data.values, data.limits) if count > axes + 3 else [Warp()]:
        settled = count >= _MANY
        best = attempt(other, current if settled else fresh(current.kernel, 1.0, current.leeway))
    leader = best
    best = attempt(leader.warp, fresh(SQUARED_EXPONENTIAL, 0.25))
    if len(data.limits) and count > axes + 3:
        best = attempt(leader.warp, fresh(SQUARED_EXPONENTIAL, 1.0, leeway=1e-3))
    for kernel in (SQUARED_EXPONENTIAL, MATERN52, MATERN32):
        if kernel is not leader.hyper.kernel:
            best = attempt(
                leader.warp, replace(leader.hyper, kernel=kernel, nugget=1e-10, shear=None)
            )
    if 0 < axes - current.temporal < count / 6 and best.hyper.growth is None:
        best = attempt(best.warp, replace(best.hyper, growth=np.zeros(axes - current.temporal)))
    if current.temporal == 1 and 1 < axes < count / 4 and best.hyper.shear is None:
        start = replace(best.hyper, kernel=SQUARED_EXPONENTIAL, shear=np.zeros(axes - 1))
        best = attempt(best.warp, replace(start, nugget=1e-8, leeway=1e-3 * bool(len(data.limits))))
    return best
