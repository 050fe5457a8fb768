"""Samplers give independent, unbiased, weighted samples of realizations; this is the plain one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.model.inputs import Inputs
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.sobol import BITS, sobol_points

_SOBOL_DIMENSIONS = 24  # beyond a few dozen, evenness no longer pays for its cost


@dataclass(frozen=True)
class Sample:
    """Over a whole replicate, the weights of the failing samples add up to an estimate of Pf."""

    u: Array  # (samples, inputs.size)
    weights: Array  # (samples,)
    worst: Array  # (samples, modes): the least margin over the life

    def take(self, rows: Indices | slice) -> "Sample":
        return Sample(self.u[rows], self.weights[rows], self.worst[rows])

    def under(self, margin: float) -> "Sample":
        """Those with any mode's margin under this."""
        return self.take(np.flatnonzero((self.worst < margin).any(axis=1)))

    @classmethod
    def join(cls, parts: list["Sample"]) -> "Sample":
        return cls(
            np.concatenate([part.u for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.worst for part in parts]),
        )


class Sampler(Protocol):
    name: str

    def replicate(
        self, g: LimitStateFunction, count: int, rng: np.random.Generator
    ) -> Iterator[Sample]:
        """One replicate of about `count` samples, in pieces that fit in memory."""

    def unseen(self, samples: int) -> Array | float:
        """For each mode, how much probability this many samples could have missed altogether."""


class ImportanceSampler(ABC):
    """One that draws from a density of its own: eq. (2.1), with the weights of section 2.2."""

    name = "importance"

    def replicate(
        self, g: LimitStateFunction, count: int, rng: np.random.Generator
    ) -> Iterator[Sample]:
        for u in self.draw(g, count, rng):
            yield Sample(u, self.ratios(g, u) / count, g.worst(u))

    @abstractmethod
    def draw(self, g: LimitStateFunction, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Vectors u, in blocks."""

    @abstractmethod
    def ratios(self, g: LimitStateFunction, u: Array) -> Array:
        """The true density over that of the draws."""


class MonteCarlo:
    """Random variables follow a randomly shifted Sobol sequence; paths are pseudo-random."""

    name = "monte_carlo"

    def replicate(
        self, g: LimitStateFunction, count: int, rng: np.random.Generator
    ) -> Iterator[Sample]:
        for u in self.draw(g, count, rng):
            yield Sample(u, np.full(len(u), 1 / count), g.worst(u))

    def draw(self, g: LimitStateFunction, count: int, rng: np.random.Generator) -> Iterator[Array]:
        return (u for u, _ in sobol_normals(g.inputs, count, rng))

    def ratios(self, g: LimitStateFunction, u: Array) -> Array:
        return np.ones(len(u))

    def unseen(self, samples: int) -> float:
        return 0.0  # the interval on a small count already allows for it


def sobol_normals(
    inputs: Inputs, count: int, rng: np.random.Generator, spare: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Standard normal vectors u in blocks, each with `spare` uniform numbers of its own."""
    even = min(inputs.leading, _SOBOL_DIMENSIONS)
    shift = rng.integers(2**BITS, size=spare + _SOBOL_DIMENSIONS, dtype=np.uint32)
    points = sobol_points(spare + even, count)
    for rows in slices(count, inputs.block):
        uniform = ((points[rows] ^ shift[: spare + even]) + 0.5) / 2**BITS
        if inputs.size > even:
            u = inputs.draw(len(uniform), rng)
            u[:, :even] = special.ndtri(uniform[:, spare:])
        else:
            u = special.ndtri(uniform[:, spare:])
        yield u, uniform[:, :spare]
