"""Ways to find each life's worst instant."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.methods.instants import TRAJECTORY_INTERVALS, even_times, is_continuous
from outlast_core.methods.published.lives import Life, Lives
from outlast_core.methods.published.models import Kriging

_CANDIDATE_INTERVALS = 400
_FIRST_INSTANTS = 5
_MOST_INSTANTS = 60  # for one life
_MOST_MISSES = 3
_MOST_SHARED_POINTS = 250
_SHARE_OF_EXTREME = 0.01  # Wang's threshold on the expected improvement
_SHARE_OF_SPREAD = 1e-4  # Hu and Du's, which also ends the search of an extreme near zero
_MATURE = 0.01  # of the life: how well a predicted instant must be known


class TimeSearch(ABC):
    def __init__(self, lives: Lives) -> None:
        self.lives, self.study = lives, lives.study
        self.finished: list[Life] = []
        self.lost: list[Life] = []  # to failed calls
        self._leaves = range(len(lives.box.outputs))

    def add(self, lives: Sequence[Life]) -> None:
        self.search(lives)
        for life in lives:
            (self.finished if len(life.lowest) else self.lost).append(life)

    @abstractmethod
    def search(self, lives: Sequence[Life]) -> None:
        """Fills in the extremes of each life that the model answers for."""


class Scan(TimeSearch):
    """Every instant of a grid: one call, if the model returns trajectories or there is no time."""

    intervals = TRAJECTORY_INTERVALS

    def search(self, lives: Sequence[Life]) -> None:
        times = even_times(self.study, self.intervals)
        self.lives.observe(lives, np.tile(times, (len(lives), 1)))
        for life in lives:
            if len(life.missed) <= len(times) // 10:
                margins = life.margins[np.argsort(life.times)]
                life.lowest, life.when = (
                    margins.min(axis=0),
                    life.times[life.margins.argmin(axis=0)],
                )
                life.shortfall = (margins[::2].min(axis=0) - life.lowest) * is_continuous(
                    self.study
                )


class IndependentEgo(TimeSearch):
    """Efficient global optimization (Jones, Schonlau and Welch, 1998) over time, life by life."""

    def __init__(self, lives: Lives) -> None:
        super().__init__(lives)
        self._times = even_times(self.study, _CANDIDATE_INTERVALS)
        self._fits: dict[tuple[Life, int], Kriging] = defaultdict(Kriging)

    def search(self, lives: Sequence[Life]) -> None:
        first = np.unique(np.linspace(0, len(self._times) - 1, _FIRST_INSTANTS).astype(int))
        self.lives.observe(lives, np.tile(self._times[first], (len(lives), 1)))
        self._improve(lives, len(lives))

    def _improve(self, lives: Sequence[Life], batch: int) -> None:
        while offers := [(*offer, life) for life in lives if (offer := self._next_instant(life))]:
            _, times, chosen = zip(*sorted(offers, key=lambda o: -o[0])[:batch], strict=True)
            self.lives.observe(chosen, np.array(times)[:, None])
            lives = [life for *_, life in offers]

    def _next_instant(self, life: Life) -> tuple[float, float] | None:
        """Its expected improvement over the threshold, and its time; None ends the search."""
        if not life.seen or len(life.missed) >= _MOST_MISSES:
            return None
        beliefs = [self._belief(life, leaf) for leaf in self._leaves]
        means, deviations, thresholds = map(np.array, zip(*beliefs, strict=True))
        gains = _expected_improvement(life.margins.min(axis=0)[:, None] - means, deviations)
        gains[:, np.isin(self._times, [*life.seen, *life.missed])] = 0
        ratios = gains / np.maximum(thresholds, 1e-300)[:, None]
        if ratios.max() > 1 and len(life.seen) < _MOST_INSTANTS:
            return float(ratios.max()), float(self._times[ratios.max(axis=0).argmax()])
        life.lowest, life.when = means.min(axis=1), self._times[means.argmin(axis=1)]
        life.shortfall = 2 * gains.max(axis=1)
        return None

    def profile(self, life: Life, leaf: int) -> GaussianProcess:
        clock = self.lives.clock(life.times)[:, None]
        return self._fits[life, leaf].fit(clock, life.margins[:, leaf])

    def _belief(self, life: Life, leaf: int) -> tuple[Array, Array, float]:
        """The margin's mean and standard deviation over time, and the improvement worth a call."""
        process = self.profile(life, leaf)
        threshold = max(_SHARE_OF_EXTREME * abs(process.values.min()), _least_gain(process))
        return *process.predict(self.lives.clock(self._times)[:, None]), threshold


