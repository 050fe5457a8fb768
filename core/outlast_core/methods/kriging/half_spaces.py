"""Half-spaces in which another way to fail could hide: section 7.3 of docs/theory.md.

Such a way cuts off a half-space, more or less, and few inputs bring it about. It is closed by a
call in it that does not fail. A call at a corner, with several inputs at their extremes, lies in
many at once. But another way to fail often needs a load that drives the known one too, and a call
that is safe for want of that load proves nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.kriging.kernels import squared_distances
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.error_bound import ErrorBound, draw_by_weight
from outlast_core.methods.learning.space import Request
from outlast_core.parallel import slices
from outlast_core.settings import Settings

# Corners are chosen to close these very ones, so a quarter as many would show too few left open.
_HALF_SPACES = 3072
_SUSPECTS = 768  # of those, that may explain a surprise: each one is then worth a call
_CORNERS, _NEAREST_POINTS = 170, 85
_MATTERS = 3.0  # times the error allowed: the probability of a half-space that must not be missed
_LEAST_RADIUS = 1.5  # standard deviations
_INPUTS_OF_A_BRANCH = (1, 2, 2, 3)  # each as likely
_ONE_TIME = 0.25  # of the life: most failures within this part of it come at one time
_SLIGHTLY_OUTSIDE = 0.05  # of the life: a call so near to that time counts as made at it
_MOST_FAILURES = (0.1, 0.5, 0.9)  # quantiles of their times: the first, the median, the last
_FAILURES = 128  # that show which inputs drive the known way to fail
_SLIGHTLY_INSIDE, _JUST_INSIDE = 0.95, 1.1  # of the radius: where one begins, and a call in it
_MOST_CHANGES, _CHANGES_TRIED = 8, 8  # in improving a corner; and at a time, for whether it is safe
_OTHER_WAY = 0.5  # the cosine under which a known failure lies in another direction than a surprise
_JUNCTIONS = (1 / 3, 2 / 3)  # of the way from the one direction to the other
_AT_A_JUNCTION = 1.0  # standard deviations


def _radius(bound: ErrorBound) -> float:
    """In standard deviations: a way to fail that lies further out does not matter."""
    probability = min(_MATTERS * float(bound.allowed[bound.goals.wanted].min()), 0.5)
    return max(-float(special.ndtri(probability)), _LEAST_RADIUS)


def known_failures(bound: ErrorBound) -> tuple[Array, Array, Array]:
    """Some of the system's: their u, their worst nodes, and the share that each stands for."""
    sample = bound.sample
    failing = sample.weights[:, -1] * (sample.scores[:, -1] < 0)
    rows, shares = draw_by_weight(failing, _FAILURES, np.random.default_rng(0))
    return sample.u[rows], sample.nodes[rows, -1], shares


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


@dataclass(frozen=True)
class Stretch:
    """A part of the life."""

    node: int  # at which its calls are made
    visited: Mask  # the visits that lie in it


