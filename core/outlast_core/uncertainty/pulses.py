"""Loads that arrive as a Poisson stream. A pulse replaces any that still acts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Design, Indices, Mask
from outlast_core.formulas import Formula
from outlast_core.uncertainty.distributions import Distribution
from outlast_core.uncertainty.exponentials import from_log_cdf, log_cdf
from outlast_core.uncertainty.paths import Course, Paths, positive
from outlast_core.uncertainty.processes import PulseProcess

# It is mostly a large pulse that matters, so a small one must be rarer to outrank it.
_LEAST_EXTREME_SCORE = -1.0


@dataclass(frozen=True)
class PulseTrain:
    """The pulses as events. Arrays are (samples, pulses), and may run on past the end of life."""

    arrivals: Array
    ends: Array  # when each stops acting, at the latest as the next arrives
    scores: Array  # the sizes as standard normals
    distribution: Distribution  # of the sizes

    @cached_property
    def sizes(self) -> Array:
        """A sampler's density does without them."""
        return self.distribution.from_normal(self.scores)


@dataclass(frozen=True)
class PulseLevels:
    """The load as a step function."""

    edges: Array  # (samples, edges), in order
    sizes: Array  # (samples, edges + 1): before the first edge and after each; NaN for the base
    base: Formula

    def between(self, start: float, end: float) -> "PulseLevels":
        """The edges within these instants. Rows with fewer are filled up with `end`."""
        passed = (self.edges <= start).sum(axis=1, keepdims=True)
        inside = (self.edges < end).sum(axis=1, keepdims=True) - passed
        columns, last = np.arange(inside.max() + 1), self.edges.shape[1]
        edges = np.take_along_axis(self.edges, np.minimum(passed + columns[:-1], last - 1), axis=1)
        sizes = np.take_along_axis(self.sizes, np.minimum(passed + columns, last), axis=1)
        return replace(self, edges=np.where(columns[:-1] < inside, edges, end), sizes=sizes)


