"""The model of one output: a regression of its values, of the signed response behind them, or of
each of its branches; and, if the output jumps, a classifier beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.branch_labels import updated_branches
from outlast_core.kriging.branch_search import found_branches, may_have_branches
from outlast_core.kriging.branched import Branched
from outlast_core.kriging.classifier import Classifier
from outlast_core.kriging.data import Data
from outlast_core.kriging.magnitude import Magnitude, may_be_magnitudes
from outlast_core.kriging.model_choice import is_time_to_choose
from outlast_core.kriging.regressor import Regressor
from outlast_core.kriging.response import Response
from outlast_core.kriging.value_gaps import Gap, widest_gap
from outlast_core.settings import Settings

_JUMP_PENALTY = 3.0  # nats, for having chosen the gap from the data
_FEWEST_ON_A_SIDE = 3
_RETRIED_AFTER = 2  # times the points at which a jump, or a magnitude, was found
_NARROW_GAP, _WIDE_GAP = 0.05, 0.25  # of the range of the values


@dataclass(frozen=True)
class Jump:
    gap: Gap
    classifier: Classifier  # of the points whose values lie past the gap


@dataclass(frozen=True)
class OutputModel:
    regressor: Regressor | None  # None for an output that says no more than yes or no
    jump: Jump | None = None


class OutputKriging:
    """Fits one output again and again as its data grow, each time from the last fit."""

    def __init__(self, axes: Axes, settings: Settings) -> None:
        self._axes, self._settings = axes, settings
        self._response: Response | None = None
        self._jump: Jump | None = None
        self._magnitude: Magnitude | None = None
        self._branched: Branched | None = None
        self._found_at = 0  # how many points there were when a jump or a magnitude was found

    def fit(self, data: Data, *, surprised: bool) -> OutputModel:
        data = replace(data, may_saturate=self._settings.censoring)
        if not may_be_magnitudes(data):
            self._magnitude = None
        if self._magnitude and not self._is_outgrown(data.values):
            self._magnitude = self._updated_magnitude(self._magnitude, data, surprised)
            return OutputModel(self._magnitude)
        if not may_have_branches(data, self._settings):
            self._branched = None
        if self._branched and self._response:
            self._branched = updated_branches(self._branched, data, surprised=surprised)
            chosen_at = self._response.chosen_at
            if not is_time_to_choose(chosen_at, len(data.values), surprised, self._settings):
                return OutputModel(self._branched)
        gap = widest_gap(data) if self._settings.jumps else None
        if gap and gap.has_every_limit and len(np.unique(data.values)) == 2:
            self._response, self._jump = None, self._classified(data, gap, None, surprised)
        elif self._jump and self._response and self._still_stands(self._jump.gap, data.values):
            gap = self._jump.gap
            self._response = self._regressed(data.take(~gap.passed_by(data.values)), surprised)
            self._jump = self._classified(data, gap, self._response, surprised)
        else:
            surprised, self._jump = surprised or self._jump is not None, None
            self._response = self._regressed(data, surprised)
            if self._response.chosen_at == len(data.values) or self._magnitude:
                self._try_a_magnitude(self._response)
                if gap and not self._magnitude:
                    self._try_a_jump(self._response, gap)
                self._try_branches(self._response)
        return OutputModel(self._magnitude or self._branched or self._response, self._jump)

    def _try_branches(self, plain: Response) -> None:
        possible = not self._jump and may_have_branches(plain.data, self._settings)
        self._branched = found_branches(plain, self._branched, self._settings) if possible else None
        if self._branched and self._magnitude:
            if self._branched.score < self._magnitude.signed.choice.fit.score:
                self._magnitude = None
            else:
                self._branched = None

    def _is_outgrown(self, values: Array) -> bool:
        """Whether a jump or a magnitude is due to be held against a plain model again."""
        return len(values) > _RETRIED_AFTER * self._found_at

    def _updated_magnitude(self, last: Magnitude, data: Data, surprised: bool) -> Magnitude:
        if np.array_equal(last.data.values, data.values):
            return last
        again = is_time_to_choose(
            last.signed.chosen_at, len(data.values), surprised, self._settings
        )
        return last.updated(data, self._settings, choose_again=again)

    def _try_a_magnitude(self, plain: Response) -> None:
        if not self._settings.magnitudes:
            return
        tried = []
        if self._magnitude:
            tried.append(self._updated_magnitude(self._magnitude, plain.data, surprised=True))
        if fresh := Magnitude.behind(plain, self._settings):
            tried.append(fresh)
        best = min(tried, key=lambda each: each.signed.choice.fit.score, default=None)
        self._magnitude = best if best and best.beats(plain) else None
        self._found_at = len(plain.data.values)

    def _still_stands(self, gap: Gap, values: Array) -> bool:
        """No call seeks a gap that holds no limit, so a false one must be outgrown."""
        outgrown = gap.near >= gap.limit and self._is_outgrown(values)
        return gap.still_open(values) and not outgrown

    def _regressed(self, data: Data, surprised: bool) -> Response:
        last, settings = self._response, self._settings
        if last is None:
            return Response.fit(data, self._axes.temporal, settings)
        if np.array_equal(last.data.values, data.values):
            return last
        if last.choice.fit.sites is None and last.already_knew(data):
            return replace(last, data=data)
        again = is_time_to_choose(last.chosen_at, len(data.values), surprised, settings)
        return last.updated(data, settings, choose_again=again)

    def _classified(
        self, data: Data, gap: Gap, near_side: Response | None, surprised: bool
    ) -> Jump:
        last = self._jump.classifier if self._jump and self._jump.gap.side == gap.side else None
        inside = gap.passed_by(data.values)
        regressors = {data.output: near_side} if near_side else {}
        return Jump(
            gap,
            fitted_classifier(
                data.points, inside, self._axes, last, surprised, self._settings, regressors
            ),
        )

    def _try_a_jump(self, smooth: Response, gap: Gap) -> None:
        """Takes it if it is the likelier model of all the values: eq. 5.15."""
        data = smooth.data
        past = gap.passed_by(data.values)
        width = (gap.far - gap.near) / np.ptp(data.values)
        suspected = (
            width > _NARROW_GAP
            if gap.near < gap.limit
            else (smooth.kinked or smooth.noise > _NARROW_GAP * data.values.std())
            and width > _WIDE_GAP
        )
        if not suspected or min(data.places(past), data.places(~past)) < _FEWEST_ON_A_SIDE:
            return
        near_side = Response.fit(data.take(~past), self._axes.temporal, self._settings)
        jump = self._classified(data, gap, near_side, surprised=True)
        far_values = data.values[past & (data.sides == 0)]
        far_range = max(np.ptp(data.values[past]), _NARROW_GAP * (gap.far - gap.near))
        far_score = len(far_values) * np.log(far_range * (1 + 2 / past.sum()))
        score = near_side.choice.fit.score + jump.classifier.score + far_score
        if score + _JUMP_PENALTY < smooth.choice.fit.score:
            self._response, self._jump, self._found_at = near_side, jump, len(data.values)


def fitted_classifier(
    points: Array,
    inside: Mask,
    axes: Axes,
    last: Classifier | None,
    surprised: bool,
    settings: Settings,
    regressors: Mapping[str, Regressor] | None = None,
) -> Classifier:
    regressors = regressors if settings.demands else None
    if last is None or is_time_to_choose(last.chosen_at, len(points), surprised, settings):
        return Classifier.trained(points, inside, axes, last, regressors)
    return last.refitted(points, inside, regressors)
