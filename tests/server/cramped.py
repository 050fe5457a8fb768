"""The real core, in a job that has little memory to spare or none."""

from unittest.mock import patch

import psutil

from outlast_server.compute import memory_guard, tasks

ROOM = 150 << 20


def run_in_little_room(*arguments):
    most = (psutil.Process().memory_info().rss + ROOM) / memory_guard._USABLE_SHARE
    with patch.object(tasks, "_most_bytes", lambda _: most):
        return tasks.run(*arguments)


def run_in_no_room(*arguments):
    with patch.object(tasks, "_most_bytes", lambda _: 1):
        return tasks.run(*arguments)
