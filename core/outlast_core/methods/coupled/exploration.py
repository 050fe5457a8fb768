"""Calls that the surrogate's variance has no say in: section 10.4 of docs/theory.md.

A fit that has seen one smooth part of a response can be both sure and wrong about the rest. So no
sizeable part of where the lives go may be left without a call.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.coupled.estimator import Assessment, PathErrorEstimator
from outlast_core.methods.coupled.path_points import Kind, paths_of
from outlast_core.methods.coupled.requests import called_points, normal_scores, requests_for
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.protocols import Calls
from outlast_core.methods.learning.space import Request
from outlast_core.settings import Settings

# Ranges of quantiles along a direction: that in which a call closes a region, and that from which
# one is chosen. The second is the narrower, so that other lives do not reopen what was closed.
_TAIL = ((0.9, 1.0), (0.96, 1.0))
_WINDOWS = (((0.1, 0.4), (0.2, 0.3)), ((0.35, 0.65), (0.45, 0.55)), ((0.6, 0.9), (0.7, 0.8)))
_FAR_TAIL = ((0.985, 1.0), (0.995, 0.999))
_FAR_RADIUS = 2.4  # standard deviations; about where that tail begins
_MATTERS = 3.0  # times the error allowed: the probability of a tail that must not be missed
_ORDINARY_LIVES, _WIDENED_LIVES, _WIDENED_POINTS = 64, 512, 4000
_MOST_PAIRS = 64  # of inputs
_SAME_DESIGN = 0.6  # standard deviations of the calls: about a sixth of a range
_BELIEVED_AFTER, _MOST_PROBES = 4, 40  # calls in a region that is thought to give no answer

_Ranges = tuple[tuple[float, float], tuple[float, float]]
_Slab = tuple[Array, _Ranges, float]  # its direction, its ranges and its worth


@dataclass(frozen=True)
class _Regions:
    """Slabs across some points, which are also the candidates."""

    points: Array  # (points, the model's inputs)
    directions: Array  # (regions, inputs), on the points' normal scores
    closing: Array  # (regions, 2): the range of a projection in which a call closes it
    closes: Mask  # (regions, points): those to choose from
    worth: Array  # (regions,): a call is due if those that it would close add up to 1
    without_load: int | None = None  # the input that must be just zero for a call to count

    def open(self, called: Array) -> Mask:
        """A call for quite another design does not count."""
        fixed = np.ptp(self.points, axis=0) == 0
        apart = np.abs(called - self.points[0])[:, fixed]
        here = np.all(apart <= _SAME_DESIGN * called.std(axis=0)[fixed], axis=1)
        if self.without_load is not None:
            here &= called[:, self.without_load] == 0
        projections = self.directions @ normal_scores(called[here], self.points).T
        return np.asarray(~_within(projections, self.closing).any(axis=1))


class PathExploration:
    def __init__(self, estimator: PathErrorEstimator, calls: Calls, settings: Settings) -> None:
        self._estimator, self._calls, self._settings = estimator, calls, settings
        self._regions: tuple[Assessment, list[_Regions]] | None = None
        self._probes: set[bytes] = set()

    def due(self, state: ConvergenceState, count: int) -> list[Request]:
        """Up to `count` calls, each allowing for those before it."""
        if not state.final:
            return []
        assessment = self._estimator.latest
        if self._regions is None or self._regions[0] is not assessment:
            self._regions = assessment, _regions_of(assessment, self._settings)
        called = called_points(self._calls.answers, state.pending)
        known, kinds = len(called), self._regions[1]
        while len(called) < known + count:
            gains = [(kind.worth * kind.open(called)) @ kind.closes for kind in kinds]
            best = max(range(len(kinds)), key=lambda index: gains[index].max(), default=None)
            if best is not None and gains[best].max() >= 1:
                options = kinds[best].points[gains[best] == gains[best].max()]
                point = _furthest(options, called, kinds[best].points)
            elif len(options := self._to_probe(assessment)):
                point = _furthest(options, called, np.vstack([options, called]))
                self._probes.add(point.tobytes())
            else:
                break
            if (called == point).all(axis=1).any():
                break
            called = np.vstack([called, point])
        return requests_for(assessment.g.inputs, called[known:])

    def _to_probe(self, assessment: Assessment) -> Array:
        """Runs that failed by chance may look like a region. One that matters is believed only
        when several calls in a row have failed in it."""
        bound, points = assessment.bound, assessment.unanswered.points
        probes = [x for x in self._calls.answers if x.inputs.tobytes() in self._probes]
        latest = [x.has_outputs for x in probes[-_BELIEVED_AFTER:]]
        believed = len(latest) == _BELIEVED_AFTER and not any(latest)
        matters = np.any(bound.unknown_below + bound.unknown_above > bound.allowed / _MATTERS)
        return points if matters and not believed and len(probes) < _MOST_PROBES else points[:0]


def _regions_of(assessment: Assessment, settings: Settings) -> list[_Regions]:
    g, surfaces, rng = assessment.g, assessment.surfaces, np.random.default_rng(0)
    paths = paths_of(g, g.inputs.draw(_ORDINARY_LIVES, rng))
    ordinary = paths.drawn(rng, surfaces.loaded)
    groups = [ordinary.points[ordinary.kinds != Kind.DECISIVE]]
    for along in (each.along for each in assessment.influences):
        groups.append(along.points[along.kinds != Kind.DECISIVE])
        if surfaces.in_margins:
            groups.append(along.points[along.kinds == Kind.DECISIVE])
    regions = [_across(points, settings, rng) for points in groups if len(points)]
    # That the outputs vanish without a load is tested at the ends of the other inputs.
    for load in surfaces.loads if regions else ():
        unloaded = np.vstack(groups) * (np.arange(groups[0].shape[1]) != load)
        regions.append(replace(_regions(unloaded, _tails(unloaded, _TAIL)), without_load=load))
    if surfaces.in_margins or (g.study.model and g.study.model.collapse_on_failure):
        regions += _far_tails(assessment, rng)
    return regions


def _across(points: Array, settings: Settings, rng: np.random.Generator) -> _Regions:
    """The tails and windows of each input, and the corners of each pair."""
    axes = np.eye(points.shape[1])[np.ptp(points, axis=0) > 0]
    slabs = _tails(points, _TAIL) + [(axis, x, 1.0) for axis in axes for x in _WINDOWS]
    pairs = list(combinations(axes, 2))
    pairs = [pairs[index] for index in rng.permutation(len(pairs))[:_MOST_PAIRS]]
    worth = min(1 / (settings.least_explored_share * 4 * max(len(pairs), 1)), 1.0)
    signs = list(product((1, -1), repeat=2))
    slabs += [(i * a + j * b, _TAIL, worth) for a, b in pairs for i, j in signs]
    return _regions(points, slabs)


def _far_tails(assessment: Assessment, rng: np.random.Generator) -> list[_Regions]:
    """Where one instant can fail a life, each input's rare extremes count too."""
    g, bound = assessment.g, assessment.bound
    probability = min(_MATTERS * float(bound.allowed[bound.goals.wanted].min()), 0.5)
    widening = max(-float(special.ndtri(probability)) / _FAR_RADIUS, 1.0)
    paths = paths_of(g, widening * g.inputs.draw(min(_WIDENED_LIVES, g.block), rng))
    points = paths.points[paths.lived & assessment.surfaces.loaded(paths.points)]
    points = rng.permutation(points)[:_WIDENED_POINTS]
    return [_regions(points, _tails(points, _FAR_TAIL))] if len(points) else []


