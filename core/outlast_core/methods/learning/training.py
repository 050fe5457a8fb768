"""The points that response surfaces are fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.conditioning import conditioned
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
# A row is left out if the others of its trajectory bring its error down to this part of the
# greatest that the trajectory had, or of the values' spread. Later calls show what that leaves.
_PART_OF_ERROR, _PART_OF_SPREAD = 0.1, 1e-4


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
            if surrogate and len(rows) > 1:
                rows = self._not_implied(answer, points, rows, surrogate)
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

    def _not_implied(
        self, answer: Answer, points: Array, rows: Indices, surrogate: ResponseSurfaces
    ) -> Indices:
        """Once the course of a life is known, a row or two give the rest. The others would only
        slow the fit, and outweigh in its likelihood what differs from one call to the next."""
        needed = rows == answer.instant
        for index in self._used:
            model = surrogate.outputs[surrogate.box.outputs[index]]
            if (regressor := model.regressor) is None:
                return rows
            values = answer.outputs[rows, index]
            smooth = (regressor.data.floor < values) & (values < regressor.data.ceiling)
            if model.jump:
                smooth &= ~model.jump.gap.passed_by(values)
            needed |= ~smooth
            if smooth.any():
                own = points[rows[smooth]], values[smooth], needed[smooth]
                needed[smooth] = _needed(regressor, *own)
        return rows[needed]


def _needed(regressor: Regressor, points: Array, values: Array, taken: Mask) -> Mask:
    """Those `taken`, and then each time the row of which these leave the greatest error."""
    mean, deviation = regressor.predict(points)
    errors: Array = regressor.limit(values) - mean
    covariance = regressor.covariance(points)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), deviation**2))  # with noise
    enough = max(
        _PART_OF_ERROR * np.hypot(errors, deviation).max(), _PART_OF_SPREAD * regressor.spread
    )
    needed = np.zeros(len(points), bool)
    while not needed.all():
        left = np.sqrt(errors**2 + covariance.diagonal().clip(0))
        row = int(np.where(needed, -1, np.where(taken, np.inf, left)).argmax())
        if left[row] < enough and not taken[row]:
            break
        needed[row] = True
        if covariance[row, row] > 0:
            errors, covariance = conditioned(errors, covariance, row, 0.0, covariance[row, row])
    return needed


def _extremes(values: Array, points: Array, regressor: Regressor | None) -> Iterator[int]:
    """The rows of the greatest and the least value. Noise picks these for its own extremes, which
    would bias the fit; so the predicted rows stand in, unless they are clearly beaten."""
    predicted, noise = (regressor.mean(points), regressor.noise) if regressor else (values, 0.0)
    for side in (1, -1):
        seen, expected = int((side * values).argmax()), int((side * predicted).argmax())
        yield seen if abs(values[seen] - values[expected]) >= _BEYOND_NOISE * noise else expected
