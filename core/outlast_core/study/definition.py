"""A validated study.

Constants and definitions are already substituted into every formula, so a formula names only
design variables, random variables, processes, states, model outputs, `t` and `age`. Mappings are
sorted by name, so that the order of a file's lines never changes an answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from outlast_core.formulas import AtLeast, Condition, Formula
from outlast_core.uncertainty.distributions import Marginal
from outlast_core.uncertainty.processes import FormulaProcess, Process

SYSTEM = "system"


@dataclass(frozen=True)
class Time:
    start: float
    end: float
    nodes: int | None = None
    now: float | None = None  # until when the system is known to have survived

    @property
    def counted_from(self) -> float:
        """Where failures, costs and schedules begin."""
        return self.start if self.now is None else self.now


@dataclass(frozen=True)
class DesignVariable:
    lower: float
    upper: float
    value: float
    choices: tuple[float, ...] = ()  # ascending, from lower to upper
    integer: bool = False


@dataclass(frozen=True)
class State:
    """Formula processes are written out in `initial` and `rate`."""

    initial: Formula  # of any input but the states, as they are when the structure is new
    rate: Formula
    lower: Formula | None = None  # of design and random variables
    upper: Formula | None = None


@dataclass(frozen=True)
class Measurement:
    time: float
    measured: Formula
    value: float
    error: float  # the standard deviation of a normal error


@dataclass(frozen=True)
class Finding:
    time: float
    holds: Condition


@dataclass(frozen=True)
class Indication:
    """What is more likely to be seen in some realizations than in others."""

    time: float
    likelihood: Formula  # from 0 to 1


Observation = Measurement | Finding | Indication


@dataclass(frozen=True)
class Correlation:
    first: str
    second: str
    rho: Formula


@dataclass(frozen=True)
class Target:
    max_pf: float
    per_period: bool = False


@dataclass(frozen=True)
class Maintenance:
    interval: Formula
    cost: Formula
    redraw: tuple[str, ...] = ()
    first: float | None = None


@dataclass(frozen=True)
class Inspection:
    interval: Formula
    cost: Formula
    damage: Formula
    threshold: Formula
    detection: Formula
    repair_cost: Formula
    redraw: tuple[str, ...] = ()
    first: float | None = None


@dataclass(frozen=True)
class Rebuild:
    redraw: tuple[str, ...] = ()


@dataclass(frozen=True)
class Cost:
    """Terms that a study leaves out are zero."""

    initial: Formula
    operation: Formula
    end_of_life: Formula
    failure: Mapping[str, Formula]  # by limit state, or SYSTEM
    discount_rates: tuple[Formula, ...]  # by period; the last one holds from then on
    period: float = 1.0
    cumulative: bool = False
    maintenance: Maintenance | None = None
    inspection: Inspection | None = None
    rebuild: Rebuild | None = None

    @property
    def plans(self) -> list[Maintenance | Inspection]:
        """Those that schedule events."""
        return [plan for plan in (self.maintenance, self.inspection) if plan]


@dataclass(frozen=True)
class Model:
    inputs: Mapping[str, Formula]  # an input may be a constant or a definition too
    outputs: tuple[str, ...]
    trajectory: bool = False
    retries: int = 1
    stop_on_failure: bool = False
    collapse_on_failure: bool = False


@dataclass(frozen=True)
class Analysis:
    method: str = "auto"
    tolerance: float = 0.05
    max_calls: int | None = None
    max_samples: int | None = None
    batch: int = 1
    ners_solver: str = "sampling"
    asynchronous: bool = False
    surrogate: str = ""
    learning_function: str = ""


@dataclass(frozen=True)
class Optimization:
    method: str = "auto"
    max_cost_evaluations: int | None = None
    discount_rates: tuple[float, ...] = ()


@dataclass(frozen=True)
class Study:
    title: str
    time: Time | None
    design: Mapping[str, DesignVariable]
    random: Mapping[str, Marginal]
    processes: Mapping[str, Process]
    correlations: tuple[Correlation, ...]
    limit_states: Mapping[str, Condition]  # when each fails
    system: AtLeast[str]  # over the limit states' names
    targets: Mapping[str, Target]  # by limit state, or SYSTEM
    constraints: Mapping[str, Condition]  # what an acceptable design satisfies
    cost: Cost
    model: Model | None
    analysis: Analysis
    optimization: Optimization
    states: Mapping[str, State] = field(default_factory=dict)
    observations: Mapping[str, Observation] = field(default_factory=dict)

    @property
    def is_conditional(self) -> bool:
        """Whether anything is known beyond the inputs' own distributions."""
        return bool(self.observations) or (self.time is not None and self.time.now is not None)

    @property
    def has_uncertain_failure_cost(self) -> bool:
        """Whether the cost of failure takes more than the probability of each period."""
        certain = {"t", *self.design}
        uncertain = any(not price.names <= certain for price in self.cost.failure.values())
        return uncertain or self.cost.rebuild is not None

    @property
    def redrawn(self) -> set[str]:
        """The random variables that may be drawn anew during the life."""
        plans = (self.cost.maintenance, self.cost.inspection, self.cost.rebuild)
        return {name for plan in plans if plan for name in plan.redraw}

    @property
    def drawn_processes(self) -> list[str]:
        """Those with a randomness of their own."""
        return [name for name, p in self.processes.items() if not isinstance(p, FormulaProcess)]

    @property
    def nominal_design(self) -> dict[str, float]:
        return {name: variable.value for name, variable in self.design.items()}

    @property
    def modes(self) -> tuple[str, ...]:
        """The limit states and then the system: the order of every per-mode array."""
        return (*self.limit_states, SYSTEM)

    @property
    def is_series(self) -> bool:
        """Whether the system fails as soon as any one limit state does."""
        return self.system.k == 1 and set(self.system.parts) == set(self.limit_states)
