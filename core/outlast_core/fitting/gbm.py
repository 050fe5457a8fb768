"""Drift and diffusion of geometric Brownian motion.

Over a step of length dt the logarithm gains a normal amount, with mean (drift - diffusion^2 / 2) dt
and variance diffusion^2 dt. For one evenly spaced series the estimates below are Eq. 16 of Shi and
Shen's evolution-based uncertainty design; otherwise each step counts for what it tells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.fitting.data import Estimate, Numbers, in_time_order, neighbour_correlation
from outlast_core.fitting.goodness import REJECTED_BELOW, GoodnessOfFit, normality

_FEWEST_STEPS = 3
_FEWEST_STEPS_TO_TEST = 8


@dataclass(frozen=True)
class GbmFit:
    initial: float
    drift: Estimate
    diffusion: Estimate
    goodness: GoodnessOfFit | None
    warnings: Sequence[str]


def fit_gbm(records: Sequence[tuple[Numbers, Numbers]]) -> GbmFit:
    series = in_time_order(records)
    if (lowest := min((values.min() for _, values in series), default=1.0)) <= 0:
        raise InvalidStudy.at("series", f"gbm needs values above 0, and one is {lowest:g}")
    steps = [
        (np.diff(times), np.diff(np.log(values))) for times, values in series if len(times) > 1
    ]
    count = sum(len(dt) for dt, _ in steps)
    if count < _FEWEST_STEPS:
        raise InvalidStudy.at("series", f"a fit needs {_FEWEST_STEPS} or more steps, not {count}")

    duration = sum(dt.sum() for dt, _ in steps)
    growth = sum(gain.sum() for _, gain in steps) / duration
    shocks = [(gain - growth * dt) / np.sqrt(dt) for dt, gain in steps]
    variance = sum(run @ run for run in shocks) / (count - 1)
    diffusion = float(np.sqrt(variance))
    drift_error = float(np.sqrt(variance / duration + variance**2 / (2 * (count - 1))))

    testable = count >= _FEWEST_STEPS_TO_TEST and variance * duration / count > 1e-24
    goodness = normality(np.concatenate(shocks)) if testable else None
    return GbmFit(
        initial=float(np.mean([values[0] for _, values in series])),
        drift=Estimate(float(growth + variance / 2), drift_error),
        diffusion=Estimate(diffusion, diffusion / np.sqrt(2 * (count - 1))),
        goodness=goodness,
        warnings=list(_warnings([dt for dt, _ in steps], shocks, goodness))
        if goodness
        else ["There are too few steps, or they are too alike, to test the model."],
    )


def _warnings(spacings: list[Array], shocks: list[Array], goodness: GoodnessOfFit) -> Iterator[str]:
    count = sum(map(len, shocks))
    if goodness.p_value < REJECTED_BELOW:
        yield "The test rejects normal steps of the logarithm. Look for jumps or repairs."
    correlation = neighbour_correlation(shocks)
    if abs(correlation) > 3 / np.sqrt(count):
        effect = (
            "Measurement noise does that, and makes the diffusion too large."
            if correlation < 0
            else "The spread will grow faster than this model says."
        )
        yield f"Successive steps are correlated ({correlation:.2f}). {effect}"
    # An analysis of variance: what share of the scatter would a drift for each series explain?
    between = sum(
        (run @ np.sqrt(dt)) ** 2 / dt.sum() for dt, run in zip(spacings, shocks, strict=True)
    )
    share, groups = between / sum(run @ run for run in shocks), len(shocks)
    if 1 < groups < count and stats.beta.sf(share, (groups - 1) / 2, (count - groups) / 2) < 0.01:
        yield (
            "The series drift at different rates, so one drift understates the long-run spread. "
            "Fit each alone, and make the drift a random variable."
        )
