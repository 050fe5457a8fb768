"""Whether a learnt estimate has converged and, if not, why not and what to do."""

from dataclasses import replace

import numpy as np

from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.interval import ModelError
from outlast_core.methods.learning.loop import Ending
from outlast_core.methods.learning.memory import HasMemory
from outlast_core.reliability.estimate import Estimate, Goals
from outlast_core.reliability.misclassification import SMALLEST_PF, allowed_error
from outlast_core.reliability.outcomes import stopped
from outlast_core.results import StopReason
from outlast_core.study import Study

_WIDEST_CONVERGED = 1.25  # tolerances, for the scatter in measuring the surrogate's error
_RULE_OF_THREE = 3.0  # no failure in n trials bounds the chance of one by this over n, at 95%
_COUNTLESS = 1e5  # calls
_DEFAULT_METHODS = ("kriging", "meta_is")  # whose stopping rule is the tolerance itself
_HIDDEN_PEAK_NOTE = (
    "An output of the model is flat, or only yes or no, away from the limit, so it shows nothing "
    "of a peak in time until it fails there. The interval does not cover a peak that no call met. "
    "If there may be one, return a quantity that changes as failure comes nearer, or a trajectory."
)


def with_memory(blank: Estimate, refusal: HasMemory) -> Estimate:
    return _unconverged(blank, "stalled", f"Pf is unknown, since {refusal.problems[0].message}")


def untested(guess: Estimate, ending: Ending, study: Study, calls: int) -> Estimate:
    """From too few answers to start learning from, or from answers that were all the same."""
    unseen = _unseen(study, calls) if ending == "flat" else 1.0
    lower, upper = np.maximum(guess.pf - unseen, 0), np.minimum(guess.pf + unseen, 1)
    estimate = replace(guess, lower=lower, upper=upper, band=None, hazards=None, warnings=())
    estimate = replace(estimate, interval_basis="surrogate")
    if ending == "max_calls":
        return stopped(estimate, "max_calls")
    if ending != "flat":
        return _unconverged(estimate, "stalled", "The model gave too few answers to learn from.")
    note = (
        f"The model gave the same output at all {calls} calls, which shows no way towards failure. "
        "Return a quantity that changes as failure comes nearer."
    )
    return _unconverged(estimate, "stalled" if guess.pf[-1] else "no_failure_found", note)


def _unseen(study: Study, calls: int) -> float:
    """A bound on the probability of what no call has shown. Calls at single instants give none."""
    whole_paths = study.time is None or (study.model is not None and study.model.trajectory)
    return min(_RULE_OF_THREE / calls, 1.0) if whole_paths else 1.0


def judged(
    estimate: Estimate, goals: Goals, bound: ErrorBound, error: ModelError, calls: int
) -> Estimate:
    estimate = replace(estimate, warnings=(*estimate.warnings, *_noise_notes(estimate)))
    findings = bound.surrogate.findings()
    unforeseen = findings.unforeseen_failures
    if unforeseen and (error.ending != "met" or estimate.pf[-1] < SMALLEST_PF):
        return _with_unforeseen_failures(estimate, unforeseen, calls, error.ending)
    if estimate.pf[-1] < SMALLEST_PF and goals.floors[-1] == 0:
        estimate = _without_failure(estimate, bound.g.study, calls)
    elif error.basis == "surrogate":
        notes = _unseen_failure_notes(estimate, bound.g.study)
        notes += [_HIDDEN_PEAK_NOTE] if findings.hides_peaks else []
        estimate = replace(estimate, warnings=(*estimate.warnings, *notes))
    if error.ending == "max_calls":
        return stopped(estimate, "max_calls")
    allowed = allowed_error(goals, estimate.pf)
    if estimate.stop_reason == "no_failure_found" and not estimate.converged:
        return estimate
    if np.all(estimate.half_width <= _WIDEST_CONVERGED * allowed):
        if error.ending == "met":
            return estimate
        note = f"The stopping rule of {estimate.method} was not met, and calls no longer helped."
        return replace(estimate, warnings=(*estimate.warnings, note))
    unknown = error.unknown_below + error.unknown_above
    if np.any(unknown > allowed / 2):
        return _unconverged(estimate, "stalled", _no_answer_note(float(unknown[-1])))
    if error.ending == "met" and not estimate.converged:
        return estimate  # the final sampling has said why
    return _unconverged(
        estimate, "stalled", _out_of_reach_note(estimate, goals, bound, error, calls)
    )


