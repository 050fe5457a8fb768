from itertools import product

import numpy as np
import pytest

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import AtLeast, Formula, Inequality, parse_condition, parse_system

a, b, c = map(Formula.name, "abc")


def test_an_inequality_is_stored_as_less_than_and_remembers_its_source():
    condition = parse_condition("a >= b", "limit_state.g.fails_when")
    assert condition == AtLeast(1, (Inequality(b, a, strict=False),))
    margin = condition.leaves[0].right - condition.leaves[0].left
    assert (margin.text, margin.field) == ("a >= b", "limit_state.g.fails_when")


def test_a_chain_is_a_conjunction():
    assert parse_condition("a < b <= c") == parse_condition("a < b and c >= b")


def test_leaves_are_distinct_and_in_order():
    assert parse_system("(c and a) or (a and b)").leaves == ("c", "a", "b")


def test_a_systems_truth_table():
    system = parse_system("a or b and c and at_least(2, d, e, (a or f))")
    for state in product([False, True], repeat=6):
        failed = dict(zip("abcdef", state, strict=True))
        margins = {name: np.array(-1.0 if down else 1.0) for name, down in failed.items()}
        votes = failed["d"] + failed["e"] + (failed["a"] or failed["f"])
        expected = failed["a"] or (failed["b"] and failed["c"] and votes >= 2)
        assert (system.combine(margins.get) < 0) == expected


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_combine_is_the_kth_smallest_and_keeps_nan(k):
    rng = np.random.default_rng(k)
    parts = [rng.normal(size=shape) for shape in [(9, 1), (1, 4), (9, 4), (9, 1), (9, 4)]]
    expected = np.sort(np.broadcast_arrays(*parts), axis=0)[k - 1]
    parts[k - 1].flat[0] = np.nan
    expected[np.isnan(sum(parts))] = np.nan
    np.testing.assert_array_equal(AtLeast(k, (0, 1, 2, 3, 4)).combine(parts.__getitem__), expected)


def test_a_single_part_is_not_copied():
    values = np.ones(3)
    assert parse_system("g").combine(lambda _: values) is values


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (parse_condition, "a - b", "needs an inequality"),
        (parse_condition, "a < 1 and b", "needs an inequality"),
        (parse_condition, "a == b", "only inside where"),
        (parse_condition, "a = b", "compare with"),
        (parse_condition, "a < 1 && b < 1", "write 'and'"),
        (parse_condition, "a < 1 OR b < 1", "write 'or'"),
        (parse_condition, "a > 9^9^9^9", "limit"),
        (parse_system, "a + b", "only names"),
        (parse_system, "not a", "no 'not'"),
        (parse_system, "at_least(3, a, b)", "from 1 to the number"),
        (parse_system, "at_least(1.5, a, b)", "whole number"),
        (parse_system, "at_least(a, b)", "whole number"),
    ],
)
def test_refusals(parse, text, expected):
    with pytest.raises(InvalidStudy, match=expected):
        parse(text)
