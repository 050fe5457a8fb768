"""What a realization must meet to count in a conditional study."""

from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.updating.evidence import Evidence


@dataclass(frozen=True)
class Conditions:
    """Z of eq. (11.1). Margins are negative where it holds."""

    past: Array  # (samples,): the system's least margin up to `time.now`, or infinity
    evidence: Evidence | None

    @property
    def findings(self) -> Array:
        if self.evidence is None:
            return np.full(len(self.past), -np.inf)
        return self.evidence.findings.max(axis=1, initial=-np.inf)

    @property
    def margin(self) -> Array:
        """What has failed or is rejected does not count, even if its other margins are unknown."""
        rejection = self.evidence.rejection if self.evidence else -np.inf
        parts = np.array(np.broadcast_arrays(-self.past, self.findings, rejection))
        known = np.fmax.reduce(parts)
        return np.where(known >= 0, known, parts.max(axis=0))
