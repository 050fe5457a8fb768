import numpy as np
import pytest
from scipy import optimize as scipy_optimize
from scipy import stats

from outlast_core.errors import InvalidStudy
from outlast_core.formulas import AtLeast
from outlast_core.methods.classical.multinormal import probability
from tests.studies import REFERENCES, Simulator, analyze, example, normal, optimize

Phi = stats.norm.cdf


def study(method, fails_when, random, **tables):
    states = {"g": fails_when} if isinstance(fails_when, str) else fails_when
    return {
        "random": random,
        "limit_state": {name: {"fails_when": text} for name, text in states.items()},
        **tables,
        "analysis": {"method": method} | tables.get("analysis", {}),
    }


def resistance_and_load(fails_when="R < S", **tables):
    return study("form", fails_when, {"R": normal(10, 0.8), "S": normal(7, 0.6)}, **tables)


def test_form_is_exact_for_a_plane():
    result = analyze(resistance_and_load())
    state = result.limit_states["g"]
    assert result.converged
    assert state.beta == pytest.approx(3, abs=1e-5)
    assert state.design_point == pytest.approx({"R": 8.08, "S": 8.08}, abs=1e-4)
    assert state.importance == pytest.approx({"R": 0.64, "S": 0.36}, abs=1e-5)
    assert state.pf_lower is None and result.system.pf_upper is None
    assert ["no error estimate" in warning for warning in result.warnings] == [True]


