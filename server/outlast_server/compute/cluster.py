"""Blocks of samples on a Dask cluster. A lost worker's blocks are computed again by another."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
from distributed import Client

from outlast_core.context import Answer, Block


class DaskBlocks:
    """A `Context.map_blocks`, which connects only when a job has blocks to share out."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None

    def __call__(self, work: Callable[[Block], Answer], blocks: Sequence[Block], /) -> list[Answer]:
        if len(blocks) < 2:
            return [work(block) for block in blocks]
        if self._client is None:
            self._client = Client(self._address, set_as_default=False)  # type: ignore[no-untyped-call]
        # As a task, not scattered data, the work is sent once and outlives any worker. As bytes,
        # it and the blocks are safe from Dask's search of arguments for tasks.
        shared = self._client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
        packed = [pickle.dumps(block) for block in blocks]
        futures = self._client.map(_work_on_block, packed, work=shared, pure=False)
        return self._client.gather(futures)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()


def _work_on_block(block: bytes, work: Callable[[Any], Answer]) -> Answer:
    return work(pickle.loads(block))
