"""A response with memory, written as the differential equations of a study's states."""

import ast
from collections.abc import Mapping

from benchmarks.generated.truth.problem import Problem

_WITHOUT_EQUATIONS = {"peak", "sway"}


def has_equations(problem: Problem) -> bool:
    demands = [demand for state in problem.limit_states for demand in state.demands]
    return bool(problem.memory) and not any(
        f"{function}(" in demand for demand in demands for function in _WITHOUT_EQUATIONS
    )


def as_states(formulas: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The formulas with a state in place of each history, and each state's rate. All start at 0."""
    rewriter = _Rewriter()
    rewritten = {n: ast.unparse(rewriter.visit(ast.parse(x))) for n, x in formulas.items()}
    return rewritten, rewriter.rates


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self.rates: dict[str, str] = {}
        self._states: dict[str, str] = {}  # by the call that each stands for

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        call, y = ast.unparse(node), f"state{len(self.rates) + 1}"
        if call in self._states:
            return ast.Name(self._states[call])
        match ast.unparse(node.func), [f"({ast.unparse(each)})" for each in node.args]:
            case "integral", [rate, _]:
                self.rates[y] = rate
            case "lag", [load, delay, _]:
                self.rates[y] = f"({load} - {y})/{delay}"
            case "recovery", [rate, healing, _]:
                self.rates[y] = f"{rate} - {healing}*{y}**2"
            case "vibration", [load, frequency, damping, _]:
                self.rates[y] = f"{frequency}*{y}_speed"
                self.rates[f"{y}_speed"] = f"{frequency}*({load} - {y} - 2*{damping}*{y}_speed)"
            case _:
                return node
        self._states[call] = y
        return ast.Name(y)
