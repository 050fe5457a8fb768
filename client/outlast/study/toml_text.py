"""Plain tables as TOML, laid out as the shipped studies are."""

import json
import re
from collections.abc import Mapping
from typing import Any

_WIDTH = 100


def to_toml(tables: Mapping[str, Any]) -> str:
    return "\n\n".join(_sections(tables, "", "")) + "\n"


def _sections(table: Mapping[str, Any], path: str, header: str) -> list[str]:
    lines, below = [], []
    for key, value in table.items():
        line, inner = f"{_key(key)} = {_value(value)}", f"{path}.{_key(key)}".removeprefix(".")
        if isinstance(value, Mapping) and (not path or len(line) > _WIDTH):
            below += _sections(value, inner, f"[{inner}]")
        elif not path and isinstance(value, list) and value and isinstance(value[0], Mapping):
            below += [part for item in value for part in _sections(item, inner, f"[[{inner}]]")]
        else:
            lines.append(line)
    needs_header = lines or not below or header.startswith("[[")
    own = "\n".join([header, *lines]).strip() if needs_header else ""
    return [own, *below] if own else below


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
