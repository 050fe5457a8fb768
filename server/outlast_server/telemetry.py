"""Logs, as one JSON object a line on standard error, and Prometheus metrics.

Neither ever holds a token or the contents of a study.
"""

import json
import os
import queue
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime

from outlast.v1 import service_pb2 as pb
from outlast_server.errors import CannotStart
from outlast_server.settings import Address
from outlast_server.store import StoredJob

_LOG_BACKLOG = 2_000


class Telemetry:
    def __init__(self, *, quiet: bool) -> None:
        """`quiet` logs errors only."""
        self._quiet = quiet
        self._metrics: _Metrics | None = None
        # A reader that stalls or a disk that fills costs log lines, and never holds up a call.
        self._lines: queue.Queue[str | None] = queue.Queue(_LOG_BACKLOG)
        self._writer = threading.Thread(target=self._write_lines, daemon=True)
        self._writer.start()

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(1)

    def _write_lines(self) -> None:
        while line := self._lines.get():
            with suppress(OSError):
                os.write(2, line.encode())

    def log(self, event: str, error: BaseException | None = None, **fields: object) -> None:
        if error:
            fields["error"] = "".join(traceback.format_exception(error))
        elif self._quiet:
            return
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"time": now, "level": "error" if error else "info", "event": event, **fields}
        with suppress(queue.Full):
            self._lines.put_nowait(json.dumps(entry) + "\n")

    def called(
        self, method: str, owner: str, code: str, seconds: float, error: Exception | None
    ) -> None:
        method = method.rpartition("/")[2]
        self.log("call", error, method=method, owner=owner, code=code, seconds=round(seconds, 4))
        if self._metrics:
            self._metrics.calls.labels(method, code).inc()
            self._metrics.seconds.labels(method).observe(seconds)

    def job_changed(
        self, job: StoredJob, state: pb.JobState.ValueType, error: Exception | None = None
    ) -> None:
        name = pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()
        self.log("job", error, job=job.id, owner=job.owner, state=name)
        if self._metrics:
            self._metrics.jobs.labels(name).inc()

    def answered(self, outcome: pb.AnswerOutcome.ValueType) -> None:
        if self._metrics:
            name = pb.AnswerOutcome.Name(outcome).removeprefix("ANSWER_OUTCOME_").lower()
            self._metrics.answers.labels(name).inc()

    def serve_metrics(self, address: Address, gauges: Mapping[str, Callable[[], float]]) -> None:
        self._metrics = _Metrics(address, gauges)
        self.log("metrics", address=str(self._metrics.address))


class _Metrics:
    def __init__(self, address: Address, gauges: Mapping[str, Callable[[], float]]) -> None:
        # Imported here to spare every private server the time.
        from prometheus_client import Counter, Gauge, Histogram, start_http_server

        self.calls = Counter("outlast_calls", "Finished calls", ["method", "code"])
        self.seconds = Histogram("outlast_call_seconds", "Their duration", ["method"])
        self.jobs = Counter("outlast_job_transitions", "Jobs that entered a state", ["state"])
        self.answers = Counter("outlast_answers", "Answers from simulators", ["outcome"])
        for name, read in gauges.items():
            Gauge(f"outlast_{name}", name.replace("_", " ").capitalize()).set_function(read)
        try:
            server, _ = start_http_server(address.port, address.host)
        except OSError as error:
            raise CannotStart(f"cannot serve metrics at {address}: {error.strerror}") from None
        self.address = address._replace(port=server.server_port)
