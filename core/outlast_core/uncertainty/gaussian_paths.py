"""Standard Gaussian paths, as linear maps of independent standard normal numbers.

Paths are single precision: its rounding, 1e-7 of a standard deviation, is far below the
expansion's own truncation error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.parallel import slices
from outlast_core.uncertainty.spectra import Filter


class GaussianPaths(Protocol):
    size: int

    def draw(self, u: Array) -> Array:
        """(samples, size) standard normals to (samples, times) paths of unit variance."""

    def rows(self, nodes: Indices) -> Array:
        """The map's rows at these nodes: the likeliest way for a path to be high there."""


def squared_exponential(r: Array) -> Array:
    return np.exp(-(r**2))


def matern32(r: Array) -> Array:
    s = np.sqrt(3) * np.abs(r)
    return (1 + s) * np.exp(-s)


def matern52(r: Array) -> Array:
    s = np.sqrt(5) * np.abs(r)
    return (1 + s + s**2 / 3) * np.exp(-s)


@dataclass(frozen=True)
class _Lattice:
    """Knots dense enough, and a reach long enough, to give the correlation to about 1e-4."""

    correlation: Callable[[Array], Array]
    spacing: float  # in correlation lengths
    reach: int  # knots on either side of an instant


_LATTICES = {
    "squared_exponential": _Lattice(squared_exponential, 1 / 2, 8),
    "matern52": _Lattice(matern52, 1 / 6, 30),
    "matern32": _Lattice(matern32, 1 / 16, 90),
}


@cache
def _inverse_root(lattice: _Lattice) -> tuple[Array, Array]:
    """A window of knots twice the reach, and the central columns of its correlation^(-1/2)."""
    window = np.arange(1 - 2 * lattice.reach, 2 * lattice.reach + 1) * lattice.spacing
    eigenvalues, vectors = np.linalg.eigh(lattice.correlation(window[:, None] - window))
    root = (vectors / np.sqrt(eigenvalues)) @ vectors.T
    return window, root[:, lattice.reach : 3 * lattice.reach]


