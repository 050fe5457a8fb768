"""The first lives: static inputs far apart, under loads that are more severe than usual."""

from collections.abc import Sequence

import numpy as np

from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.dynamics.model import learning_grid
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.model.evaluator import Answer
from outlast_core.model.inputs import Inputs
from outlast_core.reliability.design_points import gaussian_columns
from outlast_core.settings import Settings

_CANDIDATES = 12  # for each call: enough to avoid clusters, and too few to reach only corners
_FULL_REACH_AXES = 4  # with more, each gets less
_LEAST_REACH = 0.55  # of the full one; it spreads each input about as it is spread by itself
_FEWEST_ANSWERS = 3
_ENOUGH_ATTEMPTS, _MOST_ATTEMPTS = 3, 8  # for each answer that is wanted


class SevereLives:
    def __init__(self, space: InputSpace, settings: Settings, rng: np.random.Generator) -> None:
        self._space, self._settings, self._rng = space, settings, rng
        self._static = ~np.array(space.evaluator.varies)[space.axes.inputs]
        self.size = int(self._static.sum()) + settings.extra_first_lives

    def is_complete(self, answers: Sequence[Answer]) -> bool:
        """A life in which the outputs never leave their floors shows nothing of the dynamics."""
        enough_move = len(self._moving(answers)) >= self._settings.fewest_moving_lives
        out_of_attempts = len(answers) >= _MOST_ATTEMPTS * self.size
        return self._has_enough_answers(answers) and (enough_move or out_of_attempts)

    def _has_enough_answers(self, answers: Sequence[Answer]) -> bool:
        hard_to_get = len(answers) >= _ENOUGH_ATTEMPTS * self.size
        return _answered(answers) >= (_FEWEST_ANSWERS if hard_to_get else self.size)

    def _moving(self, answers: Sequence[Answer]) -> list[Answer]:
        used = self._space.used_outputs
        return [each for each in answers if np.any(np.ptp(each.outputs[:, used], axis=0) > 0)]

    def propose(self, answers: Sequence[Answer], pending: Sequence[Request]) -> list[Request]:
        space, analysis = self._space, self._space.study.analysis
        if len(answers) >= _MOST_ATTEMPTS * self.size:
            return []
        count = -(-max(self.size - _answered(answers), 1) // analysis.batch) * analysis.batch
        count = (analysis.batch if analysis.asynchronous else count) - len(pending)
        if count < 1:
            return []
        # A model that seldom answers is asked for milder lives.
        severity = min(2 * (_answered(answers) + 1) / (len(answers) + 1), 1)
        narrowing = max(min(_FULL_REACH_AXES / max(self._static.sum(), 1), 1) ** 0.25, _LEAST_REACH)
        reach = self._settings.first_reach * narrowing * severity
        candidates = space.scattered(_CANDIDATES * count, reach, self._rng)
        points = space.coordinates(candidates)[:, self._static]
        visited = space.visited(answers, pending)[:, self._static]
        apart = squared_distances(points, visited).min(axis=1, initial=np.inf)
        if self._has_enough_answers(answers) and (moving := self._moving(answers)):
            # Too few have moved, so the next are like those that did, under the severest loads.
            lively = space.visited(moving)[:, self._static]
            nearest = np.argsort(squared_distances(points, lively).min(axis=1))[:count]
            return [self._under_new_loads(candidates[row], severity, 1.0) for row in nearest]
        requests = []
        for _ in range(count):
            chosen = int(apart.argmax())
            apart = np.minimum(apart, np.square(points - points[chosen]).sum(axis=1))
            apart[chosen] = -1
            requests.append(self._under_new_loads(candidates[chosen], severity, self._rng.random()))
        return requests

    def _under_new_loads(self, request: Request, severity: float, share: float) -> Request:
        """Gaussian loads are spread by this `share` of the most that they may be."""
        design = request.inputs.design
        inputs = Inputs(self._space.study, design, learning_grid(self._space, design))
        [u] = inputs.draw(1, self._rng)
        u[: inputs.leading] = request.u[: inputs.leading]
        u[gaussian_columns(inputs)] *= severity * (1 + share * (self._settings.first_severity - 1))
        return Request(inputs, u, len(inputs.grid.times) - 1)


def _answered(answers: Sequence[Answer]) -> int:
    return sum(answer.has_outputs for answer in answers)
