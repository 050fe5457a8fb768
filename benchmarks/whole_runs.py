"""What users wait for, from the command to its last line: python -m benchmarks.whole_runs [RUN ...]

Times are in units of a plain job that is timed before each run: NumPy drawing 1e8 normal numbers.
Each run starts its own private server, on an empty store.
"""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.field_studies import FOLDER
from benchmarks.harness import against, chosen, header, row
from benchmarks.problems import ROOT


@dataclass(frozen=True)
class WholeRun:
    verb: str
    study: Path
    goal: float
    settings: tuple[str, ...] = ()


RUNS = {
    "office_floor": WholeRun("analyze", FOLDER / "office_floor.toml", 3),
    "yearly_target": WholeRun("analyze", FOLDER / "yearly_target.toml", 5),
    "crack_state": WholeRun("analyze", FOLDER / "crack_state.toml", 5),
    "pipeline": WholeRun("optimize", FOLDER / "pipeline.toml", 20),
    "two_bar_truss": WholeRun(
        "optimize",
        ROOT / "client/outlast/examples/two_bar_truss.toml",
        4,
        ("analysis.method=kriging", "optimization.method=ego"),
    ),
}


def plain_job() -> float:
    rng, numbers, start = np.random.default_rng(0), np.empty(10**6), time.perf_counter()
    for _ in range(100):
        rng.standard_normal(out=numbers)
    return time.perf_counter() - start


def timed(run: WholeRun, seed: int) -> tuple[float, int]:
    """Seconds, and the model calls. Raises unless the run converges."""
    settings = [part for setting in run.settings for part in ("--set", setting)]
    command = [sys.executable, "-m", "outlast", run.verb, str(run.study), "--json", *settings]
    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        done = subprocess.run(
            [*command, "--seed", str(seed), "--store", store], check=True, capture_output=True
        )
        return time.perf_counter() - start, int(json.loads(done.stdout)["model_calls"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for package in ("client/outlast", "core", "server"):  # as installing would
        compileall.compile_dir(ROOT / package, quiet=1)
    header("Run", "Seconds", "Units", "Goal", "Calls")
    for name in chosen(options.names, RUNS):
        run = RUNS[name]
        found = [(plain_job(), *timed(run, seed)) for seed in range(1, options.seeds + 1)]
        unit, seconds, calls = map(statistics.median, zip(*found, strict=True))
        units = against(round(seconds / unit, 1), run.goal)
        row(
            f"`{run.verb}` `{name}`",
            f"{seconds:.1f}",
            units,
            run.goal,
            calls * (run.verb == "optimize") or "",
        )


if __name__ == "__main__":
    main()
