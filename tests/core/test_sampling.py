from functools import cache

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import closed_forms, published
from outlast_core import parallel
from outlast_core.context import Monitor
from outlast_core.errors import Cancelled, InvalidStudy
from outlast_core.model.black_box import inequalities
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.margins import FormulaMargins
from tests.studies import (
    REFERENCES,
    Simulator,
    analyze,
    assert_holds,
    build,
    example,
    normal,
    study,
)

PROBLEMS = published() | closed_forms()
sf = stats.norm.sf


@cache
def solved(name):
    # A seed of its own, or the problems would share their random numbers and their misses.
    return analyze(PROBLEMS[name].fields, seed=list(PROBLEMS).index(name))


@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_finds_the_known_answer(name):
    result = solved(name)
    assert result.converged
    assert result.system.pf_upper - result.system.pf_lower <= 2 * 0.05 * result.system.pf
    assert result.system.pf == pytest.approx(PROBLEMS[name].pf, rel=3 * 0.05)


def test_nine_intervals_in_ten_hold_the_known_answers():
    held = [
        solved(n).system.pf_lower <= p.pf <= solved(n).system.pf_upper for n, p in PROBLEMS.items()
    ]
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize("method", ["monte_carlo", "importance", "subset"])
def test_the_interval_covers_the_truth_in_most_seeds(method):
    fields = study(3, "x1 + x2^2/4 + 0*x3 > 2.6", analysis={"method": method, "tolerance": 0.15})
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = sf(2.6 - z**2 / 4) @ weights / weights.sum()
    results = [analyze(fields, seed) for seed in range(40)]
    assert {result.method for result in results} == {method}
    assert sum(r.system.pf_lower <= truth <= r.system.pf_upper for r in results) >= 35


@pytest.mark.parametrize(("nodes", "pf"), [(6, 0.002030), (21, 0.010009), (51, 0.011490)])
def test_fixed_nodes_define_failure(nodes, pf):
    result = analyze(example("sine_wide", time={"nodes": nodes}, analysis={"tolerance": 0.02}))
    assert result.time_nodes == nodes
    assert result.system.pf == pytest.approx(pf, rel=0.02)


def test_brownian_limit_states_match_their_closed_forms():
    result = analyze(example("drifting_system", analysis={"tolerance": 0.02}))
    reference = REFERENCES["drifting_system"]
    for name, mode in result.limit_states.items():
        assert_holds(mode, reference["limit_states"][name])
        assert mode.instantaneous[-1] == pytest.approx(
            reference["instantaneous_at_end"][name], rel=0.04
        )


def test_curves_and_hazards_match_a_closed_form():
    result = analyze(study(1, "x1 + 0.5*t > 3", end=4, analysis={"tolerance": 0.01}))
    system, truth = result.system, sf(3 - 0.5 * np.array(result.times))
    assert system.cumulative == pytest.approx(truth, abs=1.5e-3)
    assert system.instantaneous == pytest.approx(truth, abs=1.5e-3)
    assert system.cumulative_beta[-1] == pytest.approx(1, abs=0.01)
    assert np.mean((system.cumulative_lower <= truth) & (truth <= system.cumulative_upper)) > 0.8
    ends = np.append(0, sf(3 - 0.5 * np.arange(1, 5)))
    assert system.hazard == pytest.approx(np.diff(ends) / (1 - ends[:-1]), abs=2e-3)


def test_a_limit_state_that_has_failed_stays_failed():
    early_and_late = study(2, "x1 - t > 0", "x2 + t > 5", end=5, system={"fails_when": "g1 and g2"})
    assert_holds(analyze(early_and_late).system, 0.25)
    same_instant = analyze(study(2, "x1 - t > 0 and x2 + t > 5", end=5))
    assert same_instant.system.pf < 1.1 * sf(5 / 2**0.5)


def test_shares_bounds_and_importance():
    result = analyze(study(3, "0.6*x1 + 0.8*x2 > 2", "x3 > 2.5", analysis={"tolerance": 0.01}))
    p, q = sf(2), sf(2.5)
    assert result.limit_states["g1"].share == pytest.approx(
        (p - p * q / 2) / (p + q - p * q), abs=0.01
    )
    assert result.bounds.first_order_lower == pytest.approx(p, rel=0.02)
    assert result.bounds.first_order_upper == pytest.approx(p + q, rel=0.02)
    assert result.bounds.second_order_upper == pytest.approx(p + q - p * q, rel=0.02)
    alone = analyze(study(3, "0.6*x1 + 0.8*x2 + 0*x3 > 2", analysis={"tolerance": 0.01}))
    assert list(alone.importance.values()) == pytest.approx([0.36, 0.64, 0], abs=0.02)


