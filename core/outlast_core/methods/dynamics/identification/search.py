"""Chooses an output's terms, by adding whatever lowers the error of free runs most: section 9.3 of
docs/theory.md."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from outlast_core.methods.dynamics.identification.equations import OFFSET, Equations
from outlast_core.methods.dynamics.identification.regression import Fit
from outlast_core.methods.dynamics.identification.signals import Trajectories
from outlast_core.methods.dynamics.identification.starts import span_of, with_a_further_term
from outlast_core.methods.dynamics.identification.terms import Term

CLOSE_ENOUGH = 2e-3  # a relative error at which no further term is looked for

WORTH_KEEPING = 0.8  # the factor by which a change must lower the score
_MOST_TERMS, _MOST_CHANGES = 3, 5
# Successive halving: the fits that stay in the race, and the steps that each then gets.
_RACE = ((10, 3), (4, 5), (2, 10), (1, 25))
_FAR_OFF, _HORIZONS = 0.05, (0.3, 0.55, 1.0)  # a relative error, and parts of the instants
_HEAD_START = 4  # steps
_HANDICAP = 1.3
_STRENGTHS = (-0.3, -1.3)  # logarithms, of a large displacement


def identified(data: Trajectories, known: Fit | None, check: Callable[[], None]) -> Fit:
    """From nothing and, if there is one, from a `known` fit to these data. `check` may raise."""
    best = _first_term(data, check)
    if best.error > _FAR_OFF and best.equations.terms:
        # Errors of phase have had less time to build up, so there are fewer false minima.
        other = _first_term(data.until(_HORIZONS[0]), check)
        for horizon in _HORIZONS[1:]:
            other = Fit(other.equations, data.until(horizon)).improved(_RACE[-2][1])
        best = min(best, other, key=_handicapped_error)
    moving = np.flatnonzero(np.any(data.sides == 0, axis=0))
    if best.error > _FAR_OFF and 0 < len(moving) < len(data):
        # Among lives that stay at a floor, a fit that never leaves it is a false minimum.
        other = Fit(_first_term(data.take(moving), check).equations, data).improved(_RACE[-1][1])
        best = min(best, other, key=_handicapped_error)
    if known is not None and WORTH_KEEPING * known.score < best.score:
        best = known
    for _ in range(_MOST_CHANGES if best.equations.terms else 0):
        if best.error < CLOSE_ENOUGH:
            break
        changed = _winner(list(_refinements(best)), check)
        if len(best.equations.terms) < _MOST_TERMS and changed.error > best.error / 3:
            added = _winner(with_a_further_term(best), check, first_round=1)
            changed = added if added.score < WORTH_KEEPING * changed.score else changed
        if changed.score > WORTH_KEEPING * best.score:
            break
        best = changed
    return best


def _first_term(data: Trajectories, check: Callable[[], None]) -> Fit:
    shape, level = (
        (len(data.signals.zeros), data.statics.natural.shape[1]),
        np.median(data.values[0]),
    )
    constant = Fit(Equations.of([], *shape).starting_from({OFFSET: level}), data)
    if not np.ptp(data.values, axis=0).any():
        return constant.improved(_RACE[-1][1])
    return _winner(with_a_further_term(constant), check)


def _winner(fits: Sequence[Fit], check: Callable[[], None], first_round: int = 0) -> Fit:
    for kept, steps in _RACE[first_round:]:
        improved = []
        for fit in fits[:kept]:
            check()
            improved.append(fit.improved(steps))
            if improved[-1].error < CLOSE_ENOUGH:
                return improved[-1].improved(_RACE[-1][1])
        fits = sorted(improved, key=_handicapped_error)
    return fits[0]


def _handicapped_error(fit: Fit) -> float:
    """A hysteretic oscillator can mimic much else for a while, and is dear to run."""
    yielding = sum(term.filter == "hysteretic" for term in fit.equations.terms)
    return fit.error * _HANDICAP**yielding


def _refinements(fit: Fit) -> Iterator[Fit]:
    """The same fit, and each way to let one of its terms do more."""
    equations, data = fit.equations, fit.data
    for index in reversed(range(len(equations.terms))):
        for term, starts in _richer(fit, index):
            terms = [*equations.terms[:index], term, *equations.terms[index + 1 :]]
            own = {(index, name): start for name, start in starts.items()}
            richer = Fit(equations.with_terms(terms).starting_from(own), data)
            # Another spring starts behind the rest, which all start from where the fit is.
            yield richer.improved(_HEAD_START * (term.filter != equations.terms[index].filter))
    yield fit


def _richer(fit: Fit, index: int) -> Iterator[tuple[Term, Mapping[str, float]]]:
    term, data = fit.equations.terms[index], fit.data
    numbers = fit.equations.numbers_of(index, fit.numbers)
    if term.filter in ("mode", "elastic"):
        peaks = (np.abs(term.filtered(numbers, data.signals)) * (data.shares > 0)).max(axis=0)
        reach = float(np.median(peaks)) or 1.0
        for strength in _STRENGTHS:
            yield replace(term, filter="hysteretic", reach=reach), {"strength": strength}
        yield replace(term, filter="plastic", reach=reach), {"strength": _STRENGTHS[0]}
        if term.filter == "mode":
            yield replace(term, filter="elastic", reach=reach), {}
    if term.filter == "hysteretic":
        yield replace(term, filter="plastic"), {}
    if term.filter == "lag" and not term.loss_span:
        drive_span = term.drive_span or span_of(term.drive(numbers, data.signals), data)
        loss_span = span_of(term.filtered(numbers, data.signals), data)
        yield replace(term, drive_span=drive_span, loss_span=loss_span), {}
    if not term.shape_span:
        yield replace(term, shape_span=span_of(term.response(numbers, data.signals), data)), {}
    if not term.drive_span and term.filter not in ("none", "peak"):
        yield replace(term, drive_span=span_of(term.drive(numbers, data.signals), data)), {}
    if not term.modulated:
        yield replace(term, modulated=True), {}
    if term.accumulates == "over_time" and not term.ageing:
        yield replace(term, ageing=True), {}
