"""A team's server: fair turns, retention and compaction, and results of any size."""

import asyncio
import shutil
import sqlite3
import time
from contextlib import closing

import grpc
import pytest

from outlast.v1 import service_pb2 as pb
from outlast.v1.result_pb2 import Result
from outlast_server import settings
from outlast_server.jobs import maintenance, run, slots
from outlast_server.jobs.slots import Slots
from tests.server.support import (
    answer_to,
    cancel,
    counted_study,
    endless_study,
    export,
    faults,
    finished,
    formula_study,
    get,
    listed,
    refusal,
    reserve,
    result,
    submit,
    work,
)
from tests.server.test_store import SAMPLE
from tests.servers import wait_until
from tests.simulators import output_of


@pytest.fixture
def real_core(embedded, monkeypatch):
    monkeypatch.setattr(run, "_TASK", "outlast_server.compute.tasks:run")


def test_owners_take_turns_in_the_order_that_the_queue_shows():
    jobs = [*(f"a{index}" for index in range(200)), "b0", "c0", "b1"]

    async def scenario():
        shared, started, go = Slots(1), [], asyncio.Event()

        async def job(name):
            async with shared.turn(name[0], name):
                started.append(name)
                await go.wait()

        tasks = [asyncio.create_task(job(name)) for name in jobs]
        await asyncio.sleep(0.01)
        shown = sorted(jobs, key=shared.position)
        go.set()
        await asyncio.gather(*tasks)
        return shown, started

    shown, started = asyncio.run(scenario())
    assert started[:6] == ["a0", "b0", "c0", "a1", "b1", "a2"]
    assert shown[:3] == started[:3]
    assert shown[5:] == started[5:]


def test_an_owner_is_not_shut_out_by_anothers_endless_jobs(embedded, real_core, monkeypatch):
    monkeypatch.setattr(slots, "_SECONDS_TO_SPARE_SLOT", 0.5)
    embedded.flags, embedded.tokens = ["--jobs", 1], {"a" * 16: "many", "b" * 16: "one"}
    embedded.restart()
    with embedded.connect(token="a" * 16) as many, embedded.connect(token="b" * 16) as one:
        hogs = [submit(many, endless_study(), seed=seed) for seed in range(4)]
        request = pb.SubmitJobRequest(study=formula_study(), kind=pb.JOB_KIND_ANALYZE)
        single = one.stub.SubmitJob(request).job.id
        assert result(one, single).converged
        assert [get(many, job).queue_position for job in hogs] == [0, 1, 2, 3]
        cancel(many, hogs[1])
        assert [get(many, job).queue_position for job in hogs] == [0, 0, 1, 2]


