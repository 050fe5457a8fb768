"""The Monte Carlo population that a learning function picks from and a published rule looks at."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.space import Request
from outlast_core.model.nodes import values_at
from outlast_core.reliability.estimate import Z_95

_FEWEST_MEMBERS = 1e4
_SHORTLIST = 20  # members for each call of a batch
_LIFE_IN_DEVIATIONS = 3.0  # how far apart the two ends of the life count as being


class Population:
    """A member is a realization as seen by one mode, at the instant and the inequality that decide
    it. Arrays run over the members, unless they say otherwise.

    The realizations are drawn in strata, and thinned to the density of a plain sample that is
    large enough for the tolerance; so a rare event needs no population of millions.
    """

    def __init__(self, bound: ErrorBound) -> None:
        self.bound, sample, goals = bound, bound.sample, bound.goals
        weights = sample.weights * (sample.answered[:, None] > 0)
        # By mode: one less the cumulative confidence level.
        self.misclassified = (weights * special.ndtr(-np.abs(sample.scores))).sum(axis=0)
        sizes = np.maximum(Z_95**2 / (goals.tolerance * bound.allowed), _FEWEST_MEMBERS)
        self._kept = bound.uniforms[:, None] < weights * sizes * goals.wanted
        self._rows, self.modes = np.nonzero(self._kept)
        self.scores = np.abs(sample.scores[self._kept])  # U

    @cached_property
    def deviations(self) -> Array:
        """The surrogate's, as a share of the margin's own spread between realizations."""
        sample = self.bound.sample
        return sample.deviations[self._kept] / self.bound.g.scales[sample.leaves[self._kept]]

    @property
    def densities(self) -> Array:
        """Of the random variables, in standard normal space, up to a factor."""
        variables = self.bound.sample.u[self._rows, : len(self.bound.g.study.random)]
        squares = (variables.astype(np.float64) ** 2).sum(axis=1)
        return np.exp((squares.min() - squares) / 2)

    def values(self) -> Values:
        sample = self.bound.sample
        return values_at(self.bound.g.inputs, sample.u[self._rows], sample.nodes[self._kept])

    def largest(self, by_member: Array) -> Array:
        """By mode; zero for one without members."""
        largest = np.zeros(len(self.misclassified))
        np.maximum.at(largest, self.modes, by_member)
        return largest

    def requests(self, members: Indices) -> list[Request]:
        sample, inputs = self.bound.sample, self.bound.g.inputs
        pairs = zip(self._rows[members], sample.nodes[self._kept][members].tolist(), strict=True)
        return [Request(inputs, sample.u[row], node) for row, node in pairs]


LearningFunction = Callable[[Population], Array]  # the more a member is worth a call, the larger


def _in_error(population: Population) -> Mask:
    by_mode = population.bound.error_weights.sum(axis=0)
    return by_mode >= min(1, by_mode.max())


class BestMembers:
    """The acquisition of a learning function: its best member among the `unfinished` modes and,
    for a batch, runners-up that lie far from it and from the calls in flight."""

    def __init__(
        self, function: LearningFunction, unfinished: Callable[[Population], Mask] = _in_error
    ) -> None:
        self._function, self._unfinished = function, unfinished

    def propose(self, state: ConvergenceState, count: int) -> list[Request]:
        population = Population(state.bound)
        members = np.flatnonzero(self._unfinished(population)[population.modes])
        if not len(members):
            return []
        order = np.argsort(-self._function(population)[members], kind="stable")
        shortlist = population.requests(members[order[: _SHORTLIST * (count + len(state.pending))]])
        variables = len(state.bound.g.study.random)

        def place(request: Request) -> Array:
            return np.append(request.u[:variables], _LIFE_IN_DEVIATIONS * request.share_of_life)

        places, chosen = np.array([place(request) for request in shortlist]), []
        apart = np.full(len(shortlist), np.inf)
        for request in state.pending:
            apart = np.minimum(apart, np.linalg.norm(places - place(request), axis=1))
        for _ in range(count):
            chosen.append(int(apart.argmax()))
            apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
        return [shortlist[index] for index in dict.fromkeys(chosen)]
