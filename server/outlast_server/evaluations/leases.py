"""Which points the jobs are waiting for, and who has each of them.

Only reservations are stored. A worker's leases end with its stream, and so with the server.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from outlast_server import limits
from outlast_server.errors import Refusal
from outlast_server.jobs.changes import Changes
from outlast_server.store import StoredJob
from outlast_server.store.evaluations import Row

# A point that has lost this many workers may be what kills them. It is then leased alone.
SUSPICIOUS_LOSSES = 2


@dataclass(eq=False)
class Worker:
    owner: str
    job_id: str
    fingerprint: str
    capacity: int
    lease_seconds: float
    on_loss: Callable[["Worker"], None]  # called while it still holds its points
    given_name: str = ""
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    held: set[tuple[str, int]] = field(default_factory=set)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    expiry: asyncio.TimerHandle | None = None
    expired: bool = False
    released: bool = False
    holds_suspect: bool = False

    @property
    def name(self) -> str:
        return self.given_name or self.id

    def serves(self, job: StoredJob) -> bool:
        if self.job_id:
            return job.id == self.job_id
        return (job.owner, job.summary.model.fingerprint) == (self.owner, self.fingerprint)


@dataclass
class Demand:
    """The unsettled points of one job, by number. Each is free, leased or reserved."""

    job: StoredJob
    free: dict[int, None] = field(default_factory=dict)  # an ordered set
    leased: dict[int, Worker] = field(default_factory=dict)
    reserved: dict[int, asyncio.TimerHandle] = field(default_factory=dict)
    out_since: dict[int, float] = field(default_factory=dict)  # by the monotonic clock
    suspects: set[int] = field(default_factory=set)
    # While the job cannot go on: what it waits on, and whether it takes every answer to set that.
    awaited: asyncio.Event | None = None
    needs_all: bool = True

    def __len__(self) -> int:
        return len(self.free) + len(self.leased) + len(self.reserved)

    def __contains__(self, number: int) -> bool:
        return number in self.free or number in self.leased or number in self.reserved

    def note_losses(self, number: int, losses: int) -> None:
        if losses >= SUSPICIOUS_LOSSES:
            self.suspects.add(number)
        else:
            self.suspects.discard(number)


class Leases:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self.demands: dict[str, Demand] = {}
        self.workers: dict[str, Worker] = {}
        self.closed = False

    def offer(self, job: StoredJob, rows: Iterable[Row]) -> None:
        """Add to the job's demand those of these points that are neither settled nor in it."""
        for row in rows:
            if row.settled or self.is_out(job, row.number):
                continue
            demand = self.demands.setdefault(job.id, Demand(job))
            demand.free[row.number] = None
            demand.note_losses(row.number, row.losses)
            if row.reserved_until > time.time():
                self.reserve(demand, row.number, row.reserved_until)
                del demand.out_since[row.number]  # it went out at some time before
        self._advertise(job)

    def expect(self, job: StoredJob, *, needs_all: bool) -> asyncio.Event:
        """An event that is set once all the job's points are settled, or else any one of them."""
        demand = self.demands[job.id]
        demand.awaited, demand.needs_all = asyncio.Event(), needs_all
        self._changes.announce(job.id)
        return demand.awaited

    def is_out(self, job: StoredJob, number: int) -> bool:
        return number in self.demands.get(job.id, ())

    def awaited_runs(self, job: StoredJob) -> int:
        return len(self.demands.get(job.id, ()))

    def is_waiting(self, job_id: str) -> bool:
        """Whether the job can get no further without an answer."""
        return job_id in self.demands and self.demands[job_id].awaited is not None

    def seconds_out(self, job: StoredJob, number: int) -> float:
        """Since the point was leased or reserved; 0 if that is not known."""
        demand, now = self.demands.get(job.id), time.monotonic()
        return now - demand.out_since.get(number, now) if demand else 0.0

    def workers_of(self, job: StoredJob) -> list[Worker]:
        present = (each for each in self.workers.values() if not (each.expired or each.released))
        return [worker for worker in present if worker.serves(job)]

    def withdraw(self, job: StoredJob) -> None:
        """The job no longer wants its points."""
        if (demand := self.demands.pop(job.id, None)) is not None:
            for number in [*demand.leased, *demand.reserved]:
                self._take_back(demand, number)
        self._advertise(job)

    def note_answer(self, job: StoredJob, number: int, *, settled: bool) -> None:
        demand = self.demands.get(job.id)
        if demand is None or not self._take_back(demand, number):
            return
        if not settled:
            self._free(demand, number)
            return
        demand.suspects.discard(number)
        if not demand:
            del self.demands[job.id]
        if demand.awaited and not (demand and demand.needs_all):
            demand.awaited.set()
            demand.awaited = None

    def reserve(self, demand: Demand, number: int, until: float) -> None:
        since = demand.out_since.get(number, time.monotonic())
        self._take_back(demand, number)
        demand.out_since[number] = since
        demand.reserved[number] = asyncio.get_running_loop().call_later(
            until - time.time(), self._free, demand, number
        )

    @contextmanager
    def employ(self, worker: Worker) -> Iterator[None]:
        self.workers[worker.id] = worker
        try:
            yield
        finally:
            del self.workers[worker.id]
            self.expire(worker)
            if worker.expiry:
                worker.expiry.cancel()

    def lease(self, worker: Worker) -> list[tuple[StoredJob, int]]:
        """As many free points as the worker has room for, from the longest-waiting jobs first."""
        if not worker.held:
            worker.holds_suspect = False
            self._extend(worker)
        if self.closed or worker.released or worker.holds_suspect:
            return []
        demands = [demand for demand in self.demands.values() if worker.serves(demand.job)]
        suspects = [(d, number) for d in demands for number in d.suspects if number in d.free]
        if suspects and not worker.held:
            taken, worker.holds_suspect = suspects[:1], True
        else:
            free = ((d, number) for d in demands for number in d.free if number not in d.suspects)
            room = worker.capacity - len(worker.held)
            taken = list(islice(free, min(room, limits.EVALUATIONS_AT_ONCE)))
        for demand, number in taken:
            del demand.free[number]
            demand.leased[number] = worker
            demand.out_since[number] = time.monotonic()
            worker.held.add((demand.job.id, number))
        return [(demand.job, number) for demand, number in taken]

    def renew(self, owner: str, worker_id: str) -> list[str]:
        worker = self._worker(owner, worker_id)
        self._extend(worker)
        return sorted({job_id for job_id, _ in worker.held})

    def release(self, owner: str, worker_id: str) -> None:
        worker = self._worker(owner, worker_id)
        worker.released = True
        self._free_all(worker)

    def expire(self, worker: Worker) -> None:
        """The worker is lost. Its stream ends too, or a hung one would get its points again."""
        if worker.held:
            worker.expired = True
            if not self.closed:  # or else it is the server that is going
                worker.on_loss(worker)
            self._free_all(worker)

    def _worker(self, owner: str, worker_id: str) -> Worker:
        worker = self.workers.get(worker_id)
        if worker is None or worker.owner != owner or worker.expired:
            raise Refusal("NOT_FOUND", "there is no such worker; its leases may have expired")
        return worker

    def _extend(self, worker: Worker) -> None:
        if worker.expiry:
            worker.expiry.cancel()
        loop = asyncio.get_running_loop()
        worker.expiry = loop.call_later(worker.lease_seconds, self.expire, worker)

    def _free_all(self, worker: Worker) -> None:
        for job_id, number in sorted(worker.held):
            self._free(self.demands[job_id], number)

    def _free(self, demand: Demand, number: int) -> None:
        self._take_back(demand, number)
        demand.free[number] = None
        self._advertise(demand.job)

    def _take_back(self, demand: Demand, number: int) -> bool:
        """Whether the job was waiting for the point."""
        demand.out_since.pop(number, None)
        if worker := demand.leased.pop(number, None):
            worker.held.remove((demand.job.id, number))
            self._extend(worker)  # an answer is as good a sign of life as a renewal
            worker.wake.set()
        elif reservation := demand.reserved.pop(number, None):
            reservation.cancel()
        elif number in demand.free:
            del demand.free[number]
        else:
            return False
        return True

    def _advertise(self, job: StoredJob) -> None:
        self._changes.announce(job.id)
        for worker in self.workers.values():
            if worker.serves(job):
                worker.wake.set()
