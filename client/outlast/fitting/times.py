"""When each row was measured: a column of numbers or of dates, or a date over several columns."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from outlast.tables import Table
from outlast.tables.dates import date_from_digits, date_readings, full_year
from outlast.tables.table import is_missing, mostly, without_unit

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
    r"t|(time|age|year|month|week|day|hour|minute|second|cycle)s?([ _].*)?|timestamp|date"
    r"|yy(yy)?(mm.*)?|water[ _]year",
    re.IGNORECASE,
)
_DATE_HEADING = re.compile(r"(\b|_)(date|datum|yyyymm)", re.IGNORECASE)
# The headings of a date's parts, in the order in which they must stand.
_PARTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        "year|yr|yy|yyyy",
        "month|mon?|mm",
        "day|dy|dd",
        "hour|hr|hh",
        "minute|min|mn|mm",
    )
]
_DAY_OF_YEAR = re.compile(r"doy|jday|day[ _]of[ _]year", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:\d\d")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)


@dataclass(frozen=True)
class Times:
    columns: list[str]
    dates: list[datetime | None]  # empty if the column holds plain numbers

    @property
    def label(self) -> str:
        return ", ".join(map(repr, self.columns))

    def as_numbers(self, table: Table, unit: str | None) -> tuple[list[float], str]:
        """With NaN where there is none, and their unit in words."""
        if not any(self.dates):
            if unit:
                message = f"a time unit is for dates, and column {self.label} holds plain numbers"
                raise table.error(message)
            return finite_numbers(table, self.columns[0]), f"the unit of column {self.label}"
        start, seconds = min(filter(None, self.dates)), SECONDS_IN[unit or "years"]
        times = [(day - start).total_seconds() / seconds if day else math.nan for day in self.dates]
        return times, f"{unit or 'years'} from {start:%Y-%m-%d}"


def read_times(table: Table, wanted: Sequence[str], taken: Collection[str]) -> Times:
    """From the columns `wanted` or, if there are none, from those that look the part."""
    if len(wanted) == 1 and table.find(wanted[0]) is None:
        wanted = [part.strip() for part in wanted[0].split(",")]
    columns = [table.heading(name) for name in wanted] or _time_columns(table, taken)
    first, *rest = columns
    dates = table.dates(first) if table.holds_dates(first) else _numbered_dates(table, first)
    if rest:
        dates = _with_clock(table, dates, rest) if any(dates) else _from_parts(table, columns)
    return Times(columns, dates)


def finite_numbers(table: Table, name: str) -> list[float]:
    numbers = table.numbers(name, allow_missing=True)
    refuse_infinite(table, name, numbers)
    return numbers


def refuse_infinite(table: Table, name: str, numbers: Sequence[float]) -> None:
    for line, number in zip(table.lines, numbers, strict=True):
        if math.isinf(number):
            raise table.error(f"column {name!r} is infinite", line)


def _time_columns(table: Table, taken: Collection[str]) -> list[str]:
    names = [name for name in table.names if name not in taken]
    dated = [name for name in names if table.holds_dates(name)]
    if not dated and (parts := _date_parts(names)):
        return parts
    named = [name for name in names if _TIME_HEADING.fullmatch(without_unit(name))]
    # A capital T is as likely a temperature or a torque, unless it comes first.
    named = [name for name in named if without_unit(name) != "T" or name == names[0]]
    clocks = [name for name in names if _holds_clock(table, name)]
    found = dated or [name for name in named if name not in clocks]
    if len(found) != 1:
        listed = ", ".join(map(repr, names))
        raise table.error(f"say which column is the time: {listed} (--time)")
    return found + clocks if len(clocks) == 1 else found


def _date_parts(names: Sequence[str]) -> list[str]:
    """Neighbouring columns such as YY MM DD hh, if there are two or more."""
    for first in range(len(names) - 1):
        parts: list[str] = []
        for pattern, name in zip(_PARTS, names[first:], strict=False):
            if not pattern.fullmatch(without_unit(name)):
                break
            parts.append(name)
        if len(parts) > 1 or (parts and _DAY_OF_YEAR.fullmatch(names[first + 1])):
            return list(names[first : first + max(len(parts), 2)])
    return []


def _holds_clock(table: Table, name: str) -> bool:
    return mostly(bool(_CLOCK.match(text)) for text in table.texts(name)[:20])


def _numbered_dates(table: Table, name: str) -> list[datetime | None]:
    """Dates such as 20240131 and, under the heading "date", 202401 or a spreadsheet's 45322."""
    numbers, is_dated = finite_numbers(table, name), _DATE_HEADING.search(name)
    known = [number for number in numbers if not math.isnan(number)]
    if is_dated and all(20_000 < number < 80_000 for number in known):
        return [None if math.isnan(n) else _SPREADSHEET_EPOCH + timedelta(days=n) for n in numbers]
    digits = [f"{number:.0f}" if number.is_integer() else "" for number in numbers]
    dates = [date_from_digits(text) if is_dated or len(text) > 6 else None for text in digits]
    if not mostly(
        day is not None for day, n in zip(dates, numbers, strict=True) if not math.isnan(n)
    ):
        return []
    for line, number, day in zip(table.lines, numbers, dates, strict=True):
        if day is None and not math.isnan(number):
            raise table.error(f"{number:.15g} in column {name!r} is not a date", line)
    return dates


