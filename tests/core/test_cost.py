import numpy as np
import pytest
from scipy import stats

from tests.studies import analyze, assert_holds, normal, study

sf = stats.norm.sf
YEARS = np.arange(1, 11)
DISCOUNTS = 1.05**-YEARS
CUMULATIVE = sf(3 - 0.2 * YEARS)
FIRST = np.diff(CUMULATIVE, prepend=0)


def priced(fails_when="x1 + 0.2*t > 3", random=1, end=10, process=None, **cost):
    tables = {"cost": {"discount_rate": 0.05} | cost, "analysis": {"tolerance": 0.01}}
    if "discount_schedule" in cost:
        del tables["cost"]["discount_rate"]
    return analyze(study(random, fails_when, end=end, process=process or {}, **tables))


def test_certain_terms_match_closed_forms():
    cost = priced(initial=7, operation="2 + t^2", end_of_life=-3).cost
    running = DISCOUNTS * (2 + (YEARS**3 - (YEARS - 1) ** 3) / 3)
    assert [period.operation for period in cost.periods] == pytest.approx(running)
    assert cost.end_of_life == pytest.approx(-3 * 1.05**-10)
    assert cost.total == pytest.approx(7 + running.sum() - 3 * 1.05**-10)


def test_a_schedule_of_rates_compounds_and_its_last_rate_holds():
    cost = priced(operation=1, discount_schedule=[0.1, 0.0, 0.02], end=4.5).cost
    factors = [1 / 1.1, 1 / 1.1, 1 / 1.1 / 1.02, 1 / 1.1 / 1.02**2, 1 / 1.1 / 1.02**3]
    assert [period.discount_factor for period in cost.periods] == pytest.approx(factors)
    assert cost.operation == pytest.approx(sum(factors) - factors[-1] / 2)


@pytest.mark.parametrize(
    ("cost", "charged"),
    [
        ({"failure": {"system": 100}}, 100 * FIRST * DISCOUNTS),
        ({"failure": {"g1": "100 - 5*t"}}, (100 - 5 * YEARS) * FIRST * DISCOUNTS),
        ({"failure": {"system": 100}, "charging": "cumulative"}, 100 * CUMULATIVE * DISCOUNTS),
        (
            {"failure": {"system": 100}, "period": 5},
            100 * np.diff(CUMULATIVE[4::5], prepend=0) * DISCOUNTS[:2],
        ),
    ],
)
def test_failure_is_charged_by_period(cost, charged):
    result = priced(**cost).cost
    assert [period.failure for period in result.periods] == pytest.approx(charged, abs=0.06)
    assert sum(result.failure_by_mode.values()) == pytest.approx(result.total)
    assert abs(result.total - charged.sum()) < result.total_upper - result.total_lower


def test_failure_at_the_start_falls_in_the_first_period():
    cost = priced("x1 - t > 1", failure={"system": 10}).cost
    assert cost.periods[0].failure == pytest.approx(cost.total)
    assert cost.total == pytest.approx(10 * sf(1) / 1.05, rel=0.01)


def test_a_static_failure_is_charged_to_one_period():
    assert priced("x1 > 1", end=None, failure={"system": 10}).cost.total == pytest.approx(
        10 * sf(1) / 1.05, rel=0.01
    )


@pytest.mark.parametrize(
    ("redraw", "pf"), [([], sf(2.2)), (["x1"], 1 - (1 - sf(2.2)) ** 2 * (1 - sf(2.6)))]
)
def test_renewal_resets_age_and_may_draw_a_new_part(redraw, pf):
    result = priced(
        "x1 + 0.2*age > 3", maintenance={"interval": 4, "cost": "5 + t", "redraw": redraw}
    )
    assert result.cost.maintenance == pytest.approx(9 * 1.05**-4 + 13 * 1.05**-8)
    assert_holds(result.system, pf)


def test_renewal_restarts_wear():
    wear = {"W": {"kind": "gamma", "shape": 1, "scale": 1}}
    result = priced("W > 9", {}, process=wear, maintenance={"interval": 5, "cost": 1})
    assert_holds(result.system, 1 - stats.gamma(5).cdf(9) ** 2)


def test_an_inspection_repairs_what_it_detects():
    inspection = {
        "interval": 6,
        "cost": 2,
        "damage": "rate*age",
        "threshold": 6,
        "detection": 0.7,
        "repair_cost": 30,
    }
    result = priced("rate*age > 12", {"rate": normal(1, 0.2)}, inspection=inspection)
    assert result.cost.inspection == pytest.approx(2 * 1.05**-6)
    assert result.cost.repair == pytest.approx(30 * 0.7 * 0.5 * 1.05**-6, rel=0.01)
    # A rate over 1.2 fails by year 10 unless it is caught; over 2 it fails before the inspection.
    assert_holds(result.system, 0.3 * sf(1) + 0.7 * sf(5))
