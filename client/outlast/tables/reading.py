"""From a file's bytes to a grid of cells, and from the grid to its header and rows."""

import csv
import io
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from outlast.tables.dates import DateOrder
from outlast.tables.table import Cell, Table, TableError, is_missing, is_value
from outlast.text import DecimalMark, TextError, decode, number_readings, plain_signs

_SAMPLED_ROWS = 200
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me)?|mean|average|avg|median|std\.?( ?dev)?|count|min|max)\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|-?|%|°[CF]?|([kMG]?(N|Pa|Hz|W)|k?Nm|[µmck]?m|m?s|kg|[pk]si|min|h|yr)([/·²³].*)?"
)


class Row(NamedTuple):
    line: int
    cells: list[Cell]  # without the empty ones at the end


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Table:
    """Read an xlsx workbook, or text separated by commas, semicolons, tabs, bars or spaces.

    The options settle what the file leaves ambiguous; an error asks for them when it does.
    """
    source, separator = os.fspath(path), ""
    try:
        if decimal not in (None, ".", ","):
            raise TextError(f"the decimal mark is '.' or ',', not {decimal!r}")
        if date_order not in (None, "dmy", "mdy"):
            raise TextError(f"the date order is dmy or mdy, not {date_order!r}")
        data = Path(path).read_bytes()
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise TextError("this is an old or protected Excel file; save it as xlsx or CSV")
        if data.startswith(b"PK\x03\x04"):
            rows, note = _workbook_rows(data, sheet)
        elif sheet is not None:
            raise TextError("this is not an xlsx workbook, so it has no sheets")
        else:
            text, note = decode(data, encoding)
            rows, separator = _text_rows(text, decimal)
        names, body, left_out = _header_and_body(rows)
    except OSError as error:
        raise TableError(f"{source}: {error.strerror}") from None
    except TextError as error:
        raise TableError(
            f"{source}{',' if str(error).startswith('line') else ':'} {error}"
        ) from None
    notes = [f"{source}: {text}" for text in (note, *left_out) if text]
    return Table(
        source,
        names,
        tuple((*row.cells, *[""] * (len(names) - len(row.cells))) for row in body),
        tuple(row.line for row in body),
        tuple(notes),
        separator,
        decimal,
        date_order,
    )


def _row(line: int, values: Iterable[object]) -> Row:
    cells = [_cell(value) for value in values]
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    text = "" if value is None else str(value).strip()
    # Two ways of telling a spreadsheet that a cell is text.
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if text.startswith("'") and "'" not in text[1:] else text


