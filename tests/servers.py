"""Real servers for tests."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from outlast.connection import Connection


def wait_until(condition, seconds=90):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Server:
    """`python -m outlast_server` on a free loopback port, which it keeps across restarts."""

    def __init__(self, store, *flags):
        self.store = Path(store)
        self.flags = [str(flag) for flag in flags]
        self.address = "127.0.0.1:0"
        self._log = self.store.with_name(self.store.name + ".log")

    def start(self):
        command = [sys.executable, "-m", "outlast_server", "--store", str(self.store)]
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [*command, "--listen", self.address, *self.flags],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        with self.process.stdout as output:
            announcement = output.readline()
        assert "listening on" in announcement, self.log()
        self.address = announcement.split()[-1]

    def connect(self, **credentials):
        return Connection(self.address, **credentials)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def log(self):
        return self._log.read_text()


@contextmanager
def running_server(store, *flags):
    started = Server(store, *flags)
    try:
        started.start()
        yield started
    finally:
        started.stop()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("server") / "store") as started:
        yield started
