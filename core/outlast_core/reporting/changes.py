"""How the probabilities of failure change with a parameter: eqs. 12.1 to 12.3 of docs/theory.md."""

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Mask
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.updating.inputs import UpdatedInputs
from outlast_core.reliability.samplers import Sample, sobol_normals
from outlast_core.reliability.smoothed import SampleMargins
from outlast_core.reliability.source import NEAR_FAILURE

_BLURRED_SHARE = 0.6  # of Pf lies within the blur, which then biases a slope by about 1%
_BLURS, _BINS = (1e-9, NEAR_FAILURE), 1024  # the range that is searched, in steps of about 2%
_LEAST_EVENNESS = 0.3  # of the density of margins next to zero; with less, the margin jumps there
_FEWEST_IN_BLUR, _FEWEST_FAILURES = 100, 300  # effective, for a slope that is good to a tenth
_MINOR = 0.25  # of the system's Pf: a rarer limit state adds little to the cost's slope
_MORE_IF_CONDITIONAL, _MORE_IF_COUNTED = 4, 5  # samples; each then tells less
_PART_OF_STEP = 1e-3


class Changes:
    """Evaluates about `most` of a sample for each change, which is (modes, checkpoints)."""

    def __init__(
        self,
        g: LimitStateFunction,
        sample: Sample,
        pf: Array,
        ends: Array | None,
        most: int,
        rng: np.random.Generator,
    ) -> None:
        at_hand = ends is None and not g.conditional
        found = (
            SampleMargins.unconditional(sample.worst[:, :, None])
            if at_hand
            else SampleMargins.of(g, sample.u, ends)
        )
        weights = _before_likelihoods(g, sample, found)
        self._ends, (self._blurs, even) = ends, _blurs(found, weights * found.counted, pf)
        # Whether a repair is made is a jump in the margin, however far that is from zero.
        self.smooth = even and not g.study.cost.inspection
        scaled = found.least / self._blurs[:, None]
        influences = 1.0 * (scaled[:, :, -1] < 0)  # (samples, modes)
        if self.smooth:
            influences = np.maximum(1 - scaled**2, 0).sum(axis=2) + g.conditional * influences
        sizes = (weights * found.likelihoods)[:, None] * influences
        most *= (
            _MORE_IF_COUNTED if not self.smooth else _MORE_IF_CONDITIONAL if g.conditional else 1
        )
        rows, chances = _thinned((sizes / np.maximum(sizes.sum(axis=0), 1e-300)).sum(axis=1), most)
        self._u, self._found, self._weights = (
            sample.u[rows],
            found.take(rows),
            weights[rows] / chances,
        )
        if self.smooth:  # a screened surrogate's margins depend a little on the rest of a block
            self._found = SampleMargins.of(g, self._u, ends)
        failures = self._weights * self._found.counted * (self._found.least[:, -1, -1] < 0)
        self.known = bool(len(rows)) and (self.smooth or _effective(failures) > _FEWEST_FAILURES)
        self._plain: tuple[Array, SampleMargins] | None = None
        if g.conditional:
            u = np.concatenate([u for u, _ in sobol_normals(g.inputs, most, rng)])
            self._plain = u, SampleMargins.of(g, u, None)

    def by_slopes(self, g: LimitStateFunction) -> Array:
        """Eq. 12.1: to first order, from the sample's own function to `g`."""
        moved = self._found.towards(SampleMargins.of(g, self._u, self._ends), _PART_OF_STEP)
        before, after = (x.failing(self._weights, self._blurs) for x in (self._found, moved))
        return (after - before) / _PART_OF_STEP - before * self._change_in_evidence(g)

    def by_counts(self, g: LimitStateFunction, opposite: LimitStateFunction) -> Array:
        """Eq. 12.3: what a step adds to the failures is what the opposite step takes from them."""
        found, (ahead, behind) = (
            self._found,
            (SampleMargins.of(x, self._u, self._ends) for x in (g, opposite)),
        )
        failed = (self._weights * found.likelihoods)[:, None, None] * _has_failed(found)
        pf = np.clip(failed.sum(axis=0), 1e-300, 1 - 1e-9)
        left = [(failed * _has_failed(each)).sum(axis=0) for each in (ahead, behind)]
        indices = special.ndtri(np.clip(left, 1e-3 * pf, pf))
        density = np.exp(-(special.ndtri(pf) ** 2) / 2) / np.sqrt(2 * np.pi)
        logs = np.log((ahead.likelihoods + 1e-300) / (behind.likelihoods + 1e-300)) / 2
        by_weight = np.tensordot(logs, failed, 1) - pf * self._change_in_evidence(g)
        return (indices[0] - indices[1]) * density + by_weight

    def _change_in_evidence(self, g: LimitStateFunction) -> float:
        """Relative."""
        if self._plain is None:
            return 0.0
        u, found = self._plain
        moved = found.towards(SampleMargins.of(g, u, None), _PART_OF_STEP)
        return float(moved.counted.sum() / found.counted.sum() - 1) / _PART_OF_STEP


def _has_failed(found: SampleMargins) -> Mask:
    return (found.least < 0) & ((found.past >= 0) & (found.findings < 0))[:, None, None]


def _before_likelihoods(g: LimitStateFunction, sample: Sample, found: SampleMargins) -> Array:
    """Weights that the likelihoods multiply, so that a change in those shows."""
    if not isinstance(g.inputs, UpdatedInputs):
        return sample.weights
    inputs = g.inputs
    kept = g.metered(lambda u: inputs.evidence(u).rejection, sample.u) < 0
    return np.where(kept, sample.weights / np.maximum(found.likelihoods, 1e-300), 0)


def _blurs(found: SampleMargins, weights: Array, pf: Array) -> tuple[Array, bool]:
    """Each mode's blur, and whether enough margins are spread evenly within them."""
    blurs, even = np.full(len(pf), NEAR_FAILURE), True
    for mode, distances in enumerate(np.abs(found.least[:, :, -1]).T):
        wanted = _BLURRED_SHARE * min(pf[mode], 1 - pf[mode])
        logs = np.log(distances.clip(*_BLURS))
        by_bin, edges = np.histogram(logs, _BINS, tuple(np.log(_BLURS)), weights=weights)
        within = np.append(0, np.cumsum(by_bin))
        if 0 < wanted < within[-1]:
            blurs[mode] = np.exp(np.interp(wanted, within, edges))
        inner, whole = (weights * (distances < part * blurs[mode]) for part in (1 / 3, 1))
        if wanted and pf[mode] >= _MINOR * pf[-1]:
            dense = inner.sum() > _LEAST_EVENNESS * whole.sum() / 3
            even &= bool(dense) and _effective(whole) > _FEWEST_IN_BLUR
    return blurs, even


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _thinned(sizes: Array, most: int) -> tuple[Indices, Array]:
    """About so many rows, by systematic sampling in proportion to size; and each one's chance."""
    chances = np.minimum(most * sizes / max(sizes.sum(), 1e-300), 1)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return rows, chances[rows]
