"""When a job's process tells the server of its progress."""

import threading
import time
from dataclasses import replace

from outlast.v1 import result_pb2
from outlast_core.activity import Activity
from outlast_core.results import Progress
from outlast_server.compute.messages import fill
from outlast_server.compute.process import server

# Every event is stored, so a long job reports less and less often: after this share of its age.
_PAUSE_PER_AGE, _SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 0.1, 10.0
_SILENT_SECONDS = 2.0  # beyond the pause; a step that takes longer says what it is doing


class Reporter:
    def __init__(self) -> None:
        self._started = self._next_report = time.monotonic()
        self._latest = Progress("preparing")
        self._unsent = False
        self._sending = threading.Lock()
        # With no pause after it, so that the core's first report need not wait.
        server.send("progress", fill(result_pb2.Progress(), self._latest))

    def note(self, progress: Progress) -> None:
        self._latest, self._unsent = progress, True

    def send_if_due(self) -> None:
        if self._unsent and time.monotonic() >= self._next_report:
            self.flush()

    def flush(self) -> None:
        with self._sending:
            if self._unsent:
                self._send("")

    def send_if_silent(self, activity: Activity) -> None:
        if time.monotonic() >= self._next_report + _SILENT_SECONDS:
            with self._sending:
                self._send(str(activity))

    def resume(self) -> None:
        """After a wait for the simulator, which is no part of a long step."""
        self._next_report = max(self._next_report, time.monotonic())

    def _send(self, activity: str) -> None:
        now, self._unsent = time.monotonic(), False
        pause = _PAUSE_PER_AGE * (now - self._started)
        self._next_report = now + min(max(_SHORTEST_PAUSE, pause), _LONGEST_PAUSE)
        progress = replace(self._latest, activity=activity)
        server.send("progress", fill(result_pb2.Progress(), progress))
