"""How far the surrogate's errors move the probability of some failures: eqs. 10.3 and 10.4 of
docs/theory.md.

The failing lives are integrated again with each of a few errors, and those that then survive are
counted. Nothing is linearized along a path, so run-aways, bounds and repairs are all allowed for.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.kernel_sum import KernelSum
from outlast_core.kriging.response_surfaces import NO_ANSWER
from outlast_core.methods.coupled.counted import (
    Counted,
    as_prior,
    margins_and_likelihoods,
    without_a_move,
)
from outlast_core.methods.coupled.errors import ErrorBasis, error_basis
from outlast_core.methods.coupled.failing_lives import Failures
from outlast_core.methods.coupled.path_points import Kind, PathPoints, paths_of
from outlast_core.methods.coupled.surrogate import CoupledMargins, CoupledSurfaces
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import map_on_threads, slices

_MOST_LIVES, _FEWEST_LIVES = 192, 48
# An error is magnified until it changes the logarithm of the probability by this, which is enough
# lives to count. It is at least as many standard deviations as the interval must reach.
_CHANGE, _LEAST_STEP, _MOST_STEP = 0.35, 2.0, 10.0
# But a step that saves nearly all the lives shows only that the error is at least so large. It is
# shortened to change the logarithm by this.
_MOST_CHANGE = 0.7
_STEP_SERVES, _STEPS_TRIED = 2.5, 4  # the first is the factor by which a step may be off


@dataclass(frozen=True)
class Gradient:
    """Of the logarithm of the probability, by one source's standard normal numbers."""

    basis: ErrorBasis
    direction: Array  # a unit vector, or zero
    size: float
    # The size if nothing cancelled, from life to life or along a path: eq. 10.4.
    gross: float
    kinked: bool


@dataclass(frozen=True)
class Influence:
    failures: Failures
    along: PathPoints
    gradients: dict[str, Gradient]  # by source
    unanswered: float  # the share of the lives that pass where the model gives no answer

    @property
    def probability(self) -> float:
        return float(self.failures.weights.sum())

    @property
    def net(self) -> float:
        """The standard deviation of the logarithm of the probability, if the Kriging is right."""
        return float(np.linalg.norm([each.size for each in self.gradients.values()]))

    def deviation(self, coherence: float) -> float:
        """The same, with at least this part of the gross change. A fit rounds a kink off to one
        side, and every life passes it, so then nothing is taken to cancel."""
        gradients = self.gradients.values()
        sizes = [max(x.size, x.gross * (1 if x.kinked else coherence)) for x in gradients]
        return float(np.linalg.norm(sizes))


