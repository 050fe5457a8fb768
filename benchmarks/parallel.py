"""How much sooner eight workers finish `four_bar` than one, with a simulator that sleeps.

python benchmarks/parallel.py [--seconds 5] [--workers 8] [--seeds 3]
"""

import argparse
import math
import statistics
import tempfile
import time
from functools import partial
from importlib.resources import files

import outlast

SPEED_UP_GOAL, CALLS_GOAL = 4, 2


def four_bar(seconds: float, L1: float, L2: float, L3: float, L4: float, t: float) -> float:
    time.sleep(seconds)
    crank = math.radians(t)
    p1 = -2 * L2 * L4 * math.sin(crank)
    p2 = 2 * L4 * (L1 - L2 * math.cos(crank))
    p3 = L1**2 + L2**2 + L4**2 - L3**2 - 2 * L1 * L2 * math.cos(crank)
    angle = math.degrees(2 * math.atan((-p1 - math.sqrt(p1**2 + p2**2 - p3**2)) / (p3 - p2)))
    return angle - 60 - 60 * math.sin(math.radians(0.75 * (t - 97)))


def timed(seconds: float, workers: int, seed: int) -> tuple[float, int]:
    study = outlast.Study.load(
        str(files("outlast") / "examples" / "four_bar.toml"),
        {
            "define": None,
            "model.outputs": ["deviation"],
            "limit_state.motion_error.fails_when": "abs(deviation) > tolerance",
        },
    )
    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        model = partial(four_bar, seconds)
        result = outlast.analyze(study, seed=seed, model=model, workers=workers, store=store)
        elapsed = time.perf_counter() - start
    verdict = "converged" if result.converged else result.stop_reason
    figures = f"{elapsed:7.1f} {result.model_calls:5} {result.system.pf:.4f}"
    print(f"{seed:4} {workers:7} {figures} {verdict}", flush=True)
    return elapsed, result.model_calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="how long one call sleeps")
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("seed workers seconds calls Pf")
    pairs = [
        (timed(options.seconds, 1, seed), timed(options.seconds, options.workers, seed))
        for seed in range(1, options.seeds + 1)
    ]
    sooner = statistics.median(one[0] / many[0] for one, many in pairs)
    calls = statistics.median(many[1] / one[1] for one, many in pairs)
    print(f"median: {sooner:.1f} times sooner (goal: at least {SPEED_UP_GOAL}), ", end="")
    print(f"{calls:.2f} times the calls (goal: at most {CALLS_GOAL})")


if __name__ == "__main__":
    main()
