"""Sample one design until its interval is narrow enough, refining the time grid on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from outlast_core import activity
from outlast_core.context import Context
from outlast_core.model.evaluator import OutOfCalls, undefined_at
from outlast_core.model.footprint import MOST_BYTES, memory_need, point_weight
from outlast_core.model.grid import MOST_INTERVALS, time_grid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.states.paths import undefined_state
from outlast_core.parallel import map_on_threads
from outlast_core.reliability.estimate import Estimate, Goals
from outlast_core.reliability.intervals import Pool
from outlast_core.reliability.outcomes import impossible, no_failure_found, nothing_known, stopped
from outlast_core.reliability.planning import Plan, plan, subset_plan
from outlast_core.reliability.posterior import Posterior, posterior_of
from outlast_core.reliability.resolution import resolved
from outlast_core.reliability.source import Source
from outlast_core.reliability.stopping import FEWEST_REPLICATES, next_step
from outlast_core.reliability.surprises import surprises
from outlast_core.reliability.tally import Replicate
from outlast_core.reliability.together import Together
from outlast_core.results import StopReason

__all__ = ["Sampling", "nothing_known", "stopped"]

_MOST_SAMPLES = 2e8
_MOST_POINTS = 6e9  # samples times nodes: a few minutes
# With no failure in this part of the budget, the rest could not reach the tolerance.
_SHARE_WITHOUT_FAILURE = 1 / 20
_MOST_PAID_CALLS = 200_000
_WAVE_POINTS = 1e8  # between two reports of progress
_FEWEST_IN_WAVE = 4  # replicates, so that threads have work
_REMOTE_POINTS = 2e7  # less than this is not worth sending to a cluster
_NEGLIGIBLE = 1e-8  # a bound this low ends the search for a first failure, if it meets the targets
_MOST_GRIDS = 8
_EVALUATIONS = 3  # of a sample: once, and at most twice more if it fails
_MOST_UNDEFINED, _LEAST_UNDEFINED = 1e-6, 1e-12  # probability at which a formula may give NaN
# A replicate's size. Small ones waste little past the tolerance; large ones are more even.
_PLANNED_REPLICATES, _PLANNED_SUBSET_REPLICATES = 64, 32
# Integrating states costs nearly as much for a few samples as for a thousand.
_PLANNED_WITH_STATES, _SIZES_WITH_STATES = 20, (256, 4096)
_PAID_SIZES, _SIZES = (16, 2**14), (64, 2**14)
_PAID_LEVEL, _LEVEL_SIZES = 256, (1024, 8192)
_REPLICATES_PER_WAVE = 16
_KEPT_POINTS = 8e6  # samples times their nodes and numbers: some tens of megabytes at most


@dataclass(frozen=True)
class Sampling:
    context: Context
    goals: Goals
    rng: np.random.Generator
    method: str = "auto"
    report: Callable[[Estimate], None] = lambda estimate: None
    most_samples: int | None = None  # in place of the study's own budget
    posterior: Posterior | None = None  # of a conditional study, once it has been sampled

    def estimate(self, g: LimitStateFunction) -> Estimate:
        try:
            g, missed = resolved(g, self.goals.tolerance, self.rng)
            return self._conditional(g, missed) if g.conditional else self._planned(g, missed)
        except OutOfCalls:
            return stopped(nothing_known(g, self.method), "max_calls")

    def source(self, g: LimitStateFunction) -> Source | None:
        """From pilot runs alone. None if nothing agrees with what is known."""
        posterior = posterior_of(g, g.study.analysis.tolerance, self.rng) if g.conditional else None
        if posterior and not posterior.evidence:
            return None
        goals = replace(self, posterior=posterior)._joint_goals
        return Source(g, plan(g, goals, self.method, self.rng).sampler, posterior)

    def _conditional(self, g: LimitStateFunction, missed: float) -> Estimate:
        posterior = posterior_of(g, self.goals.tolerance, self.rng)
        notes = surprises(g, posterior.counted)
        if not posterior.evidence:
            return impossible(nothing_known(g, self.method), notes)
        estimate = replace(self, posterior=posterior)._planned(g, missed)
        return replace(estimate, warnings=(*notes, *estimate.warnings))

    def _planned(self, g: LimitStateFunction, missed: float) -> Estimate:
        activity.begin("making pilot runs")
        chosen = plan(g, self._joint_goals, self.method, self.rng)
        if chosen.sampler.name != "subset":
            return self._settled(g, chosen, missed)
        return self._by_subset(g, chosen, missed)

    @property
    def _counted(self) -> float:
        """A plan sees the probability of failing and meeting the conditions: this part of Pf."""
        return self.posterior.counted if self.posterior else 1.0

    @property
    def _joint_goals(self) -> Goals:
        return replace(self.goals, floors=self.goals.floors * self._counted)

    def _by_subset(self, g: LimitStateFunction, chosen: Plan, missed: float) -> Estimate:
        """Levels serve one mode, so each further one that must be known gets its own."""
        modes = np.arange(len(self.goals.floors))
        estimate = self._only(modes[-1])._settled(g, chosen, missed)
        for mode in modes[:-1]:
            allowed = self.goals.allowed(estimate.pf)[mode]
            limits = self.goals.period_limits
            by_period = limits is not None and np.isfinite(limits[mode])
            if estimate.converged and (by_period or estimate.half_width[mode] > allowed):
                alone = self._only(mode, 0.0 if by_period else allowed / self.goals.tolerance)
                own = alone._settled(g, subset_plan(g, alone._joint_goals, mode, self.rng), missed)
                estimate = _with_mode(estimate, own, mode)
        return estimate

    def _only(self, mode: int, floor: float | None = None) -> "Sampling":
        floors, shares = np.full((2, len(self.goals.floors)), np.inf)
        floors[mode] = self.goals.floors[mode] if floor is None else floor
        return replace(self, goals=replace(self.goals, floors=floors, shares=shares))

    def _settled(self, g: LimitStateFunction, chosen: Plan, missed: float) -> Estimate:
        if chosen.bounds is None:
            return self._refined(g, chosen, missed)
        chosen = replace(chosen, bounds=np.minimum(chosen.bounds / self._counted, 1))
        assert chosen.bounds is not None
        negligible = min([_NEGLIGIBLE, *(target.max_pf for target in g.study.targets.values())])
        enough = np.maximum(self.goals.allowed(0 * chosen.bounds), negligible)
        ruled_out = (chosen.bounds <= enough) & (chosen.bounds < 1)
        if ruled_out.all():
            return no_failure_found(
                nothing_known(g, chosen.sampler.name, chosen.bounds), converged=True
            )
        # The others are still to be measured, and must not wait for what will never be seen.
        floors = np.where(ruled_out, np.inf, self.goals.floors)
        shares = np.where(ruled_out | ruled_out[-1], np.inf, self.goals.shares)
        others = replace(self, goals=replace(self.goals, floors=floors, shares=shares))
        estimate = others._refined(g, chosen, missed)
        assert estimate.upper is not None
        unseen = ruled_out & (estimate.pf == 0)
        estimate = replace(estimate, upper=np.where(unseen, chosen.bounds, estimate.upper))
        return no_failure_found(estimate, converged=estimate.converged) if unseen[-1] else estimate

    def _refined(self, g: LimitStateFunction, chosen: Plan, missed: float) -> Estimate:
        posterior = self.posterior
        for _ in range(_MOST_GRIDS):
            pool = Pool(g, chosen.sampler, missed, posterior)
            reason = self._fill(pool, chosen)
            if reason != "time_grid" or 2 * g.grid.intervals > MOST_INTERVALS:
                break
            if getattr(g.margins, "step_bound", False):  # section 9.6
                break
            if memory_need(g.study, g.design, 2 * g.nodes).total(threads=1) > MOST_BYTES:
                break
            finer = time_grid(g.study, g.design, 2 * g.grid.intervals)
            g, missed = g.on_grid(finer), missed / 2
            posterior = posterior and posterior_of(g, self.goals.tolerance, self.rng)
        if not pool.replicates:
            return stopped(nothing_known(g, chosen.sampler.name), reason)
        estimate = replace(pool.final_estimate(), warnings=self._unknown_warnings(pool))
        if not g.inputs.size:
            return replace(estimate, lower=estimate.pf, upper=estimate.pf, band=None)
        if estimate.pf[-1] == 0 and self.goals.wanted[-1]:
            return no_failure_found(estimate, converged=reason == "converged")
        return stopped(estimate, reason)

    def _fill(self, pool: Pool, chosen: Plan) -> StopReason:
        """Add replicates until there is a reason to stop."""
        g = pool.g
        budget = self._sample_budget(g)
        size = self._replicate_size(g, chosen, budget)
        replicate = Replicate.of(g, chosen.sampler, size, pool.posterior)
        samples = replicate.count * getattr(chosen.sampler, "strata", 1)
        calls = samples * g.nodes * (1 if g.nodes == 1 else _EVALUATIONS)
        # A first few show whether the grid will do.
        wanted = FEWEST_REPLICATES // 3 if g.grid.continuous else FEWEST_REPLICATES
        asked_for = self.most_samples or g.study.analysis.max_samples or g.margins.paid
        while True:
            none_yet = not (asked_for or pool.total.pf[-1]) and self.goals.floors[-1] == 0
            by_samples = (
                budget * (_SHARE_WITHOUT_FAILURE if none_yet else 1) - pool.total.samples
            ) // samples
            by_calls = np.inf if g.margins.paid else g.meter.left / calls
            by_time = max(_WAVE_POINTS / point_weight(g.study) // calls, _FEWEST_IN_WAVE)
            wave = int(min(wanted, by_samples, by_calls, by_time))
            if wave < 1:
                return "max_samples" if by_samples < 1 else "max_calls"
            try:
                self._run(pool, replicate, wave, wave * calls)
            except OutOfCalls:
                return "max_calls"
            self._unknown_warnings(pool)
            self.report(estimate := pool.estimate())
            step = next_step(pool, estimate, self.goals)
            if not isinstance(step, int):
                return step
            wanted = step

    def _run(self, pool: Pool, replicate: Replicate, wave: int, points: float) -> None:
        self.context.monitor.check()
        activity.begin(f"drawing {wave * replicate.count:,} samples")
        seeds = self.rng.integers(2**63, size=wave).tolist()
        if pool.g.margins.paid:
            for seed in seeds:
                pool.add([replicate(seed)])
            return
        keeping = frozenset(seeds[: max(self._replicates_to_keep(replicate) - pool.replicates, 0)])
        together = Together(replace(replicate, keeping=keeping))
        groups = together.groups(seeds)
        if points > _REMOTE_POINTS and self.context.map_blocks is not map_on_threads:
            by_group = self.context.map_blocks(together, groups)
        else:
            by_group = map_on_threads(together, groups, worthwhile=together.is_large(groups[0]))
        tallies = [tally for group in by_group for tally in group]
        pool.g.meter.calls += sum(tally.calls for tally in tallies)
        pool.add(tallies)

    def _replicates_to_keep(self, replicate: Replicate) -> int:
        """The first so many also serve the result's slopes, which then need few of their own."""
        g = replicate.g
        if not self.context.explains or replicate.sampler.name == "subset":
            return 0
        return int(_KEPT_POINTS / (g.nodes + g.inputs.size) / replicate.count)

    def _sample_budget(self, g: LimitStateFunction) -> float:
        if given := self.most_samples or g.study.analysis.max_samples:
            return given
        if g.margins.paid and g.study.analysis.max_calls is None:
            whole = g.study.model is not None and g.study.model.trajectory
            return _MOST_PAID_CALLS / (1 if whole else g.nodes)
        return min(_MOST_SAMPLES, _MOST_POINTS / (g.nodes + g.inputs.size))

    def _replicate_size(self, g: LimitStateFunction, chosen: Plan, budget: float) -> int:
        if not g.inputs.size:
            return 1
        if chosen.sampler.name == "subset":
            level = np.clip(chosen.samples / _PLANNED_SUBSET_REPLICATES, *_LEVEL_SIZES)
            return _PAID_LEVEL if g.margins.paid else int(level)
        size = np.clip(
            chosen.samples / _PLANNED_REPLICATES, *(_PAID_SIZES if g.margins.paid else _SIZES)
        )
        if g.has_memory and not g.margins.paid:
            size = np.clip(chosen.samples / _PLANNED_WITH_STATES, *_SIZES_WITH_STATES)
        if (chosen.bounds is not None or not chosen.samples) and not g.margins.paid:
            size = _SIZES[1]
        affordable = min(budget, g.meter.left / (1 if g.margins.paid else _EVALUATIONS * g.nodes))
        in_wave = _WAVE_POINTS / point_weight(g.study) / g.nodes
        size = min(size, affordable / FEWEST_REPLICATES, in_wave / _REPLICATES_PER_WAVE)
        return 2 ** int(np.log2(max(size, 1)))

    def _unknown_warnings(self, pool: Pool) -> tuple[str, ...]:
        """Samples without a margin widen the interval. A formula is refused if they matter."""
        g, example = pool.g, pool.total.unknown_example
        if example is None:
            return ()
        if g.margins.paid:
            return (f"{pool.unknown:.2g} of the probability is unknown, and counts in pf_upper.",)
        shape = (1, g.nodes)
        values = g.inputs.values(example[None, :])
        node = int(np.isnan(np.sum(g.limit_margins(values, 1), axis=0)).argmax())
        point = {name: float(np.broadcast_to(x, shape)[0, node]) for name, x in values.items()}
        error = undefined_state(g.study, values) or undefined_at(g.study, point)
        if pool.unknown > np.clip(
            self.goals.allowed(pool.pf)[-1] / 10, _LEAST_UNDEFINED, _MOST_UNDEFINED
        ):
            raise error
        return (f"{error}. Such points have probability {pool.unknown:.1g}, counted in pf_upper.",)


def _with_mode(estimate: Estimate, other: Estimate, mode: int) -> Estimate:
    """Takes one mode's rows from `other`."""
    for name in ("pf", "lower", "upper", "by_period"):
        getattr(estimate, name)[mode] = getattr(other, name)[mode]
    if estimate.hazards is not None and other.hazards is not None:
        for name in ("by_period", "lower", "upper"):
            getattr(estimate.hazards, name)[mode] = getattr(other.hazards, name)[mode]
        estimate.hazards.life[:, mode] = other.hazards.life[:, mode]
    mine, theirs = ([e.cumulative, e.instantaneous, *(e.band or ())] for e in (estimate, other))
    for curves, others in zip(mine, theirs, strict=False):
        if curves is not None and others is not None:
            curves[mode] = np.interp(estimate.times, other.times, others[mode])
    estimate = replace(estimate, samples=estimate.samples + other.samples)
    return estimate if other.converged else stopped(estimate, other.stop_reason)
