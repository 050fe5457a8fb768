import numpy as np
import pytest
from scipy import stats

from outlast_core.context import Monitor
from outlast_core.errors import InvalidStudy, SimulatorError
from outlast_core.methods.learning import functions
from outlast_core.methods.registry import METHODS
from outlast_core.study.options import ANALYSIS_METHODS
from tests.studies import REFERENCES, Simulator, analyze, assert_holds, example, normal

QUADRATIC = REFERENCES["quadratic"]["pf"]
ONE_OF_EACH_MODEL = ["ak_mcs", "ak_sys", "mixed_ego", "two_level", "ners"]


def run(name, method, **analysis):
    return analyze(example(name, analysis={"method": method, **analysis}))


def quadratic(x1, x2, t):
    return {"y": x1**2 * x2 - 5 * x1 * t + (x2 + 1) * t**2}


def simulated(method, function=quadratic, trajectory=False, **analysis):
    fields = example(
        "quadratic",
        analysis={"method": method, **analysis},
        model={"outputs": ["y"], "trajectory": trajectory},
        limit_state={"g": {"fails_when": "y < 20"}},
    )
    simulator = Simulator(function)
    result = analyze(fields, simulator=simulator)
    assert result.model_calls == len(simulator.points)
    return result


def test_every_named_method_has_a_class():
    assert {"auto", *METHODS} == set(ANALYSIS_METHODS)


@pytest.mark.parametrize(
    ("name", "method", "most_calls"),
    [
        ("four_branch", "ak_mcs", 130),
        ("quadratic", "egra", 40),
        ("sine_wide", "ak_sys", 21 * 33),
        ("three_mode_system", "ak_sys", 25),
        ("sine_rare", "mixed_ego", 110),
        ("quadratic", "independent_ego", 160),
        ("quadratic", "ners", 100),
        ("three_mode_system", "mce", 20),
        ("quadratic", "two_level", 72),
        ("three_mode_system", "ipma", 16),
        ("side_impact_system", "ipma", 81),
    ],
)
def test_a_method_solves_its_example(name, method, most_calls):
    result = run(name, method)
    assert result.converged and result.method == method
    assert_holds(result.system, REFERENCES[name]["pf"])
    assert result.system.pf_upper - result.system.pf_lower < 0.15 * result.system.pf
    assert result.history[-1].model_calls == result.model_calls <= most_calls


@pytest.mark.parametrize(("nodes", "pf"), [(6, 0.002030), (21, 0.010009)])
def test_ak_sys_gives_the_papers_figures_on_its_grids(nodes, pf):
    result = analyze(example("sine_wide", analysis={"method": "ak_sys"}, time={"nodes": nodes}))
    assert_holds(result.system, pf)
    assert result.model_calls <= 30 * nodes


def test_ners_with_form_gives_the_dissertations_figure():
    result = run("quadratic", "ners", ners_solver="form")
    assert 1 - result.system.pf == pytest.approx(0.8309, abs=5e-4)
    assert result.model_calls < 60
    assert result.system.pf_lower is None and "no error estimate" in result.warnings[0]


def test_mixing_time_with_the_variables_saves_calls():
    mixed, apart = (run("quadratic", name).model_calls for name in ("mixed_ego", "independent_ego"))
    assert mixed < 0.7 * apart


def test_expected_feasibility_is_the_integral_that_defines_it():
    class Members:
        scores, deviations = np.array([0, 0.7, 2.5]), np.array([1, 3, 0.2])

    def integral(u, deviation):
        band = 2 * deviation
        belief = stats.norm(u * deviation, deviation)
        return belief.expect(lambda g: band - abs(g), lb=-band, ub=band)

    expected = list(map(integral, Members.scores, Members.deviations))
    assert functions.expected_feasibility(Members) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ONE_OF_EACH_MODEL)
def test_failed_calls_teach_nothing(method):
    def flaky(x1, x2, t):
        if int(1e6 * (x1 + t)) % 20 == 0:
            raise RuntimeError("no licence")
        return quadratic(x1, x2, t)

    result = simulated(method, flaky)
    assert result.converged
    assert_holds(result.system, QUADRATIC)


@pytest.mark.parametrize("seed", [3, 7])
def test_realizations_that_are_lost_by_chance_are_not_long_taken_for_a_region(seed):
    def flaky(x1, x2, t):
        if int(1e6 * x1) % 20 == 0:
            raise RuntimeError("no licence")
        return quadratic(x1, x2, t)

    changes = {"model": {"outputs": ["y"]}, "limit_state": {"g": {"fails_when": "y < 20"}}}
    fields = example("quadratic", analysis={"method": "two_level", "max_calls": 180}, **changes)
    result = analyze(fields, seed=seed, simulator=Simulator(flaky))
    assert result.converged
    assert_holds(result.system, QUADRATIC)


@pytest.mark.parametrize("method", ["mce", "two_level"])
def test_a_simulator_that_never_answers_is_reported(method):
    def broken(**_):
        raise RuntimeError("no licence")

    with pytest.raises(SimulatorError, match="no licence"):
        simulated(method, broken)


@pytest.mark.parametrize("method", ["egra", "ak_sys", "two_level"])
def test_a_trajectory_is_one_call(method):
    result = simulated(method, trajectory=True)
    assert_holds(result.system, QUADRATIC)
    assert result.converged and result.model_calls < 25


@pytest.mark.parametrize("method", ONE_OF_EACH_MODEL)
@pytest.mark.parametrize("budget", [1, 11])
def test_a_budget_gives_the_result_so_far(method, budget):
    result = simulated(method, max_calls=budget)
    assert result.stop_reason == "max_calls" and not result.converged
    assert result.model_calls <= budget
    assert result.system.pf_lower <= QUADRATIC <= result.system.pf_upper


