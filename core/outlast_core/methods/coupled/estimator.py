"""The bound on the error of Pf that a surrogate inside the rates leaves: eq. 10.5 of
docs/theory.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.methods.coupled.counted import Counted
from outlast_core.methods.coupled.failing_lives import FailingLives, allowed_errors
from outlast_core.methods.coupled.influence import Influence, InfluenceMeter
from outlast_core.methods.coupled.model import CoupledModel
from outlast_core.methods.coupled.surrogate import CoupledSurfaces
from outlast_core.methods.coupled.unanswered import Unanswered, unanswered_lives
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.model.grid import time_grid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.surrogates import Surrogate
from outlast_core.reliability.branches import Branches
from outlast_core.reliability.estimate import Z_95, Goals
from outlast_core.reliability.misclassification import Classification
from outlast_core.settings import Settings

_HALVED_FROM = 64  # intervals. Sensitivities need only the grid that checks the sampling's own.
_UNKNOWN_PRECISION = 1 / 3  # a region without answers need be known only to this part of itself
_LARGEST_EXPONENT = 20.0


@dataclass(frozen=True)
class Assessment:
    """A bound, and what it rests on."""

    bound: ErrorBound
    surfaces: CoupledSurfaces
    g: LimitStateFunction  # on the grid of the influences
    influences: Sequence[Influence]
    excesses: Array  # of each: its error over what is allowed
    net_shares: Array  # the part of each that its gradient accounts for
    unanswered: Unanswered


class PathErrorEstimator:
    def __init__(self, model: CoupledModel, settings: Settings, rng: np.random.Generator) -> None:
        self._model, self._settings, self._rng = model, settings, rng
        self._lives, self._influence = FailingLives(rng), InfluenceMeter(rng)
        self._measured: tuple[object, ...] = ()  # what the latest assessment was for
        self.latest: Assessment

    def bound(
        self, g: LimitStateFunction, surrogate: Surrogate, goals: Goals, tests: int
    ) -> ErrorBound:
        asked = (surrogate, g.design, goals.tolerance, *goals.floors, *goals.shares)
        if asked != self._measured:
            self.latest, self._measured = self._assessed(g, goals, tests), asked
        return self.latest.bound

    def on_more_realizations(self, bound: ErrorBound, tests: int) -> ErrorBound | None:
        """Each branch has lives of its own, which are kept from step to step."""
        return None

    def on_fresh_realizations(self, bound: ErrorBound, tests: int) -> ErrorBound:
        """A call teaches no more of the life that it lies on than of any other."""
        return bound

    def _assessed(self, fine: LimitStateFunction, goals: Goals, tests: int) -> Assessment:
        surfaces, settings, g = self._model.latest, self._settings, fine
        if fine.grid.intervals >= _HALVED_FROM:
            grid = time_grid(g.study, g.design, fine.grid.intervals // 2)
            g = LimitStateFunction(g.study, g.design, g.margins, grid)
        branches = Branches(g)
        counted = Counted.of(branches.g, self._rng)
        failures, pf = self._lives.of(branches, counted, goals)
        influences = [self._influence(counted, surfaces, each) for each in failures]

        coherence = min(settings.least_coherence / np.sqrt(tests), 1)
        deviations = np.array([x.deviation(coherence) for x in influences])
        reach = np.minimum(Z_95 * deviations, _LARGEST_EXPONENT)
        # (modes, influences): the probability that each stands for.
        members = np.arange(len(pf))[:, None] == [x.failures.mode for x in influences]
        weights = (members | (len(pf) == 2)) * [x.probability for x in influences]
        below, above = weights * -np.expm1(-reach), weights * np.expm1(reach)
        unknown_below = np.minimum(weights @ [x.unanswered for x in influences], pf)
        allowed = settings.surrogate_share * allowed_errors(goals, pf)
        allowed = np.maximum(allowed, _UNKNOWN_PRECISION * unknown_below)
        excesses = (below + above) / 2 / allowed[:, None]

        unanswered = unanswered_lives(
            replace(counted, g=g), surfaces, goals, pf, influences, self._rng
        )
        totals = _by_mode(below.sum(axis=1), pf), _by_mode(above.sum(axis=1), pf)
        bound = ErrorBound(
            g=fine,
            surrogate=surfaces,
            goals=goals,
            sample=_as_one_realization(pf),
            error_weights=excesses.T.reshape(-1, len(pf)),
            nodes=np.zeros((0, len(pf))),
            leaves=np.zeros((0, len(pf)), np.intp),
            below=np.minimum(totals[0], pf),
            above=totals[1],
            unknown_below=unknown_below,
            unknown_above=unanswered.safe,
            noise_share=_noise_share(surfaces, influences),
            uniforms=np.zeros(0),
        )
        net = [x.net for x in influences] / np.maximum(deviations, 1e-300)
        return Assessment(bound, surfaces, g, influences, excesses.max(axis=0), net, unanswered)


def _by_mode(errors: Array, pf: Array) -> Array:
    """A limit state without a goal of its own is taken to be as uncertain as the system."""
    return np.where(errors > 0, errors, errors[-1] * np.minimum(pf / max(pf[-1], 1e-300), 1e3))


def _as_one_realization(pf: Array) -> Classification:
    """The loop reads Pf from a classification. No single life is classified here."""
    row = np.zeros((1, len(pf)))
    leaves, answered = row.astype(np.intp), np.zeros(1)
    return Classification(
        row - 1, row, row, leaves, answered, answered, row[:, :0], pf[None], row[0]
    )


def _noise_share(surfaces: CoupledSurfaces, influences: Sequence[Influence]) -> float:
    """Of the variance along the failing lives, for the noisiest output."""
    shares = [0.0]
    for name in surfaces.regressors:
        source = surfaces.processes[name]
        for points in (x.along.points for x in influences if len(x.along.points)):
            variance = np.median(source.predict(surfaces.axes.of_points(points))[1]) ** 2
            shares.append(source.process.noise_variance / max(float(variance), 1e-300))
    return max(shares)
