"""A model inside the rates, against closed forms and quadrature."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from outlast_core.context import Context, Evaluation
from outlast_core.errors import InvalidStudy
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.features import Features
from outlast_core.kriging.gaussian_process import GaussianProcess, Hyperparameters
from outlast_core.kriging.kernel_sum import InputFeatures, KernelSum
from outlast_core.kriging.kernels import MATERN52
from outlast_core.methods.base import Run
from outlast_core.methods.registry import METHODS, method_for
from outlast_core.reliability.estimate import Goals
from tests.coupled_studies import CRACK, WEAR, crack_pf, intensity, wear_rate
from tests.studies import Simulator, analyze, api, assert_holds, build

QUICK = {"explains": False}


def learnt(fields, function, seed=1, **context):
    """The method, and how its learning ended."""
    built = build(fields)
    run = Run(built, Context(seed=seed, simulator=Simulator(function), **context))
    method = method_for(built, optimizing=False)(run)
    return method, method.loop.learn({}, Goals.of(built))


def test_a_kernel_sum_is_the_krigings_own_mean_and_covariance():
    random = np.random.default_rng(0)
    axes = Axes(np.array([0, 2]), np.array([2.0, 1.0]), np.array([1.0, 3.0]), 0, np.array([0.5, 0]))
    features = Features(0, axes.variations, np.array([[0.6], [0.8]]))
    inputs = random.uniform(-0.1, 4, (3000, 3))
    points = features(axes.of_points(inputs))
    hyper = Hyperparameters(
        np.array([1, 2, 3.0]), 1e-6, 0.1, kernel=MATERN52, growth=np.full(3, 0.1)
    )
    process = GaussianProcess(points[:30], np.sin(inputs[:30].sum(axis=1)), hyper)

    fused = InputFeatures(axes, features)(list(inputs.T), (3000,))
    assert KernelSum.mean_of(process)(fused) == pytest.approx(process.mean(points))
    covariances, turns = KernelSum.covariances_of(process, points[40:44]), np.arange(3000) % 4
    truth = process.covariance(points[:100])[:, 40:44]
    assert covariances.each(fused)[:100] == pytest.approx(truth, rel=1e-5, abs=1e-7)
    assert covariances(fused, turns) == pytest.approx(covariances.each(fused)[range(3000), turns])


def test_the_error_of_pf_is_the_surrogates_at_the_limit():
    """With D = 4 y(x), an error e in y at the limit x moves Pf by density * e / y'."""
    noise = np.random.default_rng(0)  # it leaves much the same error everywhere
    method, outcome = learnt(
        WEAR | {"analysis": {"max_calls": 14}},
        lambda x: {"y": 1.2 + x / 2 + 0.02 * noise.standard_normal()},
    )
    surfaces, [influence] = method.loop.surrogate, method.loop.parts.estimator.latest.influences
    response = surfaces.regressors["y"]

    def predicted(x):
        return response.predict(surfaces.axes.of_points(np.array([[x]])))

    limit = optimize.brentq(lambda x: predicted(x)[0][0] - response.limit(2.0), 0, 3)
    slope = (predicted(limit + 1e-3)[0] - predicted(limit)[0]) / 1e-3
    variance = response.covariance(surfaces.axes.of_points(np.array([[limit]])))[0]
    error = surfaces.inflation["y"] * np.sqrt(variance) / slope
    truth = stats.norm.pdf(limit) / stats.norm.sf(limit) * error[0]
    assert truth > 0.005
    assert influence.net == pytest.approx(truth, rel=0.4)
    assert outcome.state.bound.above[-1] > 1.5 * truth * outcome.state.bound.pf[-1]


def test_a_crack_and_then_the_same_from_its_recorded_runs():
    simulator = Simulator(intensity)
    result = analyze(CRACK, simulator=simulator, **QUICK)
    assert (result.method, result.converged) == ("kriging", True)
    assert_holds(result.system, crack_pf())
    assert result.model_calls < 30
    assert max(point["a"] for point in simulator.points) <= 10 + 1e-9  # none past failure
    assert 0.2 < result.inputs["a"].mean < 1

    earlier = [Evaluation(point, intensity(**point)) for point in simulator.points]
    method, outcome = learnt(CRACK, intensity, seed=2, earlier=earlier)
    assert outcome.ending == "met"
    assert method.run.evaluator.meter.calls <= 4
    g = outcome.state.bound.g
    u = g.inputs.draw(4, np.random.default_rng(0))
    assert pickle.loads(pickle.dumps(g)).worst(u) == pytest.approx(g.worst(u))


def test_short_pulses_between_which_the_output_vanishes():
    """Each adds its size to the logarithm of D, and sizes are normal."""
    storms = {"kind": "pulse", "rate": 0.5, "duration": 1e-3, "mean": 1, "std": 0.15}
    fields = WEAR | {
        "random": {},
        "process": {"S": storms},
        "state": {"D": {"initial": 1, "rate": "200 * y"}},
        "model": {"inputs": ["D", "S"], "outputs": ["y"]},
        "limit_state": {"worn": {"fails_when": "log(D) > 0.9"}},
    }
    counts = np.arange(1, 30)
    truth = stats.poisson.pmf(counts, 2) @ stats.norm.sf(4.5, counts, 0.15 * np.sqrt(counts))
    result = analyze(fields, simulator=Simulator(lambda D, S: {"y": D * S}), **QUICK)
    assert result.converged
    assert_holds(result.system, truth)
    assert result.model_calls < 25


