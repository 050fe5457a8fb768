"""Regions in which an error could hide, and the boundary of failure that places some of them:
section 7.3 of docs/theory.md."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.space import Request

_BOUNDARY_POINTS = 128
_NEIGHBOURS = 1 / 4  # of the boundary's points, whose mean gives its direction near each
_ADVERSE = 0.6  # of the way out to the boundary

Place = Literal["thought_safe", "at_the_boundary", "other"]


@dataclass(frozen=True)
class Regions:
    open: Mask  # (regions,)
    requests: list[Request]
    closes: Mask  # (regions, requests)
    least_share: float = np.inf  # that is worth a call, if it is less than for other regions
    place: Place = "other"  # where its requests lie

    def shares(self, still_open: Mask, least: float) -> Array:
        """Of all the regions, that each request closes; 0 if that is not worth a call."""
        shares = self.closes[still_open].sum(axis=0) / max(len(still_open), 1)
        return np.where(shares >= min(least, self.least_share), shares, 0)


@dataclass(frozen=True)
class Boundary:
    """Half-spaces that begin just short of the known boundary."""

    requests: list[Request]  # on the boundary
    points: Array  # (points, axes), on it too
    spacing: float  # the squared distance within which most of those have a neighbour
    normals: Array  # (half-spaces, axes)
    offsets: Array  # (half-spaces, 1): how far out the boundary is, along each normal

    def reached(self, points: Array, part: float) -> Mask:
        return self.normals @ points.T >= part * self.offsets

    def is_near(self, points: Array, strictness: float = 1.0) -> Mask:
        near = squared_distances(points, self.points).min(axis=1) <= self.spacing / strictness**3
        return near & self.reached(points, strictness * _ADVERSE).any(axis=0)


def known_boundary(visits: Visits, bound: ErrorBound, mode: int) -> Boundary:
    """From the realizations nearest to it that hold half as much probability as failure does."""
    sample = bound.sample
    weights, distances = sample.weights[:, mode], np.abs(sample.scores[:, mode])
    order = np.flatnonzero(weights)[np.argsort(distances[weights > 0])]
    nearest = min(bound.pf[mode], 1 - bound.pf[mode]) / 2
    shares = (np.arange(_BOUNDARY_POINTS) + 0.5) / _BOUNDARY_POINTS
    rows = order[np.searchsorted(np.cumsum(weights[order])[:-1], shares * nearest)]
    u, nodes = sample.u[rows], sample.nodes[rows, mode]
    # With many inputs a point lies far out along any direction that it has helped to find, so
    # half of the points give the directions, and the others how far out the boundary is.
    points = visits.placed(u, nodes)
    finders, others = points[::2], points[1::2]
    neighbours = np.argsort(squared_distances(finders, finders), axis=1)
    normals = finders[neighbours[:, : int(_NEIGHBOURS * len(finders))]].mean(axis=1)
    offsets = np.quantile(normals @ others.T, 1 - _NEIGHBOURS, axis=1, keepdims=True)
    new = np.flatnonzero(visits.are_new(u, nodes))
    spacing = max(float(np.quantile(squared_distances(others, finders).min(axis=1), 0.9)), 1.0)
    requests = [Request(bound.g.inputs, u[index], float(nodes[index])) for index in new]
    return Boundary(requests, points, spacing, normals, offsets)
