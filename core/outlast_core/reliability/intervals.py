"""From independent replicates to an estimate with a 95% interval (theory.md, section 2.4)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.estimate import Estimate
from outlast_core.reliability.grid_error import grid_error
from outlast_core.reliability.periods import (
    Hazards,
    first_failures,
    hazards,
    smoothed_hazards,
    worst_period_interval,
)
from outlast_core.reliability.posterior import Posterior
from outlast_core.reliability.samplers import Sample, Sampler
from outlast_core.reliability.smoothing import smoothed, window_sums
from outlast_core.reliability.source import Source
from outlast_core.reliability.stationary import stationary_modes
from outlast_core.reliability.tally import Tally, scored_names

_FEW_FAILURES = 60  # below this the scatter between replicates says too little
_FEW_REPLICATES = 4  # likewise
# Evenly spread samples can count the same in every replicate, and yet each be off by about this
# part of one failure.
_ROUNDING = 1 / 3


class Pool:
    """Running sums over replicates, so that memory does not grow with their number."""

    def __init__(
        self,
        g: LimitStateFunction,
        sampler: Sampler,
        missed_in_time: float,
        posterior: Posterior | None = None,
    ) -> None:
        self.g, self.sampler, self._missed_in_time = g, sampler, missed_in_time
        self.posterior = posterior
        self.grid_error = grid_error(g)
        self.replicates = 0
        self.total = Tally(g)
        self._kept: list[Sample] = []
        self._kept_of = 0
        self._squares = {name: np.zeros_like(x) for name, x in _with_errors(self.total).items()}

    def add(self, tallies: Sequence[Tally]) -> None:
        for tally in tallies:
            self.replicates += 1
            for name, value in _with_errors(tally).items():
                self._squares[name] += value**2
            for name, value in vars(tally).items():
                if name not in ("unknown_example", "near_failure"):
                    setattr(self.total, name, getattr(self.total, name) + value)
            if tally.unknown_example is not None:
                self.total.unknown_example = tally.unknown_example
            if tally.near_failure is not None:
                self._kept.append(tally.near_failure)
                self._kept_of += tally.samples

    @property
    def pf(self) -> Array:
        return self.total.pf / self.replicates

    @property
    def unknown(self) -> float:
        return self.total.unknown / self.replicates

    def grid_gap(self) -> tuple[Array, Array]:
        """How much Pf changes on the halved grid, and the standard error of that."""
        if not self.g.grid.continuous:
            return np.zeros_like(self.pf), np.zeros_like(self.pf)
        gap = (self.total.pf - self.total.halved_pf) / self.replicates
        return np.abs(gap), self._standard_error("grid_gap")

    def sampling_errors(self) -> tuple[Array, Array]:
        """(modes, instants): how far below and above its estimate the cumulative Pf may lie."""
        curve, replicates = self._cumulative(self.total.cumulative), self.replicates
        unshifted = self.sampler.name == "monte_carlo"
        plain = unshifted and not self.posterior
        unit = 1 / self.posterior.counted if self.posterior else 1  # a plain sample's mean weight
        # What one failure adds to the estimate, and so how many each point rests on: eq. (2.6).
        weight = self.total.squared_weights / np.maximum(self.total.pf, 1e-300) / replicates
        weight = np.where(plain | (weight == 0), unshifted * unit / self.total.samples, weight)
        weight = weight[:, None]
        count = curve / np.maximum(weight, 1e-300)

        rounding = _ROUNDING * weight * np.sqrt(replicates)
        spread = np.hypot(self._standard_error("cumulative"), rounding)
        student = special.stdtrit(self._freedom, 0.975) * spread  # eq. (2.5)
        few = (count < _FEW_FAILURES) | (replicates < _FEW_REPLICATES)
        # Unequal weights may scatter more than a Poisson count does.
        least = student * (count > 0) * (not plain)
        below, above = (
            np.where(few, np.maximum(weight * poisson, least), student)
            for poisson in _poisson_errors(count)
        )
        if plain:
            survivors = np.maximum(1 - curve, 0) / weight
            by_survivors = weight * _poisson_errors(survivors)[1]
            below = np.where(survivors < _FEW_FAILURES, np.maximum(below, by_survivors), below)
        return below, above + unit * np.reshape(self.sampler.unseen(self.total.samples), (-1, 1))

    def worst_period(self) -> tuple[Array, Array, Array]:
        """(modes,): the greatest hazard as counted, and the ends of its sampling interval."""
        by_period = self._cumulative(self.total.by_period)
        errors = self._standard_error("windows")
        lower, upper = worst_period_interval(by_period, errors, self._freedom)
        return hazards(by_period).max(axis=1), lower, upper

    def estimate(self) -> Estimate:
        """With the curves as they were counted."""
        total, replicates, g = self.total, self.replicates, self.g
        curve = self._cumulative(total.cumulative)
        below, above = self.sampling_errors()
        if self.posterior:
            below, above = np.hypot([below, above], self.posterior.error * curve)
        # Eq. (3.2).
        gap = self.grid_gap()[0][:, None] * curve / np.maximum(curve[:, -1:], 1e-300)
        below, above = self.grid_error.widened(below, above, gap)
        above = above + self._missed_in_time * curve * (1 - curve) + self.unknown
        lower, upper = np.maximum(curve - below, 0), np.minimum(curve + above, 1)
        if g.study.is_series:
            upper = np.minimum(upper, np.maximum(upper[-1], curve))
        factors = self._extrapolation[:-1]
        failures = max(float(total.pf[-1]), 1e-300)
        return Estimate(
            pf=curve[:, -1],
            lower=lower[:, -1],
            upper=upper[:, -1],
            by_period=self._cumulative(total.by_period),
            times=g.grid.times[g.grid.reported],
            cumulative=curve,
            band=(lower, upper),
            instantaneous=np.minimum(total.instantaneous / replicates, 1),
            shares=total.shares / failures,
            pairs=total.pairs / replicates * np.minimum.outer(factors, factors),
            importance=_importance(scored_names(g), total.scores / failures, curve[-1, -1]),
            method=self.sampler.name,
            samples=total.samples,
            time_nodes=g.nodes,
            source=Source(g, self.sampler, self.posterior, tuple(self._kept), self._kept_of),
        )

    def final_estimate(self) -> Estimate:
        """With the noise taken out of the curves, and the worst period's interval."""
        estimate, g = self.estimate(), self.g
        if g.study.time is None or not g.inputs.size:
            return estimate
        counted = ~stationary_modes(g)
        if g.inputs.size > g.inputs.leading:  # random variables alone give a smooth curve
            estimate = replace(estimate, instantaneous=self._smoothed_now(estimate, counted))
        if not self.total.by_period.size:
            return estimate
        return replace(estimate, hazards=self._hazards(estimate, counted))

    def _smoothed_now(self, estimate: Estimate, counted: Mask) -> Array:
        now, ever = estimate.instantaneous, estimate.cumulative
        assert now is not None and ever is not None
        # Where nothing recovers the two curves are one, and that is not jagged.
        noisy = counted & np.any(now < (1 - 1e-9) * ever, axis=1)
        dispersions = noisy * _dispersions(now, self._standard_error("instantaneous"))
        return np.minimum([smoothed(*pair) for pair in zip(now, dispersions, strict=True)], ever)

    def _hazards(self, estimate: Estimate, counted: Mask) -> Hazards:
        by_period = self._cumulative(self.total.by_period)
        errors = self._standard_error("windows")[:, : by_period.shape[1]]
        curves = smoothed_hazards(
            by_period, counted * _dispersions(first_failures(by_period), errors)
        )
        _, lower, upper = self.worst_period()
        worst = np.clip(curves.max(axis=1), lower, upper)
        # One period is known no better than the life, and shares the life's other errors.
        life = np.array([estimate.pf, estimate.lower, estimate.upper])
        share = worst / np.maximum(estimate.pf, 1e-300)
        sampling = share * np.array(self.sampling_errors())[:, :, -1]
        others = np.maximum(share * np.abs(life[1:] - life[0]) - sampling, 0)
        below, above = np.maximum([worst - lower, upper - worst], sampling) + others
        above += np.maximum(1 - share, 0) * self.unknown  # all of it may lie in one period
        return Hazards(curves, np.maximum(worst - below, 0), np.minimum(worst + above, 1), life)

    def _cumulative(self, total: Array) -> Array:
        """A spread estimate is unbiased, but may dip, or pass its own end, by a little."""
        curve = np.minimum(total, total[:, -1:]) / self.replicates
        curve *= self._extrapolation[:, None]
        return np.clip(np.maximum.accumulate(curve, axis=1), 0, 1)

    @property
    def _extrapolation(self) -> Array:
        """(modes,): Pf in continuous time, over that on the grid."""
        if not self.g.grid.continuous:
            return np.ones_like(self.total.pf)
        change = np.maximum(self.total.pf - self.total.halved_pf, 0)
        return 1 + self.grid_error.extrapolated * change / np.maximum(self.total.pf, 1e-300)

    @property
    def _freedom(self) -> int:
        return max(self.replicates - 1, 1)

    def _standard_error(self, name: str) -> Array:
        mean = _with_errors(self.total)[name] / self.replicates
        variance = np.maximum(self._squares[name] / self.replicates - mean**2, 0)
        return np.sqrt(variance / self._freedom)


