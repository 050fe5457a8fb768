"""A Gaussian process given by its power spectral density, as filtered white noise:
section 13.3 of docs/theory.md."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from outlast_core.arrays import Array, Values
from outlast_core.errors import InvalidStudy
from outlast_core.formulas import Formula
from outlast_core.uncertainty.distributions import Marginal

FREQUENCY = "omega (frequency)"  # no variable can have this name, though one may be called omega

_FREQUENCIES = 2**13  # up to the cutoff, at the middles of even bands
_BANDS = _FREQUENCIES * 9 // 8  # up to the knots' Nyquist frequency: room for a rounded edge
_TABLE_STEPS = 32  # of the kernel between two knots; a line between them is good to 1e-3
_REACHES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_MISPLACED = 3e-3  # the part of the variance that a kernel cut short may put at other frequencies


@dataclass(frozen=True)
class Spectrum:
    density: Formula  # one-sided, of FREQUENCY and design variables
    cutoff: Formula  # of design variables

    @property
    def names(self) -> frozenset[str]:
        return (self.density.names | self.cutoff.names) - {FREQUENCY}

    def at(self, design: Values) -> "Filter":
        return _filter(self, tuple((name, float(design[name])) for name in sorted(self.names)))


@dataclass(frozen=True, kw_only=True)
class SpectralMarginal(Marginal):
    """Its `std` parameter is an envelope: a factor on the spectrum's standard deviation."""

    spectrum: Spectrum

    def __hash__(self) -> int:
        return hash((super().__hash__(), self.spectrum))

    @property
    def names(self) -> frozenset[str]:
        return super().names | self.spectrum.names

    def _parameters_at(self, values: Values) -> dict[str, Array]:
        given = super()._parameters_at(values)
        return given | {"std": np.asarray(given["std"] * self.spectrum.at(values).std)}


@dataclass(frozen=True, eq=False)
class Filter:
    """A spectrum at one design. A path is a sum of kernels, one at each of evenly spaced knots."""

    frequencies: Array
    shares: Array  # of the variance, at each of those
    std: float
    spacing: float  # of the knots
    reach: int  # knots on either side of an instant
    table: Array  # the kernel, from its middle outwards

    @property
    def length(self) -> float:
        """That of the squared-exponential correlation with the same fourth spectral moment."""
        return float((12 / (self.shares @ self.frequencies**4)) ** 0.25)

    def kernel(self, knots_apart: Array) -> Array:
        return np.interp(np.abs(knots_apart) * _TABLE_STEPS, np.arange(len(self.table)), self.table)

    def correlation(self, lags: Array) -> Array:
        distinct, which = np.unique(lags, return_inverse=True)
        values = np.array([np.cos(lag * self.frequencies) @ self.shares for lag in distinct])
        return values[which].reshape(np.shape(lags))


@lru_cache(maxsize=64)
def _filter(spectrum: Spectrum, design: tuple[tuple[str, float], ...]) -> Filter:
    from scipy import fft  # slow to import, and few studies need it

    cutoff = spectrum.cutoff.scalar(dict(design))
    if cutoff <= 0:
        raise InvalidStudy.at(spectrum.cutoff.field, f"must be positive; it is {cutoff:g}")
    band = cutoff / _FREQUENCIES
    frequencies = band * (np.arange(_FREQUENCIES) + 0.5)
    density = _density(spectrum.density, dict(design), frequencies)
    shares = np.pad(density / density.sum(), (0, _BANDS - _FREQUENCIES))
    kernel = fft.dct(np.sqrt(shares), n=_TABLE_STEPS * _BANDS) / (2 * _BANDS)  # eq. 13.4
    for reach in _REACHES:
        # Tapered over its outer half, since a sharp end would put ripples in the spectrum.
        outwards = np.linspace(0, 1, reach * _TABLE_STEPS + 1)
        table = kernel[: len(outwards)] * np.sin(np.pi * np.maximum(outwards, 0.5)) ** 2
        achieved = fft.dct(table[::_TABLE_STEPS], type=3, n=_BANDS) ** 2
        if np.abs(achieved - shares).sum() < _MISPLACED:
            std, spacing = float(np.sqrt(density.sum() * band)), np.pi / (band * _BANDS)
            return Filter(frequencies, shares[:_FREQUENCIES], std, spacing, reach, table)
    peak = frequencies[density.argmax()]
    raise InvalidStudy.at(
        spectrum.density.field,
        f"has detail that is too fine for a cutoff of {cutoff:g}; its peak is at omega = "
        f"{peak:.3g}. Lower the cutoff, smooth its jumps, or give a pure tone as a formula process",
    )


def _density(formula: Formula, design: Values, frequencies: Array) -> Array:
    density = np.broadcast_to(formula({**design, FREQUENCY: frequencies}), frequencies.shape)
    if not (valid := (density >= 0) & (density < np.inf)).all():
        found = f"{density[valid.argmin()]:g} at omega = {frequencies[valid.argmin()]:.3g}"
        raise InvalidStudy.at(formula.field, f"must be finite and not negative; it is {found}")
    if not 0 < density.sum() < np.inf:
        raise InvalidStudy.at(formula.field, "must have a finite area above 0 up to the cutoff")
    return density
