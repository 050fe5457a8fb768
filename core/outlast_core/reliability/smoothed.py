"""Probabilities that change smoothly with a parameter, on a fixed sample: eqs. 4.3 and 12.2."""

from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.model.limit_state import LimitStateFunction

_UNDEFINED, _FURTHEST = -50.0, 1e6  # the margin of a sample that has none; and a cap on any
_CONDITION_BLUR = 0.02  # spreads; narrow, since failure may lie in a thin layer beside a finding


@dataclass(frozen=True)
class SampleMargins:
    """Arrays run over the samples first."""

    least: Array  # (samples, modes, checkpoints): the least margin so far, from `time.now` on
    past: Array  # the system's least margin up to `time.now`
    findings: Array  # negative if all hold
    likelihoods: Array  # of the other observations, up to a factor

    @classmethod
    def of(cls, g: LimitStateFunction, u: Array, ends: Array | None) -> "SampleMargins":
        """Without `ends`, the one checkpoint is the end of the life."""
        if not g.conditional:
            least = g.worst(u)[:, :, None] if ends is None else g.worst_until(u, ends)
            return cls.unconditional(least)

        def columns(block: Array) -> Array:
            margins = g.node_margins(block)
            conditions, least = g.conditions(block, margins), g.least_until(margins, ends)
            evidence = conditions.evidence
            likelihoods = evidence.weights * evidence.chances if evidence else np.ones(len(block))
            others = [conditions.past, conditions.findings, np.nan_to_num(likelihoods)]
            return np.column_stack([least.reshape(len(block), -1), *others])

        found = g.metered(columns, u)
        least = found[:, :-3].reshape(len(u), len(g.study.modes), -1)
        return cls(_capped(least), _capped(found[:, -3]), _capped(found[:, -2]), found[:, -1])

    @classmethod
    def unconditional(cls, least: Array) -> "SampleMargins":
        far = np.full(len(least), _FURTHEST)
        return cls(_capped(least), far, -far, np.ones(len(least)))

    def take(self, rows: Indices) -> "SampleMargins":
        return SampleMargins(*(x[rows] for x in vars(self).values()))

    def towards(self, other: "SampleMargins", part: float) -> "SampleMargins":
        """That part of the way, which makes a finite difference a derivative."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return SampleMargins(*(here + part * (there - here) for here, there in pairs))

    @property
    def counted(self) -> Array:
        """The factor on each sample's weight for what is known."""
        return self._observed * smooth_step(self.past / _CONDITION_BLUR)

    def failing(self, weights: Array, blur: Array | float) -> Array:
        """(modes, checkpoints): the weight that counts and has failed. `blur` may go by mode."""
        blur = np.reshape(blur, (-1, 1))
        near = np.flatnonzero((self.least[:, :, -1:] < blur).any(axis=(1, 2)))
        least, past = self.least[near], self.past[near, None, None]
        # A product of two steps would overrate a thin layer between the past and the future.
        failed = smooth_step(-np.minimum(least, past) / blur) - smooth_step(-past / blur)
        return np.tensordot((weights * self._observed)[near], failed, 1)

    @property
    def _observed(self) -> Array:
        return self.likelihoods * smooth_step(-self.findings / _CONDITION_BLUR)


def smooth_step(x: Array) -> Array:
    """From 0 at -1 to 1 at 1, with no kink."""
    rise = np.clip((x + 1) / 2, 0, 1)
    return rise * rise * (3 - 2 * rise)


def _capped(margins: Array) -> Array:
    return np.clip(np.nan_to_num(margins, nan=_UNDEFINED), -_FURTHEST, _FURTHEST)