class InfluenceMeter:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._steps: dict[tuple[int, int, str], float] = {}  # by mode, branch and source

    def __call__(
        self, counted: Counted, surfaces: CoupledSurfaces, failures: Failures
    ) -> Influence:
        """`counted.g` is that of the surrogate's mean, with a mode for each branch."""
        g, rng, count = counted.g, self._rng, max(int(_MOST_LIVES * failures.share), _FEWEST_LIVES)
        u = _evenly_weighted(failures.u, failures.weights, count, rng)
        if posterior := counted.posterior:
            u = np.vstack([u, _evenly_weighted(posterior.u, posterior.weights, count, rng)])
        paths = paths_of(g, u, failures.branches)
        along, unanswered = paths.drawn(rng, surfaces.loaded), np.zeros(len(u), bool)
        if surfaces.no_answer:
            lived = paths.lived & surfaces.loaded(paths.points)
            latent = surfaces.no_answer.mean(surfaces.axes.of_points(paths.points[lived]))
            unanswered[np.nonzero(lived)[1][latent > 0]] = True

        gradients = {}
        for name in surfaces.processes if len(along.points) else ():
            if name != NO_ANSWER and (basis := error_basis(surfaces, name, along.points)).size:
                trial = _Trial(g, surfaces, failures, as_prior(g, u), count, name)
                gradients[name] = self._gradient(trial, basis, along)
        return Influence(failures, along, gradients, float(unanswered[:count].mean()))

    def _gradient(self, trial: "_Trial", basis: ErrorBasis, along: PathPoints) -> Gradient:
        surfaces, name = trial.surfaces, trial.source
        points = surfaces.axes.of_points(along.points)
        directions = basis.directions(points, along.kinds, self._rng)
        deviations = np.linalg.norm(basis.at(points), axis=1)
        uses = {Kind.BY_STEP: surfaces.in_rates, Kind.DECISIVE: surfaces.in_margins}
        usual = (deviations[along.kinds == kind] for kind, names in uses.items() if name in names)
        offset = max((float(x.mean()) for x in usual if len(x)), default=float(deviations.mean()))
        errors = basis.functions.mixed(directions).with_constant(offset)

        key, both_ways = (trial.failures.mode, trial.failures.branch, name), np.eye(len(errors))
        both_ways = np.vstack([0 * both_ways[:1], both_ways, -both_ways])
        for _ in range(_STEPS_TRIED):
            step = self._steps.get(key, _LEAST_STEP)
            up, down = np.split(trial.log_shares(errors.mixed(step * both_ways)) / step, 2, axis=1)
            change = max(np.abs(up + down).max(), 1e-9)
            least = min(_LEAST_STEP, _MOST_CHANGE / change)
            self._steps[key] = float(np.clip(_CHANGE / change, least, _MOST_STEP))
            if abs(np.log(self._steps[key] / step)) < np.log(_STEP_SERVES):
                break
        # Of the failures, less that of the divisor.
        slopes, losses = np.subtract(*(up - down))[:-1], np.subtract(*(up + down))
        gross = float(max(np.linalg.norm(losses[:-1]), abs(losses[-1])))
        # A probe is longer than a unit vector, and mostly off the mark.
        direction = slopes / np.square(directions).sum(axis=1) @ directions
        direction /= np.linalg.norm(direction) or 1.0
        kinked = surfaces.processes[name].kinked
        return Gradient(basis, direction, float(np.linalg.norm(slopes)), gross, kinked)


def _evenly_weighted(u: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    shares = np.cumsum(weights) / weights.sum()
    return u[np.searchsorted(shares[:-1], (np.arange(count) + rng.random()) / count)]


@dataclass(frozen=True)
class _Trial:
    """Lives of equal weight, and one source's errors to try on them."""

    g: LimitStateFunction
    surfaces: CoupledSurfaces
    failures: Failures
    u: Array
    failing: int  # so many come first; any others stand for all the lives that count
    source: str

    def log_shares(self, errors: KernelSum) -> Array:
        """(2, errors after the first, which is none): the logarithm of the share that is left of
        the failures, and of the lives that count."""
        g, solver = self.g, self.surfaces.with_errors({self.source: errors})
        moved = LimitStateFunction(g.study, g.design, CoupledMargins(solver), g.grid)
        moved.scales = g.scales
        # Samples take the errors in turn, by their place in a block.
        blocks = slices(len(self.u), moved.block // len(errors))
        work = partial(margins_and_likelihoods, without_a_move(moved))
        found = map_on_threads(work, [np.repeat(self.u[b], len(errors), axis=0) for b in blocks])
        worst, likelihoods = map(np.concatenate, zip(*found, strict=True))
        failing, counting = np.split(likelihoods.reshape(len(self.u), -1), [self.failing])
        failing = failing * self.failures.fail(worst).reshape(len(self.u), -1)[: self.failing]
        return np.array([_log_share_left(failing), _log_share_left(counting)])


def _log_share_left(weights: Array) -> Array:
    """From (lives, errors), of which the first is no error. What a life gains is not counted, since
    those that start with nothing are not here; it is what they lose by the opposite error."""
    weights = weights[weights[:, 0] > 0]
    if not len(weights):
        return np.zeros(weights.shape[1] - 1)
    left = np.minimum(weights[:, 1:] / weights[:, :1], 1).sum(axis=0)
    return np.log(np.maximum(left, 0.5) / len(weights))
