"""What the published Kriging methods have in common. Each names what it models, its learning
function and its stopping rule; none validates its variance, explores, or ends with true calls."""

from dataclasses import replace

import numpy as np

from outlast_core.methods import requirements
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound, draw_by_weight
from outlast_core.methods.learning.method import LearningMethod
from outlast_core.methods.learning.pointwise import PointwiseModel
from outlast_core.methods.learning.population import BestMembers, LearningFunction, Population
from outlast_core.methods.learning.protocols import Calls, Composition, SurrogateModel
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.methods.learning.validation import NoValidation
from outlast_core.methods.published.initial_design import LatinHypercube
from outlast_core.methods.published.plain_kriging import PlainKriging
from outlast_core.methods.published.stopping_rules import Unfinished
from outlast_core.model.black_box import inequalities
from outlast_core.reliability.estimate import Goals
from outlast_core.study import Study

_MOST_POINTS = 400
_NEGLIGIBLE = 0.03  # of the error allowed
_SPARE_POINTS = 3  # beyond one for each axis


class PublishedMethod(LearningMethod):
    """As it stands, it models each response over the inputs and time."""

    learning_function: LearningFunction
    unfinished: Unfinished
    fewest_first = 12  # realizations in the initial design
    every_limit_state = True  # else it learns only those with a target or a price, and the system

    @classmethod
    def unsupported_reason(cls, study: Study, *, optimizing: bool) -> str | None:
        return requirements.uncertain(study)

    def compose(self) -> Composition:
        space = InputSpace(self.run, self.rng)
        # Where time is an axis, a call shows one instant and not a whole realization.
        instants = 2 if space.axes.temporal and not space.box.trajectory else 1
        model = PointwiseModel(space, PlainKriging, self.run.context.settings)
        first = max(self.fewest_first * instants, len(space.axes) + _SPARE_POINTS)
        return self.composed(model, self.model_calls(space), first, self.learning_function)

    def composed(
        self, model: SurrogateModel, calls: Calls, first_calls: int, function: LearningFunction
    ) -> Composition:
        rule = _Rule(function, self.unfinished, self.rng, optimizing=self.run.optimizing)
        # No credit for errors that cancel, since nothing has tested their size.
        settings = replace(self.run.context.settings, least_coherence=np.inf, tail_weight=0.0)
        settings = replace(settings, true_calls=False, search_calls=0, most_calls=_MOST_POINTS)
        return Composition(
            model=model,
            initial_design=LatinHypercube(self.run, model.grid, first_calls, self.rng),
            acquisition=rule,
            validation=NoValidation(),
            stopping_rule=rule,
            calls=calls,
            settings=replace(settings, calls_per_request=_MOST_POINTS, last_effort=1),
        )

    def learning_goals(self, goals: Goals) -> Goals:
        every = self.every_limit_state and not self.run.optimizing
        return goals.with_every_mode() if every else goals


class _Rule:
    """A paper's acquisition and stopping rule. The papers know no failed runs; where those may
    hide something that matters, they are tried again nearby."""

    def __init__(
        self,
        function: LearningFunction,
        unfinished: Unfinished,
        rng: np.random.Generator,
        *,
        optimizing: bool,
    ) -> None:
        self._best, self._unfinished = BestMembers(function, unfinished), unfinished
        self._rng, self._optimizing = rng, optimizing

    def met(self, state: ConvergenceState) -> bool:
        return self._is_finished(state.bound) and not self._retries(state.bound, 1)

    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        if self._is_finished(state.bound):
            return self._retries(state.bound, count)
        return self._best.propose(state, count)

    def _is_finished(self, bound: ErrorBound) -> bool:
        population = Population(bound)
        # Over an optimizer's many populations, some realization always lies on the limit state.
        if self._optimizing and np.all(population.misclassified < _NEGLIGIBLE * bound.allowed):
            return True
        return not self._unfinished(population)[population.modes].any()

    def _retries(self, bound: ErrorBound, count: int) -> list[Request]:
        weights = bound.error_weights * (bound.leaves == len(inequalities(bound.g.study)))
        if weights.sum(axis=0).max() < 1:
            return []
        rows = draw_by_weight(weights.sum(axis=1), count, self._rng)[0]
        nodes = bound.sample.answered_nodes
        return [Request(bound.g.inputs, bound.sample.u[row], float(nodes[row])) for row in rows]
