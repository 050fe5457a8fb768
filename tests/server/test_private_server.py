"""The server that starts and stops by itself, and is shared by all who use its store."""

import shutil
import socket
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from outlast import private_server
from outlast.connection import Connection
from outlast.errors import OutlastError
from outlast.v1 import service_pb2 as pb
from tests.server.support import (
    faults,
    finished,
    formula_study,
    get,
    is_gone,
    listed,
    result,
    simulator_study,
    submit,
    work,
)
from tests.servers import wait_until


def server_of(store, parent=None):
    """The server that `parent`, or this process, launched."""
    children = [p for p in psutil.Process(parent).children() if not is_gone(p)]
    return wait_until(lambda: [p for p in children if str(store) in p.cmdline()])[0]


def test_it_is_private_reached_past_a_proxy_and_gone_afterwards(tmp_path, monkeypatch):
    store = tmp_path / ("deep" * 40) / "störe"
    monkeypatch.setenv("OUTLAST_STORE", str(store))
    monkeypatch.delenv("no_proxy", raising=False)
    with socket.socket() as dead_proxy:
        dead_proxy.bind(("127.0.0.1", 0))
        for name in "http_proxy", "https_proxy", "grpc_proxy":
            monkeypatch.setenv(name, f"http://127.0.0.1:{dead_proxy.getsockname()[1]}")
        with Connection() as connection:
            assert result(connection, submit(connection, formula_study())).converged
            folder = Path(connection.address.removeprefix("unix:")).parent
            assert {stat.S_IMODE(path.stat().st_mode) for path in (folder, store)} == {0o700}
            server = server_of(store)
            assert server.net_connections("inet") == []
            processes = [server, *server.children(recursive=True)]
    assert not folder.exists()
    wait_until(lambda: all(map(is_gone, processes)))


def test_it_stops_when_its_user_is_killed(tmp_path):
    script = "from outlast.connection import *; c = Connection(store=input()); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", script], **pipes, text=True) as user:
        print(tmp_path, file=user.stdin, flush=True)
        user.stdout.readline()
        server = server_of(tmp_path, user.pid)
        processes = [server, *server.children(recursive=True)]
        user.kill()
    wait_until(lambda: all(map(is_gone, processes)))


def test_many_users_start_at_once_and_each_job_runs_once(tmp_path):
    def use(seed):
        with Connection(store=tmp_path) as connection:
            job = submit(connection, formula_study(), seed=seed)
            return [each.event.state for each in connection.watch(job) if each.event.state]

    with ThreadPoolExecutor(8) as pool:
        histories = list(pool.map(use, range(8)))
    assert histories == [[pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING, pb.JOB_STATE_SUCCEEDED]] * 8
    assert (tmp_path / "server.log").read_text() == ""


def test_an_abandoned_job_rests_until_asked_for_and_a_killed_server_comes_back(tmp_path):
    study = simulator_study()
    with Connection(store=tmp_path) as connection:
        job = submit(connection, study)
        ran = work(connection, job, calls=2)
    with Connection(store=tmp_path) as connection:
        finished(connection, submit(connection, formula_study()))
        assert get(connection, job).state == pb.JOB_STATE_PAUSED
        server_of(tmp_path).kill()
        assert submit(connection, study, attach=True) == job
        ran += work(connection, job)
        assert result(connection, job).model_calls == len(ran)


def test_it_lingers_to_finish_a_detached_job(tmp_path):
    connection = Connection(store=tmp_path)
    server = server_of(tmp_path)
    job = submit(connection, formula_study(analysis={"method": "monte_carlo", "tolerance": 0.003}))
    connection.close(linger=True)
    wait_until(lambda: is_gone(server))
    with Connection(store=tmp_path) as connection:
        assert get(connection, job).state == pb.JOB_STATE_SUCCEEDED


def test_the_store_of_a_running_service_is_reached_through_that_service(server, connection):
    job = submit(connection, simulator_study())
    with Connection(store=server.store) as local:
        assert listed(local)[0].id == job
    assert get(connection, job).id == job


def test_a_copy_of_a_store_in_use_gets_a_server_of_its_own(server, connection, tmp_path):
    with Connection(store=shutil.copytree(server.store, tmp_path / "copy")) as copy:
        job = submit(connection, simulator_study())
        assert job not in [each.id for each in listed(copy)]
    with Connection(store=server.store) as original:
        assert get(original, job).id == job


def test_a_store_that_is_a_file_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    assert "not a folder" in faults(Connection, store=tmp_path / "file")["store"]


def test_the_thin_client_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(private_server, "find_spec", lambda name: None)
    with pytest.raises(OutlastError, match="--server HOST:PORT, or install"):
        Connection(store=tmp_path)
