"""Slopes and design values, against the derivatives of closed forms."""

import numpy as np
import pytest
from scipy import stats

from tests.studies import Simulator, analyze, normal

PHI = stats.norm


def slope(function, **at):
    """Of the function, in the one parameter that is given as a tuple."""
    [(name, (value,))] = [(name, x) for name, x in at.items() if isinstance(x, tuple)]
    up, down = (function(**at | {name: value * (1 + step)}) for step in (1e-5, -1e-5))
    return (up - down) / (2e-5 * value)


def lognormal_beta(d=1.0, mean=10.0, std=1.0, load=5.0, spread=1.2):
    variances = np.log1p(np.array([std / mean, spread / load]) ** 2)
    return (np.log(d * mean / load) + np.diff(variances)[0] / 2) / np.sqrt(variances.sum())


LOGNORMAL = {
    "design": {"d": {"lower": 0.5, "upper": 2, "value": 1}},
    "random": {
        "R": {"distribution": "lognormal", "mean": 10, "cov": 0.1},
        "S": {"distribution": "lognormal", "mean": 5, "std": 1.2},
    },
    "limit_state": {"a": {"fails_when": "d*R < S"}},
    "cost": {"initial": "20*d", "failure": {"a": 1000}},
}


def test_slopes_of_beta_and_of_the_cost():
    def cost(d=1.0, **others):
        return 20 * d + 1000 * PHI.sf(lognormal_beta(d, **others))

    found = analyze(LOGNORMAL, explains=True).sensitivities
    for slopes, at in [
        (found["d"].value, {"d": (1.0,)}),
        (found["R"].mean, {"mean": (10.0,)}),
        (found["R"].std, {"std": (1.0,)}),
        (found["S"].mean, {"load": (5.0,)}),
        (found["S"].std, {"spread": (1.2,)}),
    ]:
        assert slopes.beta == pytest.approx(slope(lognormal_beta, **at), rel=0.07)
        assert slopes.cost == pytest.approx(slope(cost, **at), rel=0.1)


def test_design_values_are_forms():
    sampled = analyze(LOGNORMAL, explains=True).limit_states["a"].design_point
    logs = np.sqrt(np.log1p(np.array([0.1, 0.24]) ** 2))
    u = -lognormal_beta() * logs[0] / np.linalg.norm(logs)
    exact = 10 * np.exp(logs[0] * u - logs[0] ** 2 / 2)
    assert sampled == pytest.approx({"R": exact, "S": exact}, rel=2e-3)


def test_a_simulator_is_not_called_for_them():
    fields = LOGNORMAL | {
        "model": {"inputs": ["d", "R"], "outputs": ["capacity"]},
        "limit_state": {"a": {"fails_when": "capacity < S"}},
    }
    plain, explained = (Simulator(lambda d, R: {"capacity": d * R}) for _ in range(2))
    analyze(fields, simulator=plain)
    found = analyze(fields, simulator=explained, explains=True).sensitivities
    assert explained.points == plain.points and "d" not in found
    assert found["R"].mean.beta == pytest.approx(slope(lognormal_beta, mean=(10.0,)), rel=0.07)


def test_a_process_and_its_design_value():
    def beta(mean=1.0, std=1.0):  # Rice's rate, for a high level
        level = (5.5 - mean) / std
        return PHI.isf(PHI.sf(level) + 10 * np.sqrt(2) / (2 * np.pi) * np.exp(-(level**2) / 2))

    fields = {
        "time": {"end": 10},
        "process": {"load": {"kind": "gaussian", "mean": 1, "std": 1, "length": 1}},
        "limit_state": {"over": {"fails_when": "load > 5.5"}},
    }
    result = analyze(fields, explains=True)
    load = result.sensitivities["load"]
    assert load.mean.beta == pytest.approx(slope(beta, mean=(1.0,)), rel=0.1)
    assert load.std.beta == pytest.approx(slope(beta, std=(1.0,)), rel=0.1)
    assert result.limit_states["over"].design_point == pytest.approx({"load": 5.5}, rel=0.01)


