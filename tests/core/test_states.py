"""Failure probabilities and costs of studies with states, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.field_studies import load
from outlast_core.errors import InvalidStudy
from outlast_core.methods.registry import METHODS
from outlast_core.model.black_box import inequalities
from outlast_core.model.grid import time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.margins import FormulaMargins
from outlast_core.reliability.tilted_pulses import Tilt
from tests.studies import Simulator, analyze, api, assert_holds, build, normal, optimize, study

LOAD = {"kind": "gaussian", "mean": 6, "std": 1, "length": 1}
CORRELATIONS = {
    "squared_exponential": lambda r: np.exp(-r * r),
    "exponential": lambda r: np.exp(-r),
}
WEAR = {"D": {"initial": 0, "rate": "k"}}
RATE = {"k": normal(1, 0.2)}


def creep(pf, correlation="squared_exponential", end=5, **analysis):
    """The integral of a Gaussian load is normal."""
    variance = 2 * integrate.quad(lambda r: (end - r) * CORRELATIONS[correlation](r), 0, end)[0]
    limit = stats.norm(6 * end, np.sqrt(variance)).isf(pf)
    process, state = {"S": LOAD | {"correlation": correlation}}, {"D": {"initial": 0, "rate": "S"}}
    return study({}, f"D > {limit}", end=end, process=process, state=state, analysis=analysis)


@pytest.mark.parametrize(
    ("method", "correlation", "pf", "tolerance"),
    [
        ("monte_carlo", "squared_exponential", 0.05, 0.05),
        ("subset", "squared_exponential", 1e-7, 0.3),
        ("importance", "squared_exponential", 1e-7, 0.05),
        ("auto", "exponential", 1e-7, 0.05),
    ],
)
def test_every_sampler(method, correlation, pf, tolerance):
    result = analyze(creep(pf, correlation, method=method, tolerance=tolerance))
    assert result.converged
    assert_holds(result.system, pf)
    assert method == "subset" or result.samples < 100_000


def test_damage_from_short_storms():
    assert_holds(load("miner_storms_state", "analysis.tolerance=0.15").solve(1).system, 0.04187)


def test_a_peak_at_the_end_of_a_short_pulse():
    """It heats up within a pulse, and has cooled long before the next node."""
    storms = {"kind": "pulse", "rate": 1, "duration": 1e-6, "mean": 2, "std": 0.5}
    heat = {"T": {"initial": 0, "rate": "1e6*(S - T)"}}
    built = build(study({}, "T > 2", end=1, process={"S": storms}, state=heat))
    g = LimitStateFunction(built, {}, FormulaMargins(inequalities(built)))
    u = g.inputs.draw(6, np.random.default_rng(0))
    train = g.inputs.pulse_trains(u)["S"]
    peaks = -np.expm1(-1) * (train.sizes * (train.arrivals < 1)).max(axis=1)
    assert peaks.any()
    for halved in (False, True):
        (margin,) = g.node_margins(u, halved=halved).in_step
        assert 2 - margin.min(axis=1) == pytest.approx(peaks, rel=2e-3)


def test_the_grid_follows_a_swing_that_no_input_shows():
    """A sudden load doubles the static deflection."""
    swing = {"x": {"initial": 0, "rate": "v"}, "v": {"initial": 0, "rate": "2500*(k - x)"}}
    result = analyze(study(RATE, "x > 2.6", end=0.6, state=swing, analysis={"tolerance": 0.15}))
    assert_holds(result.system, stats.norm.sf(1.5))


def test_a_state_at_its_bound_never_passes_it():
    held = {"D": WEAR["D"] | {"upper": 1}}
    fields = study(RATE, "D > 1", end=1, state=held, analysis={"method": "monte_carlo"})
    fields["limit_state"] = {"past": {"fails_when": "D > 1"}, "at": {"fails_when": "D >= 1"}}
    found = analyze(fields).limit_states
    assert found["past"].pf == 0
    assert_holds(found["at"], 0.5)


def test_failure_is_not_spread_over_the_life_as_a_stationary_ones_is():
    result = analyze(creep(0.05))
    assert result.system.hazard[:3] == pytest.approx([0, 0, 0], abs=1e-4)
    assert (result.inputs["D"].kind, result.inputs["D"].mean) == ("state", pytest.approx(30))
    assert "D" not in result.importance


def test_inspection_repairs_what_it_finds():
    inspection = {"interval": 2, "damage": "D", "threshold": 2, "detection": 0.7, "repair_cost": 10}
    result = analyze(study(RATE, "D > 4.8", end=4, state=WEAR, cost={"inspection": inspection}))
    assert_holds(result.system, 0.3 * stats.norm.sf(1))
    assert result.cost.repair == pytest.approx(10 * 0.7 * 0.5, rel=0.02)


def test_the_optimum_for_a_rare_target():
    fields = creep(1e-6) | {"design": {"h": {"lower": 20, "upper": 60}}, "cost": {"initial": "h"}}
    (limit_state,) = fields["limit_state"].values()
    truth = float(limit_state["fails_when"].split(">")[1])
    limit_state |= {"fails_when": "D > h", "max_pf": 1e-6}
    assert optimize(fields).design["h"] == pytest.approx(truth, rel=0.003)


def test_the_best_interval_of_renewal():
    cost = {"maintenance": {"interval": "every", "cost": 1}, "failure": {"system": 100}}
    design = {"every": {"choices": [1, 2, 3, 6]}}
    result = optimize(study(RATE, "D > 3.6", end=6, state=WEAR, cost=cost, design=design))
    assert result.design == {"every": 2}
    assert result.cost.total == pytest.approx(2 + 100 * stats.norm.sf(4), rel=1e-3)


def test_a_state_as_an_input_of_a_model_and_beside_its_outputs():
    model = {"inputs": ["D", "R"], "outputs": ["y"]}
    fields = study(RATE | {"R": normal(8, 1)}, "y < D/2", end=4, state=WEAR, model=model)
    result = analyze(fields, simulator=Simulator(lambda D, R: {"y": R - D / 2}))
    assert (result.method, result.converged) == ("kriging", True)
    assert_holds(result.system, stats.norm.sf(4 / np.hypot(1, 0.8)))
    assert result.model_calls < 40


def test_a_trajectory_model_gets_a_states_whole_history():
    def check(D, S, t):
        assert pytest.approx(integrate.cumulative_trapezoid(S, t, initial=0), abs=2e-5) == D
        return {"y": D}

    storms = {"kind": "pulse", "rate": 2, "duration": 0.003, "mean": 1, "std": 0.1}
    simulator = Simulator(check)
    fields = study(
        {},
        "y > 0.01",
        end=2,
        process={"S": storms},
        state={"D": {"initial": 0, "rate": "S"}},
        model={"outputs": ["y"], "trajectory": True},
        analysis={"method": "monte_carlo", "max_samples": 48},
    )
    assert 0.2 < analyze(fields, simulator=simulator).system.pf < 0.9
    assert len(simulator.points) >= 48


@pytest.mark.parametrize(
    "method", sorted(METHODS.keys() - {"kriging", "meta_is", "monte_carlo", "subset", "importance"})
)
def test_methods_without_memory_name_one_that_fits(method):
    fields = study(RATE, "D > 4", end=4, state=WEAR, analysis={"method": method})
    with pytest.raises(InvalidStudy, match=f"{method} assumes .* D is a state; use auto"):
        api.check_fit(build(fields), optimizing=False)


def test_a_rate_without_a_value_is_named():
    fields = study(RATE, "D > 4", end=4, state={"D": {"initial": 0, "rate": "sqrt(k - 0.8)"}})
    with pytest.raises(InvalidStudy, match=r"state\.D\.rate: 'sqrt\(k - 0.8\)' gives NaN at k = "):
        analyze(fields)


@pytest.mark.parametrize(
    ("change", "tables", "words"),
    [
        ({"rate": None}, {}, r"\.rate: is required"),
        ({"initial": None}, {}, r"\.initial: is required"),
        ({"speed": 1}, {}, r"\.speed: unknown key"),
        ({"initial": "D"}, {}, r"\.initial: 'D' is a state"),
        (
            {"initial": "P"},
            {"process": {"P": {"kind": "formula", "value": "D"}}},
            r"\.initial: cannot depend",
        ),
        ({"lower": 1}, {}, r"\.initial: must not be below lower"),
        ({"lower": 0, "upper": 0}, {}, r"\.upper: must be above lower"),
        ({"upper": "t"}, {}, r"\.upper: 't' is the time"),
        ({}, {"time": None}, r": a state needs a \[time\] table"),
        ({}, {"time": {"end": 4, "nodes": 5}}, ": needs continuous time"),
    ],
)
def test_refusals(change, tables, words):
    with pytest.raises(InvalidStudy, match=rf"state\.D{words}"):
        build(study(RATE, "D > 4", end=4, state={"D": WEAR["D"] | change}) | tables)


@pytest.mark.parametrize("duration", [1e-3, None])
def test_a_tilted_stream_is_the_one_whose_density_is_claimed(duration):
    storms = {"kind": "pulse", "rate": 3, "duration": duration, "mean": 0, "std": 1}
    built = build(study({}, "S > 9", end=2, process={"S": storms}))
    inputs, tilt = Inputs(built, {}, time_grid(built, {})), Tilt("S", 1.3, 0.15)
    u = inputs.draw(20_000, np.random.default_rng(0))
    tilt.apply(inputs, u)
    train = inputs.pulse_trains(u)["S"]
    within = train.arrivals <= 2
    assert within.sum(axis=1).mean() == pytest.approx(7.8 + (duration is None), abs=0.06)
    assert train.sizes[within].mean() == pytest.approx(0.15, abs=0.01)
    assert train.sizes[within].std() == pytest.approx(1, abs=0.01)
    # Weighted back, every number is standard normal, those that the train ignores included.
    weights = np.exp(-tilt.log_density(inputs, u)) / len(u)
    assert weights.sum() == pytest.approx(1, abs=0.02)
    assert weights @ u == pytest.approx(0, abs=0.04)
    assert weights @ u**2 == pytest.approx(1, abs=0.07)


def test_creep_under_a_load_that_seldom_changes():
    """One large load that lasts does the damage, and it may be any of them."""
    rng, failures = np.random.default_rng(0), 0
    for _ in range(20):
        ends = np.minimum(rng.exponential(1.0, (100_000, 36)).cumsum(axis=1), 12)
        sizes = np.maximum(rng.standard_normal(ends.shape), 0)
        failures += np.sum((np.diff(ends, prepend=0) * sizes**2).sum(axis=1) > 50)
    load = {"S": {"kind": "pulse", "rate": 1, "mean": 0, "std": 1}}
    creep = {"D": {"initial": 0, "rate": "max(S, 0)^2"}}
    fields = study({}, "D > 50", end=12, process=load, state=creep, analysis={"tolerance": 0.1})
    result = analyze(fields, explains=False)
    assert result.converged
    assert result.samples < 60_000
    assert result.system.pf == pytest.approx(failures / 2e6, rel=0.12)
