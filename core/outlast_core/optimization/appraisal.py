"""What an optimizer learns of one design, and the record of all that it has tried."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.cost.present_value import Ledger, ledger
from outlast_core.errors import InvalidStudy
from outlast_core.methods.base import Run
from outlast_core.model.space import DesignSpace
from outlast_core.optimization.constraints import slacks
from outlast_core.results import DesignPoint
from outlast_core.study import Study

_SLACK_TOLERANCE = 1e-3  # of beta: a few parts in a thousand of Pf
_CONSTRAINT_WEIGHT = 10.0  # a deterministic constraint outranks a target
_LONGEST_PATH = 300
_LEDGERS_KEPT = 64
_HOPELESS = 1e3


class OutOfDesigns(Exception):
    """The budget of cost evaluations is spent."""


@dataclass(frozen=True)
class Appraisal:
    point: Array
    cost: float
    pf: float
    targets: Array  # each one's slack, in about units of beta; negative where it is missed
    constraints: Array  # each one's slack, over its range among designs
    risk: float = 0.0  # the part of the cost that is due to failure

    @property
    def slack(self) -> Array:
        return np.concatenate([self.targets, self.constraints])

    @property
    def feasible(self) -> bool:
        return bool(np.all(self.targets >= -_SLACK_TOLERANCE) and np.all(self.constraints >= 0))

    @property
    def violation(self) -> float:
        return 0.0 if self.feasible else float(np.linalg.norm(np.minimum(self.slack, 0)))

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: the least violation, then the least cost."""
        return self.violation, self.cost


def best_of(appraisals: Iterable[Appraisal]) -> Appraisal:
    return min(appraisals, key=lambda appraisal: appraisal.rank)


class Task:
    """One optimization: its study, its space, and the designs evaluated so far."""

    def __init__(self, run: Run, study: Study) -> None:
        self.run, self.study, self.space = run, study, DesignSpace(study)
        self.path: list[DesignPoint] = []
        self._counted = True
        self._ledgers: dict[bytes, Ledger] = {}
        self.best: Appraisal | None = None  # on the landscape that is now in use
        # Added to each target's beta when a check finds that the search was too hopeful.
        self.tightening = dict.fromkeys(study.targets, 0.0)
        self._ranges = np.ones(len(study.constraints))
        if study.constraints:
            seen = []
            for design in self.space.spread(32, np.random.default_rng(0)):
                try:
                    seen.append(list(slacks(study, design).values()))
                except InvalidStudy:
                    continue
            ranges = np.ptp(seen, axis=0) if seen else self._ranges
            self._ranges = np.where(ranges > 0, ranges, 1) / _CONSTRAINT_WEIGHT

    def scratch(self) -> "Task":
        """A copy for searching a model of the landscape, which is neither counted nor reported."""
        task = copy.copy(self)
        task.path, task._counted = [], False
        return task

    def ledger(self, point: Array) -> Ledger:
        key = point.tobytes()
        if key not in self._ledgers:
            if len(self._ledgers) > _LEDGERS_KEPT:
                self._ledgers.clear()
            self._ledgers[key] = ledger(self.study, self.space.design(point), self.run.context.seed)
        return self._ledgers[key]

    def constraints(self, point: Array) -> Array:
        return np.array(list(slacks(self.study, self.space.design(point)).values())) / self._ranges

    def admit(self) -> None:
        """Raises `OutOfDesigns` unless there is room for one more, besides the final check."""
        budget = self.study.optimization.max_cost_evaluations
        if self._counted and budget is not None and self.path and len(self.path) + 1 >= budget:
            raise OutOfDesigns

    def count(self, appraisal: Appraisal) -> None:
        design = self.space.design(appraisal.point)
        self.path.append(DesignPoint(design, appraisal.cost, appraisal.pf, appraisal.feasible))

    def record(self, appraisal: Appraisal) -> None:
        self.count(appraisal)
        best = self.best = best_of(filter(None, [self.best, appraisal]))
        if self._counted:
            design, count = self.space.design(best.point), len(self.path)
            self.run.report("optimizing", cost_evaluations=count, cost=best.cost, design=design)

    def thinned_path(self) -> list[DesignPoint]:
        kept = np.unique(
            np.linspace(0, len(self.path) - 1, min(len(self.path), _LONGEST_PATH)).round()
        )
        return [self.path[int(index)] for index in kept]


class Landscape(ABC):
    """Cost and slack as repeatable functions of a point of the design space."""

    step = 2e-3  # for finite differences, as a part of each variable's range

    def __init__(self, task: Task) -> None:
        self.task = task
        self._seen: dict[bytes, Appraisal] = {}
        task.best = None

    def __call__(self, point: Array) -> Appraisal:
        point = self.task.space.snapped(point)
        if point.tobytes() not in self._seen:
            self.task.admit()
            try:
                appraisal = self._appraise(point)
            except InvalidStudy:
                # A corner of the space may make no sense, as a lognormal with a mean of zero.
                if self.task.best is None:
                    raise
                appraisal = _hopeless(point, self.task.best)
            self._seen[point.tobytes()] = appraisal
            self.task.record(appraisal)
        return self._seen[point.tobytes()]

    @property
    def seen(self) -> list[Appraisal]:
        return list(self._seen.values())

    def gradients(self, point: Array, axes: Iterable[int]) -> Array:
        """(1 + slacks, axes): of the cost and then of each slack."""
        here, columns = self(point), []
        for axis in axes:
            moved = here.point.copy()
            moved[axis] += self.step if moved[axis] + self.step <= 1 else -self.step
            near = self._nearby(here, moved)
            change = np.append(near.cost - here.cost, near.slack - here.slack)
            columns.append(change / (moved[axis] - here.point[axis]))
        return np.column_stack(columns)

    @abstractmethod
    def _appraise(self, point: Array) -> Appraisal: ...

    def _nearby(self, here: Appraisal, point: Array) -> Appraisal:
        """A point one small step from `here`."""
        return self(point)


def _hopeless(point: Array, like: Appraisal) -> Appraisal:
    cost = like.cost + _HOPELESS * abs(like.cost)
    return Appraisal(point, cost, 1.0, 0 * like.targets - _HOPELESS, like.constraints)