def bound_without_failure(result):
    """A surrogate may claim no more than its calls show."""
    return 3 / result.model_calls if result.method == "kriging" else 1e-3


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "subset", "importance", "kriging"])
def test_impossible_failure_gives_zero_with_a_bound(method):
    result = analyze(study(1, "x1^2 < -1", analysis={"method": method}))
    assert (result.system.pf, result.stop_reason) == (0, "no_failure_found")
    assert 0 < result.system.pf_upper <= bound_without_failure(result)
    assert np.isfinite(result.system.beta)


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "subset", "importance", "kriging"])
def test_certain_failure_gives_one(method):
    result = analyze(study(1, "x1^2 + t > -1", end=2, analysis={"method": method}))
    assert result.converged
    assert result.system.pf == pytest.approx(1, abs=0.02)
    assert result.system.beta < -2


def test_a_study_with_nothing_random_is_exact():
    for limit, pf in ((3, 1), (5, 0)):
        result = analyze(study({}, f"2*t > {limit}", end=2))
        assert result.converged
        assert (result.system.pf_lower, result.system.pf, result.system.pf_upper) == (pf, pf, pf)


def test_a_mean_that_fails_gives_a_negative_beta():
    assert analyze(study(1, "x1 > -1")).system.beta == pytest.approx(-1, abs=0.05)


def test_an_inequality_that_allows_equality_counts_it():
    assert analyze(study(1, "max(x1, 0) <= 0")).system.pf == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "kriging"])
def test_nan_is_refused_with_the_formula_and_the_point(method):
    with pytest.raises(InvalidStudy, match=r"limit_state.g1.fails_when: .*sqrt\(x\) > 2.*x = -"):
        analyze(study({"x": normal(2, 1)}, "sqrt(x) > 2", analysis={"method": method}))


def test_nan_where_no_sample_goes_is_no_obstacle():
    assert_holds(analyze(study({"x": normal(8, 1)}, "sqrt(x) > sqrt(12)")).system, sf(4))


@pytest.mark.parametrize(("budget", "limit"), [("max_calls", 3000), ("max_samples", 500)])
@pytest.mark.parametrize("method", ["auto", "monte_carlo", "subset"])
def test_a_budget_ends_sampling(method, budget, limit):
    result = analyze(study(2, "x1 + x2 > 3", analysis={"method": method, budget: limit}))
    assert (result.converged, result.stop_reason) == (False, budget)
    assert (result.model_calls if budget == "max_calls" else result.samples) <= limit
    assert_holds(result.system, sf(3 / 2**0.5))


def test_a_simulator_can_be_sampled_directly_and_its_failures_widen_the_interval():
    def run(crashes):
        def model(x1):
            if crashes and int(abs(x1) * 1e6) % 50 == 0:
                raise RuntimeError("diverged")
            return {"y": x1}

        simulator = Simulator(model)
        fields = study(
            1,
            "y > 0.5",
            model={"outputs": ["y"]},
            analysis={"method": "monte_carlo", "tolerance": 0.1},
        )
        result = analyze(fields, simulator=simulator)
        assert result.model_calls == len(simulator.points)
        assert result.system.pf_lower <= sf(0.5) <= result.system.pf_upper
        return result

    sound, flaky = run(False), run(True)
    assert flaky.failed_calls > 0
    assert flaky.system.pf_upper - flaky.system.pf > sound.system.pf_upper - sound.system.pf
    assert "diverged" in flaky.warnings[-1]


def test_a_seed_fixes_the_result_whatever_the_threads(monkeypatch):
    fields, results = example("corroded_beam", analysis={"tolerance": 0.005}), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OUTLAST_THREADS", threads)
        parallel._pool.cache_clear()
        results.append(analyze(fields, 3))
    assert parallel._pool.cache_info().currsize == 1  # the blocks were large enough for threads
    assert results[0] == results[1]
    assert analyze(fields, 4).system.pf != results[0].system.pf


