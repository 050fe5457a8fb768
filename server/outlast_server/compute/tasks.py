"""What job processes are asked to do. This is the only place where the server calls the core."""

import itertools
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache

from outlast import wire
from outlast.v1 import result_pb2, study_pb2
from outlast.v1 import service_pb2 as pb
from outlast.version import __version__
from outlast_core import api
from outlast_core.activity import Activity
from outlast_core.context import BlockMap, Context, Evaluation, Monitor, Point
from outlast_core.errors import Cancelled, InvalidStudy, Problem
from outlast_core.model.footprint import MOST_BYTES, check_memory, fits_every_thread
from outlast_core.parallel import map_on_threads, slices
from outlast_core.reliability.outcomes import ADVICE
from outlast_core.results import Progress
from outlast_core.study import Study, build
from outlast_server import limits
from outlast_server.compute.memory_guard import MemoryGuard
from outlast_server.compute.messages import fill, to_fields
from outlast_server.compute.process import server
from outlast_server.compute.reporter import Reporter
from outlast_server.compute.stored_point import StoredPoint
from outlast_server.evaluations import points
from outlast_server.evaluations.points import Answer, Call

_READ_BETWEEN_REPORTS = 200


# A job usually runs in the process that has just checked it.
@lru_cache(maxsize=1)
def _build(study: bytes) -> Study:
    return build(to_fields(study_pb2.Study.FromString(study)))


