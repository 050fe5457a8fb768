"""Typed reading of nested fields. A fault is noted and read as None, so that all are found."""

import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from outlast_core.errors import InvalidStudy, Problem
from outlast_core.formulas.tokens import suggestion
from outlast_core.study.limits import MAX_NAME_LENGTH, MAX_PROBLEMS


class Problems:
    def __init__(self) -> None:
        self.found: dict[Problem, None] = {}

    def add(self, field: str, message: str) -> None:
        self.found[Problem(field, message)] = None
        if len(self.found) >= MAX_PROBLEMS:
            self.stop("study", f"checking stopped at the limit of {MAX_PROBLEMS} problems")

    def stop(self, field: str, message: str) -> None:
        raise InvalidStudy([*self.found, Problem(field, message)])

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InvalidStudy as refusal:
            for problem in refusal.problems:
                self.add(problem.field, problem.message)


def shown(value: object) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:57] + "...")
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, bool | float):
        return str(value).lower()
    return "a number" if isinstance(value, int) else f"a value of type {type(value).__name__}"


class Table:
    def __init__(self, fields: object, path: str, problems: Problems) -> None:
        self.path, self.problems = path, problems
        self.fields: dict[str, Any] = {}
        # Whether a key was turned away, which would explain any key that is missing.
        self.damaged = not isinstance(fields, Mapping)
        if not isinstance(fields, Mapping):
            self.refuse("", f"must be a table, not {shown(fields)}")
            return
        for key, value in fields.items():
            if not isinstance(key, str):
                self.refuse("", f"keys must be text, not {shown(key)}")
            elif len(key) > MAX_NAME_LENGTH:
                self.refuse("", f"{shown(key)} is over the limit of {MAX_NAME_LENGTH} characters")
            elif value is not None:
                self.fields[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.fields

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self.fields))

    def field(self, key: str) -> str:
        key = key if key.isprintable() else repr(key)
        return ".".join(filter(None, (self.path, key))) or "study"

    def refuse(self, key: str, message: str) -> None:
        self.problems.add(self.field(key), message)

    def only(self, keys: Collection[str]) -> "Table":
        for key in [key for key in self.fields if key not in keys]:
            advice = suggestion(key, keys) or f"; the keys here are {', '.join(keys)}"
            self.refuse(key, f"unknown key{advice}")
            del self.fields[key]
            self.damaged = True
        return self

    def require(self, *keys: str, hint: str = "") -> None:
        for key in keys:
            if key not in self and not self.damaged:
                self.refuse(key, "is required" + (f": {hint}" if hint else ""))

    def forbid(self, *keys: str, reason: str) -> None:
        for key in keys:
            if self.fields.pop(key, None) is not None:
                self.refuse(key, reason)

    def table(self, key: str) -> "Table":
        """The table at `key`; an empty one if there is none."""
        return Table(self.fields.get(key, {}), self.field(key), self.problems)

    def items(self, key: str, limit: int) -> "Table":
        """The list at `key`, as a table beside it with the keys `key[0]`, `key[1]` and so on."""
        given = self.fields.get(key, ())
        items = Table({}, self.path, self.problems)
        if not isinstance(given, list | tuple):
            self.refuse(key, f"must be a list, not {shown(given)}")
            items.damaged = True
        elif len(given) > limit:
            self.refuse(key, f"has {len(given):,} entries, over the limit of {limit:,}")
            items.damaged = True
        else:
            items.fields = {f"{key}[{index}]": item for index, item in enumerate(given)}
        return items

    def text(self, key: str) -> str | None:
        value = self.fields.get(key)
        if key in self and not isinstance(value, str):
            self.refuse(key, f"must be text, not {shown(value)}")
            return None
        return value

    def flag(self, key: str) -> bool:
        value = self.fields.get(key, False)
        if not isinstance(value, bool):
            self.refuse(key, f"must be true or false, not {shown(value)}")
        return value is True

    def choice(self, key: str, options: Collection[str], default: str = "") -> str | None:
        if key not in self:
            return default or None
        value = self.text(key)
        if value is not None and value not in options:
            advice = suggestion(value, options) or f"; choose from {', '.join(options)}"
            self.refuse(key, f"{shown(value)} is not known{advice}")
            return None
        return value

    def number(self, key: str) -> float | None:
        if key not in self:
            return None
        value = self.fields[key]
        if isinstance(value, bool) or not isinstance(value, int | float):
            self.refuse(key, f"must be a number, not {shown(value)}")
        elif not abs(value) <= sys.float_info.max:
            self.refuse(key, "must be a finite number")
        else:
            return float(value)
        return None

    def count(self, key: str, least: int, limit: int) -> int | None:
        value = self.number(key)
        if value is None:
            return None
        if value > limit:
            self.refuse(key, f"{value:,.15g} is over the limit of {limit:,}")
        elif value < least or not value.is_integer():
            self.refuse(key, f"must be a whole number, at least {least}; it is {value:g}")
        else:
            return int(value)
        return None

    def numbers(self, key: str, limit: int) -> dict[str, float]:
        """The good numbers of a list, by their keys."""
        items = self.items(key, limit)
        return {item: x for item in items.fields if (x := items.number(item)) is not None}

    def names(self, key: str, limit: int) -> dict[str, str]:
        """The distinct names of a list, each with its key."""
        items = self.items(key, limit)
        names: dict[str, str] = {}
        for item in items.fields:
            name = items.text(item)
            if name is not None and names.setdefault(name, item) != item:
                self.refuse(item, f"{shown(name)} is listed twice")
        return names
