"""The life of a job process: one call after another, for as long as it stays small and sound."""

import ctypes
import pkgutil
import resource
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from typing import Any

from outlast_core.errors import Cancelled, InvalidStudy, SimulatorError
from outlast_server.compute import frames
from outlast_server.errors import Refusal

_RETIRE_ABOVE_MB = 500
_PR_SET_PDEATHSIG = 1


class _Server:
    """The line to the server."""

    abandoned = False

    def attach(self, line: socket.socket) -> None:
        self._line = line
        self._incoming = line.makefile("rb")
        self._sending = threading.Lock()

    def send(self, kind: frames.Kind, body: object) -> None:
        try:
            with self._sending:
                self._line.sendall(frames.encode(kind, body))
        except ConnectionError:
            raise Cancelled from None

    def receive(self) -> Any:
        with suppress(ConnectionError):
            if header := self._incoming.read(frames.LENGTH.size):
                (length,) = frames.LENGTH.unpack(header)
                if len(payload := self._incoming.read(length)) == length:
                    return frames.decode(payload)[1]
        raise Cancelled


server = _Server()


def serve_calls(line: socket.socket, memory_mb: int) -> None:
    server.attach(line)
    signal.signal(signal.SIGUSR1, lambda *_: setattr(server, "abandoned", True))
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if memory_mb:
        with suppress(ValueError):  # a lower limit is already in force
            resource.setrlimit(resource.RLIMIT_DATA, (memory_mb << 20, memory_mb << 20))
    with suppress(Cancelled):
        while True:
            kind, outcome = _call(server.receive(), memory_mb)
            if isinstance(outcome, Refusal) or _peak_mb() > _RETIRE_ABOVE_MB:
                server.send("retire", None)
            server.send(kind, outcome)
            del outcome


def _call(order: tuple[str, tuple[object, ...]], memory_mb: int) -> frames.Frame:
    function, arguments = order
    try:
        return "return", pkgutil.resolve_name(function)(*arguments)
    except Cancelled:
        raise
    except (InvalidStudy, SimulatorError) as error:
        return "raise", error
    except MemoryError:
        limit = f" (the limit is {memory_mb} MB; see --job-memory)" if memory_mb else ""
        return "raise", Refusal("RESOURCE_EXHAUSTED", f"it ran out of memory{limit}")
    except Exception as error:
        refusal = Refusal("INTERNAL", f"{type(error).__name__}: {error}")
        refusal.add_note(traceback.format_exc())  # for the server's log
        return "raise", refusal


def _peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1 << 20 if sys.platform == "darwin" else 1 << 10)
