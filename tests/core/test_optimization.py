import itertools

import numpy as np
import pytest
from scipy import optimize as scipy_optimize
from scipy import stats

from outlast_core.context import Context
from outlast_core.cost.pricing import Pricing
from outlast_core.errors import InvalidStudy
from outlast_core.methods.base import Run
from outlast_core.methods.direct import Direct
from outlast_core.optimization import least_cost, sqp
from outlast_core.optimization.inner import InnerSolver
from outlast_core.optimization.problem import DesignProblem
from outlast_core.study import build
from tests.studies import REFERENCES, Simulator, analyze, example, normal, optimize, study

sf, isf = stats.norm.sf, stats.norm.isf


def member(target=None, size=None, fails_when="x1 > d", end=None, **tables):
    fields = study(1, fails_when, end=end, **({"cost": {"initial": "d"}} | tables))
    fields["design"] = {"d": size or {"lower": 0, "upper": 8}}
    fields["limit_state"]["g1"] |= target or {}
    return fields


def brute_force(name, design):
    fields = example(name, analysis={"method": "monte_carlo", "tolerance": 0.015})
    for key, value in design.items():
        fields["design"][key]["value"] = value
    return analyze(fields, seed=99)


@pytest.mark.parametrize(
    ("name", "inner", "outer", "within"),
    [
        ("static_design", "kriging", "auto", 0.003),
        ("static_design", "auto", "ego", 0.01),
        ("static_design", "auto", "pso", 0.01),
        ("time_dependent_design", "auto", "sqp", 0.003),
        ("side_impact_design", "auto", "auto", 0.003),
    ],
)
def test_the_reference_optimum_is_found_and_meets_its_targets(name, inner, outer, within):
    check_the_reference_optimum(name, inner, outer, within)


def check_the_reference_optimum(name, inner, outer, within):
    result = optimize(example(name, analysis={"method": inner}, optimization={"method": outer}))
    assert result.converged and result.feasible
    assert result.cost.total == pytest.approx(REFERENCES[name]["cost"], rel=within)
    assert inner != "kriging" or result.model_calls <= REFERENCES[name]["goal_calls"]
    for mode in brute_force(name, result.design).limit_states.values():
        assert mode.pf <= 1.05 * mode.target.max_pf


@pytest.mark.parametrize("outer", ["sqp", "ego", "pso"])
@pytest.mark.parametrize("inner", ["auto", "kriging"])
def test_risk_is_balanced_against_cost(inner, outer):
    cost = {"initial": "d", "failure": {"system": 1e4}}
    result = optimize(member(cost=cost, analysis={"method": inner}, optimization={"method": outer}))
    best = scipy_optimize.minimize_scalar(lambda d: d + 1e4 * sf(d), bounds=(0, 8))
    d = result.design["d"]
    assert d + 1e4 * sf(d) == pytest.approx(best.fun, rel=0.002)
    assert result.cost.total == pytest.approx(best.fun, rel=0.004)
    assert result.path[-1].design == result.design


def test_a_rare_target_and_a_price_act_together():
    result = optimize(member({"min_beta": 5.2}, cost={"initial": "d", "failure": {"system": 1e4}}))
    assert result.design["d"] == pytest.approx(5.2, abs=0.01)


def test_a_system_target_is_shared_between_its_members():
    fields = study(2, "x1 > a", "x2 > b", system={"fails_when": "g1 or g2", "max_pf": 0.002})
    fields |= {"design": {n: {"lower": 1, "upper": 6} for n in "ab"}, "cost": {"initial": "a + b"}}
    assert list(optimize(fields).design.values()) == pytest.approx([isf(0.001)] * 2, abs=0.06)


def test_a_target_for_each_year_binds_in_the_worst_year():
    result = optimize(member({"max_pf": 0.01, "per": "period"}, fails_when="x1 + 0.3*t > d", end=4))
    truth = scipy_optimize.brentq(
        lambda d: 1 - stats.norm.cdf(d - 1.2) / stats.norm.cdf(d - 0.9) - 0.01, 2, 6
    )
    assert result.design["d"] == pytest.approx(truth, abs=0.025)
    assert result.limit_states["g1"].target.per_period


