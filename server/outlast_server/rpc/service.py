"""The RPCs of OutlastService. The interceptor names the caller, and makes exceptions statuses."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from outlast import wire
from outlast.v1 import service_pb2 as pb
from outlast.v1.service_pb2_grpc import OutlastServiceServicer
from outlast.v1.study_pb2 import Study
from outlast_core.errors import InvalidStudy
from outlast_server import limits
from outlast_server.errors import Refusal
from outlast_server.evaluations.answers import forgive_loss, record_answers, record_loss
from outlast_server.evaluations.leases import Worker
from outlast_server.jobs.maintenance import delete_job
from outlast_server.jobs.scheduler import STOPPING, Scheduler
from outlast_server.jobs.submissions import Submissions, serialized
from outlast_server.rpc.interceptor import caller
from outlast_server.state import ServerState
from outlast_server.store import StoredJob

Item = TypeVar("Item", pb.Job, pb.JobEvent)

_WEEK = 7 * 86_400
_LAST_KEY = (1 << 63) - 1


class OutlastService(OutlastServiceServicer):
    def __init__(self, shared: ServerState, scheduler: Scheduler) -> None:
        self._shared = shared
        self._scheduler = scheduler
        self._submissions = Submissions(shared, scheduler)

    async def CheckStudy(self, request: pb.CheckStudyRequest, _: Any) -> pb.CheckStudyResponse:
        return await self._shared.pool.compute(
            "outlast_server.compute.tasks:describe",
            *(serialized(request.study), request.kind, self._shared.settings.job_memory),
        )

    async def SubmitJob(self, request: pb.SubmitJobRequest, call: Any) -> pb.SubmitJobResponse:
        job, attached = await self._submissions.submit(caller.get(), request)
        described = await self._reply(job, request.omit_result, call)
        return pb.SubmitJobResponse(job=described, attached=attached)

    async def GetJob(self, request: pb.GetJobRequest, call: Any) -> pb.GetJobResponse:
        job = self._job(request.job_id)
        study = Study.FromString(self._shared.jobs.study(job)) if request.include_study else None
        return pb.GetJobResponse(job=await self._reply(job, request.omit_result, call), study=study)

    async def ListJobs(self, request: pb.ListJobsRequest, _: Any) -> pb.ListJobsResponse:
        size = min(_count("page_size", request.page_size, 50), limits.PAGE_SIZE)
        token = request.page_token or str(_LAST_KEY)
        if not (token.isdecimal() and len(token) < 20 and int(token) <= _LAST_KEY):
            raise InvalidStudy.at("page_token", "is not one that this server gave out")
        jobs = self._shared.jobs.page(caller.get(), int(token), size + 1)
        page = _within_page(self._scheduler.describe(job, with_result=False) for job in jobs[:size])
        next_token = str(jobs[len(page) - 1].key) if len(jobs) > len(page) else ""
        return pb.ListJobsResponse(jobs=page, next_page_token=next_token)

    async def WatchJob(
        self, request: pb.WatchJobRequest, _: Any
    ) -> AsyncIterator[pb.WatchJobResponse]:
        self._scheduler.resume(self._job(request.job_id))
        seen = request.after_sequence
        while True:
            change = self._shared.changes.next(request.job_id)
            job = self._job(request.job_id)
            if events := self._shared.jobs.events(job, seen):
                for event in events:
                    last = event.state == pb.JOB_STATE_SUCCEEDED
                    advice = self._advice(job, request.omit_result) if last else ""
                    yield pb.WatchJobResponse(event=event, advice=advice)
                seen = events[-1].sequence
            elif job.finished:
                yield pb.WatchJobResponse(finished=await self._durable(job, request.omit_result))
                return
            else:
                self._scheduler.require_running(job)
                await change.wait()

    async def ReadResult(
        self, request: pb.ReadResultRequest, _: Any
    ) -> AsyncIterator[pb.ReadResultResponse]:
        job = self._job(request.job_id)
        if (result := self._shared.jobs.result(job)) is None:
            raise Refusal("FAILED_PRECONDITION", f"job {job.id} has no result")
        await self._shared.database.flush()
        for start in range(0, len(result), limits.PAGE_BYTES):
            yield pb.ReadResultResponse(piece=result[start : start + limits.PAGE_BYTES])

    async def ListEvents(self, request: pb.ListEventsRequest, _: Any) -> pb.ListEventsResponse:
        events = self._shared.jobs.events(self._job(request.job_id), request.after_sequence)
        return pb.ListEventsResponse(events=_within_page(events))

    async def CancelJob(self, request: pb.CancelJobRequest, call: Any) -> pb.CancelJobResponse:
        self._scheduler.cancel(self._job(request.job_id))
        described = await self._reply(self._job(request.job_id), request.omit_result, call)
        return pb.CancelJobResponse(job=described)

    async def DeleteJob(self, request: pb.DeleteJobRequest, _: Any) -> pb.DeleteJobResponse:
        job = self._job(request.job_id)
        if not job.finished:
            raise Refusal("FAILED_PRECONDITION", f"job {job.id} has not finished; cancel it first")
        await delete_job(self._shared.database, job)
        await self._shared.database.flush()
        return pb.DeleteJobResponse()

    async def LeaseEvaluations(
        self, request: pb.LeaseEvaluationsRequest, _: Any
    ) -> AsyncIterator[pb.LeaseEvaluationsResponse]:
        worker = self._enrol(request)
        with self._shared.leases.employ(worker):
            yield pb.LeaseEvaluationsResponse(worker_id=worker.id)
            while self._has_work_ahead(worker):
                worker.wake.clear()
                if not (leased := self._shared.leases.lease(worker)):
                    await worker.wake.wait()
                for chunk in wire.in_chunks(self._leases(leased)):
                    # No run may be paid for at a point that a power cut could take back.
                    await self._shared.database.flush()
                    yield pb.LeaseEvaluationsResponse(worker_id=worker.id, evaluations=chunk)

    async def RenewLeases(self, request: pb.RenewLeasesRequest, _: Any) -> pb.RenewLeasesResponse:
        job_ids = self._shared.leases.renew(caller.get(), request.worker_id)
        return pb.RenewLeasesResponse(job_ids=job_ids)

    async def ReleaseLeases(
        self, request: pb.ReleaseLeasesRequest, _: Any
    ) -> pb.ReleaseLeasesResponse:
        self._shared.leases.release(caller.get(), request.worker_id)
        return pb.ReleaseLeasesResponse()

    async def ReserveEvaluations(
        self, request: pb.ReserveEvaluationsRequest, _: Any
    ) -> AsyncIterator[pb.ReserveEvaluationsResponse]:
        count, seconds = _count("count", request.count, 1), _seconds(request.lease_seconds, _WEEK)
        shared, job = self._shared, self._simulator_job(request.job_id)
        self._scheduler.resume(job)
        while not shared.leases.is_waiting(job.id):
            if self._job(job.id).finished:
                return
            self._scheduler.require_running(job)
            await shared.changes.next(job.id).wait()
        demand = shared.leases.demands[job.id]
        again = sorted(demand.reserved) if request.include_reserved else []
        numbers, until = [*again, *demand.free][:count], time.time() + seconds
        with shared.database.transaction():
            for number in numbers:
                shared.evaluations.reserve(job, number, until)
        for number in numbers:
            shared.leases.reserve(demand, number, until)
        await shared.database.flush()
        for chunk in wire.in_chunks(self._leases((job, number) for number in numbers)):
            yield pb.ReserveEvaluationsResponse(evaluations=chunk)

    async def AnswerEvaluations(
        self, requests: AsyncIterator[pb.AnswerEvaluationsRequest], _: Any
    ) -> pb.AnswerEvaluationsResponse:
        response, joiner, pending_bytes = pb.AnswerEvaluationsResponse(), wire.Joiner(), 0
        async for request in requests:
            answers = iter(complete := joiner.add(request.evaluations))
            pending_bytes = (0 if complete else pending_bytes) + request.ByteSize()
            if pending_bytes > limits.EVALUATION_BYTES:
                limit = limits.EVALUATION_BYTES >> 20
                raise Refusal("RESOURCE_EXHAUSTED", f"an evaluation is limited to {limit} MB")
            while some := list(islice(answers, limits.EVALUATIONS_AT_ONCE)):
                response.outcomes.extend(
                    record_answers(self._shared, caller.get(), some, strict=request.strict)
                )
                await asyncio.sleep(0)
        if joiner.unfinished is not None:
            raise InvalidStudy.at("evaluations", "the last one is marked as continued")
        await self._shared.database.flush()
        return response

    async def ExportEvaluations(
        self, request: pb.ExportEvaluationsRequest, _: Any
    ) -> AsyncIterator[pb.ExportEvaluationsResponse]:
        job = self._job(request.job_id)
        rows = (row.as_export(job) for row in self._shared.evaluations.settled(job))
        for chunk in wire.in_chunks(rows):
            yield pb.ExportEvaluationsResponse(evaluations=chunk)

    def _job(self, job_id: str) -> StoredJob:
        return self._shared.jobs.get(caller.get(), job_id)

    def _simulator_job(self, job_id: str) -> StoredJob:
        job = self._job(job_id)
        if not job.summary.HasField("model"):
            raise Refusal("FAILED_PRECONDITION", f"job {job.id} has no outside model to run")
        return job

    def _advice(self, job: StoredJob, omit_result: bool) -> str:
        """A client's limit cannot be seen from here, so a large result is sent, after a warning."""
        if omit_result or (size := self._shared.jobs.result_size(job)) <= limits.PAGE_BYTES:
            return ""
        return (
            f"the result has {size:,} bytes, and a gRPC client takes 4 MB by default; if this call "
            "ends with RESOURCE_EXHAUSTED, set omit_result and join the pieces of ReadResult"
        )

    async def _reply(self, job: StoredJob, omit_result: bool, call: Any) -> pb.Job:
        if advice := self._advice(job, omit_result):
            await call.send_initial_metadata([("outlast-advice", advice)])
        return await self._durable(job, omit_result)

    async def _durable(self, job: StoredJob, omit_result: bool) -> pb.Job:
        """The job as a reply: nothing is shown that a power cut could take back."""
        described = self._scheduler.describe(job, with_result=not omit_result)
        await self._shared.database.flush()
        return described

    def _enrol(self, request: pb.LeaseEvaluationsRequest) -> Worker:
        capacity = _count("capacity", request.capacity, 1)
        seconds = _seconds(request.lease_seconds, 60)
        worker = Worker(
            *(caller.get(), request.job_id, request.fingerprint, capacity, seconds),
            on_loss=partial(record_loss, self._shared),
            given_name=request.name[: limits.NAME_LENGTH],
        )
        if request.job_id:
            jobs = [self._simulator_job(request.job_id)]
            if request.fingerprint not in ("", jobs[0].summary.model.fingerprint):
                message = f"job {request.job_id} is for another model, or another version of it"
                raise Refusal("FAILED_PRECONDITION", message)
        elif request.fingerprint:
            jobs = self._shared.jobs.unfinished()
        else:
            raise InvalidStudy.at("job_id", "give a job_id, a fingerprint or both")
        for job in filter(worker.serves, jobs):
            self._scheduler.resume(job)
        if request.still_running:
            forgive_loss(self._shared, worker.owner, request.still_running)
        return worker

    def _has_work_ahead(self, worker: Worker) -> bool:
        if worker.job_id:
            if (job := self._job(worker.job_id)).finished:
                return False
            self._scheduler.require_running(job)
        if self._scheduler.stopped:
            raise Refusal("UNAVAILABLE", STOPPING)
        if worker.expired:
            raise Refusal("UNAVAILABLE", "the leases expired and were reissued; connect again")
        return True

    def _leases(self, points: Iterable[tuple[StoredJob, int]]) -> Iterable[pb.Evaluation]:
        for job, number in points:
            # A late answer can settle a point while those before it are still being sent.
            if (row := self._shared.evaluations.get(job, number)) and not row.settled:
                yield row.as_lease(job)


def _within_page(items: Iterable[Item]) -> list[Item]:
    """The first of them that fit one message; at least one."""
    page: list[Item] = []
    room = limits.PAGE_BYTES
    for item in items:
        room -= item.ByteSize()
        if page and room < 0:
            break
        page.append(item)
    return page


def _count(field: str, given: int, default: int) -> int:
    if given < 0:
        raise InvalidStudy.at(field, "must not be negative")
    return given or default


def _seconds(given: float, default: float) -> float:
    if not 0 <= given <= limits.LEASE_SECONDS:
        raise InvalidStudy.at("lease_seconds", f"must be from 0 to {limits.LEASE_SECONDS:,}")
    return given or default
