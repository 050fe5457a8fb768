"""Trajectory models with memory, against closed forms and brute force."""

import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from benchmarks.in_process import CallLog, InProcessSimulator
from outlast_core.context import Context
from outlast_core.methods.base import Run
from outlast_core.methods.kriging import AdaptiveKriging
from tests.studies import api, assert_holds, build

LOAD = {"kind": "gaussian", "mean": 1, "std": 0.2, "length": 0.3}


def total(rate, t):
    return integrate.cumulative_trapezoid(rate, t, initial=0)


def spread_of_total(span):
    """Of the integral of LOAD over this span."""
    r = span / 0.3
    return 0.2 * 0.3 * np.sqrt(np.sqrt(np.pi) * r * special.erf(r) + np.expm1(-(r**2)))


def pf_of_wear(limit):
    """Of `wear`, with k normal about 1 by 0.1."""
    z, weights = special.roots_hermitenorm(21)
    return weights @ stats.norm.sf((limit / (1 + 0.1 * z) - 1) / spread_of_total(1)) / weights.sum()


def wear(k, S, t):
    return k * total(S, t)


def fields(fails_when="y > 1.3", *, inputs=("k", "S", "t"), outputs=("y",), nodes=40, **tables):
    model = {"inputs": list(inputs), "outputs": list(outputs), "trajectory": True}
    return {
        "time": {"end": 1} | ({"nodes": nodes} if nodes else {}) | tables.pop("time", {}),
        "random": {"k": {"distribution": "normal", "mean": 1, "std": 0.1}},
        "process": {"S": LOAD},
        "limit_state": {"g": {"fails_when": fails_when}},
        "model": model | tables.pop("model", {}),
        "analysis": {"tolerance": 0.1} | tables.pop("analysis", {}),
    } | tables


def solve(study, function, *, seed=1, job=api.analyze, log=None, earlier=()):
    simulator = InProcessSimulator(function, study["model"]["outputs"], log)
    return job(build(study), Context(seed, simulator=simulator, earlier=earlier))


def paths(count, t, rng):
    """Of LOAD."""
    values, vectors = np.linalg.eigh(np.exp(-((np.subtract.outer(t, t) / 0.3) ** 2)))
    return 1 + 0.2 * rng.standard_normal((count, len(t))) @ (vectors * values.clip(0) ** 0.5).T


def test_wear_is_learnt_and_a_second_job_reuses_its_calls():
    log = CallLog()
    first = solve(fields(), wear, log=log)
    assert first.converged and first.model_calls < 30
    assert_holds(first.system, pf_of_wear(1.3))
    second = solve(fields("y > 1.28"), wear, seed=2, earlier=log.evaluations)
    assert second.converged and second.model_calls <= 2
    assert_holds(second.system, pf_of_wear(1.28))


def test_a_run_repeats_and_its_surrogate_can_be_sent_away():
    def margins():
        simulator = InProcessSimulator(wear, ["y"])
        method = AdaptiveKriging(Run(build(fields()), Context(3, simulator=simulator)))
        g = pickle.loads(pickle.dumps(method.limit_state_function({})))
        return g.worst(g.inputs.draw(5, np.random.default_rng(0)))

    assert np.array_equal(margins(), margins())


def test_two_loads_and_two_outputs_in_batches():
    def creep(k, S, T, t):
        return {"strain": k * total(S**3 * np.exp(2 * (T - 1)), t), "stress": S / k}

    study = fields(inputs=("k", "S", "T", "t"), outputs=("strain", "stress"))
    study["process"]["T"], study["analysis"]["batch"] = LOAD, 4
    study["limit_state"] = {
        "a": {"fails_when": "strain > 2.3"},
        "b": {"fails_when": "stress > 1.6"},
    }
    result = solve(study, creep)
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    y = creep(rng.normal(1, 0.1, (60_000, 1)), paths(60_000, t, rng), paths(60_000, t, rng), t)
    assert result.converged and result.model_calls <= 40
    assert_holds(result.system, np.mean((y["strain"][:, -1] > 2.3) | (y["stress"].max(1) > 1.6)))


def test_a_design_is_optimized():
    study = fields(inputs=("k", "d", "S", "t"), design={"d": {"lower": 0.8, "upper": 2}})
    study["limit_state"]["g"] = {"fails_when": "y > 1", "max_pf": 0.02}
    study["cost"] = {"initial": "d"}
    result = solve(study, lambda k, d, S, t: wear(k, S, t) / d, job=api.optimize)
    assert result.converged and result.model_calls < 45
    best = optimize.brentq(lambda d: pf_of_wear(d) - 0.02, 1, 2)
    assert result.design["d"] == pytest.approx(best, rel=0.01)


def test_a_renewal_starts_the_damage_anew():
    def since_renewal(S, age, t):
        whole = total(S, t)
        return whole - np.maximum.accumulate(whole * (np.diff(age, prepend=0) < 0))

    study = fields("y > 0.62", inputs=("S", "age", "t"), nodes=None, random={})
    study["cost"] = {"period": 0.5, "maintenance": {"interval": 0.5, "cost": 1}}
    result = solve(study, since_renewal)
    variance = spread_of_total(0.5) ** 2
    covariance = spread_of_total(1) ** 2 / 2 - variance
    both = stats.multivariate_normal([0.5, 0.5], [[variance, covariance], [covariance, variance]])
    assert result.converged and result.model_calls < 35
    assert_holds(result.system, 1 - both.cdf([0.62, 0.62]))


def test_runs_that_fail_at_random_are_left_out():
    def flaky(k, S, t):
        if int(abs(S[3]) * 1e6) % 5 == 0:
            raise RuntimeError("no licence")
        return wear(k, S, t)

    result = solve(fields(), flaky)
    assert result.converged and result.failed_calls
    assert_holds(result.system, pf_of_wear(1.3))


def test_a_collapse_before_the_limit_is_a_failure():
    def brittle(k, S, t):
        if (y := wear(k, S, t))[-1] > 1.2:
            raise RuntimeError("no equilibrium")
        return y

    study = fields("y > 1.5", model={"on_failure": "collapse"}, analysis={"tolerance": 0.25})
    result = solve(study, brittle)
    assert result.converged
    assert_holds(result.system, pf_of_wear(1.2))


def test_a_published_method_refuses_memory_and_names_one_that_fits():
    result = solve(fields(analysis={"method": "ak_mcs"}), wear)
    assert not result.converged and result.model_calls == 2
    assert (result.system.pf_lower, result.system.pf_upper) == (0, 1)
    assert "has memory" in result.warnings[0] and "kriging" in result.warnings[0]


def test_a_budget_that_ends_among_the_first_calls_claims_nothing():
    result = solve(fields(analysis={"max_calls": 4}), wear)
    assert (result.stop_reason, result.model_calls) == ("max_calls", 4)
    assert (result.system.pf_lower, result.system.pf_upper) == (0, 1)


def test_memory_is_noticed_in_an_output_that_comes_to_rest_early():
    def early_wear(k, S, t):
        return wear(k, S * (t < 0.3 * t[-1]), t)

    method = AdaptiveKriging(
        Run(build(fields("y > 0.45")), Context(1, simulator=InProcessSimulator(early_wear, ["y"])))
    )
    assert method.limit_state_function({}).learnt_memory
