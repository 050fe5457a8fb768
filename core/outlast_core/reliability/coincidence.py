"""Importance sampling for pulses that fail a structure by acting together: eq. 2.10.

The ordinary density raises each process's largest pulse, wherever in the life that falls. A
component here picks one arrival, and raises whatever acts at that instant.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.model.inputs import Inputs
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.importance import TIME_BINS, Importance
from outlast_core.reliability.samplers import ImportanceSampler, Sample, sobol_normals
from outlast_core.reliability.subset import failure_margin
from outlast_core.uncertainty.pulses import PulseTrain

_FITS, _ITERATIONS = 2, 6  # each fit is to a sample from the last
_MOST_TERMS = 1e5  # arrivals times processes, for one realization
_FIT_SAMPLES, _FIT_TERMS, _FEWEST_FAILURES = 600, 4e6, 30
# The ordinary density's share. It holds the defensive components; and if it earns more, it will do.
_LEAST_ORDINARY, _MOST_ORDINARY = 0.25, 0.6
_LEAST_SHARE = 0.03  # of a component that is kept
_EVEN_TIMING = 0.5  # as much again as this is spread over the whole life


@dataclass(frozen=True)
class _Component:
    anchor: str  # the process one of whose arrivals is picked
    share: float
    shift: Array  # of the leading numbers
    lifts: Array  # of the standard score of each pulse process, and then of each Gaussian path
    timing: Array  # the odds of an arrival in each part of the life


@dataclass(frozen=True)
class _Arrivals:
    """What acts at each arrival of one process: (realizations, arrivals), after (loads,)."""

    within: Mask
    nodes: Indices  # the one that follows
    bins: Indices
    acting: Array  # 1 or 0
    scores: Array  # 0 for a load that is not acting

    @classmethod
    def of(
        cls, inputs: Inputs, u: Array, trains: Mapping[str, PulseTrain], anchor: str
    ) -> "_Arrivals":
        times, instants = inputs.grid.times, trains[anchor].arrivals
        within, instants = instants <= times[-1], np.minimum(instants, times[-1])
        nodes, rows = np.searchsorted(times, instants), np.arange(len(u))[:, None]
        acting, scores = np.empty((2, len(trains) + len(inputs.gaussian_drivers), *nodes.shape))
        for load, (name, train) in enumerate(trains.items()):
            if name == anchor:
                acting[load], scores[load] = within, train.scores
                continue
            latest = _latest(train.arrivals, instants, times)
            flat = latest + train.arrivals.shape[1] * rows
            acting[load] = (latest >= 0) & (instants < train.ends.take(flat))
            scores[load] = train.scores.take(flat)
        for load, (columns, paths) in enumerate(inputs.gaussian_drivers, len(trains)):
            acting[load] = (nodes > 0) & within  # a Wiener path cannot be lifted at its start
            scores[load] = paths.draw(u[:, columns])[rows, nodes]
        scores *= acting
        return cls(within, nodes, nodes * TIME_BINS // len(times), acting, scores)

    def chances(self, component: _Component) -> Array:
        """Of each arrival's being picked; all 0 where there is none."""
        odds = component.timing[self.bins] * self.within
        return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)

    def terms(self, component: _Component, leading: Array) -> Array:
        """Each arrival's term in the component's density, over the standard normal one."""
        shift, lifts = _resized(component.shift, leading.shape[1]), component.lifts
        logs = np.tensordot(lifts, self.scores, 1) - np.tensordot(lifts**2 / 2, self.acting, 1)
        logs += (leading @ shift - shift @ shift / 2)[:, None]
        chances = self.chances(component)
        # With no arrival, only the leading numbers are shifted.
        none = ~self.within[:, 0]
        chances[none, 0], logs[none, 0] = 1, leading[none] @ shift - shift @ shift / 2
        return chances * np.exp(np.minimum(logs, 600))


