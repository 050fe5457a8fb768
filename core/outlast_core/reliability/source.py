"""What an estimate was sampled from, so that other questions can be put to it."""

from dataclasses import dataclass, replace

import numpy as np

from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.reliability.posterior import Posterior
from outlast_core.reliability.samplers import Sample, Sampler

NEAR_FAILURE = 0.3  # spreads of margin, within which a realization tells of slopes


@dataclass(frozen=True)
class Source:
    g: LimitStateFunction
    sampler: Sampler
    posterior: Posterior | None
    # As from `near_failure` with `NEAR_FAILURE`, for some of the estimate's own replicates; and how
    # many samples those had in all.
    kept: tuple[Sample, ...] = ()
    kept_of: int = 0

    def near_failure(self, count: int, within: float, rng: np.random.Generator) -> Sample:
        """Of one more replicate, those with a margin under `within`, and their final weights."""
        parts = self.sampler.replicate(self.g, count, rng)
        sample = Sample.join([part.under(within) for part in parts])
        sample = replace(sample, worst=sample.worst.astype(np.float64))
        return self.posterior.weighted(self.g, sample) if self.posterior else sample
