"""Requests put to the model itself: in batches, or to each worker as it falls free."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array
from outlast_core.methods.base import Run
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.model.evaluator import Answer, OutOfCalls
from outlast_core.model.grid import trajectory_intervals
from outlast_core.model.trajectories import true_calls

UNLIKELY = 4.75  # standard deviations; a formula need not hold where one in a million goes


class ModelCalls:
    def __init__(self, run: Run, space: InputSpace) -> None:
        self._run, self._evaluator, self._space = run, run.evaluator, space
        self._asynchronous = run.study.analysis.asynchronous and run.context.workers is not None
        self.answers: list[Answer] = list(space.earlier)
        self.pending: list[Request] = []
        self._calls: list[Array] = []  # of the pending requests

    def call_for(self, request: Request) -> Array:
        """The model's inputs: (inputs,), or (instants, inputs) for a trajectory model."""
        if request.point is not None:
            return request.point
        if self._space.box.trajectory:
            study, inputs = self._run.study, request.inputs
            steps = trajectory_intervals(study, inputs.design) // max(inputs.grid.intervals, 1)
            # Cutting its steps shows brief peaks in time at no cost.
            return true_calls(self._evaluator, inputs, request.u[None, :], max(steps, 1))[0]
        return self._space.box_points([request])[0]

    def _calls_for(self, requests: Sequence[Request]) -> Iterable[Array]:
        if self._space.box.trajectory or any(each.point is not None for each in requests):
            return map(self.call_for, requests)
        # With hundreds of inputs, one point takes nearly as long to work out as all of them.
        return self._space.box_points(requests)

    def start(self, requests: Sequence[Request]) -> None:
        room = self._evaluator.meter.left - len(self.pending)
        if requests and room < 1 and not self.pending:
            raise OutOfCalls
        started: dict[bytes, Array] = {}
        for request, call in zip(requests, self._calls_for(requests), strict=True):
            activity.advance()
            new = self._evaluator.is_new(call) and call.tobytes() not in started
            if new and len(started) < room:
                started[call.tobytes()] = call
                self.pending.append(request)
        self._calls += started.values()
        if self._asynchronous and started:
            self._evaluator.start(list(started.values()))

    def collect(self) -> None:
        if self._asynchronous:
            arrived = [self._evaluator.next_answer()]
        else:
            arrived = self._evaluator.answers(self._calls)
        for answer in arrived:
            place = [call.tobytes() for call in self._calls].index(answer.inputs.tobytes())
            del self._calls[place]
            self.answers.append(self._placed(answer, self.pending.pop(place)))

    def _placed(self, answer: Answer, request: Request) -> Answer:
        """With the row that it was asked for."""
        must_hold = not (self._run.study.model or self._run.optimizing) and request.point is None
        if must_hold and not answer.has_outputs and np.abs(request.u).max(initial=0) < UNLIKELY:
            raise self._evaluator.undefined(answer.inputs[0])
        if len(answer.inputs) == 1:
            return answer
        offsets = self._space.axes.of_points(answer.inputs) - self._space.coordinates([request])
        return replace(answer, instant=int(np.square(offsets).sum(axis=1).argmin()))
