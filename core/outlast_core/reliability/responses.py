"""Importance sampling for responses with memory: eq. 13.2 of docs/theory.md.

Such a response is not made extreme by a high load at one instant, but by a whole history. So the
ordinary density is mixed with standard normals that are shifted in all of u. Their centres are the
failures' mean, which suits damage that accumulates, and `design_points`, which suit vibration.
Pulses are also made more frequent and larger, by `tilted_pulses`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.inputs import Inputs
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.design_points import DesignPoints, design_points, gaussian_columns
from outlast_core.reliability.importance import Importance
from outlast_core.reliability.samplers import ImportanceSampler, Sample, sobol_normals
from outlast_core.reliability.subset import failure_margin
from outlast_core.reliability.tilted_pulses import Tilt, long_pulses

_FITS = 3  # each to a sample from the last
_FEWEST_TO_REFIT = 30  # failures
_LEAST_ORDINARY = 0.2  # the ordinary density's share, since it holds the defensive components
_LEAST_SHARE = 0.05  # of the rest, for all groups together, so that none is starved by chance
_SHARE_ITERATIONS = 20
_COSINES = 8  # for each process: the mean of a few hundred failures shows no finer detail
_RANGES_OF_THE_LARGEST = (0.15, 0.5, 0.85)  # quantiles of the failures' largest pulses
_MOST_SUSTAINED = 200  # pulses in a life; of more, no single one does much of the damage
_ROWS = 1024  # of u, whose densities are worked out at once


@dataclass(frozen=True)
class Centres:
    """A mixture of shifted standard normals."""

    shifts: Array  # (centres, inputs.size)
    weights: Array  # adding up to 1
    leading: int
    columns: Mapping[str, slice]  # of each process
    tilts: tuple[Tilt, ...] = ()  # of pulses, before the shift; there is then only one centre

    @classmethod
    def of(cls, inputs: Inputs, shifts: Array, weights: Array) -> "Centres":
        shifts = shifts.astype(inputs.dtype)
        return cls(shifts, weights / weights.sum(), inputs.leading, inputs.columns)

    def laid_out_for(self, inputs: Inputs) -> Array:
        """The shifts, for another grid or design. Any shifts give an unbiased estimate."""
        if (self.leading, self.columns) == (inputs.leading, inputs.columns):
            return self.shifts
        shifts = np.zeros((len(self.shifts), inputs.size), inputs.dtype)
        shared = min(self.leading, inputs.leading)
        shifts[:, :shared] = self.shifts[:, :shared]
        for name, columns in inputs.columns.items():
            old, new = self.shifts[:, self.columns[name]], shifts[:, columns]
            before, now = old.shape[1], new.shape[1]
            if now == len(inputs.grid.times):  # one number for each node
                new[:] = old[:, np.arange(now) * before // now] * np.sqrt(before / now)
            else:
                new[:, :before] = old[:, :now]
        return shifts

    def moved(self, inputs: Inputs, u: Array, uniform: Array) -> Array:
        """Standard normal vectors, as a sample of the mixture."""
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniform)
        u = u.copy()
        for tilt in self.tilts:
            tilt.apply(inputs, u)
        return u + self.laid_out_for(inputs)[chosen]

    def density(self, inputs: Inputs, u: Array) -> Array:
        """Over the standard normal one."""
        shifts = self.laid_out_for(inputs)
        offsets = np.log(self.weights) - np.square(shifts, dtype=np.float64).sum(axis=1) / 2
        densities = [
            np.exp(np.clip(u[rows] @ shifts.T + offsets, -700, 650)).sum(axis=1)
            for rows in slices(len(u), _ROWS)
        ]
        tilted = sum(tilt.log_density(inputs, u - shifts[0]) for tilt in self.tilts)
        return np.concatenate([np.zeros(0), *densities]) * np.exp(np.minimum(tilted, 300))


@dataclass(frozen=True)
class ResponseImportance(ImportanceSampler):
    ordinary: Importance
    groups: tuple[Centres, ...]
    shares: Array  # of the ordinary density, and then of each group

    @classmethod
    def pooled(
        cls, ordinary: Importance, parts: Sequence["ResponseImportance"]
    ) -> "ResponseImportance":
        """One density that serves the designs of all these."""
        shares = np.concatenate([part.shares[1:] for part in parts]) / len(parts)
        groups = tuple(group for part in parts for group in part.groups)
        return cls(ordinary, groups, np.append(1 - shares.sum(), shares))

    @property
    def missed(self) -> Array:
        return self.ordinary.missed

    def unseen(self, samples: int) -> Array:
        return self.ordinary.unseen(max(int(self.shares[0] * samples), 1))

    def draw(self, g: LimitStateFunction, count: int, rng: np.random.Generator) -> Iterator[Array]:
        edges = np.cumsum(self.shares[1:])
        for u, uniform in sobol_normals(g.inputs, count, rng, spare=1):
            chosen = np.searchsorted(edges, uniform[:, 0])
            shifted = chosen < len(edges)
            for index in np.unique(chosen[shifted]):
                rows, share = chosen == index, self.shares[1 + index]
                within = (uniform[rows, 0] - edges[index]) / share + 1
                u[rows] = self.groups[index].moved(g.prior_inputs, u[rows], within)
            if others := int(np.sum(~shifted)):
                u[~shifted] = np.concatenate(list(self.ordinary.draw(g, others, rng)))
            yield u

    def ratios(self, g: LimitStateFunction, u: Array) -> Array:
        return 1 / (self.densities(g, u) @ self.shares)

    def densities(self, g: LimitStateFunction, u: Array) -> Array:
        """(samples, shares): each part's, over the standard normal one."""
        groups = [group.density(g.prior_inputs, u) for group in self.groups]
        return np.column_stack([1 / self.ordinary.ratios(g, u), *groups])


