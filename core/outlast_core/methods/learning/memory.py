"""Whether a trajectory model's outputs depend on the past: section 9.1 of docs/theory.md.

Two calls share the later part of their inputs and differ before it. A response without memory then
gives the same outputs over that part, however complicated it is.
"""

from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array, Mask
from outlast_core.errors import InvalidStudy
from outlast_core.methods.learning.space import InputSpace
from outlast_core.model.evaluator import Answer
from outlast_core.model.inputs import Inputs
from outlast_core.model.trajectories import trajectory_grid, true_calls
from outlast_core.reliability.design_points import gaussian_columns

_ATTEMPTS = 3  # a pair shows nothing if a run fails
_CANDIDATES = 32
# Times their own spread. Memory may set in only at high loads, as yielding and fatigue do.
_FIRST_SEVERITY = 1.7
_UNEVEN_PLACE = 0.83  # in the second quarter of the life: no round interval ends there
_NOTICEABLE = 1e-3  # of an output's range


class HasMemory(InvalidStudy):
    """A surrogate of single instants cannot stand in for this model."""


def refuse_memory(space: InputSpace, answers: list[Answer], rng: np.random.Generator) -> None:
    """Makes its calls, and adds them to `answers`."""
    if outputs := outputs_with_memory(space, answers, rng):
        installed = bool(space.study.analysis.surrogate)
        raise HasMemory.at(
            "analysis.surrogate" if installed else "analysis.method",
            f"the model has memory: {', '.join(outputs)} depends on the inputs' past, which a "
            "surrogate of single instants cannot learn. "
            + ("Leave analysis.surrogate out" if installed else "Use auto or kriging")
            + ", to have its dynamics learnt.",
        )


def outputs_with_memory(
    space: InputSpace, answers: list[Answer], rng: np.random.Generator, *, call_anew: bool = True
) -> list[str] | None:
    """None if the calls showed nothing, as when an output stands still.

    They are added to `answers`, of which the liveliest serve first, and alone unless `call_anew`.
    """
    evaluator, box = space.evaluator, space.box
    loads = np.array([not f.names <= {"t", "age"} for f in box.inputs.values()]) & evaluator.varies
    if not (box.trajectory and loads.any()):
        return []
    # They keep their order, so that a finished job's own pair is found again.
    lively = [x for x in answers if _moving_outputs(space, x).any()]
    most = max((_moving_outputs(space, x).sum() for x in lively), default=0)
    earlier = [x.inputs for x in lively if _moving_outputs(space, x).sum() == most]
    severity = _FIRST_SEVERITY
    for _ in range(_ATTEMPTS):
        call = _changing(earlier, loads)
        if call is None and call_anew:
            call = _changing(_fresh_calls(space, severity, rng), loads)
        if call is None:
            continue
        earlier, severity = [x for x in earlier if x is not call], severity / _FIRST_SEVERITY
        first = answer_to(space, call, answers)
        if not first.has_outputs:
            continue
        if not _moving_outputs(space, first).any():
            return None
        active = call[: _active_rows(space, first)]
        splice = _splice(space, active if np.ptp(active[:, loads], axis=0).any() else call, loads)
        other = call.copy()
        other[:splice, loads] = call[splice, loads]
        second = answer_to(space, other, answers)
        if second.has_outputs:
            outputs = np.array([first.outputs, second.outputs])[:, :, space.used_outputs]
            differences = np.abs(outputs[0, splice:] - outputs[1, splice:]).max(axis=0)
            differ = differences > _NOTICEABLE * np.ptp(outputs, axis=(0, 1))
            if differ.any() or np.ptp(outputs[0, splice:], axis=0).all():
                return [box.outputs[index] for index in np.array(space.used_outputs)[differ]]
            if not earlier:
                return None
    return None


def answer_to(space: InputSpace, call: Array, answers: list[Answer]) -> Answer:
    """A new one is added to `answers`."""
    new = space.evaluator.is_new(call)
    [answer] = space.evaluator.answers([call])
    answers += [answer] * new
    return answer


def _splice(space: InputSpace, call: Array, loads: Mask) -> int:
    """A row near the middle at which a load changes; far from a renewal, which wipes the past."""
    rows = np.flatnonzero(np.diff(call[:, loads], axis=0).any(axis=1)) + 1
    rows = rows[len(rows) // 4 : len(rows) // 2 + 1]
    for formula, column in zip(space.box.inputs.values(), call.T, strict=True):
        if formula.names == {"age"}:
            return int(rows[np.abs(column[rows] - np.median(column)).argmin()])
    return int(rows[round(_UNEVEN_PLACE * (len(rows) - 1))])


def _moving_outputs(space: InputSpace, answer: Answer) -> Mask:
    """Those in use that change in the later half of its active rows."""
    end = _active_rows(space, answer)
    return np.ptp(answer.outputs[end // 2 : end, space.used_outputs], axis=0) > 0


def _active_rows(space: InputSpace, answer: Answer) -> int:
    """How many: all, unless the outputs come to rest in the first half, as at a floor."""
    outputs = answer.outputs[:, space.used_outputs]
    changes = np.flatnonzero(np.diff(outputs, axis=0).any(axis=1))
    return (
        int(changes[-1]) + 2 if len(changes) and changes[-1] < len(outputs) // 2 else len(outputs)
    )


def _changing(calls: Sequence[Array], loads: Mask) -> Array | None:
    return next((call for call in calls if np.ptp(call[:, loads], axis=0).any()), None)


def _fresh_calls(space: InputSpace, severity: float, rng: np.random.Generator) -> list[Array]:
    design = space.scattered(1, None, rng)[0].inputs.design
    inputs = Inputs(space.study, design, trajectory_grid(space.evaluator, design))
    u = inputs.draw(_CANDIDATES, rng)
    u[:, gaussian_columns(inputs)] *= severity
    # The next numbers are those of each largest pulse, and of the total wear.
    u[:, len(space.study.random) : inputs.leading] += 2 * max(severity - 1, 0)
    return true_calls(space.evaluator, inputs, u)
