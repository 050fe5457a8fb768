"""Which rows are the title, the header, the data and the totals."""

import re
from typing import NamedTuple

from outlast.tables.table import Cell, as_text, is_missing, is_value
from outlast.text import TextError, plain_signs

SAMPLED_ROWS = 200
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me)?|mean|average|avg|median|std\.?( ?dev)?|count|min|max)\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|-?|%|°[CF]?|([kMG]?(N|Pa|Hz|W)|k?Nm|[µmck]?m|m?s|kg|[pk]si|min|h|yr)([/·²³].*)?"
)
# A value gone wrong, such as "<0.5", "35.4 MPa" or "#DIV/0!". It must never pass for a heading.
_SPOILED = re.compile(r"#[A-Z/0]+[!?]|[<>~≈≤≥] ?\d.*|(\w+\.? )?\W?\d+[.,]\d+ ?\S*")


class Row(NamedTuple):
    line: int
    cells: list[Cell]  # without the empty ones at the end


def header_and_body(rows: list[Row], *, even: bool) -> tuple[tuple[str, ...], list[Row], list[str]]:
    """The columns' names, the rows of data, and a note for each row left out below them.

    With `even`, no row may be longer than the header: a decimal comma would have shifted its cells.
    """
    sample = [row.cells for row in rows[:SAMPLED_ROWS] if any(map(is_value, row.cells))]
    if not sample:
        raise TextError("there are no rows of numbers in it")
    sample = sample[len(sample) // 3 :]
    # The columns that hold numbers or dates.
    valued = {i for cells in sample for i, cell in enumerate(cells) if is_value(cell)}
    start = _first_data_row(rows, valued)
    header = _header(rows[:start], valued)
    first = rows[min(start, len(rows) - 1)]
    if len(header) < len(first.cells) and _has_values(first, valued) and _has_words(first, valued):
        header, start = first.cells, start + 1  # of numbered specimens: t, 1, 2, 3
    body = [row for row in rows[start:] if row.cells != header and not _is_comment(row)]
    left_out = []
    while len(body) > 1 and _is_footer(body[-1]):
        label = next(cell for cell in body[-1].cells if cell != "")
        left_out.append(f"left out line {body.pop().line}, {str(label)[:40]!r}, as not being data")

    width = max([len(header), *(len(row.cells) for row in body)])
    if even and header and width > len(header):
        long = next(row for row in body if len(row.cells) > len(header))
        raise TextError(
            f"line {long.line}: {len(long.cells)} cells stand under {len(header)} headings; "
            "name every column, and put quotes round values that hold the separator"
        )
    headings = [" ".join(plain_signs(as_text(cell)).split()) for cell in header]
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
    """Not so a specimen's label, #12, or a spreadsheet's error, #N/A."""
    return re.match(r"//|#(?!\w*\d$|[A-Z/0]+[!?]?$)", str(row.cells[0])) is not None


def _first_data_row(rows: list[Row], valued: set[int]) -> int:
    """Skips titles and lines such as `Operator: 7`, but never a row that could be data."""
    start = 0
    for index, row in enumerate(rows[:SAMPLED_ROWS]):
        if _has_values(row, valued):
            labelled = str(row.cells[0]).endswith((":", "=")) or _is_comment(row)
            if not labelled and not _has_words(row, valued):
                break
        elif start and len(valued) == 1 and _SPOILED.fullmatch(str(row.cells[-1])):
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
    if any(map(is_value, filled)) or _SPOILED.fullmatch(str(filled[0])):
        return False
    return re.search(r"[^\W\d]{3}.* ", str(filled[0])) is not None