class Pulses(Paths):
    """With `stretched`, a node shows the most extreme pulse that arrived in the step before it.

    That lets a grid see pulses far shorter than its step, and is right only for a response without
    memory (theory.md, section 3.3).
    """

    takes_overall = True

    def __init__(
        self, process: PulseProcess, design: Design, times: Array, *, stretched: bool = True
    ) -> None:
        self._process, self._design, self._times = process, design, times
        self._stretched = stretched
        self._rate = positive(process.rate, design)
        self.duration = positive(process.duration, design) if process.duration else np.inf
        self.expected = expected = self._rate * (times[-1] - times[0])
        self._count = int(expected + 8 * np.sqrt(expected) + 12)  # exceeded less than once in 1e13
        self._usual_count = int(expected + 4.5 * np.sqrt(expected) + 4)  # and this, once in 1e5
        self.size = 2 * self._count

    def train(self, course: Course) -> PulseTrain:
        u, start, end = course.u, self._times[0], self._times[-1]
        for count in (self._usual_count, self._count):
            gaps = log_cdf(u[:, :count]) / -self._rate
            if self.duration == np.inf:
                gaps[:, 0] = 0  # a sustained load acts from the start
            arrivals = start + np.cumsum(gaps, axis=1)
            if np.all(arrivals[:, -1] > end):
                break
        within = arrivals <= end
        used = int(within.sum(axis=1).max(initial=1))
        arrivals, within = arrivals[:, :used], within[:, :used]
        scores = self.scores(u, course.overall, within)
        size = self._process.size.at({**self._design, "t": np.minimum(arrivals, end)})
        ends = arrivals + self.duration
        ends[:, :-1] = np.minimum(ends[:, :-1], arrivals[:, 1:])
        return PulseTrain(arrivals, ends, scores, size)

    def scores(self, u: Array, overall: Array, within: Mask) -> Array:
        """The sizes of the first pulses as standard normals, given which arrive within the life."""
        # Uniform numbers over their greatest are independent of it, so it can be drawn apart.
        logs = log_cdf(u[:, self._count : self._count + within.shape[1]])
        logs = np.minimum(logs - greatest_logarithm(logs, within), 0)
        logs += log_cdf(overall) / np.maximum(within.sum(axis=1, keepdims=True), 1)
        return from_log_cdf(logs)

    def with_scores(
        self, u: Array, overall: Array, train: PulseTrain, scores: Array
    ) -> tuple[Array, Array]:
        """The numbers of a course like `u`, and its `overall`, whose pulses have these scores."""
        within, u = train.arrivals <= self._times[-1], u.copy()
        sizes = u[:, self._count : self._count + scores.shape[1]]
        old, new = log_cdf(sizes), log_cdf(scores)
        old_most, most = greatest_logarithm(old, within), greatest_logarithm(new, within)
        sizes[within] = from_log_cdf((new - most + old_most)[within])
        counts = within.sum(axis=1)
        return u, np.where(counts > 0, from_log_cdf(counts * most[:, 0]), overall)

    def levels(self, train: PulseTrain) -> PulseLevels:
        edges, sizes = train.arrivals, np.broadcast_to(train.sizes, train.arrivals.shape)
        if self.duration < np.inf:
            # A pulse that the next one cuts short gives way to that one, not to the base.
            after = np.full(sizes.shape, np.nan)
            after[:, :-1] = np.where(train.ends[:, :-1] < edges[:, 1:], np.nan, sizes[:, 1:])
            edges = np.stack([edges, train.ends], axis=2).reshape(len(edges), -1)
            sizes = np.stack([sizes, after], axis=2).reshape(len(edges), -1)
        sizes = np.hstack([np.full((len(edges), 1), np.nan), sizes])
        return PulseLevels(edges, sizes, self._process.base)

    def at_instants(self, train: PulseTrain, sample: int, instants: Array) -> Array:
        """One sample's true load at any instants."""
        latest = np.searchsorted(train.arrivals[sample], instants, side="right") - 1
        acting = (latest >= 0) & (instants < train.ends[sample, latest])
        base = self._process.base({**self._design, "t": instants})
        return np.where(acting, train.sizes[sample, latest], base)

    def prepare(self, course: Course) -> Array:
        return self.on_grid(self.train(course), course.nodes)

    def on_grid(self, train: PulseTrain, nodes: Indices | None, *, to_ends: bool = True) -> Array:
        """With `to_ends`, a stretched pulse also reaches the node nearest to its end."""
        if nodes is None:
            return self._on_nodes(train, self._times, to_ends)
        values = self._on_nodes(train, self._times[nodes], to_ends)
        return values[:, np.searchsorted(nodes, np.arange(len(self._times)))]

    def _on_nodes(self, train: PulseTrain, times: Array, to_ends: bool) -> Array:
        """(samples, times). A spare last column takes the pulses that come after the end."""
        rows = np.arange(len(train.arrivals))[:, None]
        next_node = np.searchsorted(times, train.arrivals)
        latest = np.full((len(rows), len(times) + 1), -1)
        latest[rows, next_node] = np.arange(next_node.shape[1])
        latest = np.maximum.accumulate(latest, axis=1)
        flat = latest + next_node.shape[1] * rows
        acting = (latest >= 0) & (np.append(times, np.inf) < train.ends.take(flat))
        base = self._process.base({**self._design, "t": np.append(times, times[-1])})
        values = np.where(acting, np.take(train.sizes, flat), base)
        if self._stretched:
            # Of several that are shown at one node the last written stays.
            order = np.argsort(np.abs(train.scores - _LEAST_EXTREME_SCORE), axis=1)
            order += next_node.shape[1] * rows
            shown_at = [next_node, _last_node(train, times, next_node)] if to_ends else [next_node]
            places = np.stack([(x + values.shape[1] * rows).take(order) for x in shown_at], axis=2)
            values.put(places, np.repeat(np.take(train.sizes, order), len(shown_at)))
        return values[:, :-1]


def greatest_logarithm(logarithms: Array, within: Mask) -> Array:
    """(samples, 1): among the pulses within the life; that of nearly 0 if there are none."""
    return logarithms.max(axis=1, keepdims=True, where=within, initial=-700)


def _last_node(train: PulseTrain, times: Array, first_node: Indices) -> Indices:
    """The node nearest to each pulse's end, where it meets the weakest structure. Always taking
    the node before would lose half a step of degradation."""
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, train.ends)
    return np.maximum(nearest, first_node)
