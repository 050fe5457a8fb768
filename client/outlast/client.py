"""A client of one server: submit jobs, follow them, and run their simulators."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from outlast import wire
from outlast.connection import Connection
from outlast.errors import InvalidInput, OutlastError, Problem
from outlast.job import Event, Job
from outlast.result import Check, InputSummary, Progress, Result
from outlast.study import Study
from outlast.study.study import UnfinishedStudy
from outlast.v1 import service_pb2 as pb
from outlast.v1 import study_pb2

if TYPE_CHECKING:
    from outlast.runners import Runner

File = str | os.PathLike[str]
StudySource = Study | File | Mapping[str, Any]
# A job (itself, its id or its result) or a table of runs, to take evaluations from.
Earlier = Job | Result | File
Reuse = Earlier | Iterable[Earlier] | None
Model = Callable[..., Any]


class Client:
    """Talks to `server` (HOST:PORT), or else to a private server that keeps its jobs in `store`.

    Close it, or use it in a `with` block. Threads may share one. Whatever is left out is read from
    OUTLAST_SERVER, OUTLAST_STORE, OUTLAST_TOKEN, OUTLAST_TLS_CA, OUTLAST_TLS_CERT, OUTLAST_TLS_KEY.
    """

    def __init__(
        self,
        server: str | None = None,
        *,
        store: File | None = None,
        token: str | None = None,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
    ) -> None:
        paths = {"store": store, "tls_ca": tls_ca, "tls_cert": tls_cert, "tls_key": tls_key}
        given = {name: os.fspath(path) for name, path in paths.items() if path}
        self.connection = Connection(server, token=token, **given)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self, *, linger: bool = False) -> None:
        """A private server stops and pauses its jobs; with `linger` it first finishes computing."""
        self.connection.close(linger=linger)

    def run(
        self,
        study: StudySource,
        *,
        optimize: bool = False,
        seed: int = 0,
        model: Model | None = None,
        workers: int = 1,
        dask: str | None = None,
        reuse: Reuse = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Submit a study, run its simulator here, and wait. See `outlast.analyze`."""
        from outlast.running import Run, log_failures

        def heard(event: Event) -> None:
            log_failures(event)
            if progress and event.progress:
                progress(event.progress)

        run = Run(self, optimize=optimize, seed=seed, workers=workers, dask=dask, reuse=reuse)
        return run.to_end(self.load(study, optimize=optimize), heard, model)

    def submit(
        self,
        study: StudySource,
        *,
        optimize: bool = False,
        seed: int = 0,
        reuse: Reuse = None,
        request_id: str | None = None,
        resume: bool = False,
    ) -> Job:
        """Store a job and return at once. Its simulator, if any, is left to `outlast worker`.

        Submitting again under the same `request_id` returns the same job. With `resume`, so does
        submitting the same study, kind and seed as a job that has not finished.
        """
        study = self.load(study, optimize=optimize)
        with self.runner_for(study, optimize=optimize) as runner:
            request = job_request(study, runner, optimize, seed, reuse)
        request.attach, request.request_id = resume, request_id or request.request_id
        return self.send(request, study)

    def send(self, request: pb.SubmitJobRequest, study: Study) -> Job:
        """`submit`, for a request that is already made from `study`."""
        with _located(study):
            response = self.connection.call(self.connection.stub.SubmitJob, request)
        return Job(self.connection, response.job, study, resumed=response.attached)

    def get(self, job_id: str) -> Job:
        request = pb.GetJobRequest(job_id=job_id)
        return Job(self.connection, self.connection.call(self.connection.stub.GetJob, request).job)

    def list(self) -> Iterator[Job]:
        """The caller's jobs, newest first, fetched page by page."""
        request = pb.ListJobsRequest()
        while True:
            page = self.connection.call(self.connection.stub.ListJobs, request)
            yield from (Job(self.connection, job) for job in page.jobs)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def watch(
        self, job_id: str, *, after: int = 0, timeout: float | None = None
    ) -> Iterator[Event]:
        return self.get(job_id).watch(after=after, timeout=timeout)

    def cancel(self, job_id: str) -> Job:
        return Job(self.connection, pb.Job(id=job_id)).cancel()

    def delete(self, job_id: str) -> None:
        Job(self.connection, pb.Job(id=job_id)).delete()

    def check(
        self,
        study: StudySource,
        *,
        optimize: bool = False,
        model: Model | None = None,
        run: bool = False,
    ) -> Check:
        """Validate a study without solving it. See `outlast.check`."""
        study = self.load(study, optimize=optimize)
        with self.runner_for(study, model, optimize=optimize) as runner:
            with _located(study):
                response = self._check(_as_sent(study, runner), optimize)
            inputs = {name: InputSummary(response.inputs[name]) for name in sorted(response.inputs)}
            point = dict(sorted(wire.from_point(response.mean_point).items()))
            if not run:
                return Check(inputs, point)
            if not runner:
                raise InvalidInput.at("model", "the study names no outside simulator to run")
            (outcome,) = runner.run([point])
        if outcome.error:
            raise OutlastError(f"the simulator failed at the inputs' means: {outcome.error}")
        outputs = wire.from_point(wire.to_point(outcome.outputs))
        return Check(inputs, point, dict(sorted(outputs.items())))

    def load(
        self,
        study: StudySource,
        overrides: Mapping[str, object] | None = None,
        *,
        optimize: bool = False,
    ) -> Study:
        """Like `Study.load`, but a faulty study's problems include those the server finds."""
        try:
            if isinstance(study, Mapping):
                study = Study.from_dict(study)
            if not isinstance(study, Study):
                return Study.load(study, overrides)
            return study.updated(overrides) if overrides else study
        except UnfinishedStudy as error:
            raise error.merged_with(self._further_problems(error.study, optimize)) from None

    @contextmanager
    def runner_for(
        self, study: Study, model: Model | None = None, *, optimize: bool = False
    ) -> Iterator["Runner | None"]:
        """The study's simulator, loaded and checked; None if there is none to run here."""
        runner = None
        if study.message.HasField("model"):
            from outlast.runners import open_runner

            try:
                runner = open_runner(study, model)
            except InvalidInput as error:
                problems = [*error.problems, *self._further_problems(study, optimize)]
                raise InvalidInput(study.locate(problems)) from None
        elif model:
            raise InvalidInput.at("model", "name the function's outputs in the study's model table")
        with runner or nullcontext():
            yield runner

    def _check(self, study: study_pb2.Study, optimize: bool) -> pb.CheckStudyResponse:
        request = pb.CheckStudyRequest(study=study, kind=_kind(optimize))
        return self.connection.call(self.connection.stub.CheckStudy, request)

    def _further_problems(self, study: Study, optimize: bool) -> Iterable[Problem]:
        try:
            self._check(study.message, optimize)
        except InvalidInput as error:
            # The inputs of a Python function may be left out, to be read from its signature.
            inferred = not study.message.model.inputs
            return [
                fault
                for fault in error.problems
                if not (inferred and fault.field == "model.inputs")
            ]
        except OutlastError:
            pass  # A server that is away must not hide the faults that are known.
        return []


