"""What every reliability method is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.reliability.periods import Hazards
from outlast_core.results import IntervalBasis, LearningStep, StopReason
from outlast_core.study import Study

if TYPE_CHECKING:
    from outlast_core.reliability.source import Source

Z_95 = 1.96  # standard deviations in the half-width of a 95% interval
_NEGLIGIBLE_SHARE = 0.25  # of the system's Pf: a rarer mode need be known only as well as this


@dataclass(frozen=True, eq=False)
class Goals:
    """How well each mode's Pf must be known: to `tolerance` of itself, or of a floor if it is less.

    The floor is the smaller of a probability and a share of the system's Pf.
    """

    tolerance: float
    floors: Array
    shares: Array
    period_limits: Array | None = None  # by mode, if any target is per period; else infinite

    @classmethod
    def of(cls, study: Study, tolerance: float | None = None) -> "Goals":
        """The system, and each limit state that has a target or a price."""
        floors, shares, period_limits = np.full((3, len(study.modes)), np.inf)
        for index, mode in enumerate(study.modes):
            if mode in study.targets:
                floors[index] = study.targets[mode].max_pf
            if mode in study.targets and study.targets[mode].per_period and study.time:
                period_limits[index] = floors[index]
            if mode in study.cost.failure or np.isfinite(period_limits[index]):
                shares[index] = _NEGLIGIBLE_SHARE
        floors[-1] = 0
        limits = period_limits if np.isfinite(period_limits).any() else None
        return cls(tolerance or study.analysis.tolerance, floors, shares, limits)

    def with_every_mode(self) -> "Goals":
        return replace(self, shares=np.minimum(self.shares, _NEGLIGIBLE_SHARE))

    @property
    def wanted(self) -> Mask:
        return np.isfinite(self.floors) | np.isfinite(self.shares)

    def allowed(self, pf: Array) -> Array:
        """The half-width that each mode's interval may have."""
        floors = np.minimum(self.floors, self.shares * max(float(pf[-1]), 1e-300))
        return self.tolerance * np.maximum(np.maximum(pf, floors), 1e-300)

    def allowed_in_period(self, pf: Array, worst: Array, periods: int) -> Array:
        """The same for each mode's `worst` hazard."""
        floors = np.minimum(self.floors, self.shares * max(float(pf[-1]) / periods, 1e-300))
        return self.tolerance * np.maximum(np.maximum(worst, floors), 1e-300)


@dataclass(frozen=True)
class Estimate:
    """Arrays run over the study's modes first. What a method cannot give stays None or empty."""

    pf: Array
    lower: Array | None = None
    upper: Array | None = None
    by_period: Array | None = None  # cumulative Pf at each period's end
    hazards: Hazards | None = None  # from a sampler, which knows more than `by_period` shows
    times: Array = field(default_factory=lambda: np.zeros(0))
    cumulative: Array | None = None  # at `times`
    band: tuple[Array, Array] | None = None  # the 95% band of `cumulative`
    instantaneous: Array | None = None  # at `times`
    shares: Array | None = None  # of the system's failures, by limit state
    pairs: Array | None = None  # the probability that two limit states both fail
    importance: Mapping[str, float] = field(default_factory=dict)
    design_points: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by limit state
    importance_factors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # likewise
    method: str = ""
    stop_reason: StopReason = "converged"
    converged: bool = True
    warnings: tuple[str, ...] = ()
    history: tuple[LearningStep, ...] = ()
    samples: int = 0
    time_nodes: int = 0
    interval_basis: IntervalBasis = "unspecified"
    noise: Mapping[str, float] = field(default_factory=dict)  # by output of the model
    source: "Source | None" = None  # of a sampler's estimate

    @property
    def half_width(self) -> Array:
        if self.lower is None or self.upper is None:
            return np.zeros_like(self.pf)
        return (self.upper - self.lower) / 2