def test_gamma_wear():
    def beta(mean=2.0, std=0.2**0.5):
        return PHI.isf(stats.gamma((mean / std) ** 2, scale=std**2 / mean).sf(3.5))

    fields = {
        "time": {"end": 10},
        "process": {"wear": {"kind": "gamma", "shape": 2, "scale": 0.1}},
        "limit_state": {"through": {"fails_when": "wear > 3.5"}},
    }
    wear = analyze(fields, explains=True).sensitivities["wear"]
    assert wear.mean.beta == pytest.approx(slope(beta, mean=(2.0,)), rel=0.1)
    assert wear.std.beta == pytest.approx(slope(beta, std=(0.2**0.5,)), rel=0.1)


def test_a_measurement_takes_over_from_the_prior():
    def beta(mean=10.0, std=1.0):
        variance = 1 / (1 / std**2 + 1 / 0.7**2)
        return (variance * (mean / std**2 + 8.5 / 0.7**2) - 6) / np.sqrt(variance + 0.5**2)

    fields = {
        "random": {"R": normal(10, 1), "S": normal(6, 0.5)},
        "observation": {"core": {"measured": "R", "value": 8.5, "error": 0.7}},
        "limit_state": {"a": {"fails_when": "R < S"}},
    }
    result = analyze(fields, explains=True)
    assert result.sensitivities["R"].mean.beta == pytest.approx(slope(beta, mean=(10.0,)), rel=0.1)
    assert result.sensitivities["R"].std.beta == pytest.approx(slope(beta, std=(1.0,)), rel=0.1)
    exact = 6 + beta() * 0.5**2 / np.sqrt(1 / (1 + 1 / 0.7**2) + 0.5**2)
    assert result.limit_states["a"].design_point["S"] == pytest.approx(exact, rel=2e-3)


def test_a_margin_that_jumps():
    fields = LOGNORMAL | {"limit_state": {"a": {"fails_when": "where(d*R < S, -1, R) < 0"}}}
    found = analyze(fields, explains=True).sensitivities
    assert found["d"].value.beta == pytest.approx(slope(lognormal_beta, d=(1.0,)), rel=0.15)
    assert found["S"].std.beta == pytest.approx(slope(lognormal_beta, spread=(1.2,)), rel=0.15)


def test_a_threshold_acts_only_through_the_repairs_that_it_brings():
    def beta(threshold=1.4):  # it fails if it is worn out by year 20, yet passed in year 10
        return PHI.isf(PHI.cdf(threshold, 1, 0.2) - PHI.cdf(1.25, 1, 0.2))

    fields = {
        "time": {"end": 20},
        "design": {"threshold": {"lower": 1, "upper": 2, "value": 1.4}},
        "random": {"rate": normal(0.1, 0.02)},
        "limit_state": {"through": {"fails_when": "rate*age > 2.5"}},
        "cost": {"inspection": {"interval": 10, "damage": "rate*age", "threshold": "threshold"}},
    }
    found = analyze(fields, explains=True).sensitivities["threshold"].value
    assert found.beta == pytest.approx(slope(beta, threshold=(1.4,)), rel=0.15)


def test_a_life_of_too_many_periods_to_list():
    fields = {key: LOGNORMAL[key] for key in ("design", "random", "limit_state")}
    found = analyze(fields | {"time": {"end": 3e7}}, explains=True).sensitivities
    assert found["d"].value.beta == pytest.approx(slope(lognormal_beta, d=(1.0,)), rel=0.1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_design_value_does_not_stray_past_a_repair(seed):
    """Wear fails it only where inspections miss. With those held, a failure near beta = 3 is at
    hand; once they succeed, only a resistance far out in its tail would do."""
    inspection = {"interval": 3, "damage": "rate*age", "threshold": 3, "detection": 0.8}
    fields = {
        "time": {"end": 15},
        "random": {"rate": normal(0.3, 0.12), "R": normal(7, 0.2)},
        "limit_state": {"worn": {"fails_when": "rate*age > R"}},
        "cost": {"inspection": inspection | {"redraw": ["rate"]}},
        "analysis": {"tolerance": 0.2},
    }
    point = analyze(fields, seed, explains=True).limit_states["worn"].design_point
    assert abs(point["R"] - 7) < 4 * 0.2
