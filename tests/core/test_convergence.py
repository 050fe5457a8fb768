"""The forecast of calls, and when learning gives up, on errors that follow a known course."""

from types import SimpleNamespace

import numpy as np
import pytest

from outlast_core.methods.learning.convergence import Convergence, true_calls_needed
from outlast_core.model.surrogates import Findings
from outlast_core.settings import Settings

SETTINGS = Settings(true_calls=False)
FIRST_CALLS, MOST_CALLS = 10, 1000


def followed(excess_at, last, noise_share=0.0, structure_at=lambda _: ()):
    """Each step's calls, its state, and whether the tolerance was then out of reach."""
    convergence = Convergence(SETTINGS, MOST_CALLS)
    convergence.restart(final=False)
    for calls in range(FIRST_CALLS, last + 1):
        findings = Findings(structure=frozenset(structure_at(calls)))
        bound = SimpleNamespace(
            excess=excess_at(calls),
            noise_share=noise_share,
            g=SimpleNamespace(conditional=False),
            surrogate=SimpleNamespace(findings=lambda findings=findings: findings),
        )
        yield calls, convergence.state(bound, calls, ()), convergence.out_of_reach


def given_up_at(excess_at, last=600, noise_share=0.0):
    steps = followed(excess_at, last, noise_share)
    return next((calls for calls, _, out_of_reach in steps if out_of_reach), None)


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_an_error_that_falls_as_a_power_is_forecast_to_end_where_it_does(rate):
    *_, (calls, state, _) = followed(lambda calls: (400 / calls) ** rate, 100)
    assert state.forecast.measured
    assert calls + state.forecast.by_learning == pytest.approx(400, rel=0.02)


def test_noise_is_forecast_to_fall_no_faster_than_the_error_of_a_mean():
    *_, (calls, state, _) = followed(lambda calls: (200 / calls) ** 2, 100, noise_share=0.9)
    assert calls + state.forecast.by_learning == pytest.approx(100 * 4**2, rel=0.05)


def test_a_run_that_will_end_within_its_calls_is_never_given_up():
    assert given_up_at(lambda calls: 800 / calls, last=800) is None


def test_an_error_that_stands_still_is_given_up_within_a_hundred_calls_of_being_measured():
    measured_at = next(n for n, state, _ in followed(lambda _: 5, 200) if state.forecast.measured)
    assert measured_at < given_up_at(lambda _: 5) <= measured_at + 100


@pytest.mark.parametrize(
    ("before", "after", "renewed"), [(30, 6, True), (12, 6, False), (100, 20, False)]
)
def test_only_a_steep_fall_to_a_small_error_renews_the_patience(before, after, renewed):
    """Under noise, the forecast stays hopeless in each case."""
    fall_at = 60
    calls = given_up_at(lambda calls: before if calls < fall_at else after, noise_share=0.9)
    assert (calls > fall_at + SETTINGS.patience) == renewed


def test_a_new_kind_of_fit_renews_the_patience_only_the_first_time():
    steps = followed(lambda _: 50, 600, structure_at=lambda calls: ["signs"] * (calls % 60 == 0))
    given_up = next(calls for calls, _, out_of_reach in steps if out_of_reach)
    assert given_up_at(lambda _: 50) < given_up == 60 + SETTINGS.patience + 1


def test_a_run_that_was_long_on_course_outlasts_a_level_stretch():
    def excess_at(calls):
        return 400 / calls * (20 if 120 <= calls < 220 else 1)

    assert given_up_at(excess_at, last=400) is None


def test_a_late_standstill_is_given_up_long_before_the_calls_double():
    stands_at = 400
    given_up = given_up_at(lambda calls: 800 / calls if calls < stands_at else 50, last=800)
    assert stands_at < given_up < stands_at + SETTINGS.most_patience + 10


@pytest.mark.parametrize(("period_limits", "an_option"), [(None, True), (np.array([0.01]), False)])
def test_true_calls_do_not_take_over_under_a_target_for_each_period(period_limits, an_option):
    scores = np.linspace(-3, 3, 50)[:, None].repeat(2, axis=1)
    bound = SimpleNamespace(
        g=SimpleNamespace(conditional=False),
        goals=SimpleNamespace(period_limits=period_limits),
        sample=SimpleNamespace(scores=scores, weights=np.full(scores.shape, 0.02)),
        allowed=np.full(2, 0.1),
    )
    assert np.isfinite(true_calls_needed(bound, Settings())) == an_option
