"""The time, design and random tables."""

import math
from collections.abc import Collection

from outlast_core.study.definition import DesignVariable, Time
from outlast_core.study.limits import MAX_CHOICES, MAX_TIME_NODES
from outlast_core.study.quantities import FINITE, NOT_NEGATIVE, POSITIVE, UNREAD, Quantities
from outlast_core.study.scope import Kind, Scope
from outlast_core.study.tables import Table
from outlast_core.uncertainty.distributions import Distribution, Marginal
from outlast_core.uncertainty.families import FAMILIES, POSITIVES, SPREADS

MOMENT_KEYS = ("mean", "std", "cov", "lower", "upper")
_NATIVE_KEYS = ("mu", "sigma", "location", "scale", "shape", "rate", "alpha", "beta", "mode")
_RULES = dict.fromkeys(SPREADS, NOT_NEGATIVE) | dict.fromkeys(POSITIVES, POSITIVE)


def read_time(table: Table, scope: Scope) -> Time | None:
    table.only(("start", "end", "nodes")).require("end")
    start, end = (scope.formula(table, key, Kind.CONSTANT) for key in ("start", "end"))
    nodes = table.count("nodes", 2, MAX_TIME_NODES)
    if end is None or (start is None and "start" in table):
        return None
    time = Time(0.0 if start is None else start.scalar({}), end.scalar({}), nodes)
    if not 0 < time.end - time.start < math.inf:
        table.refuse("end", f"must be later than start, {time.start:g}; it is {time.end:g}")
        return None
    return time


def read_design_variable(table: Table) -> DesignVariable | None:
    table.only(("lower", "upper", "value", "choices", "integer"))
    if "choices" in table:
        return _from_catalogue(table)
    integer = table.flag("integer")
    given = {key: table.number(key) for key in ("lower", "upper", "value") if key in table}
    if given.keys() == {"value"}:
        given["lower"] = given["upper"] = given["value"]
    else:
        table.require("lower", "upper", hint="give lower and upper, or choices, or a value alone")
    lower, upper, value = given.get("lower"), given.get("upper"), given.get("value")
    if lower is None or upper is None or None in given.values():
        return None
    if not 0 <= upper - lower < math.inf:
        table.refuse("upper", f"the bounds are empty: upper is {upper:g}, and lower is {lower:g}")
        return None
    if integer and value is not None and not value.is_integer():
        table.refuse("value", f"must be a whole number, since integer is true; it is {value:g}")
        return None
    if value is not None and not lower <= value <= upper:
        table.refuse("value", f"{value:.10g} is outside the bounds, {lower:.10g} to {upper:.10g}")
        return None
    middle = lower / 2 + upper / 2 if lower < upper else lower
    if integer:
        lower, upper = float(math.ceil(lower)), float(math.floor(upper))
        middle = float(round(lower / 2 + upper / 2))
        if lower > upper:
            table.refuse("upper", "the bounds are empty: they hold no whole number")
            return None
    return DesignVariable(lower, upper, middle if value is None else value, integer=integer)


def _from_catalogue(table: Table) -> DesignVariable | None:
    table.forbid("lower", "upper", reason="has no effect beside choices")
    if table.flag("integer"):
        table.refuse("integer", "has no effect beside choices")
    value, numbers = table.number("value"), table.numbers("choices", MAX_CHOICES)
    if table.fields["choices"] in ([], ()):
        table.refuse("choices", "is empty")
    if not numbers or len(numbers) < len(table.fields["choices"]):
        return None
    choices = tuple(sorted(set(numbers.values())))
    if value is not None and value not in choices:
        _, nearest = min((abs(choice - value), choice) for choice in choices)
        table.refuse("value", f"{value!r} is not among the choices; the nearest is {nearest!r}")
        return None
    value = choices[(len(choices) - 1) // 2] if value is None else value
    return DesignVariable(choices[0], choices[-1], value, choices)


def read_random_variable(table: Table, quantities: Quantities) -> Marginal | None:
    keys = (*MOMENT_KEYS, *_NATIVE_KEYS)
    table.only(("distribution", *keys)).require("distribution", hint=", ".join(FAMILIES))
    return read_marginal(table, quantities, Kind.DESIGN, keys)


def read_marginal(
    table: Table, quantities: Quantities, allowed: Kind, keys: Collection[str], default: str = ""
) -> Marginal | None:
    """The distribution that those of `keys` in the table describe."""
    family = table.choice("distribution", FAMILIES, default)
    parameters = {
        key: quantities.read(table, key, allowed, _RULES.get(key, FINITE))
        for key in keys
        if key in table
    }
    if family is None:
        return None
    if "std" in table and "cov" in table:
        table.refuse("cov", "give std or cov, not both")
        del parameters["cov"]
    if not _is_complete(table, family, parameters, keys) or UNREAD in parameters.values():
        return None
    return Marginal(family, parameters, table.path)


def try_marginal(marginal: Marginal | None, quantities: Quantities) -> Distribution | None:
    """The distribution at the nominal design, if it has one."""
    if marginal is not None and marginal.names <= quantities.nominal.keys():
        with quantities.problems.noting():
            return marginal.at(quantities.nominal)
    return None


def _is_complete(table: Table, family: str, given: Collection[str], keys: Collection[str]) -> bool:
    """Whether the keys make up one way to give the family; if not, blames the nearest way."""
    ways = [
        way.split()
        for way in FAMILIES[family].ways
        if all(key in keys for key in way.split() if not key.endswith("?"))
    ]
    spelt = {"std" if key == "cov" else key: key for key in given}
    free = set() if FAMILIES[family].bounded else {"lower", "upper"}

    def faults(way: list[str]) -> tuple[list[str], list[str]]:
        extra = [spelt[key] for key in spelt if not (key in free or {key, f"{key}?"} & {*way})]
        return extra, [key for key in way if not key.endswith("?") and key not in spelt]

    extra, missing = min(map(faults, ways), key=lambda found: (len(found[0]), len(found[1])))
    listed = ", or ".join(" and ".join(k for k in way if not k.endswith("?")) for way in ways)
    usage = f"{family} takes {listed}".replace("std", "std (or cov)")
    for key in extra:
        table.refuse(key, f"has no effect here: {usage}")
    if not extra:
        table.require(*missing, hint=usage)
    return not (extra or missing)
