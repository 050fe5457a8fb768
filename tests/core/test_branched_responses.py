"""Outputs that are the greatest or the least of a few smooth branches."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from outlast_core.kriging.branch_labels import updated_branches
from outlast_core.kriging.branch_search import found_branches, may_have_branches
from outlast_core.kriging.data import Data
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.hyperparameters import first_guess
from outlast_core.kriging.response import Response
from outlast_core.settings import Settings
from tests.studies import Simulator, analyze, assert_holds, study

LIMIT = 3.0


def members(x):
    return np.array([x[:, 0] + 0.1 * x[:, 1] ** 2, np.exp(0.5 * x[:, 2]) - 0.8 * x[:, 0] - 1])


def worst(x):
    return members(x).max(axis=0)


def data_of(points, values, limit=LIMIT):
    limits, side = np.full((1, 2), limit), int(np.sign(limit))
    return Data(points, values, limits, np.zeros(points.shape[1]), failing_side=side)


def fitted(data):
    plain = Response.fit(data)
    return plain, found_branches(plain, None, Settings())


def normals(seed, count):
    return 1.5 * np.random.default_rng(seed).normal(size=(count, 3))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("side", [1, -1], ids=["greatest", "least"])
def test_each_call_is_put_on_its_branch(seed, side):
    points, others = np.split(normals(seed, 550), [50])
    plain, branched = fitted(data_of(points, side * worst(points), side * LIMIT))
    assert (branched.side, len(branched.branches)) == (side, 2)
    agree = np.mean(branched.labels == members(points).argmax(axis=0))
    assert max(agree, 1 - agree) == 1
    own, other = (
        np.median(np.abs(x.output(x.mean(others)) - side * worst(others)))
        for x in (branched, plain)
    )
    assert own < other / 10


def test_new_calls_are_put_on_their_branches_too():
    points = normals(5, 70)
    _, first = fitted(data_of(points[:50], worst(points[:50])))
    branched = updated_branches(first, data_of(points, worst(points)), surprised=False)
    agree = np.mean(branched.labels == members(points).argmax(axis=0))
    assert len(branched.labels) == 70 and max(agree, 1 - agree) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "response",
    [
        lambda x, rng: np.log(np.exp(members(x) / 2).sum(axis=0)),
        lambda x, rng: np.sin(x[:, 0]) * x[:, 1] + x[:, 2] ** 2,
        lambda x, rng: x[:, 0] + 0.2 * rng.normal(size=len(x)),
        lambda x, rng: np.ones(len(x)),
    ],
    ids=["a rounded corner", "waves", "noise", "a constant"],
)
def test_a_response_without_a_kink_gets_no_branches(response, seed):
    points = normals(seed, 60)
    assert fitted(data_of(points, response(points, np.random.default_rng(seed))))[1] is None


def test_no_branches_are_sought_among_few_calls_or_without_a_side_that_fails():
    points = normals(0, 12)
    data = data_of(points, worst(points))
    assert may_have_branches(data, Settings())
    assert not may_have_branches(data.take(np.arange(12) > 0), Settings())
    assert not may_have_branches(replace(data, limits=np.zeros((0, 2))), Settings())
    assert not may_have_branches(replace(data, failing_side=0), Settings())
    assert not may_have_branches(data, Settings(branches=1))


def test_the_stated_error_covers_the_true_one_and_the_covariance_agrees_with_it():
    points, others = np.split(normals(3, 340), [40])
    _, branched = fitted(data_of(points, worst(points)))
    mean, deviation = branched.predict(others)
    assert np.mean(np.abs(mean - worst(others)) < 3 * deviation) > 0.9
    assert np.mean(branched.residuals(others, worst(others)) < 3) > 0.9
    assert branched.residuals(points[:5], worst(points[:5]) + 0.5).min() > 10
    covariance = branched.covariance(others)
    assert np.all(covariance.diagonal() <= deviation**2 * (1 + 1e-9))
    assert branched.mean_on_grid(others, np.zeros((1, 0)))[:, 0] == pytest.approx(mean, abs=1e-4)


def test_a_point_left_out_is_predicted_as_by_a_fit_to_the_others():
    points, hyper = normals(1, 15), replace(first_guess(3, stretch=0.5), nugget=1e-4)
    whole = GaussianProcess(points, worst(points), hyper)
    without = GaussianProcess(points[1:], worst(points[1:]), hyper, variance=whole.variance)
    assert np.array(whole.left_out())[:, :1] == pytest.approx(np.array(without.predict(points[:1])))


def test_the_worst_of_three_members_is_learnt_in_fewer_calls():
    def model(x1, x2, x3):
        return {"y": max(x1, 0.95 * x2, -1.05 * x3)}

    truth = 1 - stats.norm.cdf([3, 3 / 0.95, 3 / 1.05]).prod()
    fields, calls = study(3, "y > 3", model={"outputs": ["y"]}), {}
    for most in (1, 4):
        settings = Settings(branches=most)
        result = analyze(fields, 1, simulator=Simulator(model), settings=settings)
        calls[most] = result.model_calls
    assert_holds(result.system, truth)
    assert calls[4] < 0.7 * calls[1]