def fitted_to_responses(
    g: LimitStateFunction,
    ordinary: Importance,
    failures: Mapping[int, Sample],
    count: int,
    rng: np.random.Generator,
) -> tuple[ResponseImportance, Sample]:
    """From each mode's `failures`: the density, and the failures among `count` samples from it."""
    known = {mode: _tempered(sample) for mode, sample in failures.items()}
    for fit in range(_FITS):
        if fit < _FITS - 1:  # the last fit only moves the mean, and settles the shares
            points = {mode: design_points(g, sample, mode, rng) for mode, sample in known.items()}
        groups = [x for mode in known for x in _groups(g.prior_inputs, known[mode], points[mode])]
        even = np.full(len(groups) + 1, 1 / (len(groups) + 1))
        sampler = ResponseImportance(ordinary, tuple(groups), even)
        # Centres would seem to fit best the very failures that they were made from.
        if fit == _FITS - 1:
            sampler = replace(sampler, shares=_shares(g, sampler, list(known.values())))
        drawn = Sample.join(list(sampler.replicate(g, count, rng)))
        failed = failure_margin(drawn.worst) < 0
        for mode in known:
            if failed[:, mode].sum() > _FEWEST_TO_REFIT:
                known[mode] = _tempered(drawn.take(np.flatnonzero(failed[:, mode])))
    return sampler, drawn.take(np.flatnonzero(failed.any(axis=1)))


def _shares(g: LimitStateFunction, sampler: ResponseImportance, samples: list[Sample]) -> Array:
    """Of greatest likelihood, by expectation-maximization. Each mode counts the same."""
    densities = sampler.densities(g, np.concatenate([sample.u for sample in samples]))
    weights = np.concatenate([sample.weights for sample in samples]) / len(samples)
    shares = sampler.shares
    for _ in range(_SHARE_ITERATIONS):
        shares = shares * (weights / (densities @ shares) @ densities)
    ordinary = np.clip(shares[0], _LEAST_ORDINARY, 1 - _LEAST_SHARE)
    others = shares[1:] + _LEAST_SHARE / len(sampler.groups)
    return np.append(ordinary, (1 - ordinary) * others / others.sum())


def _smoothed_mean(inputs: Inputs, failures: Sample, direction: Array) -> Array:
    """The mean of u, projected on its leading numbers, the slow cosines of each process, and the
    margin's mean gradient. The rest of it is mostly noise, whose square would be an exponent of
    the estimate's variance."""
    mean = failures.weights @ failures.u
    basis = [direction]
    for name, columns in inputs.columns.items():
        # Pulses have their gaps, and then their sizes.
        for part in np.array_split(np.arange(inputs.size)[columns], 1 + (name in inputs.pulses)):
            orders = np.arange(min(_COSINES, len(part)))
            cosines = np.zeros((len(orders), inputs.size))
            cosines[:, part] = np.cos(
                np.pi * np.outer(orders, np.arange(len(part)) + 0.5) / len(part)
            )
            basis += list(cosines)
    vectors = np.array(basis).T
    smoothed = vectors @ np.linalg.lstsq(vectors, mean, rcond=1e-6)[0]
    smoothed[: inputs.leading] = mean[: inputs.leading]
    return smoothed


def _tempered(failures: Sample) -> Sample:
    """With weights that add up to 1, cut off so that a few heavy ones do not decide the fit."""
    weights = failures.weights
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return replace(failures, weights=weights / weights.sum())


def _groups(inputs: Inputs, failures: Sample, points: DesignPoints | None) -> list[Centres]:
    direction = np.zeros(inputs.size) if points is None else points.own.mean(axis=0)
    mean = _smoothed_mean(inputs, failures, direction)
    groups = [Centres.of(inputs, mean[None], np.ones(1))]
    groups += _tilted(inputs, failures, mean)
    groups += _with_a_long_pulse(inputs, failures, mean)
    if points is not None:
        # All but the Gaussian paths are shifted as the failures are on average.
        others = mean.copy()
        others[gaussian_columns(inputs)] = 0
        groups.append(Centres.of(inputs, points.own + others, np.ones(len(points.own))))
        groups.append(Centres.of(inputs, points.anywhere + others, points.weights))
    return groups


def _tilted(inputs: Inputs, failures: Sample, mean: Array) -> Iterator[Centres]:
    """The larger the largest pulse, the less the others must do, so each range has its own."""
    if not inputs.pulses:
        return
    largest = failures.u[:, [inputs.overall_column(name) for name in inputs.pulses]].max(axis=1)
    order = np.argsort(largest)
    edges = np.searchsorted(np.cumsum(failures.weights[order]), _RANGES_OF_THE_LARGEST)
    for rows in filter(len, np.split(order, edges)):
        part, shift, tilts = _tempered(failures.take(rows)), mean.copy(), []
        for name in inputs.pulses:
            tilt, lift = Tilt.fitted(inputs, name, part)
            shift[inputs.columns[name]], shift[inputs.overall_column(name)] = 0, lift
            tilts.append(tilt)
        yield replace(Centres.of(inputs, shift[None], np.ones(1)), tilts=tuple(tilts))


def _with_a_long_pulse(inputs: Inputs, failures: Sample, mean: Array) -> Iterator[Centres]:
    for name, pulses in inputs.pulses.items():
        if pulses.duration == np.inf and pulses.expected < _MOST_SUSTAINED:
            shifts, shares = long_pulses(inputs, name, failures)
            others = mean.copy()
            others[inputs.columns[name]] = 0
            yield Centres.of(inputs, shifts + others, shares)
