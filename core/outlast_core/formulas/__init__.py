"""Users' formulas, parsed into a whitelisted tree and never run as code."""

from outlast_core.formulas.conditions import (
    AtLeast,
    Condition,
    Inequality,
    parse_condition,
    parse_system,
)
from outlast_core.formulas.formula import Formula
from outlast_core.formulas.program import Program

__all__ = [
    "AtLeast",
    "Condition",
    "Formula",
    "Inequality",
    "Program",
    "parse_condition",
    "parse_system",
]
