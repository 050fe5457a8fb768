"""Weighted counts over one replicate: eq. (2.1), for every quantity that a result gives."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.model.evaluator import Meter
from outlast_core.model.grid import period_ends
from outlast_core.model.histories import Histories
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.posterior import Posterior
from outlast_core.reliability.samplers import Sample, Sampler
from outlast_core.reliability.source import NEAR_FAILURE
from outlast_core.reliability.stationary import (
    has_no_grid_error,
    spread_cumulative,
    stationary_modes,
    steps_in_cycle,
)
from outlast_core.uncertainty.processes import FormulaProcess

# Spreads of margin within which the halved grid might tip a realization over.
_NEAR_IF_SMOOTH, NEAR_IF_ROUGH = 0.03, 0.5
_MOMENT_SAMPLES = 512  # a process's spread to 3%, which is enough to rank the inputs


class Tally:
    """Every array that has modes has them first."""

    def __init__(self, g: LimitStateFunction) -> None:
        modes, instants = len(g.study.modes), len(g.grid.reported)
        self.pf = np.zeros(modes)
        self.halved_pf = np.zeros(modes)  # on every other node
        self.squared_weights = np.zeros(modes)
        self.cumulative = np.zeros((modes, instants))
        self.instantaneous = np.zeros((modes, instants))
        self.by_period = np.zeros((modes, len(period_ends(g.study))))  # cumulative, at their ends
        self.shares = np.zeros(modes - 1)
        self.pairs = np.zeros((modes - 1, modes - 1))
        # Over the system's failures: each input's standard score, and its square less 1.
        self.scores = np.zeros((2, len(scored_names(g))))
        self.unknown = 0.0  # realizations whose margin is not a number
        self.unknown_example: Array | None = None
        self.samples = 0
        self.calls = 0
        self.near_failure: Sample | None = None  # if the replicate was to keep them


def scored_names(g: LimitStateFunction) -> list[str]:
    processes = g.study.processes.items()
    return [*g.study.random, *(n for n, p in processes if not isinstance(p, FormulaProcess))]


@dataclass(frozen=True)
class Replicate:
    """Tallies one replicate for a seed. It can run on any thread or machine."""

    g: LimitStateFunction
    sampler: Sampler
    count: int
    stationary: Mask  # by mode
    varying: Mask  # by random variable: whether it is not a constant
    process_moments: dict[str, tuple[Array, Array]]  # mean and standard deviation, by node
    posterior: Posterior | None = None
    keeping: frozenset[int] = frozenset()  # the seeds whose samples near failure are kept

    @classmethod
    def of(
        cls, g: LimitStateFunction, sampler: Sampler, count: int, posterior: Posterior | None = None
    ) -> "Replicate":
        pilot = min(_MOMENT_SAMPLES, 4 * g.block)
        values = g.inputs.values(g.inputs.draw(pilot, np.random.default_rng(0)))
        moments = {}
        for name in scored_names(g)[len(g.study.random) :]:
            paths = np.broadcast_to(values[name], (pilot, g.nodes))
            moments[name] = (paths.mean(axis=0), paths.std(axis=0) * (np.ptp(paths, axis=0) > 0))
        # From far in both tails, since a discrete variable may seldom leave its usual value.
        tails = g.inputs.variables.from_scores(np.outer([-6, 0, 6], np.ones(len(g.study.random))))
        varying = [np.ptp(values[name]) > 0 or np.ptp(tails[name]) > 0 for name in g.study.random]
        return cls(
            g, sampler, count, stationary_modes(g), np.array(varying, bool), moments, posterior
        )

    def __call__(self, seed: int) -> Tally:
        g = self.g.with_meter(Meter())
        samples = self.sampler.replicate(g, self.count, np.random.default_rng(seed))
        return self.tally(seed, g, samples)

    def tally(self, seed: int, g: LimitStateFunction, samples: Iterable[Sample]) -> Tally:
        """Of one replicate's samples. `g` stands for the replicate's own, and has a fresh meter."""
        tally = Tally(g)
        near = g.grid.continuous * (_NEAR_IF_SMOOTH if g.nested else NEAR_IF_ROUGH)
        near *= not has_no_grid_error(g)
        waiting: list[Sample] = []
        kept = []
        for sample in samples:
            tally.samples += len(sample.weights)
            unknown = np.isnan(sample.worst[:, 0])
            if unknown.any():
                without_margin = self._weighted(g, sample.take(np.flatnonzero(unknown)))
                tally.unknown += float(without_margin.weights.sum())
                tally.unknown_example = sample.u[np.where(unknown, sample.weights, 0).argmax()]
            if seed in self.keeping:
                kept.append(sample.under(NEAR_FAILURE))
            waiting.append(sample.under(near))
            if sum(len(part.weights) for part in waiting) >= g.block:
                self._add(tally, g, Sample.join(waiting))
                waiting = []
        if waiting:
            self._add(tally, g, Sample.join(waiting))
        tally.calls = g.meter.calls
        if kept:
            tally.near_failure = self._weighted(g, Sample.join(kept))
        return tally

    def _weighted(self, g: LimitStateFunction, sample: Sample) -> Sample:
        return self.posterior.weighted(g, sample) if self.posterior else sample

    def _add(self, tally: Tally, g: LimitStateFunction, sample: Sample) -> None:
        sample = self._weighted(g, sample)
        failed, weights = sample.worst < 0, sample.weights
        tally.pf += weights @ failed
        tally.squared_weights += weights**2 @ failed
        tally.pairs += (failed[:, :-1].T * weights) @ failed[:, :-1]
        if not g.nested and has_no_grid_error(g):
            tally.halved_pf += weights @ failed
        elif not g.nested:
            halved = g.worst(sample.u, halved=True)
            # A second call that gives no answer says nothing of the grid.
            tally.halved_pf += weights @ np.where(np.isnan(halved), failed, halved < 0)
            sample = sample.take(np.flatnonzero(failed.any(axis=1)))
        for rows in slices(len(sample.weights), g.block):
            part = sample.take(rows)
            histories = g.histories(part.u, part.worst)
            if g.nested:
                tally.halved_pf += part.weights @ histories.failed_on_halved_grid
            self._add_curves(tally, part, histories)
            self._add_causes(tally, part, histories)

    def _add_curves(self, tally: Tally, sample: Sample, histories: Histories) -> None:
        g, weights = self.g, sample.weights
        times, ends = g.grid.times, period_ends(g.study)
        by_node = _cumulative(histories.failure_time, weights, times)  # (modes, nodes)
        by_period = _cumulative(histories.failure_time, weights, ends)
        now = np.tensordot(weights, histories.failed_now, 1)
        if self.stationary.any():
            in_step = _failed_in_step(sample, histories)
            # With these, the first node shows an instant, and the others a step.
            jumps, cycle = g.inputs.pulsed or bool(g.inputs.block_loads), steps_in_cycle(g)
            for mode in np.flatnonzero(self.stationary):
                by_node[mode] = spread_cumulative(
                    in_step[mode], weights, start_differs=jumps, cycle=cycle
                )
                now[mode, int(jumps) :] = now[mode, int(jumps) :].mean()
        # Where the nodes do not show when in a step it failed, any instant of it is as likely.
        # On `time.nodes`, it fails at the node itself.
        for mode in np.flatnonzero(self.stationary | (g.grid.continuous and not g.nested)):
            by_period[mode] = np.interp(ends, times, by_node[mode])
        tally.cumulative += by_node[:, g.grid.reported]
        tally.by_period += by_period
        tally.instantaneous += now

    def _add_causes(self, tally: Tally, sample: Sample, histories: Histories) -> None:
        """Which limit state brings the system's failures about, and where the inputs then lie."""
        g, times = self.g, histories.failure_time
        weights = sample.weights * np.isfinite(times[:, -1])
        decisive = times[:, :-1] == times[:, -1:]
        tally.shares += weights @ (decisive / np.maximum(decisive.sum(axis=1, keepdims=True), 1))

        scores = [g.inputs.normal_scores(sample.u)]
        varying = [np.broadcast_to(self.varying, scores[0].shape)]
        rows, nodes = np.arange(len(weights)), histories.worst_node[:, -1]
        for name, (mean, std) in self.process_moments.items():
            value = np.broadcast_to(histories.values[name], (len(rows), g.nodes))[rows, nodes]
            varying.append(std[nodes, None] > 0)
            scores.append(((value - mean[nodes]) / np.where(std > 0, std, 1)[nodes])[:, None])
        score, counts = np.hstack(scores), np.hstack(varying)  # (samples, inputs)
        tally.scores += [weights @ (score * counts), weights @ ((score**2 - 1) * counts)]


def _failed_in_step(sample: Sample, histories: Histories) -> list[Mask]:
    """For each limit state and then their series system, (samples, nodes), true to `worst`."""
    members, rows = [], np.arange(len(sample.weights))
    for state, in_step in enumerate(histories.failed_in_step):
        failed = sample.worst[:, state] < 0
        members.append(in_step & failed[:, None])
        members[-1][rows, histories.worst_node[:, state]] = failed
    return [*members, np.any(members, axis=0)]


def _cumulative(times: Array, weights: Array, instants: Array) -> Array:
    """(modes, instants): the weight that has failed by each, from `times` (samples, modes)."""
    if not len(instants):
        return np.zeros((times.shape[1], 0))
    first = np.searchsorted(instants + 1e-9 * np.ptp(instants), times.T)
    return np.cumsum([np.bincount(f, weights, len(instants) + 1)[:-1] for f in first], axis=1)
