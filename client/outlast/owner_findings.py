"""Remaining life, sensitivities and partial factors, alike in the terminal and in the report."""

from collections.abc import Iterator
from dataclasses import dataclass

from outlast.text import natural_order
from outlast.v1.result_pb2 import RemainingLife, Result
from outlast.v1.study_pb2 import Study

_PARAMETERS = {"value": "value", "mean": "mean", "std": "std. dev."}
_SLOPES = ("beta", "cost")
_IDLE = 0.05  # standard deviations from its median: an input that stays nearer takes no factor


def stands_already(study: Study) -> bool:
    return study.time.HasField("now") or bool(study.observation)


def life_in_words(life: RemainingLife) -> str:
    if life.status == "beyond_end":
        return f"beyond the study's end (over {life.value:.4g})"
    return "already past" if life.status == "already_past" else f"{life.value:.3g}"


def life_interval(life: RemainingLife, result: Result) -> str:
    """Empty where it would say nothing more."""
    if not life.HasField("upper") or life.lower == life.upper:
        return ""
    reaches_the_end = life.upper >= (1 - 1e-9) * (result.times[-1] - result.times[0])
    return f"{life.lower:.3g} to " + ("beyond the end" if reaches_the_end else f"{life.upper:.3g}")


@dataclass(frozen=True)
class SlopeRow:
    name: str
    parameter: str
    beta: float | None
    cost: float | None


def slope_rows(result: Result) -> Iterator[SlopeRow]:
    """Design variables first, and then the inputs by their importance."""

    def rank(name: str) -> tuple[object, ...]:
        return name not in result.design, -result.importance.get(name, 0), natural_order(name)

    for name in sorted(result.sensitivities, key=rank):
        for key, parameter in _PARAMETERS.items():
            if result.sensitivities[name].HasField(key):  # type: ignore[arg-type]
                slopes = getattr(result.sensitivities[name], key)
                beta, cost = (getattr(slopes, x) if slopes.HasField(x) else None for x in _SLOPES)
                yield SlopeRow(name, parameter, beta, cost)


@dataclass(frozen=True)
class DesignValue:
    limit_state: str
    name: str
    value: float
    characteristic: float | None  # the 5% or the 95% quantile, whichever is on the value's side
    factor: float | None


def design_values(result: Result) -> Iterator[DesignValue]:
    """By the likeliest limit state. A factor multiplies a high value, and divides a low one."""
    states = sorted(result.limit_states.items(), key=lambda item: (-item[1].pf, item[0]))
    for state, mode in states:
        for name in sorted(mode.design_point, key=natural_order):
            value, characteristic, factor = mode.design_point[name], None, None
            summary = (result.updated_inputs or result.inputs).get(name)
            if summary and abs(value - summary.median) > _IDLE * summary.std:
                high = value > summary.median
                characteristic = summary.q95 if high else summary.q05
                # An input that scatters about zero has no scale for a factor to act on.
                if min(value, characteristic) > 0 and summary.median > _IDLE * summary.std:
                    factor = value / characteristic if high else characteristic / value
            yield DesignValue(state, name, value, characteristic, factor)
