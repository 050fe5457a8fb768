"""Submitting, following, listing, cancelling and deleting jobs; the usual gRPC services."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from outlast.connection import Connection
from outlast.errors import JobCancelled
from outlast.v1 import service_pb2 as pb
from outlast.v1.study_pb2 import Study
from outlast.version import __version__
from tests.server.support import (
    PF,
    cancel,
    endless_study,
    faults,
    finished,
    formula_study,
    get,
    listed,
    refusal,
    result,
    simulator_study,
    submit,
)
from tests.servers import wait_until


def test_a_job_gives_the_exact_answer_within_its_tolerance(connection):
    answer = result(connection, submit(connection, formula_study(), seed=3))
    assert answer.system.pf == pytest.approx(PF, rel=0.1)
    assert (answer.converged, answer.seed, answer.version) == (True, 3, __version__)


def test_a_seed_fixes_the_result_whatever_the_process_ran_before(connection):
    first, other, again = (
        result(connection, submit(connection, formula_study(), seed=seed)) for seed in (1, 2, 1)
    )
    assert first == again != other


def test_the_study_comes_back_on_request(connection):
    study = formula_study(title="Träger <b>")
    request = pb.GetJobRequest(job_id=submit(connection, study), include_study=True)
    response = connection.call(connection.stub.GetJob, request)
    assert (response.study, response.job.title) == (study, "Träger <b>")


def test_a_watch_resumes_from_any_event(connection):
    job = submit(connection, formula_study())
    *events, last = connection.watch(job)
    assert [each.event.sequence for each in events] == list(range(1, len(events) + 1))
    states = [each.event.state for each in events if each.event.state]
    assert states == [pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING, pb.JOB_STATE_SUCCEEDED]
    for seen in range(len(events) + 1):
        assert list(connection.watch(job, seen)) == [*events[seen:], last]


def test_a_watch_keeps_its_deadline(connection):
    job = submit(connection, simulator_study())
    assert refusal(list, connection.watch(job, timeout=0.2)).code == "DEADLINE_EXCEEDED"


def test_one_request_id_makes_one_job_even_from_racing_retries(connection):
    before = len(listed(connection))
    with ThreadPoolExecutor(8) as pool:
        jobs = pool.map(lambda _: submit(connection, formula_study(), request_id="once"), range(8))
    assert len(set(jobs)) == 1
    assert len(listed(connection)) == before + 1
    clash = refusal(submit, connection, formula_study(), request_id="once", seed=9)
    assert clash.code == "ALREADY_EXISTS"


def test_attaching_finds_only_an_unfinished_twin(connection):
    study = simulator_study()
    job = submit(connection, study)
    assert submit(connection, study, attach=True) == job
    assert submit(connection, study, attach=True, seed=1) != job
    cancel(connection, job)
    assert submit(connection, study, attach=True) != job


def test_all_of_a_studys_faults_are_named_at_once_and_no_job_is_made(connection):
    study, before = formula_study("a + typo > 2"), len(listed(connection))
    study.random["b"].std.number = -1
    study.analysis.method = 999
    found = faults(submit, connection, study)
    assert {"limit_state.g.fails_when", "random.b.std", "analysis.method"} <= set(found)
    assert len(listed(connection)) == before


def test_very_many_faults_still_fit_a_status(connection):
    study = formula_study(define={f"δ{n}": f"μ{n} + 1" for n in range(150)})
    for _ in range(10):  # gRPC drops oversized metadata at random
        found = faults(submit, connection, study)
        assert len(found) > 20
        assert found[""].endswith("more")


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"kind": 0}, "kind"),
        ({"seed": -1}, "seed"),
        ({"request_id": "x" * 999}, "request_id"),
        ({"reuse_job_ids": ["absent"]}, "reuse_job_ids[0]"),
    ],
)
def test_a_bad_request_names_its_field(connection, fields, named):
    assert list(faults(submit, connection, formula_study(), **fields)) == [named]


def test_keys_from_a_newer_release_are_refused_not_ignored(connection):
    field_999 = b"\xb8\x3e\x01"
    study = Study.FromString(formula_study().SerializeToString() + field_999)
    assert "newer release" in faults(submit, connection, study)["study"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"define": {"x": "9^9^9^9"}}, "define.x"),
        ({"define": {"x": "(" * 10_000 + "a" + ")" * 10_000}}, "define.x"),
        ({"time": {"end": 1, "nodes": 10**9}}, "time.nodes"),
        ({"define": {"x0": "a"} | {f"x{n + 1}": f"x{n}*x{n} + x{n}" for n in range(99)}}, "define"),
        ({"title": "x" * (5 << 20)}, "study"),
    ],
    ids=["power tower", "brackets", "nodes", "doubling", "bytes"],
)
def test_oversized_studies_are_refused(connection, change, named):
    assert any(f.startswith(named) for f in faults(submit, connection, formula_study(**change)))


def test_a_nan_in_mid_run_is_bad_input_with_its_field(connection):
    job = submit(connection, formula_study("sqrt(a + 2) + b > 4"))
    assert "NaN" in faults(result, connection, job)["limit_state.g.fails_when"]


def test_check_echoes_the_inputs_and_the_mean_point(connection):
    study = simulator_study()
    study.random["a"].mean.number = 7
    checked = connection.call(connection.stub.CheckStudy, pb.CheckStudyRequest(study=study))
    assert checked.inputs["a"].q95 == pytest.approx(7 + 1.6448536)
    assert dict(checked.mean_point.scalars) == pytest.approx({"a": 7, "b": 0})


def test_cancelling_frees_the_slot_for_a_queued_job(connection):
    jobs = [submit(connection, endless_study(), seed=seed) for seed in range(2)]
    small = submit(connection, formula_study())
    wait_until(lambda: get(connection, jobs[0]).state == pb.JOB_STATE_RUNNING)
    for job in jobs:
        assert cancel(connection, job).state == pb.JOB_STATE_CANCELLED
    with pytest.raises(JobCancelled):
        result(connection, jobs[0])
    assert result(connection, small).converged
    assert cancel(connection, small).state == pb.JOB_STATE_SUCCEEDED


def test_only_a_finished_job_can_be_deleted(connection):
    request = pb.DeleteJobRequest(job_id=submit(connection, simulator_study()))
    delete = connection.stub.DeleteJob
    assert refusal(connection.call, delete, request).code == "FAILED_PRECONDITION"
    cancel(connection, request.job_id)
    connection.call(delete, request)
    assert refusal(get, connection, request.job_id).code == "NOT_FOUND"


def test_pages_hold_each_job_once_while_more_arrive(connection):
    for seed in range(5):
        finished(connection, submit(connection, formula_study(), seed=seed))
    expected, seen = [job.id for job in listed(connection)], []
    request = pb.ListJobsRequest(page_size=4)
    while not seen or request.page_token:
        page = connection.call(connection.stub.ListJobs, request)
        seen += [job.id for job in page.jobs]
        request.page_token = page.next_page_token
        submit(connection, formula_study())
    assert seen == expected
    request.page_token = "1; DROP TABLE jobs"
    assert "page_token" in faults(connection.call, connection.stub.ListJobs, request)


def test_cancel_and_health_answer_with_200_streams_open(connection):
    job = submit(connection, simulator_study())
    streams = [connection.stub.WatchJob(pb.WatchJobRequest(job_id=job)) for _ in range(200)]
    assert all(next(stream).event.sequence == 1 for stream in streams)
    request = health_pb2.HealthCheckRequest(service="outlast.v1.OutlastService")
    health = health_pb2_grpc.HealthStub(connection.channel).Check(request, timeout=60)
    assert health.status == health.SERVING
    cancel(connection, job)
    assert all(list(stream)[-1].finished.state == pb.JOB_STATE_CANCELLED for stream in streams)


def test_reflection_lists_the_services(connection):
    ask = reflection_pb2_grpc.ServerReflectionStub(connection.channel).ServerReflectionInfo
    (response,) = ask(iter([reflection_pb2.ServerReflectionRequest(list_services="")]))
    names = {service.name for service in response.list_services_response.service}
    assert {"outlast.v1.OutlastService", "outlast.v1.FitService", "grpc.health.v1.Health"} <= names


def test_bytes_that_are_no_message_leave_the_server_well(connection):
    with pytest.raises(grpc.RpcError):
        connection.channel.unary_unary("/outlast.v1.OutlastService/SubmitJob")(b"\xff" * 99)
    assert result(connection, submit(connection, formula_study())).converged


def test_logs_are_json_lines(server, connection):
    job = finished(connection, submit(connection, formula_study())).id
    wait_until(lambda: f'"job": "{job}", "owner": "", "state": "succeeded"' in server.log())
    entries = [json.loads(line) for line in server.log().splitlines()]
    assert [e["state"] for e in entries if e.get("job") == job] == [
        "queued",
        "running",
        "succeeded",
    ]


@pytest.mark.parametrize("clash", ["port", "store"])
def test_a_second_server_fails_at_once(server, tmp_path, clash):
    listen = server.address if clash == "port" else "127.0.0.1:0"
    store = server.store if clash == "store" else tmp_path
    command = [sys.executable, "-m", "outlast", "serve", "--listen", listen, "--store", store]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 1
    assert {"port": "already in use", "store": "another server"}[clash] in ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_log_that_nobody_reads_holds_up_no_call(tmp_path):
    command = [sys.executable, "-m", "outlast", "serve", "--listen", "127.0.0.1:0", "--store"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, tmp_path], **pipes, text=True) as process:
        try:
            with Connection(process.stdout.readline().split()[-1]) as connection:
                for _ in range(700):  # more lines than a pipe holds
                    assert not listed(connection)
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()
