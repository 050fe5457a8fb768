"""Importance sampling of a life with inspections and repairs."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.field_studies import load
from tests.studies import analyze, assert_holds, normal


def test_each_repair_draws_a_new_and_independent_value():
    """A part is replaced every year with a chance of a half, and fails if it is ever over 3.2."""
    inspection = {"interval": 1, "damage": 1, "threshold": 0, "detection": 0.5, "redraw": ["x"]}
    fields = {
        "time": {"end": 10},
        "random": {"x": normal(0, 1)},
        "limit_state": {"flawed": {"fails_when": "x > 3.2"}},
        "cost": {"inspection": inspection},
        "analysis": {"method": "importance"},
    }
    sound = stats.norm.cdf(3.2)
    assert_holds(analyze(fields).system, 1 - sound * (0.5 + 0.5 * sound) ** 9)


def leak_before_any_repair():
    """By quadrature: the pit grows through 0.8 of the wall, and every inspection misses it."""
    shape = 2.10135  # of a Weibull distribution with a coefficient of variation of 0.5
    growth = np.linspace(0.2, 1.5, 4000)
    density = stats.weibull_min.pdf(growth, shape, scale=0.2 / special.gamma(1 + 1 / shape))
    depths = 1 + growth[:, None] * np.arange(3, 30, 3)
    missed = np.exp(-0.6 * np.sum(depths * ((depths > 3.8) & (depths < 7.6)), axis=1))
    return float(np.sum(density * missed * (1 + 30 * growth > 7.6)) * (growth[1] - growth[0]))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_upper_end_of_a_minor_limit_state_allows_for_what_its_density_neglects(seed):
    fields = load("pipeline", "design.every.value=3").fields
    del fields["model"]
    fields["define"] |= {
        "depth": "min(d, 0.999*wall)",
        "weakening": "1 - exp(-0.157*L / sqrt(305*(wall - depth)))",
        "capacity": "2*su*wall/610 * (1 - depth/wall*weakening)",
    }
    assert analyze(fields, seed).limit_states["leak"].pf_upper > leak_before_any_repair()