@dataclass(frozen=True)
class CoincidenceImportance(ImportanceSampler):
    ordinary: Importance
    components: tuple[_Component, ...]

    @property
    def missed(self) -> Array:
        return self.ordinary.missed

    @property
    def ordinary_share(self) -> float:
        return 1 - sum(component.share for component in self.components)

    def unseen(self, samples: int) -> Array:
        return self.ordinary.unseen(max(int(self.ordinary_share * samples), 1))

    def draw(self, g: LimitStateFunction, count: int, rng: np.random.Generator) -> Iterator[Array]:
        edges = np.cumsum([component.share for component in self.components])
        for u, uniform in sobol_normals(g.inputs, count, rng, spare=1):
            chosen = np.searchsorted(edges, uniform[:, 0])
            for index, component in enumerate(self.components):
                if np.any(rows := chosen == index):
                    u[rows] = _lifted(g.prior_inputs, u[rows], component, rng)
            if others := int(np.sum(chosen == len(edges))):
                u[chosen == len(edges)] = np.concatenate(list(self.ordinary.draw(g, others, rng)))
            yield u

    def ratios(self, g: LimitStateFunction, u: Array) -> Array:
        densities = self.ordinary_share / self.ordinary.ratios(g, u)
        for rows in slices(len(u), g.block):
            arrivals = _arrivals(g.prior_inputs, u[rows], {x.anchor for x in self.components})
            leading = u[rows, : g.inputs.leading].astype(np.float64)
            for each in self.components:
                densities[rows] += each.share * arrivals[each.anchor].terms(each, leading).sum(
                    axis=1
                )
        return 1 / densities