def _with_clock(
    table: Table, days: list[datetime | None], columns: Sequence[str]
) -> list[datetime | None]:
    """The days, with a column of times of day, or columns of hours, minutes and seconds."""
    if not _holds_clock(table, columns[0]):
        return _with_hours(table, days, columns)
    dates: list[datetime | None] = []
    for line, day, clock in zip(table.lines, days, table.texts(columns[0]), strict=True):
        if day is None or is_missing(clock):
            dates.append(None)
        elif readings := date_readings(f"{day:%Y-%m-%d} {clock}"):
            dates.append(readings["dmy"])
        else:
            raise table.error(f"{clock[:60]!r} in column {columns[0]!r} is not a time of day", line)
    return dates


def _with_hours(
    table: Table, days: list[datetime | None], columns: Sequence[str]
) -> list[datetime | None]:
    if len(columns) > 3:
        raise table.error("a date's parts are its year, month, day, hour, minute and second")
    dates = list(days)
    for name, unit, most in zip(
        columns, ("hours", "minutes", "seconds"), (24, 60, 60), strict=False
    ):
        for row, number in enumerate(finite_numbers(table, name)):
            if number < 0 or number > most:
                message = f"{number:g} in column {name!r} is not within 0 to {most} {unit}"
                raise table.error(message, table.lines[row])
            day = None if math.isnan(number) else dates[row]
            dates[row] = day and day + timedelta(**{unit: number})
    return dates


def _from_parts(table: Table, columns: Sequence[str]) -> list[datetime | None]:
    """Year, month and day, or year and day of the year; then any time of day."""
    by_day_of_year = _DAY_OF_YEAR.fullmatch(columns[1])
    calendar, clock = (columns[:2], columns[2:]) if by_day_of_year else (columns[:3], columns[3:])
    days: list[datetime | None] = []
    for line, *parts in zip(
        table.lines, *(finite_numbers(table, c) for c in calendar), strict=True
    ):
        if any(map(math.isnan, parts)):
            days.append(None)
            continue
        year, second, day = (*map(int, parts), 1)[:3]
        year = full_year(f"{year:02}") if 0 <= year < 100 else year
        try:
            if year < 1000 or not all(part.is_integer() for part in parts):
                raise ValueError
            if by_day_of_year:
                days.append(datetime.strptime(f"{year} {second} Z", "%Y %j %z"))
            else:
                days.append(datetime(year, second, day, tzinfo=UTC))
        except (ValueError, OverflowError):
            given = ", ".join(f"{c} {part:g}" for c, part in zip(calendar, parts, strict=True))
            raise table.error(f"{given} is not a date; the year comes first", line) from None
    return _with_clock(table, days, clock) if clock else days
