"""Plain tables to messages and back, guided by the protos' descriptors alone."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from outlast.errors import Problem
from outlast.study import keys, values
from outlast.study.keys import FREE_TABLE, QUANTITY, Descriptor
from outlast.study.values import BadValue
from outlast.v1 import runner_pb2, study_pb2


def is_within(path: str, table: str) -> bool:
    return path == table or path.startswith((f"{table}.", f"{table}["))


def parent_of(path: str) -> str:
    return path.rpartition("[" if path.endswith("]") else ".")[0]


@dataclass
class Conversion:
    """The messages that some tables describe, with all that was wrong in them.

    Faulty values are left out or guessed, so that the server can still check the rest.
    """

    study: study_pb2.Study = field(default_factory=study_pb2.Study)
    runner: runner_pb2.Runner = field(default_factory=runner_pb2.Runner)
    problems: list[Problem] = field(default_factory=list)
    _gaps: list[str] = field(default_factory=list)  # paths at which a value was left out
    _lost_names: set[str] = field(default_factory=set)  # names in tables that were left out

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> "Conversion":
        conversion = cls()
        # Editors find the JSON Schema by this key.
        own = {key: value for key, value in tables.items() if key != "$schema"}
        conversion._fill_table(conversion.study, own, "")
        return conversion

    def explains(self, problem: Problem) -> bool:
        """Whether one of the server's problems merely follows from one that is known here."""
        about_a_gap = any(
            is_within(problem.field, gap) or problem.field == parent_of(gap) for gap in self._gaps
        )
        quoted = re.findall(r"['\"`](\w+)['\"`]", problem.message)
        return about_a_gap or not self._lost_names.isdisjoint(quoted)

    @contextmanager
    def _at(self, path: str) -> Iterator[None]:
        try:
            yield
        except BadValue as fault:
            self.problems.append(Problem(path, str(fault)))
            self._gaps.append(path)

    def _fill_table(self, message: Any, table: object, path: str) -> None:
        descriptor = message.DESCRIPTOR
        message.SetInParent()
        if not isinstance(table, Mapping):
            example = next(iter(keys.fields_of(descriptor)))
            raise values.mismatch(f"a table with keys such as {example}", table)
        prefix = f"{path}." if path else ""
        found = {key: keys.find_field(descriptor, str(key)) for key in table}
        given = {known.name for known in found.values() if known}
        seen: dict[str, str] = {}
        for key, value in table.items():
            known = found[key]
            if known is None:
                self._unknown_key(message, str(key), value, prefix, given)
            elif known.name in seen:
                twice = f"given twice, as '{seen[known.name]}' and '{key}'"
                self.problems.append(Problem(prefix + known.name, twice))
            elif not _is_left_out(known, value):
                seen[known.name] = key
                self._fill_field(message, known, value, prefix + known.name)

    def _unknown_key(
        self, message: Any, key: str, value: object, prefix: str, given: set[str]
    ) -> None:
        fields = keys.fields_of(message.DESCRIPTOR)
        guess = keys.nearest(key, fields)
        hint = f"did you mean '{guess}'?" if guess else f"the keys here are {', '.join(fields)}"
        if prefix and key in keys.fields_of(study_pb2.Study.DESCRIPTOR):
            hint = f"it belongs at the top level, not under {prefix[:-1]}"
        self.problems.append(Problem(prefix + key, f"unknown key; {hint}"))
        self._gaps.append(prefix + key)
        if guess and guess not in given:
            given.add(guess)
            reported, gaps = len(self.problems), len(self._gaps)
            self._fill_field(message, fields[guess], value, prefix + guess)
            if prefix + guess not in self._gaps[gaps:]:
                return
            del self.problems[reported:]  # The guess was wrong, which is not the user's fault.
        if isinstance(value, Mapping):
            self._lost_names.update(map(str, value))

    def _fill_field(self, message: Any, known: Descriptor, value: Any, path: str) -> None:
        if known.containing_type is self.runner.DESCRIPTOR:
            message = self.runner
        if hasattr(value, "tolist"):  # NumPy's arrays and numbers
            value = value.tolist()
        with self._at(path):
            if entry := keys.map_value(known):
                self._fill_names(getattr(message, known.name), entry, value, path)
            elif known.is_repeated:
                self._fill_list(getattr(message, known.name), known, value, path)
            elif known.message_type:
                self._fill_message(getattr(message, known.name), value, path)
            else:
                setattr(message, known.name, _scalar(known, value))

    def _fill_names(self, target: Any, entry: Descriptor, table: object, path: str) -> None:
        if not isinstance(table, Mapping):
            raise values.mismatch("a table of names", table)
        for key, value in table.items():
            with self._at(f"{path}.{key}"):
                name = values.as_text(key, "a name").strip()
                if name in target:
                    raise BadValue("given twice")
                # The name is defined even if its value is not, so formulas may still use it.
                if entry.message_type:
                    self._fill_message(target[name], value, f"{path}.{name}")
                else:
                    target[name] = "" if entry.type == entry.TYPE_STRING else math.nan
                    target[name] = _scalar(entry, value)

    def _fill_list(self, target: Any, known: Descriptor, items: object, path: str) -> None:
        reported = len(self.problems)
        for index, item in enumerate(values.as_list(items)):
            with self._at(f"{path}[{index}]"):
                if known.message_type:
                    self._fill_message(target.add(), item, f"{path}[{index}]")
                else:
                    target.append(_scalar(known, item))
        if len(self.problems) > reported and not known.message_type:
            self._gaps.append(path)

    def _fill_message(self, message: Any, value: object, path: str) -> None:
        kind = message.DESCRIPTOR.full_name
        if kind == QUANTITY:
            message.number = math.nan
            quantity = values.as_quantity(value)
            setattr(message, "formula" if isinstance(quantity, str) else "number", quantity)
        elif kind == FREE_TABLE:
            if not isinstance(value, Mapping):
                raise values.mismatch("a table", value)
            message.update(_free(value))
        else:
            self._fill_table(message, value, path)


