"""A job whose calls would outgrow its memory stops, says so, and loses none."""

import re

import numpy as np
import pytest

from outlast import Study
from outlast.v1 import service_pb2 as pb
from outlast_server import limits
from outlast_server.jobs import run
from tests.server.cramped import ROOM
from tests.server.support import (
    STANDARD,
    counted_study,
    export,
    faults,
    finished,
    result,
    simulator_study,
    submit,
    work,
)


def curved(a, b):
    return {"y": 2 + a + b + np.sin(3 * a)}


def test_sampling_of_long_trajectories_ends_in_time_with_its_estimate(embedded, line, monkeypatch):
    monkeypatch.setattr(run, "_TASK", "tests.server.cramped:run_in_little_room")
    outputs, nodes = [f"y{k}" for k in range(20)], 1001
    study = Study(
        time={"end": 1, "nodes": nodes},
        random={"a": STANDARD},
        model={"inputs": ["a", "t"], "outputs": outputs, "trajectory": True},
        limit_state={"g": {"fails_when": "y0 > 1"}},
        analysis={"method": "monte_carlo", "tolerance": 0.01},
    )
    job = submit(line, study.message)
    work(line, job, lambda a, t: dict.fromkeys(outputs, np.multiply(a, t)))
    found = result(line, job)
    assert 100 < found.model_calls < ROOM / (8 * nodes * len(outputs))
    assert not found.converged
    assert found.system.pf == pytest.approx(0.1587, abs=0.06)
    assert f"stopped after {found.model_calls:,} model calls" in found.warnings[0]


@pytest.mark.parametrize("analysis", [{}, {"batch": 2, "asynchronous": True}])
def test_learning_that_is_stopped_says_how_to_get_its_estimate(
    embedded, line, monkeypatch, analysis
):
    monkeypatch.setattr(run, "_TASK", "tests.server.cramped:run_in_no_room")
    study = simulator_study(analysis=analysis)
    job = submit(line, study)
    work(line, job, curved)
    stopped = result(line, job)
    assert not stopped.converged
    assert len(export(line, job)) >= stopped.model_calls >= 5
    (advice,) = [text for text in stopped.warnings if "max_calls" in text]

    study.analysis.max_calls = int(re.search(r"max_calls = (\d+)", advice)[1])
    again = submit(line, study)
    work(line, again, curved)
    found = result(line, again)
    assert found.system.pf > 0
    assert found.reused_calls >= 5


def test_an_optimization_that_is_stopped_has_a_result(embedded, line, monkeypatch):
    monkeypatch.setattr(run, "_TASK", "tests.server.cramped:run_in_no_room")
    study = Study(
        design={"d": {"lower": 0, "upper": 5}},
        random={"a": STANDARD},
        limit_state={"g": {"fails_when": "a + sin(3*a) > d^2", "max_pf": 0.01}},
        cost={"initial": "d"},
        analysis={"method": "kriging"},
    )
    found = result(line, submit(line, study.message, kind=pb.JOB_KIND_OPTIMIZE))
    assert not found.converged
    assert "GB of memory" in found.warnings[0]


def test_too_large_a_start_from_earlier_jobs_is_refused(line, monkeypatch):
    study = counted_study(50, 50)
    work(line, earlier := submit(line, study))
    finished(line, earlier)
    monkeypatch.setattr(limits, "EARLIER_BYTES", 1500)
    said = faults(submit, line, study, reuse_job_ids=[earlier])
    assert "reuse a part of the table" in said["reuse_job_ids[0]"]


def test_reading_many_earlier_runs_shows_progress(line):
    rows = [
        {"inputs": {"scalars": {"a": a, "b": 0}}, "outputs": {"scalars": {"y": a}}}
        for a in range(400)
    ]
    work(line, job := submit(line, counted_study(1), earlier=rows))
    stages = [each.event.progress.stage for each in line.watch(job)]
    assert "reading earlier runs, 50%" in stages
