"""The calls that a surrogate learns from."""

from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.errors import SimulatorError
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.kernels import squared_distances
from outlast_core.kriging.response import Data, Response
from outlast_core.kriging.surrogate import Surrogate, limits_of, threshold_of
from outlast_core.model.black_box import BlackBox

MOST_POINTS = 1200  # the cost of a fit goes with the cube of this
_SPREAD_INSTANTS, _SURPRISING_INSTANTS = 6, 5


class Training:
    """A call gives rows of inputs and outputs: one, or one for each instant of a trajectory."""

    def __init__(self, box: BlackBox, axes: Axes, typical: Sequence[Values] = ()) -> None:
        """`typical` lives show what each output is compared with."""
        self.box, self.axes, self._limits = box, axes, limits_of(box, typical)
        self.points = np.zeros((0, len(axes)))
        self.outputs = np.zeros((0, len(box.outputs)))
        self.failures = np.zeros((0, len(axes)))  # where the model gave no answer
        self.calls = 0  # that gave one
        self._used = sorted(self._limits)
        self._surrogate: Surrogate | None = None
        self._fitted = 0
        self._errors: dict[int, list[float]] = {}

    def add(self, inputs: Array, outputs: Array, wanted: int = 0) -> None:
        """`wanted` is the row that the call was made for."""
        points = self.axes.of_points(inputs)
        if np.isnan(outputs).any():
            self.failures = np.vstack([self.failures, points[wanted]])
            return
        self.calls += 1
        errors = np.zeros((1, len(points)))
        if self._surrogate is not None:
            responses = self._surrogate.responses
            errors = np.array([r.errors(points, outputs[:, i]) for i, r in responses.items()])
            for index, error in zip(responses, errors, strict=True):
                self._errors.setdefault(index, []).append(float(error[wanted]))
        rows = self._telling_rows(points, outputs, errors.max(axis=0), wanted)
        self.points = np.vstack([self.points, points[rows]])
        self.outputs = np.vstack([self.outputs, outputs[rows]])

    @property
    def surrogate(self) -> Surrogate:
        """Fitted to every call so far."""
        if not len(self.points):
            raise SimulatorError("the model gave no answer at any point")
        if self._surrogate is None or self._fitted < len(self.points):
            responses = {index: self._response(index) for index in self._used}
            self._surrogate = Surrogate(self.box, self.axes, responses)
            self._fitted, self._errors = len(self.points), {}
        return self._surrogate

    @property
    def flat(self) -> bool:
        """Whether no output has ever changed, although the inputs have."""
        return bool(len(self.axes)) and not np.ptp(self.outputs[:, self._used], axis=0).any()

    @property
    def beyond_limits(self) -> Mask:
        """Whether each point has an output on the failing side of a fixed limit."""
        beyond = np.zeros(len(self.points), bool)
        for leaf in self.box.inequalities:
            threshold = threshold_of(self.box, leaf)
            if threshold and (limit := threshold.bound.constant) is not None:
                beyond |= threshold.sign * (self.outputs[:, threshold.output] - limit) < 0
        return beyond

    def unanswerable(self, points: Array) -> Mask:
        """Whether each point lies among failed calls. One may be bad luck; two are a region."""
        flat = points.reshape(-1, points.shape[-1])
        if len(self.failures) < 2:
            return np.zeros(points.shape[:-1], bool)
        second = np.partition(squared_distances(flat, self.failures), 1, axis=1)[:, 1]
        return (second < squared_distances(flat, self.points).min(axis=1)).reshape(
            points.shape[:-1]
        )

    def untried(self, points: Array) -> Mask:
        tried = np.vstack([self.points, self.failures])
        return squared_distances(points, tried).min(axis=1, initial=np.inf) > 1e-10

    def _response(self, index: int) -> Response:
        data = Data(self.points, self.outputs[:, index], self._limits[index])
        if self._surrogate is None:
            return Response.fit(data, self.axes.temporal)
        return self._surrogate.responses[index].updated(data, np.array(self._errors[index]))

    def _telling_rows(self, points: Array, outputs: Array, errors: Array, wanted: int) -> Indices:
        """A trajectory has more instants than a fit can take. Its extremes are kept, with some
        spread over the life and those that were worst predicted."""
        count = len(points)
        if count <= _SPREAD_INSTANTS + _SURPRISING_INSTANTS:
            return np.arange(count)
        used = outputs[:, self._used]
        offset = (self.calls * 0.618034) % 1  # golden steps never fall into a pattern
        spread = ((np.arange(_SPREAD_INSTANTS) + offset) * count / _SPREAD_INSTANTS).astype(int)
        rows = {wanted, *used.argmin(axis=0), *used.argmax(axis=0), *spread}
        for _ in range(_SURPRISING_INSTANTS):
            apart = np.sqrt(
                np.maximum(squared_distances(points, points[list(rows)]).min(axis=1), 0)
            )
            rows.add(int((apart * (1 + errors)).argmax()))
        return np.array(sorted(rows))
