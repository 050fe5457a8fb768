"""Outside models through a real server: counted calls, kills, failures, and a cluster."""

import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

import outlast.worker
from outlast import Client, InvalidInput, JobFailed, OutlastError, Study
from outlast.ask_tell import reserve
from outlast.runners import open_runner
from outlast.worker import serving
from tests.servers import server, wait_until  # noqa: F401
from tests.simulators import (
    COUNTED,
    counted_study,
    has_ended,
    lines_of,
    output_of,
    response,
    started,
    true_pf,
    write,
)


@pytest.fixture(scope="module")
def client(server):  # noqa: F811
    with Client(server.address) as connected:
        yield connected


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    return client.run(counted_study(tmp_path_factory.mktemp("undisturbed")), seed=1)


def calls_in(folder):
    return [line.split(maxsplit=1)[1] for line in lines_of(folder / "calls.log")]


def held_at(folder, call):
    """The process that waits in this call, once it does."""
    return wait_until(lambda: lines_of(folder / "calls.log")[call - 1 :])[0].split()[0]


def assert_resumed(result, undisturbed, folder, repeats):
    assert result["system"] == undisturbed.to_dict()["system"]
    assert result["model_calls"] == undisturbed.model_calls
    assert len(calls_in(folder)) - undisturbed.model_calls in repeats
    assert set(calls_in(folder)) == set(calls_in(undisturbed.study.folder))


def test_the_answer_is_right_and_the_calls_are_the_simulators_own_count(undisturbed):
    assert undisturbed.converged
    assert undisturbed.system.pf == pytest.approx(true_pf(), rel=0.2)
    assert undisturbed.model_calls == len(calls_in(undisturbed.study.folder)) > 5


def test_a_killed_client_resumes(tmp_path, undisturbed):
    command = (
        "analyze",
        counted_study(tmp_path),
        "--seed",
        1,
        "--json",
        "--store",
        tmp_path / "store",
    )
    (tmp_path / "hold-5").touch()
    with started(*command) as run:
        model = held_at(tmp_path, 5)
        run.kill()
    wait_until(lambda: has_ended(model))
    assert_resumed(json.loads(output_of(*command)), undisturbed, tmp_path, repeats={1})


def test_a_killed_workers_point_goes_to_the_next(tmp_path, client, undisturbed):
    study, address = counted_study(tmp_path), client.connection.address
    job = client.submit(study, seed=1)
    (tmp_path / "hold-5").touch()
    with started("worker", study, "--server", address) as first:
        held_at(tmp_path, 5)
        first.kill()
    output_of("worker", study, "--server", address, "--job", job.id)
    assert_resumed(job.result().to_dict(), undisturbed, tmp_path, repeats={1})


@pytest.mark.parametrize("answered", ["while it is away", "after it is back"])
def test_a_killed_server_costs_no_call(tmp_path, server, client, undisturbed, answered):  # noqa: F811
    study = Study.load(counted_study(tmp_path), {"model.version": answered})
    (tmp_path / "hold-5").touch()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(client.run, study, seed=1)
        try:
            held_at(tmp_path, 5)
            server.kill()
            if answered == "while it is away":
                (tmp_path / "hold-5").unlink()
            server.start()
            wait_until(lambda: next(client.list()).message.awaited_evaluations or running.done())
        finally:
            (tmp_path / "hold-5").unlink(missing_ok=True)
    assert_resumed(running.result().to_dict(), undisturbed, tmp_path, repeats={0})


def test_a_long_run_keeps_its_lease_until_its_job_is_cancelled(tmp_path, client, monkeypatch):
    monkeypatch.setattr(outlast.worker, "_LEASE_SECONDS", 2.0)
    study = Study.load(counted_study(tmp_path))
    (tmp_path / "hold-1").touch()
    with open_runner(study) as runner, serving(client.connection, runner, ""):
        job = client.submit(study)
        model = held_at(tmp_path, 1)
        time.sleep(3)
        assert 1 not in [point.number for point in reserve(client.connection, job.id, 100)]
        job.cancel()
        wait_until(lambda: has_ended(model))
        # The worker is free for the next job.
        assert client.submit(study).result().converged


