"""The released code, run against today's. `.ci/compatibility` installs it and runs this file."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from outlast import AskTell, Client, Study
from tests.end_to_end.test_docs import PRELUDE, steps_of
from tests.servers import Server, wait_until
from tests.simulators import counted_study, lines_of, output_of, response, true_pf

RELEASE = Path(os.environ["OUTLAST_RELEASE"])
SOURCE = RELEASE / "source"
THIN, WHOLE = (RELEASE / name / "bin" / "python" for name in ("thin", "whole"))
FORMULAS = SOURCE / "client" / "outlast" / "examples" / "quadratic.toml"


@contextmanager
def python(interpreter, *arguments, folder=None):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([interpreter, *map(str, arguments)], cwd=folder, **pipes) as run:
        try:
            yield run
        finally:
            run.kill()


def printed(run):
    output, errors = run.communicate()
    assert run.returncode == 0, errors
    return output


def released(interpreter, *arguments):
    with python(interpreter, "-m", "outlast", *arguments) as run:
        return printed(run)


def calls_in(folder):
    return [line.split(maxsplit=1)[1] for line in lines_of(folder / "calls.log")]


def assert_holds(new, old):
    """All that the release printed is still there. Fields may have been added."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


def assert_right(result):
    assert result["converged"]
    assert result["system"]["pf"] == pytest.approx(true_pf(), rel=0.2)


def test_a_released_store_opens_whole_and_its_half_finished_job_goes_on(tmp_path):
    store = "--store", tmp_path / "store"
    before = json.loads(released(WHOLE, "analyze", FORMULAS, "--json", *store))
    command = "analyze", counted_study(tmp_path), "--json", *store
    (tmp_path / "hold-9").touch()
    with python(WHOLE, "-m", "outlast", *command):
        wait_until(lambda: len(calls_in(tmp_path)) == 9)
    (tmp_path / "hold-9").unlink()
    jobs = json.loads(released(WHOLE, "jobs", "--json", *store))
    half_finished, finished = (job["id"] for job in jobs)
    released(WHOLE, "export", half_finished, tmp_path / "runs.csv", *store)

    assert_holds(json.loads(output_of("jobs", "--json", *store)), jobs)
    assert_holds(json.loads(output_of("jobs", "watch", finished, "--json", *store)), before)
    assert output_of("export", half_finished, *store) == (tmp_path / "runs.csv").read_text("utf-8")
    resumed = json.loads(output_of(*command))
    assert_right(resumed)
    assert len(json.loads(output_of("jobs", "--json", *store))) == 2
    calls = calls_in(tmp_path)
    assert resumed["model_calls"] == len(calls) - 1  # the run that was killed gave no answer
    assert not set(calls[:8]) & set(calls[8:])
    other = "--store", tmp_path / "other", "--reuse", tmp_path / "runs.csv", "--seed", 1
    assert json.loads(output_of(*command[:3], *other))["reused_calls"] >= 8


def test_a_point_reserved_under_the_release_can_be_told_today(tmp_path):
    study = Study.load(counted_study(tmp_path), {"model.python": None})
    (tmp_path / "rig.toml").write_text(study.to_toml(), "utf-8")
    store = "--store", tmp_path / "store"
    job = released(WHOLE, "analyze", tmp_path / "rig.toml", "--detach", *store).strip()
    (asked,) = json.loads(released(WHOLE, "ask", job, "--count", 1, "--json", *store))["runs"]
    output = f"g={response(**asked['inputs'])['g']!r}"
    assert "kept" in output_of("tell", job, "--run", asked["run"], output, *store)
    with AskTell(tmp_path / "rig.toml", store=tmp_path / "store") as session:
        assert session.job.id == job
        for trial in session:
            assert trial.inputs != asked["inputs"]
            session.tell(trial, response(**trial.inputs))
        assert_right(session.result().to_dict())


def test_a_released_thin_client_lives_through_an_upgrade_of_its_server(tmp_path, monkeypatch):
    server = Server(tmp_path / "store")
    (tmp_path / "hold-9").touch()
    with ExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "executable", str(WHOLE))
            server.start()
        stack.callback(server.stop)
        command = "analyze", counted_study(tmp_path), "--json", "--server", server.address
        run = stack.enter_context(python(THIN, "-m", "outlast", *command))
        wait_until(lambda: len(calls_in(tmp_path)) == 9)
        server.kill()
        server.start()
        (tmp_path / "hold-9").unlink()
        result = json.loads(printed(run))
    assert_right(result)
    assert result["model_calls"] == len(calls_in(tmp_path)) == len(set(calls_in(tmp_path)))


def test_a_released_thin_clients_commands_work(tmp_path, server):
    remote = "--server", server.address
    job = released(THIN, "analyze", FORMULAS, "--detach", *remote).strip()
    seen = json.loads(released(THIN, "jobs", "watch", job, "--json", *remote))
    assert_holds(json.loads(output_of("jobs", "watch", job, "--json", *remote)), seen)
    released(THIN, "report", job, "-o", tmp_path / "report.html", *remote)
    assert job in (tmp_path / "report.html").read_text("utf-8")
    (tmp_path / "loads.csv").write_text("load\n" + "".join(f"{9 + i % 7}\n" for i in range(30)))
    assert "distribution" in released(THIN, "fit", tmp_path / "loads.csv", *remote)
    released(THIN, "jobs", "delete", job, *remote)
    assert job not in released(THIN, "jobs", *remote)


def test_a_released_thin_client_gets_the_whole_of_a_large_result(tmp_path, server):
    study = Study(
        time={"end": 10_000, "nodes": 11},
        random={"x": {"distribution": "normal", "mean": 0, "std": 1}},
        limit_state={f"g{k}": {"fails_when": f"x + t/1e4 > 1 + {k}/500"} for k in range(70)},
        cost={"failure": {"system": 1}},
        analysis={"method": "monte_carlo", "tolerance": 0.5},
    )
    (file := tmp_path / "many.toml").write_text(study.to_toml(), "utf-8")
    seen = json.loads(released(THIN, "analyze", file, "--json", "--server", server.address))
    with Client(server.address) as client:
        newest = next(client.list())
        assert newest.message.result_bytes > 4 << 20
        assert_holds(newest.result().to_dict(), seen)


def test_a_released_clients_error_is_never_taken_for_a_collapse(tmp_path, server):
    changes = {"model.python": None, "model.on_failure": "collapse", "model.retries": 0}
    remote = "--server", server.address
    with Client(server.address) as client:
        job = client.submit(Study.load(counted_study(tmp_path), changes))
        (asked,) = json.loads(released(THIN, "ask", job.id, "--count", 1, "--json", *remote))[
            "runs"
        ]
        released(THIN, "tell", job.id, "--run", asked["run"], "--error", "no licence", *remote)
        job.cancel()
    heading, row = output_of("export", job.id, *remote).splitlines()
    assert (heading.split(",")[-1], row.split(",")[-1]) == ("outlast.interrupted", "yes")


@pytest.mark.parametrize(
    ("page", "client"),
    [("python-api.md", "today's"), ("python-api.md", "released"), ("grpc-api.md", "today's")],
)
def test_the_programs_in_the_released_manual_run(tmp_path, server, monkeypatch, page, client):
    program = tmp_path / "program.py"
    program.write_text("\n".join([PRELUDE, *steps_of(SOURCE / "docs" / page)]), "utf-8")
    monkeypatch.setenv("OUTLAST_SERVER", server.address)
    with python(THIN if client == "released" else sys.executable, program, folder=tmp_path) as run:
        assert printed(run)
