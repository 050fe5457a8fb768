"""Where the model has been called, as seen from one design."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.formulas import Formula
from outlast_core.methods.learning.space import InputSpace, Request, are_new, visited_rows
from outlast_core.model.black_box import inequalities
from outlast_core.model.evaluator import Answer
from outlast_core.model.inputs import Inputs

_SAMPLES = 128  # that show each axis's spread
_WIDE_SAMPLES, _WIDENING = 256, 2.5  # that show its tails, to about seven standard deviations
_SAME_DESIGN = 0.6  # on an axis that the design fixes: about a sixth of its range
_LATE = 0.2  # of the life
_NO_MOVE = 1e-6


class Visits:
    """Points have shape (points, axes), centred on the design's median and in units of its own
    spread. Time plays no part in them, and a call for quite another design is left out."""

    def __init__(
        self,
        space: InputSpace,
        inputs: Inputs,
        answers: Sequence[Answer],
        pending: Sequence[Request],
    ) -> None:
        self._space, self._inputs = space, inputs
        rng, nodes = np.random.default_rng(0), len(inputs.grid.times)
        u, middle = inputs.draw(_SAMPLES, rng), np.full(_SAMPLES, nodes // 2)
        self._centre = space.coordinates_at(inputs, 0 * u[:1], middle[:1])[0]
        over_time = space.coordinates_at(inputs, u, rng.integers(nodes, size=_SAMPLES))
        spread = over_time.std(axis=0)
        fixed = spread < _NO_MOVE
        self._scale = np.divide(1, spread, out=np.zeros_like(spread), where=~fixed)
        self._scale[len(spread) - space.axes.temporal :] = 0

        self._everywhere = space.visited(answers, pending)
        medians = {name: float(np.median(path)) for name, path in inputs.values(0 * u[:1]).items()}
        by_answer = [_has_failed(space, answer, medians) for answer in answers]
        failed = np.concatenate(
            [*by_answer, np.zeros((len(pending), len(space.study.modes)), bool)]
        )
        here = np.all(np.abs(self._everywhere - self._centre)[:, fixed] < _SAME_DESIGN, axis=1)
        self.coordinates = self._everywhere[here]
        self.points = space.visited_points(answers, pending)[here]  # as the model's inputs
        self.all = self._centred(self.coordinates)
        self.safe = ~failed[here]  # (points, modes); or at least not known to have failed
        self.clocks = _clocks(self.coordinates)
        latest = _clocks(over_time).max()
        self.late = (self.clocks > latest - _LATE) | (not space.axes.temporal)

    def placed(self, u: Array, nodes: Indices | Array) -> Array:
        return self._centred(self._space.coordinates_at(self._inputs, u, nodes))

    def of(self, requests: Sequence[Request]) -> Array:
        return self._centred(self._space.coordinates(requests))

    def among(self, coordinates: Sequence[Array]) -> Mask:
        """Which visits were at these."""
        if not coordinates:
            return np.zeros(len(self.all), bool)
        return ~are_new(self.coordinates, np.array(coordinates))

    def normal_scores(self, points: Array) -> Array:
        """The same points, with each axis in standard deviations of a normal variable."""
        columns = zip(points.T, self._quantiles, strict=True)
        scores = [np.interp(x, *table) - np.interp(0, *table) for x, table in columns]
        return np.transpose(scores)

    @cached_property
    def _quantiles(self) -> list[tuple[Array, Array]]:
        """For each axis, some of its values in order, and their normal scores."""
        inputs, rng = self._inputs, np.random.default_rng(0)
        u = (_WIDENING * inputs.draw(_WIDE_SAMPLES, rng)).astype(inputs.dtype)
        tables = []
        for column in self.placed(u, rng.integers(len(inputs.grid.times), size=len(u))).T:
            values, counts = np.unique(column, return_counts=True)
            shares = (np.cumsum(counts) - counts / 2) / len(column)
            tables.append((values, _WIDENING * special.ndtri(shares)))
        return tables

    def clocks_of(self, requests: Sequence[Request]) -> Array:
        return _clocks(self._space.coordinates(requests))

    def are_new(self, u: Array, nodes: Indices | Array) -> Mask:
        return are_new(self._space.coordinates_at(self._inputs, u, nodes), self._everywhere)

    def is_new(self, request: Request) -> bool:
        return bool(are_new(self._space.coordinates([request]), self._everywhere)[0])

    def about(self, nodes: range, reach: float) -> Mask:
        """Which visits were within this part of the life of these nodes' times."""
        median = np.zeros((len(nodes), self._inputs.size), self._inputs.dtype)
        clocks = _clocks(self._space.coordinates_at(self._inputs, median, np.array(nodes)))
        return (self.clocks >= clocks.min() - reach) & (self.clocks <= clocks.max() + reach)

    def least_visited_node(self) -> int:
        nodes = np.arange(len(self._inputs.grid.times))
        if self._space.box.trajectory or not (self._space.axes.temporal and len(self.clocks)):
            return int(nodes[-1])
        apart = np.abs(nodes[:, None] / nodes[-1] - 0.5 - self.clocks).min(axis=1)
        return int(apart.argmax())

    def unit_moves(self, node: int) -> Array:
        """Unit vectors u, each of which moves some of the model's inputs at this node: a random
        variable, or a Gaussian path."""
        inputs = self._inputs
        moves = np.eye(
            inputs.leading + len(inputs.gaussian_drivers), inputs.size, dtype=inputs.dtype
        )
        for move, (columns, paths) in zip(
            moves[inputs.leading :], inputs.gaussian_drivers, strict=True
        ):
            move[:] = 0
            move[columns] = paths.rows(np.array([node]))[0]
        if not len(moves):
            return moves
        # Three standard deviations, so that a discrete variable moves too.
        up, down = (self.placed(step * moves, np.full(len(moves), node)) for step in (3, -3))
        return moves[np.abs(up - down).max(axis=1) > _NO_MOVE]

    def _centred(self, coordinates: Array) -> Array:
        return (coordinates - self._centre) * self._scale


def _clocks(coordinates: Array) -> Array:
    """The last axis, from -1/2 to 1/2 if it is time."""
    return coordinates[:, -1] / np.sqrt(12)


def _has_failed(space: InputSpace, answer: Answer, medians: Values) -> Mask:
    """(visited rows, modes): whether the outputs fail each, with all that the model is not given,
    such as a random limit, at its median."""
    rows, box = visited_rows(answer), space.box
    if not answer.has_outputs:
        return np.full((len(rows), len(space.study.modes)), answer.collapsed)
    values = dict(medians) | dict(zip(box.outputs, answer.outputs[rows].T, strict=True))
    for formula, column in zip(box.inputs.values(), answer.inputs[rows].T, strict=True):
        values |= {name: column for name in formula.names if formula == Formula.name(name)}
    margins = {}
    for leaf, own in zip(inequalities(space.study), box.inequalities, strict=True):
        holds = (np.less if own.strict else np.less_equal)(own.left(values), own.right(values))
        margins[leaf] = np.where(holds, -1.0, np.ones(len(rows)))
    states = {name: x.combine(margins.__getitem__) for name, x in space.study.limit_states.items()}
    return np.column_stack([*states.values(), space.study.system.combine(states.__getitem__)]) < 0
