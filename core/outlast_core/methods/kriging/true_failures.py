"""Whether realizations fail by the model itself, and whether they do by the surrogate."""

from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.response_surfaces import ResponseSurfaces
from outlast_core.methods.base import Run
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.model.black_box import collapsing_inequalities, inequalities
from outlast_core.model.evaluator import Answer, stack
from outlast_core.model.margins import COLLAPSED, FormulaMargins
from outlast_core.model.nodes import values_at
from outlast_core.model.trajectories import true_calls, worst_margins
from outlast_core.reliability.misclassification import lesser_minima

_IN_QUESTION = 2.5  # standard deviations within which an instant is worth a call of its own


class TrueFailures:
    """Both results have shape (realizations, modes). A call without an answer agrees with the
    surrogate, since the interval allows for such points apart. All answers join `answers`."""

    def __init__(self, run: Run, bound: ErrorBound, answers: list[Answer], parts: int = 1) -> None:
        """A trajectory model gets each step cut into so many `parts`."""
        self._parts = parts
        self._study, self._evaluator, self._answers = run.study, run.evaluator, answers
        self._g, self._surrogate = bound.g, bound.surrogate

    def __call__(self, u: Array, modes: Sequence[int]) -> tuple[Mask, Mask]:
        """Each realization is asked about for the sake of one of the `modes`."""
        if self._evaluator.box.trajectory:
            return self._by_trajectories(u)
        return self._by_instants(u, modes)

    def _called(self, calls: Sequence[Array]) -> list[Answer]:
        new = {call.tobytes() for call in calls if self._evaluator.is_new(call)}
        answers = self._evaluator.answers(calls)
        self._answers += {
            x.inputs.tobytes(): x for x in answers if x.inputs.tobytes() in new
        }.values()
        return answers

    def _by_trajectories(self, u: Array) -> tuple[Mask, Mask]:
        """Both are read at the nodes alone. What lies between is in the surrogate's own Pf."""
        inputs, margins = self._g.inputs, self._g.node_margins(u).in_step
        predicted = self._with_system([margin.min(axis=1) for margin in margins]) < 0
        answers = self._called(true_calls(self._evaluator, inputs, u, self._parts))
        outputs = [answer.outputs for answer in answers]
        if isinstance(self._surrogate, ResponseSurfaces):
            outputs = [self._surrogate.without_noise(answer) for answer in answers]
        worst = worst_margins(self._evaluator, inputs, u, outputs, parts=self._parts)
        return np.where(np.isnan(worst), predicted, worst < 0), predicted

    def _by_instants(self, u: Array, modes: Sequence[int]) -> tuple[Mask, Mask]:
        """A model of single instants is called at those that the surrogate cannot vouch for."""
        g, box, rows = self._g, self._evaluator.box, np.arange(len(u))[:, None]
        values, nodes = g.inputs.values(u), np.zeros((len(u), 1))
        if g.nodes > 1:
            margins = g.limit_margins(values, len(u))
            minima = [np.column_stack([g.worst_instant(m), lesser_minima(g, m)]) for m in margins]
            nodes = np.hstack(minima)
        prediction = self._surrogate.predict_at(values, (len(u), g.nodes), nodes)
        predicted = np.array(prediction.means)  # (inequalities, realizations, instants)
        scores = self._by_mode(predicted / np.maximum(prediction.deviations, 1e-150))
        settled = scores.min(axis=2, keepdims=True) < -_IN_QUESTION
        wanted = np.any((np.abs(scores) < _IN_QUESTION) & ~settled, axis=0)
        wanted[rows[:, 0], scores[list(modes), rows[:, 0]].argmin(axis=1)] = True

        which, when = np.nonzero(wanted)
        at_instants = values_at(g.inputs, u[which], nodes[which, when])
        answers = self._called(list(self._evaluator.points(at_instants, which.shape)))
        outputs = dict(zip(box.outputs, np.vstack([x.outputs for x in answers]).T, strict=True))
        found = stack(FormulaMargins(box.inequalities)({**at_instants, **outputs}, ()), which.shape)
        found[np.ix_([x.collapsed for x in answers], collapsing_inequalities(self._study))] = (
            COLLAPSED
        )
        true = predicted.copy()
        true[:, which, when] = np.where(np.isnan(found.T), predicted[:, which, when], found.T)
        return self._fail(true), self._fail(predicted)

    def _by_mode(self, by_leaf: Array) -> Array:
        """From (inequalities, ...) to (modes, ...), instant by instant."""
        leaves = dict(zip(inequalities(self._study), by_leaf, strict=True))
        states = {n: x.combine(leaves.__getitem__) for n, x in self._study.limit_states.items()}
        return np.array([*states.values(), np.min(list(states.values()), axis=0)])

    def _fail(self, margins: Array) -> Mask:
        return self._with_system(list(self._by_mode(margins)[:-1].min(axis=2))) < 0

    def _with_system(self, worst: Sequence[Array]) -> Array:
        by_name = dict(zip(self._study.limit_states, worst, strict=True))
        return np.column_stack([*worst, self._study.system.combine(by_name.__getitem__)])
