"""A formula as the rest of the core sees it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import parser, tree
from outlast_core.formulas.limits import MAX_SIZE
from outlast_core.formulas.operations import Value
from outlast_core.formulas.tokens import FormulaError


@contextmanager
def blaming(field: str, text: str) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise InvalidStudy.at(field, error.describe(text)) from None


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """Equal by structure. `text` is the source and `field` its place in the study, for messages."""

    root: tree.Node
    text: str
    field: str = ""

    @classmethod
    def parse(cls, text: str, field: str = "") -> "Formula":
        """Raises `InvalidStudy` at `field`."""
        with blaming(field, text):
            return cls(parser.as_number(parser.parse(text)), text, field).checked()

    @classmethod
    def number(cls, value: float, field: str = "") -> "Formula":
        return cls(tree.number(value), repr(float(value)).removesuffix(".0"), field)

    @classmethod
    def name(cls, name: str, field: str = "") -> "Formula":
        return cls(tree.name(name), name, field)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in tree.walk([self.root]) if node.operation == "name")

    @property
    def constant(self) -> float | None:
        return self.root.number if self.root.operation == "number" else None

    @property
    def digest(self) -> str:
        """A hash of the structure that is the same in every process."""
        return self.root.key.hex()

    @property
    def quoted(self) -> str:
        """The source on one short line."""
        line = " ".join(self.text.split())
        return repr(line if len(line) <= 80 else line[:77] + "...")

    def checked(self) -> "Formula":
        """Itself, unless it is too large or a constant part of it is not finite."""
        if self.root.size > MAX_SIZE:
            raise InvalidStudy.at(
                self.field,
                f"with its definitions written out, the formula is over the size limit of "
                f"{MAX_SIZE:,} numbers, names and operations",
            )
        if not self.root.finite:
            cause = (
                "is undefined, such as 0/0 or the root of a negative number"
                if any(math.isnan(node.number) for node in tree.walk([self.root]))
                else "is infinite: it divides by zero or overflows the limit on numbers, 1.8e308"
            )
            raise InvalidStudy.at(self.field, f"a constant part of {self.quoted} {cause}")
        return self

    def substitute(self, replacements: Mapping[str, "Formula"]) -> "Formula":
        """Replace names, all at once, and work out what has become constant."""
        roots = {name: replacements[name].root for name in self.names if name in replacements}
        if not roots:
            return self
        return Formula(tree.substitute(self.root, roots), self.text, self.field).checked()

    def __call__(self, values: Mapping[str, Value]) -> Value:
        """Broadcasts. NaN and infinity come out silently; a bare name gives its input, uncopied."""
        return tree.evaluate(self._rows, values)

    def scalar(self, values: Mapping[str, Value]) -> float:
        value = float(self(values))
        if not math.isfinite(value):
            point = ", ".join(f"{name} = {float(values[name]):g}" for name in sorted(self.names))
            message = f"{self.quoted} gives {value}" + (f" at {point}" if point else "")
            raise InvalidStudy.at(self.field, message)
        return value

    @cached_property
    def _rows(self) -> tree.Rows:
        return tree.to_rows([self.root])[0]

    def _join(self, operation: str, other: "Formula") -> "Formula":
        # The two sides of an inequality share one source, which also describes their difference.
        shared = self.text == other.text and self != other
        text = self.text if shared else f"({self.text}) {operation} ({other.text})"
        return Formula(
            tree.apply(operation, self.root, other.root), text, self.field or other.field
        )

    def __add__(self, other: "Formula") -> "Formula":
        return self._join("+", other)

    def __sub__(self, other: "Formula") -> "Formula":
        return self._join("-", other)

    def __mul__(self, other: "Formula") -> "Formula":
        return self._join("*", other)

    def __truediv__(self, other: "Formula") -> "Formula":
        return self._join("/", other)

    def __neg__(self) -> "Formula":
        return Formula(tree.apply("negative", self.root), f"-({self.text})", self.field)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.root.key == other.root.key

    def __hash__(self) -> int:
        return hash(self.root.key)

    def __repr__(self) -> str:
        return f"Formula({self.quoted})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would recurse down the tree.
        return _from_rows, (self._rows, self.text, self.field)


def _from_rows(rows: tree.Rows, text: str, field: str) -> Formula:
    return Formula(tree.from_rows(rows), text, field)
