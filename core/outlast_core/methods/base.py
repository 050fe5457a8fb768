"""What an inner solver is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Design
from outlast_core.context import Context
from outlast_core.model.evaluator import Evaluator
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.estimate import Estimate, Goals
from outlast_core.renamed import link_renamed_members
from outlast_core.results import Progress
from outlast_core.study import Study


class Run:
    """What the solvers of one job share."""

    def __init__(self, study: Study, context: Context, *, optimizing: bool = False) -> None:
        self.study, self.context, self.optimizing = study, context, optimizing
        self.evaluator = Evaluator(study, context)
        self._progress = Progress("starting")

    @contextmanager
    def as_if(self, study: Study) -> Iterator["Run"]:
        """For a study with the same model. It shares this run's calls, and their budget."""
        own = self.study
        self.study = self.evaluator.study = study
        try:
            yield self
        finally:
            self.study = self.evaluator.study = own

    def report(self, stage: str, **changes: Any) -> None:
        """Passes on these fields of `Progress`, and the others as they last stood."""
        calls = self.evaluator.meter.calls
        self._progress = replace(self._progress, stage=stage, model_calls=calls, **changes)
        self.context.monitor.report(self._progress)
        self.context.monitor.check()
        activity.begin("")

    def report_estimate(self, estimate: Estimate) -> None:
        pf, half_width = float(estimate.pf[-1]), float(estimate.half_width[-1])
        self.report("sampling", pf=pf, error=half_width / pf if pf else None)


class Method(ABC):
    """One instance serves every design of a job, and keeps what it learns between them."""

    def __init__(self, run: Run) -> None:
        self.run, self.study = run, run.study

    def __init_subclass__(cls) -> None:
        link_renamed_members(cls)

    @classmethod
    def unsupported_reason(cls, study: Study, *, optimizing: bool) -> str | None:
        """Why the method cannot do this job, as the end of a sentence that starts with its name."""
        return None

    @abstractmethod
    def estimate(self, design: Design, goals: Goals, rng: np.random.Generator) -> Estimate:
        """Makes whatever calls it needs. When the budget runs out, gives the result so far."""


link_renamed_members(Method)


class SampledMethod(Method):
    """One whose model, or surrogate of it, an optimizer may sample freely at any design."""

    # Whether `confidence_bound` differs from the mean, so that it shows where to learn next.
    has_confidence_bounds = False

    @abstractmethod
    def limit_state_function(self, design: Design) -> LimitStateFunction:
        """On the model as it is now known. Its `margins` serve every other design too."""

    def confidence_bound(self, design: Design, deviations: float) -> LimitStateFunction:
        """With a surrogate's margins raised by so many of its standard deviations."""
        return self.limit_state_function(design)

    def learn(self, design: Design, goals: Goals, most_steps: int | None = None) -> bool:
        """Improve the surrogate until it is good enough at this design; whether it changed.

        Raises `OutOfCalls` when the budget stands in the way.
        """
        return False
