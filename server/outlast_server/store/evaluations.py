"""Each job's record of model calls: what it started from, what it asked for, and the answers."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from outlast.v1 import service_pb2 as pb
from outlast_server import limits
from outlast_server.evaluations.points import Call, counts_collapses
from outlast_server.store.database import Database
from outlast_server.store.jobs import StoredJob

# A row can have both outputs and an error: the outputs came after the run had been given the error.
_ANSWERED = "settled AND (error = '' OR outputs != x'')"
_COLLAPSED = "settled AND error != '' AND NOT interrupted"
# Calls that the run made as it went, and that it must pay for.
_ASKED = "origin = 'simulator' AND NOT earlier"


class Row(NamedTuple):
    number: int
    digest: bytes
    earlier: bool
    settled: bool
    attempts: int
    reserved_until: float
    error: str
    interrupted: bool
    losses: int
    seconds: float
    off_path: bool
    inputs: bytes
    outputs: bytes

    def as_lease(self, job: StoredJob) -> pb.Evaluation:
        return pb.Evaluation(
            job_id=job.id,
            number=self.number,
            attempt=self.attempts + 1,
            inputs=pb.Point.FromString(self.inputs),
            inputs_digest=self.digest,
        )

    def as_export(self, job: StoredJob) -> pb.Evaluation:
        evaluation = self.as_lease(job)
        evaluation.attempt, evaluation.inputs_digest = self.attempts, b""
        evaluation.outputs.MergeFromString(self.outputs)
        if self.error and not self.outputs:
            evaluation.error, evaluation.interrupted = self.error, bool(self.interrupted)
        return evaluation


class Attempt(NamedTuple):
    """How one run of the simulator ended."""

    outputs: bytes = b""
    error: str = ""
    interrupted: bool = True
    seconds: float = 0.0


class Spending(NamedTuple):
    calls: int
    failed: int
    carried_over: int  # paid for by this job, then handed to its replay as earlier evaluations


_SELECT = f"SELECT {', '.join(Row._fields)} FROM evaluations"


class EvaluationTable:
    """Methods that write expect the caller's transaction."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, job: StoredJob, number: int) -> Row | None:
        return self._one("job = ? AND number = ?", job.key, number)

    def find(self, job: StoredJob, digest: bytes) -> Row | None:
        return self._one("digest = ? AND job = ?", digest, job.key)

    def ask(self, job: StoredJob, call: Call) -> None:
        """Add a point. If the owner has ever run the same model there, it is answered at once."""
        known = None
        if job.summary.model.fingerprint:
            known = self._database.execute(
                f"SELECT outputs, error FROM evaluations CROSS JOIN jobs ON key = job"
                f" WHERE digest = ? AND origin = 'simulator' AND owner = ? AND model_key = ?"
                f" AND {_usable(counts_collapses(job.summary.model))}"
                f" ORDER BY outputs = x'' LIMIT 1",
                *(call.digest, job.owner, job.model_key),
            ).fetchone()
        if known:
            self.add(job, [_call(call.digest, call.inputs, *known)], "reused")
        else:
            self.add(job, [call], "simulator")

    def add(
        self,
        job: StoredJob,
        calls: Iterable[Call],
        origin: Literal["simulator", "formula", "reused"],
        *,
        earlier: bool = False,
    ) -> None:
        """Calls that the job already has are skipped."""
        number = self.count(job)
        for call in calls:
            number += self._database.execute(
                "INSERT OR IGNORE INTO evaluations"
                " (job, number, digest, inputs, outputs, error, interrupted,"
                " origin, earlier, settled, attempts) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(job.key, number + 1, *call, not call.collapse, origin),
                *(earlier, origin != "simulator", origin == "formula"),
            ).rowcount

    def count(self, job: StoredJob) -> int:
        return (
            self._database.value("SELECT max(number) FROM evaluations WHERE job = ?", job.key) or 0
        )

    def size(self, job: StoredJob) -> int:
        """Of all its inputs and outputs, in bytes."""
        query = (
            "SELECT total(length(inputs)) + total(length(outputs)) FROM evaluations WHERE job = ?"
        )
        return int(self._database.value(query, job.key))

    def note_attempt(self, job: StoredJob, number: int, attempt: Attempt, *, settled: bool) -> None:
        self._database.execute(
            "UPDATE evaluations SET outputs = ?, error = ?, interrupted = ?, seconds = seconds + ?,"
            " attempts = attempts + 1, settled = ?, reserved_until = 0"
            " WHERE job = ? AND number = ?",
            *(*attempt, settled, job.key, number),
        )

    def note_late_outputs(self, job: StoredJob, number: int, outputs: bytes) -> None:
        """For later jobs. The error stays, because a replay must be told what the run was."""
        query = "UPDATE evaluations SET outputs = ? WHERE job = ? AND number = ?"
        self._database.execute(query, outputs, job.key, number)

    def set_losses(self, job: StoredJob, number: int, losses: int) -> None:
        query = "UPDATE evaluations SET losses = ? WHERE job = ? AND number = ?"
        self._database.execute(query, losses, job.key, number)

    def reserve(self, job: StoredJob, number: int, until: float) -> None:
        self._database.execute(
            "UPDATE evaluations SET reserved_until = ? WHERE job = ? AND number = ?",
            *(until, job.key, number),
        )

    def answered(self, job: StoredJob, *, with_collapses: bool) -> list[Call]:
        """What another job can start from."""
        return self._calls(job, _usable(with_collapses))

    def earlier(self, job: StoredJob) -> list[Call]:
        """What this job's run starts from. Late outputs are left out, or a replay would differ."""
        return self._calls(job, f"earlier AND {_known_to_run(job)}")

    def holds_answers(self, job: StoredJob) -> bool:
        """Whether it has any that a simulator gave, to this job or to one that it started from."""
        query = f"SELECT 1 FROM evaluations WHERE job = ? AND {_usable(True)} LIMIT 1"
        return job.summary.HasField("model") and bool(self._database.value(query, job.key))

    def settled(self, job: StoredJob) -> Iterator[Row]:
        """Holds no cursor between rows, so the caller may await."""
        for number in range(1, self.count(job) + 1):
            if (row := self.get(job, number)) and row.settled:
                yield row

    def to_replay(self, job: StoredJob) -> set[int]:
        """The calls that a run which keeps to the record's path will ask for again."""
        query = f"SELECT number FROM evaluations WHERE job = ? AND {_ASKED} AND NOT off_path"
        return {number for (number,) in self._database.execute(query, job.key)}

    def set_off_path(self, job: StoredJob, numbers: Iterable[int], off_path: bool) -> None:
        query = "UPDATE evaluations SET off_path = ? WHERE job = ? AND number = ?"
        for number in numbers:
            self._database.execute(query, off_path, job.key, number)

    def answer_order(self, job: StoredJob) -> list[int]:
        query = "SELECT number FROM answer_order WHERE job = ? ORDER BY position"
        return [number for (number,) in self._database.execute(query, job.key)]

    def note_answer_order(self, job: StoredJob, position: int, number: int) -> None:
        query = "INSERT INTO answer_order VALUES (?, ?, ?)"
        self._database.execute(query, job.key, position, number)

    def carry_over(self, job: StoredJob) -> None:
        """From now on the job's runs start from the calls that it has paid for, on a new path."""
        self._database.execute(
            f"UPDATE evaluations SET earlier = settled, off_path = NOT settled"
            f" WHERE job = ? AND {_ASKED}",
            job.key,
        )
        self._database.execute("DELETE FROM answer_order WHERE job = ?", job.key)

    def spending(self, job: StoredJob) -> Spending:
        calls, answered, carried = self._database.execute(
            f"SELECT total(attempts), total({_ANSWERED}), total(earlier AND {_known_to_run(job)})"
            f" FROM evaluations WHERE job = ? AND origin = 'simulator'",
            job.key,
        ).fetchone()
        return Spending(int(calls), int(calls - answered), int(carried))

    def delete_some(self, job: StoredJob) -> bool:
        """Whether there were any."""
        kept = self.count(job) - limits.EVALUATIONS_AT_ONCE
        query = "DELETE FROM evaluations WHERE job = ? AND number > ?"
        return self._database.execute(query, job.key, kept).rowcount > 0

    def _calls(self, job: StoredJob, condition: str) -> list[Call]:
        rows = self._database.execute(
            f"SELECT digest, inputs, outputs, error FROM evaluations"
            f" WHERE job = ? AND {condition} ORDER BY number",
            job.key,
        )
        return [_call(*row) for row in rows]

    def _one(self, condition: str, *parameters: object) -> Row | None:
        row = self._database.execute(f"{_SELECT} WHERE {condition}", *parameters).fetchone()
        return Row(*row) if row else None


def _usable(with_collapses: bool) -> str:
    return f"({_ANSWERED} OR {_COLLAPSED})" if with_collapses else _ANSWERED


def _known_to_run(job: StoredJob) -> str:
    return (
        "(error = '' OR NOT interrupted)" if counts_collapses(job.summary.model) else "error = ''"
    )


def _call(digest: bytes, inputs: bytes, outputs: bytes, error: str) -> Call:
    return Call(digest, inputs, outputs, collapse="" if outputs else error)
