"""Text and numbers as people, spreadsheets and old programs save them."""

import codecs
import re
from typing import Literal, NamedTuple

from outlast.errors import InvalidInput, Problem

DecimalMark = Literal[".", ","]


class TextError(InvalidInput):
    """The input cannot be read, or could be read in two ways. The message says how to mend it."""

    def __init__(self, message: str) -> None:
        super().__init__([Problem("", message)])
        self.args = (message,)


class Decoded(NamedTuple):
    text: str
    caveat: str = ""  # says so when a code page was assumed and its letters may be wrong


# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED_ENCODING = re.compile(rb"(?:[^\n]*\n)?[ \t]*#[^\n]*?\b(?:en)?coding[:=][ \t]*([-\w.]+)")
# Western, Central European, Cyrillic, Greek and Turkish Windows agree on these signs.
_CODE_PAGE_DEPENDENT = re.compile(r"\w*[^\x00-\x7f\xa0–—‘’“”•…‰§©®°±µ·«»]\w*")


def decode(data: bytes, encoding: str | None = None) -> Decoded:
    """A file's text, with `\\n` for every line ending.

    A byte-order mark decides, then `encoding`, then UTF-8 if it fits, then a `# coding: NAME`
    comment in the first two lines. Anything else is read as Windows-1252.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data) or _narrow_encoding(data)
    try:
        text = data.decode(known) if known else data.decode("cp1252", errors="replace")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "ascii", errors="replace").count("\n") + 1
        raise TextError(f"line {line} is not valid {known}; save the file as UTF-8") from None
    except (LookupError, ValueError):
        raise TextError(f"{known!r} is not an encoding; try utf-8, cp1252 or cp1253") from None
    # DOS programs end a file with Ctrl-Z, and files joined end to end keep their marks.
    text = re.sub(r"\r*\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise TextError("this is not a text file")
    doubtful = None if known else _CODE_PAGE_DEPENDENT.search(text)
    if not doubtful:
        return Decoded(text)
    line = text.count("\n", 0, doubtful.start()) + 1
    return Decoded(
        text,
        f"the file is not UTF-8 and was read as Windows-1252, so line {line} has {doubtful[0]!r}; "
        "if that is wrong, save it as UTF-8 or begin it with a line such as '# coding: cp1253'",
    )


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 and UTF-32 without a mark show by where the zero bytes of ASCII characters fall."""
    head = data[:4096]
    zero = [head[i::4].count(0) > len(head[i::4]) / 2 for i in range(4)]
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zero[0], zero[1], zero[2], zero[3]))


def _narrow_encoding(data: bytes) -> str | None:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        declared = _DECLARED_ENCODING.match(data[:400])
        return declared[1].decode() if declared else None
    return "utf-8"


_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u202a\u202c\u2060\ufeff", "")
    | dict(zip("０１２３４５６７８９．，＋", "0123456789.,+", strict=True))
)


def plain_signs(text: str) -> str:
    """The text with typeset signs, digits and spaces made plain, and invisible marks dropped."""
    return text.translate(_PLAIN_SIGNS)


def natural_order(name: str) -> list[str]:
    """A sort key that puts x2 before x10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


_RAISED_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)\ ?(?P<digits>[.,]?\d(?:[\d.,]|[\ '’](?=\d))*)
    (?: [edq](?P<exponent>[-+]?\d+)
      | (?P<fortran>[-+]\d{3})  # Fortran drops the letter to fit three digits
      | \ ?[×x·*]\ ?10(?:\^(?P<power>[-+]?\d+)|(?P<raised>[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))
      | \ ?(?P<percent>%)
    )?""",
    re.VERBOSE | re.IGNORECASE,
)
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([, '’])\d{3}(?:\2\d{3})*)(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. '’])\d{3}(?:\2\d{3})*)(?:,(\d+))?"),
}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)


def number_readings(text: str) -> dict[DecimalMark, float]:
    """The number that the text spells under each decimal mark that fits it: none, one or both."""
    text = plain_signs(text).strip()
    if _NOT_FINITE.fullmatch(text):
        return {".": float(text), ",": float(text)}
    parts = _NUMBER.fullmatch(text)
    if not parts or (parts["fortran"] and "." not in parts["digits"]):
        return {}
    exponent = parts["exponent"] or parts["fortran"] or parts["power"] or parts["raised"]
    power = exponent.translate(_RAISED_DIGITS) if exponent else "-2" if parts["percent"] else "0"
    readings: dict[DecimalMark, float] = {}
    for mark in (".", ","):
        digits = _DIGITS[mark].fullmatch(parts["digits"])
        # No one groups thousands in front of an exponent.
        if digits and not (exponent and digits[2]):
            whole = digits[1].replace(digits[2], "") if digits[2] else digits[1]
            readings[mark] = float(f"{parts['sign']}0{whole}.{digits[3] or ''}e{power}")
    return readings


def parse_number(text: str, decimal: DecimalMark | None = None) -> float:
    """A number in any common spelling: −1.5, 1,5, 1 234.5, 1.0D+03, 1.0+103, 2×10^3, 5%, nan.

    Without `decimal`, 1.234 has a decimal point and 1,234 is refused as ambiguous.
    """
    readings, shown = number_readings(text), repr(text.strip()[:60])
    if not readings:
        raise TextError(f"{shown} is not a number")
    if decimal:
        if decimal not in readings:
            raise TextError(f"{shown} is not a number with {decimal!r} as its decimal mark")
        return readings[decimal]
    if len(readings) == 2 and "," in text:
        raise TextError(
            f"{shown} could be {readings[',']:g} or {readings['.']:g}; write one of those"
        )
    return readings["."] if "." in readings else readings[","]
