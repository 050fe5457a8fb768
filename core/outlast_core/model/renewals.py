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


def sent_for_repair(
    study: Study, event: Event, before: Values, slots: Mapping[str, Array], count: int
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
    return (excess > 0) & (special.ndtr(slots[DETECTION]) < detection)


def scores_drawn_anew(study: Study, event: Event, slots: Mapping[str, Array]) -> dict[str, Array]:
    """The normal scores of the variables that this event draws anew, where it renews or repairs."""
    plan = study.cost.maintenance if event.renewal else study.cost.inspection
    return {name: slots[name] for name in (plan.redraw if plan else ())}
