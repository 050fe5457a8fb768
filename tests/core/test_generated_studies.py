"""The generator's brute force against closed forms, and Outlast against the brute force."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, signal, stats

from benchmarks import field_studies
from benchmarks.generated import KINDS, Job, Run, generate, run, summarize, truth
from benchmarks.generated.outputs import outputs_of
from benchmarks.generated.runs import compare, is_wrong
from benchmarks.generated.studies import Solver, Units
from benchmarks.generated.truth.brute_force import Truth, solve, utilizations
from benchmarks.generated.truth.expressions import evaluate, lag, vibration, with_definitions
from benchmarks.generated.truth.lives import Lives
from benchmarks.generated.truth.marginals import FAMILIES, Marginal, pearson
from benchmarks.generated.truth.problem import (
    Brownian,
    Gamma,
    Gaussian,
    Inspection,
    LimitState,
    Maintenance,
    Problem,
    Pulses,
    Roughness,
)
from benchmarks.generated.truth.tally import Probability
from benchmarks.problems import brownian_passage
from outlast_core import api
from outlast_core.study import build

STANDARD = Marginal("normal", 1.0, 0.0)
sf = stats.norm.sf


@pytest.fixture(autouse=True)
def no_kept_truths(monkeypatch, tmp_path):
    monkeypatch.setenv("OUTLAST_TRUTHS", str(tmp_path))


def problem(aim, *demands, timed=True, **parts):
    return Problem(aim, [LimitState((demand,)) for demand in demands], timed=timed, **parts)


def markov_passage(level, lengths):
    """For a stationary Ornstein-Uhlenbeck process, from its backward equation."""
    z, step = np.linspace(-6, level, 500, retstep=True)
    z = z[:-1]
    down, up = 1 / step**2 + z / (2 * step), 1 / step**2 - z / (2 * step)
    down[0] = 0
    generator = np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up)
    failing = 1 - linalg.expm(lengths * generator).sum(axis=1)
    return sf(level) + step * (stats.norm.pdf(z) @ failing + stats.norm.pdf(level) / 2)


def two_of_three(*limits):
    a, b, c = sf(limits)
    return a * b + a * c + b * c - 2 * a * b * c


def inspected_once(limit):
    """Wear k*age, found four times in five at mid-life if over 0.5, and then drawn anew."""
    late, early = sf((limit - 1) / 0.2), sf((2 * limit - 1) / 0.2)
    return early + 0.2 * (late - early) + 0.8 * (0.5 - early) * early


def mean_over_life(limit):
    variance = 2 * 0.2 * (1 - 0.2 * (1 - np.exp(-5)))
    return sf((limit - 1) / (0.3 * np.sqrt(variance)))


def storm_damage(limit):
    """Pulses that are too short to overlap: a Poisson sum of normal sizes."""
    counts = np.arange(1, 40)
    return stats.poisson.pmf(counts, 3) @ sf((limit / 1e-3 - counts) / (0.2 * np.sqrt(counts)))


CLOSED_FORMS = {
    "correlated and rare": (
        problem(
            1e-5,
            "abs(a + b)",
            timed=False,
            variables={"a": STANDARD, "b": STANDARD},
            correlations={("a", "b"): 0.5},
        ),
        lambda limit: 2 * sf(limit / 3**0.5),
    ),
    "two of three": (
        problem(1e-3, *"abc", timed=False, variables=dict.fromkeys("abc", STANDARD), needed=2),
        two_of_three,
    ),
    "a peak between nodes": (
        problem(
            1e-4,
            "a*(1 + exp(-((t - 0.37)/0.2)**2))",
            variables={"a": Marginal("normal", 0.1)},
            step=0.02,
        ),
        lambda limit: sf((limit / 2 - 1) / 0.1),
    ),
    "a smooth load": (  # Rice's bound, which is tight at this level
        problem(1e-5, "S", processes={"S": Gaussian(STANDARD, "squared_exponential", 0.3)}),
        lambda limit: sf(limit) + 2**0.5 / (2 * np.pi * 0.3) * np.exp(-(limit**2) / 2),
    ),
    "a Markov load": (
        problem(1e-3, "S", processes={"S": Gaussian(STANDARD, "exponential", 0.4)}),
        lambda limit: markov_passage(limit, 2.5),
    ),
    "renewed Brownian growth": (
        problem(1e-3, "S", processes={"S": Brownian(0.5, 0.3)}, maintenance=Maintenance(0.5)),
        lambda limit: 1 - (1 - brownian_passage(np.log(limit), 0.455, 0.3, 0.5)) ** 2,
    ),
    "renewed gamma wear": (
        problem(1e-3, "W", processes={"W": Gamma(8, 1.5)}, maintenance=Maintenance(0.6)),
        lambda limit: 1 - np.prod(stats.gamma.cdf(8 * limit, 8 * np.array([0.6, 0.4]) ** 1.5)),
    ),
    "lasting pulses": (
        problem(1e-2, "S", processes={"S": Pulses(STANDARD, 4)}),
        lambda limit: 1 - (1 - sf(limit)) * np.exp(-4 * sf(limit)),
    ),
    "inspection": (
        problem(
            1e-3,
            "k*age",
            variables={"k": Marginal("normal", 0.2)},
            inspection=Inspection(0.5, "k*age", 0.5, "0.8", ("k",)),
        ),
        inspected_once,
    ),
    "a running integral": (
        problem(
            1e-3,
            "integral(S, t)",
            processes={"S": Gaussian(Marginal("normal", 0.3), "exponential", 0.2)},
            memory="integral(load, t)",
        ),
        mean_over_life,
    ),
    "the integral of brief pulses": (
        problem(
            0.2,
            "integral(S, t)",
            processes={"S": Pulses(Marginal("normal", 0.2), 3, 1e-3)},
            memory="integral(load, t)",
        ),
        storm_damage,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_brute_force_meets_closed_forms(name):
    given, exact = CLOSED_FORMS[name]
    found = solve(given, np.random.default_rng(1))
    assert found.pf.error < 0.01
    expected = exact(*(limit for (limit,) in found.limits))
    assert found.pf.value == pytest.approx(expected, rel=3.5 * found.pf.error)
    assert found.pf.value == pytest.approx(given.aim, rel=0.3)


def test_the_worst_of_like_periods_is_not_the_noisiest():
    storms = problem(0.3, "S", processes={"S": Pulses(STANDARD, 3, 0.002, -9)}, period=0.1)
    found = solve(storms, np.random.default_rng(1))
    exact = -np.expm1(-0.3 * sf(found.limits[0][0]))
    assert found.worst_period.value == pytest.approx(exact, rel=2 * found.worst_period.error)


def test_the_filters_solve_their_equations():
    t = np.linspace(0, 1, 101)
    load = np.sin(9 * t) + t
    assert lag(load, 0.2, t) == pytest.approx(signal.lsim(([1], [0.2, 1]), load, t)[1], abs=1e-5)
    motion = signal.lsim(([400], [1, 4, 400]), load, t)[1]
    assert vibration(load, 20, 0.1, t) == pytest.approx(motion, abs=1e-4)


def test_pearsons_coefficient_is_that_of_two_lognormals():
    variance = np.log1p(0.4**2)
    exact = np.expm1(-0.6 * variance) / np.expm1(variance)
    assert pearson(*[Marginal("lognormal", 0.4)] * 2, -0.6) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("by_moments", [True, False])
def test_outlast_reads_each_marginal_as_scipy_does(by_moments):
    marginals = {family: Marginal(family, 0.2, by_moments=by_moments) for family in FAMILIES}
    marginals["cut"] = Marginal("gumbel_min", 0.25, lower=0.6, by_moments=by_moments)
    fields = {
        "random": {name: marginal.fields(1e6) for name, marginal in marginals.items()},
        "limit_state": {"g": {"fails_when": "normal > cut"}},
    }
    for name, read in api.describe_inputs(build(fields)).items():
        quantiles = 1e6 * marginals[name].at(stats.norm.ppf([0.05, 0.5, 0.95]))
        assert [read.q05, read.median, read.q95] == pytest.approx(quantiles, rel=1e-4), name


def test_the_truth_imports_nothing_of_outlast():
    imported = set()
    for file in Path(truth.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", None) or each.name for each in node.names}
    ours = {name for name in imported if name.startswith(("outlast", "benchmarks"))}
    assert ours and all(name.startswith(truth.__name__) for name in ours)


def assert_same_lives_fail(given, count):
    """By the simulator and the study's conditions, in other units, as by the brute force."""
    lives, rng = Lives(given), np.random.default_rng(1)
    inputs = lives.inputs(lives.normals(count, rng), rng)
    loading = lives.loadings(inputs, finest_only=True)[0]
    limits = [[float(np.quantile(r.max(axis=1), 0.8)) + 1e-3 for r in e] for e in loading.ratios]
    expected = np.array([each.max(axis=1) for each in utilizations(given, loading, limits)])
    units = Units.draw(given, rng, extreme=True)
    outputs = outputs_of(given, Truth(limits, 0.7, Probability(0.2, 0), None), units.output)
    solver = Solver(given, outputs, units)
    solver.noise = 0
    values = with_definitions(given.formula_processes, inputs)
    for life, utilization in enumerate(expected.T):
        order = np.argsort(inputs["t"][life % len(inputs["t"])])
        rows = {
            name: units.value(name, x[life % len(x)].astype(float)) for name, x in values.items()
        }
        rows = {name: row[order] if len(row) > 1 else row for name, row in rows.items()}
        try:
            rows |= solver(**{name: rows[name] for name in solver.inputs})
        except RuntimeError:
            assert utilization[0] > 0.999
            continue
        for condition, peak in zip(outputs.conditions.values(), utilization, strict=True):
            on_arrays = f"({condition})".replace(" or ", ") | (").replace(" and ", ") & (")
            failed = evaluate(units.text(on_arrays), rows).any()
            assert failed == (peak > 1) or abs(peak - 1) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_simulators_fail_the_lives_that_the_truth_fails(kind):
    for seed in range(20):
        assert_same_lives_fail(generate(seed, kind).problem, 15)


