"""Which of a table's columns to fit, and their numbers."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

from outlast.fitting import suspects
from outlast.fitting.options import Selection
from outlast.fitting.times import read_times, refuse_infinite
from outlast.tables import Table, TableError
from outlast.tables.table import Cell, Side, is_code, is_missing


@dataclass
class Measurements:
    columns: list[str]
    values: list[float] = field(default_factory=list)
    lower_bounds: list[float] = field(default_factory=list)  # that true values exceed
    upper_bounds: list[float] = field(default_factory=list)
    series: list[dict[float, float]] = field(default_factory=list)  # values by time
    time_unit: str = ""  # in words
    years: tuple[int, int] | None = None  # the first and the last, if the values are their maxima
    below_threshold: int = 0
    used_lines: set[int] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)  # what was done on request
    notes: list[str] = field(default_factory=list)  # warnings

    @property
    def count(self) -> int:
        return sum(map(len, (self.values, self.lower_bounds, self.upper_bounds, *self.series)))


def table_of(data: Any) -> Table:
    """A table from a sequence of numbers, or from named columns such as a pandas DataFrame's."""
    named = hasattr(data, "columns") or isinstance(data, Mapping)
    columns = {name: data[name] for name in data} if named else {"x": data}
    try:
        rows = tuple(zip(*(map(_cell, column) for column in columns.values()), strict=True))
    except (TypeError, ValueError):
        raise TableError("data must be a path, numbers, or named columns of one length") from None
    return Table("data", tuple(map(str, columns)), rows, tuple(range(1, len(rows) + 1)))


def _cell(value: Any) -> Cell:
    if isinstance(value, Real):
        return float(value)
    return value.isoformat() if isinstance(value, date) else "" if value is None else str(value)


def read_values(table: Table, selection: Selection, threshold: float | None) -> Measurements:
    """The numbers of one column, or of several that hold the same quantity."""
    statuses, marked = _marked_rows(table, selection.censored)
    found = Measurements(value_columns(table, selection, statuses))
    lists = {None: found.values, "above": found.lower_bounds, "below": found.upper_bounds}
    for name in found.columns:
        numbers, sides = read_column(found, table, name, selection.missing, may_be_censored=True)
        for line, number, own, status in zip(table.lines, numbers, sides, marked, strict=True):
            side = own or status
            if math.isnan(number):
                continue
            if threshold is None or (number > threshold and side != "below"):
                lists[side].append(number)
                found.used_lines.add(line)
            elif number <= threshold and side != "above":
                found.below_threshold += 1
            else:
                raise table.error(f"this censored value may lie either side of {threshold:g}", line)
    if found.below_threshold:
        found.remarks.append(f"{found.below_threshold} values are not above the threshold.")
    if not (found.lower_bounds or found.upper_bounds):
        found.notes += suspects.unused_status(table, found.columns)
    return found


def read_series(
    table: Table, selection: Selection, time_unit: str | None, *, positive: bool
) -> Measurements:
    """One series for each column and, within it, for each label in the group's column."""
    group = [table.heading(selection.group)] if selection.group else []
    clock = read_times(table, selection.time, group)
    times, unit = clock.as_numbers(table, time_unit)
    found = Measurements(value_columns(table, selection, clock.columns + group), time_unit=unit)
    labels = _labels(table, group[0]) if group else [""] * len(table)
    for name in found.columns:
        numbers = read_column(found, table, name, selection.missing)[0]
        by_label: dict[str, dict[float, float]] = {}
        lines: dict[tuple[str, float], int] = {}
        for line, label, when, value in zip(table.lines, labels, times, numbers, strict=True):
            if math.isnan(value):
                continue
            if math.isnan(when):
                raise table.error(f"column {clock.label} has no value", line)
            if positive and value <= 0:
                raise table.error(f"gbm needs values above 0, and {name!r} is {value:g}", line)
            if (earlier := lines.setdefault((label, when), line)) != line:
                hint = "" if group else "; if these are several series, name the group column"
                raise table.error(f"{clock.label} is the same as on line {earlier}{hint}", line)
            by_label.setdefault(label, {})[when] = value
            found.used_lines.add(line)
        found.series += by_label.values()
    return found


def value_columns(table: Table, selection: Selection, taken: Collection[str]) -> list[str]:
    free = [name for name in table.names if name not in taken]
    if selection.columns:
        chosen = []
        for pattern in selection.columns:
            matches = [n for n in free if fnmatchcase(n.casefold(), pattern.casefold())]
            wild = "*" in pattern and matches and pattern not in table.names
            chosen += matches if wild else [table.heading(pattern)]
        return list(dict.fromkeys(chosen))
    numeric = [name for name in free if table.holds_numbers(name)]
    if len(numeric) > 1:
        counter = [str(number) for number in range(len(table) + 1)]
        numeric = [n for n in numeric if table.texts(n) not in (counter[:-1], counter[1:])]
    if len(numeric or free) != 1:
        listed = ", ".join(map(repr, numeric or free))
        raise table.error(f"say which column to fit: {listed} (--column)")
    return numeric or free


def read_column(
    found: Measurements,
    table: Table,
    name: str,
    codes: Sequence[str],
    *,
    may_be_censored: bool = False,
) -> tuple[list[float], list[Side | None]]:
    """Its numbers, with NaN where there is none, and their sides. What is left out is noted."""
    try:
        numbers, sides = table.measurements(name, codes)
    except TableError as error:
        hint = "; if it means 'no value', give it with --missing"
        raise TableError(str(error) + hint * str(error).endswith("not a number")) from None
    refuse_infinite(table, name, numbers)
    if not may_be_censored and any(sides):
        line = next(line for line, side in zip(table.lines, sides, strict=True) if side)
        raise table.error(f"{name!r} is censored, and a process needs exact values", line)
    gaps = {
        line: text
        for line, text, number in zip(table.lines, table.texts(name), numbers, strict=True)
        if math.isnan(number)
    }
    for code in codes:
        if lines := [line for line, text in gaps.items() if is_code(text, [code])]:
            found.remarks.append(f"Left out {code} in column {name!r}, on {_listed(lines)}.")
        else:
            found.notes.append(f"No cell of column {name!r} holds the missing-value code {code}.")
    if empty := [line for line, text in gaps.items() if not is_code(text, codes)]:
        found.notes.append(f"Column {name!r} has no value on {_listed(empty)}.")
    if known := [n for n, side in zip(numbers, sides, strict=True) if not (side or math.isnan(n))]:
        found.notes += suspects.unused_codes(name, known)
    return numbers, sides


def _listed(lines: Sequence[int]) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")


def _marked_rows(
    table: Table, censored: Sequence[tuple[str, str]]
) -> tuple[list[str], list[Side | None]]:
    """The status columns, and for each row the side that they give."""
    sides: list[Side | None] = [None] * len(table)
    for column, value in censored:
        texts = table.texts(column)
        marks = {t for t in set(texts) if (is_code(t, [value]) if value else is_missing(t))}
        if not marks:
            held = ", ".join(map(repr, list(dict.fromkeys(texts))[:8]))
            raise table.error(f"no row has {value!r} in column {column!r}, which holds {held}")
        for row, text in enumerate(texts):
            if text in marks:
                sides[row] = "below" if value.startswith("<") else "above"
    return [table.heading(column) for column, _ in censored], sides


def _labels(table: Table, group: str) -> list[str]:
    """An empty label repeats the one above, as in a sheet with merged cells."""
    labels = [""]
    for text in table.texts(group):
        labels.append(text or labels[-1])
    return labels[1:]