def _with_unforeseen_failures(
    estimate: Estimate, failures: int, calls: int, ending: Ending
) -> Estimate:
    note = (
        f"Pf is unknown: the model failed in {failures} of {calls} calls, and the dynamics that "
        "were learnt reproduce hardly any of those. That happens where an output stays at a floor "
        "until just before it fails. Return the damage or the displacement itself, and leave the "
        "threshold to fails_when."
    )
    warnings = tuple(w for w in estimate.warnings if not w.startswith("No failure was found"))
    upper = np.ones_like(estimate.pf)
    estimate = replace(estimate, lower=0 * upper, upper=upper, band=None, hazards=None)
    reason: StopReason = "max_calls" if ending == "max_calls" else "stalled"
    return _unconverged(replace(estimate, warnings=warnings), reason, note)


def _without_failure(estimate: Estimate, study: Study, calls: int) -> Estimate:
    """A surrogate's own bound is an extrapolation, so only what the calls show is claimed."""
    assert estimate.upper is not None
    note = (
        f"No failure was found on the surrogate of {calls} calls. It cannot rule out a way to fail "
        "that none of them came near"
    )
    upper = _unseen(study, calls)
    if study.time and upper == 1:
        note += ", nor a peak between the instants that they looked at"
    unseen = np.where(estimate.pf < SMALLEST_PF, np.maximum(estimate.upper, upper), estimate.upper)
    warnings = tuple(w for w in estimate.warnings if not w.startswith("No failure was found"))
    estimate = replace(estimate, upper=unseen, band=None, hazards=None, warnings=warnings)
    return _unconverged(estimate, "no_failure_found", f"{note}.")


def _unseen_failure_notes(estimate: Estimate, study: Study) -> list[str]:
    unseen = [name for name in study.targets if estimate.pf[study.modes.index(name)] < SMALLEST_PF]
    note = (
        f"No failure of {', '.join(unseen)} was found. The bound on it is the surrogate's, which "
        "cannot rule out a way to fail that no call came near."
    )
    return [note] if unseen else []


def _noise_notes(estimate: Estimate) -> list[str]:
    return [
        f"{output} has noise with a standard deviation of about {noise:.2g}. It was averaged out, "
        "and the interval allows for its effect on Pf."
        for output, noise in estimate.noise.items()
    ]


def _no_answer_note(probability: float) -> str:
    return (
        f"The model's failed runs cluster in a region of probability up to {probability:.2g}, "
        "which the interval counts both as failing and as safe. If the solver fails because the "
        'structure does, set model.on_failure = "collapse"; else mend the simulator there.'
    )


def _out_of_reach_note(
    estimate: Estimate, goals: Goals, bound: ErrorBound, error: ModelError, calls: int
) -> str:
    reached = goals.tolerance * np.max(estimate.half_width / allowed_error(goals, estimate.pf))
    if error.ending == "met":
        by_default = estimate.method in _DEFAULT_METHODS
        remedy = f"accept analysis.tolerance = {reached:.2g}" if by_default else "use kriging"
        return f"The stopping rule was met with an interval wider than the tolerance; {remedy}."
    cost = (
        "far more"
        if error.calls_needed > _COUNTLESS
        else f"about {float(f'{error.calls_needed:.2g}'):.0f} more"
    )
    causes = bound.surrogate.findings().difficulties or [
        "The response has more detail than the calls can resolve; return smoother outputs, and "
        "leave abs, min and max to fails_when."
    ]
    return (
        f"Stopped after {calls} calls, since the tolerance would take {cost}. {' '.join(causes)} "
        f"Or accept analysis.tolerance = {reached:.2g}, or allow the calls in analysis.max_calls."
    )


def _unconverged(estimate: Estimate, reason: StopReason, note: str) -> Estimate:
    warnings = (*estimate.warnings, note)
    return replace(estimate, converged=False, stop_reason=reason, warnings=warnings)
