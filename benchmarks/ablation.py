"""What each of the learning engine's heuristics buys: calls and coverage with it switched off.

python -m benchmarks.ablation [--smooth 18] [--rough 8] [--jobs N] [SETTING=VALUE ...]

It takes the first generated studies that are quick to run, each as an outside model.
"""

import argparse
import ast
import math
from itertools import count, islice
from typing import Any

from benchmarks.generated import Run, generate, run, summarize
from benchmarks.harness import header, row
from benchmarks.in_process import on_cores
from outlast_core.settings import Settings

OFF: dict[str, Any] = {
    "warps": False,
    "logarithmic_axes": False,
    "rough_kernels": False,
    "far_nugget": False,
    "growth": False,
    "shear": False,
    "main_effects": False,
    "directions": 0,
    "censoring": False,
    "jumps": False,
    "steps": False,
    "magnitudes": False,
    "branches": 1,
    "demands": False,
    "noise_evidence": 0.0,
    "residual_memory": 1.0,
    "lasting_memory": 1.0,
    "tolerable_scatter": math.inf,
    "small_sample_inflation": 0.0,
    "tail_weight": 0.0,
    "least_coherence": 0.0,
    "coherence_at_kinks": 0.0,
    "coherence_if_loose": 0.0,
    "coherence_at_bounds": 0.0,
    "last_effort": 1,
    "least_span_share": math.inf,
    "confirm_below": math.inf,
    "least_explored_share": math.inf,
    "exploring_price": math.inf,
    "needing_a_load": 1e-9,
    "follow_surprises": False,
    "scan_after": math.inf,
    "sampled_failure_excess": math.inf,
    "largest_gap": math.inf,
    "time_window": 1.0,
    "timeless_failures": math.inf,
    "true_calls": False,
}
_SLOW_FEATURES = {"formula_process", "inspection", "maintenance", "period_target"}
_MOST_INPUTS, _MOST_CALLS = 8, 150


def quick_seeds(kind: str, wanted: int) -> list[int]:
    def is_quick(seed: int) -> bool:
        problem = generate(seed, kind).problem
        slow = problem.processes or problem.features & _SLOW_FEATURES
        return not slow and len(problem.variables) <= _MOST_INPUTS

    return list(islice(filter(is_quick, count()), wanted))


def _run(work: tuple[int, str, dict[str, Any]]) -> Run:
    seed, kind, changes = work
    return run(seed, kind, "point", {"max_calls": _MOST_CALLS}, settings=Settings(**changes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", help="each is tried alone; by default, all are off")
    parser.add_argument("--smooth", type=int, default=18, help="studies of this kind")
    parser.add_argument("--rough", type=int, default=8)
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    options = parser.parse_args()
    given = [(key, ast.literal_eval(text)) for key, text in (x.split("=") for x in options.changes)]
    variants = [{}, *({key: value} for key, value in given or OFF.items())]
    kinds = {"smooth": options.smooth, "rough": options.rough}
    studies = [(seed, kind) for kind, size in kinds.items() for seed in quick_seeds(kind, size)]
    outcomes = on_cores(_run, [(*s, v) for v in variants for s in studies], options.jobs)

    header("Setting", "Smooth calls", "Rough calls", "Held", "Converged", "Off by 3 tolerances")
    for variant in variants:
        runs = list(islice(outcomes, len(studies)))
        calls = [sum(each.calls for each in runs if each.kind == kind) for kind in kinds]
        name = ", ".join(f"`{key} = {value}`" for key, value in variant.items()) or "the defaults"
        tally = summarize(runs)
        row(name, *calls, f"{tally.held}/{tally.runs}", tally.converged, tally.far_off)


if __name__ == "__main__":
    main()
