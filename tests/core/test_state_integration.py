"""Single lives of studies with states, against closed forms and SciPy's solvers."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, linalg, special

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import Formula
from outlast_core.formulas.splitting import split
from outlast_core.model.footprint import check_memory, memory_need
from outlast_core.model.grid import time_grid
from outlast_core.model.inputs import Inputs
from tests.studies import build, normal, study

STORMS = {"kind": "pulse", "rate": 3, "duration": 1e-3, "mean": 2, "std": 0.5}
WIND = {"kind": "gaussian", "mean": 0, "std": 1, "length": 1}


def state(initial, rate, **bounds):
    return {"initial": initial, "rate": rate, **bounds}


def inputs_of(states, end=2, random=None, intervals=None, **tables):
    built = build(study(random or {}, f"{min(states)} > 1e9", end=end, state=states, **tables))
    return Inputs(built, {}, time_grid(built, {}, intervals))


def lives(inputs, count=3):
    u = inputs.draw(count, np.random.default_rng(1))
    return u, inputs.values(u)


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        (state(1, "-y"), lambda t: np.exp(-t)),
        (state(0, "cos(3*t)"), lambda t: np.sin(3 * t) / 3),
        (state(1, "-sqrt(y)*2", lower=0), lambda t: np.maximum(1 - t, 0) ** 2),
        (state(1, "0.9*y^2", upper=50), lambda t: 1 / np.maximum(1 - 0.9 * t, 1 / 50)),
        (state(0, "0.3/(1 - y)", upper=1), lambda t: 1 - np.sqrt(np.maximum(1 - 0.6 * t, 0))),
        (state(1e-6, "1/y", upper=10), lambda t: np.sqrt(1e-12 + 2 * t)),
        (
            state(0, "1 - t", upper=0.3),
            lambda t: np.where(t < 1, np.minimum(t - t**2 / 2, 0.3), 0.3 - (t - 1) ** 2 / 2),
        ),
        (state(0, "1e7*(cos(t) - y)"), lambda t: np.cos(t) * (t > 0)),
        (
            state(0.6, "1e4*(0.5 + t/2 - y)", lower=0, upper=1),
            lambda t: np.where(t > 0, np.minimum(0.5 + t / 2, 1), 0.6),
        ),
    ],
    ids=lambda value: value["rate"] if isinstance(value, dict) else "",
)
def test_closed_forms(given, truth):
    inputs = inputs_of({"y": given}, intervals=128)
    assert lives(inputs)[1]["y"][0] == pytest.approx(truth(inputs.grid.times), rel=3e-3, abs=5e-4)


def test_a_run_away_without_a_bound_stays_a_number():
    inputs = inputs_of({"y": state(1, "0.9*y^2"), "z": state(0, "1")})
    _, values = lives(inputs)
    assert np.all((values["y"][0] >= 1e30) == (inputs.grid.times > 1 / 0.9))
    assert np.isfinite(values["y"]).all()
    assert values["z"][0] == pytest.approx(inputs.grid.times)


def test_robertsons_stiff_reactions():
    rates = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    inputs = inputs_of({n: state(int(n == "a"), rate) for n, rate in rates.items()}, end=40)

    def slopes(t, y):
        return [Formula.parse(rate)(dict(zip(rates, y, strict=True))) for rate in rates.values()]

    truth = integrate.solve_ivp(slopes, (0, 40), [1, 0, 0], "LSODA", rtol=1e-8, atol=1e-12).y[:, -1]
    _, values = lives(inputs)
    assert [values[name][0, -1] for name in rates] == pytest.approx(truth, rel=2e-3)


def test_a_long_chain_that_starts_from_rest():
    """Its last state starts as t^30, so no substep is short enough for that state's own size."""
    chain = {f"y{k}": state(0, f"{f'y{k - 1}' if k else 1} - y{k}") for k in range(30)}
    inputs = inputs_of(chain, end=40)
    expected = special.gammainc(30, inputs.grid.times)
    assert lives(inputs, 1)[1]["y29"][0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("cells", [12, 25])
def test_diffusion_through_many_cells(cells):
    rate, names = cells**2 / 30, ["1", *(f"y{k}" for k in range(cells)), f"y{cells - 1}"]
    rates = (f"{rate} * ({names[k]} - 2*y{k} + {names[k + 2]})" for k in range(cells))
    inputs = inputs_of({f"y{k}": state(0, each) for k, each in enumerate(rates)}, end=10)
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    matrix[-1, -1] = -1
    expected = [1 - linalg.expm(rate * t * matrix)[-1].sum() for t in inputs.grid.times]
    assert lives(inputs, 1)[1][names[-1]][0] == pytest.approx(expected, abs=2e-4)


def test_the_error_falls_with_the_fourth_power_of_the_step():
    swing = {"x": state(1, "v"), "v": state(0, "F - 4*x - x^3")}
    ends = [
        lives(inputs_of(swing, process={"F": WIND}, intervals=n))[1]["x"] for n in (32, 64, 512)
    ]
    coarse, fine = (np.abs(x[:, -1] - ends[-1][:, -1]).max() for x in ends[:2])
    assert 10 < coarse / fine < 25


def test_the_halved_grid_is_integrated_anew():
    swing = {"x": state(1, "v"), "v": state(0, "F - 4*x")}
    fine, coarse = (inputs_of(swing, process={"F": WIND}, intervals=n) for n in (64, 32))
    u, values = lives(coarse)
    assert fine.values(u)["x"][:, fine.grid.halved] != pytest.approx(values["x"], abs=1e-6)
    halved = fine.values(u, fine.grid.halved)["x"][:, fine.grid.halved]
    assert halved == pytest.approx(values["x"], abs=1e-6)


@pytest.mark.parametrize("duration", [1e-6, 0.3, None])
def test_pulses_are_integrated_exactly(duration):
    """With a base, and two streams; `D` alone needs no loop, and `y` makes it take one."""
    storms = STORMS | {"duration": duration, "base": duration and 1e-7}
    for others in ({}, {"y": state(1, "-y")}):
        inputs = inputs_of({"D": state(0, "S^3 + Q"), **others}, process={"S": storms, "Q": STORMS})
        u, values = lives(inputs, 20)
        truth = 0
        for name, train in inputs.pulse_trains(u).items():
            lasting = np.minimum(train.ends, 2) - np.minimum(train.arrivals, 2)
            truth += (lasting * train.sizes ** (3 if name == "S" else 1)).sum(axis=1)
        assert values["D"][:, -1] == pytest.approx(truth, rel=1e-7)


def test_a_fast_response_within_a_short_pulse():
    inputs = inputs_of({"y": state(1, "-1000*S*y")}, end=0.5, process={"S": STORMS}, intervals=128)
    u, values = lives(inputs, 20)
    train = inputs.pulse_trains(u)["S"]
    dose = (train.sizes * (np.minimum(train.ends, 0.5) - np.minimum(train.arrivals, 0.5))).sum(1)
    assert values["y"][:, -1] == pytest.approx(np.exp(-1000 * dose), abs=1e-4)


def test_blocks_hold_for_their_whole_interval():
    yearly = {"kind": "block", "interval": 0.8, "mean": 1, "std": 1}
    inputs = inputs_of({"D": state(0, "W")}, process={"W": yearly})
    _, values = lives(inputs)
    blocks = values["W"][:, np.searchsorted(inputs.grid.times, [0.4, 1.2, 1.8])]
    assert values["D"][:, -1] == pytest.approx(blocks @ [0.8, 0.8, 0.4])


def test_a_rough_load_loses_no_variance_between_nodes():
    inputs = inputs_of(
        {"D": state(0, "S^2")}, 8, process={"S": WIND | {"correlation": "exponential"}}
    )
    assert (inputs.values(np.eye(inputs.size))["D"][:, -1]).sum() == pytest.approx(8, rel=1e-4)


def test_a_renewal_starts_a_state_anew_with_what_it_redraws():
    cost = {"maintenance": {"interval": 1, "redraw": ["a"]}}
    inputs = inputs_of({"y": state("a", "2*age")}, random={"a": normal(5, 1)}, cost=cost)
    _, values = lives(inputs)
    assert np.all(values["a"][:, 0] != values["a"][:, -1])
    assert values["y"] == pytest.approx(values["a"] + values["age"] ** 2)


def test_a_formula_process_may_stand_between_states():
    process = {"force": {"kind": "formula", "value": "-2*y"}}
    inputs = inputs_of({"y": state(1, "force")}, process=process)
    assert lives(inputs)[1]["force"][0] == pytest.approx(-2 * np.exp(-2 * inputs.grid.times), 1e-4)


def test_a_life_does_not_depend_on_the_others_in_its_block():
    crack = {"a": state("exp(z)", "0.2*(1 + F^2 + S)*a^1.5", upper=50)}
    inputs = inputs_of(crack, random={"z": normal(0, 1)}, process={"F": WIND, "S": STORMS})
    u, values = lives(inputs, 30)
    assert 0 < np.mean(values["a"][:, -1] == 50) < 1
    alone = pickle.loads(pickle.dumps(inputs))
    for row in range(0, 30, 6):
        assert alone.values(u[row, None])["a"][0] == pytest.approx(values["a"][row], rel=1e-5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (state(0, "(1 + y)/sqrt(t)"), "is infinite where y starts"),
        (state(0, "1/y"), "is infinite where y starts"),
        (state(0, "0.5 - sign(y)"), "is too stiff to integrate near t = 0"),
    ],
)
def test_what_cannot_be_integrated_is_refused_by_name(given, words):
    with pytest.raises(InvalidStudy, match=rf"state\.y\.rate: .* {words}"):
        lives(inputs_of({"x": state(0, "1"), "y": given}))


