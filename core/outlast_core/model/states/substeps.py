"""Samples that go on in substeps of their own, each at its own place in time (eq. 13.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.model.states.steps import (
    Equations,
    jacobian,
    of_samples,
    rosenbrock,
    runge_kutta,
    running_away,
)

ROUNDING = 1e-9  # of a state's first value, or of a step: less is not worth following
_SHORTEST = 1 / 256  # of a step: a run-away is not followed more closely
_STIFF = 12  # decay times in a step; an explicit substep can span under 3
_EXPLICIT_TRIES = 100  # after so many in one step, the stiffness has arisen within it
_MOST_TRIES = 3000  # in one step. A sharp start takes a few hundred.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 4.0  # the usual limits on a change of substep


class Unsolvable(Exception):
    """`state` is an index, and `step` the one in which the trouble arose."""

    def __init__(self, state: int, step: int, *, infinite: bool = False) -> None:
        super().__init__(state, step)
        self.state, self.step, self.infinite = state, step, infinite


@dataclass(frozen=True)
class Steps:
    """Arrays are (steps, samples), and may be broadcast."""

    lengths: Array
    # The forcing at each step's start, middle and end.
    start: Sequence[Array]
    middle: Sequence[Array]
    end: Sequence[Array]
    continuous: bool  # whether each step's forcing starts as the one before it ended
    noisy: bool = False  # whether the rates hold a surrogate, whose rounding no substep can follow

    def at(self, index: Indices, samples: Indices) -> tuple[Array, Array]:
        """Each sample's step: its length, and the forcing (3, forcings, samples)."""
        forcing = [
            x[index, samples] for third in (self.start, self.middle, self.end) for x in third
        ]
        length = self.lengths[index, samples if self.lengths.shape[1] > 1 else 0]
        return length, np.array(forcing).reshape(3, -1, len(samples))


def parabola(start: Array, middle: Array, end: Array, part: Array) -> Array:
    """Through three evenly spaced values. What is positive or negative at all three stays so."""
    value = start + part * (4 * middle - 3 * start - end + 2 * part * (start + end - 2 * middle))
    least = np.minimum(np.minimum(start, middle), end)
    most = np.maximum(np.maximum(start, middle), end)
    value = np.where(least >= 0, np.fmax(value, least / 2), value)
    return np.where(most <= 0, np.fmin(value, most / 2), value)


