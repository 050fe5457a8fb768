"""Made-up results of every shape, for testing what displays them."""

from statistics import NormalDist

import numpy as np

from outlast.v1 import result_pb2, study_pb2

TIMES = np.linspace(0, 10, 41)


def reliability(pf, *, static=False, interval=True, max_pf=None, **more):
    mode = result_pb2.Reliability(pf=pf, beta=_beta(pf), **more)
    if interval:
        mode.pf_lower, mode.pf_upper = 0.95 * pf, min(1.05 * pf, 1) or 3e-9
    if max_pf:
        mode.target.CopyFrom(result_pb2.TargetCheck(max_pf=max_pf, pf=pf, met=pf <= 1.05 * max_pf))
    if not static:
        growth = (0.01 + 0.99 * (TIMES / 10) ** 2) if pf < 1 else np.ones(len(TIMES))
        mode.cumulative.extend(pf * growth)
        mode.cumulative_beta.extend(map(_beta, pf * growth))
        mode.instantaneous.extend(pf * 0.01 * (1 + TIMES))
        mode.hazard.extend(np.diff(pf * growth[::4]))
        if interval:
            mode.cumulative_lower.extend(mode.pf_lower * growth)
            mode.cumulative_upper.extend(mode.pf_upper * growth)
    return mode


def _beta(pf):
    return -NormalDist().inv_cdf(pf) if 0 < pf < 1 else 38 * (1 - 2 * pf)


def analysis(pf=2.5e-3, *, name="yielding", static=False, interval=True, max_pf=None, **fields):
    study = study_pb2.Study(title="A beam", limit_state={name: {"fails_when": "S > R"}})
    mode = {"static": static, "interval": interval}
    result = result_pb2.Result(
        **{
            "converged": True,
            "feasible": max_pf is None or pf <= 1.05 * max_pf,
            "stop_reason": result_pb2.STOP_REASON_CONVERGED,
            "method": "kriging" if interval else "form",
            "model_calls": 42,
            "seed": 7,
            "version": "1.2.3",
            "system": reliability(pf, **mode),
            "limit_states": {name: reliability(pf, max_pf=max_pf, **mode)},
            "times": [] if static else TIMES,
            "period_ends": [] if static else range(1, 11),
            **fields,
        }
    )
    return result, study


def optimization(variables=2, modes=3, inputs=4):
    """With something for every section."""
    random = np.random.default_rng(1)
    result, study = analysis(optimizer="ego", cost_evaluations=10 * variables)
    names = [f"d{i}" for i in range(1, variables + 1)]
    for name in names:
        study.design[name].lower, study.design[name].upper = 0.004, 0.006
        result.design[name] = 0.0045
    for index in range(10 * variables):
        values = 0.0045 + random.uniform(-0.0005, 0.0015, variables) * 0.93**index
        design, cost = (
            dict(zip(names, values, strict=True)),
            4.8 + 1e6 * np.sum((values - 0.0045) ** 2),
        )
        result.path.add(design=design, cost=cost, pf=1e-3, feasible=index % 4 != 0)

    result.limit_states.clear()
    for index in range(modes):
        pf = 2e-3 * 0.3**index if index < 8 else 0
        mode = reliability(pf, max_pf=0.00195, share=0.7 * 0.3**index)
        result.limit_states[f"mode_{index}"].CopyFrom(mode)
        study.limit_state[f"mode_{index}"].fails_when = f"N{index} > pi^3 * E * r1^4 / (4*L^2)"
    result.system.CopyFrom(reliability(2.5e-3, max_pf=5e-3))
    result.constraints["fits"] = 0.25
    study.constraint["fits"].require = "d1 < 0.01"

    study.cost.initial.number = 4
    terms = {"initial": 4, "operation": 0.5, "failure": 0.45, "end_of_life": -0.15}
    result.cost.CopyFrom(
        result_pb2.CostBreakdown(total=4.8, total_lower=4.78, total_upper=4.82, **terms)
    )
    for end in range(1, 11):
        result.cost.periods.add(
            end=end, discount_factor=1.02**-end, operation=0.05, failure=0.45 * end / 55
        )
    result.cost.periods[-1].end_of_life = -0.15

    for index, share in enumerate(random.dirichlet(np.full(inputs, 0.4))):
        summary = result_pb2.InputSummary(
            kind="normal", mean=70e9, std=2.1e9, q05=66.5e9, q95=73.5e9
        )
        result.inputs[f"x{index}"].CopyFrom(summary)
        result.importance[f"x{index}"] = share
    for step in range(1, 21):
        pf = 2.5e-3 * np.exp(random.normal() / step)
        result.history.add(
            model_calls=22 + step, pf=pf, pf_lower=pf / (1 + 2 / step), pf_upper=pf * (1 + 2 / step)
        )
        result.front.add(
            design=result.design, cost=4.5 + 0.05 * step, pf=0.02 * 0.7**step, feasible=True
        )
    for rate in (0, 0.02, 0.05):
        optimum = {"design": result.design, "cost": 4.9 - 5 * rate, "pf": 2e-3, "feasible": True}
        result.sweep.add(discount_rate=rate, optimum=optimum)
    result.warnings.append("Two simulator runs failed, and the interval is wider for it.")
    return result, study
