"""The band of margins within which a sample counts as partly failed (theory.md, section 4.2).

A margin that runs away, as a crack does, passes zero so fast that a band of fixed width holds next
to no samples. The count is then a staircase, and has no slope. Such a margin is first mapped, by
its own quantiles, to one that is evenly spread about zero. No sign changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.reliability.smoothed import SampleMargins, smooth_step

BLUR = 0.1  # spreads of margin, to either side of zero
# Of Pf: a band that holds under the first is widened to hold the second on either side, as an
# ordinary one does at a beta of 2.
_TOO_THIN, _SIDE_SHARE = 0.1, 0.2
_FEWEST_IN_SIDE = 16  # samples, from which to take its median
_KNOTS = np.linspace(-BLUR, BLUR, 5)
# A margin that jumps has nothing near zero to even out. It shows by a side whose nearer half takes
# up over this part of its width.
_MOST_NEARER_HALF = 0.75
_MOST_BIAS = 0.02  # of Pf, on the sample itself


@dataclass(frozen=True)
class Evening:
    """By mode, the margins that are mapped to `_KNOTS`. Other modes stay as they are."""

    knots: Mapping[int, Array]

    @classmethod
    def fitted(cls, found: SampleMargins, weights: Array) -> "Evening":
        counted = weights * found.counted
        fits = (_knots(margins, counted) for margins in found.least[:, :, -1].T)
        return cls({mode: knots for mode, knots in enumerate(fits) if knots is not None})

    def __call__(self, found: SampleMargins) -> SampleMargins:
        if not self.knots:
            return found
        least = found.least.astype(np.float64)
        for mode, knots in self.knots.items():
            least[:, mode] = np.interp(least[:, mode], knots, _KNOTS)
        return replace(found, least=least)


def _knots(margins: Array, weights: Array) -> Array | None:
    """None if the plain band serves, or if no other would."""
    failed = margins < 0
    pf = float(weights @ failed)
    rarer = min(pf, float(weights.sum()) - pf)
    if weights @ (np.abs(margins) < BLUR) >= _TOO_THIN * rarer:
        return None
    # Most failures may be held at a state's bound, where they tell nothing.
    free = failed & (margins > margins.min())
    share = min(_SIDE_SHARE * rarer, float(weights @ free))
    below = _median_and_end(-margins[free], weights[free], share)
    above = _median_and_end(margins[~failed], weights[~failed], share)
    if below is None or above is None:
        return None
    knots = np.array([*-below[::-1], 0, *above])
    smoothed = weights @ smooth_step(-np.interp(margins, knots, _KNOTS) / BLUR)
    return knots if abs(smoothed - pf) < _MOST_BIAS * rarer else None


def _median_and_end(distances: Array, weights: Array, share: float) -> Array | None:
    """Of the samples nearest to zero that have this much weight."""
    order = np.argsort(distances)
    places = np.searchsorted(np.cumsum(weights[order])[:-1], [share / 2, share])
    if places[1] < _FEWEST_IN_SIDE:
        return None
    knots = distances[order[places]]
    return knots if 0 < knots[0] < _MOST_NEARER_HALF * knots[1] else None
