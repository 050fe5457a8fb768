from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

from outlast_core.context import Context
from outlast_core.model.evaluator import Evaluator
from outlast_core.model.inputs import Inputs
from outlast_core.model.trajectories import trajectory_grid, true_calls, worst_margins
from tests.studies import Simulator, analyze, assert_holds, build, normal, study

SIZE = {"distribution": "lognormal", "mean": 1, "cov": 0.3}
STORMS = {"kind": "pulse", "rate": 2, "duration": 0.003, **SIZE}
MARKOV = {"kind": "gaussian", "mean": 1, "std": 0.3, "length": 0.5, "correlation": "exponential"}


def miner(S, t):
    assert np.all(np.diff(t) > 0)
    return {"D": integrate.cumulative_trapezoid(np.abs(S) ** 3, t, initial=0)}


def echo(S, t):
    return {"D": S}


def loaded(load, capacity, end=20, **tables):
    model = {"inputs": ["S", "t"], "outputs": ["D"], "trajectory": True}
    random = {"Delta": {"distribution": "lognormal", **capacity}}
    return study(random, "D > Delta", end=end, process={"S": load}, model=model, **tables)


def solved(fields, function, method="monte_carlo", tolerance=0.15):
    analysis = {"method": method, "tolerance": tolerance}
    result = analyze(fields | {"analysis": analysis}, simulator=Simulator(function))
    assert result.converged
    return result


@pytest.mark.parametrize("method", ["monte_carlo", "importance", "subset"])
def test_damage_from_short_storms(method):
    fields = loaded(STORMS, {"mean": 0.3, "cov": 0.3})
    assert_holds(solved(fields, miner, method, tolerance=0.25).system, 0.04187)


def test_damage_under_a_markov_load():
    assert_holds(solved(loaded(MARKOV, {"mean": 36, "cov": 0.2}), miner).system, 0.0964)


def test_a_sample_without_failures_is_no_error():
    analysis = {"method": "monte_carlo", "max_samples": 100}
    fields = loaded(STORMS, {"mean": 20, "cov": 0.3}, analysis=analysis)
    result = analyze(fields, simulator=Simulator(miner))
    assert (result.system.pf, result.converged) == (0, False)


def test_short_pulses_fail_a_model_without_memory():
    fields = loaded(STORMS | {"distribution": "normal"}, {"mean": 1.7, "cov": 1e-6})
    assert_holds(solved(fields, echo).system, -np.expm1(-40 * stats.norm.sf(0.7 / 0.3)))


@pytest.mark.parametrize("diffusion", [0.1, 4])
def test_a_brownian_load_fails_a_model_without_memory_between_its_instants(diffusion):
    """Path by path, the corrected maximum is on average that of a Brownian motion."""
    load = {"kind": "gbm", "initial": 1, "drift": diffusion**2 / 2, "diffusion": diffusion}
    fields = loaded(load, {"mean": 2, "cov": 1e-9}, end=1)
    evaluator = Evaluator(build(fields), Context(simulator=Simulator(echo)))
    inputs = Inputs(evaluator.study, {}, trajectory_grid(evaluator, {}))
    u = inputs.draw(400, np.random.default_rng(0))
    answers = evaluator.trajectories(true_calls(evaluator, inputs, u))
    peaks = np.log(2 - worst_margins(evaluator, inputs, u, answers)[:, -1])

    x, variance = np.log(answers)[:, :, 0], diffusion**2 * inputs.grid.step
    chance = np.random.default_rng(1).random((400, x.shape[1] - 1))
    bridges = (x[:, 1:] + x[:, :-1] + np.sqrt(np.diff(x) ** 2 - 2 * variance * np.log(chance))) / 2
    uncorrected = np.mean(bridges.max(axis=1) - x.max(axis=1))
    assert abs(np.mean(bridges.max(axis=1) - peaks)) < 0.15 * uncorrected


def test_calls_hold_each_pulse_exactly_across_renewals():
    fields = loaded(STORMS, {"mean": 1, "cov": 0.1}, cost={"maintenance": {"interval": 7}})
    evaluator = Evaluator(build(fields), Context())
    inputs = Inputs(evaluator.study, {}, trajectory_grid(evaluator, {}))
    u = inputs.draw(20, np.random.default_rng(0))
    train = inputs.pulse_trains(u)["S"]
    impulses = (train.sizes * np.diff(np.minimum([train.arrivals, train.ends], 20), axis=0)[0]).sum(
        1
    )
    calls = [evaluator.request(call) for call in true_calls(evaluator, inputs, u)]
    assert all(a < b for call in calls for a, b in pairwise(call["t"]))
    assert [integrate.trapezoid(c["S"], c["t"]) for c in calls] == pytest.approx(impulses, rel=1e-4)


def test_the_grid_is_refined_until_the_models_own_integration_settles():
    def euler(S, t):
        return {"D": S * np.cumprod(1 + 0.4 * np.diff(t, prepend=0)) / np.exp(8)}

    load = {"kind": "formula", "value": "1 + 0*t"}
    result = solved(loaded(load, {"mean": 1, "cov": 0.2}), euler, tolerance=0.2)
    assert result.time_nodes > 257
    assert_holds(result.system, stats.norm.cdf(np.sqrt(np.log(1.04)) / 2))


@pytest.mark.parametrize("simulated", [False, True])
def test_fixed_instants_see_only_the_pulses_that_act_at_them(simulated):
    fields = loaded(STORMS | {"duration": 0.05}, {"mean": 0.01, "cov": 0.01})
    fields["time"]["nodes"] = 5
    if not simulated:
        del fields["model"]
        fields["define"] = {"D": "S"}
    assert_holds(solved(fields, echo).system, -np.expm1(-4 * 2 * 0.05))


@pytest.mark.parametrize("method", ["kriging", "meta_is"])
def test_a_trajectorys_noise_does_not_raise_its_peak(method):
    """The greatest of many noisy values is too great, for a fit and for a true call alike."""
    noise = np.random.default_rng(0)

    def noisy(x, t):
        return {"y": x + np.sin(np.pi * t) + 0.05 * noise.standard_normal(len(t))}

    model = {"inputs": ["x", "t"], "outputs": ["y"], "trajectory": True}
    fields = study({"x": normal()}, "y > 3.5", end=1, model=model, analysis={"method": method})
    fields["analysis"]["tolerance"] = 0.15
    pfs = [analyze(fields, seed=seed, simulator=Simulator(noisy)).system.pf for seed in (1, 2, 3)]
    assert np.mean(pfs) == pytest.approx(stats.norm.sf(2.5), rel=0.06)  # a bias, not a scatter
