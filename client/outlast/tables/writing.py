"""CSV in which text never becomes a formula and numbers stay numbers."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

Cell = str | float | None

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠])""")


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Floats are written so that they read back exactly; None and NaN leave the cell empty."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_spelled, header))
    writer.writerows(map(_spelled, row) for row in rows)
    return buffer.getvalue()


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Cell]]
) -> None:
    text = csv_text(header, rows)
    # Excel needs the byte-order mark to show Greek names; other readers are better without it.
    Path(path).write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _spelled(cell: Cell) -> str:
    if isinstance(cell, str):
        return _FORMULA_START.sub(r"\1'", cell)
    if isinstance(cell, int):
        return str(cell).lower()
    return "" if cell is None or math.isnan(cell) else repr(float(cell))