def test_form_gives_a_negative_beta_when_the_mean_fails():
    assert analyze(resistance_and_load("R > S")).system.beta == pytest.approx(-3, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_form_ignores_units(scale):
    result = analyze(resistance_and_load(f"{scale} * R < {scale} * S"))
    assert result.system.beta == pytest.approx(3, abs=1e-5)


def test_form_follows_correlated_lognormals():
    random = {
        "R": {"distribution": "lognormal", "mean": 10, "cov": 0.1},
        "S": {"distribution": "lognormal", "mean": 5, "cov": 0.3},
    }
    correlation = [{"between": ["R", "S"], "rho": 0.4}]
    state = analyze(study("form", "R < S", random, correlation=correlation)).system
    r, s, both = np.log1p([0.1**2, 0.3**2, 0.4 * 0.1 * 0.3])
    assert state.beta == pytest.approx(
        (np.log(2) - r / 2 + s / 2) / np.sqrt(r + s - 2 * both), 1e-4
    )
    assert state.importance["R"] == pytest.approx(r / (r + s), abs=2e-3)


def test_form_finds_the_nearest_point_of_a_curved_surface():
    random = {"a": normal(10, 5), "b": normal(9.9, 5)}
    surface = {"type": "eq", "fun": lambda u: (10 + 5 * u[0]) ** 3 + (9.9 + 5 * u[1]) ** 3 - 18}
    nearest = scipy_optimize.minimize(lambda u: u @ u, [-1.5, -1.5], constraints=surface)
    result = analyze(study("form", "a^3 + b^3 < 18", random))
    assert result.converged
    assert result.system.beta == pytest.approx(np.sqrt(nearest.fun), abs=1e-3)


@pytest.mark.parametrize(
    "fields",
    [
        example("four_branch", analysis={"method": "form"}),
        study("form", "x^2 > 9", {"x": normal()}),
    ],
)
def test_form_warns_of_several_design_points(fields):
    result = analyze(fields)
    assert result.system.beta == pytest.approx(3, abs=1e-3)
    assert any("several design points" in warning for warning in result.warnings)


def test_form_ends_when_failure_is_impossible_or_certain():
    never = analyze(study("form", "x^2 < -1", {"x": normal()}))
    assert never.system.pf < 1e-100 and never.stop_reason == "no_failure_found"
    assert analyze(study("form", "x^2 > -1", {"x": normal()})).system.pf == 1


@pytest.mark.parametrize(
    ("system", "least"), [("a or b or c", 1), ("at_least(2, a, b, c)", 2), ("a and b and c", 3)]
)
def test_form_joins_correlated_planes(system, least):
    random = {name: normal() for name in ("x", "y", "z", "shared")}
    states = {state: f"{own} + shared > 4" for state, own in zip("abc", "xyz", strict=True)}
    result = analyze(study("form", states, random, system={"fails_when": system}))
    exact = stats.norm.expect(lambda w: stats.binom.sf(least - 1, 3, Phi(w - 4)), epsabs=1e-14)
    assert result.system.pf == pytest.approx(exact, rel=2e-3)


def test_multinormal_takes_more_margins_than_inputs():
    directions = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    betas = np.full((4, 1), 4.0)
    union = probability(AtLeast(1, (0, 1, 2, 3)), betas, directions @ directions.T)
    assert union[0] == pytest.approx(1 - (1 - 2 * Phi(-4)) ** 2, rel=1e-4)


def test_form_feeds_the_system_bounds():
    result = analyze(example("three_mode_system", analysis={"method": "form"}))
    bounds, pf = result.bounds, result.system.pf
    assert pf == pytest.approx(REFERENCES["three_mode_system"]["pf"], rel=0.02)
    assert bounds.first_order_lower < bounds.second_order_lower < pf * 1.001
    assert pf * 0.999 < bounds.second_order_upper < bounds.first_order_upper


def test_form_over_a_life_gives_the_dissertations_figure():
    assert 1 - analyze(
        example("quadratic", analysis={"method": "form"})
    ).system.pf == pytest.approx(0.8309, abs=2e-4)


def test_form_on_a_simulator_that_rounds_and_sometimes_fails():
    def model(R, S):
        if len(simulator.points) == 3:
            raise RuntimeError("mesh")
        return {"reserve": round(R - S, 5)}

    simulator = Simulator(model)
    fields = resistance_and_load("reserve < 0", model={"outputs": ["reserve"]})
    result = analyze(fields, simulator=simulator)
    assert result.system.beta == pytest.approx(3, abs=0.01)
    assert result.model_calls == len(simulator.points) < 25
    assert result.failed_calls == 3


def test_form_names_a_formula_that_has_no_value():
    with pytest.raises(InvalidStudy, match=r"limit_state\.g.*NaN at"):
        analyze(study("form", "sqrt(x - 10) < 1", {"x": normal()}))


@pytest.mark.parametrize(("name", "method"), [("three_mode_system", "form"), ("quadratic", "phi2")])
@pytest.mark.parametrize("budget", [1, 14])
def test_a_budget_ends_the_search(name, method, budget):
    result = analyze(example(name, analysis={"method": method, "max_calls": budget}))
    assert result.model_calls <= budget
    assert result.stop_reason == "max_calls" and not result.converged


def test_form_under_sqp_meets_its_own_targets():
    result = optimize(example("static_design", analysis={"method": "form"}))
    assert result.cost.total == pytest.approx(REFERENCES["static_design"]["cost"], rel=0.005)
    assert result.limit_states["g2"].beta == pytest.approx(3, abs=0.01)


def stationary_load(correlation, **time):
    load = {"kind": "gaussian", "mean": 0, "std": 1, "correlation": correlation, "length": 0.5}
    return study("phi2", "S > 4", {}, process={"S": load}, time={"end": 10} | time)


@pytest.mark.parametrize(
    ("correlation", "curvature"), [("squared_exponential", 2), ("matern32", 3), ("matern52", 5 / 3)]
)
def test_phi2_gives_rices_rate(correlation, curvature):
    state = analyze(stationary_load(correlation)).system
    rate = np.sqrt(curvature) / 0.5 / (2 * np.pi) * np.exp(-8)
    assert state.pf == pytest.approx(Phi(-4) + 10 * rate, rel=1e-3)
    assert state.instantaneous == pytest.approx([Phi(-4)] * len(state.instantaneous), rel=1e-3)
    assert state.hazard[4] == pytest.approx(rate, rel=0.01)
    assert state.pf_lower is None


def test_phi2_on_instants_that_are_far_apart_adds_them_up():
    result = analyze(stationary_load("squared_exponential", nodes=5))
    assert result.system.pf == pytest.approx(5 * Phi(-4), rel=1e-3)


def test_phi2_follows_a_falling_resistance():
    fields = study("phi2", "R - 0.2*t < 5", {"R": normal(10, 1)}, time={"end": 10})
    state = analyze(fields).limit_states["g"]
    assert state.pf == pytest.approx(Phi(-3), rel=1e-4)
    assert state.design_point == pytest.approx({"R": 7, "t": 10}, abs=1e-4)


@pytest.mark.parametrize(("name", "error"), [("quadratic", 0.05), ("two_bar_truss", 0.1)])
def test_phi2_comes_near_the_benchmarks(name, error):
    result = analyze(example(name, analysis={"method": "phi2"}))
    assert result.converged
    assert result.system.pf == pytest.approx(REFERENCES[name]["pf"], rel=error)
