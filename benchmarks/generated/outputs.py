"""What a problem's model returns, and the conditions on that which mean failure."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.generated.truth.brute_force import Truth
from benchmarks.generated.truth.problem import LimitState, Problem, Roughness


@dataclass
class Outputs:
    """Expressions of the problem's unitless inputs. Outputs have the size of `unit`."""

    unit: float
    formulas: dict[str, str] = field(default_factory=dict)
    conditions: dict[str, str] = field(default_factory=dict)
    diverges_when: str | None = None
    noise: float = 0.0  # the standard deviation of `noise` in the formulas

    def add(self, expression: str, prefix: str = "y") -> str:
        name = f"{prefix}{len(self.formulas) + 1}"
        self.formulas[name] = f"{self.unit!r}*({expression})"
        return name

    def exceeds(self, expression: str, level: float) -> str:
        return f"{self.add(expression)} > {self.unit * level!r}"


def outputs_of(problem: Problem, truth: Truth, unit: float, easing: float = 1.0) -> Outputs:
    """`easing` multiplies the limits that are outside the model, and leaves the model as it is."""
    outputs = Outputs(unit)
    for index, (state, limits) in enumerate(zip(problem.limit_states, truth.limits, strict=True)):
        if problem.roughness and index == 0:
            condition = _rough(outputs, state, limits, problem.roughness, truth.typical)
        elif state.join == "band":
            y = outputs.add(state.demands[0])
            above, below = (_times(unit * easing * limit, state.capacity) for limit in limits)
            condition = f"{y} > {above} or {y} < -{below}"
        elif state.join == "max":
            condition = _inequality(outputs, state, _greatest(state, limits), limits[0], easing)
        else:
            condition = f" {state.join} ".join(
                _inequality(outputs, state, demand, limit, easing)
                for demand, limit in zip(state.demands, limits, strict=True)
            )
        outputs.conditions[f"g{index + 1}"] = condition
    return outputs


def _times(number: float, capacity: str) -> str:
    return f"{number!r}*{capacity}".removesuffix("*1")


def _greatest(state: LimitState, limits: Sequence[float]) -> str:
    """One demand, with the first branch's limit."""
    if len(limits) == 1:
        return state.demands[0]
    return f"max({state.demands[0]}, {limits[0] / limits[1]!r}*{state.demands[1]})"


def _inequality(
    outputs: Outputs, state: LimitState, demand: str, limit: float, easing: float
) -> str:
    match state.form:
        case "ratio":
            return outputs.exceeds(f"({demand})/{state.capacity}", limit * easing)
        case "margin":
            return f"{outputs.add(f'{_times(limit, state.capacity)} - ({demand})')} < 0"
    return f"{outputs.add(demand)} > {_times(outputs.unit * limit * easing, state.capacity)}"


def _rough(
    outputs: Outputs, state: LimitState, limits: Sequence[float], rough: Roughness, typical: float
) -> str:
    """The condition holds where the utilization is over 1, apart from any noise."""
    demand = _greatest(state, limits)
    utilization = f"(({demand})/({limits[0]!r}*{state.capacity}))"
    gap = max(1 - typical, 0.02)  # from a usual life to the boundary
    near = gap * (0.05 + 0.85 * rough.place)
    match rough.kind:
        case "flat":
            power = 1 + round(rough.size)
            return outputs.exceeds(f"max({utilization} - {1 - near!r}, 0)**{power}", near**power)
        case "saturation" if rough.size < 0.5:
            return outputs.exceeds(f"min({utilization}, {1 + near / 3!r})", 1)
        case "saturation":
            return outputs.exceeds(f"1 + tanh(({utilization} - 1)/{near / 2!r})", 1)
        case "runaway":
            pole, power = near / 2, 1 + round(rough.size)
            growth = f"max({1 + pole!r} - {utilization}, {pole / 10!r})**-{power}"
            return outputs.exceeds(growth, pole**-power)
        case "jump":  # at the boundary, or short of it
            height, place = gap * (0.5 + 4 * rough.size), 1 if rough.place < 0.6 else 1 - near / 2
            jumping = f"{utilization} + where({utilization} > {place!r}, {height!r}, 0)"
            return outputs.exceeds(jumping, 1 + (height / 2 if place == 1 else height))
        case "yes_or_no":
            return outputs.exceeds(f"where({utilization} > 1, 1, 0)", 0.5)
        case "noise":
            outputs.noise = 0.003 * 5**rough.size
            return _inequality(outputs, state, f"({demand})*(1 + noise)", limits[0], 1)
    if len(limits) > 1:  # the second mechanism shows only as divergence
        outputs.diverges_when = f"{state.demands[1]} > {_times(limits[1], state.capacity)}"
        return _inequality(outputs, state, state.demands[0], limits[0], 1)
    # It diverges before the stated limit is reached, or a little past it.
    beyond = 1 + near / 3
    diverges, stated = (1.0, beyond) if rough.size < 0.6 else (beyond, 1.0)
    outputs.diverges_when = f"{utilization} > {diverges!r}"
    return outputs.exceeds(utilization, stated)