def _is_left_out(known: Descriptor, value: object) -> bool:
    """Null leaves any key out. In YAML a table may also be blank, but a blank value is a slip."""
    is_table = known.message_type and known.message_type.full_name != QUANTITY
    return value is None or (is_table and isinstance(value, values.Unquoted) and not value)


def _scalar(known: Descriptor, value: object) -> Any:
    match known.type:
        case known.TYPE_DOUBLE:
            return values.as_number(value)
        case known.TYPE_INT32 | known.TYPE_INT64:
            return values.as_whole_number(value, 32 if known.type == known.TYPE_INT32 else 64)
        case known.TYPE_BOOL:
            return values.as_truth(value)
        case known.TYPE_ENUM:
            return values.as_choice(value, known.enum_type)
        case _:
            return values.as_text(value)


def _free(value: Any) -> Any:
    """A value of a table that has no schema, as JSON would hold it."""
    if isinstance(value, Mapping):
        return {values.as_text(key): _free(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_free(item) for item in value]
    if isinstance(value, values.Unquoted):
        return value.guess()
    if value is None or isinstance(value, bool):
        return value
    return values.as_text(value) if isinstance(value, str) else values.as_number(value, "JSON data")


def to_tables(message: Any) -> dict[str, Any]:
    """What a study file would say for this message."""
    tables: dict[str, Any] = {}
    for known, value in message.ListFields():
        if entry := keys.map_value(known):
            tables[known.name] = {name: _plain(entry, value[name]) for name in sorted(value)}
        elif known.is_repeated:
            tables[known.name] = [_plain(known, item) for item in value]
        else:
            tables[known.name] = _plain(known, value)
    return tables


def _plain(known: Descriptor, value: Any) -> Any:
    if known.enum_type:
        names = {number: name for name, number in keys.short_names(known.enum_type).items()}
        return names.get(value, value)
    if not known.message_type:
        return value
    if known.message_type.full_name == QUANTITY:
        return value.formula if value.HasField("formula") else value.number
    if known.message_type.full_name == FREE_TABLE:
        from google.protobuf.json_format import MessageToDict

        return MessageToDict(value)
    return to_tables(value)
