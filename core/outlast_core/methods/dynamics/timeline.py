"""The instants of many lives at once, as a trajectory model would be given them one by one."""

import numpy as np

from outlast_core.arrays import Array, Values
from outlast_core.model.grid import block_edges
from outlast_core.model.path_values import PathValues

_JUST_AFTER = 1e-9  # of the life


class Nodes:
    """For sample paths without jumps: the nodes, or every other one of them."""

    def __init__(self, paths: Values) -> None:
        self._used = None
        # Instants that the study fixes are never halved; the last might be left out.
        if isinstance(paths, PathValues) and paths.inputs.grid.continuous:
            self._used = paths.nodes

    @property
    def halved(self) -> bool:
        return self._used is not None

    def along(self, values: Values) -> Values:
        """Each is then a number, or broadcasts to (lives, instants)."""
        if self._used is None:
            return values
        return {n: np.asarray(x)[:, self._used] if _varies(x) else x for n, x in values.items()}

    def least_in_step(self, history: Array) -> Array:
        """From (lives, instants) to (lives, nodes)."""
        if self._used is None:
            return history
        return history[:, np.searchsorted(self._used, np.arange(self._used[-1] + 1))]

    def at_nodes(self, history: Array) -> Array:
        return Nodes.least_in_step(self, history)


class NodesAndJumps(Nodes):
    """Each jump of a load is a step of no length. Lives with fewer fill up at their end."""

    def __init__(self, paths: PathValues, lives: int) -> None:
        super().__init__(paths)
        self._inputs = inputs = paths.inputs
        times = inputs.grid.times if paths.nodes is None else inputs.grid.times[paths.nodes]
        start, end = times[[0, -1]]
        levels = {
            n: inputs.pulses[n].levels(x).between(start, end) for n, x in paths.trains.items()
        }
        # A node on a block's edge shows the block that ends there.
        new_blocks = block_edges(inputs.study, inputs.design) + _JUST_AFTER * (end - start)
        parts = [*(np.repeat(x.edges, 2, axis=1) for x in levels.values()), new_blocks, times]
        unsorted = np.hstack([np.broadcast_to(x, (lives, x.shape[-1])) for x in parts])
        order = np.argsort(unsorted, axis=1, kind="stable")
        self._instants = np.take_along_axis(unsorted, order, axis=1)

        is_node = order >= unsorted.shape[1] - len(times)
        self._places = np.flatnonzero(is_node)
        self._following = np.cumsum(is_node, axis=1) - is_node
        self._times = times
        self._pulses, first = {}, 0
        for name, each in levels.items():
            last = first + 2 * each.edges.shape[1]
            after = (order >= first) & (order < last) & (order % 2 == 1) & (self._instants < end)
            sizes = np.take_along_axis(each.sizes, np.cumsum(after, axis=1), axis=1)
            base = each.base({**inputs.design, "t": self._instants})
            self._pulses[name], first = np.where(np.isnan(sizes), base, sizes), last

    def along(self, values: Values) -> Values:
        known: dict[str, Array | float] = {"t": self._instants, **self._pulses}
        if not self._inputs.grid.events:
            known["age"] = self._instants - self._times[0]
        for name, value in super().along(values).items():
            if name not in known:
                known[name] = self._between(name, np.asarray(value)) if _varies(value) else value
        return self._inputs.with_formula_processes(known)

    def least_in_step(self, history: Array) -> Array:
        least = np.minimum.reduceat(history.ravel(), np.append(0, self._places[:-1] + 1))
        return super().least_in_step(least.reshape(len(history), -1))

    def at_nodes(self, history: Array) -> Array:
        return super().at_nodes(history.ravel()[self._places].reshape(len(history), -1))

    def _between(self, name: str, value: Array) -> Array:
        following, rows = self._following, np.arange(len(value))[:, None]
        if name in self._inputs.block_loads:
            return value[rows, following]
        steps = np.diff(self._times, prepend=-np.inf)
        to_come = (self._times[following] - self._instants) / np.maximum(steps, 1e-300)[following]
        return value[rows, following] - to_come * np.diff(value, prepend=0)[rows, following]


def timeline_of(values: Values, lives: int) -> Nodes:
    if isinstance(values, PathValues):
        inputs = values.inputs
        if inputs.grid.continuous and (inputs.pulsed or inputs.block_loads):
            return NodesAndJumps(values, lives)
    return Nodes(values)


def _varies(value: Array | float) -> bool:
    return np.ndim(value) == 2 and np.shape(value)[1] > 1