@pytest.mark.parametrize("setting", [0.2, 0.9])
@pytest.mark.parametrize(
    "kind", ["flat", "saturation", "runaway", "jump", "yes_or_no", "noise", "divergence"]
)
def test_roughness_leaves_the_boundary_where_it_is(kind, setting):
    plain = problem(0.1, "x", timed=False, variables={"x": Marginal("lognormal", 0.2)})
    assert_same_lives_fail(replace(plain, roughness=Roughness(kind, setting, setting)), 100)


def test_noise_repeats_for_the_same_input_and_has_its_size():
    given = problem(0.1, "x", timed=False, variables={"x": STANDARD})
    given.roughness = Roughness("noise", 0, 1)
    outputs = outputs_of(given, Truth([[1.0]], 0.7, Probability(0.1, 0), None), 1.0)
    solver, x = Solver(given, outputs, Units({"x": 1.0}, 1.0, 1.0)), np.linspace(1, 2, 400)
    y = solver(x=x)["y1"]
    assert solver(x=x[7])["y1"] == y[7]
    assert np.std(y / x) == pytest.approx(0.015, rel=0.15)


def test_a_kept_truth_is_the_one_that_was_worked_out(tmp_path):
    first = generate(12).truth
    assert len(list(tmp_path.rglob("*.json"))) == 1
    assert generate(12).truth == first
    assert Job(generate(12), "direct").fields == Job(generate(12), "direct").fields


