"""Several formulas evaluated together."""

from collections.abc import Mapping, Sequence

from outlast_core.formulas.formula import Formula
from outlast_core.formulas.operations import Value


class Program:
    def __init__(self, formulas: Sequence[Formula]) -> None:
        self.formulas = tuple(formulas)

    def __call__(self, values: Mapping[str, Value]) -> list[Value]:
        return [formula(values) for formula in self.formulas]
