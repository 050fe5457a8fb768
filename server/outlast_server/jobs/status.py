"""A job as callers see it: what is stored, and what only the running server knows."""

import time

from outlast.v1 import service_pb2 as pb
from outlast_server.jobs.run import Run
from outlast_server.state import ServerState
from outlast_server.store import StoredJob

_WORKERS_LISTED = 100


def job_status(
    shared: ServerState, job: StoredJob, run: Run | None, *, with_result: bool
) -> pb.Job:
    """`run` is None for a job that has finished or is paused."""
    status = pb.Job(
        awaited_evaluations=shared.leases.awaited_runs(job),
        queue_position=shared.slots.position(job.id) if run else 0,
        workers=_workers(shared, job) if run else None,
        result_bytes=shared.jobs.result_size(job),
    )
    status.MergeFrom(job.summary)
    if with_result and (result := shared.jobs.result(job)) is not None:
        status.result.SetInParent()
        status.result.MergeFromString(result)
    if latest := shared.jobs.latest_progress(job):
        status.progress.CopyFrom(latest.progress)
        if run:
            run.forecast(status.progress)
        else:
            status.progress.ClearField("seconds_remaining")
        if job.finished:
            status.progress.ClearField("calls_remaining")
    if not job.finished and run is None:
        status.state = pb.JOB_STATE_PAUSED
    return status


def _workers(shared: ServerState, job: StoredJob) -> list[pb.WorkerStatus]:
    demand, now = shared.leases.demands.get(job.id), time.monotonic()
    statuses = []
    for worker in shared.leases.workers_of(job)[:_WORKERS_LISTED]:
        since = [demand.out_since[n] for job_id, n in worker.held if demand and job_id == job.id]
        statuses.append(
            pb.WorkerStatus(
                name=worker.name,
                capacity=worker.capacity,
                running=len(since),
                longest_seconds=now - min(since, default=now),
            )
        )
    return statuses
