"""Which of a table's columns to fit, and their numbers."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

from outlast.tables import Table, TableError
from outlast.tables.table import Cell, without_unit

_DAY = 86_400.0
SECONDS_IN = {
    "years": 365.25 * _DAY,
    "months": 365.25 * _DAY / 12,
    "weeks": 7 * _DAY,
    "days": _DAY,
    "hours": 3600.0,
    "minutes": 60.0,
    "seconds": 1.0,
}
_TIME_HEADING = re.compile(
    r"t|(time|age|year|month|week|day|hour|minute|second|cycle)s?([ _].*)?|timestamp|date",
    re.IGNORECASE,
)
_DATE_HEADING = re.compile(r"\b(date|datum)\b", re.IGNORECASE)


@dataclass
class Measurements:
    columns: list[str]
    values: list[float] = field(default_factory=list)
    series: list[dict[float, float]] = field(default_factory=list)  # values by time
    time_unit: str = ""  # in words
    notes: list[str] = field(default_factory=list)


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


def read_values(table: Table, wanted: Sequence[str]) -> Measurements:
    """The numbers of one column, or of several that hold the same quantity."""
    found = Measurements(_value_columns(table, wanted, ()))
    for name in found.columns:
        numbers = _numbers(table, name)
        found.values += [number for number in numbers if not math.isnan(number)]
        _note_gaps(found, table, name, numbers)
    return found


def read_series(
    table: Table,
    wanted: Sequence[str],
    *,
    time: str | None,
    group: str | None,
    time_unit: str | None,
    positive: bool,
) -> Measurements:
    """One series for each column and, within it, for each label in the column `group`."""
    group = group and table.heading(group)
    time = table.heading(time) if time else _time_column(table, group)
    times, unit = _times(table, time, time_unit)
    found = Measurements(_value_columns(table, wanted, (time, group)), time_unit=unit)
    labels = _labels(table, group) if group else [""] * len(table)
    for name in found.columns:
        numbers = _numbers(table, name)
        by_label: dict[str, dict[float, float]] = {}
        lines: dict[tuple[str, float], int] = {}
        for line, label, when, value in zip(table.lines, labels, times, numbers, strict=True):
            if math.isnan(value):
                continue
            if math.isnan(when):
                raise table.error(f"column {time!r} has no value", line)
            if positive and value <= 0:
                raise table.error(f"gbm needs values above 0, and {name!r} is {value:g}", line)
            if (earlier := lines.setdefault((label, when), line)) != line:
                hint = "" if group else "; if these are several series, name the group column"
                raise table.error(f"{time!r} is the same as on line {earlier}{hint}", line)
            by_label.setdefault(label, {})[when] = value
        found.series += by_label.values()
        _note_gaps(found, table, name, numbers)
    return found


def _value_columns(table: Table, wanted: Sequence[str], taken: Iterable[str | None]) -> list[str]:
    free = [name for name in table.names if name not in set(taken)]
    if wanted:
        chosen = []
        for pattern in wanted:
            matches = [n for n in free if fnmatchcase(n.casefold(), pattern.casefold())]
            wild = "*" in pattern and matches and pattern not in table.names
            chosen += matches if wild else [table.heading(pattern)]
        return list(dict.fromkeys(chosen))
    numeric = [name for name in free if table.holds_numbers(name)]
    if len(numeric) > 1:
        counter = [str(number) for number in range(len(table) + 1)]
        numeric = [n for n in numeric if table.texts(n) not in (counter[:-1], counter[1:])]
    if len(numeric or free) != 1:
        raise table.error(f"say which column to fit: {', '.join(map(repr, numeric or free))}")
    return numeric or free


def _numbers(table: Table, name: str) -> list[float]:
    numbers = table.numbers(name, allow_missing=True)
    for line, number in zip(table.lines, numbers, strict=True):
        if math.isinf(number):
            raise table.error(f"column {name!r} is infinite", line)
    return numbers


def _note_gaps(found: Measurements, table: Table, name: str, numbers: list[float]) -> None:
    gaps = [line for line, number in zip(table.lines, numbers, strict=True) if math.isnan(number)]
    if gaps:
        others = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        found.notes.append(f"Column {name!r} has no value on line {gaps[0]}{others}.")


def _labels(table: Table, group: str) -> list[str]:
    """An empty label repeats the one above, as in a sheet with merged cells."""
    labels = [""]
    for text in table.texts(group):
        labels.append(text or labels[-1])
    return labels[1:]


def _time_column(table: Table, group: str | None) -> str:
    names = [name for name in table.names if name != group]
    dated = [name for name in names if table.holds_dates(name)]
    named = [name for name in names if _TIME_HEADING.fullmatch(without_unit(name))]
    # A capital T is as likely a temperature or a torque, unless it comes first.
    named = [name for name in named if without_unit(name) != "T" or name == names[0]]
    if len(dated or named) == 1:
        return (dated or named)[0]
    raise table.error(f"say which column is the time: {', '.join(map(repr, names))}")


def _times(table: Table, name: str, unit: str | None) -> tuple[list[float], str]:
    dates = table.dates(name) if table.holds_dates(name) else _numbered_dates(table, name)
    if not any(dates):
        if unit:
            raise table.error(f"a time unit is for dates, and column {name!r} holds plain numbers")
        return _numbers(table, name), f"the unit of column {name!r}"
    start, seconds = min(filter(None, dates)), SECONDS_IN[unit or "years"]
    times = [(day - start).total_seconds() / seconds if day else math.nan for day in dates]
    return times, f"{unit or 'years'} from {start:%Y-%m-%d}"


def _numbered_dates(table: Table, name: str) -> list[datetime | None]:
    """Under the heading "date", 20240131 and a spreadsheet's day number 45322 are dates too."""
    if not _DATE_HEADING.search(name):
        return []
    numbers = _numbers(table, name)
    if all(20_000 < number < 80_000 for number in numbers):
        return [datetime(1899, 12, 30) + timedelta(days=number) for number in numbers]
    with suppress(ValueError):
        return [datetime.fromisoformat(f"{number:.0f}") for number in numbers]
    return []
