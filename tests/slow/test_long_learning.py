"""Runs of the default method that take hundreds of calls, or many seeds."""

import numpy as np
import pytest

from benchmarks.field_studies import load
from benchmarks.generated import Job, generate, run
from benchmarks.problems import closed_forms
from tests.core.test_rough_solvers import noise_at, sf
from tests.studies import REFERENCES, Simulator, analyze, assert_holds, example, optimize, study

pytestmark = pytest.mark.slow


def test_true_calls_finish_by_themselves_what_the_surrogate_cannot():
    """A ripple too fine to learn has a closed form: its phase is as good as uniform."""

    def model(x1, x2):
        return {"y": x1 + 0.07 * np.sin(300 * x2)}

    result = analyze(
        study(2, "y > 1.5", model={"outputs": ["y"]}, analysis={"tolerance": 0.02}),
        simulator=Simulator(model),
    )
    assert result.converged
    assert_holds(result.system, np.mean(sf(1.5 + 0.07 * np.sin(np.linspace(0, 2 * np.pi, 100)))))


def test_a_hopeless_optimization_stops_early_too():
    fields = study(
        2,
        "y > 3",
        design={"d": {"lower": -2, "upper": 2}},
        model={"outputs": ["y"]},
        system={"min_beta": 3},
        cost={"initial": "d"},
    )
    simulator = Simulator(lambda d, x1, x2: {"y": x1 - d + 0.4 * noise_at(d, x1, x2)})
    result = optimize(fields, simulator=simulator)
    assert not result.converged and result.model_calls < 250
    assert any("y scatters by" in warning for warning in result.warnings)


def test_a_random_field_of_two_hundred_inputs():
    """A lognormal stiffness along a beam; the logarithm of its geometric mean is normal."""
    along = np.linspace(0, 1, 200)
    field = np.linalg.cholesky(np.exp(-np.abs(along - along[:, None]) / 0.2))
    weights = along**2 / np.sum(along**2)

    def model(**x):
        return {"y": np.exp(0.3 * weights @ field @ [x[f"x{i + 1}"] for i in range(200)])}

    limit = np.exp(3 * 0.3 * np.linalg.norm(weights @ field))
    result = analyze(
        study(200, f"y > {limit}", model={"outputs": ["y"]}), simulator=Simulator(model)
    )
    assert result.converged and result.method == "kriging" and result.model_calls < 260
    assert_holds(result.system, sf(3))


@pytest.mark.parametrize("seed", range(101, 107))
def test_a_region_of_failure_between_the_calls_is_found(seed):
    """It holds a fifth of Pf, and no slope leads to it."""
    result = analyze(example("sine_wide", analysis={"method": "kriging"}), seed)
    assert result.converged
    assert_holds(result.system, REFERENCES["sine_wide"]["pf"])


def test_true_calls_do_not_take_over_just_after_a_surprise():
    result = analyze(example("four_branch", analysis={"method": "kriging", "tolerance": 0.02}), 21)
    assert result.converged
    assert_holds(result.system, REFERENCES["four_branch"]["pf"])


@pytest.mark.parametrize("seed", [61, 66])
def test_a_moving_peak_is_not_taken_for_a_rough_response_or_for_noise(seed):
    analysis = {"method": "kriging", "tolerance": 0.02}
    result = analyze(example("vibration_absorber", analysis=analysis), seed)
    assert result.converged
    assert_holds(result.system, REFERENCES["vibration_absorber"]["pf"])


def test_a_jump_that_the_first_calls_suggest_is_given_up():
    """Seven values of a sine leave a wide gap on the safe side."""
    result = analyze(example("sine_wide", analysis={"method": "kriging", "tolerance": 0.02}), 24)
    assert result.converged
    assert_holds(result.system, REFERENCES["sine_wide"]["pf"])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_miss_at_the_limit_is_not_made_up_for_by_tests_elsewhere(seed):
    problem = closed_forms()["passing_peak"]
    result = analyze(problem.fields | {"analysis": {"method": "kriging", "tolerance": 0.02}}, seed)
    assert result.converged
    assert_holds(result.system, problem.pf)


def test_one_lucky_call_at_the_limit_does_not_hide_noise():
    """Seven noisy answers to this study lie on a smooth curve, and one of them on the limit."""
    outcome = run(20019, "rough", "point")
    assert outcome.pf.held and not outcome.far_off