def _with_errors(tally: Tally) -> dict[str, Array]:
    """The quantities whose scatter between replicates is followed. Each is linear in the tally."""
    return {
        "cumulative": tally.cumulative,
        "instantaneous": tally.instantaneous,
        "grid_gap": tally.pf - tally.halved_pf,
        "windows": window_sums(first_failures(tally.by_period)),
    }


def _dispersions(curves: Array, errors: Array) -> Array:
    """(modes,): the ratio of variance to mean along each curve."""
    return (errors**2).sum(axis=1) / np.maximum(curves.sum(axis=1), 1e-300)


def _poisson_errors(count: Array) -> tuple[Array, Array]:
    """Garwood's exact 95% interval, as distances below and above the count."""
    count = np.minimum(count, 1e6)
    lower = special.gammaincinv(np.maximum(count, 1e-9), 0.025)
    return np.maximum(count - lower, 0), special.gammaincinv(count + 1, 0.975) - count


def _importance(names: list[str], moments: Array, pf: float) -> dict[str, float]:
    """How far failure moves each input from its usual centre and spread.

    For a linear limit state both terms go with the square of FORM's direction cosine; the second
    also catches an input that fails at both of its extremes.
    """
    change = moments[0] ** 2 + np.abs(moments[1])
    if not 0 < pf < 1 or not change.sum() > 0:
        return {}
    return dict(zip(names, (change / change.sum()).tolist(), strict=True))
