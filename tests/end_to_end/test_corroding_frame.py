"""The shipped finite-element example, against a frame solved and sampled here."""

from importlib.resources import files

import numpy as np
import pytest
from scipy import stats

from outlast import Client
from tests.servers import running_server
from tests.simulators import output_of

STUDY = files("outlast") / "examples" / "corroding_frame" / "study.toml"
SPAN, HEIGHT, WIDTH = 8.0, 4.0, 0.25


def peak_stresses(column_wall, beam_wall, wind, roof):
    """By the slope-deflection equations. They omit axial strain, which moves stresses by 0.2%."""
    (column_area, column_inertia), (beam_area, beam_inertia) = (
        (WIDTH**2 - inside**2, (WIDTH**4 - inside**4) / 12)
        for inside in (WIDTH - column_wall / 500, WIDTH - beam_wall / 500)
    )
    k = beam_inertia / column_inertia * HEIGHT / SPAN
    knee_by_roof = roof * SPAN**2 / (6 * (k + 2))
    knee_by_wind = wind * HEIGHT / 2 * 3 * k / (6 * k + 1)
    knee = knee_by_roof + knee_by_wind
    foot = knee_by_roof / 2 + wind * HEIGHT / 2 - knee_by_wind
    shear = roof * SPAN / 2 + 2 * knee_by_wind / SPAN
    sagging = shear**2 / (2 * roof) - knee
    column = np.maximum(knee, foot) * WIDTH / 2 / column_inertia + shear / column_area
    beam = np.maximum(knee, sagging) * WIDTH / 2 / beam_inertia + (knee + foot) / HEIGHT / beam_area
    return np.maximum(column, beam) / 1000


def pf_and_cost(column, beam, count=20_000):
    """Strength is integrated out exactly, which leaves about 1% of scatter in Pf."""
    random, t = np.random.default_rng(0), np.linspace(0, 20, 81)
    values, vectors = np.linalg.eigh(np.exp(-((np.subtract.outer(t, t) / 2) ** 2)))
    wind = 30 + 10 * random.standard_normal((count, 81)) @ (vectors * values.clip(0) ** 0.5).T
    loss = random.uniform(0.03, 0.12, (count, 1)) * t
    stress = peak_stresses(column - loss, beam - loss, wind, random.normal(20, 2, (count, 1)))
    worst = np.maximum.accumulate(stress, axis=1)[:, 4::4]
    sigma = np.log1p(0.08**2) ** 0.5
    by_year = stats.norm.cdf(np.log(worst / 300) / sigma + sigma / 2).mean(axis=0)
    risk = 8000 * np.diff(by_year, prepend=0) @ 1.03 ** -np.arange(1, 21)
    return by_year[-1], 180 * (column + beam) + risk


def test_the_frame_is_optimized_through_a_worker(tmp_path):
    with running_server(tmp_path / "store") as server, Client(server.address) as client:
        job = client.submit(str(STUDY), optimize=True, seed=1)
        output_of("worker", STUDY, "--server", server.address, "--job", job.id)
        result = job.result()
    assert result.converged
    column, beam = result.design["column"], result.design["beam"]
    pf, cost = pf_and_cost(column, beam)
    assert result.system.pf == pytest.approx(pf, rel=0.12)
    assert result.cost.total == pytest.approx(cost, rel=0.01)
    for more_column, more_beam in (
        (0.5, 0),
        (-0.5, 0),
        (0, 0.5),
        (0, -0.5),
        (0.5, 0.5),
        (-0.5, -0.5),
    ):
        assert pf_and_cost(column + more_column, beam + more_beam)[1] > cost
