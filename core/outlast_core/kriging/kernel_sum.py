"""A Kriging mean, and errors that it may have, in the form that is quickest to work out.

An integration asks thousands of times for a few hundred points, so it is the number of array
operations that counts. Features have shape (features, points), so that each lies together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.formulas.operations import Value
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.features import Features, logarithms
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.hyperparameters import Hyperparameters

_BLOCK_NUMBERS = 2**15  # correlations worked on at once: they fit a core's own cache


class InputFeatures:
    """`Axes` and then `Features`, as one map of the model's inputs. No axis may be temporal."""

    def __init__(self, axes: Axes, features: Features) -> None:
        variations = 0 * axes.spread if features.variations is None else features.variations
        columns = (axes.inputs, axes.centre, axes.spread, variations)
        self._axes = list(zip(*(column.tolist() for column in columns), strict=True))
        self._directions = features.directions

    def __call__(self, inputs: Sequence[Value] | Array, shape: tuple[int, ...]) -> Array:
        """The inputs broadcast to `shape`."""
        rows = np.empty((len(self._axes), *shape))
        for row, (index, centre, spread, variation) in zip(rows, self._axes, strict=True):
            if variation:
                np.divide(inputs[index], centre, out=row)
                np.divide(logarithms(row), variation, out=row)
            else:
                np.subtract(inputs[index], centre, out=row)
                row /= spread
        if len(shape) != 1:
            rows = rows.reshape(len(rows), np.prod(shape, dtype=int))
        return rows if self._directions is None else np.vstack([rows, self._directions.T @ rows])


@dataclass(frozen=True)
class KernelSum:
    """Several functions, each a constant plus the prior covariances (5.1) with the `centres`,
    weighted. The kernel must have no temporal factor."""

    hyper: Hyperparameters
    centres: Array  # (centres, features)
    weights: Array  # (functions, centres)
    constants: Array  # (functions,)

    @classmethod
    def mean_of(cls, process: GaussianProcess) -> "KernelSum":
        return cls(process.hyper, process.points, process.alpha[None], np.array([process.trend]))

    @classmethod
    def covariances_of(cls, process: GaussianProcess, centres: Array) -> "KernelSum":
        """The posterior covariance (5.6) with each. The calls come before them as centres."""
        weights, constants = process.covariance_weights(centres)
        return cls(process.hyper, np.vstack([process.points, centres]), weights, constants)

    def __len__(self) -> int:
        return len(self.constants)

    def mixed(self, mixture: Array) -> "KernelSum":
        """The functions that the rows of `mixture` make of these."""
        return replace(self, weights=mixture @ self.weights, constants=mixture @ self.constants)

    def with_constant(self, constant: float) -> "KernelSum":
        """With one more function, which is that."""
        weights = np.vstack([self.weights, np.zeros(len(self.centres))])
        return replace(self, weights=weights, constants=np.append(self.constants, constant))

    def plus(self, other: "KernelSum") -> "KernelSum":
        """`other` has the first of these centres, and one function or as many as here."""
        weights = self.weights.copy()
        weights[:, : len(other.centres)] += other.weights
        return replace(self, weights=weights, constants=self.constants + other.constants)

    def __call__(self, features: Array, functions: Indices | None = None) -> Array:
        """(points,): the first function or, at each point, the one that `functions` names."""
        size = _BLOCK_NUMBERS // len(self.centres) + 1
        if features.shape[1] > 2 * size:
            blocks = (slice(start, start + size) for start in range(0, features.shape[1], size))
            return np.concatenate(
                [self(features[:, b], None if functions is None else functions[b]) for b in blocks]
            )
        powers, correlations = self._terms(features)
        if functions is None:
            return correlations @ self._factors[0] + self._trends[0] @ powers
        smooth = np.einsum("ij,ij->i", correlations, self._factors.take(functions, axis=0))
        return smooth + np.einsum("ji,ij->i", powers, self._trends.take(functions, axis=0))

    def each(self, features: Array) -> Array:
        """(points, functions)."""
        powers, correlations = self._terms(features)
        return correlations @ self._factors.T + powers.T @ self._trends.T

    def _terms(self, features: Array) -> tuple[Array, Array]:
        """Ones and the features; and the correlations (points, centres), whose squared distances
        are one product, as in `squared_distances`."""
        count = len(features)
        powers = np.empty((2 * count + 1, features.shape[1]))
        powers[0], powers[1 : count + 1] = 1, features
        np.square(features, out=powers[count + 1 :])
        correlations = self.hyper.kernel.correlation(powers.T @ self._distances)
        if self.hyper.growth is not None:
            correlations *= self.hyper.amplitude(features.T)[:, None]
        return powers[: count + 1], correlations

    @cached_property
    def _distances(self) -> Array:
        precisions, centres = self.hyper.lengths[:, None] ** -2.0, self.centres.T
        squares = (precisions * centres**2).sum(axis=0)
        return np.vstack([squares, -2 * precisions * centres, precisions + 0 * centres])

    @cached_property
    def _factors(self) -> Array:
        return self.weights * self.hyper.amplitude(self.centres)

    @cached_property
    def _trends(self) -> Array:
        return np.column_stack([self.constants, self.hyper.slope * self.weights @ self.centres])
