"""Inequalities, and the logic that joins them or the limit states of a system."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from outlast_core.arrays import Array
from outlast_core.formulas import parser
from outlast_core.formulas.formula import Formula, blaming
from outlast_core.formulas.tokens import FormulaError
from outlast_core.formulas.tree import Node

T = TypeVar("T", bound=Hashable)
U = TypeVar("U", bound=Hashable)


@dataclass(frozen=True)
class Inequality:
    """left < right, or left <= right if not `strict`."""

    left: Formula
    right: Formula
    strict: bool

    def substitute(self, replacements: Mapping[str, Formula]) -> "Inequality":
        left, right = self.left.substitute(replacements), self.right.substitute(replacements)
        return Inequality(left, right, self.strict)


@dataclass(frozen=True)
class AtLeast(Generic[T]):
    """Holds if `k` or more of its parts do: `or` is k = 1, and `and` is k = len(parts)."""

    k: int
    parts: "tuple[T | AtLeast[T], ...]"

    @property
    def leaves(self) -> tuple[T, ...]:
        """Each distinct leaf, in order."""
        groups = (part.leaves if isinstance(part, AtLeast) else (part,) for part in self.parts)
        return tuple(dict.fromkeys(leaf for group in groups for leaf in group))

    def map(self, change: Callable[[T], U]) -> "AtLeast[U]":
        """The same logic over other leaves."""
        parts = (p.map(change) if isinstance(p, AtLeast) else change(p) for p in self.parts)
        return AtLeast(self.k, tuple(parts))

    def combine(self, value_of: Callable[[T], Array]) -> Array:
        """The k-th smallest of the parts, elementwise, and NaN where any part is NaN.

        That is a condition's margin, given its leaves' margins, and a system's time of failure,
        given its members'.
        """
        values = (
            p.combine(value_of) if isinstance(p, AtLeast) else value_of(p) for p in self.parts
        )
        if self.k == 1:
            return reduce(np.minimum, values)
        if self.k == len(self.parts):
            return reduce(np.maximum, values)
        # Insertion into the k smallest so far: faster than a partition across arrays, and leaner.
        smallest: list[Array] = []
        for value in values:
            for rank, kept in enumerate(smallest):
                smallest[rank], value = np.minimum(kept, value), np.maximum(kept, value)
            if len(smallest) < self.k:
                smallest.append(value)
        return smallest[-1]


Condition = AtLeast[Inequality]


def parse_condition(text: str, field: str = "") -> Condition:
    """Inequalities joined by and, or and at_least. Raises `InvalidStudy` at `field`."""

    def inequality(term: Node | parser.Comparison) -> Inequality:
        if isinstance(term, Node):
            raise FormulaError("needs an inequality, such as 'load > strength' or 'margin < 0'")
        if term.operation in ("==", "!="):
            message = f"{term.operation} is allowed only inside where(); use <, <=, > or >="
            raise FormulaError(message, term.position)
        left, right = (Formula(side, text, field).checked() for side in (term.left, term.right))
        return Inequality(left, right, strict=term.operation == "<")

    with blaming(field, text):
        return _logic(parser.parse(text), inequality)


def parse_system(text: str, field: str = "") -> AtLeast[str]:
    """Names joined by and, or and at_least. Raises `InvalidStudy` at `field`."""

    def member(term: Node | parser.Comparison) -> str:
        if isinstance(term, Node) and term.operation == "name":
            return term.name
        raise FormulaError(
            "takes only names of limit states, joined by and, or and at_least(k, ...)"
        )

    with blaming(field, text):
        return _logic(parser.parse(text), member)


def _logic(term: parser.Term, leaf: Callable[[Node | parser.Comparison], T]) -> AtLeast[T]:
    if not isinstance(term, parser.Vote):
        return AtLeast(1, (leaf(term),))
    parts = (_logic(p, leaf) if isinstance(p, parser.Vote) else leaf(p) for p in term.parts)
    return AtLeast(term.k, tuple(parts))
