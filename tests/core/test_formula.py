import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import Formula, Program, parse_condition, parse_system

X, Y = 0.37, 1.9


def refusal(text):
    with pytest.raises(InvalidStudy) as caught:
        Formula.parse(text, "define.f")
    (problem,) = caught.value.problems
    assert problem.field == "define.f"
    return problem.message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^-1", 0.5),
        ("2^3**2", 512),
        ("y^-x^2 * 3", Y ** -(X**2) * 3),
        ("x - y - 1", X - Y - 1),
        ("x / y / 2 * 3", X / Y / 2 * 3),
        ("x * -y + +1 - -2", X * -Y + 3),
        ("1/2 + .5 + 5. + 1e3 + 1.5E-2", 1006.015),
        ("x\n  + y\r\n\t* pi", X + Y * math.pi),
        ("min(y, 3, x) + max(x, y, -1)", X + Y),
        ("hypot(x, y, 2)", math.hypot(X, Y, 2)),
        ("atan2(x, -y) + pow(y, x) + ln(y)", math.atan2(X, -Y) + Y**X + math.log(Y)),
        ("arcsin(x) + arctan2(x, y)", math.asin(X) + math.atan2(X, Y)),
        ("mod(-y, 1.5) + abs(-x) + sign(-x) + acosh(y)", -Y % 1.5 + X - 1 + math.acosh(Y)),
        ("round(2.5) + 10*round(-0.5) + 100*round(0.49999999999999994)", -7),
        ("where(0 < x < 1, 1, 2) + where(0 < y < 1, 10, 20)", 21),
        ("where(x > 1 or y > 1 and x < 0, 1, 2)", 2),
        ("where((x > 1 or y > 1) and x != y, 1, 2)", 1),
        ("where(at_least(2, x > 0, y < 0, x == x), 1, 2)", 1),
        ("where(1 > 2, 1/0, x)", X),
        ("2×x − y·3 – 1÷4", 2 * X - Y * 3 - 0.25),
        ("x² + 10⁻³\u00a0*\u202fy¹⁰ + π + 1e−2", X**2 + 1e-3 * Y**10 + math.pi + 0.01),
        ("where(x ≤ y and y ≥ 1 and x ≠ 0, 1, 2)", 1),
    ],
)
def test_syntax(text, expected):
    assert Formula.parse(text)({"x": X, "y": Y}) == pytest.approx(expected, rel=1e-14)


def test_functions_agree_with_python():
    trigonometric = [
        f"{a}{f}{h}" for a in ("", "a") for f in ("sin", "cos", "tan") for h in ("", "h")
    ]
    others = ["exp", "expm1", "log", "log10", "log2", "log1p", "sqrt", "cbrt", "floor", "ceil"]
    for name in [*trigonometric, *others, "erf", "erfc", "gamma", "radians", "degrees"]:
        x = Y if name == "acosh" else X
        assert Formula.parse(f"{name}(x)")({"x": x}) == pytest.approx(getattr(math, name)(x)), name


def test_names():
    formula = Formula.parse("lambda * e + gamma * gamma(σ_y) + \u00b5 + x₁ + \u03bc")
    assert formula.names == {"lambda", "e", "gamma", "σ_y", "\u03bc", "x1"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "empty"),
        ("x +", "the formula ends"),
        ("2x", "write * to multiply (at column 2"),
        ("x +\n  * y", "line 2, column 3"),
        ("(x + 1", "never closed"),
        ("x + 1)", "closes no bracket"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("SIN(x)", "did you mean 'sin'"),
        ("width(1 + x)", "write * before"),
        ("1,5 * x", "decimals as 1.5"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("max(x)", "two or more"),
        ("x²^3", "add brackets"),
        ("x % 2", "mod(a, b)"),
        ("x > 1", "where(condition, a, b)"),
        ("(x > 1) * 2", "where(condition, a, b)"),
        ("x if y else 2", "where(condition, a, b)"),
        ("where(x, 1, 2)", "needs a condition"),
        ("x + sqrt(-1)", "undefined"),
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("[x for x in y]", "round brackets"),
        ("9^9^9^9", "limit on numbers"),
        ("1e999 * x", "limit on numbers"),
        pytest.param("(" * 10_000 + "x" + ")" * 10_000, "depth limit of 500", id="brackets"),
        pytest.param("x+" * 200_000 + "x", "limit of 200,000", id="length"),
        pytest.param("where(" + "x>0 or (" * 99 + "x>1" + ")" * 99 + ",1,2)", "of 32", id="logic"),
    ],
)
def test_refusals_say_what_and_where(text, expected):
    message = refusal(text)
    assert expected in message
    assert len(message) < 300


