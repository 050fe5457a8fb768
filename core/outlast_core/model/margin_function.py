"""One design on one time grid: from standard normal vectors to the margins at its nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core import activity
from outlast_core.arrays import Array, Design, Indices, Values
from outlast_core.model.black_box import inequalities, observes_model
from outlast_core.model.bridge import ONE_SIDED_SHARE, OVERSHOOT, dip_shares
from outlast_core.model.evaluator import Meter
from outlast_core.model.grid import TimeGrid, time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.model.margins import FormulaMargins, Margins, robust_spread
from outlast_core.model.minima import (
    interpolated_minimum,
    with_interpolated_minima,
    with_least_and_minima_below,
)
from outlast_core.model.path_values import PathValues
from outlast_core.model.pulse_edges import margins_with_pulses
from outlast_core.model.states.edges import margins_at_edges
from outlast_core.model.states.solver import solver_behind
from outlast_core.model.updating.evidence import Evidence
from outlast_core.model.updating.inputs import UpdatedInputs
from outlast_core.model.updating.observed import on_nodes
from outlast_core.parallel import map_on_threads, slices
from outlast_core.study import Measurement, Study

# Scales only make modes comparable, so they may be rough: to about 35%, or 15% where that is free.
_FEW_SCALE_SAMPLES, _SCALE_SAMPLES = 16, 96
_NEAR_FAILURE = 0.5  # spreads: no smoothed count reaches further, so lesser minima need no care


@dataclass(frozen=True)
class NodeMargins:
    """For each limit state, (samples, nodes)."""

    at_node: list[Array]
    in_step: list[Array]  # lowered to allow for what happens between nodes
    values: Values | None = None  # the inputs at the nodes, if they are at hand
    weigh: Callable[[Array], Evidence] | None = None  # as in `SamplePaths`


class MarginFunction:
    """m(t; u) of eq. (1.2), and its least value over any stretch of the grid."""

    def __init__(
        self,
        study: Study,
        design: Design,
        margins: Margins,
        grid: TimeGrid | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.study, self.design, self.margins = study, design, margins
        self.grid = grid or time_grid(study, design)
        self.meter = meter or Meter()
        self.inputs = self.prior_inputs = Inputs(study, design, self.grid, solver_behind(margins))
        self.conditional = study.is_conditional
        if study.observations:
            measured = [x for x in study.observations.values() if isinstance(x, Measurement)]
            paid = margins.paid and any(observes_model(study, x) for x in measured)
            self.inputs = UpdatedInputs(self.inputs, self.observed_margins, may_search=not paid)
        # A surrogate with memory follows pulses, and allows for Brownian dips, by itself.
        self.learnt_memory: bool = getattr(margins, "have_memory", False)
        self.bridged = self.grid.continuous and self.inputs.rough and not self.learnt_memory
        self._leaves = {leaf: index for index, leaf in enumerate(inequalities(study))}

    @property
    def nodes(self) -> int:
        return len(self.grid.times)

    @property
    def nested(self) -> bool:
        """Whether the halved grid sees just what this one sees at the nodes that they share."""
        return not (self._broken or self.has_memory)

    @property
    def has_memory(self) -> bool:
        """Whether a margin is worked out step by step from the whole history before it."""
        return self.learnt_memory or self.inputs.states is not None

    @property
    def follows_edges(self) -> bool:
        """Whether pulses act just when they do, and are not shown at the nodes."""
        free = isinstance(self.margins, FormulaMargins)
        free = free or getattr(self.margins, "takes_any_instants", False)
        plain = free and not (self.has_memory or self.bridged)
        return plain and self.inputs.pulsed and self.grid.continuous

    @property
    def smooth(self) -> bool:
        """Whether a margin may be interpolated between nodes."""
        held = self.inputs.states and self.inputs.states.bounded  # it would seem to pass its bound
        return self.grid.continuous and not (self._broken or held)

    @property
    def _broken(self) -> bool:
        """Whether the paths have corners or jumps between nodes."""
        jumps = self.inputs.pulsed or bool(self.inputs.block_loads)
        rough = self.learnt_memory and self.inputs.rough
        return self.bridged or (self.grid.continuous and (jumps or rough))

    @property
    def block(self) -> int:
        return self.inputs.block

    @cached_property
    def scales(self) -> Array:
        """The spread between realizations of each inequality's worst margin."""
        if self.margins.paid and len(self._leaves) == 1:
            return np.ones(1)
        scarce = self.margins.paid or self.meter.left < 10 * _SCALE_SAMPLES * self.nodes
        count = _FEW_SCALE_SAMPLES if scarce else _SCALE_SAMPLES
        self.meter.charge(count * self.nodes)

        def worst_leaves(u: Array) -> Array:
            shape = (len(u), self.nodes)
            margins = self.margins(self.inputs.values(u), shape)
            return np.stack([np.broadcast_to(m, shape).min(axis=1) for m in margins], axis=1)

        u = self.inputs.draw(count, np.random.default_rng(0))
        return np.array([robust_spread(column) for column in self._in_blocks(worst_leaves, u).T])

    def node_margins(self, u: Array, *, halved: bool = False, single: bool = False) -> NodeMargins:
        """With `halved`, only every other node is of use; with `single`, in single precision."""
        nodes = self.grid.halved if halved else None
        # An inspection may look at a pulse load, and does so at a node.
        events_only = self.follows_edges and not self.study.cost.inspection
        paths = self.inputs.sample_paths(
            u, nodes, single=single, to_ends=not self.follows_edges, events_only=events_only
        )
        values = paths.values
        # A surrogate is trained and checked at the nodes, so it is asked nowhere else; but one
        # inside the rates is trained all along the steps.
        exact = self.margins.paid or isinstance(self.margins, FormulaMargins)
        if paths.solutions and self.inputs.pulsed and (exact or self.inputs.solver):
            at_node, in_step = margins_at_edges(
                self.inputs, paths.solutions, self._margins_in_shape
            )
        elif self.follows_edges:
            assert isinstance(values, PathValues)
            at_node, in_step = margins_with_pulses(self.inputs, values, self._margins_in_shape)
        else:
            at_node = in_step = self.limit_margins(values, len(u))
        if self.bridged:
            in_step = self._less_bridge_dips(in_step, values, halved, on_nodes=in_step is at_node)
        return NodeMargins(at_node, in_step, None if events_only else values, paths.weigh)

    def limit_margins(self, values: Values, count: int) -> list[Array]:
        """Each limit state's margin at the nodes."""
        return self._margins_in_shape(values, (count, self.nodes))

    def combined(self, leaves: Sequence[Array]) -> list[Array]:
        """From each inequality's margin to each limit state's. A lone one is left unscaled."""
        return [
            leaves[self._leaves[condition.leaves[0]]]
            if len(condition.leaves) == 1
            else condition.combine(lambda x: leaves[self._leaves[x]] / self.scales[self._leaves[x]])
            for condition in self.study.limit_states.values()
        ]

    def worst_of(self, margins: NodeMargins, nodes: Indices | None = None) -> Array:
        """(samples, modes): eq. (1.2), over these nodes or all."""
        return self._with_system([self._least(margin, nodes) for margin in margins.in_step])

    def worst_instant(self, margin: Array) -> Array:
        """In nodes; between two of them where the margin is smooth."""
        if self.smooth:
            return interpolated_minimum(margin, self.grid.times)[1]
        return margin.argmin(axis=1).astype(float)

    def observed_margins(self, u: Array, values: Values, nodes: Indices) -> Sequence[Array | float]:
        """Each inequality's margin at these nodes, for the prior inputs' `u` and `values`."""
        if not (self.study.model and self.study.model.trajectory):
            return self.margins(on_nodes(values, nodes), (len(u), len(nodes)))
        shape = (len(u), self.nodes)
        return [np.broadcast_to(m, shape)[:, nodes] for m in self.margins(values, shape)]

    def metered(self, work: Callable[[Array], Array], u: Array) -> Array:
        """Counts the points, and does the work block by block."""
        _ = self._units  # settled before any thread asks for it
        self.meter.charge(len(u) * self.nodes)
        activity.advance()
        return self._in_blocks(work, u)

    def _in_blocks(self, work: Callable[[Array], Array], u: Array) -> Array:
        if self.margins.paid or len(u) <= self.block:
            return work(u)
        blocks = [u[rows] for rows in slices(len(u), self.block)]
        return np.concatenate(map_on_threads(work, blocks))

    def _margins_in_shape(self, values: Values, shape: tuple[int, int]) -> list[Array]:
        return self.combined([np.broadcast_to(m, shape) for m in self.margins(values, shape)])

    @cached_property
    def _units(self) -> Array:
        """What each limit state's margin is still to be divided by."""
        return np.array(
            [
                self.scales[self._leaves[condition.leaves[0]]] if len(condition.leaves) == 1 else 1
                for condition in self.study.limit_states.values()
            ]
        )

    def _less_bridge_dips(
        self, margins: list[Array], values: Values, halved: bool, *, on_nodes: bool
    ) -> list[Array]:
        """Eq. (3.1): each Wiener process is moved in turn, and the changes add in quadrature."""
        step = np.diff(self.grid.times, prepend=self.grid.times[0]) * (2 if halved else 1)
        shift = OVERSHOOT * dip_shares(self.grid) * np.sqrt(step)
        dips = [np.zeros(margin.shape) for margin in margins]
        unmoved = margins if on_nodes else self.limit_margins(values, len(margins[0]))
        with np.errstate(invalid="ignore"):
            for moved in self.inputs.nudged(values, shift):
                shifted = self.limit_margins(moved, len(margins[0]))
                for dip, old, new in zip(dips, unmoved, shifted, strict=True):
                    dip += np.square(new - old)
        return [m - np.sqrt(np.where(d < np.inf, d, 0)) for m, d in zip(margins, dips, strict=True)]

    def _about_and_up_to_nodes(
        self, margins: NodeMargins, worst: Array | None = None
    ) -> list[tuple[Array, Array]]:
        """For each limit state, its least margin about each node, and that up to the node.

        They differ for a Brownian margin, whose dip lies on both sides of a node. With `worst`,
        they serve only to tell when those samples fail.
        """
        if self.smooth:
            times, members = self.grid.times, enumerate(margins.in_step)
            lowered = [
                with_least_and_minima_below(m, times, _NEAR_FAILURE * self._units[i])
                if worst is None
                else with_interpolated_minima(m, times, worst[:, i] < 0)
                for i, m in members
            ]
            return [(margin, margin) for margin in lowered]
        if not self.bridged:
            return [(margin, margin) for margin in margins.in_step]
        still_to_come = np.where(dip_shares(self.grid) == 1, 1 - ONE_SIDED_SHARE, 0)
        with np.errstate(invalid="ignore"):
            return [
                (lowered, lowered + still_to_come * np.nan_to_num(plain - lowered))
                for plain, lowered in zip(margins.at_node, margins.in_step, strict=True)
            ]

    def _least(self, margin: Array, nodes: Indices | None = None) -> Array:
        columns = slice(None) if nodes is None else nodes
        if self.smooth:
            return interpolated_minimum(margin[:, columns], self.grid.times[columns])[0]
        return margin[:, columns].min(axis=1)

    def _system(self, members: list[Array]) -> Array:
        by_name = dict(zip(self.study.limit_states, members, strict=True))
        return self.study.system.combine(by_name.__getitem__)

    def _with_system(self, members: list[Array]) -> Array:
        scaled = [member / unit for member, unit in zip(members, self._units, strict=True)]
        modes = np.stack([*scaled, self._system(scaled)], axis=1)
        if np.isnan(modes).any():
            modes[np.isnan(modes).reshape(len(modes), -1).any(axis=1)] = np.nan
        return modes
