"""The JSON Schema of a study file, generated from the protos."""

import ast
from itertools import pairwise
from pathlib import Path
from typing import Any

from outlast.study.keys import FREE_TABLE, QUANTITY, Descriptor, fields_of, map_value, short_names
from outlast.v1 import runner_pb2, study_pb2

Schema = dict[str, Any]


def json_schema() -> Schema:
    """It describes the usual spellings; the reader also accepts others, such as `Gaussian`."""
    study = _table(study_pb2.Study.DESCRIPTOR, _comments())
    study["properties"]["$schema"] = {"type": "string"}
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Outlast study", **study}


def _table(message: Descriptor, comments: dict[str, str]) -> Schema:
    properties = {
        name: {
            "description": comments.get(f"{field.containing_type.name}.{name}", ""),
            **_field(field, comments),
        }
        for name, field in fields_of(message).items()
    }
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _field(field: Descriptor, comments: dict[str, str]) -> Schema:
    if entry := map_value(field):
        # A definition may be a bare number.
        is_formula = field.name == "define"
        value = {"type": ["number", "string"]} if is_formula else _value(entry, comments)
        return {"type": "object", "additionalProperties": value}
    value = _value(field, comments)
    if not field.is_repeated:
        return value
    # A command may be one line; a single name needs no brackets.
    return {"type": ["array", "string"] if value["type"] == "string" else "array", "items": value}


def _value(field: Descriptor, comments: dict[str, str]) -> Schema:
    if field.enum_type:
        return {"type": "string", "enum": list(short_names(field.enum_type))}
    if message := field.message_type:
        special = {QUANTITY: ["number", "string"], FREE_TABLE: "object"}.get(message.full_name)
        return {"type": special} if special else _table(message, comments)
    kinds = {field.TYPE_DOUBLE: "number", field.TYPE_BOOL: "boolean", field.TYPE_STRING: "string"}
    return {"type": kinds.get(field.type, "integer")}


def _comments() -> dict[str, str]:
    """Each field's comment in the protos. Descriptors drop them, but the typing stubs keep them."""
    comments = {}
    for module in (study_pb2, runner_pb2):
        stub = ast.parse(Path(str(module.__file__)).with_suffix(".pyi").read_text("utf-8"))
        for message in (node for node in stub.body if isinstance(node, ast.ClassDef)):
            for pair in pairwise(message.body):
                match pair:
                    case (
                        ast.AnnAssign(target=ast.Name(id=name)),
                        ast.Expr(value=ast.Constant(value=str(text))),
                    ) | (
                        ast.FunctionDef(
                            name=name, body=[ast.Expr(value=ast.Constant(value=str(text)))]
                        ),
                        _,
                    ):
                        comments[f"{message.name}.{name}"] = " ".join(text.split())
    return comments
