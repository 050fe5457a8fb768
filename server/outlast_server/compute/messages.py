"""Between messages and the core's plain objects, by name, so that there is no third schema."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from google.protobuf.message import Message

from outlast.v1.study_pb2 import Quantity

Filled = TypeVar("Filled", bound=Message)


def to_fields(message: Message) -> dict[str, Any]:
    """A study as its file would give it: enums by short name, and unset keys left out."""
    fields: dict[str, Any] = {}
    for field, value in message.ListFields():
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = field.message_type.fields_by_name["value"]
            fields[field.name] = {key: _plain(entry, value[key]) for key in sorted(value)}
        elif field.is_repeated:
            fields[field.name] = [_plain(field, item) for item in value]
        else:
            fields[field.name] = _plain(field, value)
    return fields


def _plain(field: Any, value: Any) -> Any:
    if isinstance(value, Quantity):
        return value.number if value.HasField("number") else value.formula
    if isinstance(value, Message):
        return to_fields(value)
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name.removeprefix(_prefix(field)).lower() if known else str(value)
    return value


def fill(message: Filled, source: Any) -> Filled:
    """Copy a dataclass into the message that it mirrors."""
    message.SetInParent()
    for attribute in dataclasses.fields(source):
        field = message.DESCRIPTOR.fields_by_name[attribute.name]
        value, target = getattr(source, field.name), getattr(message, field.name)
        if value is None:
            continue
        if isinstance(value, Mapping):
            for key, item in value.items():
                if dataclasses.is_dataclass(item):
                    fill(target[key], item)
                else:
                    target[key] = _scalar(item)
        elif field.is_repeated and field.message_type:
            for item in value:
                fill(target.add(), item)
        elif field.is_repeated:
            target.extend(_scalar(value))
        elif field.message_type:
            fill(target, value)
        elif field.enum_type:
            setattr(message, field.name, _prefix(field) + value.upper())
        else:
            setattr(message, field.name, _scalar(value))
    return message


def _scalar(value: Any) -> Any:
    """protobuf takes Python's numbers, but not all of NumPy's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _prefix(field: Any) -> str:
    return field.enum_type.values_by_number[0].name.removesuffix("UNSPECIFIED")
