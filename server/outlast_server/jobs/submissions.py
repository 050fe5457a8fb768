"""From a request to a stored job, exactly once."""

import hashlib

from outlast.v1 import service_pb2 as pb
from outlast.v1.study_pb2 import Study
from outlast_core.errors import InvalidStudy, Problem
from outlast_server import limits
from outlast_server.errors import Refusal
from outlast_server.evaluations.points import Call, counts_collapses, model_key
from outlast_server.jobs.scheduler import STOPPING, Scheduler
from outlast_server.state import ServerState
from outlast_server.store import StoredJob


def serialized(study: Study) -> bytes:
    """The study as it is stored and handed to job processes."""
    size = study.ByteSize()
    if size > limits.STUDY_BYTES:
        limit = limits.STUDY_BYTES >> 20
        raise InvalidStudy.at("study", f"it has {size:,} bytes; the limit is {limit} MB")
    study.DiscardUnknownFields()
    if study.ByteSize() != size:
        raise InvalidStudy.at("study", "it has keys from a newer release than this server's")
    return study.SerializeToString(deterministic=True)


class Submissions:
    def __init__(self, shared: ServerState, scheduler: Scheduler) -> None:
        self._shared = shared
        self._scheduler = scheduler

    async def submit(self, owner: str, request: pb.SubmitJobRequest) -> tuple[StoredJob, bool]:
        """The job, and whether it was there already."""
        _check(request)
        study, identity = serialized(request.study), _identity(request)
        job = self._existing(owner, identity, request)
        if job is None:
            self._check_room(owner)
            reused = sum(map(self._shared.evaluations.count, self._sources(owner, request)))
            uploaded = await self._shared.pool.compute(
                "outlast_server.compute.tasks:admit",
                study,
                request,
                self._shared.settings.job_memory,
                reused,
            )
            # A retry may have overtaken this call meanwhile.
            job = self._existing(owner, identity, request)
        attached = job is not None
        with self._shared.database.transaction():
            if job is None:
                self._check_room(owner)
                earlier = self._reused(owner, request) + uploaded
                job = self._shared.jobs.add(owner, identity, request, study)
                self._shared.evaluations.add(job, earlier, "reused", earlier=True)
            if request.request_id:
                self._shared.jobs.note_request(job, request.request_id)
        if not attached:
            self._shared.telemetry.job_changed(job, pb.JOB_STATE_QUEUED)
        self._scheduler.resume(job)
        return job, attached

    def _existing(
        self, owner: str, identity: bytes, request: pb.SubmitJobRequest
    ) -> StoredJob | None:
        if job := self._shared.jobs.requested(owner, request.request_id):
            if job.identity != identity:
                message = f"this request_id was used for a different request, that of job {job.id}"
                raise Refusal("ALREADY_EXISTS", message)
            return job
        return self._shared.jobs.unfinished_twin(owner, identity) if request.attach else None

    def _check_room(self, owner: str) -> None:
        if self._scheduler.draining:
            raise Refusal("UNAVAILABLE", STOPPING)
        if self._scheduler.count_by_owner[owner] >= (most := self._shared.settings.max_queued):
            message = f"you have reached the limit of {most} unfinished jobs (see --max-queued)"
            raise Refusal("RESOURCE_EXHAUSTED", message)

    def _reused(self, owner: str, request: pb.SubmitJobRequest) -> list[Call]:
        answered, collapses = (
            self._shared.evaluations.answered,
            counts_collapses(request.study.model),
        )
        sources = self._sources(owner, request)
        return [call for job in sources for call in answered(job, with_collapses=collapses)]

    def _sources(self, owner: str, request: pb.SubmitJobRequest) -> list[StoredJob]:
        """The jobs to start from, if they are of this model and not too large."""
        sources, count, size = [], len(request.earlier), request.ByteSize()
        for index, job_id in enumerate(request.reuse_job_ids):
            field = f"reuse_job_ids[{index}]"
            try:
                source = self._shared.jobs.get(owner, job_id)
            except Refusal as missing:
                raise InvalidStudy.at(field, missing.message) from None
            if source.model_key != model_key(request.study.model):
                raise InvalidStudy.at(
                    field,
                    f"job {job_id} ran another model, or this one before it changed (the "
                    "fingerprint, inputs or outputs differ), so its evaluations cannot be reused",
                )
            count += self._shared.evaluations.count(source)
            if count > limits.EARLIER_EVALUATIONS:
                most = limits.EARLIER_EVALUATIONS
                raise InvalidStudy.at(field, f"a job can start from at most {most:,} evaluations")
            size += self._shared.evaluations.size(source)
            if size > limits.EARLIER_BYTES:
                raise InvalidStudy.at(
                    field,
                    f"with job {job_id} the evaluations have {size >> 20:,} MB, and the limit is "
                    f"{limits.EARLIER_BYTES >> 20} MB; export them, and reuse a part of the table",
                )
            sources.append(source)
        return sources


def _check(request: pb.SubmitJobRequest) -> None:
    problems = []
    if request.kind not in (pb.JOB_KIND_ANALYZE, pb.JOB_KIND_OPTIMIZE):
        problems.append(Problem("kind", "must be JOB_KIND_ANALYZE or JOB_KIND_OPTIMIZE"))
    if request.seed < 0:
        problems.append(Problem("seed", "must not be negative"))
    for field, size, most, unit in (
        ("request_id", len(request.request_id), limits.NAME_LENGTH, "characters"),
        ("reuse_job_ids", len(request.reuse_job_ids), limits.REUSED_JOBS, "jobs"),
        ("earlier", len(request.earlier), limits.EARLIER_EVALUATIONS, "evaluations"),
    ):
        if size > most:
            problems.append(Problem(field, f"has {size:,} {unit}; the limit is {most:,}"))
    if problems:
        raise InvalidStudy(problems)


def _identity(request: pb.SubmitJobRequest) -> bytes:
    """Equal for requests that ask for the same computation."""
    essence = pb.SubmitJobRequest()
    essence.CopyFrom(request)
    essence.request_id, essence.attach, essence.omit_result = "", False, False
    return hashlib.sha256(essence.SerializeToString(deterministic=True)).digest()
