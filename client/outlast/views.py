"""Messages as plain Python: attributes, dicts, lists and arrays; and as JSON."""

import json
import math
from typing import TYPE_CHECKING, Any, ClassVar

from outlast.study.keys import Descriptor, map_value

_TIMESTAMP = "google.protobuf.Timestamp"


class View:
    """A read-only face on a message. A subclass has the message's name and annotates its fields.

    A field that is not set reads as None, an enum as its short name, a list of numbers as an array.
    """

    _by_name: ClassVar[dict[str, type["View"]]] = {}

    def __init_subclass__(cls) -> None:
        View._by_name.setdefault(cls.__name__, cls)

    def __init__(self, message: Any) -> None:
        self.message = message

    if not TYPE_CHECKING:  # Type checkers must go by the annotations alone.

        def __getattr__(self, name):
            message = vars(self).get("message")
            field = message and message.DESCRIPTOR.fields_by_name.get(name)
            if not field:
                raise AttributeError(
                    f"{type(self).__name__} has no attribute {name!r}", obj=self, name=name
                )
            return _read(message, field)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.message.DESCRIPTOR.fields_by_name]

    def __eq__(self, other: object) -> bool:
        return self.message == other.message if isinstance(other, View) else NotImplemented

    def __repr__(self) -> str:
        shown = {
            field.name: _read(self.message, field)
            for field in self.message.DESCRIPTOR.fields
            if not field.is_repeated or (map_value(field) and getattr(self.message, field.name))
        }
        parts = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in shown.items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(parts)})"

    def to_dict(self) -> dict[str, Any]:
        """The same data as `to_json`."""
        return to_data(self.message)

    def to_json(self) -> str:
        """In snake_case, with defaults included; what is not set is left out."""
        return to_json(self.to_dict())


def short_name(enum: Descriptor, number: int) -> str:
    """`max_calls` for STOP_REASON_MAX_CALLS."""
    value = enum.values_by_number.get(number)
    prefix = enum.values[0].name.removesuffix("UNSPECIFIED")
    return value.name.removeprefix(prefix).lower() if value else str(number)


def _read(message: Any, field: Descriptor) -> Any:
    value = getattr(message, field.name)
    if entry := map_value(field):
        return {name: _view(entry, value[name]) for name in sorted(value)}
    if field.is_repeated and field.type == field.TYPE_DOUBLE:
        import numpy as np

        return np.array(value, dtype=float)
    if field.is_repeated:
        return [_view(field, item) for item in value]
    return _view(field, value) if _is_set(message, field) else None


def _view(field: Descriptor, value: Any) -> Any:
    if field.message_type:
        return View._by_name.get(field.message_type.name, View)(value)
    return short_name(field.enum_type, value) if field.enum_type else value


def _is_set(message: Any, field: Descriptor) -> bool:
    # Every result has a cost, which is zero without a cost model.
    always = field.full_name in ("outlast.v1.Result.cost", "outlast.v1.Result.system")
    return always or not field.has_presence or message.HasField(field.name)


def to_data(message: Any) -> dict[str, Any]:
    """Protobuf's JSON mapping, except that 64-bit integers stay numbers and maps are sorted."""
    data: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if entry := map_value(field):
            data[field.name] = {name: _datum(entry, value[name]) for name in sorted(value)}
        elif field.is_repeated:
            data[field.name] = [_datum(field, item) for item in value]
        elif _is_set(message, field):
            data[field.name] = _datum(field, value)
    return data


def _datum(field: Descriptor, value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else json.dumps(value)  # "Infinity", as text
    if field.message_type:
        return (
            value.ToJsonString() if field.message_type.full_name == _TIMESTAMP else to_data(value)
        )
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return value


def to_json(data: object, indent: str = "") -> str:
    """Indented, but with each list of numbers on one line, so that curves do not bury the rest."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{inner}{json.dumps(key)}: {to_json(item, inner)}" for key, item in data.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return "[\n" + ",\n".join(inner + json.dumps(item) for item in data) + f"\n{indent}]"
    return json.dumps(data)
