"""What the default calls next, and when it stops: section 7 of docs/theory.md."""

from dataclasses import replace

import numpy as np

from outlast_core.methods.kriging.exploration import Exploration
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import draw_by_weight
from outlast_core.methods.learning.protocols import Acquisition, Calls
from outlast_core.methods.learning.space import InputSpace, Request, are_new
from outlast_core.methods.learning.variance_reduction import most_informative
from outlast_core.settings import Settings

_CANDIDATES = 400
_EVENING = 0.25  # a power that spreads the weights over more realizations, in the same order
_REALIZATIONS_PER_CALL = 2  # effective ones, from which a batch can be chosen as they are
_NEARLY_DONE = 0.7  # of its allowed error: a mode below this makes no claim on the next call


class VarianceReduction:
    """Among realizations drawn by their error weights, those that remove the most of them."""

    def __init__(self, space: InputSpace, calls: Calls, rng: np.random.Generator) -> None:
        self._space, self._calls, self._rng = space, calls, rng

    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        bound, inputs = state.bound, state.bound.g.inputs
        by_mode = bound.error_weights.sum(axis=0)
        weights = bound.error_weights * (by_mode >= min(_NEARLY_DONE, bound.excess / 2))
        if count > max(
            bound.effective_size / _REALIZATIONS_PER_CALL, 1
        ):  # too few hold the error to fill a batch
            weights = weights**_EVENING
        drawn, shares = draw_by_weight(weights.ravel(), _CANDIDATES, self._rng)
        if not len(drawn) or count < 1:
            return []
        rows, modes = np.divmod(drawn, weights.shape[1])
        pending = [request for request in state.pending if _is_comparable(request, state)]
        last_node = len(inputs.grid.times) - 1
        u = np.vstack([bound.sample.u[rows], *(request.u for request in pending)])
        nodes = np.append(bound.nodes[rows, modes], [x.share_of_life * last_node for x in pending])
        leaves = np.append(bound.leaves[rows, modes], np.full(len(pending), -1))

        visited = self._space.visited(self._calls.answers, state.pending)
        new = are_new(self._space.coordinates_at(inputs, u, nodes), visited)
        sources = bound.surrogate.error_sources(inputs, u, nodes, leaves)
        shares = np.append(shares, np.zeros(len(pending)))
        chosen = most_informative(sources, shares, count, new, len(pending))
        return [Request(inputs, u[index], float(nodes[index])) for index in chosen]


def _is_comparable(request: Request, state: ConvergenceState) -> bool:
    inputs = state.bound.g.inputs
    return request.inputs.design == inputs.design and request.inputs.size == inputs.size


class Exploring:
    """Explores once the surrogate is nearly good enough to say what is safe, and else learns."""

    def __init__(self, learning: Acquisition, exploration: Exploration, settings: Settings) -> None:
        self._learning, self._exploration, self._settings = learning, exploration, settings

    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        # The larger the batch, the likelier it is to be the last.
        nearly_done = state.bound.excess < self._settings.explore_below * np.sqrt(max(count, 1))
        requests = self._learning.propose(state, min(count, 1)) if state.unconfirmed else []
        may_explore = state.accurate or state.true_calls_are_cheaper or nearly_done
        if may_explore and len(requests) < count:
            in_flight = replace(state, pending=[*state.pending, *requests])
            requests += self._exploration.due(in_flight, count - len(requests))
        if state.accurate and requests and not state.gaps:  # only idle workers are worth filling
            count = min(count, state.bound.g.study.analysis.batch - len(state.pending))
        if len(requests) < count:
            bound, pending = state.gaps or state.bound, [*state.pending, *requests]
            in_flight = replace(state, bound=bound, pending=pending)
            requests += self._learning.propose(in_flight, count - len(requests))
        return requests


class ErrorBoundMet:
    """The error is within the tolerance, or true calls would get it there sooner; and nothing is
    left to explore."""

    def __init__(self, exploration: Exploration) -> None:
        self._exploration = exploration

    def met(self, state: ConvergenceState) -> bool:
        done = (state.accurate and not state.unconfirmed) or state.true_calls_are_cheaper
        return done and not state.gaps and not self._exploration.due(state, 1)
