"""Stretches of the life in which a peak could hide from a model of single instants: section 7.3 of
docs/theory.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.kriging.regions import Boundary, Regions
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.model.inputs import Inputs

_WINDOWS = 25  # which overlap
_OPTIONS_AT_A_TIME = 8
_NEAR_THE_MEDIAN = 0.3  # standard deviations
_SAME_INPUTS = 1e-10  # a squared distance
_REPEATS_OF_A_SCAN = 3  # calls that differ in time alone; two may do so by chance


class TimeWindows:
    """Each is `length` of the life. Every method gives them all, closed by calls of one kind."""

    def __init__(self, visits: Visits, inputs: Inputs, length: float, strictness: float) -> None:
        self._visits, self._inputs, self._strictness = visits, inputs, strictness
        self._half, last_node = length / 2 / strictness, len(inputs.grid.times) - 1
        centres = np.linspace(self._half * last_node, (1 - self._half) * last_node, _WINDOWS)
        self._nodes: list[float] = centres.round().tolist()

    def at_the_boundary(self, boundary: Boundary, proposed: Sequence[Array]) -> Regions:
        """A peak could lie in any that no adverse call has looked at. Those `proposed` for this
        count, since the boundary is known by a sample, whose scatter must not undo them."""
        visits, half = self._visits, self._half
        # Next to an earlier call, a difference can only be due to time.
        squares = squared_distances(visits.of(boundary.requests), visits.all)
        nearest = np.argsort(squares.min(axis=1, initial=np.inf))[:_OPTIONS_AT_A_TIME]
        options = [boundary.requests[index].u for index in nearest]
        requests = [Request(self._inputs, u, node) for node in self._nodes for u in options]
        if not requests:
            return Regions(np.zeros(1, bool), [], np.zeros((1, 0), bool))
        clocks = visits.clocks_of(requests)
        centres = clocks.reshape(_WINDOWS, -1)[:, :1]
        adverse = boundary.is_near(visits.all, self._strictness) | visits.among(proposed)
        still_open = np.abs(centres - visits.clocks[adverse]).min(axis=1, initial=np.inf) > half
        closes = (np.abs(centres - clocks) <= half) & boundary.is_near(visits.of(requests))
        return Regions(still_open, requests, closes, place="at_the_boundary")

    def at_the_median(self) -> Regions:
        """The branch at the boundary may mask a peak of another, and a fit may put a peak down to
        the inputs. So the median realization is followed over the life, where only time differs."""
        visits, requests = self._visits, self._medians()
        within = np.abs(visits.clocks_of(requests)[:, None] - visits.clocks) <= self._half
        near = squared_distances(visits.of(requests), visits.all) < _NEAR_THE_MEDIAN**2
        at_the_median = np.any(near & within, axis=0)  # of its own time, since it may drift
        return self._scan(requests, visits.clocks[at_the_median])

    def at_one_call(self, boundary: Boundary, space: InputSpace) -> Regions:
        """A rough fit can put a peak down to the inputs of the few calls that met it, and at the
        median there may be no load for a peak to raise. So one call at the boundary is repeated
        over the life, with nothing changed but the time."""
        visits, medians = self._visits, self._medians()
        same = squared_distances(visits.all, visits.all) < _SAME_INPUTS
        off_median = np.linalg.norm(visits.all, axis=1) > _NEAR_THE_MEDIAN
        repeats = off_median * same.sum(axis=1)
        apart = squared_distances(visits.all, boundary.points).mean(axis=1)
        chosen = repeats.argmax() if repeats.max() >= _REPEATS_OF_A_SCAN else apart.argmin()

        points, held = space.box_points(medians), space.axes.inputs[: -space.axes.temporal]
        points[:, held] = visits.points[chosen, held]
        requests = [replace(x, point=point) for x, point in zip(medians, points, strict=True)]
        return self._scan(requests, visits.clocks[same[chosen]])

    def _medians(self) -> list[Request]:
        u = np.zeros(self._inputs.size, self._inputs.dtype)
        return [Request(self._inputs, u, node) for node in self._nodes]

    def _scan(self, requests: list[Request], scanned: Array) -> Regions:
        """With a request at the centre of each window, and the clocks of those already made."""
        centres = self._visits.clocks_of(requests)[:, None]
        still_open = np.abs(centres - scanned).min(axis=1, initial=np.inf) > self._half
        return Regions(still_open, requests, np.abs(centres - centres.T) <= self._half)
