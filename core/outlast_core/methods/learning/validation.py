"""Every call is predicted before it is answered, so every call is a test: eqs. 6.1 and 6.2 of
docs/theory.md. This is Dawid's (1984) prequential principle."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from outlast_core.kriging.regressor import small_sample_inflation
from outlast_core.model.evaluator import Answer
from outlast_core.model.surrogates import Surrogate
from outlast_core.settings import Settings

_LARGEST_RESIDUAL = 10.0  # one gross miss changes the fit, and need not be feared for long
_LARGEST_LASTING_RESIDUAL = 4.0  # so that it takes several misses to be feared for long


class PrequentialValidation:
    """A likelihood fitted to few points is too sure of itself, so each standard deviation is
    widened by how far recent answers lay from their predictions."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._mean_squares: dict[str, tuple[float, float]] = {}  # M and M', by source of error
        self._surprised: set[str] = set()

    def score(self, surrogate: Surrogate, answers: Sequence[Answer]) -> None:
        residuals = defaultdict(list)
        for answer in answers:
            for source, residual in surrogate.residuals(answer).items():
                residuals[source].append(residual)
        settings, self._surprised = self._settings, set()
        for source, latest in residuals.items():
            recent, lasting = self._mean_squares.get(source, (1.0, 1.0))
            if max(latest) > settings.surprise * np.sqrt(max(recent, 1)):
                self._surprised.add(source)
            mean_square = float(np.mean(np.square(np.minimum(latest, _LARGEST_RESIDUAL))))
            recent = _faded(recent, mean_square, settings.residual_memory)
            for residual in np.minimum(latest, _LARGEST_LASTING_RESIDUAL):
                lasting = _faded(lasting, residual**2, settings.lasting_memory)
            self._mean_squares[source] = recent, lasting

    def surprised(self, source: str) -> bool:
        return source in self._surprised

    def inflation(self, source: str, spare_points: int) -> float:
        small_sample = small_sample_inflation(spare_points, self._settings)
        if not self._mean_squares:  # so that only an exact fit is ever accepted without a test
            return _LARGEST_RESIDUAL * small_sample
        scatter = float(np.sqrt(max([*self._mean_squares.get(source, ()), 1])))
        # Residuals far too large show the wrong kind of model, whose errors elsewhere may be
        # larger still; so it is not believed until it has passed a few tests again.
        return scatter * max(scatter / self._settings.tolerable_scatter, 1) * small_sample


def _faded(mean: float, latest: float, memory: float) -> float:
    return memory * mean + (1 - memory) * latest


class NoValidation:
    """Takes the Kriging variance as it is, as the published methods do."""

    def score(self, surrogate: Surrogate, answers: Sequence[Answer]) -> None:
        pass

    def surprised(self, source: str) -> bool:
        return False

    def inflation(self, source: str, spare_points: int) -> float:
        return 1.0
