"""Streams of more and larger pulses, for damage that many of them do together: eq. 13.3 of
docs/theory.md.

A shift of u cannot give a faster Poisson stream, since that narrows the distribution of each gap's
number. So the stream itself is tilted, and mapped back to the numbers that would have made it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Mask
from outlast_core.model.inputs import Inputs
from outlast_core.reliability.samplers import Sample
from outlast_core.uncertainty.exponentials import from_log_cdf, log_cdf
from outlast_core.uncertainty.pulses import greatest_logarithm

_RATE_FACTORS = (0.05, 20.0)
_EVEN_SHARE = 0.2  # of the pulses, since a few hundred failures do not show every one
_LEAST_LOGARITHM = -1e-30  # of a probability, so that its normal score stays finite


@dataclass(frozen=True)
class Tilt:
    """Of one pulse process. `inputs` are the prior ones."""

    name: str
    rate_factor: float
    shift: float  # of each size's normal score

    @classmethod
    def fitted(cls, inputs: Inputs, name: str, failures: Sample) -> tuple["Tilt", float]:
        """To failures whose weights add up to 1. Also by how much to shift the number of the
        largest pulse afterwards, since one pulse may do much of the damage."""
        stream, weights = _Stream(inputs, name, failures.u), failures.weights
        factor = np.clip(weights @ stream.arrived / inputs.pulses[name].expected, *_RATE_FACTORS)
        count = max(float(weights @ stream.within.sum(axis=1)), 1.0)
        usual_largest = special.ndtri(0.5 ** (1 / count))
        # The largest counts as if it were as large as the others make likely.
        others = weights @ (stream.scores.sum(axis=1) - stream.scores.max(axis=1))
        shift = float(others + usual_largest) / max(count - 1, 1)
        overall = _scores(count * special.log_ndtr(usual_largest + shift))
        lift = weights @ failures.u[:, inputs.overall_column(name)] - overall
        return cls(name, float(factor), shift), float(lift)

    def log_density(self, inputs: Inputs, u: Array) -> Array:
        """Over the standard normal one."""
        stream = _Stream(inputs, self.name, u)
        watched = np.minimum(stream.arrivals[:, -1], inputs.pulses[self.name].expected)
        by_rate = stream.arrived * np.log(self.rate_factor) - (self.rate_factor - 1) * watched
        by_size = stream.scores.sum(axis=1) - stream.within.sum(axis=1) * self.shift / 2
        return by_rate + self.shift * by_size

    def apply(self, inputs: Inputs, u: Array) -> None:
        """Changes standard normal vectors into a sample of the tilted stream."""
        columns = inputs.columns[self.name]
        gaps, sizes = np.split(u[:, columns], 2, axis=1)
        stream, expected = _Stream(inputs, self.name, u), inputs.pulses[self.name].expected
        # The clock runs faster until the end of the life, and then as before.
        end, old = self.rate_factor * expected, stream.arrivals
        arrivals = np.where(old <= end, old / self.rate_factor, expected + old - end)
        gaps[:, stream.given :] = _scores(-np.diff(arrivals, prepend=0)[:, stream.given :])

        # The inverse of `Pulses.train`. It pays no heed to the greatest number, which thus stays.
        stream = _Stream(inputs, self.name, u)
        within, sizes = stream.within, sizes[:, : stream.within.shape[1]]
        own, logs = log_cdf(sizes), log_cdf(stream.scores + self.shift)
        largest, level = greatest_logarithm(logs, within), greatest_logarithm(own, within)
        sizes[within] = _scores((logs + (level - largest))[within])
        counts, overall = within.sum(axis=1), inputs.overall_column(self.name)
        u[:, overall] = np.where(counts, _scores(counts * largest[:, 0]), u[:, overall])


def long_pulses(inputs: Inputs, name: str, failures: Sample) -> tuple[Array, Array]:
    """For a sustained load, of which one large pulse that lasts may do most of the damage: shifts
    (pulses, inputs.size) that make each pulse in turn that one, and how often it is so among the
    failures, whose weights add up to 1."""
    stream, pulses, weights = (
        _Stream(inputs, name, failures.u),
        inputs.pulses[name],
        failures.weights,
    )
    rows, count = np.arange(len(weights)), min(stream.within.shape[1], pulses.size // 2 - 1)
    lengths = np.diff(np.minimum(stream.arrivals[:, : count + 1], pulses.expected), axis=1)
    chief = (lengths * special.ndtr(stream.scores[:, :count])).argmax(axis=1)
    gaps, sizes = np.split(np.arange(inputs.size)[inputs.columns[name]], 2)
    ending, own = gaps[1 : count + 1], sizes[:count]  # the columns of each pulse
    shifts = np.zeros((count, inputs.size))
    shifts[np.arange(count), ending] = weights @ failures.u[rows, ending[chief]]
    shifts[np.arange(count), own] = weights @ failures.u[rows, own[chief]]
    shares = np.bincount(chief, weights, count)
    return shifts, shares + _EVEN_SHARE / count


class _Stream:
    """Arrays are (samples, pulses), and time is counted in mean gaps."""

    def __init__(self, inputs: Inputs, name: str, u: Array) -> None:
        self._pulses = pulses = inputs.pulses[name]
        self._course = u[:, inputs.columns[name]]
        self._overall = u[:, inputs.overall_column(name), None]
        self.given = int(pulses.duration == np.inf)  # a sustained load acts from the start
        gaps = -log_cdf(self._course[:, : pulses.size // 2])
        gaps[:, : self.given] = 0
        self.arrivals = np.cumsum(gaps, axis=1)
        within = self.arrivals <= pulses.expected
        counts = within.sum(axis=1)
        self.within: Mask = within[:, : counts.max(initial=1)]  # as far as any sample has pulses
        self.arrived = counts - self.given

    @cached_property
    def scores(self) -> Array:
        """Of the sizes `within`; 0 for the others."""
        scores = self._pulses.scores(self._course, self._overall, self.within)
        return np.where(self.within, scores, 0)


def _scores(log_probabilities: Array) -> Array:
    return from_log_cdf(np.minimum(log_probabilities, _LEAST_LOGARITHM))
