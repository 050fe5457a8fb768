"""Reads a program's results: JSON, named values, a table, or bare numbers in order."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from outlast.runners.spec import RunFailed
from outlast.tables import TableError, read_table
from outlast.text import TextError, decode, number_readings, parse_number, plain_signs

Found = dict[str, list[float]]

_COMMENT = re.compile(r"(?:^[ \t]*(?:[#!%]|//)|[ \t][#!]).*", re.MULTILINE)
_BETWEEN_VALUES = re.compile(r",?[\s;\[\]()\"']+|,$|,(?=[^\W\d])")
_UNIT = r"(?:[ \t]*(?:\([^()\n]*\)|\[[^\[\]\n]*\])(?=[ \t]*[=:,;]))?"


def read_results(
    file: Path, label: str, names: Sequence[str], clock: tuple[str, Sequence[float]] | None = None
) -> list[list[float]]:
    """The values of each name. `clock` is a trajectory's name for time, and the times wanted."""
    text = plain_signs(text_of(file, label))
    wanted = [*names, clock[0]] if clock else list(names)
    try:
        found = _from_json(text, wanted)
        if found is None:
            found = _named_values(_COMMENT.sub("", text), wanted)
            if not found.keys() >= set(names):
                found = _columns(file, text, names, wanted) or found or _bare(text, names, clock)
    except TextError as error:
        raise RunFailed(f"{label}: {str(error).removeprefix(str(file)).lstrip(':, ')}") from None
    if not text.strip():
        raise RunFailed(f"{label} is empty")
    for name in names:
        if name not in found:
            raise RunFailed(f"{label} has no value for {name!r}:\n{text.strip()[-500:]}".strip())
    if clock and clock[0] in found:
        return [_at_times(found[name], found[clock[0]], clock[1], label) for name in names]
    return [found[name] for name in names]


def text_of(file: Path, label: str) -> str:
    try:
        return decode(file.read_bytes()).text
    except TextError as error:
        raise RunFailed(f"{label}: {error}") from None


def _from_json(text: str, names: Sequence[str]) -> Found | None:
    """The last object that starts a line, since a log may come before it."""
    for start in reversed([match.end() - 1 for match in re.finditer(r"(\A\s*|\n)\{", text)]):
        with suppress(json.JSONDecodeError, RecursionError):
            pairs = json.JSONDecoder(object_pairs_hook=tuple).raw_decode(text, start)[0]
            found = {}
            for name in names:
                values = [value for key, value in pairs if key == name] or [
                    value for key, value in pairs if _loosely(key.strip(), name, names)
                ]
                if values:
                    found[name] = [number for v in values for number in _json_numbers(v, name)]
            return found or None
    if text.lstrip().startswith("{") and "}" not in text:
        raise TextError("the JSON is cut short")
    return None


def _json_numbers(value: object, name: str) -> list[float]:
    numbers = []
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, bool) or not isinstance(item, int | float | str):
            raise TextError(f"{name!r} is {json.dumps(item)[:60]}, not a number")
        numbers.append(parse_number(str(item)))
    return numbers


def _loosely(key: str, name: str, names: Sequence[str]) -> bool:
    return key.casefold() == name.casefold() and key not in names


def _named_values(text: str, names: Sequence[str]) -> Found:
    found = {}
    for name in names:
        others = [other for other in names if other != name and _loosely(other, name, ())]
        for spelling in [re.escape(name)] + [f"(?i:{re.escape(name)})"] * (not others):
            label = rf"[\"']?{spelling}[\"']?{_UNIT}[ \t]*"
            # From the surest form to the loosest, so that "max stress" yields to "stress".
            for pattern in (
                rf"^[ \t]*{label}(?:[=:,;]|(?<=[ \t]))[ \t]*(\[[^\]]*\]|.*)",
                rf"^[ \t]*(\S+)[ \t]+{spelling}[ \t]*$",
                rf"(?<![\w.]){label}[=:][ \t]*(?=(\[[^\]]*\]|.*))",
            ):
                rests = re.findall(pattern, text, re.MULTILINE)
                if name not in found and (values := [v for r in rests for v in _leading(r)]):
                    found[name] = values
    return found


def _leading(text: str) -> list[float]:
    """The numbers that the text begins with; a unit or the next name may follow them."""
    values: list[float] = []
    for word in filter(None, _BETWEEN_VALUES.split(text)):
        word = word.rstrip("}")
        parts = [word] if number_readings(word) else word.strip(",").split(",")
        if word.startswith(("=", ":")):
            return []  # they were part of a label, as in "stress 2 = 100"
        if not all(map(number_readings, parts)):
            break
        values += map(parse_number, parts)
    return values


def _columns(file: Path, text: str, names: Sequence[str], wanted: Sequence[str]) -> Found:
    if not all(name.casefold() in text.casefold().replace(" ", "_") for name in names):
        return {}
    try:
        table = read_table(file)
    except TableError:
        if any(all(name in line for name in names) for line in text.splitlines()[:-1]):
            raise  # there is a header, so it was meant as a table
        return {}
    headings = {name: table.find(name) for name in wanted}
    if "t" in headings and "t" not in names:
        headings["t"] = headings["t"] or table.find("time")
    return {name: table.numbers(heading) for name, heading in headings.items() if heading}


def _bare(text: str, names: Sequence[str], clock: tuple[str, Sequence[float]] | None) -> Found:
    """Nothing but numbers: one for each name, or a row of them for each instant."""
    text = _COMMENT.sub("", text)
    if not all(
        re.fullmatch(r"[-+.,\deEdD]*|[-+]?(nan|inf\w*)", w, re.I)
        for w in _BETWEEN_VALUES.split(text)
    ):
        return {}
    rows = [row for row in map(_leading, text.splitlines()) if row]
    values = [value for row in rows for value in row]
    if len(values) == len(names) and not clock:
        return {name: [value] for name, value in zip(names, values, strict=True)}
    if len(names) == 1 and values:
        return {names[0]: values}
    if rows and all(len(row) == len(names) for row in rows):
        return {name: [row[i] for row in rows] for i, name in enumerate(names)}
    return {}


def _at_times(
    values: list[float], times: list[float], wanted: Sequence[float], label: str
) -> list[float]:
    """A program that keeps its own time steps is interpolated between them."""
    import numpy as np

    slack = 1e-4 * (wanted[-1] - wanted[0])  # for times that are printed rounded
    same = len(times) == len(wanted) and np.allclose(times, wanted, rtol=0, atol=slack)
    if same or len(values) != len(times):
        return values
    covered = times[0] <= wanted[0] + slack and times[-1] >= wanted[-1] - slack
    if not covered or times != sorted(times):
        raise RunFailed(
            f"the times in {label} must rise from {wanted[0]:g} to {wanted[-1]:g}; "
            f"they go from {times[0]:g} to {times[-1]:g}"
        )
    return np.interp(wanted, times, values).tolist()
