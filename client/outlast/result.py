"""Results, typed. result.proto says what each field means; a test holds these classes to it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from outlast import findings
from outlast.study import Study
from outlast.v1 import result_pb2
from outlast.views import View

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

    Curve = NDArray[np.float64]


class TargetCheck(View):
    max_pf: float
    per_period: bool
    pf: float
    met: bool
    verdict: str
    pf_lower: float | None
    pf_upper: float | None


class RemainingLife(View):
    """How long a target holds, from `time.now` or else from the start."""

    value: float
    lower: float | None
    upper: float | None
    status: str


class Reliability(View):
    """How likely a limit state, or the system, is to fail. Curves run along `Result.times`."""

    pf: float
    pf_lower: float | None
    pf_upper: float | None
    beta: float
    cumulative: Curve
    cumulative_lower: Curve
    cumulative_upper: Curve
    cumulative_beta: Curve
    instantaneous: Curve
    instantaneous_beta: Curve
    hazard: Curve
    share: float | None
    target: TargetCheck | None
    design_point: dict[str, float]
    importance: dict[str, float]
    remaining_life: RemainingLife | None


class _RunningCosts(View):
    operation: float
    inspection: float
    repair: float
    maintenance: float
    failure: float
    end_of_life: float


class PeriodCost(_RunningCosts):
    end: float
    discount_factor: float


class CostBreakdown(_RunningCosts):
    total: float
    total_lower: float | None
    total_upper: float | None
    initial: float
    failure_by_mode: dict[str, float]
    periods: list[PeriodCost]


class InputSummary(View):
    kind: str
    mean: float
    std: float
    q05: float
    median: float
    q95: float


class LearningStep(View):
    model_calls: int
    pf: float
    pf_lower: float | None
    pf_upper: float | None


class DesignPoint(View):
    design: dict[str, float]
    cost: float
    pf: float
    feasible: bool


class SweepPoint(View):
    discount_rate: float
    optimum: DesignPoint


class SystemBounds(View):
    first_order_lower: float
    first_order_upper: float
    second_order_lower: float
    second_order_upper: float


class Slopes(View):
    """The changes in the system's beta and in the cost, for each unit of a parameter."""

    beta: float | None
    cost: float | None


class Sensitivity(View):
    value: Slopes | None
    mean: Slopes | None
    std: Slopes | None


class Progress(View):
    """Where a running job stands."""

    stage: str
    model_calls: int
    cost_evaluations: int
    pf: float | None
    error: float | None
    cost: float | None
    design: dict[str, float]
    calls_remaining: int | None
    seconds_remaining: float | None
    activity: str


class FailedAttempt(View):
    """A simulator run that gave no usable answer."""

    number: int
    attempt: int
    error: str
    retrying: bool


class Result(View):
    """The answer to an analysis or an optimization. Look at `converged` and `warnings` first."""

    message: result_pb2.Result  # the protobuf message
    study: Study  # the study that was solved
    job_id: str  # the job that solved it

    converged: bool
    warnings: list[str]
    model_calls: int
    cost_evaluations: int
    design: dict[str, float]
    system: Reliability
    limit_states: dict[str, Reliability]
    cost: CostBreakdown
    feasible: bool
    stop_reason: str
    method: str
    optimizer: str
    seed: int
    version: str
    reused_calls: int
    failed_calls: int
    samples: int
    time_nodes: int
    times: Curve
    period_ends: Curve
    inputs: dict[str, InputSummary]
    importance: dict[str, float]
    history: list[LearningStep]
    path: list[DesignPoint]
    front: list[DesignPoint]
    sweep: list[SweepPoint]
    bounds: SystemBounds | None
    constraints: dict[str, float]
    interval_basis: str
    noise: dict[str, float]
    updated_inputs: dict[str, InputSummary]
    sensitivities: dict[str, Sensitivity]

    def __init__(self, message: result_pb2.Result, study: Study, job_id: str = "") -> None:
        super().__init__(message)
        self.study = study
        self.job_id = job_id

    def plot(self, name: str | None = None) -> Figure:
        """A Matplotlib chart: pf, beta, cost, path and others; by default the first that fits."""
        from outlast import plots

        return plots.chart(name, self.message, self.study.message)

    def save_report(self, path: str | os.PathLike[str], *, command: str = "") -> None:
        """Write one self-contained HTML page. It quotes `command` as the way to repeat the run."""
        from outlast.report import write_report

        write_report(
            Path(path),
            self.message,
            self.study.message,
            study_text=self.study.to_toml(),
            command=command,
            job_id=self.job_id,
        )

    def save_curves(self, path: str | os.PathLike[str]) -> None:
        """Write the curves over time as CSV."""
        from outlast.curves import write_curves

        write_curves(Path(path), self.message)

    def __reduce__(self) -> tuple[object, ...]:
        return Result, (self.message, self.study, self.job_id)

    def __repr__(self) -> str:
        system = self.system
        interval = (
            "" if system.pf_lower is None else f" ({system.pf_lower:.3g} to {system.pf_upper:.3g})"
        )
        unmet = "undecided" if findings.is_undecided(self.message) else "not met"
        free = findings.samples_formulas(self.message, self.study.message)
        parts = [
            "converged" if self.converged else f"NOT converged ({self.stop_reason})",
            *([f"targets {unmet}"] if not self.feasible else []),
            f"pf={system.pf:.4g}{interval}",
            f"beta={system.beta:.3f}",
            *([f"cost={self.cost.total:.6g}"] if self.study.message.HasField("cost") else []),
            *(
                f"{name}={value:.{findings.design_digits(value)}g}"
                for name, value in self.design.items()
            ),
            f"samples={self.samples}" if free else f"model_calls={self.model_calls}",
            *([f"warnings={len(self.warnings)}"] if self.warnings else []),
        ]
        return f"<Result: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        from outlast.report import summary_html

        return summary_html(self.message, self.study.message)


@dataclass(frozen=True)
class Check:
    """How a valid study was understood."""

    inputs: dict[str, InputSummary]  # each random variable and process
    mean_point: dict[str, float | tuple[float, ...]]  # an outside simulator's inputs at their means
    outputs: dict[str, float | tuple[float, ...]] | None = None  # with `run`: its outputs there
