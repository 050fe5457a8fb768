"""A study on its way to a server."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from outlast.connection import Connection
from outlast.errors import InvalidInput, OutlastError, Problem
from outlast.job import Job
from outlast.result import Result
from outlast.study import Study
from outlast.v1 import service_pb2 as pb
from outlast.v1 import study_pb2

if TYPE_CHECKING:
    from outlast.runners import Runner

File = str | os.PathLike[str]
Model = Callable[..., Any]
# A job (itself, its id or its result) or a table of runs, to take evaluations from.
Earlier = Job | Result | File
Reuse = Earlier | Iterable[Earlier] | None


class Submission:
    """Entering loads the study's simulator, if it has one: the server needs its fingerprint."""

    def __init__(
        self, connection: Connection, study: Study, optimize: bool, model: Model | None = None
    ) -> None:
        self.runner: Runner | None = None
        self._connection = connection
        self._study = study
        self._model = model
        self._kind = pb.JOB_KIND_OPTIMIZE if optimize else pb.JOB_KIND_ANALYZE
        self._message = study_pb2.Study()
        self._message.CopyFrom(study.message)

    def __enter__(self) -> Self:
        if not self._message.HasField("model"):
            if self._model:
                raise InvalidInput.at("model", "name the function's outputs in the model table")
            return self
        from outlast.runners import manual_fingerprint, open_runner

        try:
            self.runner = open_runner(self._study, self._model)
        except InvalidInput as error:
            known = {problem.field for problem in error.problems}
            others = [problem for problem in self.further_problems() if problem.field not in known]
            raise InvalidInput(self._study.locate([*error.problems, *others])) from None
        if self.runner:
            self._message.model.CopyFrom(self.runner.model)
        elif not self._message.model.fingerprint:
            self._message.model.fingerprint = manual_fingerprint(self._study)
        return self

    def __exit__(self, *_: object) -> None:
        if self.runner:
            self.runner.close()

    def check(self) -> pb.CheckStudyResponse:
        request = pb.CheckStudyRequest(study=self._message, kind=self._kind)
        return self._call(self._connection.stub.CheckStudy, request)

    def further_problems(self) -> list[Problem]:
        """What the server finds in a study that is already known to be at fault."""
        try:
            self.check()
        except InvalidInput as error:
            # The inputs of a Python function may be left out, to be read from its signature.
            unknown = None if self._message.model.inputs else "model.inputs"
            return [problem for problem in error.problems if problem.field != unknown]
        except OutlastError:
            pass  # A server that is away must not hide the faults that are known.
        return []

    def send(self, seed: int, reuse: Reuse, *, resume: bool, request_id: str | None = None) -> Job:
        if not hasattr(seed, "__index__") or not 0 <= seed < 2**63:
            raise InvalidInput.at("seed", f"must be a whole number, 0 to 2^63 - 1, not {seed!r}")
        request = pb.SubmitJobRequest(
            study=self._message,
            kind=self._kind,
            seed=int(seed),
            attach=resume,
            request_id=request_id or os.urandom(16).hex(),  # It may be sent more than once.
        )
        for source in _sources(reuse):
            if isinstance(source, str):
                request.reuse_job_ids.append(source)
            else:
                from outlast.evaluation_files import read_evaluations

                request.earlier.extend(read_evaluations(source, self._message))
        response = self._call(self._connection.stub.SubmitJob, request)
        return Job(self._connection, response.job, self._study, resumed=response.attached)

    def _call(self, method: Callable[..., Any], request: object) -> Any:
        try:
            return self._connection.call(method, request)
        except InvalidInput as error:
            raise InvalidInput(self._study.locate(error.problems)) from None


def _sources(reuse: Reuse) -> Iterable[str | Path]:
    """Each as a job's id or a file's path."""
    for source in [reuse] if isinstance(reuse, Job | Result | str | os.PathLike) else reuse or []:
        if isinstance(source, Job | Result):
            yield source.id if isinstance(source, Job) else source.job_id
        elif isinstance(source, str) and source.isalnum() and not os.path.isfile(source):
            yield source
        else:
            yield Path(source)
