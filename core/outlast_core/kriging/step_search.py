"""Finds a step in a response's values, short of its limits or past them: eq. 5.15a of
docs/theory.md.

One smooth fit takes such a jump for a steep slope that goes on through the limit, and is then far
too sure where the limit is crossed.
"""

from dataclasses import replace

import numpy as np

from outlast_core.kriging.data import Data
from outlast_core.kriging.features import Features
from outlast_core.kriging.model_choice import STEP_PENALTY, Choice, choose
from outlast_core.kriging.warps import Step, Warp, warps_for
from outlast_core.settings import Settings

_WIDE = 0.25  # of the range of the values
_FEWEST_ON_A_SIDE = 3
_LEAST_REST, _MOST_REST = 1e-4, 0.9  # of a gap: the part that is no jump, and only lacks a call
_REST_PRECISION = 0.03  # relative


def choose_with_any_step(data: Data, current: Choice, settings: Settings) -> Choice:
    """As `choose`, or with a step in the warp if that is likelier."""
    best = choose(data, current, settings)
    if not settings.steps or (gap := _gap_without_a_limit(data)) is None:
        return best
    if best.warp.step:
        return min(best, _with_likeliest_height(data, best, gap), key=_score)
    trial = min(_first_trials(data, gap, best.hyper.temporal), key=_score)
    if _score(trial) > _score(best) + STEP_PENALTY:
        return best
    return min(best, choose(data, _with_likeliest_height(data, trial, gap), settings), key=_score)


def _score(choice: Choice) -> float:
    return choice.fit.score


def _gap_without_a_limit(data: Data) -> Step | None:
    """The widest of all, if it is wide and there are calls enough to judge it."""
    count, axes = data.points.shape
    if not len(data.limits) or data.sides.any() or count < 2 * (axes + _FEWEST_ON_A_SIDE):
        return None
    values = np.sort(data.values)
    at = int(np.diff(values).argmax())
    low, high = values[at : at + 2].tolist()
    holds_a_limit = np.any((data.limits[:, 0] < high) & (data.limits[:, 1] > low))
    on_a_side = min(data.places(data.values <= low), data.places(data.values >= high))
    if holds_a_limit or on_a_side < _FEWEST_ON_A_SIDE or high - low <= _WIDE * np.ptp(values):
        return None
    return Step(low, high - low)


def _within(gap: Step, rest: float) -> Step:
    """In its middle, with this part of it left over."""
    return Step(gap.start + rest * gap.height / 2, (1 - rest) * gap.height)


def _first_trials(data: Data, gap: Step, temporal: int) -> list[Choice]:
    """Plain, and as a power law; with the two sides about as far apart as other neighbours."""
    spacing = (np.ptp(data.values) - gap.height) / len(data.values)
    step = _within(gap, float(np.clip(spacing / gap.height, _LEAST_REST, _MOST_REST)))
    plain = replace(Choice.plain(data.points.shape[1], temporal), warp=Warp(step=step))
    features = Features(temporal, data.variations if data.variations.any() else None)
    logarithms = [warp for warp in warps_for(data.values, data.limits, step) if warp.power == 0]
    starts = [plain, *(replace(plain, warp=warp, features=features) for warp in logarithms)]
    return [start.refitted(data) for start in starts]


def _with_likeliest_height(data: Data, choice: Choice, gap: Step) -> Choice:
    from scipy.optimize import minimize_scalar

    def fitted(log_rest: float) -> Choice:
        warp = replace(choice.warp, step=_within(gap, float(np.exp(log_rest))))
        return replace(choice, warp=warp).refitted(data)

    bounds, options = np.log([_LEAST_REST, _MOST_REST]), {"xatol": _REST_PRECISION}
    found = minimize_scalar(lambda x: _score(fitted(x)), bounds=bounds, options=options)
    return fitted(found.x)