def _tails(points: Array, ranges: _Ranges) -> list[_Slab]:
    axes = np.eye(points.shape[1])[np.ptp(points, axis=0) > 0]
    return [(sign * axis, ranges, 1.0) for axis in axes for sign in (1, -1)]


def _regions(points: Array, slabs: list[_Slab]) -> _Regions:
    directions = np.array([slab[0] for slab in slabs]).reshape(-1, points.shape[1])
    projections = directions @ normal_scores(points, points).T
    edges = [
        np.quantile(row, slab[1], method="nearest")
        for row, slab in zip(projections, slabs, strict=True)
    ]
    closing, choosing = np.reshape(edges, (-1, 2, 2)).transpose(1, 0, 2)
    closing[np.array([ranges[0][1] == 1 for _, ranges, _ in slabs], bool), 1] = np.inf
    worth = np.array([slab[2] for slab in slabs])
    return _Regions(points, directions, closing, _within(projections, choosing), worth)


def _within(projections: Array, ranges: Array) -> Mask:
    return (projections >= ranges[:, :1] - 1e-9) & (projections <= ranges[:, 1:] + 1e-9)


def _furthest(options: Array, called: Array, among: Array) -> Array:
    squares = squared_distances(normal_scores(options, among), normal_scores(called, among))
    return options[squares.min(axis=1).argmax()]