def fitted_to_coincidences(
    g: LimitStateFunction,
    ordinary: Importance,
    failures: Sample,
    count: int,
    rng: np.random.Generator,
) -> tuple[Importance | CoincidenceImportance, Sample]:
    """The density and failures from it, as they were if pulses fail no better together."""
    inputs, sampler = g.prior_inputs, CoincidenceImportance(ordinary, ())
    loads = len(inputs.pulses) + len(inputs.gaussian_drivers)
    terms = loads * sum(pulses.size // 2 for pulses in inputs.pulses.values())
    given, most = failures, int(min(_FIT_SAMPLES, _FIT_TERMS / terms))
    for _ in range(_FITS if terms < _MOST_TERMS else 0):
        by_mode = [np.flatnonzero(x)[:most] for x in failure_margin(failures.worst).T[:-1] < 0]
        fitted = {
            mode: _components(g, ordinary, failures.take(rows), mode)
            for mode, rows in enumerate(by_mode)
            if len(rows) >= _FEWEST_FAILURES
        }
        # Each limit state has the part that it has of the ordinary density's failures.
        total = max(sum(len(by_mode[mode]) for mode in fitted), 1)
        components = [
            replace(each, share=each.share * len(by_mode[mode]) / total)
            for mode, found in fitted.items()
            for each in found
        ]
        share = sum(each.share for each in components)
        if share < 1 - _MOST_ORDINARY:
            return ordinary, given
        factor = min((1 - _LEAST_ORDINARY) / share, 1)
        kept = (
            replace(x, share=factor * x.share) for x in components if x.share > _LEAST_SHARE * share
        )
        sampler = CoincidenceImportance(ordinary, tuple(kept))
        drawn = Sample.join(list(sampler.replicate(g, count, rng)))
        failures = drawn.take(np.flatnonzero((failure_margin(drawn.worst) < 0).any(axis=1)))
    return (sampler, failures) if sampler.components else (ordinary, given)


def _components(
    g: LimitStateFunction, ordinary: Importance, failures: Sample, mode: int
) -> list[_Component]:
    """One for each pulse process, by expectation-maximization beside the ordinary density. It
    starts from the arrivals that last came before each failure."""
    inputs, u = g.prior_inputs, failures.u
    weights = np.minimum(failures.weights, failures.weights.mean() * np.sqrt(len(u)))
    weights, leading = weights / weights.sum(), u[:, : inputs.leading].astype(np.float64)
    arrivals, others = _arrivals(inputs, u, set(inputs.pulses)), 1 / ordinary.ratios(g, u)
    blocks = slices(len(u), g.block)
    worst = np.concatenate(
        [g.histories(u[r], failures.worst[r]).worst_node[:, mode] for r in blocks]
    )
    before = {
        n: np.where(x.within & (x.nodes <= worst[:, None]), x.nodes, -1)
        for n, x in arrivals.items()
    }
    last = np.max([nodes.max(axis=1) for nodes in before.values()], axis=0).clip(0)
    terms = {name: 1.0 * (nodes == last[:, None]) for name, nodes in before.items()}
    rest = 0.1 * np.ones(len(u))
    for _ in range(_ITERATIONS):
        total = rest + sum(each.sum(axis=1) for each in terms.values())
        components = [
            _maximized(inputs, name, arrivals[name], each * (weights / total)[:, None], leading)
            for name, each in terms.items()
        ]
        terms = {x.anchor: x.share * arrivals[x.anchor].terms(x, leading) for x in components}
        rest = others * max(1 - sum(each.share for each in components), _LEAST_SHARE)
    return components


def _maximized(
    inputs: Inputs, anchor: str, arrivals: _Arrivals, responsibilities: Array, leading: Array
) -> _Component:
    share = max(float(responsibilities.sum()), 1e-300)
    shift = responsibilities.sum(axis=1) @ leading / share
    shift[[inputs.overall_column(name) for name in inputs.pulses]] = 0  # the lifts do their work
    sums, acted = (np.tensordot(x, responsibilities, 2) for x in (arrivals.scores, arrivals.acting))
    timing = np.bincount(arrivals.bins.ravel(), responsibilities.ravel(), TIME_BINS) / share
    lifts = sums / np.maximum(acted, _LEAST_SHARE * share)
    return _Component(anchor, share, shift, lifts, timing + _EVEN_TIMING / TIME_BINS)


def _lifted(inputs: Inputs, u: Array, component: _Component, rng: np.random.Generator) -> Array:
    trains, rows = inputs.pulse_trains(u), np.arange(len(u))
    anchor = {component.anchor: trains[component.anchor]}
    passed = np.cumsum(_Arrivals.of(inputs, u, anchor, component.anchor).chances(component), axis=1)
    picked = (passed[:, :-1] < rng.random((len(u), 1)) * passed[:, -1:]).sum(axis=1)
    instant = trains[component.anchor].arrivals[rows, picked]
    lifts = component.lifts * (instant <= inputs.grid.times[-1])[:, None]
    u[:, : inputs.leading] += _resized(component.shift, inputs.leading).astype(u.dtype)
    for load, (name, train) in enumerate(trains.items()):
        scores, columns = train.scores.copy(), inputs.columns[name]
        latest = (train.arrivals <= instant[:, None]).sum(axis=1) - 1
        acting = (latest >= 0) & (instant < train.ends[rows, latest])
        scores[rows, latest] += lifts[:, load] * acting
        overall = inputs.overall_column(name)
        u[:, columns], u[:, overall] = inputs.pulses[name].with_scores(
            u[:, columns], u[:, overall], train, scores
        )
    nodes = np.searchsorted(inputs.grid.times[:-1], instant)
    for load, (columns, paths) in enumerate(inputs.gaussian_drivers, len(trains)):
        u[:, columns] += (lifts[:, load] * (nodes > 0)).astype(u.dtype)[:, None] * paths.rows(nodes)
    return u


def _arrivals(inputs: Inputs, u: Array, anchors: set[str]) -> dict[str, _Arrivals]:
    trains = inputs.pulse_trains(u)
    return {name: _Arrivals.of(inputs, u, trains, name) for name in trains if name in anchors}


def _latest(arrivals: Array, instants: Array, times: Array) -> Indices:
    """Row by row, the index of the last arrival at or before each instant; -1 if there is none."""
    span, rows = times[-1] - times[0], np.arange(len(arrivals))[:, None]
    ordered = (np.minimum(arrivals, times[-1] + span) + 3 * span * rows).ravel()
    # Unlike `searchsorted`, it starts from its last answer, which is quick for instants in order.
    places = np.interp(instants + 3 * span * rows, ordered, np.arange(len(ordered)), left=-1)
    return places.astype(np.intp) - arrivals.shape[1] * rows


def _resized(shift: Array, size: int) -> Array:
    """A grid with other events has more leading numbers, or fewer."""
    return np.pad(shift[:size], (0, max(size - len(shift), 0)))
