"""Failures that only the final sampling finds on a surrogate."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from outlast_core.context import Context
from outlast_core.kriging.data import Data
from outlast_core.kriging.regressor import Regressor
from outlast_core.methods.kriging import composition
from outlast_core.methods.learning.pointwise import PointwiseModel, Refitted
from outlast_core.settings import Settings
from tests.studies import Simulator, api, assert_holds, build, study

PF = stats.norm.sf(4.3)


@dataclass
class WildBeyondItsCalls(Regressor):
    """A plane, but for a region that no slope leads to and no call has been in."""

    data: Data

    def predict(self, points):
        known = self.data.points
        basis = np.column_stack([known, np.ones(len(known))])
        plane = np.linalg.lstsq(basis, self.data.values, rcond=None)[0]
        wild = self.is_wild(points) & ~self.is_wild(known).any()
        return points @ plane[:-1] + plane[-1] + 9 * wild, np.where(wild, 9, 1e-4)

    @staticmethod
    def is_wild(points):
        return points[:, 1] < -4.4


def solved(monkeypatch, seed, **settings):
    def model(space, settings):
        return PointwiseModel(space, lambda: Refitted(WildBeyondItsCalls), settings)

    monkeypatch.setattr(composition, "kriging_model", model)
    simulator = Simulator(lambda **x: {"y": x["x1"]})
    unexplored = Settings(least_explored_share=np.inf, **settings)
    fields = study(8, "y > 4.3", model={"outputs": ["y"]})
    return api.analyze(build(fields), Context(seed, simulator=simulator, settings=unexplored))


def test_they_are_tested_by_a_call(monkeypatch):
    # On most seeds learning meets the wild region, or the final sampling does not.
    runs = ((seed, solved(monkeypatch, seed, sampled_failure_excess=np.inf)) for seed in range(60))
    seed, unchecked = next((seed, x) for seed, x in runs if x.system.pf_lower > 1.2 * PF)
    checked = solved(monkeypatch, seed)
    assert unchecked.converged
    assert checked.converged and checked.model_calls > unchecked.model_calls
    assert_holds(checked.system, PF)