def test_splitting_keeps_a_formulas_value_and_leaves_conditions_in_it():
    formula = Formula.parse("where(a > 0 and b > 0, y, 2*a) * exp(b) + where(a < b, 1, 0)")
    (inner,), parts = split([formula], ["y"])
    values = dict(zip("aby", np.random.default_rng(0).normal(size=(3, 50)), strict=True))
    assert inner({"y": values["y"]} | {n: p(values) for n, p in parts.items()}) == pytest.approx(
        formula(values)
    )
    expected = ("a", "b", "2*a", "exp(b)", "where(a < b, 1, 0)")
    assert set(parts.values()) == set(map(Formula.parse, expected))


@pytest.mark.parametrize("process", [{"F": WIND}, {"F": WIND, "S": STORMS}])
def test_the_memory_limit_allows_for_states(process):
    loads = " + ".join(process)
    states = {f"y{n}": state(0, f"sin({n} + {loads}) - y{n}") for n in range(12)}
    inputs = inputs_of(states, end=6, process=process)
    u = inputs.draw(inputs.block, np.random.default_rng(0))
    tracemalloc.start()
    inputs.values(u)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory_need(inputs.study, {}, len(inputs.grid.times)).block < 6 * peak
    with pytest.raises(InvalidStudy, match="12 states"):
        check_memory(inputs.study, optimizing=False, most_bytes=250 << 20)


def test_run_aways_that_are_left_behind_catch_up():
    """One or two go off in every step, each at the time 1/y that it starts with."""
    inputs = inputs_of({"y": state("exp(z)", "y^2", upper=50)}, random={"z": normal(0, 0.5)})
    _, values = lives(inputs, 200)
    truth = np.maximum(np.exp(-values["z"]) - inputs.grid.times, 1 / 50)
    assert 1 / values["y"] == pytest.approx(truth, abs=5e-4)
