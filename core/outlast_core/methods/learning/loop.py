"""The one learning loop, which runs the default and every published Kriging method.

It owns the budget, the history and the decision to give up. Five parts own all the rest: the
surrogate model, the initial design, the acquisition, the validation and the stopping rule. One
iteration, with the sections of docs/theory.md, whose section 1.3 has the terms:

1. Classify weighted realizations on the surrogate, and bound the error of Pf (section 6).
2. Ask the stopping rule whether that will do, and if so, again on more realizations (section 7.1).
3. If not, have the acquisition propose calls, and start them (sections 7.2 and 7.3).
4. Wait for answers, and have the validation score the surrogate on them first (section 6.1).
5. Fit the surrogate to all the answers (section 5).

Afterwards the method samples the surrogate, and makes true calls (section 8) if learning ended
because they are cheaper. Arrays run over the modes, and the last is the system.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Design
from outlast_core.errors import SimulatorError
from outlast_core.methods.base import Run
from outlast_core.methods.learning.convergence import Convergence, ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.estimator import ErrorEstimator
from outlast_core.methods.learning.protocols import Composition
from outlast_core.methods.learning.sampled_failures import SampledFailures
from outlast_core.model.evaluator import OutOfCalls
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.surrogates import Surrogate
from outlast_core.reliability.estimate import Goals
from outlast_core.results import LearningStep

# Why learning ended; section 7.1 has a table of these.
Ending = Literal["met", "out_of_reach", "stuck", "max_calls", "paused", "flat"]

_TESTED_EARLIER = 3  # of the earlier runs, the last so many test the surrogate as new calls would


@dataclass(frozen=True)
class Outcome:
    state: ConvergenceState | None  # None if learning never began, or was paused
    ending: Ending
    steps: int


class LearningLoop:
    def __init__(self, run: Run, parts: Composition, rng: np.random.Generator) -> None:
        self._run, self.parts = run, parts
        self._calls, self._settings = parts.calls, parts.settings
        self.surrogate: Surrogate | None = None
        self.history: dict[int, LearningStep] = {}  # by the number of calls
        self._learnt = 0  # answers
        self._estimator = parts.estimator or ErrorEstimator(parts.settings, rng)
        # Forecasts are compared with this. The evaluator enforces the hard limit, `max_calls`.
        budget = max(parts.settings.most_calls, run.study.analysis.max_calls or 0)
        self.most_calls = len(parts.calls.answers) + budget  # earlier runs are no part of it
        self._convergence = Convergence(parts.settings, self.most_calls)

    def learn(
        self,
        design: Design,
        goals: Goals,
        most_steps: int | None = None,
        failures: SampledFailures | None = None,
    ) -> Outcome:
        """Calls the model until the surrogate meets the goals, the precision that is wanted of each
        mode at this design. `most_steps` limits the batches of calls at an optimizer's
        intermediate design, which is not explored. `failures` are those of section 7.6."""
        if obstacle := self.begin():
            return Outcome(None, obstacle, 0)
        calls, convergence, steps = self._calls, self._convergence, 0
        convergence.restart(final=most_steps is None, failures=failures)
        while most_steps is None or steps < most_steps * self._answers_per_batch:
            bound = self._error_bound(design, goals)  # step 1
            state = convergence.state(bound, self._learnt, calls.pending)

            ending = self._reason_to_end(state)  # step 2
            last = ending == "met" and state.accurate and state.final and not calls.pending
            if last and (surer := self._estimator.on_more_realizations(bound, self.tests)):
                bound, state = surer, convergence.revised(surer, calls.pending)
                ending = self._reason_to_end(state)
            self._report(state)

            if not ending:
                activity.begin("choosing calls")
                try:
                    calls.start(self.parts.acquisition.propose(state, self._free_places()))  # 3
                except OutOfCalls:
                    ending = "max_calls"
            # A final result waits for the calls that are still running, and is judged again.
            if not calls.pending or (ending and not state.final):
                if state.final:
                    bound = self._estimator.on_fresh_realizations(bound, self.tests)
                return Outcome(replace(state, bound=bound), ending or "stuck", steps)

            calls.collect()
            self._validate_and_fit()  # steps 4 and 5
            steps += 1
        return Outcome(None, "paused", steps)

    def begin(self) -> Ending | None:
        """Makes the initial design, if it is not yet made; why learning cannot begin, if so."""
        calls, initial_design = self._calls, self.parts.initial_design
        obstacle: Ending | None = None
        while not (obstacle or initial_design.is_complete(calls.answers)):
            activity.begin("choosing the first calls")
            try:
                calls.start(initial_design.propose(calls.answers, calls.pending))
            except OutOfCalls:
                obstacle = "max_calls"
            if calls.pending:
                calls.collect()
                self._run.report("learning")
            elif not (obstacle or initial_design.is_complete(calls.answers)):
                answered = sum(answer.has_outputs for answer in calls.answers)
                obstacle = "flat" if answered >= initial_design.size else "stuck"
        if not any(answer.has_outputs for answer in calls.answers):
            if obstacle == "max_calls":
                raise OutOfCalls
            raise SimulatorError("the model gave no answer at any point")
        if self.surrogate is None:
            self._test_on_earlier_runs()
        self._validate_and_fit()
        return obstacle

    def _test_on_earlier_runs(self) -> None:
        """Holds the last few back, and adds them one by one, so that each is predicted first."""
        answers = self._calls.answers
        for count in range(max(len(answers) - _TESTED_EARLIER, 1), len(answers)):
            if self.parts.initial_design.is_complete(answers[:count]):
                self._validate_and_fit(count)

    def limit_state_function(self, design: Design, shift: float = 0.0) -> LimitStateFunction:
        """Of the surrogate's mean, raised by `shift` of its standard deviations."""
        assert self.surrogate is not None
        margins, grid = self.surrogate.margins(shift), self.parts.model.grid(design)
        return LimitStateFunction(self._run.study, design, margins, grid)

    def note(self, pf: float, below: float, above: float, calls_remaining: float) -> None:
        """Adds the system's Pf to the history, and reports it."""
        calls = self._run.evaluator.meter.calls
        self.history[calls] = LearningStep(calls, pf, max(pf - below, 0.0), min(pf + above, 1.0))
        remaining = min(calls_remaining, self._run.evaluator.meter.left)
        known = round(remaining) if remaining <= self.most_calls else None
        error = (below + above) / 2 / pf if pf else None
        self._run.report("learning", pf=pf, error=error, calls_remaining=known)

    def _error_bound(self, design: Design, goals: Goals) -> ErrorBound:
        assert self.surrogate is not None
        activity.begin("bounding the surrogate's error")
        g = self.limit_state_function(design)
        return self._estimator.bound(g, self.surrogate, goals, self.tests)

    def _reason_to_end(self, state: ConvergenceState) -> Ending | None:
        if self.parts.stopping_rule.met(state):
            return "met"
        if self._convergence.stuck:
            return "stuck"
        return (
            "out_of_reach"
            if self._convergence.out_of_reach and not state.true_calls_are_cheaper
            else None
        )

    def _validate_and_fit(self, count: int | None = None) -> None:
        """To the first `count` answers, or all."""
        answers, validation = self._calls.answers[:count], self.parts.validation
        if len(answers) > self._learnt:
            if self.surrogate is not None:
                validation.score(self.surrogate, answers[self._learnt :])
            activity.begin("fitting the surrogate")
            self.surrogate, self._learnt = self.parts.model.fit(answers, validation), len(answers)

    def _report(self, state: ConvergenceState) -> None:
        bound = state.bound
        below, above = bound.below + bound.unknown_below, bound.above + bound.unknown_above
        self.note(float(bound.pf[-1]), float(below[-1]), float(above[-1]), state.forecast.least)

    def _free_places(self) -> int:
        """A long run asks for several calls at a time, or most of its time would go to fitting."""
        analysis = self._run.study.analysis
        extra = 0 if analysis.asynchronous else self._learnt // self._settings.calls_per_request
        return max(analysis.batch, extra) - len(self._calls.pending)

    @property
    def tests(self) -> int:
        """The answers beyond the initial design: n_t of eq. 6.5."""
        return max(self._learnt - self.parts.initial_design.size, 1)

    @property
    def _answers_per_batch(self) -> int:
        analysis = self._run.study.analysis
        return analysis.batch if analysis.asynchronous else 1