@pytest.mark.parametrize("outer", ["auto", "pso", "ego"])
def test_integers_choices_and_constraints(outer):
    sizes = [0.8, 1.1, 1.7, 2.6]
    fields = study({"S": normal(10, 2)}, "S > n*a", optimization={"method": outer})
    fields["limit_state"]["g1"]["min_beta"] = 3
    fields["design"] = {"n": {"lower": 1, "upper": 25, "integer": True}, "a": {"choices": sizes}}
    fields |= {
        "cost": {"initial": "n * (a^1.5 + 0.1)"},
        "constraint": {"room": {"require": "n <= 15"}},
    }
    allowed = [(n, a) for n, a in itertools.product(range(1, 16), sizes) if n * a >= 16]
    n, a = min(allowed, key=lambda pair: pair[0] * (pair[1] ** 1.5 + 0.1))
    result = optimize(fields)
    assert result.design == {"a": a, "n": n}
    assert result.feasible and result.constraints == {"room": 0}


def test_a_continuous_constraint_is_met_exactly():
    result = optimize(member({"min_beta": 2}, constraint={"least": {"require": "d^2 >= 10"}}))
    assert result.feasible
    assert 10 <= result.design["d"] ** 2 < 10.01


@pytest.mark.parametrize("outer", ["sqp", "ego", "pso"])
def test_an_infeasible_problem_returns_the_nearest_design_marked(outer):
    result = optimize(
        member({"min_beta": 3}, {"lower": 0, "upper": 2}, optimization={"method": outer})
    )
    assert (result.feasible, result.converged, result.stop_reason) == (False, False, "infeasible")
    assert result.design["d"] == pytest.approx(2, abs=0.02)
    assert not result.limit_states["g1"].target.met


def test_the_front_trades_cost_against_pf():
    result = optimize(member(size={"lower": 1, "upper": 4}, optimization={"method": "nsga2"}))
    costs, pfs = np.array([(point.cost, point.pf) for point in result.front]).T
    assert len(costs) >= 8 and costs[0] < 1.1 and costs[-1] > 3.8
    assert np.all(np.diff(costs) > 0)
    assert pfs == pytest.approx(sf(costs), rel=0.06)


def test_a_higher_discount_rate_buys_less_safety_and_the_sweep_shares_its_calls():
    def run(rates):
        cost = {"initial": "d", "failure": {"system": 1e3}, "discount_rate": 0.05}
        simulator = Simulator(lambda x1, t: {"y": x1 + 0.1 * t})
        model = {"inputs": ["x1", "t"], "outputs": ["y"]}
        tables = {"cost": cost, "model": model, "optimization": {"discount_rates": rates}}
        return optimize(member(fails_when="y > d", end=20, **tables), simulator=simulator)

    alone, swept, years = run([]), run([0, 0.2]), np.arange(1, 21)
    assert swept.model_calls <= alone.model_calls + 2
    for point in swept.sweep:

        def cost(d, rate=point.discount_rate):
            return d + 1e3 * np.diff(sf(d - 0.1 * years), prepend=0) @ (1 + rate) ** -years

        assert point.optimum.design["d"] == pytest.approx(
            scipy_optimize.minimize_scalar(cost, bounds=(2, 8)).x, abs=0.06
        )


@pytest.mark.parametrize("outer", ["sqp", "ego", "pso", "nsga2"])
def test_a_budget_of_designs_ends_the_search(outer):
    result = optimize(
        example("static_design", optimization={"method": outer, "max_cost_evaluations": 6})
    )
    assert not result.converged
    assert any("max_cost_evaluations" in warning for warning in result.warnings)
    assert result.cost_evaluations <= 6


@pytest.mark.parametrize("budget", [1, 2, 40])
@pytest.mark.parametrize("outer", ["sqp", "nsga2"])
def test_the_last_checks_are_within_the_budget_of_designs(outer, budget):
    optimization = {"method": outer, "max_cost_evaluations": budget}
    result = optimize(member({"min_beta": 2}, {"lower": 1, "upper": 4}, optimization=optimization))
    assert 1 <= result.cost_evaluations <= budget


def renewed(shape, **tables):
    cost = {
        "failure": {"system": 20},
        "discount_rate": 0.04,
        "maintenance": {"interval": "T", "cost": 1, "redraw": ["life"]},
    }
    random = {"life": {"distribution": "weibull", "shape": shape, "scale": 40}}
    design = {"T": {"lower": 5, "upper": 60, "value": 20}}
    return study(random, "age > life", end=60, cost=cost, design=design, **tables)


