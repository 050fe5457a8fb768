"""Inputs whose standard normal vectors are first moved to where the measurements point.

Samplers then see an ordinary problem. What the move leaves of the likelihood is partly a condition
that a realization must meet, and partly its weight: eq. 11.4 of docs/theory.md.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.model.inputs import Inputs, SamplePaths
from outlast_core.model.updating.evidence import Evidence
from outlast_core.model.updating.laplace import Laplace, posterior_modes, total_log_mass
from outlast_core.model.updating.observed import ModelMargins, Observed, Readings
from outlast_core.uncertainty.pulses import PulseTrain

_UNMOVED = 0.1  # of the realizations, which bounds every weight
_EVEN_SHARE = 0.3  # of the rest is split evenly, so that a minor mode is sampled too
_REJECTION_LEVEL = 0.1  # of the typical ratio, so that nine typical realizations in ten are kept
_FURTHEST = 1e3  # standard deviations


class UpdatedInputs(Inputs):
    """`may_search` says whether the measured quantities are free to evaluate."""

    def __init__(self, prior: Inputs, model_margins: ModelMargins, *, may_search: bool) -> None:
        vars(self).update(vars(prior))
        self.prior, self.observed = prior, Observed(prior, model_margins)
        self._may_search = may_search and bool(self.observed.measurements)

    @cached_property
    def modes(self) -> list[Laplace]:
        return posterior_modes(self.observed) if self._may_search else []

    def sample_paths(self, u: Array, nodes: Indices | None = None, **options: bool) -> SamplePaths:
        moved, log_density = self.moved(u)
        paths = super().sample_paths(moved, nodes, **options)

        def weigh(asked: Array) -> Evidence:
            return self._evidence(moved, log_density) if asked is u else self.evidence(asked)

        return replace(paths, weigh=weigh)

    def pulse_trains(self, u: Array) -> dict[str, PulseTrain]:
        return super().pulse_trains(self.moved(u)[0])

    def evidence(self, u: Array) -> Evidence:
        return self._evidence(*self.moved(u))

    def readings(self, u: Array) -> Readings:
        return self.observed(self.moved(u)[0])

    def log_posterior(self, u: Array) -> Array:
        """The density of the moved vectors that the measurements and indications give, but for a
        factor."""
        moved = self.moved(u)[0]
        readings, squares = self.observed(moved), np.square(moved, dtype=np.float64).sum(axis=1)
        misfit = (squares + np.square(readings.residuals).sum(axis=1)) / 2
        return np.log(readings.likelihoods + 1e-300).sum(axis=1) - misfit

    def moved(self, u: Array) -> tuple[Array, Array]:
        """The vectors for the prior inputs; and the logarithm of their density, over the prior."""
        if not (self.modes and len(u)):
            return u, np.zeros(len(u))
        choice = special.ndtr(u[:, self.auxiliary.stop - 1])
        chosen = np.searchsorted(np.cumsum(self._shares[:-1]), choice)
        frames, moved = [mode.frame(self.observed, u) for mode in self.modes], u.copy()
        for index, (mode, frame) in enumerate(zip(self.modes, frames, strict=True)):
            along = frame.centres + frame.widths * mode.along(u)
            moved[chosen == index] = mode.moved(u, along)[chosen == index]
        if len(self.modes) > 1:  # a move along one mode's directions changes the others' frames
            frames = [mode.frame(self.observed, moved) for mode in self.modes]
        logs = [mode.log_density(moved, x) for mode, x in zip(self.modes, frames, strict=True)]
        return moved, special.logsumexp([*logs, np.zeros(len(u))], axis=0, b=self._shares[:, None])

    @cached_property
    def _shares(self) -> Array:
        """Of each mode, and then of the prior."""
        by_mass = special.softmax([mode.log_mass for mode in self.modes])
        shares = (1 - _EVEN_SHARE) * by_mass + _EVEN_SHARE / len(by_mass)
        return np.append((1 - _UNMOVED) * shares, _UNMOVED)

    @cached_property
    def _log_rejection_level(self) -> float:
        """Any level gives an unbiased answer. A typical residual has a square of 1."""
        typical = total_log_mass(self.modes) if self.modes else -len(self.observed.measurements) / 2
        return float(np.log(_REJECTION_LEVEL)) + typical

    def _evidence(self, moved: Array, log_density: Array) -> Evidence:
        """Partial rejection (Liu, Chen and Wong, 1998), with the auxiliary number of Straub and
        Papaioannou (2015)."""
        readings, observed = self.observed(moved), self.observed
        with np.errstate(all="ignore"):
            log_kept = np.log(readings.likelihoods).sum(axis=1)
            log_weights = np.zeros(len(moved))
            if observed.measurements:
                misfit = np.square(readings.residuals).sum(axis=1) / 2
                log_ratio = -misfit - log_density - self._log_rejection_level
                log_weights = np.logaddexp(0, log_ratio)
                log_kept -= np.logaddexp(0, -log_ratio)
        rejection = np.full(len(moved), -_FURTHEST)
        if observed.measurements or observed.indications:
            rejection = moved[:, self.auxiliary.start] - special.ndtri_exp(log_kept)
        rejection = np.clip(rejection, -_FURTHEST, _FURTHEST)
        return Evidence(np.exp(log_weights), np.exp(log_kept), rejection, readings.findings)
