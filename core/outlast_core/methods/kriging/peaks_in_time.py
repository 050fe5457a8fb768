"""Stretches of the life in which a peak could hide from a model of single instants: section 7.3 of
docs/theory.md."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.kriging.half_spaces import Stretch, known_failures
from outlast_core.methods.kriging.regions import Boundary, Regions
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.model.inputs import Inputs
from outlast_core.parallel import slices

_INSTANTS = 85  # at which a call may be made, where time is continuous
_OPTIONS_AT_A_TIME = 8
_NEAR_THE_MEDIAN = 0.3  # standard deviations
_SAME_INPUTS = 1e-10  # a squared distance
_SAME_TIME = 1e-6  # of the life
_SAME_PF = 0.1  # relative: another way to fail that holds more moves the boundary
_REPEATS_OF_A_SCAN = 3  # calls that differ in time alone; two may do so by chance


def share_of_life_failed(bound: ErrorBound) -> float:
    """The mean over the known failures. It is 1 if time plays no part in them."""
    u, _, shares = known_failures(bound)
    if not len(u):
        return 0.0
    g = bound.g.whether_counted_or_not()
    blocks = (u[rows] for rows in slices(len(u), g.block))
    failed = [g.histories(x, g.worst(x)).failed_now[:, -1].mean(axis=1) for x in blocks]
    return float(shares @ np.concatenate(failed))


def stretches(visits: Visits, inputs: Inputs, longest: float) -> list[Stretch]:
    """Equal parts of the life, none over `longest` of it unless its instants lie further apart."""
    times, parts = inputs.grid.times, int(np.ceil(1 / longest))
    middles = times[0] + (np.arange(parts) + 0.5) / parts * (times[-1] - times[0])
    nodes = np.unique(np.abs(times[:, None] - middles).argmin(axis=0)).tolist()
    median = np.zeros(inputs.size, inputs.dtype)
    clocks = visits.clocks_of([Request(inputs, median, node) for node in nodes])
    nearest = np.abs(visits.clocks[:, None] - clocks).argmin(axis=1)
    return [Stretch(node, nearest == index) for index, node in enumerate(nodes)]


class AdverseCalls:
    """Those near the boundary. It is known by a sample, whose scatter must not undo them. So one
    counts for good if it was `proposed` there, and otherwise until Pf or the design changes."""

    def __init__(self) -> None:
        self.proposed: list[Array] = []  # coordinates
        self._found: list[Array] = []
        self._design: object = None
        self._pf = np.inf

    def among(
        self, visits: Visits, bound: ErrorBound, boundary: Boundary, strictness: float
    ) -> Mask:
        design, pf = bound.g.design, float(bound.pf[-1])
        if design != self._design or abs(pf - self._pf) > _SAME_PF * pf:
            self._found, self._design, self._pf = [], design, pf
        found = boundary.is_near(visits.all) | visits.among(self._found)
        self._found = list(visits.coordinates[found])
        return found | boundary.is_near(visits.all, strictness) | visits.among(self.proposed)


class TimeScans:
    """Each gives the calls of one kind that leave no stretch over `longest` of the life without
    such a call."""

    def __init__(self, visits: Visits, inputs: Inputs, longest: float, strictness: float) -> None:
        self._visits, self._inputs, self._strictness = visits, inputs, strictness
        self._longest, times = longest, inputs.grid.times
        nodes: Array = np.arange(len(times), dtype=float)
        if inputs.grid.continuous:
            nodes = np.interp(np.linspace(times[0], times[-1], _INSTANTS), times, nodes)
        median = np.zeros(inputs.size, inputs.dtype)
        self._medians = [Request(inputs, median, node) for node in nodes.tolist()]
        self._clocks = visits.clocks_of(self._medians)

    def at_the_boundary(self, boundary: Boundary, adverse: Mask) -> Regions:
        """A peak could lie wherever no `adverse` visit has looked."""
        visits, due = self._visits, self._due(adverse)
        # Next to an earlier call, a difference can only be due to time.
        squares = squared_distances(visits.of(boundary.requests), visits.all)
        nearest = np.argsort(squares.min(axis=1, initial=np.inf))[:_OPTIONS_AT_A_TIME]
        requests = [replace(x, u=boundary.requests[index].u) for x in due for index in nearest]
        if not requests:
            return _one_call_each([])
        closes = np.eye(len(due), dtype=bool).repeat(len(nearest), axis=1)
        closes &= boundary.is_near(visits.of(requests))
        return Regions(np.ones(len(due), bool), requests, closes, place="at_the_boundary")

    def at_the_median(self) -> Regions:
        """The branch at the boundary may mask a peak of another, and a fit may put a peak down to
        the inputs. So the median realization is followed over the life, where only time differs."""
        visits = self._visits
        # Of each call's own time, since it may drift.
        own = np.abs(visits.clocks[:, None] - self._clocks).argmin(axis=1)
        apart = np.linalg.norm(visits.all - visits.of(self._medians)[own], axis=1)
        return _one_call_each(self._due(apart < _NEAR_THE_MEDIAN))

    def at_one_call(self, boundary: Boundary, space: InputSpace, among: Mask) -> Regions:
        """A rough fit can put a peak down to the inputs of the few calls that met it, and at the
        median there may be no load for a peak to raise. So one call at the boundary, from `among`
        these visits, is repeated over the life with nothing changed but the time."""
        visits = self._visits
        same = squared_distances(visits.all, visits.all) < _SAME_INPUTS
        off_median = np.linalg.norm(visits.all, axis=1) > _NEAR_THE_MEDIAN
        repeats = (among & off_median) * same.sum(axis=1)
        apart = squared_distances(visits.all, boundary.points).mean(axis=1)
        begun = repeats.max() >= _REPEATS_OF_A_SCAN
        chosen = repeats.argmax() if begun else np.where(among, apart, np.inf).argmin()

        due = self._due(same[chosen])
        points, held = space.box_points(due), space.axes.inputs[: -space.axes.temporal]
        points[:, held] = visits.points[chosen, held]
        return _one_call_each([replace(x, point=at) for x, at in zip(due, points, strict=True)])

    def _due(self, scanned: Mask) -> list[Request]:
        """The median at the fewest times that divide evenly what these visits leave too long."""
        clocks, made = self._clocks, self._visits.clocks[scanned]
        wanted = []
        for start, end in pairwise(np.sort([clocks.min(), *made, clocks.max()])):
            if end - start > self._longest / self._strictness:
                parts = int(np.ceil((end - start) / self._longest))
                wanted += np.linspace(start, end, parts + 1)[1:-1].tolist()
        instants = sorted({int(np.abs(clocks - clock).argmin()) for clock in wanted})
        # Fixed instants may lie further apart than that.
        new = np.abs(clocks[:, None] - made).min(axis=1, initial=np.inf) > _SAME_TIME
        return [self._medians[instant] for instant in instants if new[instant]]


def _one_call_each(requests: list[Request]) -> Regions:
    return Regions(np.ones(len(requests), bool), requests, np.eye(len(requests), dtype=bool))
