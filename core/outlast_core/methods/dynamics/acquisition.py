"""Which lives to call, and when there have been enough: section 9.5 of docs/theory.md."""

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.methods.dynamics.calls import HistoryCalls
from outlast_core.methods.dynamics.free_runs import FreeRun
from outlast_core.methods.dynamics.model import DynamicModel
from outlast_core.methods.dynamics.spans import WHOLE_LIFE, Span
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.protocols import InitialDesign, StoppingRule
from outlast_core.methods.learning.space import Request
from outlast_core.settings import Settings

_NEARLY_DONE = 0.7  # of its allowed error: a mode below this makes no claim on the next call
# Times the error allowed: the least and the most probability that calls are drawn from.
_IN_QUESTION = np.array([3.0, 40.0])
_SPARE_DRAWS = 20  # in case some have been called before
_TYPICAL_LIVES = 16
_ALMOST = 0.15  # of a life's range, by which a call may fall short of the limit and still test it


class NearTheLimit:
    """Draws lives at random by their chance of being misjudged, so that each call is a fair test.

    Any one of them moves every coefficient, so there is little to gain from a choice among them.
    """

    def __init__(self, calls: HistoryCalls, rng: np.random.Generator) -> None:
        self._calls, self._rng = calls, rng

    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        bound = state.bound
        excesses = bound.error_weights.sum(axis=0)
        unfinished = excesses >= min(_NEARLY_DONE, bound.excess / 2)
        modes = np.flatnonzero(bound.goals.wanted & (unfinished | state.accurate)).tolist()
        limits = [(own, mode) for mode in modes for own in _by_span(bound, mode).values()]
        chances = np.column_stack([_chances(*limit) for limit in limits])
        with np.errstate(divide="ignore"):
            keys = np.log(chances.sum(axis=1)) + self._rng.gumbel(size=len(chances))
        requests: dict[bytes, Request] = {}
        for row in np.argsort(-keys)[: count + _SPARE_DRAWS]:
            own, mode = limits[chances[row].argmax()]
            node = float(own.nodes[row, mode])
            request = Request(bound.g.inputs, bound.sample.u[row], node)
            if len(requests) < count and self._calls.is_new(request):
                requests[request.u.tobytes()] = request
        return list(requests.values())


def _by_span(bound: ErrorBound, mode: int) -> dict[float, ErrorBound]:
    """The life's, and that up to the end of the worst period, by the share of the life."""
    if mode not in bound.worst_periods:
        return {WHOLE_LIFE: bound}
    (end, early), times = bound.worst_periods[mode], bound.g.grid.times
    return {WHOLE_LIFE: bound, float((end - times[0]) / np.ptp(times)): early}


def _chances(bound: ErrorBound, mode: int) -> Array:
    """By realization, adding up to 1. A surrogate that is very sure is taken to be less so. One
    that is very unsure is taken to be more so, or it would ask for ordinary lives, in which the
    outputs may never leave their floors."""
    sample = bound.sample
    distances = np.abs(np.minimum(sample.scores[:, mode], np.abs(sample.answered)))
    distances = np.where(sample.answered < 0, -sample.answered, distances)
    order = np.argsort(distances)
    passed = np.cumsum(sample.weights[order, mode])[:-1]
    last = np.searchsorted(passed, _IN_QUESTION * bound.allowed[mode])
    last = np.maximum(last, np.searchsorted(passed, 0, "right") + _TYPICAL_LIVES)
    narrowest, widest = distances[order[np.minimum(last, len(passed))]]
    width = float(np.clip(1, narrowest, widest)) or 1.0
    chances = sample.weights[:, mode] * special.ndtr(-distances / width)
    return chances / max(chances.sum(), 1e-300)


class TestedAtTheLimit:
    """Another rule is met, and enough calls have gone as far as the lives on the limit do.

    Equations that fit mild lives closely are sure of themselves, and may yet lack what only sets
    in near failure.
    """

    def __init__(
        self, rule: StoppingRule, model: DynamicModel, first: InitialDesign, settings: Settings
    ) -> None:
        self._rule, self._model, self._first, self._settings = rule, model, first, settings

    def met(self, state: ConvergenceState) -> bool:
        return self._rule.met(state) and (not state.final or self._is_tested(state.bound))

    def _is_tested(self, bound: ErrorBound) -> bool:
        assert self._model.latest is not None
        fewest, (_, records) = self._settings.fewest_tests_at_limit, self._model.latest
        if len(records.answers) < self._first.size + fewest:
            return False
        failing = bound.goals.wanted & (np.minimum(bound.pf, 1 - bound.pf) > bound.allowed)
        return all(
            self._calls_as_far(own, mode, end) >= fewest
            for mode in np.flatnonzero(failing).tolist()
            for end, own in _by_span(bound, mode).items()
        )

    def _calls_as_far(self, bound: ErrorBound, mode: int, end: float) -> float:
        """For the median life on this mode's limit, up to this share of it."""
        assert self._model.latest is not None
        dynamics, records = self._model.latest
        shares = (np.arange(_TYPICAL_LIVES) + 0.5) / _TYPICAL_LIVES
        rows = np.searchsorted(np.cumsum(_chances(bound, mode))[:-1], shares)
        run = FreeRun(dynamics, bound.g.inputs.values(bound.sample.u[rows]), len(rows))
        answered = records.during(Span(records.lives, end))
        reached = np.ones((len(rows), len(records.answers)), bool)
        for index, inequality in enumerate(dynamics.inequalities):
            decided = bound.leaves[rows, mode, None] == index
            for name in inequality.outputs:
                history, seen = run.outputs[name], answered.outputs[name]
                instants = run.worst_cases(end)[index].instants
                level = np.take_along_axis(history, instants[:, None], 1)
                slack = _ALMOST * dynamics.ranges[name].of(history)[:, None]
                within = (seen.min(axis=1) - slack <= level) & (level <= seen.max(axis=1) + slack)
                reached &= within | ~decided
        return float(np.median(reached.sum(axis=1)))
