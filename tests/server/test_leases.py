"""The exchange with workers: leases, answers, failures, and reuse of what was paid for."""

import math

import grpc
import pytest

from outlast import wire
from outlast.v1 import service_pb2 as pb
from tests.server.support import (
    PF,
    add,
    answer_to,
    cancel,
    export,
    faults,
    finished,
    formula_study,
    get,
    lease_stream,
    refusal,
    reserve,
    result,
    simulator_study,
    submit,
    whole,
    work,
)
from tests.servers import running_server, wait_until

KEPT, DUPLICATE = pb.ANSWER_OUTCOME_KEPT, pb.ANSWER_OUTCOME_DUPLICATE
RETRYING, FAILED = pb.ANSWER_OUTCOME_RETRYING, pb.ANSWER_OUTCOME_FAILED


def test_model_calls_are_those_that_the_simulator_counted(connection):
    job = submit(connection, simulator_study())
    ran = work(connection, job)
    answer = result(connection, job)
    assert answer.system.pf == pytest.approx(PF, rel=0.1)
    assert answer.model_calls == len(ran)
    record = export(connection, job)
    assert [wire.from_point(row.inputs) for row in record] == ran
    assert [wire.from_point(row.outputs) for row in record] == [add(**point) for point in ran]


def test_a_point_goes_to_one_worker_and_comes_back_when_that_one_has_gone(connection):
    job = submit(connection, simulator_study())
    first, second = (lease_stream(connection, job, lease_seconds=9999) for _ in range(2))
    held, other = next(whole(first)), next(whole(second))
    assert held.number != other.number
    first.cancel()
    assert any(lease == held for lease in whole(lease_stream(connection, job, capacity=999)))


def test_an_expired_lease_is_reissued_and_a_late_answer_is_kept_once(connection):
    job = submit(connection, simulator_study())
    hung = whole(lease_stream(connection, job, lease_seconds=0.1))
    held = next(hung)
    assert "expired" in str(refusal(next, hung))
    assert any(lease == held for lease in whole(lease_stream(connection, job, capacity=999)))
    assert connection.answer([answer_to(held, {"y": 1.5})]) == [KEPT]
    assert connection.answer([answer_to(held, {"y": 9.0})]) == [DUPLICATE]
    assert [row.outputs.scalars["y"] for row in export(connection, job)] == [1.5]


def test_renewal_says_which_jobs_still_want_their_points(connection):
    job = submit(connection, study := simulator_study())
    stream = lease_stream(connection, fingerprint=study.model.fingerprint)
    request = pb.RenewLeasesRequest(worker_id=next(stream).worker_id)
    held = next(whole(stream))
    assert connection.call(connection.stub.RenewLeases, request).job_ids == [job]
    cancel(connection, job)
    assert connection.call(connection.stub.RenewLeases, request).job_ids == []
    assert connection.answer([answer_to(held)]) == [KEPT]  # it has been paid for all the same


def test_a_worker_gets_every_job_of_its_model_and_no_other(connection):
    other = submit(connection, simulator_study())
    wait_until(lambda: get(connection, other).awaited_evaluations)
    study = simulator_study()
    leases = whole(lease_stream(connection, fingerprint=study.model.fingerprint, capacity=999))
    unseen = (mine := {submit(connection, study, seed=seed) for seed in (1, 2)}).copy()
    while unseen:
        job = next(leases).job_id
        assert job in mine
        unseen.discard(job)
    wrong = whole(lease_stream(connection, other, fingerprint=study.model.fingerprint))
    assert refusal(next, wrong).code == "FAILED_PRECONDITION"


@pytest.mark.parametrize(
    ("outputs", "error", "reported"),
    [
        (None, "*** ERROR: negative Jacobian", "negative Jacobian"),
        ({"y": math.nan}, "", "y is NaN"),
        ({"y": math.inf}, "", "y is infinite"),
        ({"Y": 1.0}, "", "y is missing (given: Y)"),
        ({"y": [1.0, 2.0]}, "", "one number, not 2"),
    ],
)
def test_a_failed_attempt_is_reported_counted_once_and_retried(
    connection, outputs, error, reported
):
    job = submit(connection, simulator_study(retries=1))
    (first,) = reserve(connection, job)
    failure = answer_to(first, outputs, error=error)
    assert connection.answer([failure, failure]) == [RETRYING, DUPLICATE]
    (second,) = (lease for lease in reserve(connection, job, count=999) if lease.number == 1)
    assert (second.attempt, second.inputs) == (2, first.inputs)
    assert connection.answer([answer_to(second, outputs, error=error)]) == [FAILED]
    cancel(connection, job)
    events = [each.event.failed_attempt for each in connection.watch(job)]
    assert [(e.attempt, e.retrying) for e in events if reported in e.error] == [(1, 1), (2, 0)]


def test_failed_attempts_count_as_calls(connection):
    job, seen = submit(connection, simulator_study()), set()

    def flaky(a, b):
        is_new = (a, b) not in seen and len(seen) < 3
        seen.add((a, b))
        return {"y": math.nan} if is_new else add(a, b)

    ran = work(connection, job, flaky)
    answer = result(connection, job)
    assert (answer.model_calls, answer.failed_calls) == (len(ran), 3)


