"""The service on loopback: `python -m benchmarks.service [SCENARIO...]`. Exits 1 on a miss.

load     50 clients submit 500 small jobs with 200 watchers open; none may be lost or run twice,
         and the server's memory must stay flat.
control  health and cancel answer within 250 ms at the 99th percentile while every core computes.
kills    20 SIGKILLs at random moments lose no acknowledged job or evaluation.
latency  a tiny study on a warm server, and through a cold private one.
"""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import grpc
import psutil
from grpc_health.v1 import health_pb2, health_pb2_grpc

from outlast import wire
from outlast.connection import Connection
from outlast.v1 import service_pb2 as pb
from tests import servers
from tests.server import support

CLIENTS, JOBS, WATCHERS, KILLS = 50, 500, 200, 20


def seconds(action: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def percentile_99(values: list[float]) -> float:
    return statistics.quantiles(values, n=100, method="inclusive")[98]


def load(server: Any) -> bool:
    study, each = support.formula_study(), JOBS // CLIENTS

    def client(_: int) -> list[list[pb.WatchJobResponse]]:
        with server.connect() as connection:
            jobs = [support.submit(connection, study, seed=seed) for seed in range(each)]
            return [list(connection.watch(job)) for job in jobs]

    def ran_once(history: list[pb.WatchJobResponse]) -> bool:
        states = [response.event.state for response in history if response.event.state]
        return states == [pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING, pb.JOB_STATE_SUCCEEDED]

    met, memory = True, []
    with server.connect() as connection, ThreadPoolExecutor(CLIENTS) as pool:
        watched = pb.WatchJobRequest(job_id=support.submit(connection, support.simulator_study()))
        watchers = [connection.stub.WatchJob(watched) for _ in range(WATCHERS)]
        for _ in range(3):
            started = time.perf_counter()
            histories = [history for some in pool.map(client, range(CLIENTS)) for history in some]
            good = len({history[-1].finished.id for history in histories if ran_once(history)})
            memory.append(psutil.Process(server.process.pid).memory_info().rss / 2**20)
            took = time.perf_counter() - started
            print(
                f"load     {good} of {JOBS} ran once, in {took:.1f} s; server {memory[-1]:.1f} MB"
            )
            met &= good == JOBS
        support.cancel(connection, watched.job_id)
        told = sum(list(watcher)[-1].HasField("finished") for watcher in watchers)
    print(f"load     {told} of {WATCHERS} watchers stayed open to the end")
    return met and told == WATCHERS and memory[-1] < 1.1 * memory[0]


def control(server: Any) -> bool:
    with server.connect() as connection:
        check = health_pb2_grpc.HealthStub(connection.channel).Check
        # The oldest are computing, so each cancellation stops a process and starts another.
        jobs = [support.submit(connection, support.endless_study()) for _ in range(100)]
        ballast = [support.submit(connection, support.endless_study()) for _ in range(64)]
        watched = pb.WatchJobRequest(job_id=ballast[0])
        watchers = [connection.stub.WatchJob(watched) for _ in range(WATCHERS)]
        health, cancel = [], []
        psutil.cpu_percent()
        for job in jobs:
            for _ in range(5):
                time.sleep(0.02)
                health.append(seconds(check, health_pb2.HealthCheckRequest()))
            cancel.append(seconds(support.cancel, connection, job))
        busy = psutil.cpu_percent()
        for job in reversed(ballast):
            support.cancel(connection, job)
        del watchers
    worst = percentile_99(health), percentile_99(cancel)
    print(
        f"control  99th percentile: health {worst[0] * 1e3:.0f} ms, "
        f"cancel {worst[1] * 1e3:.0f} ms, with the cores {busy:.0f}% busy"
    )
    return max(worst) < 0.25


def kills(server: Any) -> bool:
    """One client runs jobs and their simulator without pause, while the server keeps dying."""
    over = threading.Event()
    acknowledged: dict[str, set[int]] = {}
    runs: Counter[tuple[str, int]] = Counter()

    def work(connection: Connection, job: str) -> None:
        while True:
            try:
                for response in support.lease_stream(connection, job):
                    for lease in response.evaluations:
                        runs[job, lease.number] += 1
                        outputs = support.add(**wire.from_point(lease.inputs))
                        connection.answer([support.answer_to(lease, outputs)])
                        acknowledged[job].add(lease.number)
                return
            except grpc.RpcError as error:
                connection.recover(error)

    def client(connection: Connection) -> None:
        while not over.is_set():
            job = support.submit(connection, support.simulator_study(), request_id=uuid.uuid4().hex)
            acknowledged[job] = set()
            work(connection, job)

    with server.connect() as connection, ThreadPoolExecutor(1) as pool:
        reference = support.submit(connection, support.simulator_study())
        support.work(connection, reference)
        expected = support.result(connection, reference)
        running, moments = pool.submit(client, connection), random.Random(0)
        for kill in range(KILLS):
            # One in four strikes during start-up and replay; the others once work is flowing.
            before = len(runs)
            while kill % 4 and len(runs) == before and not running.done():
                time.sleep(0.01)
            time.sleep(moments.uniform(0, 1))
            server.kill()
            server.start()
        over.set()
        running.result()
        equal = sum(support.result(connection, job) == expected for job in acknowledged)
        lost = sum(
            len(numbers - {row.number for row in support.export(connection, job)})
            for job, numbers in acknowledged.items()
        )
        extra = len(support.listed(connection)) - len(acknowledged) - 1
    repeated = runs.total() - len(runs)
    print(
        f"kills    after {KILLS}: {equal} of {len(acknowledged)} jobs equal the undisturbed run, "
        f"{extra} made twice; of {len(runs)} calls, {lost} lost and {repeated} repeated"
    )
    return equal == len(acknowledged) and not (lost or extra or repeated)


def latency(server: Any) -> bool:
    study = support.formula_study(analysis={"method": "form"})
    with server.connect() as connection:

        def run() -> None:
            support.result(connection, support.submit(connection, study))

        warm = statistics.median(seconds(run) for _ in range(50))
    example = Path(wire.__file__).parent / "examples" / "quadratic.toml"
    store = server.store.with_name("private")
    command = [sys.executable, "-m", "outlast", "analyze", example, "--json", "--store", store]
    analyze = partial(subprocess.run, command, check=True, capture_output=True)
    cold = statistics.median(seconds(analyze) for _ in range(5))
    print(f"latency  warm FORM job {warm * 1e3:.1f} ms; cold `outlast analyze` {cold:.2f} s")
    return True


def main() -> int:
    scenarios = {scenario.__name__: scenario for scenario in (load, control, kills, latency)}
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
    missed = []
    for name in sys.argv[1:] or scenarios:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if not scenarios[name](stack.enter_context(servers.running_server(folder / "store"))):
                missed.append(name)
    print(f"missed: {', '.join(missed)}" if missed else "every goal is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
