"""Designs judged on one fixed sample, so that a search sees no noise (theory.md, section 4.2)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.cost.charges import counts, on_charging_grid
from outlast_core.model.grid import period_ends, time_grid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.optimization.blur import BLUR, Evening
from outlast_core.optimization.evaluation import DesignEvaluation
from outlast_core.optimization.objective import Objective, beta_slacks
from outlast_core.optimization.populations import Population
from outlast_core.optimization.problem import DesignProblem
from outlast_core.reliability.periods import smoothed_hazards
from outlast_core.reliability.posterior import posterior_of
from outlast_core.reliability.smoothed import SampleMargins, smooth_step

_WINDOW = 0.15  # a quantile is averaged over probabilities within this part of its own
_MOST_CHECKPOINTS = 50  # periods' ends at which Pf is counted; it is linear between them
# Charges are counted without blur, so their slope needs a long step: of each variable's range.
_CHARGED_SAMPLES, _CHARGED_STEP = 4096, 0.02
# The part of a finite-difference step that is taken, so that samples which were not evaluated
# again cannot enter the count.
_PART_OF_STEP = 1e-3
_HAZARD_RANGE = (1e-3, 0.999)  # of its limit, and of 1: beyond these a counted hazard has no slope
_IMPLIED_ALLOWANCE = 0.1  # keeps the life's implied target from binding before the periods' does


@dataclass(frozen=True)
class _Margins:
    """Of the whole population, at one design."""

    point: Array
    u: Array
    weights: Array
    found: SampleMargins
    windows: list[tuple[Indices, Array]]  # for each target: the samples in its quantile, and shares


class _Draws:
    """A population's samples and weights. They depend on how u is laid out, not on the design."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._last: tuple[tuple[int, int], Array, Array] | None = None

    def laid_out_for(self, g: LimitStateFunction) -> tuple[Array, Array]:
        layout = (g.inputs.size, g.inputs.leading)
        if self._last is None or self._last[0] != layout:
            self._last = (layout, *self._population.draw(g))
        return self._last[1:]


