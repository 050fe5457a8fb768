"""The points that response surfaces are fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.kernels import squared_distances
from outlast_core.kriging.regressor import Regressor
from outlast_core.kriging.response_surfaces import ResponseSurfaces
from outlast_core.kriging.surface_margins import GOLDEN_STEP
from outlast_core.model.evaluator import Answer

_SPREAD_INSTANTS, _SURPRISING_INSTANTS = 6, 5  # kept of a trajectory
ROWS_KEPT = _SPREAD_INSTANTS + _SURPRISING_INSTANTS + 3  # with its extremes and the one asked for
# A fit takes the cube of its rows, and by now the course of a life is known better than the rest.
_MANY_ROWS = 400
_BEYOND_NOISE = 5.0  # standard deviations, by which the greatest of many seldom beats another


class TrainingSet:
    """Points have shape (points, axes)."""

    def __init__(self, axes: Axes, outputs: int, used: Sequence[int]) -> None:
        self._axes, self._used = axes, list(used)
        self.points = np.zeros((0, len(axes)))
        self.outputs = np.zeros((0, outputs))
        self.collapsed = self.points.copy()
        self.unanswered = self.points.copy()  # otherwise than by collapse

    def add(self, answer: Answer, surrogate: ResponseSurfaces | None) -> None:
        """`surrogate` has not seen this answer."""
        points = self._axes.of_points(answer.inputs)
        if answer.collapsed:
            self.collapsed = np.vstack([self.collapsed, points[answer.instant]])
        elif not answer.has_outputs:
            self.unanswered = np.vstack([self.unanswered, points[answer.instant]])
        else:
            rows = self._informative_rows(answer, points, surrogate)
            self.points = np.vstack([self.points, points[rows]])
            self.outputs = np.vstack([self.outputs, answer.outputs[rows]])

    def _informative_rows(
        self, answer: Answer, points: Array, surrogate: ResponseSurfaces | None
    ) -> Indices:
        """A trajectory has more instants than a fit can take. Its extremes are kept, with some
        spread over the life and those that were worst predicted; in a long run, little but the
        extremes."""
        count = len(points)
        if count <= _SPREAD_INSTANTS + _SURPRISING_INSTANTS:
            return np.arange(count)
        residuals = np.zeros(count)
        for by_row in surrogate.residuals_by_row(answer).values() if surrogate else ():
            residuals = np.fmax(residuals, by_row)
        offset = len(self.points) * GOLDEN_STEP % 1
        spread = ((np.arange(_SPREAD_INSTANTS) + offset) * count / _SPREAD_INSTANTS).astype(int)
        crowded = len(self.points) > _MANY_ROWS
        rows = {answer.instant}
        for index in self._used:
            regressor = (
                surrogate.regressors.get(surrogate.box.outputs[index]) if surrogate else None
            )
            rows.update(_extremes(answer.outputs[:, index], points, regressor))
        rows.update(() if crowded else spread)
        for _ in range(1 if crowded else _SURPRISING_INSTANTS):
            squares = squared_distances(points, points[list(rows)]).min(axis=1)
            rows.add(int((np.sqrt(np.maximum(squares, 0)) * (1 + residuals)).argmax()))
        return np.array(sorted(rows))


def _extremes(values: Array, points: Array, regressor: Regressor | None) -> Iterator[int]:
    """The rows of the greatest and the least value. Noise picks these for its own extremes, which
    would bias the fit; so the predicted rows stand in, unless they are clearly beaten."""
    predicted, noise = (regressor.mean(points), regressor.noise) if regressor else (values, 0.0)
    for side in (1, -1):
        seen, expected = int((side * values).argmax()), int((side * predicted).argmax())
        yield seen if abs(values[seen] - values[expected]) >= _BEYOND_NOISE * noise else expected
