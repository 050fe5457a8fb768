"""Efficient global optimization (Jones, Schonlau and Welch, 1998), with constraints.

Only what needs a reliability analysis is modelled: each target's slack, and the cost of failure,
as the reliability index of its share of the price. The rest of the cost is known exactly. See
theory.md, section 4.5.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.kriging.regressor import small_sample_inflation
from outlast_core.kriging.response import Data, Response
from outlast_core.optimization.evaluation import DesignEvaluation, best_of
from outlast_core.optimization.jumps import across_jumps
from outlast_core.optimization.objective import Objective
from outlast_core.optimization.problem import DesignProblem
from outlast_core.optimization.sqp import local_search
from outlast_core.settings import Settings

_MOST_DESIGNS, _MOST_PER_VARIABLE = 30, 10  # that one search adds
_FEWEST = 4  # designs for each variable, and one more, before the models are believed
_INNER = 0.45  # from the centre: first designs keep off the bounds, where they would tell less
_SPREAD = np.sqrt(12)  # takes the unit cube to axes of unit spread
_INDICES = (-2.0, 5.5)  # beyond these, failure is as good as certain, or free
_UNCERTAIN_PRICE_ROOM = 20  # failure may then cost many times its mean price
_LINEAR_SLACK = 4.0  # further from its boundary, little but a slack's sign matters
# Candidates: spread over the space, and around the predicted optimum at these distances.
_POOL, _STARTS_FROM_POOL, _AROUND, _DISTANCES = 256, 64, 96, (0.003, 0.3)
_QUANTILES = 256  # over which the improvement is averaged
_LEAST_CHANCE = 0.01  # of being feasible, for which a design is tried while none is known to be
# It stops when the expected improvement is under this part of the tolerance, of the cost; and each
# slack at the optimum is known to this part of it, in beta, or is this many deviations from zero.
_GAIN_SHARE, _SLACK_SHARE, _CLEAR = 1 / 60, 1 / 6, 3
_SAME, _TESTED = 1e-4, 0.02  # distances to an evaluated design, as parts of a range


@dataclass(frozen=True)
class _Known:
    certain: float
    price: float  # the cost of failure if it were certain
    constraints: Array


class Ego:
    def __init__(
        self,
        problem: DesignProblem,
        evaluate: Callable[[Array], DesignEvaluation],
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._evaluate, self._rng = problem, evaluate, rng
        self._seen: list[DesignEvaluation] = []
        self._offsets: Array = np.zeros(len(problem.study.targets))
        self._cache: dict[tuple[bytes, object], _Known | None] = {}
        self._pool = [problem.space.snapped(x) for x in problem.space.latin_hypercube(_POOL, rng)]
        self._models: list[Response] = []

    def search(self, start: Array, offsets: Array) -> DesignEvaluation:
        """Goes on from the designs already seen, until little improvement is to be expected."""
        self._offsets = offsets
        for point in [start] if self._seen else [start, *self._first_points(start)]:
            if self.known(point):
                self._add(point)
        for _ in range(_MOST_DESIGNS + _MOST_PER_VARIABLE * len(start)):
            optimum = self._predicted_optimum()
            if (following := self._next_point(optimum)) is None:
                return replace(optimum, settled=True)
            self._add(following)
        return replace(self._predicted_optimum(), settled=False)

    @property
    def best(self) -> DesignEvaluation | None:
        """Of the designs that were evaluated."""
        judged = [replace(each, targets=each.targets - self._offsets) for each in self._seen]
        return best_of(judged) if judged else None

    def known(self, point: Array) -> _Known | None:
        """None where the study makes no sense."""
        key = point.tobytes(), self._problem.pricing.version
        if key not in self._cache:
            try:
                known = _known(self._problem, point)
            except InvalidStudy:
                known = None
            self._cache[key] = known
        return self._cache[key]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Means and standard deviations (1 + targets, points): the failure cost's index, then each
        slack before its offset."""
        mean, deviation = np.stack(
            [m.predict((points - 0.5) * _SPREAD) for m in self._models], axis=1
        )
        noise = np.array([m.process.noise_variance for m in self._models])
        inflation = small_sample_inflation(len(self._seen) - points.shape[1] - 1, Settings())
        return mean, inflation * np.sqrt(np.maximum(deviation**2 - noise[:, None], 0))

    def _next_point(self, optimum: DesignEvaluation) -> Array | None:
        tolerance = self._problem.study.analysis.tolerance
        promising, gain = self._greatest_expected_improvement(optimum)
        is_new = self._distance(promising) > _SAME
        if is_new and gain > _GAIN_SHARE * tolerance * max(abs(optimum.cost), 1e-300):
            return promising
        deviations = self.predict(optimum.point[None, :])[1][1:, 0]
        near_zero = np.abs(optimum.targets) < _CLEAR * deviations
        unsure = np.any(near_zero & (deviations > _SLACK_SHARE * tolerance))
        if self._distance(optimum.point) > (_SAME if unsure else _TESTED):
            return optimum.point
        too_few = len(self._seen) < _FEWEST * (len(promising) + 1)
        return promising if too_few and is_new else None

    def _first_points(self, start: Array) -> list[Array]:
        """A few more, each as far as can be from the others."""
        inner = [x for x in self._pool if np.abs(x - 0.5).max() < _INNER] or self._pool
        points = [start]
        for _ in range(len(start) + 2):
            points.append(
                max(inner, key=lambda x: min(float(np.linalg.norm(x - p)) for p in points))
            )
        return points[1:]

    def _add(self, point: Array) -> None:
        log = self._problem.log
        log.admit()
        self._seen.append(self._evaluate(point))
        self._models = []
        log.add(self._seen[-1])
        log.report(best_of(self._seen))

    def _distance(self, point: Array) -> float:
        return min(float(np.abs(point - seen.point).max()) for seen in self._seen)

    def _fit(self) -> list[Response]:
        points = (np.array([seen.point for seen in self._seen]) - 0.5) * _SPREAD
        prices = np.array([getattr(self.known(seen.point), "price", 0) for seen in self._seen])
        shares = np.array([seen.risk for seen in self._seen]) / np.maximum(prices, 1e-300)
        index = np.clip(-special.ndtri(np.clip(shares, 0, 1)), *_INDICES)
        slacks = np.array([seen.targets for seen in self._seen])  # (designs, targets)
        columns = [index, *(_LINEAR_SLACK * np.arcsinh(slacks.T / _LINEAR_SLACK))]
        return [Response.fit(Data(points, column)) for column in columns]

    def _predicted_optimum(self) -> DesignEvaluation:
        """The best design by the models' means."""
        self._models = self._models or self._fit()
        predicted = _PredictedObjective(self._problem.unlogged(), self._offsets, self)
        starts = [*(seen.point for seen in self._seen), *self._pool[:_STARTS_FROM_POOL]]
        start = best_of(map(predicted, starts))
        return across_jumps(predicted, local_search(predicted, start.point))

    def _greatest_expected_improvement(self, optimum: DesignEvaluation) -> tuple[Array, float]:
        """Eq. (4.5): only outcomes that meet the targets count."""
        space = self._problem.space
        distances = np.geomspace(*_DISTANCES, _AROUND)[:, None]
        steps = self._rng.standard_normal((_AROUND, len(space))) * distances
        nearby = [space.snapped(optimum.point + step) for step in steps]
        candidates = [*self._pool, *nearby, *space.neighbours(optimum.point)]
        pairs = [(x, known) for x in candidates if (known := self.known(x))]
        points = np.array([point for point, _ in pairs])
        certain, price = np.array([(known.certain, known.price) for _, known in pairs]).T
        allowed = np.array([np.all(known.constraints >= 0) for _, known in pairs])

        mean, deviation = self.predict(points)
        slack_scores = (mean[1:] - self._offsets[:, None]) / np.maximum(deviation[1:], 1e-12)
        chance = special.ndtr(slack_scores).prod(axis=0) * allowed
        if not optimum.feasible:
            return points[chance.argmax()], np.inf if chance.max() > _LEAST_CHANCE else 0.0
        normal = special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, None]
        costs = certain + price * special.ndtr(-(mean[0] + deviation[0] * normal))
        gains = chance * np.maximum(optimum.cost - costs, 0).mean(axis=0)
        return points[gains.argmax()], float(gains.max())


def _known(problem: DesignProblem, point: Array) -> _Known:
    ledger = problem.ledger(point)
    price = float(np.abs(ledger.prices.sum(axis=1)).sum())
    if problem.study.has_uncertain_failure_cost:
        price *= _UNCERTAIN_PRICE_ROOM
    return _Known(ledger.certain, price, problem.constraints(point))


class _PredictedObjective(Objective):
    step = 1e-4  # the models' means have no noise

    def __init__(self, problem: DesignProblem, offsets: Array, ego: Ego) -> None:
        super().__init__(problem, offsets)
        self._ego = ego

    def _evaluate(self, point: Array) -> DesignEvaluation:
        known = self._ego.known(point) or _known(self.problem, point)  # which raises what is wrong
        mean = self._ego.predict(point[None, :])[0][:, 0]
        cost = known.certain + known.price * float(special.ndtr(-mean[0]))
        return DesignEvaluation(point, cost, 0.0, mean[1:], known.constraints)
