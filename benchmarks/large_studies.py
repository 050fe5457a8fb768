"""The largest studies that are accepted, on a real server: the longest wait for news of each, and
its memory. Each runs for a while and is then left. Exits 1 if one misses a goal."""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import outlast
from benchmarks.harness import against, chosen, header, row
from tests import servers

_GOAL_SECONDS, _GOAL_MEGABYTES = 10, 2048
_NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
_LOAD = {"kind": "gaussian", "mean": 0, "std": 1, "length": 1}


def of_formulas(modes: int = 1, processes: int = 0, nodes: int | None = None) -> dict[str, Any]:
    loads = {f"p{k}": _LOAD | {"length": 1 + k / 7} for k in range(processes)}
    total, spread = " + ".join(["x", *loads]), (1 + processes) ** 0.5
    return {
        "time": {"end": 10} | ({"nodes": nodes} if nodes else {}),
        "random": {"x": _NORMAL},
        "process": loads,
        "limit_state": {
            f"g{k}": {"fails_when": f"{total} > {spread * (4 + k / 99)}"} for k in range(modes)
        },
    }


def of_a_simulator(
    inputs: int = 3,
    outputs: int = 1,
    nodes: int | None = None,
    trajectory: bool = False,
    **more: Any,
) -> dict[str, Any]:
    study: dict[str, Any] = {
        "random": {f"x{k}": _NORMAL for k in range(inputs)},
        "model": {"outputs": [f"y{k}" for k in range(outputs)], "trajectory": trajectory},
        "limit_state": {
            f"g{k}": {"fails_when": f"y{k} > 3.5"} | more.get("target", {}) for k in range(outputs)
        },
        "analysis": more.get("analysis", {}),
    }
    if nodes:
        study |= {"time": {"end": 10, "nodes": nodes}, "process": {"p": _LOAD}}
    study["model"]["inputs"] = [*study["random"], *study.get("process", ())]
    return study


def with_states(count: int) -> dict[str, Any]:
    rates = {f"s{k}": f"{f's{k - 1}' if k else 'p'} - s{k}" for k in range(count)}
    return {
        "time": {"end": 1000},
        "process": {"p": _LOAD},
        "state": {name: {"initial": 0, "rate": rate} for name, rate in rates.items()},
        "limit_state": {"g": {"fails_when": f"s{count - 1} > 1.2"}},
    }


STUDIES = {
    "limit_states": of_formulas(modes=500),
    "processes": of_formulas(processes=100),
    "nodes": of_formulas(processes=1, nodes=10**6),
    "states": with_states(100),
    "inputs": of_a_simulator(inputs=1000),
    "inputs_over_time": of_a_simulator(inputs=200, nodes=201),
    "outputs": of_a_simulator(outputs=500),
    "targets": of_a_simulator(outputs=30, target={"max_pf": 0.01}),
    "trajectories": of_a_simulator(outputs=20, nodes=10_001, trajectory=True),
    "batch": of_a_simulator(analysis={"batch": 1024}),
}


class _TimeIsUp(Exception):
    pass


def measured(study: dict[str, Any], seconds: float) -> tuple[float, float, str]:
    """The longest time without a report, the peak in MB, and the last report."""
    news, peak, last = [time.monotonic()], 0, ""

    def model(**inputs: Any) -> dict[str, Any]:
        total = sum(x for name, x in inputs.items() if name != "t") / np.sqrt(len(inputs))
        names = study["model"]["outputs"]
        return {name: total + np.sin(inputs["x0"] + k) / 5 for k, name in enumerate(names)}

    def heard(progress: outlast.Progress) -> None:
        nonlocal peak, last
        news.append(time.monotonic())
        last = ", ".join(filter(None, [progress.stage, progress.activity]))
        for process in psutil.Process(server.process.pid).children(recursive=True):
            peak = max(peak, _peak_bytes(process))
        if news[-1] - news[0] > seconds:
            raise _TimeIsUp

    with (
        tempfile.TemporaryDirectory() as folder,
        servers.running_server(Path(folder) / "store") as server,
        outlast.Client(server.address) as client,
        suppress(_TimeIsUp),
    ):
        news[0] = time.monotonic()
        client.run(study, model=model if "model" in study else None, progress=heard)
        news.append(time.monotonic())
        last = "finished"
    return max(b - a for a, b in pairwise(sorted(news))), peak / 2**20, last


def _peak_bytes(process: psutil.Process) -> int:
    with suppress(OSError, psutil.Error):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) << 10
    return 0


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.large_studies", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--seconds", type=float, default=60, help="for which each study runs")
    options, missed = parser.parse_args(), False
    header("Study", "Longest wait, seconds", "Peak MB", "Last report")
    for name in chosen(options.names, STUDIES):
        wait, megabytes, last = measured(STUDIES[name], options.seconds)
        cells = against(round(wait, 1), _GOAL_SECONDS), against(round(megabytes), _GOAL_MEGABYTES)
        row(f"`{name}`", *cells, last)
        missed |= wait > _GOAL_SECONDS or megabytes > _GOAL_MEGABYTES
    return missed


if __name__ == "__main__":
    sys.exit(main())