class HalfSpaces:
    """A point is given by its `levels`: how many radii it goes along each input's unit move.

    Only calls in the `stretch` count; the known failures give one if there is none.
    To be safe is not to fail in this `mode`.
    """

    def __init__(
        self,
        visits: Visits,
        bound: ErrorBound,
        settings: Settings,
        strictness: float,
        *,
        stretch: Stretch | None,
        mode: int = -1,
    ) -> None:
        self._visits, self._g = visits, bound.g.whether_counted_or_not()
        self._strictness, self._settings, self._mode = strictness, settings, mode
        self._failures, self._failure_nodes, self._shares = known_failures(bound)
        stretch = stretch or self._most_telling_stretch(bound.surrogate.findings().hides_peaks)
        self._node = stretch.node
        self._moves = _radius(bound) * visits.unit_moves(self._node)  # (inputs, numbers in u)
        self._rng = np.random.default_rng(0)
        self.open: Mask = np.zeros(_HALF_SPACES, bool)
        if not len(self._moves):
            return
        sparse = self._rng.standard_normal((_HALF_SPACES, len(self._moves)))
        sparse *= self._some_inputs(self._rng.choice(_INPUTS_OF_A_BRANCH, _HALF_SPACES))
        self._nearest = sparse / np.linalg.norm(sparse, axis=1, keepdims=True)
        self._median = self._placed(0 * sparse[:1])  # which may drift over the life
        self._normals = self._placed(self._nearest) - self._median
        squares = np.square(self._normals).sum(axis=1, keepdims=True)
        self._offsets = strictness * _SLIGHTLY_INSIDE * squares
        self._loads = self._shared_loads()
        safe_calls = visits.all[visits.safe[:, mode] & stretch.visited]
        self.open = ~np.any(self._contain(visits.normal_scores(safe_calls)), axis=1)

    @property
    def can_be_closed(self) -> bool:
        """With many more inputs than a call may move, each corner closes about as few."""
        return len(self._moves) <= 2 * self._settings.most_extremes

    def candidates(self, count: int, least_share: float) -> tuple[list[Request], Mask]:
        """Calls that are thought safe, and which half-spaces each closes: (half-spaces, calls).
        The best `count` in turn are improved, unless less than `least_share` is open."""
        if self.open.mean() < least_share:
            return [], np.zeros((_HALF_SPACES, 0), bool)
        extremes = self._rng.integers(1, self._settings.most_extremes + 1, _CORNERS)
        corners = self._rng.choice([-1.0, 1.0], (_CORNERS, len(self._moves)))
        corners *= self._some_inputs(extremes)
        return self._best_among(corners, self.open, count, least_share)

    def suspects(self, surprises: Array) -> Mask:
        """The open half-spaces that could explain these failed calls, the latest first."""
        suspects, explained = self.open & (np.arange(_HALF_SPACES) < _SUSPECTS), False
        for holds in self._contain(self._visits.normal_scores(surprises)).T[::-1]:
            if np.any(suspects & holds):
                suspects, explained = suspects & holds, True
        return suspects & explained

    def tests_of(self, suspects: Mask, count: int) -> tuple[list[Request], Mask]:
        """As `candidates`, but moving no more inputs than it takes, so that a failure tells."""
        return self._best_among(self._nearest[:0], suspects, count, 1 / _HALF_SPACES)

    def junctions(self, surprises: Array) -> tuple[list[Request], Mask]:
        """Calls between these failed ones and the other known failures, where no call has been and
        all is thought safe; and which of them each makes needless: (calls, calls)."""
        visits, directions = self._visits, []
        for surprise in _unit(visits.normal_scores(surprises) - self._median):
            others = self._shares * (_unit(self._failure_scores) @ surprise < _OTHER_WAY)
            if others.any():
                known = _unit(others @ self._failure_scores)
                directions += [part * surprise + (1 - part) * known for part in _JUNCTIONS]
        if not directions:
            return [], np.zeros((0, 0), bool)
        by_level = self._placed(np.eye(len(self._moves))) - self._median  # (inputs, axes)
        levels = _JUST_INSIDE * _unit(np.array(directions) @ np.linalg.pinv(by_level))
        apart = squared_distances(self._placed(levels), visits.normal_scores(visits.all))
        levels = levels[(apart.min(axis=1) > _AT_A_JUNCTION**2) & self._usable(levels)]
        points = self._placed(levels) if len(levels) else levels
        return self._requests(levels), squared_distances(points, points) <= _AT_A_JUNCTION**2

    @cached_property
    def _failure_scores(self) -> Array:
        """(failures, axes)."""
        if not len(self._shares):
            return self._median[:0]
        return self._visits.normal_scores(self._visits.placed(self._failures, self._failure_nodes))

    def _requests(self, levels: Array) -> list[Request]:
        return [Request(self._g.inputs, u, self._node) for u in self._u(levels)]

    def _best_among(
        self, corners: Array, still_open: Mask, count: int, least_share: float
    ) -> tuple[list[Request], Mask]:
        # Where every corner would fail, there is still a half-space's own nearest point.
        nearest = _JUST_INSIDE * self._nearest[still_open][:_NEAREST_POINTS]
        levels = np.vstack([corners, nearest])
        levels = levels[self._usable(levels)]
        closes, still_open = self._closes(levels), still_open.copy()
        for _ in range(count if len(levels) and self.can_be_closed else 0):
            if still_open.mean() < least_share:
                break
            best = self._improved(levels[closes[still_open].sum(axis=0).argmax()], still_open)
            levels, closes = np.vstack([levels, best]), np.hstack([closes, self._closes(best)])
            still_open &= ~closes[:, -1]
        return self._requests(levels), closes

    def _most_telling_stretch(self, flat: bool) -> Stretch:
        """If the known failures come at one time, as at a peak or at the end, that time is a load
        which another way to fail may share. Else the one that calls have visited least.

        Calls at other times count too, unless a `flat` output hides a peak from them.
        """
        visits, every = self._visits, np.ones(len(self._visits.all), bool)
        if len(self._shares):
            nodes = np.repeat(self._failure_nodes, np.round(_FAILURES * self._shares).astype(int))
            early, middle, late = np.quantile(nodes, _MOST_FAILURES)
            if late - early < _ONE_TIME * (self._g.nodes - 1):
                node = round(float(middle))
                if not flat or node == self._g.nodes - 1:
                    return Stretch(node, every)
                during = range(math.floor(early), math.ceil(late) + 1)
                return Stretch(node, visits.about(during, _SLIGHTLY_OUTSIDE))
        return Stretch(visits.least_visited_node(), every)

    def _improved(self, levels: Array, still_open: Mask) -> Array:
        """(1, inputs): by changing one input at a time, while that closes more."""
        inputs, best = len(levels), levels[None]
        closed = self._closes(best)[still_open].sum()
        changes = np.arange(3 * inputs)
        for _ in range(_MOST_CHANGES):
            options = np.repeat(best, len(changes), axis=0)
            options[changes, changes // 3] = changes % 3 - 1
            gains = self._closes(options)[still_open].sum(axis=0) - closed
            gains *= np.count_nonzero(options, axis=1) <= self._settings.most_extremes
            order = np.argsort(-gains, kind="stable")[: min(np.sum(gains > 0), _CHANGES_TRIED)]
            order = order[self._usable(options[order])]
            if not len(order):
                break
            best, closed = options[order[:1]], closed + gains[order[0]]
        return best

    def _shared_loads(self) -> Array:
        """(half-spaces, axes): the axis that each needs, as 1 or -1 towards the known failures.
        It is drawn by its importance to those, and is none of the half-space's own."""
        loads = np.zeros_like(self._normals)
        places = self._rng.random(_HALF_SPACES) / self._settings.needing_a_load
        if not len(self._shares):
            return loads
        centre = self._shares @ self._failure_scores
        # If failures lie all around, their centre is near the median, and no input is a load.
        importances = np.square(centre) / max(centre @ centre, 1)
        axes = np.searchsorted(np.cumsum(importances), places)
        needing = np.flatnonzero(axes < len(centre))
        loads[needing, axes[needing]] = np.sign(centre[axes[needing]])
        return loads * (np.abs(self._normals) < -self._settings.least_load)

    def _contain(self, scores: Array) -> Mask:
        """(half-spaces, points), from the points' normal scores."""
        loaded = self._loads @ scores.T >= self._settings.least_load / self._strictness
        return (self._normals @ (scores - self._median).T >= self._offsets) & loaded

    def _some_inputs(self, counts: Indices) -> Mask:
        """(points, inputs): so many at random for each."""
        ranks = self._rng.random((len(counts), len(self._moves))).argsort(axis=1)
        return ranks < counts[:, None]

    def _u(self, levels: Array) -> Array:
        return (levels @ self._moves).astype(self._g.inputs.dtype)

    def _placed(self, levels: Array) -> Array:
        """In normal scores. By their values, a long tail would outweigh every other input."""
        blocks = (self._u(levels[rows]) for rows in slices(len(levels), self._g.block))
        points = [self._visits.placed(u, np.full(len(u), self._node)) for u in blocks]
        return self._visits.normal_scores(np.vstack(points))

    def _closes(self, levels: Array) -> Mask:
        if not len(levels):
            return np.zeros((_HALF_SPACES, 0), bool)
        return self._contain(self._placed(levels))

    def _usable(self, levels: Array) -> Mask:
        if not len(levels):
            return np.zeros(0, bool)
        new = self._visits.are_new(self._u(levels), np.full(len(levels), self._node))
        return new & (self._g.worst(self._u(levels / self._strictness))[:, self._mode] > 0)