def test_a_result_over_4_mb_reaches_a_client_with_default_settings(embedded, line):
    job, large = submit(line, counted_study(1)), Result(times=range(1_000_000))

    async def finish():
        stored = embedded.shared.jobs.get("", job)
        embedded.shared.jobs.set_state(stored, pb.JOB_STATE_SUCCEEDED, result=large)

    cancel(line, job)
    with grpc.insecure_channel(line.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub, request = type(line.stub)(channel), pb.ReadResultRequest(job_id=job)
        with pytest.raises(grpc.RpcError, match="has no result"):
            list(stub.ReadResult(request))
        embedded.on_loop(finish())
        *_, end = stub.WatchJob(pb.WatchJobRequest(job_id=job, omit_result=True))
        assert end.finished.result_bytes == large.ByteSize() > 4 << 20
        assert stub.GetJob(pb.GetJobRequest(job_id=job, omit_result=True)).job == end.finished
        assert stub.CancelJob(pb.CancelJobRequest(job_id=job, omit_result=True)).job == end.finished
        pieces = [response.piece for response in stub.ReadResult(request)]

        watching, advice = stub.WatchJob(pb.WatchJobRequest(job_id=job)), []
        with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED"):
            advice.extend(response.advice for response in watching)
        assert "omit_result and join the pieces of ReadResult" in advice[-1]
        assert not any(advice[:-1])
        with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED") as refused:
            stub.GetJob(pb.GetJobRequest(job_id=job))
        assert dict(refused.value.initial_metadata())["outlast-advice"] == advice[-1]
    assert Result.FromString(b"".join(pieces)) == large == result(line, job)
    assert get(line, job).result == large


def test_a_page_of_large_jobs_is_cut_short_and_goes_on(line, monkeypatch):
    jobs = [submit(line, counted_study(1)) for _ in range(5)]
    monkeypatch.setattr("outlast_server.limits.PAGE_BYTES", 2 * get(line, jobs[0]).ByteSize())
    request, pages = pb.ListJobsRequest(), []
    while not pages or request.page_token:
        pages.append(line.stub.ListJobs(request))
        request.page_token = pages[-1].next_page_token
    assert len(pages) > 1
    assert [job.id for page in pages for job in page.jobs] == jobs[::-1]


def test_retention_drops_a_simulators_answers_only_when_asked(embedded, line, monkeypatch):
    answered, empty, unfinished = (submit(line, counted_study(2)) for _ in range(3))
    work(line, answered)
    finished(line, answered)
    cancel(line, empty)

    def left_after(days, *retention):
        now = time.time() + days * 86_400
        with monkeypatch.context() as patch:
            patch.setattr(maintenance, "time", type("Clock", (), {"time": lambda: now}))
            expire = maintenance.delete_expired
            embedded.on_loop(expire(embedded.shared.database, maintenance.Retention(*retention)))
        return {job.id for job in listed(line)}

    assert left_after(9999, None, None) == left_after(29, 30, 90) == {answered, empty, unfinished}
    assert left_after(9999, 30, None) == left_after(89, 30, 90) == {answered, unfinished}
    assert len(export(line, answered)) == 2
    assert left_after(91, 30, 90) == {unfinished}
    assert refusal(get, line, answered).code == "NOT_FOUND"


def test_a_running_server_gives_back_the_space_of_deleted_jobs(embedded, line):
    rows = [
        pb.Evaluation(inputs={"scalars": {"a": index, "b": 0}}, outputs={"scalars": {"y": 0}})
        for index in range(5000)
    ]
    job = submit(line, counted_study(1), earlier=rows)
    cancel(line, job)
    embedded.flags = ["--keep-answers-days", "0.000001"]
    embedded.restart()
    size = (embedded.store / "outlast.db").stat().st_size
    time.sleep(0.1)

    async def begin():
        return asyncio.create_task(maintenance.maintain(embedded.shared))

    task = embedded.on_loop(begin())
    wait_until(lambda: (embedded.store / "outlast.db").stat().st_size < size / 4)
    task.get_loop().call_soon_threadsafe(task.cancel)
    assert list(listed(line)) == []


def test_compact_shrinks_a_released_store_and_keeps_its_answers(tmp_path):
    def contents():
        with closing(sqlite3.connect(tmp_path / "outlast.db")) as store:
            query = "SELECT inputs, outputs FROM evaluations WHERE origin = 'simulator' AND settled"
            return store.execute(query).fetchall(), store.execute("SELECT id FROM jobs").fetchall()

    shutil.copy(SAMPLE, tmp_path / "outlast.db")
    with closing(sqlite3.connect(tmp_path / "outlast.db")) as store:
        store.executescript("CREATE TABLE gone AS SELECT zeroblob(5000000); DROP TABLE gone")
    answers, jobs = contents()
    assert "5.1 MB before, 0.1 MB now" in output_of("compact", "--store", tmp_path)
    assert contents() == (answers, jobs)
    output_of("compact", "--store", tmp_path, "--keep-days", "0.000001")
    assert contents()[0] == answers
    assert len(contents()[1]) < len(jobs)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--keep-days", "0"], "days above 0"),
        (["--keep-days", "30", "--keep-answers-days", "7"], "must not be less"),
        ([], "there is no store"),
    ],
)
def test_senseless_retention_is_refused(tmp_path, capsys, flags, said):
    with pytest.raises(SystemExit):
        settings.parse_compaction(["--store", str(tmp_path), *flags])
    assert said in capsys.readouterr().err


def test_a_study_that_cannot_fit_is_refused_and_a_large_one_shows_progress(line, real_core):
    load = {"kind": "gaussian", "mean": 0, "std": 1, "correlation": "exponential", "length": 1}
    loads = {f"p{index}": load for index in range(100)}
    study = formula_study(f"{' + '.join(loads)} > 50", process=loads, time={"end": 1})
    study.time.nodes = 10**6
    assert "GB of memory" in faults(submit, line, study)["time.nodes"]
    assert faults(line.call, line.stub.CheckStudy, pb.CheckStudyRequest(study=study))

    modes = {f"g{index}": {"fails_when": f"a + b > {7 + index / 99}"} for index in range(500)}
    job = submit(line, formula_study(limit_state=modes))
    first = next(each.event for each in line.watch(job) if each.event.HasField("progress"))
    assert first.progress.stage == "preparing"
    cancel(line, job)


def test_a_long_step_says_what_it_is_doing(line, real_core):
    inputs = {f"x{k}": {"distribution": "normal", "mean": 0, "std": 1} for k in range(60)}
    modes = {f"g{k}": {"fails_when": f"x{k % 60} * x{k // 60} > 9"} for k in range(200)}
    study = formula_study(random=inputs, limit_state=modes, analysis={"method": "kriging"})
    job = submit(line, study)
    reports = (each.event.progress for each in line.watch(job))
    first = next(progress for progress in reports if "operation" in progress.activity)
    assert first.stage in ("preparing", "learning")
    cancel(line, job)


def test_a_batch_that_is_out_counts_down_its_runs(line, monkeypatch):
    monkeypatch.setattr(run, "_SECONDS_TO_PARK", 0.02)
    job = submit(line, counted_study(4, batch=4))
    wait_until(lambda: get(line, job).awaited_evaluations == 4)
    line.answer([answer_to(reserve(line, job)[0])])
    wait_until(lambda: get(line, job).progress.activity == "waiting for 3 more simulator runs")
    cancel(line, job)
