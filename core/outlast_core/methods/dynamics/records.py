"""Answers side by side, and what of each is worth fitting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.methods.dynamics.histories import Inequality, Lives, Outputs, Ranges
from outlast_core.methods.dynamics.identification.signals import Trajectories
from outlast_core.methods.dynamics.spans import Span
from outlast_core.model.evaluator import Answer

# An error is measured against the range that its life has covered so far, plus this part of the
# life's whole range; which is taken as at most the usual one, and at least the second part of that.
_EARLY_SIZE, _QUIET_LIFE = 0.2, 0.1
# Equations that cannot follow all of a life should follow its peaks, which get most of the weight.
_CALM_INSTANT, _PEAK_POWER = 0.1, 4
_LONG_STAY = 0.25  # of a life: an extreme that two lives keep for so long is a floor or a ceiling
_BETWEEN_LIVES = 0.3  # of the spread of its first value: the least usual range of an output


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays have shape (lives, instants). An answer without outputs has NaN for them."""

    inequalities: Sequence[Inequality]
    answers: Sequence[Answer]
    lives: Lives
    outputs: Outputs
    within: Mask  # a life with fewer instants than another repeats its last

    @cached_property
    def margins(self) -> list[Array]:
        lives = self.lives
        return [each.margins(lives.values, self.outputs, lives.shape) for each in self.inequalities]

    @cached_property
    def worst(self) -> list[Array]:
        """By inequality, (lives,): the margin that decides."""
        rows, pairs = (
            np.arange(len(self.answers)),
            zip(self.inequalities, self.margins, strict=True),
        )
        return [own[rows, each.deciding_instants(self.lives, own)] for each, own in pairs]

    @cached_property
    def depths(self) -> list[float]:
        """By inequality: how far below zero a margin is of no more interest. That is as far as a
        life starts above it, and keeps a run-away or a cap out of the fit."""
        starts = [float(np.median(np.nan_to_num(each[:, 0], nan=-1))) for each in self.margins]
        pairs = zip(starts, self.inequalities, strict=True)
        return [start if start > 0 and x.observed_at is None else np.inf for start, x in pairs]

    def during(self, span: Span) -> "Records":
        within = span.of(self.within) & span.within
        return Records(
            self.inequalities, self.answers, span.lives, span.of_each(self.outputs), within
        )

    def lowest_margins(self, index: int, depth: float) -> Array:
        """(lives,): below which an inequality's true margin says nothing of the dynamics."""
        held = np.full(len(self.answers), self.inequalities[index].observed_at is None)
        for name in self.inequalities[index].outputs:
            held &= self._held(name)[:, -1]
        last = self.margins[index][:, -1]
        return np.where(held & (last <= 0), np.maximum(last, -depth), -depth)

    def at_a_bound(self, index: int, ranges: Mapping[str, Ranges]) -> Mask:
        """(lives,): whether the outputs in an inequality never leave their floors or ceilings."""
        stays = np.ones(len(self.answers), bool)
        for name in self.inequalities[index].outputs:
            stays &= np.isin(self.outputs[name], [ranges[name].floor, ranges[name].ceiling]).all(1)
        return stays

    def ranges(self, name: str) -> Ranges:
        y, kept = self.outputs[name], self._kept(name)
        own = np.ptp(np.where(kept, y, y[:, :1]), axis=1)
        usual = max(np.median(own[own > 0]) if own.any() else 0, _BETWEEN_LIVES * y[:, 0].std())
        usual = float(usual or np.abs(y).max() or 1)
        low, high = float(y.min()), float(y.max())
        stays = [((y == x) & kept).sum(axis=1) > _LONG_STAY * kept.sum(axis=1) for x in (low, high)]
        floor, ceiling = (own.any() and each.sum() > 1 for each in stays)
        limits = low if floor else -np.inf, high if ceiling else np.inf
        return Ranges(usual, max(float(own.max()), usual), *limits)

    def trajectories(self, name: str, unit: float) -> Trajectories:
        y, kept = self.outputs[name] / unit, self._kept(name)
        so_far = np.maximum.accumulate(y, axis=1) - np.minimum.accumulate(y, axis=1)
        ranges = self.ranges(name)
        usual = ranges.usual / unit
        sides = 1.0 * (self.outputs[name] >= ranges.ceiling) - (self.outputs[name] <= ranges.floor)
        whole = np.clip((so_far * kept).max(axis=1, keepdims=True), _QUIET_LIFE * usual, usual)
        shares = kept * (_CALM_INSTANT + self._nearness(name, kept) ** _PEAK_POWER)
        arrays = y, so_far + _EARLY_SIZE * whole, shares / shares.sum(axis=1, keepdims=True), sides
        by_time = (np.ascontiguousarray(each.T) for each in arrays)
        return Trajectories(self.lives.signals, self.lives.statics, *by_time)

    def _nearness(self, name: str, kept: Mask) -> Array:
        """From 0 where a life is safest to 1 where it is least safe, as far as this output goes."""
        nearness = np.zeros(kept.shape)
        for each, margins in zip(self.inequalities, self.margins, strict=True):
            if name in each.outputs and each.observed_at is None:
                own = np.nan_to_num(np.where(kept, margins, margins[:, :1]))
                fall = own.max(axis=1, keepdims=True) - own
                nearness = np.fmax(nearness, fall / fall.max(axis=1, keepdims=True).clip(1e-300))
        return nearness

    def _kept(self, name: str) -> Mask:
        """Until it is far past every limit that it has moved towards, or is held beyond them."""
        shape = self.lives.shape
        moved, failed, far = np.zeros(shape, bool), np.ones(shape, bool), np.ones(shape, bool)
        for each, margins, depth in zip(self.inequalities, self.margins, self.depths, strict=True):
            if name in each.outputs and each.observed_at is None:
                nearer = margins < margins[:, :1]
                moved |= nearer
                failed &= ~nearer | (margins <= 0)
                far &= ~nearer | (margins < -depth)
        gone = moved & failed & self._held(name)
        gone[:, 1:] |= (moved & far)[:, :-1]
        return self.within & ~np.logical_or.accumulate(gone, axis=1)

    def _held(self, name: str) -> Mask:
        """From when it stays at its last value, if that is for more than an instant."""
        y = self.outputs[name]
        held = np.logical_and.accumulate((y == y[:, -1:])[:, ::-1], axis=1)[:, ::-1]
        return held & ((held & self.within).sum(axis=1, keepdims=True) > 1)
