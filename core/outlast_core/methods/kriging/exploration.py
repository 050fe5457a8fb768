"""Calls where an unseen failure could hold the most probability: eq. 7.4 of docs/theory.md.

A surrogate that has seen a single smooth branch of a response can be both sure and wrong, so its
variance plays no part here. Each region below could hide an error that matters, and stays open
until some call lies in it. A call is due while it would close enough of the open regions. That
depends on the calls and the design, so earlier runs count for just what they show.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.kriging.half_spaces import HalfSpaces
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.protocols import Calls
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.settings import Settings

_BOUNDARY_POINTS, _WINDOWS = 128, 25  # regions of each kind
_NEIGHBOURS = 1 / 4  # of the boundary's points, whose mean gives its direction near each
_ADVERSE = 0.6  # of the way out to the boundary
_OPTIONS_AT_A_TIME = 8
_NEAR_THE_MEDIAN = 0.3  # standard deviations
_SAME_INPUTS = 1e-10  # a squared distance
_REPEATS_OF_A_SCAN = 3  # calls that differ in time alone; two may do so by chance
# Where learning is only taken up again, as to price a design anew, each distance need be covered
# only to this part, so that what was closed does not reopen by chance.
_STRICTNESS_AT_FIRST_STEP = 0.8

_Place = Literal["thought_safe", "at_the_boundary", "other"]


@dataclass(frozen=True)
class _Regions:
    open: Mask  # (regions,)
    requests: list[Request]
    closes: Mask  # (regions, requests)
    least_share: float = np.inf  # that is worth a call, if it is less than for other regions
    place: _Place = "other"  # where its requests lie

    def shares(self, still_open: Mask, least: float) -> Array:
        """Of all the regions, that each request closes; 0 if that is not worth a call."""
        shares = self.closes[still_open].sum(axis=0) / len(still_open)
        return np.where(shares >= min(least, self.least_share), shares, 0)


@dataclass(frozen=True)
class _Boundary:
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


class Exploration:
    def __init__(self, space: InputSpace, calls: Calls, settings: Settings) -> None:
        self._space, self._calls, self._settings = space, calls, settings
        self._asked: tuple[object, ...] = ()
        self._due: list[Request] = []
        # The coordinates of calls that were proposed: at the boundary; and, by mode, as safe.
        self._at_the_boundary: list[Array] = []
        self._thought_safe: dict[int, list[Array]] = defaultdict(list)

    def due(self, state: ConvergenceState, count: int) -> list[Request]:
        """Up to `count` calls, each allowing for those before it. The stopping rule asks first,
        and the acquisition then mostly asks the same."""
        answered = len(self._calls.answers)
        asked = (state.bound, state.final, state.first_step, count, answered, *state.pending)
        if asked != self._asked:
            self._asked, self._due = asked, self._chosen(state, count)
        return list(self._due)

    def _chosen(self, state: ConvergenceState, count: int) -> list[Request]:
        bound, space = state.bound, self._space
        if not (state.final and len(space.axes)):
            return []
        visits = Visits(space, bound.g.inputs, self._calls.answers, state.pending)
        boundaries = [_boundary(visits, bound, mode) for mode in _failing_modes(bound)]
        strictness = _STRICTNESS_AT_FIRST_STEP if state.first_step else 1.0
        half_spaces = partial(
            HalfSpaces, visits, bound, self._settings, strictness, late=not boundaries
        )
        spaces = half_spaces()
        kinds = [self._other_failures(spaces, strictness, count)]
        for mode, points in self._thought_safe.items() if self._settings.follow_surprises else ():
            surprises = visits.all[visits.among(points) & ~visits.safe[:, mode]]
            if len(surprises):
                own = spaces if mode == len(bound.pf) - 1 else half_spaces(mode=mode)
                kinds.append(self._behind_surprises(own, surprises, count))
                if not kinds[-1].closes[kinds[-1].open].any():  # the cause has been traced
                    kinds += self._junctions(own, surprises)
        kinds += [self._extrapolations(visits, boundary, strictness) for boundary in boundaries]
        if space.axes.temporal and not space.box.trajectory and boundaries:
            kinds.append(self._peaks_in_time(visits, bound, boundaries[-1], strictness))
            affordable = len(self._calls.answers) >= self._settings.scan_after
            if affordable and (findings := bound.surrogate.findings()).steady:
                kinds.append(self._peaks_behind_a_branch(visits, bound, strictness))
                if findings.irregular:
                    kinds.append(self._peaks_at_one_call(visits, bound, boundaries[-1], strictness))
        least = self._settings.least_explored_share / strictness**3

        still_open = [kind.open.copy() for kind in kinds]
        chosen: list[Request] = []
        while len(chosen) < count:
            pairs = zip(kinds, still_open, strict=True)
            shares = [kind.shares(rows, least) for kind, rows in pairs]
            best = int(np.argmax([share.max(initial=0) for share in shares]))
            if not shares[best].any():
                break
            index = int(shares[best].argmax())
            request = kinds[best].requests[index]
            # To ask for a call that has been made would start none, and so end learning.
            if visits.is_new(request):
                chosen.append(request)
                self._note(request, kinds[best].place, bound)
            still_open[best] &= ~kinds[best].closes[:, index]
        return chosen

    def _note(self, request: Request, place: _Place, bound: ErrorBound) -> None:
        """A member of a redundant system may fail unforeseen where the system stands. That way to
        fail counts wherever the other members fail too, so it is traced all the same."""
        coordinates = self._space.coordinates([request])[0]
        if place == "at_the_boundary":
            self._at_the_boundary.append(coordinates)
        elif place == "thought_safe":
            modes = [len(bound.pf) - 1]
            if not self._space.study.is_series:
                margins = bound.g.whether_counted_or_not().worst(request.u[None])[0]
                modes = np.flatnonzero(margins > 0).tolist()
            for mode in modes:
                self._thought_safe[mode].append(coordinates)

    def _other_failures(self, spaces: HalfSpaces, strictness: float, count: int) -> _Regions:
        settings, least = self._settings, self._settings.least_explored_share
        if spaces.can_be_closed:
            affordable = settings.exploring_price / len(self._calls.answers)
            least = min(max(affordable, settings.least_share_of_half_spaces), least)
        least /= strictness**3
        return _Regions(spaces.open, *spaces.candidates(count, least), least, "thought_safe")

    def _behind_surprises(self, spaces: HalfSpaces, surprises: Array, count: int) -> _Regions:
        """A corner that was thought safe has failed. A fit may put that down to the corner as a
        whole, so every half-space that could be the cause is worth a call."""
        suspects = spaces.suspects(surprises)
        return _Regions(suspects, *spaces.tests_of(suspects, count), 0, "thought_safe")

    def _junctions(self, spaces: HalfSpaces, surprises: Array) -> list[_Regions]:
        """The way to fail that a corner has shown may grow with the load of another. A fit takes
        that dependence from the branch that it knows, so it is tested between the two."""
        requests, closes = spaces.junctions(surprises)
        regions = _Regions(np.ones(len(requests), bool), requests, closes, 0, "thought_safe")
        return [regions] if requests else []

    def _extrapolations(self, visits: Visits, boundary: _Boundary, strictness: float) -> _Regions:
        """Each part of the boundary is an extrapolation until a call lies about as far out."""
        part = strictness * self._settings.boundary_reach
        still_open = ~boundary.reached(visits.all, part).any(axis=1)
        closes = boundary.reached(visits.of(boundary.requests), part)
        return _Regions(np.asarray(still_open), boundary.requests, closes)

    def _peaks_in_time(
        self, visits: Visits, bound: ErrorBound, boundary: _Boundary, strictness: float
    ) -> _Regions:
        """A peak could lie in any stretch of the life that no adverse call has looked at."""
        half, nodes = self._windows(bound, strictness)
        # Next to an earlier call, a difference can only be due to time.
        apart = squared_distances(visits.of(boundary.requests), visits.all).min(
            axis=1, initial=np.inf
        )
        options = [boundary.requests[index] for index in np.argsort(apart)[:_OPTIONS_AT_A_TIME]]
        requests = [Request(bound.g.inputs, each.u, node) for node in nodes for each in options]
        if not requests:
            return _Regions(np.zeros(1, bool), [], np.zeros((1, 0), bool))
        clocks = visits.clocks_of(requests)
        centres = clocks.reshape(len(nodes), -1)[:, :1]
        # The boundary is known by a sample, whose scatter must not undo the calls that it led to.
        adverse = boundary.is_near(visits.all, strictness)
        adverse |= visits.among(self._at_the_boundary)
        still_open = np.abs(centres - visits.clocks[adverse]).min(axis=1, initial=np.inf) > half
        closes = np.abs(centres - clocks) <= half
        closes &= boundary.is_near(visits.of(requests))
        return _Regions(still_open, requests, closes, place="at_the_boundary")

    def _peaks_behind_a_branch(
        self, visits: Visits, bound: ErrorBound, strictness: float
    ) -> _Regions:
        """The branch at the boundary may mask a peak of another, and a fit may put a peak down to
        the inputs. So the median realization is followed over the life, where only time differs."""
        (half, nodes), inputs = self._windows(bound, strictness), bound.g.inputs
        requests = [Request(inputs, np.zeros(inputs.size, inputs.dtype), node) for node in nodes]
        centres = visits.clocks_of(requests)[:, None]
        within = np.abs(centres - visits.clocks) <= half  # (stretches, visits)
        near = squared_distances(visits.of(requests), visits.all) < _NEAR_THE_MEDIAN**2
        at_the_median = np.any(near & within, axis=0)  # of its own time, since it may drift
        still_open = ~np.any(within & at_the_median, axis=1)
        return _Regions(np.asarray(still_open), requests, np.abs(centres - centres.T) <= half)

    def _peaks_at_one_call(
        self, visits: Visits, bound: ErrorBound, boundary: _Boundary, strictness: float
    ) -> _Regions:
        """A rough fit can put a peak down to the inputs of the few calls that met it, and at the
        median there may be no load for a peak to raise. So one call at the boundary is repeated
        over the life, with nothing changed but the time."""
        (half, nodes), inputs = self._windows(bound, strictness), bound.g.inputs
        same = squared_distances(visits.all, visits.all) < _SAME_INPUTS
        off_median = np.linalg.norm(visits.all, axis=1) > _NEAR_THE_MEDIAN
        repeats = off_median * same.sum(axis=1)
        apart = squared_distances(visits.all, boundary.points).mean(axis=1)
        chosen = repeats.argmax() if repeats.max() >= _REPEATS_OF_A_SCAN else apart.argmin()

        medians = [Request(inputs, np.zeros(inputs.size, inputs.dtype), node) for node in nodes]
        points, axes = self._space.box_points(medians), self._space.axes
        others = axes.inputs[: len(axes) - axes.temporal]
        points[:, others] = visits.points[chosen, others]
        requests = [replace(x, point=point) for x, point in zip(medians, points, strict=True)]
        centres = visits.clocks_of(requests)[:, None]
        still_open = np.abs(centres - visits.clocks[same[chosen]]).min(axis=1) > half
        return _Regions(still_open, requests, np.abs(centres - centres.T) <= half)

    def _windows(self, bound: ErrorBound, strictness: float) -> tuple[float, list[float]]:
        """Half the length of the stretches, as a part of the life; and the node at each centre."""
        half, last_node = self._settings.time_window / 2 / strictness, bound.g.nodes - 1
        centres = np.linspace(half * last_node, (1 - half) * last_node, _WINDOWS)
        return half, centres.round().tolist()


def _boundary(visits: Visits, bound: ErrorBound, mode: int) -> _Boundary:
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
    return _Boundary(requests, points, spacing, normals, offsets)


def _failing_modes(bound: ErrorBound) -> list[int]:
    """Those whose boundary matters."""
    matters = bound.goals.wanted & (np.minimum(bound.pf, 1 - bound.pf) > bound.allowed)
    matters[-1] |= bound.goals.floors[-1] == 0 and 0 < bound.pf[-1] < 0.5
    modes = np.flatnonzero(matters).tolist()
    return modes[-1:] if len(bound.g.study.limit_states) == 1 else modes
