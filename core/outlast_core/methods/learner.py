"""Pays for the calls that a surrogate needs, and keeps it fitted to them."""

from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array, Design, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.kernels import squared_distances
from outlast_core.kriging.likelihood import first_guess
from outlast_core.kriging.selection import Belief, most_informative
from outlast_core.kriging.surrogate import outputs_of
from outlast_core.kriging.training import Training
from outlast_core.methods.base import Run
from outlast_core.methods.candidates import Candidate, points_of, scattered
from outlast_core.model.evaluator import OutOfCalls
from outlast_core.model.grid import TimeGrid, first_intervals, time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.model.space import DesignSpace
from outlast_core.reliability.doubt import Doubt

_CANDIDATES = 400
_DESIGNS = 48  # over which the axes and the first calls are spread when optimizing
_FIRST_SPREAD = 2.0  # standard deviations
_TRAJECTORY_INTERVALS = 256  # time steps are free within a call


class Learner:
    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        self._run, self._study, self._evaluator, self._rng = run, run.study, run.evaluator, rng
        designs = [run.study.nominal_design]
        if run.optimizing:
            designs = DesignSpace(run.study).spread(_DESIGNS, rng)
        self._inputs = [Inputs(run.study, design, self.grid(design)) for design in designs]
        earlier = self._evaluator.earlier()
        typical = scattered(self._evaluator, self._inputs, _CANDIDATES, 1, rng)[1]
        axes = Axes.spanning(run.study, self._evaluator.box, typical, [x for x, _ in earlier])
        self.training = Training(self._evaluator.box, axes)
        for inputs, outputs in earlier:
            self.training.add(inputs, outputs)

    def grid(self, design: Design) -> TimeGrid:
        fewest = _TRAJECTORY_INTERVALS if self._evaluator.box.trajectory else 0
        return time_grid(self._study, design, max(first_intervals(self._study, design), fewest))

    def begin(self) -> None:
        """Enough calls, spread over all that is likely, to tell a plane from a curved surface."""
        training, batch = self.training, self._study.analysis.batch
        axes = len(training.axes) - (training.axes.temporal if training.box.trajectory else 0)
        wanted = axes + 3 if axes else 1
        for _ in range(8):  # calls that fail are made up for
            if training.calls >= wanted:
                return
            candidates, points = scattered(
                self._evaluator, self._inputs, _CANDIDATES, _FIRST_SPREAD, self._rng
            )
            points = np.nan_to_num(training.axes.of_points(points))
            known = np.vstack([training.points, training.failures])
            belief = _prior_belief(known, points)
            count = -(-(wanted - training.calls) // batch) * batch
            chosen = most_informative([belief], count, training.untried(points))
            self.call([candidates[index] for index in chosen])

    def call(self, candidates: Sequence[Candidate]) -> None:
        """Raises `OutOfCalls` if the budget allows none of them."""
        evaluator, left = self._evaluator, self._evaluator.meter.left
        if left < 1:
            raise OutOfCalls
        candidates = candidates[: int(min(len(candidates), left))]
        lives = [
            evaluator.points(c.inputs.values(c.latent[None, :]), (1, len(c.inputs.grid.times)))[0]
            for c in candidates
        ]
        if evaluator.box.trajectory:
            for life, answer, c in zip(
                lives, evaluator.trajectories(lives), candidates, strict=True
            ):
                self.training.add(life, answer, c.node)
        elif lives:
            points = np.array([life[c.node] for life, c in zip(lives, candidates, strict=True)])
            for point, answer in zip(points, evaluator(points), strict=True):
                if np.isnan(answer).any() and not (self._study.model or self._run.optimizing):
                    raise evaluator.undefined(point)
                self.training.add(point[None, :], answer[None, :])
        self._run.report("learning")

    def unanswerable(self, inputs: Inputs, doubt: Doubt) -> Mask | None:
        """(lives, modes): where the model is known to give no answer. None if it is nowhere."""
        if len(self.training.failures) < 2:
            return None
        points = [points_of(self._evaluator, inputs, doubt.latent, n) for n in doubt.nodes.T]
        return self.training.unanswerable(self.training.axes.of_points(np.stack(points, axis=1)))

    def most_telling(
        self, inputs: Inputs, doubt: Doubt, stakes: Array, count: int
    ) -> list[Candidate]:
        """`stakes` is how much of the doubt that matters lies with each life and mode."""
        training, surrogate = self.training, self.training.surrogate
        if not stakes.sum() > 0:
            return []
        drawn = self._rng.choice(stakes.size, 2 * _CANDIDATES, p=stakes.ravel() / stakes.sum())
        drawn, first, times = np.unique(drawn, return_index=True, return_counts=True)
        kept = np.argsort(first)[:_CANDIDATES]
        lives, modes = np.divmod(drawn[kept], stakes.shape[1])
        nodes, leaves = doubt.nodes[lives, modes], doubt.leaves[lives, modes]
        points = training.axes.of_points(
            points_of(self._evaluator, inputs, doubt.latent[lives], nodes)
        )
        beliefs = []
        for index, response in surrogate.responses.items():
            uses = np.array(
                [index in outputs_of(training.box, x) for x in training.box.inequalities]
            )
            if uses[leaves].any():
                covariance, noise = (
                    response.process.covariance(points),
                    response.process.noise_variance,
                )
                beliefs.append(Belief(covariance, noise, 1.0 * times[kept] * uses[leaves]))
        chosen = most_informative(beliefs, count, training.untried(points)) if beliefs else []
        return [Candidate(inputs, doubt.latent[lives[i]], int(nodes[i])) for i in chosen]

    def blind_spots(self, inputs: Inputs, radius: float, gap: float, count: int) -> list[Candidate]:
        """Points `radius` standard deviations out that are over `gap` radii from every call."""
        latent = inputs.draw(_CANDIDATES, self._rng)
        nodes = self._rng.integers(len(inputs.grid.times), size=_CANDIDATES)
        drivers = inputs.gaussian_drivers
        directions = self._rng.standard_normal((_CANDIDATES, inputs.leading + len(drivers)))
        directions *= radius / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        latent[:, : inputs.leading] = directions[:, : inputs.leading]
        for (columns, paths), height in zip(
            drivers, directions[:, inputs.leading :].T, strict=True
        ):
            latent[:, columns] = height[:, None] * paths.rows(nodes)

        training = self.training
        points = training.axes.of_points(points_of(self._evaluator, inputs, latent, nodes))
        spatial = slice(0, len(training.axes) - training.axes.temporal)
        reach = ((points - np.median(points, axis=0))[:, spatial] ** 2).sum(axis=1)
        known = np.vstack([training.points, training.failures])[:, spatial]
        chosen: list[Candidate] = []
        while len(chosen) < count:
            apart = squared_distances(points[:, spatial], known).min(axis=1)
            apart = np.nan_to_num(apart / np.maximum(reach, np.median(reach) + 1e-300))
            if apart[index := int(apart.argmax())] <= gap**2:
                break
            chosen.append(Candidate(inputs, latent[index], int(nodes[index])))
            known = np.vstack([known, points[index, spatial]])
        return chosen


def _prior_belief(known: Array, points: Array) -> Belief:
    """What a smooth response that has been seen at `known` leaves open."""
    hyper = first_guess(points.shape[1])
    covariance = hyper.correlation(points, points) + 1
    if len(known):
        values = np.arange(len(known), dtype=float)
        covariance = GaussianProcess(known, values, hyper).covariance(points)
    return Belief(covariance, 1e-9 * covariance.diagonal().max(), np.ones(len(points)))
