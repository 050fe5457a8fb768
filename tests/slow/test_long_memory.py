"""Models with memory that take long: the field's studies, fine grids, and what no equation fits."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.field_studies import load
from benchmarks.generated import run
from benchmarks.in_process import CallLog
from tests.core.test_memory import fields, pf_of_wear, solve, spread_of_total, total, wear
from tests.studies import assert_holds

pytestmark = pytest.mark.slow

FIELD = ("creep", "crack", "worn_section", "oscillator", "bouc_wen", "miner_markov", "miner_storms")


@pytest.mark.parametrize("name", FIELD)
@pytest.mark.timeout(1200)
def test_a_field_study_is_solved_within_its_calls(name):
    study = load(name)
    result = study.solve(1)
    assert result.converged and result.model_calls <= study.reference["goal_calls"]
    assert_holds(result.system, study.reference["pf"])


def with_hidden_scatter(k, S, t):
    """A factor that no equation could give: as good as random, and evenly within 6% of 1."""
    return wear(k, S, t) * (0.94 + 0.12 * (S[5] * 1e4 % 1))


def pf_with_hidden_scatter(limit):
    return np.mean([pf_of_wear(limit / factor) for factor in np.linspace(0.9412, 1.0588, 50)])


def test_true_calls_remove_what_the_equations_miss():
    study = fields("y > 1.2", analysis={"method": "meta_is", "tolerance": 0.25})
    result = solve(study, with_hidden_scatter)
    assert result.converged and result.interval_basis == "true_calls"
    assert_holds(result.system, pf_with_hidden_scatter(1.2))


def test_a_tolerance_out_of_reach_is_given_up_early_and_explained():
    result = solve(fields("y > 1.4", analysis={"tolerance": 0.005}), with_hidden_scatter)
    assert result.stop_reason == "stalled" and result.model_calls < 200
    assert "has memory" in result.warnings[-1] and "analysis.tolerance" in result.warnings[-1]
    assert_holds(result.system, pf_with_hidden_scatter(1.4))


def test_storms_count_for_as_long_as_they_last():
    storms = {"kind": "pulse", "rate": 6, "duration": 1e-4, "mean": 1, "std": 0.2}
    study = fields("y > 1e-3", inputs=("S", "t"), nodes=None, random={}, process={"S": storms})
    result = solve(study, lambda S, t: total(S, t))
    n = np.arange(1, 40)
    assert result.converged and result.model_calls < 30
    assert_holds(result.system, stats.poisson.pmf(n, 6) @ stats.norm.sf(10, n, 0.2 * np.sqrt(n)))


def test_memory_that_no_ordinary_life_shows_is_still_noticed():
    result = solve(fields("y > 0.1"), lambda k, S, t: np.maximum(wear(k, S, t) - 1.25, 0))
    assert result.converged
    assert_holds(result.system, pf_of_wear(1.35))


def test_a_measurement_of_the_damage_updates_its_future():
    seen = {"seen": {"time": 0.5, "measured": "y", "value": 0.6, "error": 0.03}}
    study = fields("y > 1.3", inputs=("S", "t"), random={}, observation=seen)
    study["time"] = {"end": 1, "nodes": 41}  # so that the reading falls on one
    result = solve(study, lambda S, t: total(S, t))
    whole, half = spread_of_total(1) ** 2, spread_of_total(0.5) ** 2 + 0.03**2
    mean, variance = 1 + whole / 2 / half * 0.1, whole - whole**2 / 4 / half
    assert result.converged
    assert_holds(result.system, stats.norm.sf(1.3, mean, variance**0.5))


def test_a_coarse_integrator_is_given_shorter_steps():
    def growth(S, t):  # by Euler's rule, which is 5% short on 256 steps
        return np.append(1, np.cumprod(1 + 5 * S[:-1] * np.diff(t)))

    study = fields(f"y > {np.exp(6)}", inputs=("S", "t"), nodes=None, random={})
    log = CallLog()
    result = solve(study, growth, log=log)
    assert len(log.evaluations[-1].inputs["t"]) > 2000
    assert_holds(result.system, stats.norm.sf(1.2, 1, spread_of_total(1)), slack=1)


def test_a_state_at_rest_does_not_follow_the_surrogates_rounding():
    """Until the first pulse, the state and its true rate are exactly zero."""
    outcome = run(70011, "memory", "coupled", analysis={"tolerance": 0.3})
    assert (outcome.crash, outcome.pf.held) == ("", True)


def test_on_fixed_instants_a_period_holds_the_failures_of_its_own_nodes():
    """Of 20 periods, some hold one of the 27 nodes and some two."""
    assert abs(run(70016, "memory", "grid").period.error) < 0.08


def test_what_the_equations_miss_of_a_late_peak_fails_no_life_in_its_first_period():
    outcome = run(99006, "memory", "trajectory")
    assert outcome.converged and not outcome.wrong_verdict
    assert abs(outcome.period.error) < 3 * outcome.tolerance


def test_equations_that_put_their_own_step_to_use_are_sampled_at_that_step():
    """A fitted spring can stand in for softening, and fail far more often in shorter steps."""
    outcome = run(99102, "memory", "trajectory")
    assert outcome.converged and abs(outcome.pf.error) < 3 * outcome.tolerance


def test_failed_calls_that_no_equation_reproduces_are_not_reported_as_no_failure():
    """A vibration is returned only where it passes 95% of its limit."""
    outcome = run(99419, "memory", "units")
    assert outcome.pf.held and outcome.stop_reason != "no_failure_found"