def test_separate_regions_have_components_of_their_own():
    result = analyze(study(2, "abs(x1) + 0.1*x2 > 4.5"))
    assert_holds(result.system, 2 * sf(4.5 / 1.01**0.5))
    assert result.samples < 30_000


def test_sampling_hears_of_cancellation():
    class Impatient(Monitor):
        def check(self):
            raise Cancelled

    with pytest.raises(Cancelled):
        analyze(example("quadratic"), monitor=Impatient())


def test_the_fast_path_matches_plain_double_precision():
    truss = build(example("two_bar_truss", time={"nodes": 961}))
    g = LimitStateFunction(truss, truss.nominal_design, FormulaMargins(inequalities(truss)))
    u = g.inputs.draw(200, np.random.default_rng(0))
    v = g.inputs.values(u)
    force = v["H"] / (2 * 0.894427) + v["V"] / (2 * 0.447214)
    plain = (np.pi**3 * v["E"] * 5.29e-3**4 / (4 * 0.33541**2) - force).min(axis=1)
    assert g.single_suffices
    assert g.worst(u)[:, 1] * g.scales[1] == pytest.approx(plain, abs=0.01)


def test_single_precision_is_not_used_where_it_would_matter():
    load = {"kind": "gaussian", "mean": 1e7, "std": 1, "length": 0.01}
    built = build(study({}, "S > 1e7 + 4", end=1, process={"S": load}))
    assert not LimitStateFunction(built, {}, FormulaMargins(inequalities(built))).single_suffices


def test_a_batch_size_that_would_do_nothing_is_refused():
    with pytest.raises(InvalidStudy, match=r"analysis\.batch"):
        analyze(example("quadratic", analysis={"batch": 4}))


@pytest.mark.parametrize("method", ["auto", "importance", "subset", "kriging"])
def test_members_keep_their_pf_when_the_system_cannot_fail(method):
    tables = {"system": {"fails_when": "g1 and g2"}, "analysis": {"method": method}}
    result = analyze(study(1, "x1 > 2", "x1^2 < -1", **tables))
    assert (result.system.pf, result.stop_reason) == (0, "no_failure_found")
    assert 0 < result.system.pf_upper <= bound_without_failure(result)
    assert_holds(result.limit_states["g1"], sf(2))


def test_subset_simulation_resolves_a_rarer_limit_state_that_has_a_target():
    fields = study(
        2,
        "x1 + 0.1*t > 3",
        "x2 + sin(t) > 5.5",
        end=5,
        analysis={"method": "subset", "tolerance": 0.15},
    )
    fields["limit_state"]["g2"]["max_pf"] = 1e-6
    rare = analyze(fields).limit_states["g2"]
    assert rare.pf == pytest.approx(sf(4.5), rel=0.25)
    assert rare.cumulative[-1] == rare.pf and not rare.target.met


def test_a_sustained_load_meets_the_structure_as_it_is_when_the_load_ends():
    load = {"kind": "pulse", "rate": 1, "mean": 0, "std": 1}
    fields = study(1, "S > 8 - 0.45 * t + 0 * x1", end=10, process={"S": load})
    # So rare a failure is as likely as the expected number of loads that cause it.
    times = np.linspace(0, 10, 10_001)
    exceeds = sf(8 - 0.45 * times)
    assert_holds(analyze(fields).system, exceeds.mean() * 10 + exceeds[-1])


def test_pulses_that_must_coincide():
    # The first values of two sustained loads, and each change in either,
    # give their sum one chance to pass the level; so rare a level is hardly ever passed twice.
    level, changes = 7.0, 2 * 2 * 10
    pulse = {"kind": "pulse", "rate": 2, "mean": 0, "std": 1}
    fields = study(0, f"a + b > {level}", end=10, process={"a": pulse, "b": pulse})
    other = np.linspace(-9, 9, 4001)
    over = stats.norm.sf(level - other)
    crossing = stats.norm.pdf(other) * np.gradient(other) @ (over * (1 - over))
    upper = stats.norm.sf(level / 2**0.5) + changes * crossing
    result = analyze(fields)
    assert result.converged and result.samples < 40_000 and result.time_nodes < 70
    assert 0.97 * upper < result.system.pf_upper and result.system.pf_lower < 1.02 * upper