def test_definitions_that_double_hit_the_size_limit():
    formula, step = Formula.name("x"), Formula.parse("a + a")
    with pytest.raises(InvalidStudy, match="size limit of 1,000,000"):
        for _ in range(60):
            formula = step.substitute({"a": formula})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" + ".join(f"{n}*x^{n}" for n in range(2000)), X / (1 - X) ** 2),
        ("1 + x*(" * 499 + "1" + ")" * 499, 1 / (1 - X)),
        ("-" * 5000 + "x", X),
        ("x" + "^1" * 5000, X),
    ],
    ids=["polynomial", "horner", "signs", "powers"],
)
def test_deep_trees_need_no_recursion(text, expected):
    formula = Formula.parse(text)
    copy = pickle.loads(pickle.dumps(formula))
    assert copy == formula and hash(copy) == hash(formula)
    assert copy({"x": X}) == pytest.approx(expected)
    assert copy.substitute({"x": Formula.number(X)}).constant == pytest.approx(expected)
    assert Program([copy])({"x": np.full(3, X)})[0] == pytest.approx(expected)


def test_equality_is_by_structure_and_the_digest_is_the_same_in_any_process():
    formula = Formula.parse("x**2 + (2*3)", "here")
    assert formula == Formula.parse("x ^ 2 + 6") != Formula.parse("x^2 + 7")
    code = "from outlast_core.formulas import Formula; print(Formula.parse('x^2 + 6').digest)"
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.strip() == formula.digest


def test_substitution_is_simultaneous_and_keeps_the_source():
    x, y = Formula.name("x"), Formula.name("y")
    swapped = Formula.parse("x - 2*y", "cost.initial").substitute({"x": y, "y": x})
    assert swapped == Formula.parse("y - 2*x")
    assert (swapped.text, swapped.field, swapped.constant) == ("x - 2*y", "cost.initial", None)
    assert -(x + y) * x / y - x == Formula.parse("-(x + y) * x / y - x")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "min(sqrt(x), 0)",
        "max(0, log(x))",
        "where(sqrt(x) > 1 or x < 0, 1, 2)",
        "x^0.5",
        "0/(x + 1)",
    ],
)
def test_nan_is_silent_and_never_swallowed(text):
    formula, values = Formula.parse(text), {"x": np.array([-1.0, 4.0])}
    for result in (formula(values), Program([formula])(values)[0]):
        assert np.isnan(result).tolist() == [True, False]
    assert math.isnan(formula({"x": -1.0}))


def test_where_guards_a_branch_and_integers_are_floats():
    x = np.array([-1, 4])
    assert Formula.parse("where(x > 0, sqrt(x), x^-1)")({"x": x}).tolist() == [-1, 2]


def test_scalar_names_the_formula_and_the_point():
    with pytest.raises(
        InvalidStudy, match=r"cost.initial: '1/\(a - b\)' gives inf at a = 2, b = 2"
    ):
        Formula.parse("1/(a - b)", "cost.initial").scalar({"a": 2.0, "b": 2.0})


PIECES = [
    *"xy019.e+-*/^(),<>=! \n²−π'_",
    "**",
    "and ",
    "or ",
    "where(",
    "min(",
    "at_least(",
    "sin(",
]


@settings(derandomize=True, max_examples=600, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_is_parsed_or_refused(text):
    for parse in (Formula.parse, parse_condition, parse_system):
        try:
            parsed = parse(text, "here")
        except InvalidStudy as error:
            assert [problem.field for problem in error.problems] == ["here"]
        else:
            assert pickle.loads(pickle.dumps(parsed)) == parsed


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5"]),
    lambda part: (
        st.tuples(part, st.sampled_from(["+", "-", "*", "/", "**"]), part).map(" ".join)
        | part.map("({})".format)
        | part.map("-{}".format)
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected, found = eval(text, {"x": X, "y": Y}), Formula.parse(text)({"x": X, "y": Y})
    except (ArithmeticError, InvalidStudy):
        return
    if isinstance(expected, complex):
        assert math.isnan(found)
    else:
        assert found == pytest.approx(expected, rel=1e-9)