def test_the_stop_policy_fails_the_job_with_the_simulators_words(connection):
    job = submit(connection, simulator_study(retries=0, on_failure="stop"))
    leases = reserve(connection, job, count=999)
    connection.answer([answer_to(lease, error="no licence") for lease in leases])
    failure = finished(connection, job).failure
    assert failure.kind == pb.FAILURE_KIND_SIMULATOR
    assert "no licence" in failure.message


def test_a_typing_error_in_a_strict_answer_costs_nothing(connection):
    job = submit(connection, simulator_study())
    good, bad = reserve(connection, job, count=2)
    answers = [answer_to(good), answer_to(bad, {"yy": 1.0})]
    assert list(faults(connection.answer, answers, strict=True)) == [f"evaluation {bad.number}"]
    assert export(connection, job) == []
    assert reserve(connection, job, count=2, include_reserved=True) == [good, bad]


def test_a_reservation_is_nobody_elses_until_it_lapses(connection):
    job = submit(connection, simulator_study())
    *_, last = reserve(connection, job, count=999)
    assert reserve(connection, job) == []
    connection.answer([answer_to(last, error="the rig tripped")])
    (brief,) = reserve(connection, job, lease_seconds=0.05)
    assert wait_until(lambda: reserve(connection, job)) == [brief]


def test_jobs_that_wait_for_simulators_hold_up_no_other(tmp_path):
    """There are more of them than may keep a process, so some are parked and later replayed."""
    with running_server(tmp_path / "store", "--jobs", 1) as server, server.connect() as connection:
        waiting = [submit(connection, simulator_study()) for _ in range(34)]
        assert result(connection, submit(connection, formula_study())).converged
        assert all(get(connection, job).awaited_evaluations for job in waiting)
        for job in waiting[2:]:
            cancel(connection, job)
        for job in waiting[:2]:
            assert len(work(connection, job)) == result(connection, job).model_calls


def test_a_rerun_after_cancelling_pays_for_nothing_twice(connection):
    study = simulator_study()
    first = submit(connection, study)
    before = work(connection, first, calls=3)
    cancel(connection, first)
    second = submit(connection, study)
    after = work(connection, second)
    answer = result(connection, second)
    assert not [point for point in after if point in before]
    assert (answer.model_calls, answer.reused_calls) == (len(after), 3)


@pytest.mark.parametrize("fingerprints", [("old", "new"), ("", "")])
def test_a_changed_or_unidentified_model_is_run_afresh(connection, fingerprints):
    ran = [
        work(connection, submit(connection, simulator_study(fingerprint)), calls=2)
        for fingerprint in fingerprints
    ]
    assert ran[0] == ran[1]


def test_a_job_starts_from_another_and_passes_that_on(connection):
    study = simulator_study()
    first = submit(connection, study)
    paid = len(work(connection, first))
    second = submit(connection, study, seed=1, reuse_job_ids=[first])
    more = len(work(connection, second))
    assert more < paid
    third = submit(connection, study, seed=2, reuse_job_ids=[second])
    work(connection, third)
    assert result(connection, third).reused_calls >= paid + more
    refused = faults(submit, connection, simulator_study(), reuse_job_ids=[first])
    assert "another model" in refused["reuse_job_ids[0]"]


def test_a_job_starts_from_uploaded_rows(connection):
    grid = [{"a": a + 0.1 * b, "b": b} for a in range(-4, 5, 2) for b in range(-4, 5, 2)]
    rows = [pb.Evaluation(inputs=wire.to_point(p), outputs=wire.to_point(add(**p))) for p in grid]
    job = submit(connection, simulator_study(), earlier=rows)
    work(connection, job)
    answer = result(connection, job)
    assert answer.reused_calls == len(rows)
    assert answer.system.pf == pytest.approx(PF, rel=0.1)
    del rows[3].inputs.scalars["b"]
    refused = faults(submit, connection, simulator_study(), earlier=rows)
    assert "b is missing" in refused["earlier[3]"]


def test_formula_calls_are_recorded_for_a_later_job(connection):
    study = formula_study(analysis={"method": "kriging"})
    first = submit(connection, study)
    paid = result(connection, first).model_calls
    again = result(connection, submit(connection, study, reuse_job_ids=[first]))
    assert again.reused_calls == paid > again.model_calls


def test_arrays_over_4_mb_pass_a_channel_with_the_default_limit(server, connection):
    nodes = 600_000
    model = {"inputs": ["a", "t"], "outputs": ["y"], "trajectory": True}
    analysis = {"method": "monte_carlo", "max_calls": 100}
    study = formula_study("y > 2", time={"end": 1, "nodes": nodes}, model=model, analysis=analysis)
    job = submit(connection, study)
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = type(connection.stub)(channel)
        lease = next(whole(stub.LeaseEvaluations(pb.LeaseEvaluationsRequest(job_id=job))))
        times = wire.from_point(lease.inputs)["t"]
        assert len(times) == nodes
        assert connection.answer([answer_to(lease, {"y": times[1:]})]) == [RETRYING]
        assert connection.answer([answer_to(lease, {"y": times[::-1]})]) == [KEPT]
        (row,) = whole(stub.ExportEvaluations(pb.ExportEvaluationsRequest(job_id=job)))
    assert wire.from_point(row.outputs)["y"] == times[::-1]
