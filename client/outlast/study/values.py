"""One value of a study, read as the type that its key needs."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from outlast.study.keys import Descriptor, find_choice, nearest, short_names
from outlast.text import TextError, number_readings, parse_number, plain_signs

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class BadValue(Exception):
    """The value does not fit its key; the message says why."""


@dataclass(frozen=True)
class Fault:
    """Stands in for a value that a file's reader has already found fault with."""

    message: str


class Unquoted(str):
    """Text from YAML or `--set` that had no quotes, so that its key decides what it is."""

    def guess(self) -> bool | float | str:
        """For a key that says nothing."""
        if self.lower() in ("true", "false"):
            return self.lower() == "true"
        is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", self)
        return float(self) if is_number else str(self)


def describe(value: object) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or (isinstance(value, str) and not value):
        return "nothing"
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:40] + "...")
    return str(value) if isinstance(value, numbers.Real) else f"a {type(value).__name__}"


def mismatch(expected: str, value: object) -> BadValue:
    if isinstance(value, Fault):
        return BadValue(value.message)
    return BadValue(f"expected {expected}, not {describe(value)}")


def number_in(text: str) -> float | None:
    """The number that `text` spells, or None if it is something else, such as a formula."""
    text = re.sub(r"(?<=\d)_(?=\d)", "", text)
    # In a simulator's output 1.5-100 is a tiny number; in a study it is a subtraction.
    if not number_readings(text) or re.search(r"[\d.][+-]\d", plain_signs(text)):
        return None
    try:
        return parse_number(text)
    except TextError as error:
        raise BadValue(f"its comma may be a decimal comma or separate thousands: {error}") from None


def as_number(value: object, expected: str = "a number") -> float:
    number = number_in(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise mismatch(expected, value)
    try:
        return float(number)
    except OverflowError:
        raise BadValue("the number is too large") from None


def as_whole_number(value: object, bits: int) -> int:
    number = as_number(value, "a whole number")
    if not math.isfinite(number) or not number.is_integer():
        raise mismatch("a whole number", value)
    if abs(number) >= 2 ** (bits - 1):
        raise BadValue(f"{number:g} is past the limit of {2 ** (bits - 1) - 1}")
    return int(number)


def as_truth(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().lower() in _TRUTH:
        return _TRUTH[value.strip().lower()]
    raise mismatch("true or false", value)


def as_text(value: object, expected: str = "text") -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        as_number(value)  # Python refuses to print an enormous integer.
        return str(value)
    if not isinstance(value, str):
        raise mismatch(expected, value)
    if re.search(r"[\ud800-\udfff]", value):
        raise BadValue("the text is not valid Unicode")
    return str(value)


def as_list(value: object) -> list[object]:
    """One bare value is a list of one, unless it looks like several."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if isinstance(value, str) and has_decimal_commas(value):
        raise BadValue(
            f"the commas in {value} may be decimal commas; "
            "write decimal points, and a comma and a space between numbers"
        )
    if isinstance(value, Fault):
        raise BadValue(value.message)
    if isinstance(value, str) and re.fullmatch(r"[\w.+-]+(,\s*[\w.+-]+)+", value):
        raise BadValue(f"write a list in brackets, as in [{value}]")
    return [value]


def has_decimal_commas(listed: str) -> bool:
    """[1,5, 2,5] and [0,05] can be read as lists of whole numbers, but were hardly meant so."""
    if not re.fullmatch(r"\[[\d\s,;eE+\-−]+\]", listed):
        return False
    items = re.split(r",\s+|;", listed[1:-1].strip(", \n"))
    commas = max(item.count(",") for item in items)
    return bool(re.search(r"\d,0\d", listed)) or (commas == 1 and len(items) > 1)


def as_quantity(value: object) -> float | str:
    """A number, or a formula for the server to read."""
    if isinstance(value, str) and value and number_in(value) is None:
        return as_text(value)
    return as_number(value, "a number or a formula")


def as_choice(value: object, enum: Descriptor) -> int:
    names = short_names(enum)
    if not isinstance(value, str):
        raise mismatch(f"one of {', '.join(names)}", value)
    number = find_choice(enum, value)
    if number is None:
        guess = nearest(value, names)
        hint = f"did you mean '{guess}'? The" if guess else "the"
        raise BadValue(f"unknown value {describe(value)}; {hint} choices are {', '.join(names)}")
    return number