def test_runs_are_reused_until_the_model_changes(tmp_path, client):
    study, address = counted_study(tmp_path), client.connection.address
    first = client.run(study, seed=1)
    output_of("export", first.job_id, tmp_path / "runs.csv", "--server", address)
    by_job = client.run(study, seed=2, reuse=first)
    by_file = client.run(study, seed=2, reuse=tmp_path / "runs.csv")
    assert by_job.reused_calls == first.model_calls > 2 * by_job.model_calls
    assert by_file.system.pf == by_job.system.pf
    assert len(calls_in(tmp_path)) == first.model_calls + by_job.model_calls + by_file.model_calls

    write(tmp_path, {"counted.py": COUNTED.replace("- 5 *", "- 5.5 *")})
    for earlier in first, tmp_path / "runs.csv":
        with pytest.raises(InvalidInput, match="another model"):
            client.run(study, reuse=earlier)
    told = output_of("worker", study, "--server", address, "--job", first.job_id, code=2)
    assert "is not the model" in told
    changed = client.run(study, seed=1)
    assert changed.reused_calls == 0
    assert changed.system.pf_lower > first.system.pf_upper


FLAKY = """
    import os, time

    def response(x1, x2, t):
        with open("calls.log", "a") as log:
            print(os.getpid(), x1, x2, t, file=log)
        with open("calls.log") as log:
            call = len(log.readlines())
        if call % 50 == 3:
            print("licence server not found")
            os.abort() if call % 100 == 3 else time.sleep(600)
        return {"g": x1**2 * x2 - 5 * x1 * t + (x2 + 1) * t**2}
"""


def test_crashes_and_hangs_on_two_runs_in_a_hundred_are_retried(tmp_path, client, caplog):
    study = Study.load(counted_study(tmp_path), {"analysis.method": "monte_carlo", "time.nodes": 3})
    study = study.updated(
        {"analysis.tolerance": 0.5, "analysis.max_calls": 150, "model.timeout": 3}
    )
    sound = client.run(study, seed=1)
    (tmp_path / "calls.log").unlink()
    write(tmp_path, {"counted.py": FLAKY})
    flaky = client.run(study, seed=1)
    assert flaky.model_calls == len(calls_in(tmp_path))
    assert flaky.failed_calls == (flaky.model_calls + 47) // 50 >= 2
    assert flaky.system.pf == sound.system.pf > 0
    for words in "SIGABRT", "timed out", "licence server not found":
        assert words in caplog.text


def test_a_region_where_the_model_always_fails_stays_in_the_interval(tmp_path, client):
    def partial(x1, x2, t):
        if x1 < 3.1:
            raise RuntimeError("no convergence")
        return response(x1, x2, t)

    study = Study.load(counted_study(tmp_path), {"analysis.max_calls": 60})
    result = client.run(study, seed=1, model=partial)
    assert result.failed_calls > 0
    assert result.system.pf_lower <= true_pf() <= result.system.pf_upper
    with pytest.raises(JobFailed, match="no convergence"):
        client.run(study.updated({"model.on_failure": "stop"}), seed=1, model=partial)


@pytest.mark.parametrize("kind", ["vectorized", "trajectory"])
def test_models_that_take_arrays(tmp_path, client, kind):
    method = "monte_carlo" if kind == "vectorized" else "kriging"
    study = Study.load(counted_study(tmp_path), {f"model.{kind}": True, "analysis.method": method})
    study = study.updated({"time.nodes": 11, "analysis.tolerance": 0.2})
    result = client.run(study, seed=1, model=response, workers=2)
    assert result.converged
    assert result.system.pf == pytest.approx(true_pf(), rel=0.4)


def test_a_command_edited_in_mid_run_stops_the_worker_and_keeps_the_job(tmp_path, client):
    write(tmp_path, {"solve.sh": 'echo "# edited" >> "$0"; echo 21'})
    keys = {"model.python": None, "model.command": "sh solve.sh"}
    with pytest.raises(OutlastError, match=r"solve\.sh changed in mid-run"):
        client.run(Study.load(counted_study(tmp_path), keys))
    job = next(client.list())
    assert not job.finished
    job.cancel()


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_answer(tmp_path, client):
    folder, scheduler_file = tmp_path / "cluster", tmp_path / "scheduler.json"
    local = client.run(counted_study(tmp_path / "local"), seed=1, workers=2)
    study = counted_study(folder)
    (folder / "hold-5").touch()
    common = ["--scheduler-file", scheduler_file, "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]

    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor())
        stack.callback((folder / "hold-5").unlink)

        def launch(role, *flags):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *flags]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)
            return process.pid

        launch("scheduler", "--port", "0")
        workers = {launch("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)}
        wait_until(lambda: "}" in "".join(lines_of(scheduler_file)[-1:]))
        address = json.loads(scheduler_file.read_text())["address"]
        running = pool.submit(client.run, study, seed=1, workers=2, dask=address)
        model = psutil.Process(int(held_at(folder, 5)))
        (victim,) = (parent for parent in model.parents() if parent.pid in workers)
        victim.send_signal(signal.SIGKILL)
        result = running.result()
    # Two calls are in flight, and the other's answer may not yet have left the same worker.
    assert_resumed(result.to_dict(), local, folder, repeats={1, 2})
