"""Runs a command, and ends all that it started once it exits or this process's input closes.

The input closes however the parent dies, SIGKILL included. The watch is kept by a process of its
own because a model stuck in compiled code lets no other thread of its interpreter run.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import IO

import psutil

_PR_SET_CHILD_SUBREAPER = 36


def main(command: list[str]) -> None:
    if sys.platform == "linux":
        # Orphans are then handed to this process, so even a daemon stays in its tree.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    scratch = tempfile.mkdtemp(prefix="outlast-model-")
    child = subprocess.Popen([*command, scratch], stdin=subprocess.PIPE, process_group=0)
    signal.signal(signal.SIGTERM, lambda *_: _kill_tree(child.pid))
    threading.Thread(target=_relay, args=(child.stdin, child.pid), daemon=True).start()
    pid, status = os.wait()
    while pid != child.pid:
        pid, status = os.wait()
    with suppress(ChildProcessError):
        # Again after each death, in case a process started another as it was being killed.
        while _kill_tree(child.pid):
            os.wait()
    shutil.rmtree(scratch, ignore_errors=True)
    code = os.waitstatus_to_exitcode(status)
    os._exit(code if code >= 0 else 128 - code)


def _relay(requests: IO[bytes], group: int) -> None:
    with suppress(OSError):
        while data := os.read(0, 1 << 20):
            requests.write(data)
            requests.flush()
    _kill_tree(group)


def _kill_tree(group: int) -> bool:
    """Returns whether there was anything to kill."""
    found = False
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
            found = True
    if sys.platform != "linux":  # where orphans leave the tree, but stay in the group
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
    return found


if __name__ == "__main__":
    main(sys.argv[1:])
