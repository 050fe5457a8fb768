"""The smooth part of a Kriging mean at many points. Most of a run's time is spent here."""

from typing import Any

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.hyperparameters import Hyperparameters
from outlast_core.kriging.kernels import as_centres, as_points, worth_compiling
from outlast_core.parallel import map_on_threads, slices

_BLOCK_BYTES = 2**18  # of correlations worked on at once: a few such fit a core's own cache
_FEWEST_ROWS = 64  # of a block, for its matrix products to be efficient
_THREADED_FROM = 64  # blocks, since each is small
_POINTS_PER_INSTANT = 4  # from which the factor of time is worked out once for each instant
_FEWEST_TO_TABULATE = 256  # points


class CorrelationSum:
    """The correlations of a point with the `centres`, weighted and summed. Both are scaled by the
    lengths (eq. 5.3), and have shape (points, axes)."""

    def __init__(
        self, hyper: Hyperparameters, centres: Array, weights: Array, precision: Any = np.float64
    ) -> None:
        self._hyper, self._groups, self._precision = hyper, hyper.groups, precision
        self._centres = [as_centres(centres[:, each]).astype(precision) for each in self._groups]
        self._weights = weights.astype(precision)
        self._compiled = worth_compiling(len(centres)) and precision is np.float64

    def __call__(self, points: Array) -> Array:
        by_group = [as_points(points[:, each]).astype(self._precision) for each in self._groups]
        table, places = self._by_instant(by_group[-1])
        if table is not None:  # eq. 5.2a, multiplied out
            joint, of_leading, of_time = self._hyper.shares
            of_time_alone = of_time * table @ self._weights
            table = (joint * table + of_leading) * self._weights

        def block_sum(rows: slice) -> Array:
            leading = self._factor(by_group[0][rows], 0)
            if table is not None:
                weights = table.take(places[rows], axis=0)
                return np.einsum("ij,ij->i", leading, weights) + of_time_alone[places[rows]]
            temporal = self._factor(by_group[1][rows], 1) if len(by_group) > 1 else None
            return self._hyper.joined(leading, temporal) @ self._weights

        blocks = slices(len(points), max(_BLOCK_BYTES // self._weights.nbytes, _FEWEST_ROWS))
        sums = map_on_threads(block_sum, blocks, worthwhile=len(blocks) >= _THREADED_FROM)
        return np.concatenate([np.zeros(0), *sums])

    def _factor(self, points: Array, group: int) -> Array:
        return self._hyper.kernel.correlation(points @ self._centres[group], self._compiled)

    def _by_instant(self, times: Array) -> tuple[Array | None, Indices]:
        """The factor of time at each distinct instant, and each point's place among those. Points
        on sample paths share the few instants of a grid."""
        if len(self._groups) > 1 and len(times) >= _FEWEST_TO_TABULATE:
            _, first, places = np.unique(times[:, 0], return_index=True, return_inverse=True)
            few = _POINTS_PER_INSTANT * len(first) <= len(times)
            if few and np.array_equal(times[first][places], times):
                return self._factor(times[first], 1), places
        return None, np.zeros(0, np.intp)
