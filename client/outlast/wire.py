"""Evaluations on the wire, for both ends: points, and chunks that fit gRPC's default 4 MB."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from outlast.v1.service_pb2 import Evaluation, Point

_CHUNK_BYTES = 1 << 20
_CHUNK_VALUES = _CHUNK_BYTES // 8


def to_point(values: Mapping[str, Any]) -> Point:
    """Each value is a number, a sequence of numbers or an array."""
    point = Point()
    for name, value in values.items():
        plain = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(plain, Iterable):
            point.series[name].values.extend(plain)
        else:
            point.scalars[name] = plain
    return point


def from_point(point: Point) -> dict[str, float | tuple[float, ...]]:
    values: dict[str, float | tuple[float, ...]] = dict(point.scalars)
    values.update((name, tuple(series.values)) for name, series in point.series.items())
    return dict(sorted(values.items()))


def in_chunks(evaluations: Iterable[Evaluation]) -> Iterator[list[Evaluation]]:
    """Lists that each fit one message. `Joiner` undoes the splitting."""
    chunk: list[Evaluation] = []
    room = _CHUNK_BYTES
    for evaluation in evaluations:
        for piece in _pieces(evaluation):
            chunk.append(piece)
            room -= piece.ByteSize()
            if room <= 0:
                yield chunk
                chunk, room = [], _CHUNK_BYTES
    if chunk:
        yield chunk


def _pieces(evaluation: Evaluation) -> Iterator[Evaluation]:
    if evaluation.ByteSize() <= _CHUNK_BYTES:
        yield evaluation
        return
    head = Evaluation(continued=True)
    head.MergeFrom(evaluation)
    for point in head.inputs, head.outputs:
        for series in point.series.values():
            series.Clear()
    yield head
    for side in "inputs", "outputs":
        for name, series in getattr(evaluation, side).series.items():
            for start in range(0, len(series.values), _CHUNK_VALUES):
                piece = Evaluation(continued=True)
                values = series.values[start : start + _CHUNK_VALUES]
                getattr(piece, side).series[name].values.extend(values)
                yield piece
    yield Evaluation()


class Joiner:
    """Puts the pieces in one stream together again."""

    def __init__(self) -> None:
        self.unfinished: Evaluation | None = None

    def add(self, pieces: Iterable[Evaluation]) -> list[Evaluation]:
        """The evaluations that these pieces complete."""
        complete = []
        for piece in pieces:
            whole = self.unfinished
            if whole is None:
                whole = piece
            else:
                for point, more in (whole.inputs, piece.inputs), (whole.outputs, piece.outputs):
                    for name, series in more.series.items():
                        point.series[name].MergeFrom(series)
                whole.continued = piece.continued
            self.unfinished = whole if whole.continued else None
            if not whole.continued:
                complete.append(whole)
        return complete