def test_a_budget_that_ends_learning_still_gives_an_estimate():
    result = run("quadratic", "egra", max_calls=15)
    assert (result.stop_reason, result.model_calls) == ("max_calls", 15)
    assert result.system.pf == pytest.approx(QUADRATIC, rel=0.25)


@pytest.mark.parametrize("method", ["ak_mcs", "mixed_ego"])
def test_a_batch_keeps_workers_busy(method):
    class Batches(Monitor):
        sizes = ()

        def record(self, evaluations):
            self.sizes += (len(evaluations),)

    monitor = Batches()
    fields = example("quadratic", analysis={"method": method, "batch": 4})
    assert_holds(analyze(fields, monitor=monitor).system, QUADRATIC)
    assert np.median(monitor.sizes) >= 3


def test_earlier_calls_are_not_paid_for_again():
    class Record(Monitor):
        evaluations = ()

        def record(self, evaluations):
            self.evaluations += tuple(evaluations)

    record, fields = Record(), example("quadratic", analysis={"method": "egra"})
    first = analyze(fields, monitor=record)
    second = analyze(fields, seed=2, earlier=record.evaluations)
    assert second.reused_calls == first.model_calls > 4 * second.model_calls
    assert_holds(second.system, QUADRATIC)


def test_a_seed_fixes_the_result():
    assert run("quadratic", "two_level") == run("quadratic", "two_level")


def one_input(method, fails_when):
    return {
        "random": {"x": normal()},
        "limit_state": {"g": {"fails_when": fails_when}},
        "analysis": {"method": method},
    }


@pytest.mark.parametrize("method", ["ak_mcs", "ipma"])
def test_seeing_no_failure_is_not_convergence(method):
    result = analyze(one_input(method, "x^2 < -1"))
    assert result.system.pf == 0 < result.system.pf_upper
    assert result.stop_reason == "no_failure_found" and not result.converged


@pytest.mark.parametrize("method", ["ak_mcs", "mce"])
def test_a_rare_event_is_found(method):
    result = analyze(one_input(method, "x + 0.1*sin(x) > 5"))
    assert_holds(result.system, stats.norm.sf(5.0928578))
    assert result.converged


def test_a_rule_that_is_met_too_soon_is_not_convergence(monkeypatch):
    monkeypatch.setattr(
        METHODS["ak_mcs"], "unfinished", lambda _, members: members.bound.allowed < 0
    )
    result = run("four_branch", "ak_mcs")
    assert result.model_calls < 20
    assert not result.converged and "use kriging" in result.warnings[-1]


def test_noise_does_not_keep_learning_going_for_ever():
    noise = np.random.default_rng(0)
    simulator = Simulator(lambda x: {"y": x + 0.003 * noise.standard_normal()})
    fields = one_input("ak_mcs", "y > 2") | {"model": {"outputs": ["y"]}}
    result = analyze(fields, simulator=simulator)
    assert result.model_calls < 100 and "was not met" in result.warnings[0]
    assert_holds(result.system, stats.norm.sf(2))


@pytest.mark.parametrize("method", ["mce", "ipma"])
def test_a_region_without_answers_widens_the_interval(method):
    def model(x):
        if x > 1.5:
            raise RuntimeError("diverged")
        return {"y": x}

    fields = one_input(method, "y < -1") | {"model": {"outputs": ["y"]}}
    result = analyze(fields, simulator=Simulator(model))
    assert result.system.pf_upper > stats.norm.cdf(-1) + 0.5 * stats.norm.sf(1.5)
    assert not result.converged and result.model_calls < 30


def test_a_formula_without_a_value_is_named():
    with pytest.raises(InvalidStudy, match=r"limit_state\.g.*NaN at"):
        analyze(one_input("ipma", "sqrt(x) > 2"))


def test_extreme_value_methods_give_no_curves():
    result = run("quadratic", "two_level")
    assert not result.system.cumulative and not result.system.hazard


PRICED = {"cost": {"failure": {"system": 100}}}
TRAJECTORY = {
    "model": {"outputs": ["y"], "trajectory": True},
    "limit_state": {"g": {"fails_when": "y < 0"}},
}


@pytest.mark.parametrize(
    ("method", "name", "tables", "reason"),
    [
        ("form", "two_bar_truss", {}, "H is a random process"),
        ("phi2", "four_branch", {}, r"needs a \[time\]"),
        ("phi2", "drifting_system", {}, "smooth Gaussian"),
        ("ebud", "quadratic", {}, "geometric Brownian"),
        ("ebud", "drifting_system", {"time": {"nodes": 5}}, "continuous time"),
        ("ak_sys", "drifting_system", {}, "random process"),
        ("mixed_ego", "four_branch", {}, r"needs a \[time\]"),
        ("two_level", "quadratic", PRICED, "whole life only"),
        ("ners", "quadratic", TRAJECTORY, "single instants"),
        ("ners", "quadratic", {"limit_state": {"g": {"fails_when": "x1 > t and t > x2"}}}, "once"),
        ("ipma", "three_mode_system", {"system": {"fails_when": "g1 and g2"}}, "series"),
    ],
)
def test_a_misfit_is_refused_with_a_method_that_fits(method, name, tables, reason):
    with pytest.raises(InvalidStudy, match=f"analysis.method: {method} .*{reason}.*use .*kriging"):
        analyze(example(name, analysis={"method": method}, **tables))