def _workbook_rows(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record them wrongly
                rows = (_row(*numbered) for numbered in enumerate(page.values, 1))
                sheets[page.title] = [row for row in rows if row.cells]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise TextError(f"this is not a readable xlsx workbook ({error})") from None
    if sheet is not None:
        for title, found in sheets.items():
            if title.casefold() == sheet.casefold():
                return found, ""
        raise TextError(f"no sheet {sheet!r}; the sheets are {', '.join(map(repr, sheets))}")
    with_data = [
        title
        for title, found in sheets.items()
        if sum(any(map(is_value, row.cells)) for row in found[:_SAMPLED_ROWS]) > 1
    ] or list(sheets)[:1]
    if len(with_data) > 1:
        return sheets[with_data[0]], f"read sheet {with_data[0]!r}, not {with_data[1]!r}"
    return (sheets[with_data[0]] if with_data else []), ""


def _text_rows(text: str, decimal: DecimalMark | None) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _separator(text, decimal)
    return list(_split(text, separator)), separator


def _split(text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > 20 or (
                cells and cells[-1].endswith("\n") and line < reader.line_num >= text.count("\n")
            ):
                raise TextError(f"line {line}: a quotation mark is never closed")
            if (row := _row(line, cells)).cells:
                yield row
            line = reader.line_num + 1
    except csv.Error as error:
        raise TextError(f"line {line}: {error}") from None


def _separator(text: str, decimal: DecimalMark | None) -> str:
    """The first separator that splits most rows; none for a single column."""
    lines = [line for line in islice(io.StringIO(text), _SAMPLED_ROWS) if line.strip()]
    # Titles and comments say nothing about it, and quoted cells may hold anything.
    bare = [re.sub(r'"[^"]*"', "0", line).strip("\n ") for line in lines]
    data = [line for line in bare if re.search(r"\d", line) and not line.startswith("#")]
    data = data[len(data) // 3 :]
    for separator in "\t;|":
        if sum(separator in line for line in data) > len(data) / 2:
            return separator
    headings = [line for line in bare if not any(map(is_value, re.split("[, ]", line)))]
    heading = headings[0 if len(headings) == 1 else -1] if headings else ""
    if sum(bool(number_readings(line)) for line in data) > len(data) / 2:
        # 1,5 and 1 234 are one number each, unless the header has more names.
        if "," in heading and decimal != "," and any("," in line for line in data):
            return ","
        return ""
    if sum(" " in line and all(map(is_value, line.split())) for line in data) > len(data) / 2:
        return " "
    if sum("," in line for line in data) > len(data) / 2 or "," in heading:
        return ","
    spaced = len({len(line.split()) for line in [*data, heading.lstrip("# ")]}) == 1
    return " " if spaced else ""


def _header_and_body(rows: list[Row]) -> tuple[tuple[str, ...], list[Row], list[str]]:
    sample = [row.cells for row in rows[:_SAMPLED_ROWS] if any(map(is_value, row.cells))]
    if not sample:
        raise TextError("there are no rows of numbers in it")
    sample = sample[len(sample) // 3 :]
    valued = {i for cells in sample for i, cell in enumerate(cells) if is_value(cell)}
    start = _first_data_row(rows, valued)
    header = _header(rows[:start], valued)
    body = [
        row
        for row in rows[start:]
        if row.cells != header and not (_is_comment(row) and not _has_values(row, valued))
    ]
    left_out = []
    while len(body) > 1 and _is_footer(body[-1]):
        label = next(cell for cell in body[-1].cells if cell != "")
        left_out.append(f"left out line {body.pop().line}, {str(label)[:40]!r}, as not being data")

    width = max(len(header), *(len(row.cells) for row in body))
    if header and (long := next((row for row in body if len(row.cells) > len(header)), None)):
        raise TextError(
            f"line {long.line}: {len(long.cells)} cells stand under {len(header)} headings; "
            "name every column, and put quotes round values that hold the separator"
        )
    headings = [" ".join(plain_signs(str(cell)).split()) for cell in header]
    if headings:
        headings[0] = re.sub(r"^[#%] ?(?=\w)", "", headings[0])
    headings += [""] * (width - len(headings))
    return tuple(name or f"column {i}" for i, name in enumerate(headings, 1)), body, left_out[::-1]


def _has_values(row: Row, valued: set[int]) -> bool:
    return any(is_value(cell) for i, cell in enumerate(row.cells) if i in valued)


def _has_words(row: Row, valued: set[int]) -> bool:
    """Whether it has text where the other rows have numbers."""
    return any(
        not is_value(cell) and not is_missing(cell)
        for i, cell in enumerate(row.cells)
        if i in valued
    )


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and re.match(r"(#|//)(?![A-Z/0]+[!?]?$)", first) is not None


def _first_data_row(rows: list[Row], valued: set[int]) -> int:
    """Skips titles and lines such as `Operator: 7`, but never a row that could be data."""
    start = 0
    for index, row in enumerate(rows[:_SAMPLED_ROWS]):
        if _has_values(row, valued):
            labelled = str(row.cells[0]).endswith((":", "=")) or _is_comment(row)
            if not labelled and not _has_words(row, valued):
                break
        elif _has_words(row, valued) or start == index:
            start = index + 1  # whatever lies above a row of names is a preamble
    return start


def _header(above: list[Row], valued: set[int]) -> list[Cell]:
    """The lowest of the fullest rows above the data that is not a row of units."""

    def merit(row: Row) -> tuple[int, bool, int]:
        cells = [str(cell) for cell in row.cells]
        units = all(_UNIT.fullmatch(cell) for cell in cells)
        named = sum(cell != "" for i, cell in enumerate(cells) if i in valued)
        return named, not (units and any(r.line == row.line - 1 for r in above)), row.line

    return max(above, key=merit).cells if above else []


def _is_footer(row: Row) -> bool:
    """A total, or a remark in words, below the data."""
    filled = [cell for cell in row.cells if cell != ""]
    if _SUMMARY.fullmatch(str(filled[0])):
        return True
    return (
        not any(map(is_value, filled)) and re.search(r"[^\W\d]{3}.* ", str(filled[0])) is not None
    )