class _MovingSum(ABC):
    """Each instant is a weighted sum of the numbers at nearby knots, so a path costs time in
    proportion to its nodes however long it is. `position` is in knots."""

    def __init__(self, position: Array, reach: int) -> None:
        self._position, self._reach = position, reach
        self._first = position.astype(np.intp)
        self.size = int(self._first[-1]) + 2 * reach

    @abstractmethod
    def _weights_at(self, part: Array) -> Array:
        """(instants, 2 * reach), from their parts of the way from one knot to the next."""

    @cached_property
    def _weights(self) -> Array:
        weights = np.empty((len(self._first), 2 * self._reach), np.float32)
        for nodes in slices(len(weights), min(4096, 2**20 // self._reach)):
            raw = self._weights_at(self._position[nodes] - self._first[nodes])
            weights[nodes] = raw / np.linalg.norm(raw, axis=1, keepdims=True)
        return weights

    @cached_property
    def _blocks(self) -> list[tuple[slice, int, Array]]:
        count = len(self._first)
        nodes_per_block = max(16, count * 2 * self._reach // (int(self._first[-1]) + 1))
        return [
            (nodes, int(self._first[nodes.start]), self._band(nodes).T.copy())
            for nodes in slices(count, min(nodes_per_block, 1024))
        ]

    def _band(self, nodes: slice) -> Array:
        first = self._first[nodes] - self._first[nodes.start]
        return _scatter(self._weights[nodes], first, int(first[-1]) + self._weights.shape[1])

    def draw(self, u: Array) -> Array:
        if not (u[:1].any() or u.any()):  # a median path, on a grid too fine to hold weights for
            return np.zeros((len(u), len(self._first)), np.float32)
        paths = np.empty((len(u), len(self._first)), np.float32)
        for nodes, knot, band in self._blocks:
            np.matmul(u[:, knot : knot + len(band)], band, out=paths[:, nodes])
        return paths

    def rows(self, nodes: Indices) -> Array:
        return _scatter(self._weights[nodes], self._first[nodes], self.size)


class Eole(_MovingSum):
    """Expansion optimal linear estimation (Li and Der Kiureghian, 1993).

    The usual eigenvector basis is rotated back onto the knots. That leaves the distribution as
    it is, and makes each instant depend on nearby knots only.
    """

    def __init__(self, correlation: str, length: float, times: Array) -> None:
        self._lattice = lattice = _LATTICES[correlation]
        super().__init__((times - times[0]) / (length * lattice.spacing), lattice.reach)

    def _weights_at(self, part: Array) -> Array:
        window, root = _inverse_root(self._lattice)
        return self._lattice.correlation((part * self._lattice.spacing)[:, None] - window) @ root


class FilteredNoise(_MovingSum):
    """Eq. 13.4 of docs/theory.md."""

    def __init__(self, noise_filter: Filter, times: Array) -> None:
        self._filter = noise_filter
        super().__init__((times - times[0]) / noise_filter.spacing, noise_filter.reach)

    def _weights_at(self, part: Array) -> Array:
        return self._filter.kernel(part[:, None] - np.arange(1 - self._reach, self._reach + 1))


def _scatter(weights: Array, first: Indices, width: int) -> Array:
    dense = np.zeros((len(weights), width), np.float32)
    np.put_along_axis(dense, first[:, None] + np.arange(weights.shape[1]), weights, axis=1)
    return dense


class OrnsteinUhlenbeck:
    """Exponential correlation. It is Markov, so one number a node gives it exactly."""

    def __init__(self, length: float, times: Array) -> None:
        self.size = len(times)
        self._clock = (times - times[0]) / length
        self._innovation = np.sqrt(-np.expm1(-2 * np.diff(self._clock, prepend=-np.inf)))
        self._blocks = []
        for nodes in slices(self.size, 32):
            previous = self._clock[max(nodes.start - 1, 0)]
            decay = np.exp(previous - self._clock[nodes]).astype(np.float32)
            within = self._weights(np.arange(nodes.start, nodes.stop), nodes)
            self._blocks.append((nodes, decay, within.T.copy()))

    def _weights(self, nodes: Indices, sources: slice) -> Array:
        earlier = np.arange(sources.start, sources.stop) <= nodes[:, None]
        decay = np.exp(-np.abs(self._clock[nodes, None] - self._clock[sources]))
        # Weights that would be subnormal in single precision slow every product they enter.
        weights = earlier * (decay > 1e-12) * decay * self._innovation[sources]
        return weights.astype(np.float32)

    def draw(self, u: Array) -> Array:
        paths = np.empty(u.shape, np.float32)
        for nodes, decay, within in self._blocks:
            np.matmul(u[:, nodes], within, out=paths[:, nodes])
            if nodes.start:
                paths[:, nodes] += paths[:, nodes.start - 1, None] * decay
        return paths

    def rows(self, nodes: Indices) -> Array:
        return self._weights(nodes, slice(0, self.size))


class Wiener:
    """Brownian motion over its own standard deviation; zero at the start."""

    def __init__(self, times: Array) -> None:
        self.size = len(times)
        self._root_step = np.sqrt(np.diff(times, prepend=times[0])).astype(np.float32)
        self._spread = np.sqrt(np.where(times > times[0], times - times[0], 1)).astype(np.float32)

    def draw(self, u: Array) -> Array:
        return np.cumsum(u * self._root_step, axis=1) / self._spread

    def rows(self, nodes: Indices) -> Array:
        earlier = np.arange(self.size) <= nodes[:, None]
        return earlier * self._root_step / self._spread[nodes, None]


def stationary_paths(correlation: str | Filter, length: float, times: Array) -> GaussianPaths:
    return _stationary_paths(correlation, length, times.astype(np.float64).tobytes())


@lru_cache(maxsize=8)  # an optimizer asks for the same paths at every design
def _stationary_paths(
    correlation: str | Filter, length: float, packed_times: bytes
) -> GaussianPaths:
    times = np.frombuffer(packed_times)
    if isinstance(correlation, Filter):
        return FilteredNoise(correlation, times)
    if correlation == "exponential":
        return OrnsteinUhlenbeck(length, times)
    return Eole(correlation, length, times)
