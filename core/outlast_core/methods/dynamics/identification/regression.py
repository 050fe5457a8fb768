"""Fits equations by the error of their free runs: eqs. 9.9 to 9.11 of docs/theory.md.

The method is Levenberg and Marquardt's, with geodesic acceleration (Transtrum and Sethna, 2012).
Derivatives are taken by the numbers of each life, which are few, and carried to the parameters by
its basis. With J rows and P parameters, a life's errors reduce to J equations in P unknowns.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from outlast_core import activity
from outlast_core.arrays import Array
from outlast_core.methods.dynamics.identification.equations import (
    CONSTANT,
    Equations,
    basis,
    column_kinds,
)
from outlast_core.methods.dynamics.identification.signals import Trajectories
from outlast_core.parallel import slices

NEGLIGIBLE = 1e-4  # a relative error of the output that no fit tries to get under

# Errors along a life are far from independent, so it counts as only this many observations.
_OBSERVATIONS = 16
_GROSS = 0.3  # a relative error beyond which only its logarithm counts
_DIFFERENCE = 1e-6
_DAMPINGS = np.array([0.03, 1, 30])  # that are tried at once, as multiples of the last best
_FIRST_DAMPING, _MOST_DAMPING = 3.0, 1e9
_PROBE, _MOST_ACCELERATION = 0.1, 0.75  # parts of a step
_SETTLED = 0.02  # in nats for each observation: the gain of a step that is not worth another
_SHARED_EVIDENCE = 0.3  # parameters' worth that a prior variance takes from those of its kind
_VARIANCE_RANGE = (1e-6, 1e3)  # of the first prior variance
_BLOCK_POINTS = 2**17


@dataclass(frozen=True, eq=False)
class Fit:
    equations: Equations
    data: Trajectories
    damping: float = _FIRST_DAMPING
    settled: bool = False

    @cached_property
    def numbers(self) -> Array:
        return self.equations.numbers(self.data.statics)

    @cached_property
    def errors(self) -> Array:
        """(lives, instants), whose squares add up to each life's mean square error."""
        return self.errors_of(self.numbers[None])[0]

    @property
    def error(self) -> float:
        """A typical life's root mean square."""
        return _typical(self.errors, self.data)

    @cached_property
    def held_out_output(self) -> Array:
        """(instants, lives): each life's, had the fit not seen it. Eq. 9.11 is of first order, and
        so is this: a whole step would leave the curved valleys in which the fit is as good."""
        moved = self.numbers + _DIFFERENCE * self._linearized.held_out_changes()
        here, there = (self.equations.output(x, self.data.signals) for x in (self.numbers, moved))
        return here + (there - here) / _DIFFERENCE

    @cached_property
    def score(self) -> float:
        """To choose among fits to the same data. The held-out error alone would be mostly that of
        having few lives, which says little of the terms."""
        held_out = _errors(self.held_out_output[:, None], self.data)[0]
        return float(np.sqrt(self.error * _typical(held_out, self.data)))

    def errors_of(self, numbers: Array) -> Array:
        """From (trials, rows, lives) to (trials, lives, instants)."""
        data, parts = self.data, []
        sequential = any(term.filter not in ("none", "peak") for term in self.equations.terms)
        points = _BLOCK_POINTS * (8 if sequential else 1)  # which pay for each step, however wide
        for trials in slices(len(numbers), points // data.values.size):
            count = trials.stop - trials.start
            signals = data.signals.take(np.tile(np.arange(len(data)), count))
            output = self.equations.output(np.hstack(list(numbers[trials])), signals)
            parts.append(_errors(output.reshape(-1, count, len(data)), data))
        return np.concatenate(parts)

    def improved(self, most_steps: int) -> "Fit":
        fit, small_gains = self, 0
        for _ in range(0 if self.settled else most_steps):
            activity.advance()
            fit, gain = fit._linearized.step()
            small_gains = small_gains + 1 if gain < _SETTLED else 0
            if small_gains > 1 or fit.error < 2 * NEGLIGIBLE:
                return fit._changed(settled=True)
        return fit

    def _changed(self, *, settled: bool) -> "Fit":
        fit = replace(self, settled=settled)
        vars(fit)["errors"] = self.errors
        return fit

    @cached_property
    def _linearized(self) -> "_Linearized":
        return _Linearized(self)


def _errors(outputs: Array, data: Trajectories) -> Array:
    """From (instants, trials, lives) to (trials, lives, instants)."""
    errors = outputs - data.values[:, None]
    if data.sides.any():
        errors *= errors * data.sides[:, None] <= 0
    errors = np.arcsinh(errors / (_GROSS * data.sizes[:, None]))
    return (errors * (_GROSS * np.sqrt(data.shares[:, None]))).transpose(1, 2, 0)


def _typical(errors: Array, data: Trajectories) -> float:
    """A life that stays at a floor is easy to fit, and does not count."""
    evidence = (data.shares * (data.sides == 0)).sum(axis=0) + 1e-9
    return float(np.hypot(np.linalg.norm(errors, axis=1).sum() / evidence.sum(), NEGLIGIBLE))


class _Linearized:
    """Eq. 9.9 about a fit. The unknowns are the parameters' changes, over their prior spreads."""

    def __init__(self, fit: Fit) -> None:
        self._fit, equations = fit, fit.equations
        self._free = self._rows, columns = np.nonzero(equations.prior_variances)
        self._spreads = np.sqrt(equations.prior_variances[self._free])
        self._from_prior = (equations.parameters - equations.prior_means)[
            self._free
        ] / self._spreads
        self._basis = basis(fit.data.statics)[:, columns] * self._spreads  # (lives, P)
        # A life that fits badly counts for less, as with Student's errors.
        squares = np.square(fit.errors).sum(axis=1)
        self._weights = np.sqrt(2 * _OBSERVATIONS / (squares + fit.error**2 + NEGLIGIBLE**2))

        nudges = _DIFFERENCE * np.eye(len(fit.numbers))[:, :, None]
        slopes = (fit.errors_of(fit.numbers + nudges) - fit.errors) / _DIFFERENCE
        self._slopes = (
            slopes.transpose(1, 0, 2) * self._weights[:, None, None]
        )  # (lives, J, instants)
        sizes, axes = np.linalg.eigh(self._slopes @ self._slopes.transpose(0, 2, 1))
        self._roots = np.sqrt(sizes.clip(0))[:, :, None] * axes.transpose(0, 2, 1)  # (lives, J, J)
        self._design = self._roots[:, :, self._rows] * self._basis[:, None, :]  # (lives, J, P)
        stacked = self._design.reshape(-1, len(columns))
        self._curvature = stacked.T @ stacked

    def step(self) -> tuple[Fit, float]:
        """The next fit, and the nats that it gains for each observation."""
        fit, dampings = self._fit, self._fit.damping * _DAMPINGS
        factors = [self._factor(damping) for damping in dampings]
        gradient = self._gradient(fit.errors) + self._from_prior
        steps = np.array([-linalg.cho_solve(factor, gradient) for factor in factors])
        steps += self._accelerations(steps, factors) / 2
        errors = fit.errors_of(fit.numbers + self._changes(steps))
        losses = [self._loss(*trial) for trial in zip(errors, steps, strict=True)]
        best = int(np.argmin(losses))
        gain = (self._loss(fit.errors, 0 * gradient) - losses[best]) / len(fit.data) / _OBSERVATIONS
        if not gain > 0:
            damping = min(dampings[-1] * _DAMPINGS[-1] ** 2, _MOST_DAMPING)
            failed = replace(fit, damping=damping)
            return failed, (0.0 if fit.damping > fit.error**-2 else np.inf)
        parameters = fit.equations.parameters.copy()
        parameters[self._free] += steps[best] * self._spreads
        variances = self._relevant_variances(parameters)
        equations = replace(fit.equations, parameters=parameters, prior_variances=variances)
        better = Fit(equations, fit.data, max(float(dampings[best]) / 3, 0.1))
        vars(better)["errors"] = errors[best]
        return better, gain

    def held_out_changes(self) -> Array:
        """(rows, lives), by Woodbury's identity."""
        gains = self._design @ self._covariance  # (lives, J, P)
        leverages = gains @ self._design.transpose(0, 2, 1)
        own = self._gradient_by_life(self._fit.errors)[:, self._rows] * self._basis  # (lives, P)
        # The fit need not be at its very optimum, and is not credited with the way there.
        onward = -(own.sum(axis=0) + self._from_prior)
        others = own + onward
        kept, axes = np.linalg.eigh(np.eye(leverages.shape[1]) - leverages)
        shifts = (axes.transpose(0, 2, 1) @ gains @ others[:, :, None]) / kept.clip(1e-9)[
            :, :, None
        ]
        steps = own @ self._covariance + ((axes @ shifts) * gains).sum(axis=1)
        return self._of_rows @ (steps * self._basis).T

    def _accelerations(self, steps: Array, factors: list[tuple[Array, bool]]) -> Array:
        """Bends each step along the valley that it is in; not at all if that would be too far."""
        changes = self._changes(steps)
        ahead = self._fit.errors_of(self._fit.numbers + _PROBE * changes)
        linear = np.einsum("ljt,kjl->klt", self._slopes, changes) / self._weights[:, None]
        bends = 2 / _PROBE * ((ahead - self._fit.errors) / _PROBE - linear)
        pairs = zip(factors, bends, strict=True)
        found = np.array([-linalg.cho_solve(f, self._gradient(bend)) for f, bend in pairs])
        small = np.linalg.norm(found, axis=1) < _MOST_ACCELERATION * np.linalg.norm(steps, axis=1)
        return found * small[:, None]

    def _relevant_variances(self, parameters: Array) -> Array:
        """Eq. 9.10: automatic relevance determination (Tipping, 2001)."""
        equations = self._fit.equations
        determined, first = np.zeros(parameters.shape), equations.first_variances
        determined[self._free] = np.clip(1 - self._covariance.diagonal(), 1e-12, 1)
        squares, kinds = np.square(parameters), column_kinds(equations.statics)
        alike = (kinds[:, None] == kinds).astype(float)
        # Where the data say nothing, a variance stays as it is.
        usual = (squares @ alike + 1e-3 * equations.prior_variances) / (determined @ alike + 1e-3)
        variances = (squares + _SHARED_EVIDENCE * determined * usual) / np.maximum(
            (1 + _SHARED_EVIDENCE) * determined, 1e-12
        )
        variances = np.sqrt(variances * equations.prior_variances)  # half a step, as both move
        variances = np.clip(variances, *(limit * first for limit in _VARIANCE_RANGE))
        return np.where(kinds == CONSTANT, first, variances)

    @cached_property
    def _covariance(self) -> Array:
        return linalg.cho_solve(self._factor(0.0), np.eye(len(self._rows)), check_finite=False)

    @cached_property
    def _of_rows(self) -> Array:
        return np.equal.outer(np.arange(len(self._fit.numbers)), self._rows).astype(float)

    def _factor(self, damping: float) -> tuple[Array, bool]:
        rounding = 1e-13 * len(self._rows) * self._curvature.diagonal()
        return linalg.cho_factor(self._curvature + np.diag(1 + damping + rounding))

    def _changes(self, steps: Array) -> Array:
        """From (trials, P) to (trials, rows, lives)."""
        return self._of_rows @ (steps[:, :, None] * self._basis.T)

    def _gradient_by_life(self, errors: Array) -> Array:
        return (self._slopes @ (errors * self._weights[:, None])[:, :, None])[:, :, 0]

    def _gradient(self, errors: Array) -> Array:
        return (self._gradient_by_life(errors)[:, self._rows] * self._basis).sum(axis=0)

    def _loss(self, errors: Array, step: Array) -> float:
        misfit = np.square(errors).sum(axis=1) @ self._weights**2
        return float(misfit + np.square(self._from_prior + step).sum()) / 2