def _most_bytes(job_memory: int | None) -> int:
    """`job_memory` is the operator's hard limit, in MB. A job may plan on half of a raised one."""
    return max(MOST_BYTES, ((job_memory or 0) << 20) // 2)


def _build_for(study: bytes, kind: int, job_memory: int | None, earlier_calls: int = 0) -> Study:
    built, optimizing = _build(study), kind == pb.JOB_KIND_OPTIMIZE
    if kind:
        api.check_fit(built, optimizing=optimizing)
    most_bytes = _most_bytes(job_memory)
    check_memory(built, optimizing=optimizing, most_bytes=most_bytes, earlier_calls=earlier_calls)
    return built


def describe(study: bytes, kind: int, job_memory: int | None) -> pb.CheckStudyResponse:
    built = _build_for(study, kind, job_memory)
    response = pb.CheckStudyResponse()
    for name, summary in api.describe_inputs(built).items():
        fill(response.inputs[name], summary)
    if built.model:
        response.mean_point.CopyFrom(wire.to_point(api.mean_point(built)))
    return response


def admit(
    study: bytes, request: pb.SubmitJobRequest, job_memory: int | None, reused: int
) -> list[Call]:
    """Validate a submission, and return its earlier evaluations as the store keeps them."""
    built = _build_for(study, request.kind, job_memory, reused + len(request.earlier))
    model, calls, problems = request.study.model, [], []
    for index, row in enumerate(request.earlier):
        try:
            if row.error:
                # An export lists every failure, but only a collapse is an answer.
                gave_up = row.HasField("interrupted") and not row.interrupted
                if gave_up and points.counts_collapses(model):
                    calls.append(points.collapsed_call(model, row.inputs, row.error))
            elif built.model:
                calls.append(points.simulator_call(model, row.inputs, row.outputs))
            else:
                calls.append(points.formula_call(row.inputs, row.outputs))
        except points.Unusable as fault:
            problems.append(Problem(f"earlier[{index}]", str(fault)))
    if problems:
        raise InvalidStudy(problems)
    return calls


def run(
    study: bytes,
    kind: int,
    seed: int,
    earlier: Sequence[Call],
    dask: str | None,
    job_memory: int | None,
) -> bytes:
    reporter = Reporter()
    built, optimizing = _build(study), kind == pb.JOB_KIND_OPTIMIZE
    guard = MemoryGuard(built, _most_bytes(job_memory))
    host = _Host(guard, reporter)
    with ExitStack() as cleanup:
        if not fits_every_thread(built, optimizing=optimizing):
            cleanup.enter_context(_on_one_thread())
        map_blocks: BlockMap = map_on_threads
        if dask:
            from outlast_server.compute.cluster import DaskBlocks  # needs the dask extra

            map_blocks = cleanup.enter_context(closing(DaskBlocks(dask)))
        context = Context(
            seed=seed,
            monitor=host,
            simulator=host.simulate if built.model else None,
            earlier=_Earlier(earlier, host),
            map_blocks=map_blocks,
            workers=host if built.model else None,
        )
        result = (api.optimize if optimizing else api.analyze)(built, context)
    message = fill(result_pb2.Result(), result)
    message.version = __version__
    if guard.has_stopped:
        others = [text for text in message.warnings if text != ADVICE["max_calls"]]
        message.warnings[:] = [guard.warning, *others]
    return message.SerializeToString()


@contextmanager
def _on_one_thread() -> Iterator[None]:
    usual = os.environ.get("OUTLAST_THREADS", "")
    os.environ["OUTLAST_THREADS"] = "1"
    try:
        yield
    finally:
        os.environ["OUTLAST_THREADS"] = usual


def _questions(wanted: Sequence[Point]) -> Iterator[list[Call]]:
    """In lists that the server can handle in one go."""
    for part in slices(len(wanted), limits.EVALUATIONS_AT_ONCE):
        yield [points.question(wire.to_point(point)) for point in wanted[part]]


def _evaluation(point: Point, answer: Answer) -> Evaluation:
    outputs = StoredPoint(answer.outputs)
    return Evaluation(point, outputs, answer.error, answer.attempts, answer.interrupted)


class _Earlier(list[Evaluation]):
    """Reading very many takes the core a while, so it shows progress and can be cancelled."""

    def __init__(self, calls: Sequence[Call], monitor: Monitor) -> None:
        super().__init__(
            Evaluation(StoredPoint(call.inputs), StoredPoint(call.outputs), call.collapse, 0)
            for call in calls
        )
        self._monitor = monitor

    def __iter__(self) -> Iterator[Evaluation]:
        for count, evaluation in enumerate(super().__iter__(), 1):
            if count % _READ_BETWEEN_REPORTS == 0:
                self._monitor.report(Progress(f"reading earlier runs, {count / len(self):.0%}", 0))
            yield evaluation


class _Host(Monitor):
    """The server, as the core sees it: its monitor, its simulator and its workers."""

    def __init__(self, guard: MemoryGuard, reporter: Reporter) -> None:
        self._guard, self._reporter = guard, reporter
        self._asking = threading.Lock()
        self._in_flight: dict[int, Point] = {}  # by place among the points started
        self._places = itertools.count()

    def report(self, progress: Progress) -> None:
        self._reporter.note(progress)
        self.check()

    def working(self, activity: Activity) -> None:
        self.check()
        self._reporter.send_if_silent(activity)

    def check(self) -> None:
        if server.abandoned:
            raise Cancelled
        self._reporter.send_if_due()

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        self._guard.admit([each.inputs for each in evaluations])
        calls = [
            points.formula_call(wire.to_point(each.inputs), wire.to_point(each.outputs))
            for each in evaluations
        ]
        for part in slices(len(calls), limits.EVALUATIONS_AT_ONCE):
            server.send("record", calls[part])

    def simulate(self, wanted: Sequence[Point], /) -> list[Evaluation]:
        self._guard.admit(wanted)
        self._reporter.flush()  # the wait may be long
        answers: list[Answer] = []
        with self._asking:
            for calls in _questions(wanted):
                server.send("simulate", calls)
                answers += server.receive()
        self._reporter.resume()
        return [_evaluation(*pair) for pair in zip(wanted, answers, strict=True)]

    def start(self, wanted: Sequence[Point], /) -> None:
        with self._asking:
            self._in_flight.update((next(self._places), point) for point in wanted)
            for calls in _questions(wanted):
                server.send("start", calls)

    def next_answer(self) -> tuple[int, Evaluation]:
        if not self._in_flight:
            raise RuntimeError("an answer is awaited, but no point is in flight")
        self._guard.admit([next(iter(self._in_flight.values()))])  # which stands for any of them
        self._reporter.flush()
        with self._asking:
            server.send("next_answer", None)
            place, answer = server.receive()
            self._reporter.resume()
            return place, _evaluation(self._in_flight.pop(place), answer)
