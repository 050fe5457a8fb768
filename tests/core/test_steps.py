"""A response that jumps short of its limit, or past it."""

import numpy as np
import pytest
from scipy import stats

from outlast_core.kriging.response import Data, Response
from outlast_core.kriging.warps import Step, Warp
from tests.studies import Simulator, analyze, assert_holds, normal


def smooth(points):
    return 3 + np.sin(points[:, 0]) + 0.4 * points[:, 1]


def fitted(function, limit):
    points = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    return Response.fit(Data(points, function(smooth(points)), np.full((1, 2), limit)))


@pytest.mark.parametrize("power", [1, 0, -0.5, 2])
def test_a_warp_with_a_step_rises_and_can_be_undone(power):
    warp, y = Warp(power, 2.0, Step(1.5, 3.0)), np.linspace(0.2, 8, 200)
    assert np.all(np.diff(warp(y)) > 0)
    assert warp.inverse(warp(y)) == pytest.approx(y)
    outside = np.array([0.5, 1.2, 5.0, 7.0])
    slopes = (warp(outside + 1e-6) - warp(outside)) / 1e-6
    assert warp.log_slopes(outside) == pytest.approx(np.log(slopes), abs=1e-4)
    assert warp.covers(outside) and not warp.covers(y)


@pytest.mark.parametrize("limit", [2.2, 9.0])
def test_the_height_of_a_step_is_found_and_both_sides_are_fitted(limit):
    def stepping(y):
        return y + 5 * (y > 3.2)

    response, points = fitted(stepping, limit), np.random.default_rng(1).uniform(-2, 2, (400, 2))
    assert response.warp.step.height == pytest.approx(5, abs=0.01)
    clear = points[np.abs(smooth(points) - 3.2) > 0.1]
    assert response.output(response.mean(clear)) == pytest.approx(stepping(smooth(clear)), abs=0.02)


def test_calls_that_merely_lie_in_two_groups_show_no_step():
    points = np.random.default_rng(0).uniform(-2, 2, (400, 2))
    points = points[np.abs(smooth(points) - 3) > 1][:50]
    assert Response.fit(Data(points, smooth(points), np.full((1, 2), 4.3))).warp.step is None


def test_a_jump_just_short_of_the_limit_is_not_taken_for_its_slope():
    def stress(**x):
        ratio = np.exp(0.1 * sum(x.values()) - 0.75)
        return {"y": ratio + 4 * (ratio > 0.8)}

    names = [f"x{index}" for index in range(5)]
    fields = {
        "random": dict.fromkeys(names, normal(0, 1)),
        "model": {"inputs": names, "outputs": ["y"]},
        "limit_state": {"g": {"fails_when": "y > 5"}},
    }
    result = analyze(fields, simulator=Simulator(stress), explains=False)
    assert result.converged and result.model_calls < 50
    assert_holds(result.system, stats.norm.sf(7.5 / np.sqrt(5)))
