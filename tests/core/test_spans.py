"""Corrections of a free run that differ between the first periods and the whole life."""

from dataclasses import replace

import numpy as np
import pytest

from outlast_core.methods.dynamics.discrepancy import fitted_discrepancy
from outlast_core.methods.dynamics.histories import Lives, WorstCase
from outlast_core.methods.dynamics.identification.signals import Signals, Statics
from outlast_core.methods.dynamics.spans import WHOLE_LIFE, Offsets, Span, span_ends
from outlast_core.methods.dynamics.surrogate import Correction
from tests.core.test_memory import fields
from tests.studies import build

INSTANTS = (64, 16, 4)  # in each span


def drawn(seed, size_of_errors):
    rng = np.random.default_rng(seed)
    margins = rng.standard_normal((200, INSTANTS[0])).cumsum(axis=1)
    least = np.array([margins[:, :count].min(axis=1) for count in INSTANTS])
    means, deviations = size_of_errors * rng.standard_normal((2, *least.shape))
    return margins, Offsets(least, means, np.abs(deviations))


@pytest.mark.parametrize("shift", [0, -2, 2])
def test_the_lifes_least_margin_has_its_own_correction_whatever_the_others(shift):
    margins, offsets = drawn(1, size_of_errors=3)
    expected = offsets.least[0] + offsets.means[0] + shift * offsets.deviations[0]
    assert offsets.added_to(margins, shift).min(axis=1) == pytest.approx(expected)


def test_a_span_that_stays_clear_of_the_next_has_its_own_correction():
    margins, offsets = drawn(2, size_of_errors=0.05)
    apart = (np.diff(offsets.least, axis=0) > 0.5).all(axis=0)
    corrected = offsets.added_to(margins)[apart]
    assert apart.sum() > 30
    for span, count in enumerate(INSTANTS):
        expected = (offsets.least + offsets.means)[span, apart]
        assert corrected[:, :count].min(axis=1) == pytest.approx(expected)


def test_a_late_run_away_does_not_fail_a_life_at_its_start():
    margins = np.array([[1.0, 0.9, 0.5, -np.inf]])
    offsets = Offsets(np.array([[-np.inf], [0.9]]), np.array([[-5.0], [0.0]]), np.zeros((2, 1)))
    assert (offsets.added_to(margins) < 0).tolist() == [[False, False, False, True]]


def test_a_free_run_that_blows_up_is_in_doubt_until_an_answer_bears_that_out():
    rng, margins = np.random.default_rng(0), np.array([-1e6, -1.0])
    process = fitted_discrepancy(rng.standard_normal((20, 2)), 0.01 * rng.standard_normal(20))
    case = WorstCase(margins, np.zeros(2, int), np.ones(2), np.zeros((2, 2)), margins < -100)
    doubting = Correction(process, 1.0, 0.05, np.inf, trusts_run_aways=False)
    assert (margins / doubting.predict(case)[1] < -3).tolist() == [False, True]
    assert np.all(margins / replace(doubting, trusts_run_aways=True).predict(case)[1] < -3)


def test_spans_end_with_periods():
    assert span_ends(build(fields(cost={"period": 0.025}))) == pytest.approx(
        [WHOLE_LIFE, 0.4, 0.1, 0.025]
    )
    assert span_ends(build(fields())) == [WHOLE_LIFE]


def test_a_target_for_each_period_tells_the_first_ones_apart():
    yearly = {"g": {"fails_when": "y > 1", "max_pf": 1e-3, "per": "period"}}
    ends = span_ends(build(fields(cost={"period": 0.05}, limit_state=yearly)))
    assert 20 * np.array(ends[1:]) == pytest.approx([8, 6, 4, 3, 2, 1])


def test_lives_with_instants_of_their_own_are_cut_at_the_same_time():
    clock = np.array([[0, 0.1, 0.2, 1], [0, 0.25, 0.5, 1]])
    load, statics = np.array([[1.0, 2, 3, 4], [5, 6, 7, 8]]), Statics(*np.zeros((2, 2, 0)))
    whole = Lives(Signals(clock.T, load.T[None], np.zeros(1)), statics, {"S": load, "k": 2.0})
    lives = Span(whole, 0.25).lives
    assert lives.values["S"].tolist() == lives.signals.loads[0].T.tolist() == [[1, 2, 3], [5, 6, 6]]
    assert Span(whole, WHOLE_LIFE).lives is whole
