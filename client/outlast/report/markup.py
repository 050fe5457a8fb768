"""HTML in which every plain string is text. Only `Html` passes unescaped."""

import html
import math
import re
from collections.abc import Iterable, Sequence


class Html(str):
    """Markup that is known to be safe."""

    __slots__ = ()


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *parts: str, **attributes: str) -> Html:
    """`tag("p.note", ...)` is a paragraph of class `note`."""
    name, *classes = name.split(".")
    pairs = {"class": " ".join(classes), **attributes}
    written = "".join(f' {key}="{html.escape(value)}"' for key, value in pairs.items() if value)
    return Html(f"<{name}{written}>{join(*parts)}</{name}>")


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, text: int = 1, total: bool = False
) -> Html:
    """The first `text` columns are words and the rest are numbers. Empty columns are left out."""
    rows = list(rows)
    filled = [i for i in range(len(header)) if any(row[i] for row in rows)]

    def line(cells: Sequence[str], kind: str) -> Html:
        return tag("tr", *(tag(kind if i < text else f"{kind}.number", cells[i]) for i in filled))

    body = tag("tbody", *(line(row, "td") for row in rows))
    element = tag("table.totalled" if total else "table", tag("thead", line(header, "th")), body)
    return tag("div.table" if len(rows) > 15 else "div.table.short", element) if rows else Html()


def formula(text: str) -> Html:
    """Cut short in the middle if it is long; the whole of it is in the study."""
    text = " ".join(text.split())
    # Only at spaces: half a number would pass for another.
    if len(text) > 70 and (long := re.fullmatch(r"(.{1,40}) .+? (.{1,22})", text)):
        text = f"{long[1]} … {long[2]}"
    return tag("code", text) if text else Html()


def facts(pairs: Iterable[tuple[str, str]]) -> Html:
    """Labelled values; those that are empty are left out."""
    return tag("dl", *(join(tag("dt", label), tag("dd", value)) for label, value in pairs if value))


def number(value: float, digits: int = 4) -> Html:
    """To so many significant digits, with a power of ten when it is very large or small."""
    if value == 0 or not math.isfinite(value):
        return Html("0" if value == 0 else "undefined")
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) < 6:
        return _typeset(f"{value:,.{max(0, digits - 1 - int(exponent))}f}")
    return _typeset(f"{mantissa}&#8239;×&#8239;10<sup>{int(exponent)}</sup>")


def exact(value: float) -> Html:
    """A value that someone chose or will copy: up to six digits, and no trailing zeros."""
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    return number(value, max(1, len(digits)))


def probability(value: float) -> Html:
    """Three digits, or as many as tell it from 1."""
    nines = int(-math.log10(1 - value)) if 0.99 < value < 1 else 0
    return Html("1") if value == 1 else number(value, min(max(3, 2 + nines), 10))


def between(lower: float, upper: float) -> Html:
    return join(probability(lower), " to ", probability(upper))


def fixed(value: float, decimals: int) -> Html:
    return _typeset(f"{value:z,.{decimals}f}")


def percent(share: float) -> Html:
    return join("<0.1%") if 0 < share < 0.0005 else _typeset(f"{share:z.1%}")


def whole(count: int) -> str:
    return f"{count:,}".replace(",", "\u202f")


def counted(count: int, noun: str) -> str:
    return f"{whole(count)} {noun}{'' if count == 1 else 's'}"


def _typeset(digits: str) -> Html:
    # A comma would be read as a decimal mark in half the world.
    return Html(digits.replace("-", "−").replace(",", "&#8239;"))


PF = Html("<i>P</i><sub>f</sub>")
BETA = Html("<i>β</i>")
