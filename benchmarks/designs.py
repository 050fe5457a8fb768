"""Optimized designs, judged by brute force on the true formulas.

python -m benchmarks.designs [--inner kriging] [--outer auto] [--seeds 10] [STUDY ...]
"""

import argparse
import time
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import stats

from benchmarks.harness import against, chosen, header, row
from benchmarks.in_process import on_cores
from benchmarks.problems import REFERENCES, example
from outlast_core import api
from outlast_core.context import Context
from outlast_core.study import build


@dataclass(frozen=True)
class Outcome:
    reported: float
    true: float
    worst_target: float  # the greatest Pf over its limit
    calls: int
    evaluations: int
    converged: bool
    seconds: float


def truss_cost(r1: float, r2: float) -> float:
    """By Rice's upcrossing rate, given E and su. At these levels crossings hardly ever cluster."""
    length, cos, sin = 0.33541, 0.894427, 0.447214
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    weights = weights / weights.sum()
    euler = np.pi**3 * 70e9 * (1 + 0.03 * z[:, None]) / (4 * length**2)
    first, second = 1000 / cos - 500 / sin, 1000 / cos + 500 / sin
    tension = np.pi * r1**2 * 24.5643e6 * (1 + 0.1 * z) - first
    levels = [
        m / np.hypot(200 / cos, 100 / sin)
        for m in (tension, euler * r1**4 + first, euler * r2**4 - second)
    ]
    rate = sum(12 * np.sqrt(2) / (2 * np.pi) * np.exp(-(level**2) / 2) for level in levels)
    sound, years = 1 - sum(stats.norm.sf(level) for level in levels), np.arange(1, 11)
    failed = [weights @ (1 - sound * np.exp(-rate * year)) @ weights for year in years]
    material = 1e5 * np.pi * (r1**2 + r2**2) * length
    return float(material * (1 + 10 * np.diff(failed, prepend=0) @ 1.02**-years))


def run(case: tuple[str, str, str, int]) -> Outcome:
    name, inner, outer, seed = case
    start = time.process_time()
    fields = example(name, analysis={"method": inner}, optimization={"method": outer})
    result = api.optimize(build(fields), Context(seed))
    seconds = time.process_time() - start
    if name == "two_bar_truss":
        true, worst = truss_cost(**result.design), np.nan
    else:
        fields = example(name, analysis={"method": "monte_carlo", "tolerance": 0.01})
        for variable, value in result.design.items():
            fields["design"][variable]["value"] = value
        check = api.analyze(build(fields), Context(1000 + seed))
        targets = [mode.target for mode in check.limit_states.values() if mode.target]
        true, worst = check.cost.total, max(target.pf / target.max_pf for target in targets)
    counts = result.model_calls, result.cost_evaluations
    return Outcome(result.cost.total, true, worst, *counts, result.converged, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--inner", default="kriging")
    parser.add_argument("--outer", nargs="+", default=["auto"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    options = parser.parse_args()
    names = chosen(options.studies, (name for name in REFERENCES if "cost" in REFERENCES[name]))
    pairs, seeds = (
        [(n, o) for n in names for o in options.outer],
        range(options.first_seed, options.first_seed + options.seeds),
    )
    cases = [(name, options.inner, outer, seed) for name, outer in pairs for seed in seeds]
    outcomes = on_cores(run, cases, options.jobs)
    header(
        *("Study", "Outer", "Inner", "Converged", "Worst true cost", "Worst reported cost"),
        *("Worst Pf / target", "Calls", "Goal", "Cost evaluations", "Seconds"),
    )
    for name, outer in pairs:
        runs, reference = list(islice(outcomes, len(seeds))), REFERENCES[name]
        costs = np.array([(each.true, each.reported) for each in runs]) / reference["cost"] - 1
        calls = against(float(np.median([each.calls for each in runs])), reference["goal_calls"])
        evaluations = [each.evaluations for each in runs]
        row(
            *(f"`{name}`", outer, options.inner),
            f"{sum(each.converged for each in runs)}/{len(runs)}",
            *(f"{max(column, key=abs):+.2%}" for column in costs.T),
            f"{max(each.worst_target for each in runs):.3f}".replace("nan", ""),
            *((calls, reference["goal_calls"]) if options.inner == "kriging" else ("", "")),
            f"{min(evaluations)} to {max(evaluations)}",
            f"{np.median([each.seconds for each in runs]):.0f}",
        )


if __name__ == "__main__":
    main()