def test_damage_that_heals_between_pulses_is_not_taken_to_stand_still():
    """The first calls without a load have no damage either, and so return zero. Calls with much
    damage and a small load do not show that it stays so."""
    storms = {"kind": "pulse", "rate": 0.5, "duration": 0.01, "mean": 1, "std": 0.3}
    fields = WEAR | {
        "random": {},
        "process": {"S": storms},
        "state": {"D": {"initial": 0, "rate": "y"}},
        "model": {"inputs": ["D", "S"], "outputs": ["y"]},
        "limit_state": {"worn": {"fails_when": "D > 4"}},
    }

    def rate(D, S):
        return {"y": 100 * S - 0.2 * D}

    points = [{"D": D, "S": S} for D in (0.0, 1.0, 2.5, 3.99) for S in (0.01, 0.5, 1.0, 2.0)]
    earlier = [Evaluation(x, rate(**x)) for x in (*points, {"D": 0.0, "S": 0.0})]
    result = analyze(fields, simulator=Simulator(rate), earlier=earlier, **QUICK)

    rng, (damage, time) = np.random.default_rng(0), np.zeros((2, 10**6))
    failed = np.zeros(len(time), bool)
    for _ in range(14):
        wait = rng.exponential(2, len(time))
        time, damage = time + wait, damage * np.exp(-0.2 * wait) + rng.normal(1, 0.3, len(time))
        failed |= (time < 4) & (damage > 4)
    assert result.converged
    assert_holds(result.system, failed.mean())


def test_repairs_are_counted_on_the_surrogate():
    inspection = {
        "interval": 2,
        "damage": "D",
        "threshold": 2.5,
        "detection": 0.7,
        "repair_cost": 10,
    }
    result = analyze(
        WEAR | {"cost": {"inspection": inspection}}, simulator=Simulator(wear_rate), **QUICK
    )
    x = [optimize.brentq(lambda x, y=y: wear_rate(x)["y"] - y, -3, 9) for y in (1.25, 2, 4)]
    found, fails, fails_twice = stats.norm.sf(x)
    assert_holds(result.system, 0.3 * fails + 0.7 * fails_twice)
    assert result.cost.total_lower < 7 * found < result.cost.total_upper < 7.7 * found


def test_a_region_without_answers_counts_both_ways():
    def fragile(x):
        if x > 1.2:
            raise RuntimeError("no mesh")
        return wear_rate(x)

    result = analyze(WEAR, simulator=Simulator(fragile), **QUICK)
    assert (result.converged, result.stop_reason) == (False, "stalled")
    assert any("failed runs cluster" in warning for warning in result.warnings)
    assert result.system.pf_lower < 0.005 and result.system.pf_upper > stats.norm.sf(1.2)
    assert result.model_calls < 60


def test_a_prediction_outside_a_rates_domain_is_held_within_what_was_seen():
    fields = WEAR | {"state": {"D": {"initial": 0, "rate": "sqrt(y)"}}}
    method, _ = learnt(fields, lambda x: {"y": x + 3.7})
    inputs = method.limit_state_function({}).inputs
    least = method.loop.surrogate.regressors["y"].data.values.min()
    ends = inputs.values(np.array([[-9.0], [0.3]]))["D"][:, -1]
    assert ends == pytest.approx([4 * np.sqrt(least), 8], rel=1e-3)


def test_asynchronous_workers():
    class Workers:
        """The latest call is always the first to be answered."""

        def __init__(self):
            self.started, self.waiting = 0, []

        def start(self, points):
            self.waiting += enumerate(points, self.started)
            self.started += len(points)

        def next_answer(self):
            place, point = self.waiting.pop()
            return place, Evaluation(point, wear_rate(**point))

    workers, analysis = Workers(), {"batch": 3, "asynchronous": True, "tolerance": 0.1}
    result = analyze(WEAR | {"analysis": analysis}, workers=workers, **QUICK)
    limit = optimize.brentq(lambda x: wear_rate(x)["y"] - 2, 0, 9)
    assert result.converged and not workers.waiting
    assert_holds(result.system, stats.norm.sf(limit))


def test_a_collapse_fails_a_limit_state_that_takes_only_the_state():
    def brittle(x):
        if x > 1.2:
            raise RuntimeError("diverged")
        return wear_rate(x)

    fields = WEAR | {"model": WEAR["model"] | {"on_failure": "collapse"}}
    result = analyze(fields, simulator=Simulator(brittle), **QUICK)
    assert result.converged
    assert_holds(result.system, stats.norm.sf(1.2))


def test_a_check_needs_no_call():
    built = build(CRACK)
    assert set(api.describe_inputs(built)) == {"a0", "S"}
    assert api.mean_point(built) == pytest.approx({"a": 0.2, "S": 30}, rel=0.01)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"kriging"}))
def test_every_other_method_names_kriging(method):
    words = "(would call the model at every step .* uses y|assumes a response without memory.*)"
    with pytest.raises(InvalidStudy, match=f"analysis.method: {method} {words}; use kriging"):
        api.check_fit(build(WEAR | {"analysis": {"method": method}}), optimizing=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": WEAR["model"] | {"trajectory": True}}, "model.trajectory: a rate uses y"),
        ({"analysis": {"learning_function": "u"}}, "analysis.learning_function: cannot be chosen"),
        ({"state": {"D": {"initial": "y", "rate": "y"}}}, "state.D.initial: 'y' is a model output"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(InvalidStudy, match=words):
        api.check_fit(build(WEAR | change), optimizing=False)
