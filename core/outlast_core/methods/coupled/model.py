"""The surrogate model of a solver inside the rates: that of single instants, on axes that follow
the calls, since how far the states go is not known beforehand."""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from outlast_core.arrays import Array, Design
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.data import Data
from outlast_core.kriging.outputs import OutputKriging, OutputModel
from outlast_core.kriging.warps import NEXT_TO_ZERO
from outlast_core.methods.coupled.surrogate import CoupledSurfaces
from outlast_core.methods.learning.pointwise import PointwiseModel
from outlast_core.methods.learning.protocols import Validation
from outlast_core.methods.learning.space import InputSpace
from outlast_core.model.evaluator import Answer
from outlast_core.model.grid import TimeGrid
from outlast_core.settings import Settings
from outlast_core.study.states import model_inputs
from outlast_core.uncertainty.processes import PulseProcess

_LEAST_VARIATION = 0.01  # of an input whose logarithm differs from it by enough to matter
_OUTGROWN = 1.5  # the factor on an axis's spread at which the hyperparameters are sought anew


class CoupledModel:
    def __init__(self, space: InputSpace, settings: Settings) -> None:
        # Section 10 takes each source to be one Gaussian process, independent of the others.
        self._space, self._settings = (
            copy.copy(space),
            replace(settings, demands=False, magnitudes=False, branches=1),
        )
        self._pointwise: PointwiseModel | None = None
        self.latest: CoupledSurfaces

    def grid(self, design: Design) -> TimeGrid:
        return self._space.grid(design)

    def fit(self, answers: Sequence[Answer], validation: Validation) -> CoupledSurfaces:
        space, settings = self._space, self._settings
        loads = vanishing_with(space, answers)
        answers = [answer for answer in answers if answer.inputs[0, loads].all()]
        axes = _axes_of(np.vstack([answer.inputs for answer in answers]))
        if not (self._pointwise and loads == self.latest.loads and _still_serve(space.axes, axes)):
            space.axes = axes
            self._pointwise = PointwiseModel(space, lambda: _ValueKriging(axes, settings), settings)
        fitted = self._pointwise.fit(answers, validation)
        parts = {part.name: getattr(fitted, part.name) for part in fields(fitted)}
        self.latest = CoupledSurfaces(**parts, study=space.study, loads=loads)
        return self.latest


def vanishing_with(space: InputSpace, answers: Sequence[Answer]) -> list[int]:
    """The pulse loads without which every output has been zero.

    The model is then known between pulses, and a fit to the other calls may take logarithms.
    """
    processes = space.study.processes
    pulses = {name for name, process in processes.items() if isinstance(process, PulseProcess)}
    loads = []
    for index, formula in enumerate(model_inputs(space.study)):
        unloaded = [x.outputs[0, space.used_outputs] for x in answers if x.inputs[0, index] == 0]
        if formula.names & pulses and unloaded and np.all(np.equal(unloaded, 0)):
            loads.append(index)
    return loads if any(x.has_outputs and x.inputs[0, loads].all() for x in answers) else []


class _ValueKriging(OutputKriging):
    """An output whose very value is needed matters over all its range, and may be warped over that.

    One that stops at just zero, as below a threshold, is censored there, and may take a root.
    """

    def fit(self, data: Data, *, surprised: bool) -> OutputModel:
        extremes = np.array([data.values.min(), data.values.max()])
        if 0 in extremes and not len(data.limits):
            extremes[extremes == 0] = NEXT_TO_ZERO * extremes.sum()
            if len(zeros := np.flatnonzero(data.values == 0)) == 1:  # a floor is one met twice
                rows = np.append(np.arange(len(data.values)), zeros)
                data = replace(data, points=data.points[rows], values=data.values[rows])
        if not len(data.limits):
            data = replace(data, limits=extremes[None])
        return super().fit(data, surprised=surprised)


def _axes_of(points: Array) -> Axes:
    """A state may span decades, so a positive input is centred on its geometric mean."""
    varying = np.flatnonzero(np.ptp(points, axis=0) > 1e-12 * np.abs(points).max(axis=0))
    points = points[:, varying]
    positive = points.min(axis=0) > 0
    logarithms = np.log(np.where(positive, points, 1))
    centre = np.where(positive, np.exp(logarithms.mean(axis=0)), points.mean(axis=0))
    spread = points.std(axis=0)
    spread = np.where(positive, np.maximum(centre * logarithms.std(axis=0), spread / 2), spread)
    variations = np.divide(spread, centre, out=np.zeros_like(spread), where=positive)
    variations[variations < _LEAST_VARIATION] = 0
    return Axes(varying, centre, spread, 0, variations)


def _still_serve(old: Axes, new: Axes) -> bool:
    if not np.array_equal(old.inputs, new.inputs):
        return False
    same_signs = np.array_equal(old.variations > 0, new.variations > 0)
    return same_signs and bool(np.all(np.abs(np.log(new.spread / old.spread)) < np.log(_OUTGROWN)))
