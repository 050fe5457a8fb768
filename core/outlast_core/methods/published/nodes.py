"""One model for each node of a time grid, all trained on the same lives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from outlast_core.arrays import Array, Design, Values
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.surrogate import Surrogate
from outlast_core.methods.base import Run
from outlast_core.methods.candidates import Candidate
from outlast_core.methods.instants import even_times, is_continuous
from outlast_core.methods.published.extremes import Extremes
from outlast_core.methods.published.lives import Life, Lives
from outlast_core.methods.published.time_search import Scan
from outlast_core.model.grid import TimeGrid, time_grid
from outlast_core.model.margins import Margins

_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 512
_TRIAL_LIVES = 3
_SHARE_OF_TOLERANCE = 0.1  # of a margin's spread, by which halving the grid may move its extreme


class NodeKriging:
    """The nodes share their correlation lengths, so one set of Kriging weights serves them all.
    Each has its own trend and variance. A spline joins them."""

    def __init__(self, like: GaussianProcess, times: Array, values: Array) -> None:
        from scipy.interpolate import CubicSpline

        # The mean is linear in the values, so a few combinations of nodes carry all of them.
        lives, strengths, nodes = np.linalg.svd(values, full_matrices=False)
        kept = strengths >= 1e-9 * strengths[0]
        self._parts = [
            GaussianProcess(like.points, v, like.hyper) for v in (lives * strengths).T[kept]
        ]
        self._shapes = CubicSpline(times, nodes[kept], axis=1)
        variances = [GaussianProcess(like.points, v, like.hyper).variance for v in values.T]
        self._like, self._times = like, times
        self._spreads = np.sqrt(np.array(variances) / max(like.variance, 1e-300))

    def mean(self, points: Array, times: Array) -> Array:
        """`times` is (1, instants) or has a row for each point."""
        parts, shapes = np.array([part.mean(points) for part in self._parts]), self._shapes(times)
        return parts.T @ shapes[:, 0] if len(times) == 1 else np.einsum("kp,kpt->pt", parts, shapes)

    def deviation(self, points: Array, times: Array) -> Array:
        return self._like.predict(points)[1][:, None] * np.interp(times, self._times, self._spreads)


@dataclass(frozen=True)
class NodeSurrogate:
    """Stands in for a `Surrogate`, and serves as its own margins."""

    lives: Lives
    leaves: Sequence[NodeKriging]
    shift: float = 0.0
    paid = False

    def margins(self, shift: float = 0.0) -> "NodeSurrogate":
        return NodeSurrogate(self.lives, self.leaves, shift)

    def predict(self, values: Values, shape: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        where = self._where(values, shape)
        return [x.mean(*where) for x in self.leaves], [x.deviation(*where) for x in self.leaves]

    def __call__(self, values: Values, shape: tuple[int, int]) -> list[Array]:
        if not self.shift:
            return [leaf.mean(*self._where(values, shape)) for leaf in self.leaves]
        means, deviations = self.predict(values, shape)
        return [m + self.shift * d for m, d in zip(means, deviations, strict=True)]

    def _where(self, values: Values, shape: tuple[int, ...]) -> tuple[Array, Array]:
        fixed = {name: np.broadcast_to(values[name], shape)[:, 0] for name in self.lives.box.inputs}
        return self.lives.points(fixed), np.atleast_2d(values["t"])


class Nodes(Extremes):
    follows_time = True
    time_error_share = 0.25  # a spline's error falls up to sixteenfold as its step is halved

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        super().__init__(run, rng)
        self._scan = self.search = Scan(self.lives)
        self._settled = run.evaluator.box.trajectory or not is_continuous(self.study)
        if not self._settled:
            self._scan.intervals = _FEWEST_INTERVALS
        self._surrogate: tuple[int, NodeSurrogate] | None = None

    @property
    def surrogate(self) -> Surrogate:
        if self._surrogate is None or self._surrogate[0] != self.size:
            self._surrogate = self.size, self._fitted(1)
        return cast(Surrogate, self._surrogate[1])

    def grid(self, design: Design) -> TimeGrid:
        return time_grid(self.study, design)

    def call(self, candidates: Sequence[Candidate]) -> None:
        if not self._settled:
            self._settle_grid(self.lives.of(candidates[:_TRIAL_LIVES]))
        for start in range(0, len(candidates), batch := self.study.analysis.batch):
            super().call(candidates[start : start + batch])

    def with_time_error(self) -> Margins | None:
        return self._fitted(2) if is_continuous(self.study) else None

    def _settle_grid(self, lives: Sequence[Life]) -> None:
        """Doubles the nodes until half of them would do to find these lives' extremes."""
        while self._scan.intervals < _MOST_INTERVALS:
            self._scan.search(lives)
            if len(answered := [life for life in lives if len(life.lowest)]) < 2:
                break
            full, half = (self._troughs(answered, stride) for stride in (1, 2))
            allowed = _SHARE_OF_TOLERANCE * self.study.analysis.tolerance * np.ptp(full, axis=0)
            if np.all(np.abs(full - half) <= allowed + 1e-9 * np.abs(full)):
                break
            self._scan.intervals *= 2
        self._settled = True

    def _troughs(self, lives: Sequence[Life], stride: int) -> Array:
        from scipy.interpolate import CubicSpline

        times, courses = self._courses(lives, stride)
        closely = even_times(self.study, 8 * self._scan.intervals)
        return CubicSpline(times, courses, axis=1)(closely).min(axis=1)

    def _courses(self, lives: Sequence[Life], stride: int) -> tuple[Array, Array]:
        """The nodes, and (lives, nodes, inequalities). A spline bridges a failed call."""
        from scipy.interpolate import CubicSpline

        times = even_times(self.study, self._scan.intervals)[::stride]
        courses = []
        for life in lives:
            order = np.argsort(life.times)
            courses.append(CubicSpline(life.times[order], life.margins[order])(times))
        return times, np.array(courses)

    def _fitted(self, stride: int) -> NodeSurrogate:
        times, courses = self._courses(self.search.finished, stride)
        leaves = []
        for fit, values in zip(self._fits, np.moveaxis(courses, 2, 0), strict=True):
            # The lengths are those of the node at which the lives come nearest to failing.
            nearness = values.mean(axis=0) / (values.std(axis=0) + 1e-9 * values.std() + 1e-300)
            varied = values.std(axis=0) >= 1e-6 * values.std(axis=0).max()
            like = fit.fit(self.points, values[:, np.where(varied, nearness, np.inf).argmin()])
            leaves.append(NodeKriging(like, times, values))
        return NodeSurrogate(self.lives, leaves)
