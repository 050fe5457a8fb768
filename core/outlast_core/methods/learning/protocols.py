"""The five parts that a method is composed of, and the simulator as the loop sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from outlast_core.arrays import Design
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.space import Request
from outlast_core.model.evaluator import Answer
from outlast_core.model.grid import TimeGrid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.surrogates import Surrogate
from outlast_core.reliability.estimate import Goals
from outlast_core.settings import Settings


class Validation(Protocol):
    """Tests each surrogate on the answers that it has not yet seen."""

    def score(self, surrogate: Surrogate, answers: Sequence[Answer]) -> None: ...

    def surprised(self, source: str) -> bool:
        """Whether the latest answers speak against the kind of model behind this source."""

    def inflation(self, source: str, spare_points: int) -> float:
        """The factor on its standard deviation, with so many more points than a plane takes."""


class SurrogateModel(Protocol):
    def grid(self, design: Design) -> TimeGrid:
        """The instants on which its surrogates are first sampled."""

    def fit(self, answers: Sequence[Answer], validation: Validation) -> Surrogate:
        """To all the answers so far; those of the last fit come first."""


class InitialDesign(Protocol):
    size: int  # the answers that it takes, if they differ

    def is_complete(self, answers: Sequence[Answer]) -> bool:
        """Whether there is enough to start learning from."""

    def propose(self, answers: Sequence[Answer], pending: Sequence[Request]) -> list[Request]:
        """More towards that; none if it gives up."""


class Acquisition(Protocol):
    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        """Up to `count` calls, allowing for those in `state.pending`."""


class StoppingRule(Protocol):
    def met(self, state: ConvergenceState) -> bool: ...


class Estimator(Protocol):
    """Bounds the error of Pf that a surrogate leaves."""

    def bound(
        self, g: LimitStateFunction, surrogate: Surrogate, goals: Goals, tests: int
    ) -> ErrorBound: ...

    def on_more_realizations(self, bound: ErrorBound, tests: int) -> ErrorBound | None: ...

    def on_fresh_realizations(self, bound: ErrorBound, tests: int) -> ErrorBound: ...


class Calls(Protocol):
    """Turns requests into answers, within the budget."""

    answers: list[Answer]  # all so far, earlier runs first
    pending: list[Request]

    def start(self, requests: Sequence[Request]) -> None:
        """Raises `OutOfCalls` if the budget allows none of them, and none is pending."""

    def collect(self) -> None:
        """Waits for all that are pending or, with asynchronous workers, for the first."""


@dataclass(frozen=True)
class Composition:
    model: SurrogateModel
    initial_design: InitialDesign
    acquisition: Acquisition
    validation: Validation
    stopping_rule: StoppingRule
    calls: Calls
    settings: Settings
    estimator: Estimator | None = None  # if not the usual one, which classifies realizations
