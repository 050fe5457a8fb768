"""Where the model may be called, and the coordinates in which calls are compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Design, Indices, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.kernels import squared_distances
from outlast_core.kriging.thresholds import outputs_of
from outlast_core.methods.base import Run
from outlast_core.model.evaluator import Answer
from outlast_core.model.grid import TimeGrid, time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.model.nodes import values_at
from outlast_core.model.space import DesignSpace
from outlast_core.model.trajectories import trajectory_grid

_DESIGNS = 48  # over which the axes and the first calls are spread when optimizing
_TYPICAL_POINTS = 400
_LIMIT_PATHS, _LIMIT_SPREAD = 256, 1.5  # which reach about four standard deviations out
_EVENING_SCALE = 1.5  # tanh(u / this) of a standard normal u is close to uniform
_SAME_POINT = 1e-10  # a squared distance on the axes
_ROWS_OF_A_TRAJECTORY = 32  # that stand for it when calls are compared


@dataclass(frozen=True, eq=False)
class Request:
    """One instant of one realization. A trajectory model gets the whole realization."""

    inputs: Inputs
    u: Array
    node: float  # may lie between two
    point: Array | None = None  # the model's inputs, if it is these that were chosen

    @property
    def share_of_life(self) -> float:
        return self.node / max(len(self.inputs.grid.times) - 1, 1)


class InputSpace:
    """The black box's inputs, over the study's design or, when optimizing, over all designs."""

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        self.study, self.evaluator, self.box = run.study, run.evaluator, run.evaluator.box
        designs = [run.study.nominal_design]
        if run.optimizing:
            designs = DesignSpace(run.study).spread(_DESIGNS, rng)
        self._inputs = [Inputs(run.study, design, self.grid(design)) for design in designs]
        leaves = self.box.inequalities
        self.used_outputs = sorted(
            {index for leaf in leaves for index in outputs_of(self.box, leaf)}
            | {self.box.outputs.index(name) for name in self.box.valued}
        )
        self.earlier = run.evaluator.earlier()
        typical = self.box_points(self.scattered(_TYPICAL_POINTS, None, rng))
        self.axes = Axes.spanning(run.study, self.box, typical, [x.inputs for x in self.earlier])
        # Sample paths that show what each output is compared with.
        self.sample_paths = [
            each.values(
                _LIMIT_SPREAD * each.draw(min(_LIMIT_PATHS // len(designs), each.block), rng)
            )
            for each in self._inputs
        ]

    def grid(self, design: Design) -> TimeGrid:
        """If nothing but the clock varies along it, a trajectory's many instants cost little."""
        pairs = zip(self.box.inputs.values(), self.evaluator.varies, strict=True)
        only_clock = all(formula.names <= {"t", "age"} for formula, varies in pairs if varies)
        if self.box.trajectory and only_clock and not (self.study.processes or self.study.states):
            return trajectory_grid(self.evaluator, design)
        return time_grid(self.study, design)

    def scattered(self, count: int, reach: float | None, rng: np.random.Generator) -> list[Request]:
        """Random instants of realizations: as they come, or else spread fairly evenly over `reach`
        standard deviations either way."""
        requests = []
        for inputs in self._inputs:
            u = inputs.draw(-(-count // len(self._inputs)), rng)
            if reach:
                u = (reach * np.tanh(u / _EVENING_SCALE)).astype(u.dtype)
            nodes = rng.integers(len(inputs.grid.times), size=len(u)).tolist()
            requests += [Request(inputs, row, node) for row, node in zip(u, nodes, strict=True)]
        return requests

    def box_points(self, requests: Sequence[Request]) -> Array:
        """(requests, the black box's inputs)."""
        points = np.zeros((len(requests), len(self.box.inputs)))
        for inputs in dict.fromkeys(request.inputs for request in requests):
            rows = [row for row, request in enumerate(requests) if request.inputs is inputs]
            u, nodes = (
                np.array([requests[r].u for r in rows]),
                np.array([requests[r].node for r in rows]),
            )
            points[rows] = self.evaluator.points(values_at(inputs, u, nodes), (len(rows),))
        for row, request in enumerate(requests):
            if request.point is not None:
                points[row] = request.point
        return points

    def coordinates(self, requests: Sequence[Request]) -> Array:
        """(requests, axes)."""
        return np.nan_to_num(self.axes.of_points(self.box_points(requests)))

    def coordinates_at(self, inputs: Inputs, u: Array, nodes: Indices | Array) -> Array:
        points = self.evaluator.points(values_at(inputs, u, nodes), (len(u),))
        return np.nan_to_num(self.axes.of_points(points))

    def visited(self, answers: Sequence[Answer], pending: Sequence[Request] = ()) -> Array:
        """(points, axes): where the model has been asked, answered or not."""
        return np.nan_to_num(self.axes.of_points(self.visited_points(answers, pending)))

    def visited_points(self, answers: Sequence[Answer], pending: Sequence[Request] = ()) -> Array:
        """The same, as the black box's inputs."""
        rows = [answer.inputs[visited_rows(answer)] for answer in answers]
        return np.vstack([*rows, self.box_points(pending)])


def visited_rows(answer: Answer) -> Indices:
    count = len(answer.inputs)
    return np.union1d([answer.instant], np.arange(0, count, -(-count // _ROWS_OF_A_TRAJECTORY)))


def are_new(points: Array, visited: Array) -> Mask:
    return squared_distances(points, visited).min(axis=1, initial=np.inf) > _SAME_POINT
