"""Margins without memory, evaluated at the pulses' own edges: section 3.3 of docs/theory.md.

No pulse is then stretched, so none meets another by mistake, and the grid need follow only what
changes gradually.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from outlast_core.arrays import Array, Indices, Values
from outlast_core.formulas import Formula
from outlast_core.model.inputs import Inputs
from outlast_core.model.path_values import PathValues
from outlast_core.study import Study
from outlast_core.study.scope import names_in
from outlast_core.uncertainty.processes import FormulaProcess


def margins_with_pulses(
    inputs: Inputs,
    values: PathValues,
    margins_of: Callable[[Values, tuple[int, int]], list[Array]],
) -> tuple[list[Array], list[Array]]:
    """For each limit state, (samples, nodes): its margin at each node, and its least since the node
    before. Nodes that the halved grid leaves out are safe."""
    times, (formulas, names) = inputs.grid.times, _what_is_used(inputs.study)
    nodes = np.arange(len(times)) if values.nodes is None else values.nodes
    levels = {name: inputs.pulses[name].levels(train) for name, train in values.trains.items()}
    merged = _Instants([each.edges for each in levels.values()], times[nodes])
    known: dict[str, Array | float] = dict(inputs.design)
    gradual = False
    for name in {*names, *(name for x in levels.values() for name in x.base.names)} - {*levels}:
        known[name] = value = values[name]
        if np.shape(value)[1:] > (1,):
            steps = name in inputs.block_loads or name in inputs.study.random
            known[name] = merged.read(np.asarray(value)[:, nodes], between=not steps)
            gradual |= not steps

    def margins(before_edges: bool) -> list[Array]:
        loads = {}
        for source, (name, level) in enumerate(levels.items()):
            base = level.base(known)
            if np.ndim(base):
                sizes = merged.after_edges(source, level.sizes, before_edges)
                loads[name] = np.where(np.isnan(sizes), base, sizes)
            else:  # there are fewer edges than instants to fill in
                sizes = np.where(np.isnan(level.sizes), base, level.sizes)
                loads[name] = merged.after_edges(source, sizes, before_edges)
        drawn = known | loads
        return margins_of(drawn | {name: f(drawn) for name, f in formulas.items()}, merged.shape)

    after = margins(before_edges=False)
    # What changes gradually may be at its worst just before the next edge.
    either = list(map(np.minimum, after, margins(before_edges=True))) if gradual else after
    shape = (len(after), merged.shape[0], len(times))
    at_node, in_step = np.full(shape, np.inf), np.full(shape, np.inf)
    for state, (here, least) in enumerate(zip(after, either, strict=True)):
        at_node[state][:, nodes] = here.ravel()[merged.places]
        in_step[state][:, nodes] = merged.least_by_step(least)
    in_step[:, :, 0] = at_node[:, :, 0]
    return list(at_node), list(in_step)


def _what_is_used(study: Study) -> tuple[dict[str, Formula], set[str]]:
    """By the limit states and the model: the formula processes, and all else with those written
    out."""
    used, processes = names_in(study.limit_states.values()), study.processes.items()
    if study.model:
        used = used.union(*(x.names for x in study.model.inputs.values())) - {*study.model.outputs}
    formulas = {n: p.value for n, p in processes if isinstance(p, FormulaProcess) and n in used}
    return formulas, (used - formulas.keys()).union(*(f.names for f in formulas.values()))


class _Instants:
    """Each sample's edges and the nodes, in order. Arrays have `shape`, (samples, instants)."""

    def __init__(self, edges: list[Array], nodes: Array) -> None:
        count, widths = len(edges[0]), [*(each.shape[1] for each in edges), len(nodes)]
        # An edge on a node comes first, as that of a load which acts from the start.
        self._unsorted = np.hstack([*edges, np.broadcast_to(nodes, (count, len(nodes)))])
        self._order = np.argsort(self._unsorted, axis=1, kind="stable")
        self._nodes, self.shape = nodes, (count, sum(widths))
        # Where each edge and node has come to lie, as a flat index.
        order = self._order + sum(widths) * np.arange(count)[:, None]
        places = np.empty(order.size, np.intp)
        places[order.ravel()] = np.arange(order.size)
        *self._edges, self.places = np.split(places.reshape(self.shape), np.cumsum(widths[:-1]), 1)
        self._reading: tuple[Indices, Array] | None = None

    def after_edges(self, source: int, sizes: Array, before_this_one: bool) -> Array:
        """From a process's value before its first edge and after each."""
        return self._held(sizes, self._edges[source] + before_this_one)

    def _held(self, values: NDArray[Any], changes: Indices) -> NDArray[Any]:
        """Each row's first value, and then its next from each of these places on."""
        count, width = self.shape
        starts = np.column_stack([width * np.arange(count), changes]).ravel()
        return np.repeat(values, np.diff(starts, append=count * width)).reshape(self.shape)

    def read(self, on_nodes: Array, *, between: bool) -> Array:
        """Linear between the nodes, or else as at the node that follows."""
        if self._reading is None:
            last = len(self._nodes) - 1
            numbers = np.tile(np.arange(last + 2).clip(max=last), self.shape[0])
            following = self._held(numbers, self.places + 1)
            steps = np.maximum(np.diff(self._nodes, prepend=-np.inf), 1e-300)
            early = self._nodes[following] - _along(self._unsorted, self._order)
            self._reading = following, np.maximum(early, 0) / steps[following]
        following, early = self._reading
        value = _along(on_nodes, following)
        if not between:
            return value
        return value - early * _along(np.diff(on_nodes, axis=1, prepend=on_nodes[:, :1]), following)

    def least_by_step(self, values: Array) -> Array:
        """(samples, nodes). Edges after the last node make up a step of their own, left out."""
        count, width = self.shape
        starts = np.column_stack([width * np.arange(count), self.places + 1])
        least = np.minimum.reduceat(np.append(values, np.inf), starts.ravel())
        return least.reshape(starts.shape)[:, :-1]


def _along(rows: Array, columns: Indices) -> Array:
    """As `np.take_along_axis`, which is several times slower."""
    if len(rows) == 1:
        return rows[0].take(columns)
    return np.ascontiguousarray(rows).take(columns + rows.shape[1] * np.arange(len(rows))[:, None])
