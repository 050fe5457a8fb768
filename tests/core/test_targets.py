"""Per-period targets, verdicts and the curves behind them, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from outlast_core.errors import InvalidStudy
from outlast_core.reliability.estimate import Estimate
from outlast_core.reliability.smoothing import smoothed
from outlast_core.reliability.stationary import spread_cumulative
from outlast_core.reliability.targets import target_checks
from tests.studies import Simulator, analyze, build, normal, optimize, study

sf = stats.norm.sf
STORMS = {"kind": "pulse", "rate": 1, "duration": 0.01}
EXPONENTIAL = {"distribution": "exponential", "mean": 1, "std": 1}


def yearly(fields, max_pf):
    fields["limit_state"]["g1"] |= {"max_pf": max_pf, "per": "period"}
    return fields


def storm_member():
    """At m = 3.2 each year's Pf is 2.44e-6, by quadrature; beta 4.55 needs m = 3.1826."""
    process = {"W": STORMS | {"distribution": "gumbel", "mean": 1, "cov": 0.2}}
    fields = study({"R": {"distribution": "lognormal", "mean": "m", "cov": 0.1}}, "W > R", end=50)
    design = {"m": {"lower": 2.5, "upper": 4.5, "value": 3.2}}
    return yearly(
        fields | {"process": process, "design": design, "cost": {"initial": "m"}}, sf(4.55)
    )


def assert_worst_period(result, truth, tolerance=0.05):
    target = result.limit_states["g1"].target
    below, above = target.pf - target.pf_lower, target.pf_upper - target.pf
    assert result.converged
    assert below + above <= 2 * tolerance * target.pf
    assert target.pf - 1.5 * below <= truth <= target.pf + 1.5 * above


@pytest.mark.parametrize("seed", [2, 3])
def test_a_surrogate_learns_when_lives_fail_and_not_only_how_many(seed):
    """The life's Pf rests on its last instant alone, and a yes or no there shows no trend."""

    def wear(t):
        return 1.2 * np.sin(0.12 * t)

    def model(x1, x2, t):
        return {"y": np.where(x1 + 0.5 * x2 + wear(t) > 3.6, 1.0, 0.0)}

    outside = {"outputs": ["y"], "inputs": ["x1", "x2", "t"]}
    fields = yearly(study(2, "y > 0.5", model=outside, time={"end": 10}), 1e-3)
    by_year = sf((3.6 - wear(np.arange(1, 11))) / np.hypot(1, 0.5))
    truth = np.max(np.diff(by_year, prepend=0) / (1 - np.append(0, by_year[:-1])))
    assert_worst_period(analyze(fields, seed, simulator=Simulator(model)), truth, 1.25 * 0.05)


def test_every_year_of_a_stationary_problem_is_known_to_the_tolerance():
    result = analyze(storm_member())
    assert_worst_period(result, 2.44e-6)
    assert result.system.hazard == pytest.approx(np.full(50, 2.44e-6), rel=0.05)
    assert result.limit_states["g1"].target.met
    assert np.ptp(result.system.instantaneous[1:]) == 0


def test_the_optimum_under_a_yearly_target_is_not_too_dear():
    result = optimize(storm_member())
    assert result.converged and result.feasible
    assert result.cost.total == pytest.approx(3.1826, rel=0.004)


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_a_degrading_hazard(method):
    analysis = {"method": method, "tolerance": 0.1}
    result = analyze(yearly(study(1, "x1 + 0.05*t > 4", end=20, analysis=analysis), 1e-4))
    assert_worst_period(result, (sf(3) - sf(3.05)) / (1 - sf(3.05)), 0.1)
    assert result.limit_states["g1"].target.verdict == "missed"


@pytest.mark.parametrize("growth", [0.1, 1e-6, -0.1])
def test_storms_on_a_capacity_that_grows_stays_or_decays(growth):
    tables = {"process": {"W": STORMS | EXPONENTIAL}, "analysis": {"tolerance": 0.1}}
    result = analyze(yearly(study({}, f"W > 6 + {growth}*t", end=10, **tables), 0.01))
    truth = -np.expm1(np.exp(-6) * np.diff(np.exp(-growth * np.arange(11))) / growth)
    assert_worst_period(result, truth.max(), 0.1)
    assert result.system.hazard == pytest.approx(truth, rel=0.12)


def test_a_seasonal_peak_between_nodes_falls_in_its_own_year():
    fields = study(1, "x1 + 0.02*t + 0.5*cos(2*pi*(t - 0.44)) > 4", end=12)
    ever = sf(3.5 - 0.02 * (np.arange(12) + 0.44))
    hazard = analyze(yearly(fields | {"analysis": {"tolerance": 0.02}}, 1e-3)).system.hazard
    assert hazard == pytest.approx(np.diff(ever, prepend=0), rel=0.1)


def test_the_first_period_of_a_brownian_motion():
    process = {"X": {"kind": "gbm", "initial": 1, "drift": 0.5, "diffusion": 1}}
    fields = study({}, "log(X) > 1", end=16, process=process, analysis={"tolerance": 0.03})
    assert_worst_period(analyze(yearly(fields, 0.1)), 2 * sf(1), 0.03)


