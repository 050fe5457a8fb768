"""Which warp, features and kernel suit a response: a greedy search by posterior probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.data import Data
from outlast_core.kriging.features import Features, active_directions
from outlast_core.kriging.hyperparameters import Hyperparameters, first_guess
from outlast_core.kriging.kernels import MATERN32, MATERN52, SQUARED_EXPONENTIAL
from outlast_core.kriging.likelihood import Fit, optimized
from outlast_core.kriging.priors import FEW_AXES, nugget_prior, rest_of_nugget_prior
from outlast_core.kriging.warps import Warp, warps_for
from outlast_core.settings import Settings

# The evidence, in nats, that each departure from the plain model must bring.
_WARP_PENALTY, _LOGARITHM_PENALTY, _PENALTY_PER_DIRECTION_ENTRY = 2.0, 1.0, 0.5
STEP_PENALTY = 10.0  # for its place and its height, which are chosen from the data
_MANY_POINTS = 150  # from which fits are searched more briefly, and from no fresh start
# The most points that a search sees, or so many for each axis; if there are this many times more.
_MOST_SEARCHED, _SEARCHED_PER_AXIS, _WORTH_THINNING = 250, 10, 1.4
_STEPS, _BRIEF_STEPS, _BRIEF_REFIT_STEPS = 30, 20, 5
# A search is dropped after its first few steps if it trails the best by so many nats a point.
_FIRST_STEPS, _WITHIN_REACH = 8, 0.3
_POWER_STEPS = (1 / 2, 1 / 4)  # the second is tried once the first has gained
_SHORT = 0.25  # of the usual length: a start from which fine structure can be found
# The likelihood is flat in a tiny nugget, so a search that starts there would never find noise.
_FIRST_NUGGET = _FIRST_FAR_NUGGET = 1e-3
# Time's own effect is first taken to be the smaller of the two, and to last a tenth of the life.
_FIRST_MAIN_EFFECTS, _FIRST_TIME_LENGTH = (300.0, 30.0), 0.35
# A moving peak is first taken to last a twentieth of the life and to change slowly with the inputs;
# the nugget takes up its sharp tip.
_FIRST_PEAK_LENGTH, _LONG, _FIRST_PEAK_NUGGET = 0.15, 3.0, 1e-6
# Once it is found, that misfit is tried far from the limit instead, as a part of the distance.
_LESS_NUGGET, _FIRST_FAR_ERROR = 1e3, 3e-3
_NOISE_RULED_OUT = 5.0  # further nats: about what one point can change without being a surprise
# The directions come from the same points as the fit, and with fewer they would fit anything.
_POINTS_PER_DIRECTION_ENTRY = 3
_POINTS_PER_RATE = 5  # for each parameter of growth or shear, before it is tried
_WORTH_OF_A_BOUND = 0.25  # in these two counts: a censored value says little more than its side
# With so many points for each axis, a process that leaves most of them less correlated than this
# with their nearest neighbour is noise in all but name.
_POINTS_PER_AXIS_TO_RESOLVE, _UNRESOLVED = 10, 0.7


@dataclass(frozen=True)
class Choice:
    warp: Warp
    features: Features
    fit: Fit  # whose score is comparable between all choices for the same data

    @property
    def hyper(self) -> Hyperparameters:
        return self.fit.hyper

    @classmethod
    def plain(cls, axes: int, temporal: int) -> "Choice":
        return cls(Warp(), Features(temporal), Fit(first_guess(axes, temporal=temporal), np.inf))

    def refitted(self, data: Data) -> "Choice":
        steps = _STEPS if len(data.values) < _MANY_POINTS else _BRIEF_REFIT_STEPS
        return _fitted(data, self.warp, self.features, self.hyper, steps)


@dataclass(frozen=True)
class PlausibleNoise:
    variance: float = 0.0
    far_behind: bool = False  # so that it stays ruled out until the model is chosen again


def plausible_noise(data: Data, choice: Choice, settings: Settings) -> PlausibleNoise:
    """A noise that would explain the data nearly as well: eq. 5.19.

    Some smooth curve passes through any few noisy values, and its variance between them says
    nothing of that.
    """
    if not (settings.noise_evidence and _has_spare_points(data)) or len(data.values) > _MANY_POINTS:
        return PlausibleNoise()
    own = choice.hyper
    start = first_guess(len(own.lengths), SQUARED_EXPONENTIAL, own.temporal)
    start = replace(start, nugget=_FIRST_NUGGET)
    to_beat = choice.fit.score - nugget_prior(own) + settings.noise_evidence
    fitted = partial(_fitted, data, choice.warp, choice.features, impartial=True)
    noisy = _if_promising(fitted, start, _BRIEF_STEPS, to_beat + _WITHIN_REACH * len(data.values))
    if noisy.fit.score > to_beat:
        return PlausibleNoise(far_behind=noisy.fit.score > to_beat + _NOISE_RULED_OUT)
    process = noisy.fit.process(data.observations(choice.warp, choice.features))
    return PlausibleNoise(process.noise_variance)


def _if_promising(
    fitted: Callable[[Hyperparameters, int], Choice],
    start: Hyperparameters,
    steps: int,
    promising: float,
) -> Choice:
    """Takes all the steps only if the first few bring the score under `promising`."""
    choice = fitted(start, _FIRST_STEPS)
    return fitted(choice.hyper, steps - _FIRST_STEPS) if choice.fit.score < promising else choice


def _has_spare_points(data: Data) -> bool:
    """Whether there are enough exact values to tell one model from another."""
    return bool(np.sum(data.sides == 0) > data.points.shape[1] + 3)


def _fitted(
    data: Data,
    warp: Warp,
    features: Features,
    start: Hyperparameters,
    steps: int,
    *,
    impartial: bool = False,
) -> Choice:
    observed = data.observations(warp, features)
    fit = optimized(observed, start, steps, impartial=impartial)
    jacobian = (observed.exact_count - 1) * warp.log_slope(data.values[data.sides == 0])
    penalty = _WARP_PENALTY * (warp.power != 1) + STEP_PENALTY * (warp.step is not None)
    penalty += _LOGARITHM_PENALTY * (features.variations is not None)
    if features.directions is not None:
        penalty += _penalty_for_directions(features.directions, len(data.values))
    if not impartial and _acts_as_noise(fit.hyper, observed.points):
        penalty += rest_of_nugget_prior(fit.hyper)
    return Choice(warp, features, replace(fit, score=fit.score - jacobian + penalty))


def _penalty_for_directions(directions: Array, points: int) -> float:
    """Their entries are fitted to the same points, and a plain fit pays for each such slope in its
    likelihood. Over many axes that adds up, so each is then charged as by Schwarz (1978)."""
    many = len(directions) > FEW_AXES
    return directions.size * float(np.log(points) / 2 if many else _PENALTY_PER_DIRECTION_ENTRY)


def _acts_as_noise(hyper: Hyperparameters, points: Array) -> bool:
    """Ever shorter lengths would explain any noise, and escape the presumption against it."""
    count, axes = points.shape
    if count < _POINTS_PER_AXIS_TO_RESOLVE * (axes + 1):
        return False
    scaled = hyper.scaled(points)
    joint = replace(hyper, main_effects=None)  # a small joint effect can be noise by itself
    with_others = joint.between(scaled, scaled) - np.eye(count)
    return bool(np.median(with_others.max(axis=1)) < _UNRESOLVED)


def is_time_to_choose(chosen_at: int, points: int, surprised: bool, settings: Settings) -> bool:
    """Whether to compare the kinds of model again, which costs some fifteen fits."""
    growth = settings.choose_again_if_surprised if surprised else settings.choose_again_after
    return points > growth * chosen_at


def choose(data: Data, current: Choice, settings: Settings) -> Choice:
    """The likeliest of the current model and others. The search takes dozens of fits, so of many
    points it sees only some, and its winner is then held against the current model on all."""
    count, axes = data.points.shape
    most = max(_MOST_SEARCHED, _SEARCHED_PER_AXIS * axes)
    if count <= _WORTH_THINNING * most:
        return _searched(data, current, settings)
    candidates = [_searched(data.take(_representative(data, most)), current, settings), current]
    fits = [
        _fitted(data, each.warp, each.features, each.hyper, _BRIEF_STEPS)
        for each in candidates
        if each.warp.covers(data.levels)
    ]
    return (
        min(fits, key=lambda each: each.fit.score) if fits else _searched(data, current, settings)
    )


def _representative(data: Data, count: int) -> Mask:
    """The latest points, which lie where learning has got to; an even share of the others; and the
    extremes, which decide what warps there are."""
    total, levels = len(data.values), data.levels
    chosen = np.arange(total) >= total - count // 2
    chosen[np.linspace(0, total - count // 2 - 1, count // 2).astype(int)] = True
    chosen[[levels.argmin(), levels.argmax()]] = True
    return chosen


def _searched(data: Data, current: Choice, settings: Settings) -> Choice:
    """Each model that is tried is a change to the best so far."""
    search = _Search(data, current, settings)
    if search.has_spare_points:
        search.try_warps()
        search.try_logarithms()
        search.try_nearby_powers()
    search.try_kernels()
    if search.has_spare_points:
        search.try_main_effects()
        search.try_directions()
        search.try_growth_and_shear()
        search.try_moving_peak()
    return search.best


class _Search:
    def __init__(self, data: Data, current: Choice, settings: Settings) -> None:
        self._data, self._settings, self._temporal = data, settings, current.hyper.temporal
        self._count, self._axes = data.points.shape
        self._worth = float(np.where(data.sides, _WORTH_OF_A_BOUND, 1).sum())  # in exact values
        self._leading = self._axes - self._temporal
        self.has_spare_points = _has_spare_points(data)
        # The flank of a peak in time lies far from the limit, and may be the only sign of it.
        self._may_be_loose = settings.far_nugget and len(data.limits) > 0 and not self._temporal
        warp = current.warp if current.warp.covers(data.levels) else Warp()
        self._warps = [Warp(step=warp.step)]
        if settings.warps and self.has_spare_points:
            self._warps = warps_for(data.levels, data.limits, warp.step)
        self.best = replace(current, warp=warp, fit=replace(current.fit, score=np.inf))
        self._try()

    def _try(
        self,
        start: Hyperparameters | None = None,
        warp: Warp | None = None,
        features: Features | None = None,
    ) -> Choice:
        """What is not given is as in the best so far."""
        best, steps = self.best, _STEPS if self._count < _MANY_POINTS else _BRIEF_STEPS
        warp, features = warp or best.warp, features or best.features
        fitted = partial(_fitted, self._data, warp, features)
        promising = best.fit.score + _WITHIN_REACH * self._count
        choice = _if_promising(fitted, start or best.hyper, steps, promising)
        self.best = min(best, choice, key=lambda each: each.fit.score)
        return choice

    def _fresh(self, stretch: float = 1.0, far_nugget: float = 0.0) -> Hyperparameters:
        features = len(self.best.hyper.lengths)
        guess = first_guess(features, SQUARED_EXPONENTIAL, self._temporal, stretch)
        return replace(guess, far_nugget=far_nugget)

    def _restart(self) -> Hyperparameters:
        """For another warp or other features, whose lengths may be quite different."""
        hyper = self.best.hyper
        if self._count >= _MANY_POINTS:
            return hyper
        fresh = self._fresh(far_nugget=hyper.far_nugget)
        return replace(fresh, kernel=hyper.kernel, nugget=max(fresh.nugget, hyper.nugget))

    def try_warps(self) -> None:
        start = self._restart()
        for warp in self._warps:
            self._try(start, warp)
        if self._data.sides.any() and len(self._warps) > 1:  # it may leave a floor as a square
            self._try(start, replace(self._warps[-1], power=1 / 2))

    def try_nearby_powers(self) -> None:
        """What runs away, as a crack does, is smooth under one power and under no other."""
        powers = [warp.power for warp in self._warps]
        for step in _POWER_STEPS:
            best = self.best
            if best.warp.power == 1:
                return
            for power in (best.warp.power - step, best.warp.power + step):
                untried = power not in powers or best.hyper.shear is not None
                if min(powers) < power < max(powers) and untried:
                    self._try(best.hyper, replace(best.warp, power=power))
            if self.best.warp.power in powers:
                return

    def try_logarithms(self) -> None:
        """Of the positive inputs; and of the response too, which makes a power law a plane."""
        features, variations = self.best.features, self._data.variations
        if not (self._settings.logarithmic_axes and variations.any()):
            return
        other = replace(features, variations=variations if features.variations is None else None)
        plain_power = 0 if features.variations is None else 1
        start, best_warp = self._restart(), self.best.warp
        self._try(start, best_warp, other)
        for warp in self._warps:
            if warp.power == plain_power != best_warp.power:
                self._try(start, warp, other)

    def try_kernels(self) -> None:
        leader = self.best.hyper
        self._try(self._fresh(_SHORT))
        if self.has_spare_points:
            self._try(replace(self._fresh(), nugget=_FIRST_NUGGET))
        if self._may_be_loose and self.has_spare_points:
            self._try(self._fresh(far_nugget=_FIRST_FAR_NUGGET))
        if leader.shear is not None and leader.nugget > Hyperparameters.nugget:
            # No fresh start can compete with shear, so a tip once taken for noise would stay so.
            exact = replace(leader, nugget=leader.nugget / _LESS_NUGGET)
            self._try(exact)
            self._try(replace(exact, far_nugget=_FIRST_FAR_ERROR**2 / leader.variance))
        rough = (MATERN52, MATERN32) if self._settings.rough_kernels else ()
        for kernel in (SQUARED_EXPONENTIAL, *rough):
            if kernel is not leader.kernel:
                self._try(replace(leader, kernel=kernel, nugget=Hyperparameters.nugget, shear=None))

    def try_main_effects(self) -> None:
        """Also of the logarithms, since time often enters as a factor."""
        if not (self._settings.main_effects and self._temporal and self._leading):
            return
        best, main_effects = self.best, np.array(_FIRST_MAIN_EFFECTS)
        if best.hyper.main_effects is None:
            self._try(replace(best.hyper, main_effects=main_effects))
        start = first_guess(self._axes, SQUARED_EXPONENTIAL, self._temporal)
        start.lengths[self._leading :] = _FIRST_TIME_LENGTH
        features = replace(best.features, directions=None)
        warp = next((warp for warp in self._warps if warp.power == 0), best.warp)
        if warp.power == 0 and self._settings.logarithmic_axes and self._data.variations.any():
            features = replace(features, variations=self._data.variations)
        self._try(replace(start, main_effects=main_effects), warp, features)

    def try_directions(self) -> None:
        """A ridge or a kink that is oblique to the axes gets an axis of its own."""
        supported = int(self._worth / (_POINTS_PER_DIRECTION_ENTRY * max(self._leading, 1)))
        count = min(self._settings.directions, self._leading - 1, supported)
        if count < 1:
            return
        if self.best.features.directions is not None:
            self._try(
                first_guess(self._axes, self.best.hyper.kernel, self._temporal),
                features=replace(self.best.features, directions=None),
            )
        choice = self.best
        for _ in range(2):  # the first fit gives the second better gradients
            plain = replace(choice.features, directions=None)
            projected = Features(self._temporal, directions=choice.features.directions)
            observed = self._data.observations(choice.warp, choice.features)
            process = choice.fit.process(observed)
            directions = active_directions(
                lambda x, process=process, projected=projected: process.mean(projected(x)),  # type: ignore[misc]
                plain(self._data.points),
                self._leading,
            )[:, :count]
            start = self._along(choice, count)
            choice = self._try(start, choice.warp, replace(plain, directions=directions))

    def _along(self, choice: Choice, count: int) -> Hyperparameters:
        """A start at which the directions take over the shortest lengths from the axes."""
        hyper = replace(choice.hyper, shear=None, growth=None)
        split = [self._leading, len(hyper.lengths) - self._temporal]
        leading, along, temporal = np.split(hyper.lengths, split)
        if len(along) != count:
            leading, along = 3 * leading, np.full(count, min([*leading, *along]))
        return replace(hyper, lengths=np.concatenate([leading, along, temporal]))

    def try_growth_and_shear(self) -> None:
        rates = len(self.best.hyper.lengths) - self._temporal
        if not 0 < rates < self._worth / _POINTS_PER_RATE:
            return
        if self._settings.growth and self.best.hyper.growth is None:
            self._try(replace(self.best.hyper, growth=np.zeros(rates)))
        elif self._settings.growth and self._count < _MANY_POINTS:
            # No start without growth can compete, so lengths from a few early points would stay.
            self._try(replace(self.best.hyper, lengths=self._fresh().lengths))
        if self._settings.shear and self._temporal == 1 and self.best.hyper.shear is None:
            start = replace(self.best.hyper, kernel=SQUARED_EXPONENTIAL, shear=np.zeros(rates))
            self._try(replace(start, nugget=1e-8))

    def try_moving_peak(self) -> None:
        """A rough kernel imitates a peak that moves with the inputs, with lengths and directions
        from which no search leads to shear. So it starts afresh, from a peak that stands still."""
        best, supported = self.best, 0 < self._leading < self._worth / _POINTS_PER_RATE
        if not (self._settings.shear and self._temporal == 1 and supported):
            return
        if best.hyper.kernel is not SQUARED_EXPONENTIAL:
            start = first_guess(self._axes, SQUARED_EXPONENTIAL, self._temporal, _LONG)
            start.lengths[-1] = _FIRST_PEAK_LENGTH
            start = replace(start, shear=np.zeros(self._leading), nugget=_FIRST_PEAK_NUGGET)
            self._try(start, features=replace(best.features, directions=None))