@dataclass
class Substeps:
    """Each array has the samples on its last axis."""

    equations: Equations
    samples: Indices
    index: Indices  # of the step
    length: Array
    forcing: Array  # (3, forcings, samples)
    origin: Array
    reach: Array
    y: Array
    rate: Array
    done: Array  # the part of the step
    part: Array  # that the next substep is to take
    tries: Indices  # in this step; the first takes it whole
    stiff: Mask
    forced: Mask  # whether the next substep is taken whatever its error

    @classmethod
    def after_a_rejection(
        cls,
        equations: Equations,
        steps: Steps,
        index: Indices,
        samples: Indices,
        y: Array,
        origin: Array,
        reach: Array,
    ) -> "Substeps":
        """`y` and `reach` are those of these samples, before the step that was too long."""
        equations, count = equations.take(samples), len(samples)
        length, forcing = steps.at(index, samples)
        y = equations.held(y)
        known = (samples, index, length, forcing, of_samples(origin, samples), reach, y)
        progress = np.zeros(count), np.ones(count), np.ones(count, np.intp), np.zeros(count, bool)
        rate, forced = equations.rates(y, forcing[0]), np.zeros(count, bool)
        substeps = cls(equations, *known, rate, *progress, forced)
        substeps._subdivide()
        return substeps

    def tries_until(
        self, steps: Steps, last: int, tolerance: float, most_tries: int
    ) -> Iterator[tuple["Substeps", Mask]]:
        """After each try, the samples that are still going, and which of them have just ended a
        step. They go on to the end of step `last`."""
        rest, rejections = self, np.zeros(len(self.y), np.intp)  # to name the state to blame
        while len(rest.samples):
            if steps.noisy:  # substeps are implicit by then, and so stable at any length
                rest.forced = (rest.tries > _EXPLICIT_TRIES) & (rest.part <= _SHORTEST)
                rest.part[rest.forced] = _SHORTEST
            rejections += rest._try(tolerance)
            most_tries -= 1
            if most_tries < 0 or rest.tries.max() > _MOST_TRIES:
                raise Unsolvable(int(rejections.argmax()), int(rest.index[rest.tries.argmax()]))
            finished = rest.done >= 1 - ROUNDING
            yield rest, finished
            if (ended := finished & (rest.index == last)).any():
                rest, finished = rest._take(~ended), finished[~ended]
            if finished.any():
                rest._start_next_step(steps, np.flatnonzero(finished))

    def _take(self, chosen: Mask) -> "Substeps":
        kept = np.flatnonzero(chosen)
        arrays = {name: of_samples(getattr(self, name), kept) for name in _ARRAYS}
        return replace(self, equations=self.equations.take(kept), **arrays)

    def _put(self, chosen: Mask, some: "Substeps") -> None:
        for name in _CHANGING:
            getattr(self, name)[..., chosen] = getattr(some, name)

    def _start_next_step(self, steps: Steps, rows: Indices) -> None:
        self.index[rows] += 1
        self.length[rows], self.forcing[..., rows] = steps.at(self.index[rows], self.samples[rows])
        self.done[rows], self.part[rows], self.tries[rows], self.stiff[rows] = 0, 1, 0, False
        if not steps.continuous:
            self.rate[:, rows] = self.equations.rates(self.y[:, rows], self.forcing[0][:, rows])

    def _subdivide(self) -> None:
        """The whole step was too long. The Jacobian's trace is the sum of the modes' rates of
        growth, whatever the units."""
        equations, y, rate = self.equations, self.y, self.rate
        singular = np.isinf(rate) & (y == self.origin) & ~(equations.outward(y) * rate > 0)
        if singular.any():
            state, sample = np.argwhere(singular)[0]
            raise Unsolvable(int(state), int(self.index[sample]), infinite=True)
        self.part[:] = 0.5
        slopes = jacobian(equations, y, rate, self.forcing[0], self._sizes)
        # An implicit substep costs a rate for each state, and many mild modes add up in the trace.
        self.stiff = -np.trace(slopes) * self.length > _STIFF * max(len(y) / 2, 1)

    def _try(self, tolerance: float) -> Mask:
        """One substep for each sample. Gives the states whose error was too large in any."""
        implicit, rejected = (
            self.stiff | (self.tries > _EXPLICIT_TRIES),
            np.zeros(len(self.y), bool),
        )
        for chosen, kind in ((implicit, True), (~implicit, False)):
            if chosen.all():
                rejected |= self._advance(tolerance, implicit=kind)
            elif chosen.any():
                some = self._take(chosen)
                rejected |= some._advance(tolerance, implicit=kind)
                self._put(chosen, some)
        if (too_long := (self.tries == 0) & (self.done == 0)).any():
            some = self._take(too_long)
            some._subdivide()
            self._put(too_long, some)
        self.tries += 1
        return rejected

    def _forcing_at(self, part_of_substep: float) -> Array:
        start, middle, end = self.forcing
        return parabola(start, middle, end, self.done + part_of_substep * self.part)

    @property
    def _sizes(self) -> Array:
        sizes = np.maximum(np.abs(self.y), self.reach)
        return np.where(sizes > 0, sizes, np.abs(self.length * self.part * self.rate))

    def _advance(self, tolerance: float, *, implicit: bool) -> Mask:
        self.part = np.minimum(self.part, 1 - self.done)
        equations, h = self.equations, self.length * self.part
        if implicit:
            step = rosenbrock(equations, self.y, self.rate, h, self._forcing_at, self._sizes)
        else:
            first, second, third = self.forcing
            parts = self.done + np.multiply.outer((0.5, 1.0), self.part)
            middle, end = parabola(first, second, third, parts[:, None])
            step = runge_kutta(equations, self.y, self.rate, h, middle, end)
        reach = np.maximum(self.reach, np.abs(step.y - self.origin))
        accelerating = running_away(self.rate, step)
        # A state that starts from rest, as a high power of time, would be off by the same part of
        # itself however short the substep. So it is judged by where it is heading.
        ahead = np.abs(step.rate) * self.length * (1 - self.done)
        heading = accelerating & (np.abs(step.y - self.origin) >= self.reach) & (ahead < np.inf)
        scale = np.where(heading, np.maximum(reach, ahead), reach)
        ratios = np.where(step.error == 0, 0, step.error / (tolerance * scale))
        if not implicit:
            ratios[accelerating & (self.part <= _SHORTEST)] = _SAFETY**4  # keeps its length
        ratios[np.isfinite(ratios) & self.forced] = _SAFETY**3
        worst = ratios.max(axis=0)
        accepted = worst <= 1
        self.y, self.rate = np.where(accepted, (step.y, step.rate), (self.y, self.rate))
        self.reach = np.where(accepted, reach, self.reach)
        self.done = self.done + accepted * self.part
        if (unknown := np.isnan(worst)).any():
            undefined = unknown & ((self.part < ROUNDING) | np.isnan(self.rate).any(axis=0))
            self.y[:, undefined], self.rate[:, undefined], self.done[undefined] = np.nan, np.nan, 1
        factor = _SAFETY * worst ** (-1 / 3 if implicit else -1 / 4)
        self.part = self.part * np.minimum(np.fmax(factor, _LEAST_FACTOR), _MOST_FACTOR)
        return np.asarray((ratios > 1).any(axis=1))


_ARRAYS = [field.name for field in fields(Substeps)[1:]]
_CHANGING = ("reach", "y", "rate", "done", "part", "stiff")
