"""Calls of a model with memory, in steps that are short enough for it."""

from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array
from outlast_core.methods.base import Run
from outlast_core.methods.dynamics.histories import NOTABLE_CHANGE, change_of_extremes
from outlast_core.methods.dynamics.recorder import MOST_PARTS, Recorder, own_rows
from outlast_core.methods.learning.calls import ModelCalls
from outlast_core.methods.learning.memory import answer_to
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.model.evaluator import Answer
from outlast_core.model.trajectories import subdivided, true_paths


class HistoryCalls(ModelCalls):
    def __init__(
        self, run: Run, space: InputSpace, answers: Sequence[Answer], recorder: Recorder
    ) -> None:
        super().__init__(run, space)
        self.answers, self._recorder = list(answers), recorder
        self.parts = 1  # into which each step of a call is cut

    def shorten_steps(self) -> None:
        """Halves the steps of one call until its extremes stand still: section 9.1 of
        docs/theory.md. The surrogate has no such error, and would hide the simulator's."""
        answer = next((each for each in self.answers if each.has_outputs), None)
        if answer is None:
            return
        call, used = answer.inputs[own_rows(answer)], self._space.used_outputs
        outputs = self._outputs_of(call)[:, used]
        while self.parts < MOST_PARTS:
            parts = 2 * self.parts
            finer = self._outputs_of(subdivided(call, parts))[::parts, used]
            changes = change_of_extremes(finer.T, outputs.T)
            if not np.any(changes > NOTABLE_CHANGE * np.ptp(finer, axis=0)):
                return
            outputs, self.parts = finer, parts

    def call_for(self, request: Request) -> Array:
        [path] = true_paths(request.inputs, request.u[None, :], parts=self.parts)
        call = path.call(self._evaluator)
        self._recorder.note(call, path.values)
        return call

    def is_new(self, request: Request) -> bool:
        [path] = true_paths(request.inputs, request.u[None, :], parts=self.parts)
        return self._evaluator.is_new(path.call(self._evaluator))

    def _outputs_of(self, call: Array) -> Array:
        return answer_to(self._space, call, self.answers).outputs
