"""Importance sampling from a mixture of shifted standard normals, fitted to failures seen so far.

A component moves the leading numbers of u, and lifts each Gaussian path at one random instant
in the likeliest way (as in Au and Beck, 2001, "First excursion probabilities for linear
systems"). So it has a handful of parameters, however many numbers a path takes: eq. (2.2).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.model.grid import first_intervals
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.samplers import ImportanceSampler, sobol_normals
from outlast_core.uncertainty.gaussian_paths import Wiener

_UNSHIFTED = 0.08  # keeps every weight below 1 / this
_WIDENED = 0.07  # of samples stray far in all directions, where a missed region would show
TIME_BINS = 16  # parts of the life; more would each hold too few of the pilot's failures
_SINGLE_EXPONENTS = (-60, 80)  # the range of single precision, less room to add up
_WIDENED_REACH = 5  # standard deviations further out that the widened normal carries a sample


@dataclass(frozen=True)
class Component:
    weight: float
    shift: Array  # of the leading numbers
    width: float  # their standard deviation, and that of the paths at the chosen instant
    lift: Array  # of each Gaussian path, at the chosen instant
    timing: Array  # how likely that instant is to lie in each part of the life


@dataclass(frozen=True)
class Importance(ImportanceSampler):
    components: tuple[Component, ...]
    missed: Array  # by mode: a bound on its Pf if no component covers it, else 0
    widened: float = _WIDENED

    def unseen(self, samples: int) -> Array:
        # The rule of three, on the samples that are sure to be plain.
        return np.minimum(self.missed, 3 / (_UNSHIFTED * samples))

    def draw(self, g: LimitStateFunction, count: int, rng: np.random.Generator) -> Iterator[Array]:
        leading, drivers = g.inputs.leading, g.inputs.gaussian_drivers
        edges = np.cumsum(self._weights)[:-1]
        (shifts, lifts, widths), nodes = self._parameters(g), _lift_nodes(g)
        timings = np.cumsum(self._timings(g, nodes), axis=1)
        for u, uniform in sobol_normals(g.inputs, count, rng, spare=1):
            chosen = np.searchsorted(edges, uniform[:, 0])
            u[:, :leading] = u[:, :leading] * widths[chosen, None] + shifts[chosen]
            if drivers:
                when = (timings[chosen, :-1] < rng.random((len(u), 1))).sum(axis=1)
                for (columns, paths), lift in zip(drivers, lifts[chosen].T, strict=True):
                    rows = paths.rows(nodes[when])
                    height = np.einsum("ij,ij->i", u[:, columns], rows)
                    rise = lift + (widths[chosen] - 1) * height
                    u[:, columns] += rise.astype(u.dtype)[:, None] * rows
            yield u

    def ratios(self, g: LimitStateFunction, u: Array) -> Array:
        shifts, lifts, widths = self._parameters(g)
        logs = log_densities(u[:, : g.inputs.leading].astype(np.float64), shifts, widths)
        if g.inputs.gaussian_drivers:
            for rows in slices(len(u), max(4 * g.block // len(widths), 1)):
                logs[rows] += self._log_lifts(g, u[rows], lifts, widths)
        return 1 / (np.exp(np.minimum(logs, 700)) @ self._weights)

    def _log_lifts(self, g: LimitStateFunction, u: Array, lifts: Array, widths: Array) -> Array:
        """(samples, components): the logarithm of the sum over instants in eq. (2.2)."""
        nodes, drivers = _lift_nodes(g), g.inputs.gaussian_drivers
        heights = [paths.draw(u[:, columns])[:, nodes] for columns, paths in drivers]
        terms = np.stack([*heights, sum(height**2 for height in heights)])
        precisions = 1 / widths**2
        factors = np.column_stack([lifts * precisions[:, None], (1 - precisions) / 2])
        exponents = np.tensordot(factors.astype(np.float32), terms, 1)
        constants = (lifts**2).sum(axis=1) * precisions / 2 + len(drivers) * np.log(widths)
        # Only a Pf far below 1e-15 needs more range; its greatest terms are then factored out.
        offsets = np.zeros(exponents.shape[:2], np.float32)  # (components, samples)
        if exponents.max() > _SINGLE_EXPONENTS[1]:
            offsets = exponents.max(axis=2)
            exponents -= offsets[:, :, None]
        np.maximum(exponents, _SINGLE_EXPONENTS[0], out=exponents)
        timings = self._timings(g, nodes).astype(np.float32)
        sums = np.exp(exponents, out=exponents) @ timings[:, :, None]
        return (np.log(sums[:, :, 0]) + offsets).T - constants

    @property
    def _weights(self) -> Array:
        """Of each component, then the unshifted and the widened normal."""
        fitted = np.array([component.weight for component in self.components])
        fitted = fitted * (1 - _UNSHIFTED - self.widened) / (fitted.sum() or 1)
        weights = np.append(fitted, [_UNSHIFTED, self.widened])
        return weights / weights.sum()

    def _parameters(self, g: LimitStateFunction) -> tuple[Array, Array, Array]:
        """The shifts, lifts and widths, in the order of `_weights`."""
        leading, drivers = g.inputs.leading, len(g.inputs.gaussian_drivers)
        shifts, lifts = (np.zeros((len(self.components) + 2, n)) for n in (leading, drivers))
        for shift, lift, component in zip(shifts, lifts, self.components, strict=False):
            # Another design may have more events, and so more leading numbers, or fewer.
            shift[: len(component.shift)] = component.shift[:leading]
            lift[: len(component.lift)] = component.lift
        widest = 1 + _WIDENED_REACH / (2 + leading + drivers) ** 0.75
        return shifts, lifts, np.array([*(c.width for c in self.components), 1, widest])

    def _timings(self, g: LimitStateFunction, nodes: Indices) -> Array:
        """(components, nodes), in the order of `_weights`."""
        bins = time_bins(g, nodes)
        by_bin = np.vstack([*(c.timing for c in self.components), np.ones((2, TIME_BINS))])
        timings = by_bin[:, bins] / np.bincount(bins)[bins]
        return timings / timings.sum(axis=1, keepdims=True)


def widened_normal(width: float) -> Component:
    return Component(1.0, np.zeros(0), width, np.zeros(0), np.ones(TIME_BINS))


def reweighted(components: Sequence[Component], total: float) -> list[Component]:
    factor = total / sum(component.weight for component in components)
    return [replace(c, weight=c.weight * factor) for c in components]


def _lift_nodes(g: LimitStateFunction) -> Indices:
    """Instants close enough together for the fastest process. Nothing can be lifted at the start
    of a Wiener path, so with one of those the first node is left out."""
    wanted = first_intervals(g.study, g.design) or g.nodes
    pinned = any(isinstance(paths, Wiener) for _, paths in g.inputs.gaussian_drivers)
    return np.arange(g.nodes - 1, 0 if pinned else -1, -max(1, g.nodes // wanted))


def time_bins(g: LimitStateFunction, nodes: Indices) -> Indices:
    return nodes * TIME_BINS // g.nodes


def log_densities(points: Array, shifts: Array, widths: Array) -> Array:
    """(points, components): of each shifted, widened normal over the standard one."""
    radii = (points**2).sum(axis=1, keepdims=True)
    apart = radii - 2 * points @ shifts.T + (shifts**2).sum(axis=1)
    return (radii - apart / widths**2) / 2 - points.shape[1] * np.log(widths)
