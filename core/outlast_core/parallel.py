"""Blocks of array work on every core. NumPy releases the GIL, so threads are enough."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import numpy as np

from outlast_core import activity

Block = TypeVar("Block")
Answer = TypeVar("Answer")

_THREAD_PREFIX = "outlast-block"
_MOST_THREADS = 8

# glibc gives block-sized arrays back to the system as they are freed, and the page faults treble
# the time of array work. Freeing one large array raises its thresholds for good.
np.empty(30 << 20, np.uint8)


def thread_count() -> int:
    """The cores that this process may use, unless OUTLAST_THREADS says otherwise."""
    if wanted := os.environ.get("OUTLAST_THREADS"):
        return max(1, int(wanted))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), _THREAD_PREFIX)


# A forked child inherits the pool without its threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_on_threads(
    work: Callable[[Block], Answer], blocks: Sequence[Block], /, *, worthwhile: bool = True
) -> list[Answer]:
    """The answers in order. They never depend on the number of threads.

    Threads hand the GIL over at each array operation, which can take 30 microseconds. So they are
    not `worthwhile` for small arrays, and would take up to half as long again as one thread.
    """

    def counted(block: Block) -> Answer:
        activity.advance()
        return work(block)

    nested = threading.current_thread().name.startswith(_THREAD_PREFIX)
    if len(blocks) < 2 or nested or not worthwhile or thread_count() == 1:
        return [counted(block) for block in blocks]
    context = copy_context()  # so that the threads report to the same run
    return list(_pool().map(lambda block: context.copy().run(counted, block), blocks))


def slices(count: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
