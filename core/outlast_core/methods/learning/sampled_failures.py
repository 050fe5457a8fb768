"""The failures that the final sampling found on a surrogate: section 7.6 of docs/theory.md.

That sampling searches more widely than a step of learning does. Where it finds failures that the
error bound's realizations passed by, no call has tested them, and they may be an extrapolation.
"""

from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.methods.learning.error_bound import ErrorBound, error_bound
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.misclassification import classified
from outlast_core.reliability.source import Source
from outlast_core.settings import Settings

_DRAWN = 1024  # samples, of which importance sampling makes about a third fail


@dataclass(frozen=True)
class SampledFailures:
    g: LimitStateFunction  # for its grid, which is finer than that of learning
    u: Array
    weights: Array
    tests: int
    settings: Settings
    rng: np.random.Generator

    @classmethod
    def of(
        cls, source: Source, tests: int, settings: Settings, rng: np.random.Generator
    ) -> "SampledFailures | None":
        failures = source.near_failure(_DRAWN, 0.0, rng)
        if not len(failures.u):
            return None
        return cls(source.g, failures.u, failures.weights, tests, settings, rng)

    def bound_if_large(self, bound: ErrorBound) -> ErrorBound | None:
        """Their own bound, by the surrogate of `bound`, if they alone are over the error allowed,
        and far over its own. Being one side of the boundary, they should hold half of that."""
        g = LimitStateFunction(self.g.study, self.g.design, bound.g.margins, self.g.grid)
        weights = np.outer(self.weights, np.ones(len(bound.pf)))
        sample = classified(g, bound.surrogate, self.u, weights, bound.sample.resolution)
        own = error_bound(
            g, bound.surrogate, bound.goals, sample, self.tests, self.settings, self.rng
        )
        scatter = self.settings.sampled_failure_excess * min(bound.excess, 1)
        return own if own.excess > max(scatter, 1) else None
