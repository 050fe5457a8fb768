"""A point that stays serialized until it is read. As Python floats it is five times as large."""

from collections.abc import Iterator
from functools import lru_cache

from outlast.v1 import service_pb2 as pb
from outlast_core.context import Point


class StoredPoint(Point):
    __slots__ = ("_stored",)

    def __init__(self, stored: bytes) -> None:
        self._stored = stored

    def __getitem__(self, name: str) -> float | tuple[float, ...]:
        point = _parsed(self._stored)
        if name in point.scalars:
            return point.scalars[name]
        if name in point.series:
            return tuple(point.series[name].values)
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        point = _parsed(self._stored)
        return name in point.scalars or name in point.series

    def __iter__(self) -> Iterator[str]:
        point = _parsed(self._stored)
        return iter(sorted([*point.scalars, *point.series]))

    def __len__(self) -> int:
        point = _parsed(self._stored)
        return len(point.scalars) + len(point.series)


# The core reads one point's values together.
@lru_cache(maxsize=2)
def _parsed(stored: bytes) -> pb.Point:
    return pb.Point.FromString(stored)