def test_a_hazard_that_ends_every_life_is_a_missed_target_at_once():
    result = analyze(yearly(study(1, "x1 + t > 3", end=20), 0.01))
    assert result.converged and result.samples < 100_000
    assert result.limit_states["g1"].target.verdict == "missed"


@pytest.mark.parametrize("start_differs", [False, True])
def test_spreading_failures_over_the_life_is_exact_for_a_markov_chain(start_differs):
    failed = (np.arange(2**7)[:, None] >> np.arange(7)) & 1
    transition = np.array([[0.9, 0.1], [0.4, 0.6]])
    chance = np.array([0.8, 0.2])[failed[:, 0]] * transition[failed[:, :-1], failed[:, 1:]].prod(1)
    spread = spread_cumulative(failed == 1, chance, start_differs=start_differs)
    assert spread == pytest.approx(1 - 0.8 * 0.9 ** np.arange(7))


def test_smoothing_removes_noise_and_keeps_jumps_and_peaks():
    truth = 400 * np.exp(0.03 * (np.arange(100) % 50))
    truth[20] *= 2
    counts = np.random.default_rng(0).poisson(truth).astype(float)
    errors = smoothed(counts * 1e-9, 1e-9) / (truth * 1e-9) - 1
    assert np.std(errors) < 0.5 * np.std(counts / truth - 1)
    assert np.abs(errors[[20, 49, 50]]).max() < 0.06


@pytest.mark.parametrize(
    ("interval", "end", "verdict", "met"),
    [
        ((0.8, 0.85, 0.9), {}, "met", True),
        ((0.97, 1.02, 1.07), {}, "undecided", True),
        ((1.1, 1.15, 1.2), {}, "missed", False),
        ((0, 0, 50), {"stop_reason": "no_failure_found"}, "undecided", False),
        ((0.3, 0.7, 1.5), {"converged": False, "stop_reason": "max_calls"}, "undecided", False),
        ((0.3, 0.5, 0.9), {"converged": False, "stop_reason": "max_calls"}, "met", True),
        ((0.3, 0.5, 0.9), {"converged": False, "stop_reason": "time_grid"}, "undecided", False),
        ((0, 0, 1e-12), {"converged": False, "interval_basis": "surrogate"}, "undecided", False),
    ],
)
def test_a_target_is_met_only_on_evidence(interval, end, verdict, met):
    fields = study(1, "x1 > 3")
    fields["limit_state"]["g1"]["max_pf"] = 1e-3
    lower, pf, upper = (np.full(2, 1e-3 * x) for x in interval)
    check = target_checks(build(fields), replace(Estimate(pf, lower, upper), **end))["g1"]
    assert (check.verdict, check.met) == (verdict, met)


def test_an_error_that_a_method_adds_to_the_life_reaches_the_worst_period():
    fields = yearly(study(1, "x1 + 0.2*t > 4", end=5, analysis={"method": "kriging"}), 1e-3)
    mode = analyze(fields).limit_states["g1"]
    assert mode.target.pf == pytest.approx(sf(3) - sf(3.2), rel=0.05)
    assert mode.target.pf_upper / mode.target.pf >= (1 - 1e-9) * mode.pf_upper / mode.pf


def test_an_unreachable_target_is_missed_with_the_best_beta_there_is():
    factors = {"R": 0.1, "S": 0.05}
    random = {n: {"distribution": "lognormal", "mean": 1, "cov": v} for n, v in factors.items()}
    fields = study(random, "m*R < S", design={"m": {"lower": 1, "upper": 5}}, cost={"initial": "m"})
    fields["limit_state"]["g1"]["min_beta"] = 20
    result = optimize(fields)
    assert (result.feasible, result.stop_reason, result.design) == (False, "infeasible", {"m": 5})
    assert result.system.beta == pytest.approx(14.39, abs=0.01)


def test_a_gaussian_load_far_in_its_tail_follows_rice():
    process = {"S": {"kind": "gaussian", "mean": 0, "std": 1, "length": 2}}
    fields = study({}, "S > 14", end=2, process=process, analysis={"tolerance": 0.2})
    fields["limit_state"]["g1"]["min_beta"] = 15
    truth = sf(14) + np.sqrt(2) / (2 * np.pi) * np.exp(-98)
    assert analyze(fields).system.pf == pytest.approx(truth, rel=0.3, abs=0)


def test_a_constant_input_has_no_importance():
    process = {"S": {"kind": "gaussian", "mean": 0.1, "std": 0, "length": 1}}
    fields = study({"x": normal(), "c": normal(1, 0)}, "x + c + S > 3", end=1, process=process)
    assert analyze(fields).importance == {"c": 0, "x": 1, "S": 0}


@pytest.mark.parametrize("method", ["form", "phi2"])
def test_a_budget_of_samples_is_refused_where_none_are_drawn(method):
    with pytest.raises(InvalidStudy, match=r"analysis\.max_samples"):
        analyze(study(1, "x1 + t > 3", end=1, analysis={"method": method, "max_samples": 100}))