@pytest.mark.parametrize(
    ("shape", "outer", "interval", "cost"),
    [(3, "auto", 12, 2.274), (0.8, "sqp", 60, 8.034)],
)
def test_an_interval_lands_on_the_cheap_side_of_a_jump_in_cost(shape, outer, interval, cost):
    result = optimize(renewed(shape, optimization={"method": outer}))
    assert result.converged and result.design == {"T": interval}
    assert result.cost.total == pytest.approx(cost, rel=0.015)


def test_the_design_that_is_printed_is_the_one_that_was_priced():
    result = optimize(member({"min_beta": 2}, constraint={"least": {"require": "d^2 >= 11"}}))
    printed = float(f"{result.design['d']:.6g}")
    assert result.design["d"] == result.cost.total == printed
    assert printed**2 >= 11


def test_a_search_that_is_still_improving_at_its_cap_has_not_converged(monkeypatch):
    valley = "1 + 100*(b - a^2)^2 + (1 - a)^2"
    design = {"a": {"lower": -2, "upper": 2, "value": -1.5}, "b": {"lower": -1, "upper": 3}}
    tables = {"analysis": {"method": "form"}, "optimization": {"method": "sqp"}}
    fields = study(1, "x1 > 3", design=design, cost={"initial": valley}, **tables)
    assert optimize(fields).cost.total == pytest.approx(1, abs=0.01)
    monkeypatch.setattr(least_cost, "_MOST_FINE_ROUNDS", 1)
    monkeypatch.setattr(sqp.local_search, "__defaults__", (3, ()))
    result = optimize(fields)
    assert (result.converged, result.stop_reason) == (False, "max_iterations")


def test_released_names_stay_importable():
    from outlast_core.optimization.appraisal import Landscape

    from outlast_core.optimization.objective import Objective

    assert Landscape is Objective


@pytest.mark.parametrize(("inner", "calls"), [("kriging", 7), ("auto", 50_000)])
def test_a_budget_of_calls_ends_the_search(inner, calls):
    result = optimize(
        example("time_dependent_design", analysis={"method": inner, "max_calls": calls})
    )
    assert (result.converged, result.stop_reason) == (False, "max_calls")
    assert result.model_calls <= calls
    for mode in result.limit_states.values():
        assert not mode.target.met or mode.pf_upper <= mode.target.max_pf


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        (example("quadratic"), "design"),
        (member(cost={"initial": 3}), "cost"),
        (member(size={"choices": [1, 2]}, optimization={"method": "sqp"}), "optimization.method"),
    ],
)
def test_what_cannot_be_optimized_is_refused(fields, field):
    with pytest.raises(InvalidStudy) as refusal:
        optimize(fields)
    assert refusal.value.problems[0].field == field


@pytest.mark.parametrize("seed", [1, 2])
def test_the_cost_of_failure_has_a_slope_where_a_margin_runs_away(seed):
    """A crack grows without bound as its damage nears 1, and is held at 50. It passes 20 at a
    damage of 1 - sqrt(0.1 / 20), so hardly any sample has a margin near zero."""
    crack = "min(50, 0.1 / max(1 - exp(0.5*x1) / d, 1e-9)^2) > 20"
    fields = member(
        size={"lower": 3, "upper": 9, "value": 5},
        fails_when=crack,
        cost={"initial": "d", "failure": {"system": 500}},
        optimization={"method": "sqp"},
    )

    def risk(d):
        return 500 * sf(2 * np.log(d * (1 - np.sqrt(0.1 / 20))))

    run = Run(build(fields), Context(seed), optimizing=True)
    method = Direct(run)
    problem = DesignProblem(run, run.study, Pricing(run, method))
    start = problem.space.point({"d": 5.0})
    objective = InnerSolver(problem, method).objective([start], fine=True)
    slope = objective.gradients(start, [0])[0, 0] / (9 - 3) - 1
    assert slope == pytest.approx((risk(5.001) - risk(4.999)) / 0.002, rel=0.1)
    assert objective(start).risk == pytest.approx(risk(5), rel=0.08)
