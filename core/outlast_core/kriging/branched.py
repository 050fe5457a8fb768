"""An output that is the greatest, or the least, of a few smooth branches: section 5.7 of
docs/theory.md.

Solvers often return the worst of several members or mechanisms. Where the worst changes there is a
kink, which spoils one fit everywhere; so each branch gets a fit of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.branch import Branch
from outlast_core.kriging.censoring import bound_information
from outlast_core.kriging.data import Data
from outlast_core.kriging.regressor import Regressor

_PENALTY, _PENALTY_PER_AXIS = 10.0, 1.0  # nats for a further branch; a mere peak earns about half
_TREND_RANGE = 3.0  # spreads of the values, within which a further branch's constant lies
_SPREADS_OF_A_LIMIT = 8.0  # from its least likely value to its greatest
_JUST_PAST = 1e-6  # of the values' spread
_WIDEST_DEVIATION = 1e3  # spreads; past the end of its warp's range, a branch has no clearance


@dataclass(frozen=True)
class Branched(Regressor):
    """Points have shape (points, axes). Predictions are in the output's own units."""

    data: Data
    branches: tuple[Branch, ...]

    @property
    def side(self) -> int:
        return self.data.failing_side

    @property
    def labels(self) -> Indices:
        """Each call's branch."""
        return np.argmax([branch.own for branch in self.branches], axis=0)

    @cached_property
    def score(self) -> float:
        """Eq. 5.22, which is comparable with the score of a single fit."""
        each = _PENALTY + _PENALTY_PER_AXIS * self.data.points.shape[1]
        each += np.log(_TREND_RANGE * self.spread)
        return float(sum(x.score for x in self.branches) + (len(self.branches) - 1) * each)

    def mean(self, points: Array) -> Array:
        return self._extreme([branch.outputs(points) for branch in self.branches])

    def quick_mean(self, points: Array) -> Array:
        return self._extreme([branch.outputs(points, quick=True) for branch in self.branches])

    def mean_on_grid(self, rows: Array, instants: Array) -> Array:
        return self._extreme([branch.outputs_on_grid(rows, instants) for branch in self.branches])

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Eq. 5.25: the deviation gives the next limit the score of the branch nearest to it."""
        mean, reach, clearances = self._towards_a_limit(points)
        return mean, reach / clearances.min(axis=0)

    def covariance(self, points: Array) -> Array:
        _, reach, clearances = self._towards_a_limit(points)
        deciding, correlation = clearances.argmin(axis=0), np.zeros((len(points),) * 2)
        for label in np.unique(deciding):
            rows = np.flatnonzero(deciding == label)
            correlation[np.ix_(rows, rows)] = self.branches[label].correlation(points[rows])
        deviations = reach / clearances.min(axis=0)
        return correlation * np.outer(deviations, deviations)

    def information(self, points: Array) -> Array | float:
        """A call says little of a branch that another is likely to hide."""
        mean, _, clearances = self._towards_a_limit(points)
        behind = np.array([x.clearance(x.predict(points), mean) for x in self.branches])
        return bound_information(behind[clearances.argmin(axis=0), np.arange(len(points))])

    def residuals(self, points: Array, values: Array) -> Array:
        """One branch should reach each value, and none should pass it."""
        predictions = [branch.predict(points) for branch in self.branches]
        return np.abs(self._clearances(points, predictions, values).min(axis=0))

    def _extreme(self, outputs: list[Array]) -> Array:
        return (np.maximum if self.side > 0 else np.minimum).reduce(outputs)

    def _towards_a_limit(self, points: Array) -> tuple[Array, Array, Array]:
        """The mean; how far beyond it a branch would reach a limit; and each one's clearance of
        that level, (branches, points)."""
        predictions = [branch.predict(points) for branch in self.branches]
        pairs = zip(self.branches, predictions, strict=True)
        mean = self._extreme([branch.response.warp.inverse(own) for branch, (own, _) in pairs])
        near, far = np.sort(self.side * self.data.limits, axis=1).T[:, :, None] - self.side * mean
        to_each = np.where(far > 0, np.maximum(near, (far - near) / _SPREADS_OF_A_LIMIT), np.inf)
        reach = np.maximum(np.nan_to_num(to_each.min(axis=0), posinf=0), _JUST_PAST * self.spread)
        clearances = self._clearances(points, predictions, mean + self.side * reach)
        return mean, reach, np.maximum(clearances, reach / (_WIDEST_DEVIATION * self.spread))

    def _clearances(
        self, points: Array, predictions: list[tuple[Array, Array]], levels: Array
    ) -> Array:
        """(branches, points)."""
        pairs = list(zip(self.branches, predictions, strict=True))
        outputs = np.array([branch.response.warp.inverse(own[0]) for branch, own in pairs])
        leading = (self.side * outputs).argmax(axis=0)
        clearances = np.array([branch.clearance(own, levels) for branch, own in pairs])
        of_the_leader = clearances[leading, np.arange(len(points))]
        for label, (branch, (mean, deviation)) in enumerate(pairs):
            rows = np.flatnonzero(clearances[label] < of_the_leader)
            own = mean[rows], deviation[rows]
            clearances[label, rows] = branch.hidden_clearance(points[rows], own, levels[rows])
        return clearances

    @cached_property
    def spread(self) -> float:
        return float(self.data.values.std())

    @property
    def noise(self) -> float:
        """A solver's noise is in every branch, and the one with most calls shows it best."""
        return max(self.branches, key=lambda branch: branch.own.sum()).response.noise

    @property
    def kinked(self) -> bool:
        return True

    @property
    def structure(self) -> frozenset[str]:
        found = (name for branch in self.branches for name in branch.response.structure)
        return frozenset({f"{len(self.branches)} branches", *found})

    @property
    def time_scale(self) -> float:
        return min(branch.response.time_scale for branch in self.branches)