class MixedEgo(IndependentEgo):
    """One process over the variables and time together, so that each life informs the others."""

    def __init__(self, lives: Lives) -> None:
        super().__init__(lives)
        self._joint = [Kriging() for _ in self._leaves]
        self._begun: list[Life] = []

    def search(self, lives: Sequence[Life]) -> None:
        if self.finished:
            nodes = [self._belief(life, 0)[0].argmin() for life in lives]
        else:
            nodes = list(
                (np.arange(len(lives)) * len(self._times) + len(self._times) // 2) // len(lives)
            )
        self._begun += lives
        self.lives.observe(lives, self._times[nodes, None])
        batch = self.study.analysis.batch
        self._improve(lives, batch)
        # What the new lives showed may put an earlier extreme in doubt.
        self._improve([*self.finished[-_MOST_INSTANTS:], *lives], batch)

    def _belief(self, life: Life, leaf: int) -> tuple[Array, Array, float]:
        others = [other for other in self._begun if other.seen]
        if sum(len(other.seen) for other in others) > _MOST_SHARED_POINTS:
            others.sort(key=lambda other: float(np.linalg.norm(other.point - life.point)))
            sizes = np.cumsum([len(other.seen) for other in others])
            others = others[: int(np.searchsorted(sizes, _MOST_SHARED_POINTS))]
        points = np.vstack([self._rows(other, other.times) for other in others])
        values = np.concatenate([other.margins[:, leaf] for other in others])
        process = self._joint[leaf].fit(points, values)
        return *process.predict(self._rows(life, self._times)), _least_gain(process)

    def _rows(self, life: Life, times: Array) -> Array:
        return np.column_stack([np.tile(life.point, (len(times), 1)), self.lives.clock(times)])


class PredictedTime(IndependentEgo):
    """NERS's nested time prediction model: Kriging of the worst instant over the variables. It
    matures by a search of each life at which it is unsure."""

    def __init__(self, lives: Lives) -> None:
        super().__init__(lives)
        self.searched: list[Life] = []
        self._predictors = [Kriging() for _ in self._leaves]

    def search(self, lives: Sequence[Life]) -> None:
        predictions = {life: [self.predict(life, leaf) for leaf in self._leaves] for life in lives}
        sure = {life: found for life, found in predictions.items() if None not in found}
        self.mature([life for life in lives if life not in sure])
        if sure:
            self.lives.observe(list(sure), np.array(list(sure.values())))
        for life, times in sure.items():
            if not life.missed:
                life.lowest, life.when = life.margins.min(axis=0), np.array(times)
                life.shortfall = np.array([self._loss(life, leaf) for leaf in self._leaves])

    def mature(self, lives: Sequence[Life]) -> None:
        if lives:
            super().search(lives)
            self.searched += [life for life in lives if len(life.when)]

    def predict(self, life: Life, leaf: int) -> float | None:
        """The worst instant; None if it is not known well enough."""
        if len(self.searched) < len(self.lives.axes) + 3:
            return None
        time, deviation = self._prediction(life, leaf)
        if deviation > _MATURE * np.ptp(self._times):
            return None
        if is_continuous(self.study):
            return float(np.clip(time, self._times[0], self._times[-1]))
        return float(self._times[np.abs(self._times - time).argmin()])

    def _prediction(self, life: Life, leaf: int) -> tuple[float, float]:
        points = np.array([other.point for other in self.searched])
        times = np.array([other.when[leaf] for other in self.searched])
        mean, deviation = self._predictors[leaf].fit(points, times).predict(life.point[None, :])
        return float(mean[0]), float(deviation[0])

    def _loss(self, life: Life, leaf: int) -> float:
        """What missing the instant by two standard deviations would cost the nearest life."""
        nearest = min(self.searched, key=lambda x: float(np.linalg.norm(x.point - life.point)))
        times = nearest.when[leaf] + 2 * self._prediction(life, leaf)[1] * np.array([-1, 0, 1])
        clock = self.lives.clock(np.clip(times, self._times[0], self._times[-1]))
        return float(np.ptp(self.profile(nearest, leaf).mean(clock[:, None])))


def _least_gain(process: GaussianProcess) -> float:
    """Far below the noise that the process sees, a further call could gain nothing."""
    rounding = 1e-12 * float(np.abs(process.values).max())
    return max(
        _SHARE_OF_SPREAD * float(process.values.std()), process.noise_variance**0.5 / 50, rounding
    )


def _expected_improvement(lead: Array, deviation: Array) -> Array:
    z = np.clip(lead / np.maximum(deviation, 1e-150), -40, 40)
    return lead * special.ndtr(z) + deviation * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