def test_a_true_interval_holds_95_times_in_100_whatever_the_truths_error():
    estimates, truths = 1 + 0.02 * np.random.default_rng(1).standard_normal((2, 4000))
    judged = [
        compare(estimate, estimate - 0.0392, estimate + 0.0392, Probability(value, 0.02))
        for estimate, value in zip(estimates, truths, strict=True)
    ]
    assert np.mean([each.held for each in judged]) == pytest.approx(0.95, abs=0.012)
    assert np.mean([each.held_strictly for each in judged]) < 0.87


def test_crashes_and_wrong_answers_count_against_outlast():
    known = Probability(1e-3, 0.005)
    blank = Run("smooth", 0, "point", (), 2, tolerance=0.05)
    runs = [
        replace(blank, converged=True, pf=compare(1.01e-3, 0.97e-3, 1.05e-3, known)),
        replace(blank, converged=True, pf=compare(0.8e-3, 0.77e-3, 0.83e-3, known)),
        replace(blank, crash="ValueError"),
    ]
    tally = summarize(runs)
    assert (tally.runs, tally.held, tally.converged, tally.far_off, tally.crashes) == (
        3,
        1,
        2,
        1,
        1,
    )
    assert is_wrong("met", 0.9e-3, known, 0.05) and is_wrong("missed", 1.1e-3, known, 0.05)
    assert not is_wrong("met", 0.97e-3, known, 0.05)


@pytest.mark.parametrize(
    ("seed", "route"),
    [(1, "direct"), (4, "direct_units"), (12, "monte_carlo"), (7, "direct_grid"), (14, "point")],
)
def test_outlast_agrees_with_the_brute_force(seed, route):
    outcome = run(seed, "smooth", route)
    assert (outcome.crash, outcome.converged, outcome.wrong_verdict) == ("", True, False)
    assert abs(outcome.pf.error) < 2 * outcome.tolerance


@pytest.mark.parametrize(("seed", "route"), [(303, "states"), (301, "coupled")])
def test_states_agree_with_the_brute_force(seed, route):
    """The second has a surrogate so nearly exact that its error is mostly rounding."""
    outcome = run(seed, "memory", route)
    assert (outcome.crash, outcome.converged) == ("", True)
    assert abs(outcome.pf.error) < 2 * outcome.tolerance


def test_a_field_study_runs_with_its_settings_and_simulator():
    assert build(field_studies.load("damped_oscillator").fields).analysis.tolerance == 0.1
    points = [{"P": load, "EA": 1e5, "h": 100.0} for load in (18.0, 60.0)]
    standing, collapsed = field_studies.load("divergence").simulator()(points)
    assert 0 < standing.outputs["sag"] < 50
    assert collapsed.error == "no equilibrium found"