class SampledObjective(Objective):
    """A target's slack is a quantile of the worst margin, which has a slope where Pf is 0 or 1.

    `anchor` sets the margins' source and units and the grid's fineness for every design.
    """

    def __init__(
        self,
        problem: DesignProblem,
        offsets: Array | float,
        anchor: LimitStateFunction,
        population: Population,
    ) -> None:
        super().__init__(problem, offsets)
        self._anchor, study = anchor, problem.study
        self._ends = period_ends(study)
        self._rows = [study.modes.index(mode) for mode in study.targets]
        self._limits = np.array([target.max_pf for target in study.targets.values()])
        per_period = [bool(study.time) and target.per_period for target in study.targets.values()]
        self._per_period = np.array(per_period, bool)
        # A target for each period implies one for the life, which has a slope everywhere.
        implied = -np.expm1(len(self._ends) * np.log1p(-self._limits))
        self._life_limits = np.where(self._per_period, implied, self._limits)
        self._by_period = bool(study.time and (study.cost.failure or any(per_period)))
        count = min(len(self._ends), _MOST_CHECKPOINTS) if self._by_period else 1
        self._checkpoints = np.linspace(len(self._ends) - 1, 0, count).round().astype(int)[::-1]
        self._draws = _Draws(population)
        fewer = min(population.count, _CHARGED_SAMPLES)
        self._charged_draws = _Draws(replace(population, count=fewer))
        if study.has_uncertain_failure_cost:
            self.step = _CHARGED_STEP
        self._evening: Evening | None = None  # from the first design, so that all count alike
        self._last: _Margins | None = None
        self._last_influential: Indices | None = None

    def _evaluate(self, point: Array) -> DesignEvaluation:
        return self._summary(self._margins(point))

    def _nearby(self, here: DesignEvaluation, point: Array) -> DesignEvaluation:
        """Only samples that are near a quantile or near failing can move the answer."""
        problem, base, g = self.problem, self._last, self._function(point)
        if g.conditional or problem.study.has_uncertain_failure_cost:  # then any sample can
            return self(point)
        if base is None or not np.array_equal(base.point, here.point):
            base = self._margins(here.point)
        if base.u.shape[1] != g.inputs.size:
            return self(point)
        problem.log.admit()
        if self._last_influential is None:
            self._last_influential = np.flatnonzero(self._influential(base))
        rows, least = self._last_influential, base.found.least.copy()
        if len(rows):
            least[rows] += _PART_OF_STEP * (self._of(g, base.u[rows]).least - least[rows])
        # The change that comes through the margins, and then that through the prices.
        shifted = self._summary(replace(base, found=replace(base.found, least=least)))
        cost = (shifted.cost - here.cost) / _PART_OF_STEP
        targets = (shifted.targets - self._offsets - here.targets) / _PART_OF_STEP
        ledger = problem.ledger(point)
        cost += ledger.certain + ledger.failure(self._cumulative(base))
        constraints = problem.constraints(point)
        near = DesignEvaluation(point, cost, here.pf, here.targets + targets, constraints)
        problem.log.add(near)
        return near

    def _function(self, point: Array) -> LimitStateFunction:
        anchor, design = self._anchor, self.problem.space.design(point)
        grid = time_grid(anchor.study, design, anchor.grid.intervals)
        g = LimitStateFunction(anchor.study, design, anchor.margins, grid, anchor.meter)
        g.scales = anchor.scales
        return g

    def _margins(self, point: Array) -> _Margins:
        g = self._function(point)
        u, weights = self._draws.laid_out_for(g)
        found = self._of(g, u)
        self._evening = self._evening or Evening.fitted(found, weights)
        counted = self._counted(found, weights)
        windows = [
            _window(found.least[:, mode, -1], counted, limit)
            for mode, limit in zip(self._rows, self._life_limits, strict=True)
        ]
        self._last, self._last_influential = _Margins(point, u, weights, found, windows), None
        return self._last

    def _of(self, g: LimitStateFunction, u: Array) -> SampleMargins:
        return SampleMargins.of(g, u, self._ends[self._checkpoints] if self._by_period else None)

    def _evened(self, margins: _Margins) -> SampleMargins:
        assert self._evening is not None
        return self._evening(margins.found)

    def _counted(self, found: SampleMargins, weights: Array) -> Array:
        """The weights, given what is known."""
        return weights * found.counted / self._evidence(found, weights)

    def _evidence(self, found: SampleMargins, weights: Array) -> float:
        """What a conditional probability is divided by."""
        if not self._anchor.conditional:
            return 1.0
        return max(self._evidence_factor * float(weights @ found.counted), 1e-300)

    @cached_property
    def _evidence_factor(self) -> float:
        """The population is drawn for failure, and knows the evidence's changes better than it."""
        g, study = self._anchor, self.problem.study
        u, weights = self._draws.laid_out_for(g)
        rng = self.problem.run.context.random("evidence")
        evidence = posterior_of(g, study.analysis.tolerance, rng).evidence
        return evidence / max(float(weights @ self._of(g, u).counted), 1e-300) or 1.0

    def _cumulative(self, margins: _Margins) -> Array:
        """(modes, periods): Pf by the end of each, eq. (4.3)."""
        failing = self._evened(margins).failing(margins.weights, BLUR)
        known = np.minimum(failing / self._evidence(margins.found, margins.weights), 1)
        periods = np.arange(max(len(self._ends), 1))
        return np.array([np.interp(periods, self._checkpoints, row) for row in known])

    def _charging_ratio(self, point: Array) -> float:
        """The cost of failure by each realization's own history, over that by the ledger."""
        if not self.problem.study.has_uncertain_failure_cost:
            return 1.0
        g = on_charging_grid(self._function(point))
        u, weights = self._charged_draws.laid_out_for(g)
        ledger, rng = self.problem.ledger(point), self.problem.run.context.random("charges")
        return counts(g, ledger, u, weights * g.weights(u), rng).over_reference(ledger)

    def _summary(self, margins: _Margins) -> DesignEvaluation:
        problem, point = self.problem, margins.point
        ledger, by_period = problem.ledger(point), self._cumulative(margins)
        least = margins.found.least[:, :, -1]
        quantiles = zip(self._rows, margins.windows, strict=True)
        targets = np.array([least[rows, mode] @ shares for mode, (rows, shares) in quantiles])
        # Among the survivors, a quantile may have hardly any slope.
        counted = self._per_period | self._anchor.conditional
        if counted.any():
            by_count = beta_slacks(problem.study, self._compared(margins, by_period))
            targets = np.where(counted, np.minimum(by_count, targets + _IMPLIED_ALLOWANCE), targets)
        risk = ledger.failure(by_period) if problem.study.cost.failure else 0.0
        risk *= self._charging_ratio(point)
        pf, constraints = float(by_period[-1, -1]), problem.constraints(point)
        return DesignEvaluation(point, ledger.certain + risk, pf, targets, constraints, risk)

    def _compared(self, margins: _Margins, by_period: Array) -> Array:
        """For each target, Pf or the worst hazard. Unsmoothed, that would be the noisiest."""
        weights = self._counted(margins.found, margins.weights)
        failed = smooth_step(-self._evened(margins).least[:, self._rows, -1] / BLUR)
        dispersions = weights**2 @ failed / np.maximum(weights @ failed, 1e-300)
        worst = smoothed_hazards(by_period[self._rows], dispersions * self._per_period).max(axis=1)
        worst = np.where(self._per_period, worst, by_period[self._rows, -1])
        return np.clip(worst, _HAZARD_RANGE[0] * self._limits, _HAZARD_RANGE[1])

    def _influential(self, margins: _Margins) -> Mask:
        study, influential = self.problem.study, np.zeros(len(margins.weights), bool)
        for rows, _ in margins.windows:
            influential[rows] = True
        blurred = {*study.cost.failure, *(m for m, t in study.targets.items() if t.per_period)}
        least = self._evened(margins).least
        for name in blurred:
            influential |= (np.abs(least[:, study.modes.index(name)]) < BLUR).any(axis=1)
        return influential


def _window(margins: Array, weights: Array, level: float) -> tuple[Indices, Array]:
    """The samples in the window about this probability, and their shares of it: eq. (4.2)."""
    order = np.argsort(margins)
    reach = _WINDOW * max(min(level, 1 - level), 1e-300)
    passed = smooth_step((np.cumsum(weights[order]) - level) / reach)
    passed[-1] = 1
    shares = np.diff(passed, prepend=0)
    return order[shares > 0], shares[shares > 0]
