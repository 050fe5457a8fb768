"""One job's computation, from the server's side: the exchange with its process."""

import asyncio
import time
from contextlib import suppress

from outlast.v1 import service_pb2 as pb
from outlast.v1.result_pb2 import Progress, Result
from outlast.v1.study_pb2 import Analysis, Study
from outlast_server.compute.frames import Frame
from outlast_server.compute.pool import JobProcess, ProcessLost
from outlast_server.errors import Refusal
from outlast_server.evaluations.points import Answer, Call
from outlast_server.jobs.pace import Pace
from outlast_server.jobs.replay import Replay, StartOver
from outlast_server.state import ServerState
from outlast_server.store import StoredJob

_TASK = "outlast_server.compute.tasks:run"
# How long a job may wait for its simulator before its process can be taken for another.
_SECONDS_TO_PARK = 5.0
# The methods that take analysis.asynchronous, as results name them.
_CAN_BE_ASYNCHRONOUS = ("kriging", "meta_is")


class Run:
    def __init__(self, shared: ServerState, job: StoredJob) -> None:
        self._shared = shared
        self._job = job
        self._seconds_left = shared.settings.job_seconds
        self._answered = asyncio.Event()
        self._answered.set()
        self._started = False
        self._pace = _new_pace(Analysis())

    async def result(self) -> Result:
        with suppress(ProcessLost):
            return await self._play_to_end()
        # If all our processes are being killed, ours is next: start no new ones just yet.
        await asyncio.sleep(0.5)
        return await self._play_to_end()

    def forecast(self, progress: Progress) -> None:
        """Fill in how long the remaining calls should take with the workers now at hand."""
        progress.ClearField("seconds_remaining")
        if progress.HasField("calls_remaining"):
            seconds = self._pace.seconds_for(progress.calls_remaining, self._workers())
            if seconds is not None:
                progress.seconds_remaining = seconds

    async def _play_to_end(self) -> Result:
        slots, pool = self._shared.slots, self._shared.pool
        while True:
            with suppress(StartOver):
                await self._answered.wait()
                async with slots.turn(self._job.owner, self._job.id), pool.process() as process:
                    return self._completed(await self._play(process))

    async def _play(self, process: JobProcess) -> Result:
        shared, job = self._shared, self._job
        if not self._started:
            self._started = True
            shared.jobs.set_state(job, pb.JOB_STATE_RUNNING)
            shared.changes.announce(job.id)
            shared.telemetry.job_changed(job, pb.JOB_STATE_RUNNING)
        study, replay = shared.jobs.study(job), Replay(shared, job)
        self._pace = _new_pace(Study.FromString(study).analysis)
        process.call(
            *(_TASK, study, job.summary.kind, job.summary.seed),
            *(shared.evaluations.earlier(job), shared.settings.dask, shared.settings.job_memory),
        )
        while True:
            kind, body = await self._receive(process)
            if kind == "return":
                return Result.FromString(body)
            if kind == "progress":
                self._report(body, replay)
            elif kind == "record":
                with shared.database.transaction():
                    shared.evaluations.add(job, body, "formula")
            elif kind == "start":
                replay.start(body)
            elif kind == "next_answer":
                process.send("answers", await self._next_answer(replay))
            else:
                process.send("answers", await self._simulate(body, replay))
            await asyncio.sleep(0)  # buffered messages would otherwise keep the loop to themselves

    async def _receive(self, process: JobProcess) -> Frame:
        started = time.monotonic()
        try:
            async with asyncio.timeout(self._seconds_left):
                return await process.receive()
        except TimeoutError:
            limit = f"{self._shared.settings.job_seconds:g} s"
            message = f"it passed the time limit of {limit} (see --job-seconds)"
            raise Refusal("RESOURCE_EXHAUSTED", message) from None
        finally:
            elapsed = time.monotonic() - started
            self._pace.note_solver_time(elapsed)
            if self._seconds_left is not None:
                self._seconds_left -= elapsed

    def _report(self, progress: Progress, replay: Replay) -> None:
        jobs, job = self._shared.jobs, self._job
        latest = jobs.latest_progress(job) if replay.catching_up else None
        if latest and progress.model_calls < max(latest.progress.model_calls, 1):
            return  # this step was reported when it was first made
        self.forecast(progress)
        jobs.add_event(job, pb.JobEvent(progress=progress))
        self._shared.changes.announce(job.id)

    async def _simulate(self, calls: list[Call], replay: Replay) -> list[Answer]:
        rows = replay.ask(calls)
        if not all(row.settled for row in rows):
            await self._wait_or_park(needs_all=True)
            rows = replay.ask(calls)
        self._pace.note_batch([row.seconds for row in rows])
        return [replay.answer(row) for row in rows]

    async def _next_answer(self, replay: Replay) -> tuple[int, Answer]:
        while (settled := replay.next_settled()) is None:
            await self._wait_or_park(needs_all=False)
        place, row = settled
        self._pace.note_answer(row.seconds)
        return place, replay.answer(row)

    async def _wait_or_park(self, *, needs_all: bool) -> None:
        shared = self._shared
        self._answered = shared.leases.expect(self._job, needs_all=needs_all)
        awaited = shared.leases.awaited_runs(self._job)
        with shared.slots.waiting(self._job.owner):
            while not self._answered.is_set():
                try:
                    async with asyncio.timeout(_SECONDS_TO_PARK):
                        await self._answered.wait()
                except TimeoutError:
                    if 0 < (left := shared.leases.awaited_runs(self._job)) < awaited:
                        awaited = left
                        self._report_awaited(awaited)
                    if shared.slots.crowded:
                        raise StartOver from None
        self._pace.note_workers(self._connected_workers())

    def _report_awaited(self, runs: int) -> None:
        """The core hears of a batch only when all of it is answered."""
        jobs, progress = self._shared.jobs, Progress()
        if latest := jobs.latest_progress(self._job):
            progress.CopyFrom(latest.progress)
        progress.activity = f"waiting for {runs:,} more simulator run{'s' * (runs > 1)}"
        jobs.add_event(self._job, pb.JobEvent(progress=progress))
        self._shared.changes.announce(self._job.id)

    def _connected_workers(self) -> int:
        return sum(worker.capacity for worker in self._shared.leases.workers_of(self._job))

    def _workers(self) -> int:
        """How many points can run at once. A reserved point has someone to run it."""
        demand = self._shared.leases.demands.get(self._job.id)
        return self._connected_workers() + (len(demand.reserved) if demand else 0)

    def _completed(self, result: Result) -> Result:
        """Add what only the server knows, such as paid calls that this replay did not ask for."""
        if not self._job.summary.HasField("model"):
            return result
        spent = self._shared.evaluations.spending(self._job)
        result.model_calls, result.failed_calls = spent.calls, spent.failed
        result.reused_calls = max(0, result.reused_calls - spent.carried_over)
        if spent.carried_over:
            result.warnings.append(
                "The resumed run took another path than before, as it may after an upgrade or "
                f"on another processor. It started over from its {spent.carried_over} recorded "
                "calls, so the seed alone will not repeat it."
            )
        if result.method in _CAN_BE_ASYNCHRONOUS and (idle := self._pace.idleness_warning()):
            result.warnings.append(idle)
        return result


def _new_pace(analysis: Analysis) -> Pace:
    return Pace(analysis.batch or 1, asynchronous=analysis.asynchronous)
