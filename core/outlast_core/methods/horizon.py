"""A remaining life that ends early is found again on a shorter life: section 11.5 of theory.md.

An analysis learns and samples for the failures of the whole life. Where the target is passed long
before its end, few of those tell when.
"""

from dataclasses import replace

import numpy as np

from outlast_core.arrays import Design
from outlast_core.methods.base import Method, Run, SampledMethod
from outlast_core.methods.direct import Direct
from outlast_core.model.black_box import model_decides_failure
from outlast_core.reliability.estimate import Estimate, Goals
from outlast_core.reliability.remaining_life import remaining_lives, with_least_for_the_system
from outlast_core.results import RemainingLife
from outlast_core.study import SYSTEM, Study

_MOST_RUNS = 4  # for each target
_MARGIN = 1.05  # on the upper end, so that the shorter life still shows the crossing
_LEAST_GAIN = 0.97  # of the last horizon; a longer one would tell no more


def refined_lives(
    run: Run, method: Method, design: Design, estimate: Estimate
) -> dict[str, RemainingLife]:
    """Calls are spent on it only for a structure that stands, whose owner has asked just this."""
    study = run.study
    lives = remaining_lives(study, estimate, system_by_all=False)
    free = isinstance(method, Direct) and not model_decides_failure(study)
    wanted = isinstance(method, SampledMethod) and (free or study.is_conditional)
    if wanted and estimate.converged and study.time and study.time.nodes is None:
        lives = {mode: _refined(run, type(method), design, mode, x) for mode, x in lives.items()}
    return with_least_for_the_system(study, lives)


def _refined(
    run: Run, method: type[Method], design: Design, mode: str, life: RemainingLife
) -> RemainingLife:
    study, rng = run.study, run.context.random(f"horizon of {mode}")
    assert study.time is not None
    step = study.cost.period * study.targets[mode].per_period
    span = study.time.end - study.time.counted_from
    for _ in range(_MOST_RUNS):
        if life.upper is None or life.lower is None:
            break
        narrow = life.upper - life.lower <= max(2 * study.analysis.tolerance * life.value, step)
        shorter = _until(study, mode, _MARGIN * life.upper)
        assert shorter.time is not None
        horizon = shorter.time.end - study.time.counted_from
        if narrow or horizon > _LEAST_GAIN * span:
            break
        goals = Goals.of(shorter)
        if mode != SYSTEM:  # the system's own Pf is of no use here
            goals = replace(goals, floors=np.append(goals.floors[:-1], np.inf))
        with run.as_if(shorter) as other:
            estimate = method(other).estimate(design, goals, rng)
        found = remaining_lives(shorter, estimate, system_by_all=False).get(mode)
        if not (estimate.converged and found) or found.status == "beyond_end":
            break
        reaches_the_end = found.upper is not None and found.upper >= horizon
        life, span = replace(found, upper=life.upper) if reaches_the_end else found, horizon
    return life


def _until(study: Study, mode: str, span: float) -> Study:
    """With one target and no prices, and an end after whole periods if that target has them."""
    assert study.time is not None
    if study.targets[mode].per_period:
        span = study.cost.period * (np.floor(span / study.cost.period) + 1)
    observed = (_MARGIN * (x.time - study.time.counted_from) for x in study.observations.values())
    end = study.time.counted_from + max([float(span), *observed])
    return replace(
        study,
        time=replace(study.time, end=min(end, study.time.end)),
        targets={mode: study.targets[mode]},
        cost=replace(study.cost, failure={}, rebuild=None),
    )
