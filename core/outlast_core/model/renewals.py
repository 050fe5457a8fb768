"""What an inspection, a renewal or a rebuilding does to each realization."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask, Values
from outlast_core.errors import InvalidStudy
from outlast_core.model.grid import Event
from outlast_core.study import Study

DETECTION = ""  # the slot that decides whether an inspection sees damage; no input has this name


@dataclass(frozen=True)
class Rebuilding:
    """The realizations that are rebuilt at one event, and their variables' new normal scores."""

    rebuilt: Mask  # (samples, 1)
    scores: Mapping[str, Array]  # likewise


class NumbersInTurn:
    """The standard normal numbers that events use: for each name, (samples, events).

    A realization takes its next unused one, whichever event that is for. So its first repair always
    draws on the same numbers of u, and a sampler that shifts those need not know when it comes.
    """

    def __init__(self, numbers: Mapping[str, Array]) -> None:
        self._numbers = numbers
        self._used = {name: np.zeros(len(each), np.intp) for name, each in numbers.items()}

    def take(self, name: str, where: Mask) -> Array:
        """(samples, 1). They are used up only `where` (samples, 1) says."""
        used = self._used[name]
        numbers = self._numbers[name][np.arange(len(used)), used]
        used += where[:, 0]
        return numbers.astype(np.float64)[:, None]


def sent_for_repair(
    study: Study, event: Event, before: Values, numbers: NumbersInTurn, count: int
) -> Mask:
    """(samples, 1), from the inputs over the stretch `before` the event."""
    plan = study.cost.inspection
    # What is renewed anyway is not repaired.
    if plan is None or event.renewal or not event.inspection:
        return np.zeros((count, 1), bool)
    now = {name: np.atleast_2d(value)[:, -1:] for name, value in before.items()}
    excess, detection = plan.damage(now) - plan.threshold(now), plan.detection(now)
    if np.isnan(excess).any():
        raise InvalidStudy.at(plan.damage.field, f"gives NaN at t = {event.time:g}")
    if not np.all((excess <= 0) | ((detection >= 0) & (detection <= 1))):
        raise InvalidStudy.at(plan.detection.field, f"is not within 0 to 1 at t = {event.time:g}")
    damaged = np.broadcast_to(excess > 0, (count, 1))
    return damaged & (special.ndtr(numbers.take(DETECTION, damaged)) < detection)


def scores_drawn_anew(
    study: Study, event: Event, numbers: NumbersInTurn, where: Mask
) -> dict[str, Array]:
    """The normal scores of the variables that this event draws anew, `where` it does."""
    plan = study.cost.maintenance if event.renewal else study.cost.inspection
    return {name: numbers.take(name, where) for name in (plan.redraw if plan else ())}
