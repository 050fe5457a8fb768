"""What the solvers report. Each class mirrors the message of the same name in result.proto."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

StopReason = Literal[
    "converged",
    "max_calls",
    "max_samples",
    "max_cost_evaluations",
    "time_grid",
    "no_failure_found",
    "stalled",
    "infeasible",
    "max_iterations",
]
Verdict = Literal["met", "missed", "undecided"]
LifeStatus = Literal["within", "beyond_end", "already_past"]
IntervalBasis = Literal["unspecified", "surrogate", "true_calls"]


@dataclass(frozen=True)
class TargetCheck:
    max_pf: float
    per_period: bool
    pf: float
    met: bool
    verdict: Verdict = "undecided"
    pf_lower: float | None = None
    pf_upper: float | None = None


@dataclass(frozen=True)
class RemainingLife:
    value: float
    status: LifeStatus
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Reliability:
    pf: float
    beta: float
    pf_lower: float | None = None
    pf_upper: float | None = None
    cumulative: Sequence[float] = ()
    cumulative_lower: Sequence[float] = ()
    cumulative_upper: Sequence[float] = ()
    cumulative_beta: Sequence[float] = ()
    instantaneous: Sequence[float] = ()
    instantaneous_beta: Sequence[float] = ()
    hazard: Sequence[float] = ()
    share: float | None = None
    target: TargetCheck | None = None
    design_point: Mapping[str, float] = field(default_factory=dict)
    importance: Mapping[str, float] = field(default_factory=dict)
    remaining_life: RemainingLife | None = None


@dataclass(frozen=True)
class PeriodCost:
    end: float
    discount_factor: float
    operation: float = 0.0
    inspection: float = 0.0
    repair: float = 0.0
    maintenance: float = 0.0
    failure: float = 0.0
    end_of_life: float = 0.0


@dataclass(frozen=True)
class CostBreakdown:
    total: float = 0.0
    total_lower: float | None = None
    total_upper: float | None = None
    initial: float = 0.0
    operation: float = 0.0
    inspection: float = 0.0
    repair: float = 0.0
    maintenance: float = 0.0
    failure: float = 0.0
    end_of_life: float = 0.0
    failure_by_mode: Mapping[str, float] = field(default_factory=dict)
    periods: Sequence[PeriodCost] = ()


@dataclass(frozen=True)
class InputSummary:
    kind: str
    mean: float
    std: float
    q05: float
    median: float
    q95: float


@dataclass(frozen=True)
class LearningStep:
    model_calls: int
    pf: float
    pf_lower: float | None = None
    pf_upper: float | None = None


@dataclass(frozen=True)
class DesignPoint:
    design: Mapping[str, float]
    cost: float
    pf: float
    feasible: bool


@dataclass(frozen=True)
class SweepPoint:
    discount_rate: float
    optimum: DesignPoint


@dataclass(frozen=True)
class SystemBounds:
    first_order_lower: float
    first_order_upper: float
    second_order_lower: float
    second_order_upper: float


@dataclass(frozen=True)
class Slopes:
    beta: float | None = None
    cost: float | None = None


@dataclass(frozen=True)
class Sensitivity:
    value: Slopes | None = None
    mean: Slopes | None = None
    std: Slopes | None = None


@dataclass(frozen=True)
class Result:
    converged: bool
    stop_reason: StopReason
    method: str
    design: Mapping[str, float]
    system: Reliability
    limit_states: Mapping[str, Reliability]
    warnings: Sequence[str] = ()
    model_calls: int = 0
    cost_evaluations: int = 0
    cost: CostBreakdown = CostBreakdown()
    feasible: bool = True
    optimizer: str = ""
    seed: int = 0
    version: str = ""
    reused_calls: int = 0
    failed_calls: int = 0
    samples: int = 0
    time_nodes: int = 0
    times: Sequence[float] = ()
    period_ends: Sequence[float] = ()
    inputs: Mapping[str, InputSummary] = field(default_factory=dict)
    importance: Mapping[str, float] = field(default_factory=dict)
    history: Sequence[LearningStep] = ()
    path: Sequence[DesignPoint] = ()
    front: Sequence[DesignPoint] = ()
    sweep: Sequence[SweepPoint] = ()
    bounds: SystemBounds | None = None
    constraints: Mapping[str, float] = field(default_factory=dict)
    interval_basis: IntervalBasis = "unspecified"
    noise: Mapping[str, float] = field(default_factory=dict)
    updated_inputs: Mapping[str, InputSummary] = field(default_factory=dict)
    sensitivities: Mapping[str, Sensitivity] = field(default_factory=dict)


@dataclass(frozen=True)
class Progress:
    stage: str
    model_calls: int = 0
    cost_evaluations: int = 0
    pf: float | None = None
    error: float | None = None
    cost: float | None = None
    design: Mapping[str, float] = field(default_factory=dict)
    calls_remaining: int | None = None
    seconds_remaining: float | None = None  # for the host to fill in: the core reads no clock
    activity: str = ""  # likewise, from what `Monitor.working` has heard
