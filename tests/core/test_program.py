import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import Formula, Program


def inputs(samples=5, times=4, dtype=float, seed=0):
    """Read-only, so that any write to an input fails."""
    rng = np.random.default_rng(seed)
    column, row, full = (samples, 1), (1, times), (samples, times)
    shapes = {"x": column, "y": column, "t": row, "s": row, "P": full, "Q": full, "v": (times,)}
    values = {name: rng.uniform(0.5, 2, shape).astype(dtype) for name, shape in shapes.items()}
    for array in values.values():
        array.flags.writeable = False
    return values | {"d": 1.3}


def compiled(*texts):
    return Program([Formula.parse(text) for text in texts])


UNARY = ["-({})", "sin({})", "abs({})^1.5", "({})^2", "({})^3", "(2 + abs({}))^-2", "({})/3"]
BINARY = ["{} + {}", "{} - {}", "{} * {}", "({}) * ({})", "{} - ({})", "({}) / (1 + ({})^2)"]
BINARY += ["{} / x / t * {}", "x*t - {} + y/s - {}", "min({}, {})", "where(x > t, {}, {})"]
TEXTS = st.recursive(
    st.sampled_from([*"xytsPQvd", "x", "t", "0.7"]),
    lambda part: (
        st.builds(str.format, st.sampled_from(UNARY), part)
        | st.builds(str.format, st.sampled_from(BINARY), part, part)
    ),
    max_leaves=10,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(TEXTS, min_size=1, max_size=3))
def test_a_program_agrees_with_plain_evaluation(texts):
    try:
        program = compiled(*texts, f"({texts[0]}) * t - ({texts[-1]})")
    except InvalidStudy:
        return
    mixed = inputs() | {"x": inputs(dtype=np.float32)["x"].round()}
    for values in (inputs(), inputs(1, 4), inputs(5, 1), inputs(0, 3), inputs(3, 3), mixed):
        tolerance = 1e-3 if values is mixed else 1e-9
        for formula, result in zip(program.formulas, program(values), strict=True):
            expected = formula(values)
            np.testing.assert_allclose(result, expected, tolerance, tolerance, strict=True)
    for result in program(inputs(dtype=np.float32)):
        assert type(result) is float or result.dtype == np.float32


@pytest.mark.parametrize("exponent", [-3, -1, -0.5, 0, 0.5, 1, 2, 2.5, 7, 16, 17, 0.3])
def test_powers(exponent):
    values = inputs()
    np.testing.assert_allclose(compiled(f"P^{exponent}")(values)[0], values["P"] ** exponent, 1e-14)


def test_a_long_sum_of_columns_times_rows():
    values = inputs()
    x, t = values["x"], values["t"]
    program = compiled(" - ".join(f"cos({n}*x) * sin({n}*t)" for n in range(100)) + " + x - t + d")
    expected = x - t + 1.3 - sum(np.cos(n * x) * np.sin(n * t) for n in range(100))
    np.testing.assert_allclose(program(values)[0], expected, atol=1e-12)


def test_rounding_tips_no_step_and_leaves_no_domain():
    assert 49 * (1 / 49) < 1
    texts = "floor(x/49)", "where(x/49 >= 1, 1, 0)", "min(x, 49)/49", "1 + sqrt(x/49 - 1)"
    assert np.all(np.array(compiled(*texts)({"x": np.full(3, 49.0)})) == 1)


def test_regrouping_causes_no_overflow():
    values = inputs(dtype=np.float32) | {"P": np.full((5, 4), 1e-30, np.float32)}
    (result,) = compiled("P * 1e25 * x * 1e25")(values)
    np.testing.assert_allclose(result[:, :1], 1e20 * values["x"], rtol=1e-6)


def test_temporaries_are_reused():
    values = inputs(500, 200)
    program = compiled(" + ".join(f"sin({n}*P + x)*Q" for n in range(2, 30)))
    program(values)
    tracemalloc.start()
    program(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * values["P"].nbytes


def test_threads_share_a_program_and_results_outlive_later_calls():
    program = pickle.loads(pickle.dumps(compiled("exp(x*t - P) / y + Q^2")))
    blocks = [inputs(200, 50, seed=seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(program, blocks))
    for v, (result,) in zip(blocks, results, strict=True):
        np.testing.assert_allclose(result, np.exp(v["x"] * v["t"] - v["P"]) / v["y"] + v["Q"] ** 2)
