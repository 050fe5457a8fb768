"""Replicates whose samples are evaluated beforehand, once and as one block.

A tally asks for the margins of a sample, and then for the histories of those near failure, which
under importance sampling are about half. Both are then looked up.

With states, each time step also has an overhead that a few hundred samples do not outweigh, so
several replicates share a block. A life does not depend on the others in its block, so that changes
no result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.model.evaluator import Meter
from outlast_core.model.limit_state import LimitStateFunction, NodeMargins
from outlast_core.model.states.integration import THREADED_FROM
from outlast_core.reliability.samplers import ImportanceSampler, MonteCarlo, Sample
from outlast_core.reliability.tally import NEAR_IF_ROUGH, Replicate, Tally

_LARGE_PART = 1 / 4  # of a block


@dataclass(frozen=True)
class Together:
    """Tallies a group of replicates, one for each seed. It can run on any thread or machine."""

    replicate: Replicate

    def groups(self, seeds: list[int]) -> list[list[int]]:
        g = self.replicate.g
        most = g.block // self.replicate.count if g.has_memory and self._sampler_ahead else 1
        count = -(-len(seeds) // most)
        return [
            seeds[len(seeds) * n // count : len(seeds) * (n + 1) // count] for n in range(count)
        ]

    def is_large(self, seeds: Sequence[int]) -> bool:
        """Whether this group's arrays are large enough for threads."""
        g, samples = self.replicate.g, len(seeds) * self.replicate.count
        if g.study.states:
            return min(samples, g.block) * len(g.study.states) >= THREADED_FROM
        return samples >= _LARGE_PART * g.block

    def __call__(self, seeds: Sequence[int]) -> list[Tally]:
        replicate, sampler = self.replicate, self._sampler_ahead
        if sampler is None:
            return [replicate(seed) for seed in seeds]
        g, count = replicate.g, replicate.count
        drawn = [u for seed in seeds for u in sampler.draw(g, count, np.random.default_rng(seed))]
        u = np.concatenate(drawn)
        weights, evaluated = sampler.ratios(g, u) / count, _Evaluated(g, u)
        tallies = []
        for seed, own, own_weights in zip(seeds, drawn, np.split(weights, len(seeds)), strict=True):
            metered = evaluated.with_meter(Meter())
            sample = Sample(own, own_weights, metered.worst(own))
            tallies.append(replicate.tally(seed, metered, [sample]))
        return tallies

    @property
    def _sampler_ahead(self) -> ImportanceSampler | MonteCarlo | None:
        """The sampler, if its samples do not depend on their margins, and that is worth using."""
        g, sampler = self.replicate.g, self.replicate.sampler
        if self.replicate.count > g.block:
            return None
        if isinstance(sampler, MonteCarlo):
            return sampler if g.has_memory else None
        if not isinstance(sampler, ImportanceSampler):
            return None
        # A static study has no histories, and single precision makes a first look cheap.
        return sampler if g.has_memory or (g.nodes > 1 and not g.single_suffices) else None


class _Evaluated(LimitStateFunction):
    """`g`, with the margins of these samples at hand."""

    def __init__(self, g: LimitStateFunction, u: Array) -> None:
        vars(self).update(vars(g))
        margins = g.node_margins(u)
        self._known = {False: (_rows_by_sample(u), margins)}
        if g.has_memory:
            near = u[(g.worst_of(margins) < NEAR_IF_ROUGH).any(axis=1)]
            if len(near):
                self._known[True] = (_rows_by_sample(near), g.node_margins(near, halved=True))

    def node_margins(self, u: Array, *, halved: bool = False, single: bool = False) -> NodeMargins:
        index, margins = self._known.get(halved, ({}, None))
        rows = np.array([index.get(row.tobytes(), -1) for row in u], np.intp)
        if margins is None or (rows < 0).any():
            return super().node_margins(u, halved=halved, single=single)
        if np.array_equal(rows, np.arange(len(margins.in_step[0]))):
            return margins
        taken = {f.name: _taken(getattr(margins, f.name), rows) for f in fields(margins)}
        return replace(margins, **taken)


def _rows_by_sample(u: Array) -> dict[bytes, int]:
    return {row.tobytes(): number for number, row in enumerate(u)}


def _taken(held: Any, rows: Indices) -> Any:
    """These rows of every array in it, unless all samples share one."""
    if isinstance(held, dict):
        return {name: _taken(value, rows) for name, value in held.items()}
    if isinstance(held, list):
        return [_taken(value, rows) for value in held]
    return held[rows] if np.ndim(held) and len(held) > 1 else held
