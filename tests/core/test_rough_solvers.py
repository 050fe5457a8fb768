"""Kinks, jumps, noise, divergence and many inputs."""

import zlib

import numpy as np
import pytest
from scipy import stats

from benchmarks.field_studies import GROUPS, load
from outlast_core.context import Evaluation
from tests.studies import Simulator, analyze, assert_holds, normal, optimize, study

sf = stats.norm.sf


def noise_at(*x):
    return np.random.default_rng(zlib.crc32(np.array(x).tobytes())).standard_normal()


@pytest.mark.parametrize("name", GROUPS["rough"])
def test_a_rough_solver_needs_no_setting(name):
    field = load(name)
    result = field.solve(1)
    assert result.converged
    assert result.model_calls <= 1.5 * field.reference["goal_calls"]  # the goal is a median
    assert_holds(result.system, field.reference["pf"])
    if name == "mesh_noise":  # 1% of a stress near 290
        assert result.noise["stress"] == pytest.approx(2.9, rel=0.35)
    else:
        assert name == "pratt_truss" or not result.noise


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_interval_holds_the_case_that_every_unanswered_point_fails(seed):
    field = load("divergence", "model.on_failure=widen")
    result = field.solve(seed)
    assert not result.converged and result.model_calls < 100
    assert result.system.pf_upper > field.reference["pf"]
    assert any('on_failure = "collapse"' in warning for warning in result.warnings)


def diverging(x1, x2):
    if x1 + 0.2 * x2**2 > 1.8:
        raise RuntimeError("no equilibrium")
    return {"y": x2}


@pytest.mark.parametrize("method", ["auto", "meta_is", "monte_carlo", "ak_mcs"])
def test_collapse_fails_only_the_limit_states_that_use_the_model(method):
    model, analysis = (
        {"outputs": ["y"], "on_failure": "collapse"},
        {"method": method, "tolerance": 0.15},
    )
    fields = study(2, "y < -1.5", "x2 > 1", model=model, analysis=analysis)
    result = analyze(fields, simulator=Simulator(diverging))
    either = stats.norm.expect(
        lambda x: 1.0 if x < -1.5 else sf(1.8 - 0.2 * x**2), points=[-1.5], lb=-8, ub=8
    )
    assert result.converged and not result.warnings
    assert_holds(result.limit_states["g1"], either)
    assert_holds(result.limit_states["g2"], sf(1))


def test_a_collapsing_trajectory_counts_as_a_failure():
    def history(x1, t):
        if x1 > 1:
            raise RuntimeError("no equilibrium")
        return {"y": x1 * t}

    model = {"outputs": ["y"], "on_failure": "collapse", "trajectory": True}
    for method in ("auto", "monte_carlo"):
        fields = study(
            1, "y > 5", end=1, model=model, analysis={"method": method, "tolerance": 0.2}
        )
        assert_holds(analyze(fields, simulator=Simulator(history)).system, sf(1))


def test_a_time_out_is_never_a_collapse():
    def hangs(points):
        return [
            Evaluation(p, error="timed out", interrupted=True)
            if p["x1"] > 1
            else Evaluation(p, {"y": p["x1"]})
            for p in points
        ]

    fields = study(1, "y < -2", model={"outputs": ["y"], "on_failure": "collapse"})
    result = analyze(fields, simulator=hangs)
    assert result.system.pf == pytest.approx(sf(2), rel=0.1)
    assert not result.converged and result.system.pf_upper > sf(2) + sf(1)


def test_true_calls_can_always_finish():
    def model(x1, x2, t):
        return {"y": x1 * np.sin(t) + 0.5 * x2}

    fields = study(2, "y > 3", end=3, model={"outputs": ["y"]})
    plain = analyze(fields, simulator=Simulator(model))
    true = analyze(fields | {"analysis": {"method": "meta_is"}}, simulator=Simulator(model))
    assert (plain.interval_basis, true.interval_basis) == ("surrogate", "true_calls")
    assert true.converged and true.model_calls >= plain.model_calls + 20
    assert true.history[-1].model_calls == true.model_calls
    assert true.system.cumulative[-1] == pytest.approx(true.system.pf)
    assert_holds(true.system, sf(3 / 1.25**0.5))


def test_a_hopeless_run_stops_early_with_the_cause_and_the_remedy():
    simulator = Simulator(lambda x1, x2: {"y": 10 + x1 + 0.4 * noise_at(x1, x2)})
    result = analyze(study(2, "y > 13", model={"outputs": ["y"]}), simulator=simulator)
    assert (result.converged, result.stop_reason) == (False, "stalled")
    assert result.model_calls < 150
    assert result.noise["y"] == pytest.approx(0.4, rel=0.25)
    assert "y scatters by" in result.warnings[-1] and "analysis.tolerance = " in result.warnings[-1]
    for truth in (sf(3), sf(3 / np.hypot(1, 0.4))):  # without the noise, and with it
        assert result.system.pf_lower < truth < result.system.pf_upper


def capped(x):
    return min(max(x, 0.6), 1.3)


def collapsing(x):
    if x > 1:
        raise RuntimeError("no equilibrium")
    return 0.5 * x


@pytest.mark.parametrize(
    "response",
    [capped, collapsing, lambda x: 2.0 * (x > 1), lambda x: x * (1 + 0.005 * noise_at(x))],
    ids=["saturated", "diverging", "yes_or_no", "noisy"],
)
def test_a_rough_solver_is_optimized(response):
    fields = study(
        {"S": normal(1, 0.15), "R": normal(1, 0.1)},
        "y > 1",
        design={"d": {"lower": 1, "upper": 3}},
        model={"outputs": ["y"], "on_failure": "collapse"},
        system={"min_beta": 2.5},
        cost={"initial": "d"},
    )
    result = optimize(fields, simulator=Simulator(lambda d, S, R: {"y": response(S / (d * R))}))
    d = result.design["d"]
    assert result.converged and result.feasible and result.model_calls < 200
    assert (d - 1) / np.hypot(0.15, 0.1 * d) == pytest.approx(2.5, abs=0.04)


@pytest.mark.parametrize("yes_or_no", [True, False])
def test_an_output_that_would_hide_a_peak_in_time_is_warned_of(yes_or_no):
    def respond(x, t):
        demand = x + t / 10
        return {"y": float(demand > 3) * 4 if yes_or_no else demand}

    fields = study(
        {"x": normal()},
        "y > 3",
        time={"start": 0, "end": 10},
        model={"inputs": ["x", "t"], "outputs": ["y"]},
    )
    result = analyze(fields, simulator=Simulator(respond))
    assert_holds(result.system, sf(2))
    assert any("peak in time" in warning for warning in result.warnings) == yes_or_no
