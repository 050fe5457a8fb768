"""The model's outputs that costs and constraints use: at the inputs' means, at the start.

In a search they come from Kriging on all the calls that the job makes anyway. A design that is
reported gets a true call.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Design
from outlast_core.errors import InvalidStudy, SimulatorError
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.data import Data
from outlast_core.kriging.outputs import OutputKriging
from outlast_core.kriging.regressor import Regressor
from outlast_core.methods.base import Run
from outlast_core.model.evaluator import OutOfCalls
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.space import DesignSpace
from outlast_core.model.summaries import mean_call
from outlast_core.study import Study
from outlast_core.study.scope import names_in

_SPREAD_DESIGNS = 24  # that set the axes, and from which first calls are taken
_MOST_OTHER_CALLS = 60  # taken in at once; direct sampling makes many thousands
_MOST_ROWS = 300  # beyond these, only calls at the means are taken in
_SMALL = (
    0.01  # of an output's spread: a value nearer to zero is known well enough as if it were this
)


def priced_outputs(study: Study) -> list[str]:
    names = names_in(study.constraints.values()) | study.cost.initial.names
    outputs = study.model.outputs if study.model else ()
    return [name for name in outputs if name in names | study.cost.operation.names]


class MeanOutputs:
    def __init__(self, run: Run, function: Callable[[Design], LimitStateFunction]) -> None:
        self._run, self._evaluator, self._function = run, run.evaluator, function
        self.names = priced_outputs(run.study)
        self.fits = 0  # it goes up whenever the predictions change
        self._columns = [run.evaluator.box.outputs.index(name) for name in self.names]
        self._rows: dict[bytes, tuple[Array, Array]] = {}  # inputs and outputs, at the start
        self._taken = 0  # of the evaluator's answers
        self._regressors: dict[str, Regressor] = {}
        self._calls: dict[tuple[float, ...], Array] = {}

    def true(self, design: Design) -> dict[str, float] | None:
        """By a call, unless it has been made. None if it gave no answer, or none is left."""
        if not self.names:
            return {}
        try:
            [answer] = self._evaluator.answers([self._call(design)])
        except OutOfCalls:
            return None
        if not answer.has_outputs:
            return None
        self._rows[answer.inputs[0].tobytes()] = answer.inputs[0], answer.outputs[0]
        return dict(zip(self.names, answer.outputs[0, self._columns].tolist(), strict=True))

    def predicted(self, design: Design) -> dict[str, float]:
        if self.names and not self._regressors:
            self._begin()
        point = self._point(design) if self.names else np.zeros(0)
        return {name: float(x.output(x.mean(point))[0]) for name, x in self._regressors.items()}

    def learn(self, design: Design, precision: float) -> bool:
        """Towards knowing them to this part of themselves at the design; whether they moved."""
        if not self.names:
            return False
        before = np.array(list(self.predicted(design).values()))
        self._fit(design)
        unsure = np.any(self._deviations(design) > precision * self._sizes(design))
        if called := bool(unsure) and self._evaluator.is_new(self._call(design)):
            self.true(design)
            self._fit(design)
        change = np.abs(np.array(list(self.predicted(design).values())) - before)
        return bool(called or np.any(change > precision * self._sizes(design)))

    def _begin(self) -> None:
        """With enough calls to tell each axis's slope, whoever made them."""
        self.true(self._designs[0])
        with suppress(OutOfCalls):
            self._function(self._designs[0])  # a learning method makes its first calls
        self._take_answers()
        for design in self._designs:
            if len(self._rows) > len(self._axes_at_means) + 1:
                break
            self.true(design)
        if not self._rows:
            raise SimulatorError("the model gave no answer at the inputs' means, which costs need")
        self._fit(self._designs[0])

    def _take_answers(self) -> None:
        answers, self._taken = self._evaluator.answered(self._taken), self._evaluator.count
        room = min(_MOST_OTHER_CALLS, _MOST_ROWS - len(self._rows))
        for answer in answers[:: -(-len(answers) // room) or 1] if room > 0 else ():
            if answer.has_outputs:
                self._rows[answer.inputs[0].tobytes()] = answer.inputs[0], answer.outputs[0]

    def _fit(self, design: Design) -> None:
        """Values that are far from those at this design need not be fitted closely."""
        self._take_answers()
        inputs, outputs = map(np.array, zip(*self._rows.values(), strict=True))
        points = self._axes.of_points(inputs)
        nearest = np.square(points - self._point(design)).sum(axis=1).argmin()
        for name, column in zip(self.names, self._columns, strict=True):
            values = outputs[:, column]
            data = Data(points, values, np.full((1, 2), values[nearest]), self._axes.variations)
            regressor = self._fitters[name].fit(data, surprised=False).regressor
            assert regressor is not None
            self.fits += regressor is not self._regressors.get(name)
            self._regressors[name] = regressor

    def _deviations(self, design: Design) -> Array:
        deviations = []
        for regressor in self._regressors.values():
            mean, deviation = regressor.predict(self._point(design))
            deviations += [np.ptp(regressor.output(mean + np.array([-1, 1]) * deviation)) / 2]
        return np.array(deviations)

    def _sizes(self, design: Design) -> Array:
        spreads = [regressor.data.values.std() for regressor in self._regressors.values()]
        return np.maximum(np.abs(list(self.predicted(design).values())), _SMALL * np.array(spreads))

    def _point(self, design: Design) -> Array:
        return self._axes.of_points(np.atleast_2d(self._call(design))[:1])

    def _call(self, design: Design) -> Array:
        key = tuple(design.values())
        if key not in self._calls:
            self._calls[key] = mean_call(self._evaluator, design)
        return self._calls[key]

    @cached_property
    def _designs(self) -> list[dict[str, float]]:
        study, designs = self._run.study, []
        spread = DesignSpace(study).spread(_SPREAD_DESIGNS, np.random.default_rng(0))
        for design in [study.nominal_design, *spread]:
            with suppress(InvalidStudy):  # a corner of the space may make no sense
                self._call(design)
                designs.append(design)
        return designs

    def _spanning(self, *others: Array) -> Axes:
        at_means = np.array([np.atleast_2d(self._call(design))[0] for design in self._designs])
        return Axes.spanning(self._run.study, self._evaluator.box, at_means, others)

    @cached_property
    def _axes_at_means(self) -> Axes:
        return self._spanning()

    @cached_property
    def _axes(self) -> Axes:
        """For the calls of the reliability analysis too, whose inputs are not at their means."""
        g = self._function(self._designs[0])
        values = g.inputs.values(g.inputs.draw(_SPREAD_DESIGNS, np.random.default_rng(0)))
        points = self._evaluator.points(values, (_SPREAD_DESIGNS, g.nodes))
        return self._spanning(points[:, 0], points[:, -1])

    @cached_property
    def _fitters(self) -> dict[str, OutputKriging]:
        settings = replace(
            self._run.context.settings, jumps=False, censoring=False, magnitudes=False, branches=1
        )
        return {name: OutputKriging(self._axes, settings) for name in self.names}
