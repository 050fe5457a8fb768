"""Efficient global optimization (Jones, Schonlau and Welch, 1998), with constraints.

Only what needs a reliability analysis is modelled: each target's slack, and the cost of failure,
as the reliability index of its share of the price. The rest of the cost is known exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.kriging.response import Data, Response
from outlast_core.optimization.appraisal import Appraisal, Landscape, Task, best_of
from outlast_core.optimization.sqp import descend

_DRAWS = 256
_FEWEST = 4  # designs for each variable, and one more, before the models are believed
_SPREAD = np.sqrt(12)  # takes the unit cube to axes of unit spread
_INDICES = (-2.0, 5.5)  # beyond these, failure is as good as certain, or free


@dataclass(frozen=True)
class _Known:
    certain: float
    stake: float  # the cost of failure if it were certain
    constraints: Array


class Ego:
    def __init__(
        self, task: Task, appraise: Callable[[Array], Appraisal], rng: np.random.Generator
    ) -> None:
        self._task, self._appraise, self._rng = task, appraise, rng
        self._seen: list[Appraisal] = []
        self._tightened: list[Array] = []  # the tightening under which each was appraised
        self._cache: dict[bytes, _Known | None] = {}
        self._pool = [task.space.snapped(x) for x in task.space.latin_hypercube(256, rng)]
        self._models: list[Response] = []

    def search(self, start: Array) -> Appraisal:
        """Goes on from the designs already seen, until little improvement is to be expected."""
        space, tolerance = self._task.space, self._task.study.analysis.tolerance
        for point in [start] if self._seen else [start, *self._first_points(start)]:
            if self.known(point):
                self._add(point)
        for _ in range(30 + 10 * len(space)):
            guess = self._guess()
            point, gain = self._most_promising(guess)
            mean, deviation = self.predict(guess.point[None, :])
            unsure = np.any(
                (deviation[1:] > tolerance / 6) & (np.abs(mean[1:]) < 3 * deviation[1:])
            )
            untested = self._distance(guess.point) > 0.02
            if (
                gain > tolerance / 60 * max(abs(guess.cost), 1e-300)
                and self._distance(point) > 1e-4
            ):
                self._add(point)
            elif (unsure or untested) and self._distance(guess.point) > 1e-4:
                self._add(guess.point)
            elif len(self._seen) < _FEWEST * (len(space) + 1) and self._distance(point) > 1e-4:
                self._add(point)
            else:
                break
        return self._guess()

    @property
    def best(self) -> Appraisal | None:
        return best_of(self._seen) if self._seen else None

    def known(self, point: Array) -> _Known | None:
        """None where the study makes no sense."""
        if point.tobytes() not in self._cache:
            try:
                book = self._task.ledger(point)
                stake = float(np.abs(book.prices.sum(axis=1)).sum())
                known = _Known(book.certain, stake, self._task.constraints(point))
            except InvalidStudy:
                known = None
            self._cache[point.tobytes()] = known
        return self._cache[point.tobytes()]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """(1 + targets, points): the index of the failure cost and each slack; and their doubt."""
        mean, deviation = np.stack(
            [m.predict((points - 0.5) * _SPREAD) for m in self._models], axis=1
        )
        mean[1:] -= self._tightening[:, None]
        noise = np.array([m.caution**2 * m.process.noise_variance for m in self._models])
        return mean, np.sqrt(np.maximum(deviation**2 - noise[:, None], 0))

    @property
    def _tightening(self) -> Array:
        return np.array(list(self._task.tightening.values()))

    def _first_points(self, start: Array) -> list[Array]:
        """A few more, each far from the others and from the walls."""
        inner = [x for x in self._pool if np.abs(x - 0.5).max() < 0.45] or self._pool
        points = [start]
        for _ in range(len(start) + 2):
            points.append(
                max(inner, key=lambda x: min(float(np.linalg.norm(x - p)) for p in points))
            )
        return points[1:]

    def _add(self, point: Array) -> None:
        self._seen.append(self._appraise(point))
        self._tightened.append(self._tightening)
        self._models = []

    def _distance(self, point: Array) -> float:
        return min(float(np.abs(point - seen.point).max()) for seen in self._seen)

    def _guess(self) -> Appraisal:
        """The best design by the models' means."""
        if not self._models:
            points = (np.array([seen.point for seen in self._seen]) - 0.5) * _SPREAD
            stakes = np.array([getattr(self.known(seen.point), "stake", 0) for seen in self._seen])
            shares = np.array([seen.risk for seen in self._seen]) / np.maximum(stakes, 1e-300)
            index = np.clip(-special.ndtri(np.clip(shares, 0, 1)), *_INDICES)
            slacks = np.array([seen.targets for seen in self._seen]) + self._tightened
            # Far from its boundary, only a slack's sign matters.
            columns = [index, *(4 * np.arcsinh(slacks.T / 4))]
            self._models = [Response.fit(Data(points, column)) for column in columns]
        guessed = _Guessed(self._task.scratch(), self)
        start = best_of(
            guessed(point) for point in [*(a.point for a in self._seen), *self._pool[:64]]
        )
        return descend(guessed, start.point)

    def _most_promising(self, guess: Appraisal) -> tuple[Array, float]:
        """By expected improvement on the guess, counting only outcomes that meet the targets."""
        space, rng = self._task.space, self._rng
        steps = rng.standard_normal((96, len(space))) * np.geomspace(0.003, 0.3, 96)[:, None]
        nearby = [space.snapped(guess.point + step) for step in steps]
        pairs = [
            (x, k)
            for x in [*self._pool, *nearby, *space.neighbours(guess.point)]
            if (k := self.known(x))
        ]
        points = np.array([point for point, _ in pairs])
        certain, stake = np.array([(known.certain, known.stake) for _, known in pairs]).T
        allowed = np.array([np.all(known.constraints >= 0) for _, known in pairs])
        mean, deviation = self.predict(points)
        chance = special.ndtr(mean[1:] / np.maximum(deviation[1:], 1e-12)).prod(axis=0) * allowed
        if not guess.feasible:
            return points[chance.argmax()], np.inf if chance.max() > 0.01 else 0.0
        normal = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)[:, None]
        costs = certain + stake * special.ndtr(-(mean[0] + deviation[0] * normal))
        gains = chance * np.maximum(guess.cost - costs, 0).mean(axis=0)
        return points[gains.argmax()], float(gains.max())


class _Guessed(Landscape):
    step = 1e-4

    def __init__(self, task: Task, ego: Ego) -> None:
        super().__init__(task)
        self._ego = ego

    def _appraise(self, point: Array) -> Appraisal:
        known = self._ego.known(point)
        if known is None:
            self.task.ledger(point)  # raises what is wrong
            self.task.constraints(point)
        assert known is not None
        mean = self._ego.predict(point[None, :])[0][:, 0]
        cost = known.certain + known.stake * float(special.ndtr(-mean[0]))
        return Appraisal(point, cost, 0.0, mean[1:], known.constraints)
