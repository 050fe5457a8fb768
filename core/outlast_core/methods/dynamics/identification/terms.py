"""One way in which an output can follow the loads: eqs. 9.1 to 9.7 of docs/theory.md.

    loads -> drive -> filter -> accumulation -> times the loads -> gain -> shape

Every stage but the first may be absent. An output is an offset plus a few such terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.methods.dynamics.identification import splines
from outlast_core.methods.dynamics.identification.filters import (
    ElasticSpring,
    HystereticSpring,
    Oscillator,
    ParallelSprings,
    Spring,
    relaxed,
)
from outlast_core.methods.dynamics.identification.signals import Signals
from outlast_core.methods.dynamics.identification.splines import Span, Spline

Filter = Literal["none", "peak", "lag", "mode", "elastic", "hysteretic", "plastic"]
Numbers = Mapping[str, Array]  # by coefficient: (its size, lives), or (its size, 1) if all share it

_LARGEST_EXPONENT = 30.0
_SPRINGS = 5
_SPRING_SPAN = 2.0  # times the reach
_NEARLY_BROKEN = 1e-3  # growth that would become infinite is held this far short of it


@dataclass(frozen=True)
class Coefficient:
    """Its prior. A positive one is modelled by its logarithm, and a share by its logit."""

    name: str
    spread: float  # about the value that the search starts from
    variation: float = 0.0  # its change with one standard deviation of a static input
    usual: float = 0.0  # where the search starts, if nothing says otherwise
    size: int = 1
    additive: bool = False  # it is likelier to follow the inputs than their logarithms


@dataclass(frozen=True)
class Term:
    filter: Filter = "none"
    accumulates: Literal["over_time", "over_travel"] | None = None
    sign: float = 1.0
    # The span of each spline that it has: on the drive, on what a lag loses, for the rate of
    # accumulation, and on the result.
    drive_span: Span | None = None
    loss_span: Span | None = None
    rate_span: Span | None = None
    shape_span: Span | None = None
    reach: float = 1.0  # a large displacement of a nonlinear oscillator
    rectified: bool = False
    modulated: bool = False  # by the loads at that instant
    ageing: bool = False  # the rate goes with a power of time
    renewed: bool = False  # what has accumulated is lost at a renewal

    def coefficients(self, loads: int) -> list[Coefficient]:
        wanted = [
            Coefficient("gain", 3, 0.5),
            # A lone weight does what the gain does, and is left little room.
            Coefficient("weights", 0.5 if loads > 1 else 0.03, 0.03, size=loads),
            Coefficient("bias", 1, 0.03, additive=True),
        ]
        if self.drive_span:
            wanted.append(Coefficient("drive_curve", 1, size=splines.SIZE))
        if self.loss_span:
            wanted.append(Coefficient("loss_curve", 0.5, size=splines.SIZE))
        wanted += _filter_coefficients(self.filter, loads)
        if self.accumulates:
            wanted += [
                Coefficient("rate_curve", 1, size=splines.SIZE),
                Coefficient("rate_slopes", 0.3, 0.02, size=loads),
                Coefficient("rate_bends", 0.03, size=loads),
                Coefficient("feedback", 3, 0.5),
                Coefficient("power", 1, 0.01, usual=1),
                Coefficient("first_value", 1, 0.01),
            ]
        if self.ageing:
            wanted.append(Coefficient("ageing", 0.5, 0.02))
        if self.shape_span:
            wanted += [
                Coefficient("shape_curve", 0.5, size=splines.SIZE),
                Coefficient("shape_gain", 0.1, 0.1),
            ]
        if self.modulated:
            wanted += [
                Coefficient("modulation_level", 0.5, 0.01, usual=1, additive=True),
                Coefficient("modulation_slopes", 0.3, 0.01, size=loads),
                Coefficient("modulation_bends", 0.03, size=loads),
            ]
        return wanted

    def response(self, numbers: Numbers, signals: Signals) -> Array:
        return self.read(numbers, self.state(numbers, signals), signals)

    def drive(self, numbers: Numbers, signals: Signals) -> Array:
        drive = _combined(numbers["weights"], signals.loads) + numbers["bias"][0]
        if self.drive_span:
            drive = drive + Spline(self.drive_span, numbers["drive_curve"]).departure(drive)
        return drive

    def filtered(self, numbers: Numbers, signals: Signals) -> Array:
        drive = self.drive(numbers, signals)
        if self.filter == "none":
            return drive
        if self.filter == "peak":
            return np.maximum.accumulate(drive, axis=0)
        start = numbers["start"][0] + numbers["settled"][0] * drive[0]
        if self.filter == "lag":
            middles = (signals.loads[:, 1:] + signals.loads[:, :-1]) / 2
            rates = _exp(numbers["frequency"][0] + _combined(numbers["quickening"], middles))
            curve = Spline(self.loss_span, numbers["loss_curve"]) if self.loss_span else None
            return relaxed(drive, signals.steps, rates, start, curve)
        damping = special.expit(np.minimum(numbers["damping"][0], 6))
        oscillator = Oscillator(_exp(numbers["frequency"][0]), damping, start)
        if self.filter == "mode":
            x, velocity = oscillator.motion(drive, signals.steps)
            return x + numbers["velocity"][0] * velocity
        spring, drag = self._spring(numbers), numbers["drag"][0] / self.reach
        x, velocity, relief = oscillator.nonlinear_motion(drive, signals.steps, spring, drag)
        return x + numbers["velocity"][0] * velocity + numbers["relief"][0] * relief

    def state(self, numbers: Numbers, signals: Signals) -> Array:
        """All that depends on the past."""
        state = self.filtered(numbers, signals)
        if self.accumulates:
            return _grown(self._accumulated(numbers, state, signals), numbers)
        return np.abs(state) if self.rectified else state

    def read(self, numbers: Numbers, state: Array, signals: Signals) -> Array:
        if self.modulated:
            slopes, bends = numbers["modulation_slopes"], numbers["modulation_bends"]
            state = state * (numbers["modulation_level"][0] + _parabola(slopes, bends, signals))
        response = self.sign * _exp(numbers["gain"][0]) * state
        if self.shape_span:
            response += Spline(self.shape_span, numbers["shape_curve"]).departure(response)
            response *= _exp(numbers["shape_gain"][0])
        return response

    @property
    def has_memory(self) -> bool:
        return self.filter != "none" or self.accumulates is not None

    @property
    def is_explicit(self) -> bool:
        """Whether a part of it is integrated by a rule that needs short steps."""
        return self.filter in ("elastic", "hysteretic", "plastic") or self.loss_span is not None

    def _spring(self, numbers: Numbers) -> Spring:
        if self.filter == "elastic":
            span = (-_SPRING_SPAN * self.reach, _SPRING_SPAN * self.reach)
            return ElasticSpring(Spline(span, numbers["spring_curve"]))
        strength = self.reach * _exp(numbers["strength"][0])
        if self.filter == "plastic":
            steps = np.linspace(-1, 1, _SPRINGS)[:, None] * _exp(numbers["gradualness"][0])
            worn = strength * _exp(steps * _exp(numbers["rounding"][0]) - numbers["softening"][0])
            wearing = strength * _exp(numbers["wearing"][0])
            return ParallelSprings(
                strength * _exp(steps), numbers["shares"], worn, strength, wearing
            )
        return HystereticSpring(
            strength=strength,
            yielding_share=numbers["yielding_share"][0],
            sharpness=1 + _exp(numbers["sharpness"][0]),
            unloading=special.expit(numbers["unloading"][0]),
            weakening=numbers["weakening"][0],
        )

    def _accumulated(self, numbers: Numbers, source: Array, signals: Signals) -> Array:
        """By the trapezoidal rule: eq. 9.6."""
        assert self.rate_span is not None
        rate = Spline(self.rate_span, numbers["rate_curve"])(source)
        rate *= _exp(_parabola(numbers["rate_slopes"], numbers["rate_bends"], signals))
        ages = signals.ages if self.renewed and signals.ages is not None else signals.clock
        steps = signals.steps
        if self.accumulates == "over_travel":
            steps = np.abs(np.diff(source, axis=0))
        elif self.ageing:
            steps = np.diff(np.maximum(ages, 0) ** _exp(numbers["ageing"][0]), axis=0).clip(0)
        total = np.zeros(rate.shape)
        np.cumsum((rate[1:] + rate[:-1]) * (steps / 2), axis=0, out=total[1:])
        if self.renewed:
            renewals = np.diff(ages, axis=0, prepend=0) < 0
            latest = np.maximum.accumulate(renewals * np.arange(len(total))[:, None], axis=0)
            total -= np.take_along_axis(total, latest, axis=0)
        return total


def _filter_coefficients(kind: Filter, loads: int) -> list[Coefficient]:
    if kind in ("none", "peak"):
        return []
    wanted = [
        Coefficient("frequency", 1, 0.15),
        Coefficient("start", 1, 0.01, additive=True),
        Coefficient("settled", 0.5),
    ]
    if kind == "lag":
        return [*wanted, Coefficient("quickening", 0.1, size=loads)]
    wanted += [Coefficient("damping", 1.5, 0.1, usual=-2.4), Coefficient("velocity", 0.3, 0.01)]
    if kind != "mode":
        wanted += [Coefficient("drag", 0.3, 0.02), Coefficient("relief", 0.3, 0.01)]
    if kind == "elastic":
        wanted.append(Coefficient("spring_curve", 0.3, size=splines.SIZE))
    if kind == "plastic":
        wanted += [
            Coefficient("strength", 1, 0.15),
            Coefficient("gradualness", 0.7, 0.03, usual=-1),
            Coefficient("rounding", 0.7),
            Coefficient("softening", 0.3),
            Coefficient("wearing", 0.7, usual=-1),
            Coefficient("shares", 0.2, 0.005, usual=0.8 / _SPRINGS, size=_SPRINGS),
        ]
    if kind == "hysteretic":
        wanted += [
            Coefficient("strength", 1, 0.15),
            Coefficient("yielding_share", 0.3, 0.02, usual=0.8),
            Coefficient("sharpness", 1, 0.05, usual=0.7),
            Coefficient("unloading", 0.7),
            Coefficient("weakening", 0.05, 0.003),
        ]
    return wanted


def _grown(total: Array, numbers: Numbers) -> Array:
    """Eq. 9.7: what grows at a power of its own size. It starts with a slope of 1."""
    feedback, power = _exp(numbers["feedback"][0]), numbers["power"][0]
    power = np.where(np.abs(power) < 1e-9, 1e-9, power)
    logarithm = np.log1p(np.maximum(total * (power * feedback), _NEARLY_BROKEN - 1)) / power
    growth = np.expm1(np.minimum(logarithm, _LARGEST_EXPONENT))
    return (growth + numbers["first_value"][0]) / feedback


def _combined(weights: Array, loads: Array) -> Array:
    total = weights[0] * loads[0]
    for weight, load in zip(weights[1:], loads[1:], strict=True):
        total += weight * load
    return total


def _parabola(slopes: Array, bends: Array, signals: Signals) -> Array:
    total = (slopes[0] + bends[0] * signals.loads[0]) * signals.loads[0]
    for slope, bend, load in zip(slopes[1:], bends[1:], signals.loads[1:], strict=True):
        total += (slope + bend * load) * load
    return total


def _exp(x: Array) -> Array:
    return np.exp(np.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
