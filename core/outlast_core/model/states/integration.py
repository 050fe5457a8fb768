"""Many samples advanced together, step by step. Those for which a step is too long go through it
again in substeps of their own, so no sample's answer depends on the others (eq. 13.1)."""

from contextlib import nullcontext
from threading import Lock

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array, Indices
from outlast_core.model.states.steps import Equations, of_samples, runge_kutta
from outlast_core.model.states.substeps import ROUNDING, Steps, Substeps

RUNAWAY = 1e30  # where a state without a bound of its own is held
_FIRST_TRIES, _MOST_MEAN_TRIES = 3000, 60  # that a stretch may take: so many, and so many a step
# On smaller arrays the loop is mostly interpreter, for which threads would queue at each operation.
THREADED_FROM, _ONE_AT_A_TIME = 2**14, Lock()


def integrate(
    equations: Equations,
    first: Array,
    origin: Array,
    steps: Steps,
    tolerance: float,
    least_error: Array,
) -> Array:
    """(steps + 1, states, samples), from `first`.

    The error of a step is held to `tolerance` of the furthest that the state has been from its
    `origin`, so neither its unit nor its zero matters. A state at rest may still err by so much as
    `least_error` in a step.
    """
    turn = _ONE_AT_A_TIME if first.size < THREADED_FROM else nullcontext()
    with turn, np.errstate(all="ignore"):
        reach = np.maximum(np.abs(first - origin), ROUNDING * np.abs(origin))
        reach = np.maximum(reach, least_error / tolerance)
        return _Integration(equations, first, origin, reach, steps, tolerance).run()


class _Integration:
    """The others wait for a sample's substeps. If a few samples run away in each step, that is
    most of the time. So once the waits have taken as many tries as there are steps left, such
    samples are left behind, and all catch up together at the end."""

    def __init__(
        self,
        equations: Equations,
        first: Array,
        origin: Array,
        reach: Array,
        steps: Steps,
        tolerance: float,
    ) -> None:
        self._equations, self._origin = equations, origin
        self._steps, self._tolerance, self._count = steps, tolerance, len(steps.lengths)
        self._y = np.empty((self._count + 1, *first.shape))
        self._y[0] = first
        self._reach = reach
        self._tries = 0
        self._behind = np.zeros(0, np.intp)  # the samples that were left behind
        self._left_at = np.zeros(first.shape[1], np.intp)

    def run(self) -> Array:
        equations, steps, y = self._equations, self._steps, self._y
        lengths = steps.lengths[:, 0].tolist() if steps.lengths.shape[1] == 1 else steps.lengths
        for index, h in enumerate(lengths):
            activity.advance()
            if index == 0 or not steps.continuous:
                rate = equations.rates(y[index], [x[index] for x in steps.start])
            middle, end = [x[index] for x in steps.middle], [x[index] for x in steps.end]
            step = runge_kutta(equations, y[index], rate, h, middle, end)
            further = np.maximum(self._reach, np.abs(step.y - self._origin))
            excess = step.error - self._tolerance * further
            if not further.max() < np.inf:
                excess[np.isinf(further)] = np.inf
            excess[:, self._behind] = 0
            if not excess.max() <= 0:
                undefined = np.isnan(rate).any(axis=0)
                step.y[:, undefined] = step.rate[:, undefined] = np.nan
                samples = np.flatnonzero(~(excess.max(axis=0) <= 0) & ~undefined)
                self._left_at[samples] = index
                if self._tries > self._count - index:
                    self._behind = np.append(self._behind, samples)
                elif len(samples):
                    self._catch_up(samples, index, (step.y, step.rate, further))
            if len(behind := self._behind):  # they stand still, so that they stay harmless
                for new, old in ((step.y, y[index]), (step.rate, rate), (further, self._reach)):
                    new[:, behind] = old[:, behind]
            y[index + 1], rate, self._reach = step.y, step.rate, further
        if len(self._behind):
            self._catch_up(self._behind, self._count - 1, None)
        return y

    def _catch_up(self, samples: Indices, last: int, into: tuple[Array, ...] | None) -> None:
        """To the end of step `last`. The states, rates and reaches go `into` these, if given."""
        index = self._left_at[samples]
        y, reach = self._y[index, :, samples].T.copy(), of_samples(self._reach, samples)
        substeps = Substeps.after_a_rejection(
            self._equations, self._steps, index, samples, y, self._origin, reach
        )
        most = _FIRST_TRIES + _MOST_MEAN_TRIES * self._count - self._tries
        for rest, finished in substeps.tries_until(self._steps, last, self._tolerance, most):
            activity.advance()
            self._tries += 1
            rows = np.flatnonzero(finished)
            if into is None:
                self._y[rest.index[rows] + 1, :, rest.samples[rows]] = rest.y[:, rows].T
            elif len(rows):
                for result, found in zip(into, (rest.y, rest.rate, rest.reach), strict=True):
                    result[:, rest.samples[rows]] = found[:, rows]