@pytest.mark.parametrize("seed", [2, 3])
def test_a_run_away_is_not_trusted_while_its_residuals_are_large(seed):
    field = load("runaway_crack")
    assert_holds(field.solve(seed).system, field.reference["pf"])


@pytest.mark.parametrize("seed", [24, 25])
def test_a_fit_that_lags_behind_a_run_away_is_not_trusted(seed):
    field = load("runaway_crack")
    assert_holds(field.solve(seed).system, field.reference["pf"])


def test_a_response_that_is_nearly_always_flat_gives_no_wild_fit():
    """Three quarters of its values are censored, and expectation propagation may then diverge."""
    outcome = run(50017, "rough", "kriging")
    assert (outcome.crash, outcome.far_off, outcome.pf.held) == ("", False, True)


def test_a_way_to_fail_is_found_along_one_of_nine_inputs():
    outcome = run(40010, "smooth", "kriging")
    assert (outcome.crash, outcome.converged, outcome.pf.held) == ("", True, True)


@pytest.mark.parametrize(
    ("seed", "kind", "route"),
    [
        pytest.param(70030, "smooth", "kriging", id="a hidden branch that needs the known load"),
        pytest.param(82380, "smooth", "kriging", id="a hidden branch along two skewed inputs"),
        pytest.param(82034, "smooth", "meta_is", id="a hidden branch beside the known one"),
        pytest.param(70043, "memory", "coupled", id="a rare branch behind two coupled rates"),
        pytest.param(90009, "smooth", "units", id="logarithms of an input that may be negative"),
        pytest.param(91108, "smooth", "kriging", id="a hidden branch seen at one far corner"),
        pytest.param(81018, "smooth", "point", id="a peak in time behind another branch"),
        pytest.param(
            *(81127, "smooth", "units"),
            id="a moving peak behind another branch, with thirteen inputs",
            marks=pytest.mark.xfail(reason="the fit rounds off the tip of the peak"),
        ),
        pytest.param(96121, "smooth", "kriging", id="a peak in a load that is nil at the median"),
        pytest.param(95023, "smooth", "point", id="a hidden branch in a redundant member"),
        pytest.param(90010, "rough", "point", id="a rare divergence with eleven inputs"),
        pytest.param(90011, "rough", "kriging", id="a rare yes with two branches"),
        pytest.param(92022, "rough", "kriging", id="a yes beyond a boundary that bends far out"),
        pytest.param(92026, "rough", "point", id="a jump on a resonance"),
        pytest.param(82240, "smooth", "meta_is", id="the corner beside a plane branch"),
        pytest.param(92115, "smooth", "trajectory", id="a hidden branch under a random limit"),
        pytest.param(70013, "rough", "point", id="a square beyond a floor"),
        pytest.param(70021, "rough", "meta_is", id="true calls beside a fairly sure region"),
        pytest.param(70026, "memory", "samples_reused", id="earlier runs far from the limit"),
        pytest.param(624, "memory", None, id="damage in few lives"),
    ],
)
def test_a_hard_study_converges_near_its_truth(seed, kind, route):
    outcome = run(seed, kind, route)
    assert (outcome.crash, outcome.converged) == ("", True)
    assert abs(outcome.pf.error) < 1.5 * outcome.tolerance


def test_a_hidden_branch_is_tested_where_it_meets_the_known_one():
    """It grows with the known load, and two fifths of Pf lie between the two."""
    job = Job(generate(82380), "kriging")
    result = analyze(job.fields, job.case.seed + 7)
    assert result.system.pf == pytest.approx(job.case.truth.pf.value, rel=0.15)


def test_a_first_period_that_is_the_worst_is_learnt_for_itself():
    """The life's failures are decided at a peak of the load in its eighth period."""
    outcome = run(81000, "smooth", "point")
    assert (outcome.crash, outcome.converged) == ("", True)
    assert abs(outcome.period.error) < outcome.tolerance


def test_a_jump_short_of_the_limit_hides_no_part_of_a_resonance():
    outcome = run(99197, "rough", "point")
    assert outcome.converged and abs(outcome.pf.error) < 3 * outcome.tolerance


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(99407, id="the other side of a limit, at the known peak"),
        pytest.param(99500, id="a peak beside failures that do not depend on time"),
    ],
)
def test_a_yes_that_comes_only_at_a_peak_in_time_is_found(seed):
    outcome = run(seed, "rough", "point")
    assert outcome.crash == ""
    assert outcome.pf.held and abs(outcome.pf.error) < 3 * outcome.tolerance
