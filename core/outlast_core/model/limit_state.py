"""From standard normal vectors to whether, and when, each realization fails."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices, Values
from outlast_core.model.evaluator import Meter
from outlast_core.model.grid import TimeGrid
from outlast_core.model.histories import Histories, first_crossing, least_until
from outlast_core.model.margin_function import MarginFunction, NodeMargins
from outlast_core.model.margins import FormulaMargins
from outlast_core.model.updating.conditions import Conditions
from outlast_core.model.updating.inputs import UpdatedInputs

__all__ = ["LimitStateFunction", "NodeMargins"]

_SINGLE_FROM = 200  # nodes; on fewer, single precision saves less than its test costs
_SINGLE_ERROR = 1e-4  # spreads of margin: a few parts in ten thousand of Pf
_SINGLE_TEST_SAMPLES = 32
_JUST_AFTER = 1e-8  # of the life: more than periods allow for rounding
_NOT_COUNTED = 1e30  # the margin at a node that lies before failure counts


class LimitStateFunction(MarginFunction):
    """g(u) of eq. (1.2). Margins leave here scaled to a like spread, so that modes can be compared.

    A sample with a margin that is not a number has NaN for every mode. In a `conditional` study, a
    sample fails only if it also meets the `Conditions`.
    """

    def on_grid(self, grid: TimeGrid) -> "LimitStateFunction":
        g = LimitStateFunction(self.study, self.design, self.margins, grid, self.meter)
        g.scales = self.scales
        if grid is self.grid:
            g.inputs = self.inputs
        return g

    def unconditional(self) -> "LimitStateFunction":
        """Over the whole life, and of the prior inputs."""
        g = self.whether_counted_or_not()
        g.inputs = self.prior_inputs
        return g

    def whether_counted_or_not(self) -> "LimitStateFunction":
        """Over the whole life, and with no heed to the `Conditions`."""
        g = copy.copy(self)
        g.conditional, g.scales = False, self.scales
        return g

    def with_meter(self, meter: Meter) -> "LimitStateFunction":
        _ = self._units, self.single_suffices  # so that each copy does not work them out anew
        g = copy.copy(self)
        g.meter = meter
        return g

    def worst(self, u: Array, *, halved: bool = False) -> Array:
        """(samples, modes): the least margin over the life, or over every other node of it."""
        if not len(u):
            return np.zeros((0, len(self.study.modes)))
        single = self.single_suffices

        def least(block: Array) -> Array:
            worst = self._worst(block, halved, single)
            overflowed = single and not np.isfinite(worst).all()
            return self._worst(block, halved, False) if overflowed else worst

        return self.metered(least, u)

    def worst_until(self, u: Array, ends: Array) -> Array:
        """(samples, modes, ends): the least margin up to each of these instants."""
        return self.metered(lambda block: self.least_until(self.node_margins(block), ends), u)

    def least_until(self, margins: NodeMargins, ends: Array | None) -> Array:
        """As `worst_until`. It starts at `time.now`, and pays no heed to the `Conditions`."""
        if ends is None:
            return self.worst_of(self._from_now(margins))[:, :, None]
        pairs = self._about_and_up_to_nodes(self._from_now(margins))
        return self._with_system([least_until(self.grid, *pair, ends) for pair in pairs])

    def conditions(
        self, u: Array, margins: NodeMargins, nodes: Indices | None = None
    ) -> Conditions:
        past = np.full(len(u), np.inf)
        if self.grid.past:
            past = self.worst_of(margins, self._past_nodes(nodes))[:, -1]
        if not isinstance(self.inputs, UpdatedInputs):
            return Conditions(past, None)
        return Conditions(past, (margins.weigh or self.inputs.evidence)(u))

    def condition_margin(self, u: Array, *, halved: bool = False) -> Array:
        """(samples,): negative for those that count."""

        def margin(block: Array) -> Array:
            past = (
                self.node_margins(block, halved=halved) if self.grid.past else NodeMargins([], [])
            )
            return self.conditions(block, past, self.grid.halved if halved else None).margin

        return self.metered(margin, u)

    def weights(self, u: Array) -> Array:
        """(samples,): what measurements make of the weight of each that counts, up to a factor."""
        inputs = self.inputs
        if not (isinstance(inputs, UpdatedInputs) and inputs.observed.measurements and len(u)):
            return np.ones(len(u))
        return np.nan_to_num(self._in_blocks(lambda x: inputs.evidence(x).weights, u), nan=1.0)

    def failure_times(self, u: Array, since: Indices) -> tuple[Array, Values]:
        """(samples, modes): of the first failure from each sample's own node on; and the inputs."""
        self.meter.charge(len(u) * self.nodes)
        whole = self.node_margins(u)
        margins, earlier = self._from_now(whole), np.arange(self.nodes) < since[:, None]
        in_step = [np.where(earlier, _NOT_COUNTED, margin) for margin in margins.in_step]
        margins = replace(margins, in_step=in_step)
        worst = self._if_counted(self.worst_of(margins), u, whole)
        times = self._crossings(self._about_and_up_to_nodes(margins, worst), worst)
        return times, whole.values or self.inputs.values(u)

    def histories(self, u: Array, worst: Array) -> Histories:
        """When each sample fails, given its `worst` margins. Keep to one `block` at a time."""
        if self.nodes == 1:
            known = list(worst.T[:-1, :, None])
            whole, halved = NodeMargins(known, known), worst
        else:
            self.meter.charge(len(u) * self.nodes)
            whole = self.node_margins(u)
            halved = self._counted_worst(u, whole, self.grid.halved)
        margins = self._from_now(whole)
        pairs = self._about_and_up_to_nodes(margins, worst)
        now = [margin[:, self.grid.reported] for margin in self._at_instants(u, whole)]
        failed_now = np.stack([*now, self._system(now)], axis=1) < 0
        if self.conditional:
            failed_now &= worst[:, :, None] < 0
        nodes = np.stack([margin.argmin(axis=1) for margin in margins.in_step], axis=1)
        # The system's decisive instant is that of the limit state that sets its margin.
        decisive = np.abs(worst[:, :-1] - worst[:, -1:]).argmin(axis=1)
        return Histories(
            failure_time=self._crossings(pairs, worst),
            failed_now=failed_now,
            failed_in_step=[margin < 0 for margin, _ in pairs],
            failed_on_halved_grid=halved < 0,
            worst_node=np.column_stack([nodes, nodes[np.arange(len(u)), decisive]]),
            values=margins.values or self.inputs.values(u),
        )

    def _at_instants(self, u: Array, margins: NodeMargins) -> Sequence[Array]:
        """A pulse that is shown past its end would raise the probability of being failed then."""
        inputs = self.inputs
        if self.follows_edges:  # a node would seldom see a short pulse
            short = any(pulses.duration < self.grid.step for pulses in inputs.pulses.values())
            return margins.in_step if short else margins.at_node
        if not (inputs.pulsed and self.grid.continuous) or self.has_memory or self.margins.paid:
            return margins.at_node
        return self.limit_margins(inputs.sample_paths(u, to_ends=False).values, len(u))

    def _after_events(self, failure_time: Array, margin: Array) -> Array:
        """A block that begins with a renewal or an inspection fails in the period that follows."""
        opening = [stretch.start for stretch in self.grid.stretches[1:]]
        just_after = np.isin((margin < 0).argmax(axis=1), opening)
        return failure_time + just_after * _JUST_AFTER * np.ptp(self.grid.times)

    def _worst(self, u: Array, halved: bool, single: bool) -> Array:
        margins = self.node_margins(u, halved=halved, single=single)
        return self._counted_worst(u, margins, self.grid.halved if halved else None)

    def _counted_worst(self, u: Array, margins: NodeMargins, nodes: Indices | None) -> Array:
        worst = self.worst_of(self._from_now(margins, nodes), nodes)
        return self._if_counted(worst, u, margins, nodes)

    def _if_counted(
        self, worst: Array, u: Array, margins: NodeMargins, nodes: Indices | None = None
    ) -> Array:
        if not self.conditional:
            return worst
        condition = self.conditions(u, margins, nodes).margin[:, None]
        return np.where(condition >= 0, np.fmax(worst, condition), np.maximum(worst, condition))

    def _from_now(self, margins: NodeMargins, nodes: Indices | None = None) -> NodeMargins:
        """A limit state that has failed already, in a system that has not, counts at once."""
        first = self.grid.first_counted
        if not (self.conditional and first):
            return margins
        counted = [margin.copy() for margin in margins.in_step]
        for margin in counted:
            if not self.study.is_series:
                past = self._least(margin, self._past_nodes(nodes))
                margin[past < 0, first] = past[past < 0]
            margin[:, :first] = _NOT_COUNTED
        return replace(margins, in_step=counted)

    def _past_nodes(self, nodes: Indices | None) -> Indices:
        return np.arange(self.grid.past) if nodes is None else nodes[nodes < self.grid.past]

    def _crossings(self, pairs: list[tuple[Array, Array]], worst: Array) -> Array:
        times = [
            first_crossing(self.grid, *pair, least)
            for pair, least in zip(pairs, worst.T[:-1], strict=True)
        ]
        if self.inputs.block_loads:
            times = [self._after_events(t, m) for t, (m, _) in zip(times, pairs, strict=True)]
        return np.stack([*times, self._system(times)], axis=1)

    @cached_property
    def single_suffices(self) -> bool:
        """Whether single precision, which is twice as fast, gives the same margins on a test."""
        exact = isinstance(self.margins, FormulaMargins) and all(x.strict for x in self._leaves)
        # A state's rounding would add up over the steps, and a precise measurement magnify it.
        exact = exact and not (
            self.inputs.states or self.study.is_conditional or self.follows_edges
        )
        if not (exact and self.inputs.gaussian_drivers and self.nodes > _SINGLE_FROM):
            return False
        u = 2 * self.inputs.draw(min(self.block, _SINGLE_TEST_SAMPLES), np.random.default_rng(0))
        with np.errstate(all="ignore"):
            gap = np.abs(self._worst(u, False, True) - self._worst(u, False, False))
        return bool(np.all(gap < _SINGLE_ERROR))