@contextmanager
def _located(study: Study) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(study.locate(error.problems)) from None


def _kind(optimize: bool) -> pb.JobKind.ValueType:
    return pb.JOB_KIND_OPTIMIZE if optimize else pb.JOB_KIND_ANALYZE


def _as_sent(study: Study, runner: "Runner | None") -> study_pb2.Study:
    message = study_pb2.Study()
    message.CopyFrom(study.message)
    if runner:
        message.model.CopyFrom(runner.model)
    elif message.HasField("model") and not message.model.fingerprint:
        from outlast.runners import manual_fingerprint

        message.model.fingerprint = manual_fingerprint(study)
    return message


def job_request(
    study: Study, runner: "Runner | None", optimize: bool, seed: int, reuse: Reuse
) -> pb.SubmitJobRequest:
    if not hasattr(seed, "__index__") or not 0 <= seed < 2**63:
        raise InvalidInput.at("seed", f"expected a whole number from 0 to 2^63 - 1, not {seed!r}")
    request = pb.SubmitJobRequest(
        study=_as_sent(study, runner),
        kind=_kind(optimize),
        seed=int(seed),
        request_id=os.urandom(16).hex(),  # The connection may send it more than once.
    )
    for source in [reuse] if isinstance(reuse, Job | Result | str | os.PathLike) else reuse or []:
        if isinstance(source, Job | Result):
            request.reuse_job_ids.append(source.id if isinstance(source, Job) else source.job_id)
        elif isinstance(source, str) and not (
            {".", os.sep} & set(source) or Path(source).is_file()
        ):
            request.reuse_job_ids.append(source)
        else:
            from outlast.evaluation_files import read_evaluations

            request.earlier.extend(read_evaluations(Path(source), request.study))
    return request
