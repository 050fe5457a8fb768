"""The tree of a formula. Nothing here recurses: a long sum is a very deep tree."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from hashlib import blake2b

import numpy as np

from outlast_core.formulas.operations import OPERATIONS, Value


class Node:
    """A number, a name, or an operation on other nodes. Never changed, so freely shared."""

    __slots__ = ("finite", "key", "name", "number", "operands", "operation", "size")

    def __init__(
        self, operation: str, operands: Sequence["Node"] = (), number: float = 0.0, name: str = ""
    ) -> None:
        self.operation = operation
        self.operands = tuple(operands)
        self.number = number
        self.name = name
        self.size: int = 1  # as if nothing were shared
        self.finite: bool = math.isfinite(number)  # whether every number in the tree is
        content = f"{operation} {number!r} {name} ".encode()
        for operand in operands:
            self.size += operand.size
            self.finite &= operand.finite
            content += operand.key
        self.key: bytes = blake2b(content, digest_size=16).digest()  # equal for equal trees


def number(value: float) -> Node:
    return Node("number", number=float(value))


def name(text: str) -> Node:
    return Node("name", name=text)


def apply(operation: str, *operands: Node) -> Node:
    """The operation, already carried out if its operands are numbers."""
    if all(operand.operation == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(operand.number for operand in operands)))
    if operation == "where" and operands[0].operation == "number" and operands[0].finite:
        return operands[1] if operands[0].number else operands[2]
    return Node(operation, operands)


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Each distinct node once, after its operands."""
    seen: set[bytes] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node.key not in seen:
            seen.add(node.key)
            stack.append((node, True))
            stack.extend([(operand, False) for operand in reversed(node.operands)])


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    new: dict[bytes, Node] = {}
    for node in walk([root]):
        if node.operation == "name":
            new[node.key] = replacements.get(node.name, node)
        else:
            operands = tuple(new[operand.key] for operand in node.operands)
            new[node.key] = node if operands == node.operands else apply(node.operation, *operands)
    return new[root.key]


# A tree as a list, in which operands are the positions of earlier rows.
Rows = tuple[tuple[str, tuple[int, ...], float, str], ...]


def to_rows(roots: Sequence[Node]) -> tuple[Rows, list[int]]:
    """The rows, and the position of each root among them."""
    nodes = list(walk(roots))
    position = {node.key: index for index, node in enumerate(nodes)}
    rows = tuple(
        (node.operation, tuple(position[o.key] for o in node.operands), node.number, node.name)
        for node in nodes
    )
    return rows, [position[root.key] for root in roots]


def from_rows(rows: Rows) -> Node:
    nodes: list[Node] = []
    for operation, operands, value, text in rows:
        nodes.append(Node(operation, [nodes[index] for index in operands], value, text))
    return nodes[-1]


def as_value(given: Value) -> Value:
    """A floating-point array, or a Python float: a NumPy scalar would promote float32 arrays."""
    if type(given) is float:
        return given
    array = np.asarray(given)
    if array.ndim == 0:
        return float(array)
    return array if array.dtype.kind == "f" else array.astype(float)


def evaluate(rows: Rows, values: Mapping[str, Value]) -> Value:
    """The last row's value, by exactly the operations that were written."""
    last_use = {operand: index for index, row in enumerate(rows) for operand in row[1]}
    results: dict[int, Value] = {}
    with np.errstate(all="ignore"):
        for index, (operation, operands, value, text) in enumerate(rows):
            if operands:
                results[index] = as_value(OPERATIONS[operation](*[results[i] for i in operands]))
                for operand in operands:
                    if last_use[operand] == index:
                        results.pop(operand, None)
            else:
                results[index] = as_value(values[text]) if operation == "name" else value
    return results[len(rows) - 1]
