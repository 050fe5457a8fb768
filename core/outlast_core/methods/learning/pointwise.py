"""The surrogate model of a simulator without memory: a fit for each output, and a classifier for
each kind of run that gave none."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array, Design
from outlast_core.kriging.data import Data
from outlast_core.kriging.outputs import OutputModel
from outlast_core.kriging.regressor import Regressor
from outlast_core.kriging.response_surfaces import COLLAPSE, ResponseSurfaces, jump_in
from outlast_core.kriging.thresholds import failing_side, limits_of
from outlast_core.methods.learning.failed_runs import FailedRuns
from outlast_core.methods.learning.protocols import Validation
from outlast_core.methods.learning.space import InputSpace
from outlast_core.methods.learning.training import ROWS_KEPT, TrainingSet
from outlast_core.model.black_box import collapsing_inequalities
from outlast_core.model.evaluator import Answer
from outlast_core.model.grid import TimeGrid
from outlast_core.settings import Settings

_MOST_ROWS = 1000  # of the training set; the cost of a fit goes with the cube of this
_LEAST_ROOM = 50  # rows that are taken at once even so
_FIRST_TRAJECTORIES = 4  # that show what the course of one life has in common with another's


class OutputFitter(Protocol):
    def fit(self, data: Data, *, surprised: bool) -> OutputModel:
        """Called again whenever the data have grown."""


class Refitted:
    """Makes an `OutputFitter` of anything that fits a regressor from scratch."""

    def __init__(self, regressor: Callable[[Data], Regressor]) -> None:
        self._regressor = regressor

    def fit(self, data: Data, *, surprised: bool) -> OutputModel:
        return OutputModel(self._regressor(data))


class PointwiseModel:
    def __init__(
        self, space: InputSpace, fitter: Callable[[], OutputFitter], settings: Settings
    ) -> None:
        self._space = space
        self._limits = limits_of(space.box, space.sample_paths)  # by the index of an output
        self._fitters = {index: fitter() for index in self._limits}
        self._training = TrainingSet(space.axes, len(space.box.outputs), list(self._limits))
        self._collapsed, self._unanswered = (FailedRuns(space.axes, settings) for _ in range(2))
        self._surrogate: ResponseSurfaces | None = None
        self._learnt = 0

    def grid(self, design: Design) -> TimeGrid:
        return self._space.grid(design)

    def fit(self, answers: Sequence[Answer], validation: Validation) -> ResponseSurfaces:
        new, self._learnt = self._thinned(answers[self._learnt :]), len(answers)
        stages = _stages(new) if self._surrogate is None else [new]
        for stage in stages:
            for answer in stage:
                self._training.add(answer, self._surrogate)
            surrogate = self._surrogate = self._fitted(validation, afresh=len(stages) > 1)
        return surrogate

    def _fitted(self, validation: Validation, *, afresh: bool) -> ResponseSurfaces:
        """`afresh` compares the kinds of model again, as a surprise does."""
        space, training, outputs = self._space, self._training, {}
        for number, (index, fitter) in enumerate(self._fitters.items(), 1):
            activity.begin(f"fitting output {number} of {len(self._fitters)}")
            name, values = space.box.outputs[index], training.outputs[:, index]
            data = Data(
                training.points,
                values,
                self._limits[index],
                space.axes.variations,
                output=name,
                trajectories=space.box.trajectory,
                failing_side=failing_side(space.box, index),
            )
            surprised = validation.surprised(name) or validation.surprised(jump_in(name))
            outputs[name] = fitter.fit(data, surprised=surprised or afresh)
        regressors = {name: each.regressor for name, each in outputs.items() if each.regressor}
        surprised = validation.surprised(COLLAPSE)
        collapse = self._collapsed.classifier(
            training.collapsed, training.points, surprised, regressors
        )
        settled = np.vstack([training.points, training.collapsed])
        no_answer = self._unanswered.cluster(training.unanswered, settled, regressors)

        spare_points = len(settled) - len(space.axes) - 1
        sources = [*outputs, *map(jump_in, outputs), COLLAPSE]
        inflation = {source: validation.inflation(source, spare_points) for source in sources}
        collapsing = collapsing_inequalities(space.study)
        return ResponseSurfaces(
            space.box, space.axes, outputs, inflation, collapse, collapsing, no_answer
        )

    def _thinned(self, answers: Sequence[Answer]) -> Sequence[Answer]:
        """Of a great many at once, as from an earlier job's sampling, as many as a fit can take:
        half are those nearest to a limit, and the rest are an even share."""
        rows = max((_MOST_ROWS - len(self._training.points)) // 2, _LEAST_ROOM)
        rows_each = ROWS_KEPT if any(len(answer.inputs) > 1 for answer in answers) else 1
        room = max(rows // rows_each, self._space.study.analysis.batch)
        if len(answers) <= room:
            return answers
        nearest = np.argsort(self._distances_to_a_limit(answers), kind="stable")[: room // 2]
        even = np.linspace(0, len(answers) - 1, room - len(nearest)).astype(int)
        return [answers[index] for index in np.union1d(nearest, even)]

    def _distances_to_a_limit(self, answers: Sequence[Answer]) -> Array:
        """In spreads of each output. A collapse is at the limit; other failed runs are far off."""
        distances = np.array([0.0 if answer.collapsed else np.inf for answer in answers])
        answered = [row for row, answer in enumerate(answers) if answer.has_outputs]
        for index, limits in self._limits.items():
            if len(limits) and answered:
                series = [answers[row].outputs[:, index] for row in answered]
                gaps = np.array([np.abs(values[:, None] - limits).min() for values in series])
                spread = np.concatenate(series).std() or 1.0
                distances[answered] = np.minimum(distances[answered], gaps / spread)
        return distances


def _stages(answers: Sequence[Answer]) -> list[Sequence[Answer]]:
    """Many trajectories are learnt in two stages, since it takes a fit to tell which of their rows
    are needed."""
    moving = [row for row, x in enumerate(answers) if x.has_outputs and np.ptp(x.outputs, 0).any()]
    if len(moving) < 2 * _FIRST_TRAJECTORIES:
        return [answers]
    return [answers[: moving[_FIRST_TRAJECTORIES]], answers[moving[_FIRST_TRAJECTORIES] :]]
