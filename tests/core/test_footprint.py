"""Studies that would take too much memory are refused, and the estimate is not below the truth."""

import tracemalloc

import numpy as np
import pytest

from outlast_core.errors import InvalidStudy
from outlast_core.model.footprint import check_memory, fits_every_thread, memory_need
from outlast_core.model.grid import time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.study import build
from outlast_core.uncertainty.gaussian_paths import stationary_paths


def study_of(*, modes=1, processes=0, nodes=None, correlation="squared_exponential", **analysis):
    load = {"kind": "gaussian", "mean": 0, "std": 1, "correlation": correlation}
    loads = {f"p{index}": load | {"length": 1 + index / 7} for index in range(processes)}
    total = " + ".join(["x", *loads])
    return build(
        {
            "time": {"end": 10} | ({"nodes": nodes} if nodes else {}),
            "random": {"x": {"distribution": "normal", "mean": 0, "std": 1}},
            "process": loads,
            "limit_state": {f"g{k}": {"fails_when": f"{total} > {4 + k}"} for k in range(modes)},
            "analysis": analysis,
        }
    )


def test_threads_are_given_up_before_a_study_is(monkeypatch):
    monkeypatch.setenv("OUTLAST_THREADS", "8")
    assert fits_every_thread(study_of(processes=1), optimizing=False)
    large = study_of(processes=1, nodes=10**6)
    assert not fits_every_thread(large, optimizing=False)
    check_memory(large, optimizing=False)


@pytest.mark.parametrize(
    "size", [{"modes": 500}, {"processes": 100}, {"processes": 1, "nodes": 10**6}]
)
def test_each_stated_limit_can_be_reached_on_its_own(size):
    study = study_of(**size)
    check_memory(study, optimizing=False)
    with pytest.raises(InvalidStudy):
        check_memory(study, optimizing=False, most_bytes=200 << 20)


@pytest.mark.parametrize(
    ("size", "field", "cause"),
    [
        ({"processes": 100, "nodes": 10**6}, "time.nodes", "100 processes and 1 limit state on"),
        ({"modes": 500, "nodes": 10**6}, "time.nodes", "500 limit states on 1,000,000 time nodes"),
        ({"modes": 500, "method": "importance"}, "limit_state", "each of 500 limit states"),
    ],
)
def test_a_refusal_names_what_takes_the_memory(size, field, cause):
    with pytest.raises(InvalidStudy) as refused:
        check_memory(study_of(**size), optimizing=False)
    (problem,) = refused.value.problems
    assert problem.field == field
    assert cause in problem.message
    assert "the limit is 2 GB" in problem.message


@pytest.mark.parametrize(
    "correlation", ["squared_exponential", "matern52", "matern32", "exponential"]
)
def test_the_estimate_covers_what_a_process_keeps(correlation):
    study, nodes = study_of(processes=1, nodes=20_011, correlation=correlation), 20_011
    grid = time_grid(study, {})
    stationary_paths(correlation, 1.0, grid.times[:2])  # fills the tables that all grids share
    tracemalloc.start()
    try:
        inputs = Inputs(study, {}, grid)
        inputs.values(inputs.draw(1, np.random.default_rng(0)))  # maps are made at first use
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    need = memory_need(study, {}, nodes)
    assert 64 * 4 * inputs.size <= need.paths
    assert need.maps / 2 < kept <= need.maps


def simulated(
    *, inputs=3, outputs=1, modes=1, target=None, nodes=None, trajectory=False, **analysis
):
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    tables = {
        "random": {f"x{k}": normal for k in range(inputs)},
        "model": {"outputs": [f"y{k}" for k in range(outputs)], "trajectory": trajectory},
        "limit_state": {
            f"g{k}": {"fails_when": f"y{k} > 3"} | (target or {}) for k in range(modes)
        },
        "analysis": analysis,
    }
    if nodes:
        load = {"kind": "gaussian", "mean": 0, "std": 1, "length": 1}
        tables |= {"time": {"end": 10, "nodes": nodes}, "process": {"p": load}}
    return build(tables)


@pytest.mark.parametrize(
    "size",
    [
        {"outputs": 500, "modes": 500},
        {"outputs": 2000},
        {"inputs": 200, "nodes": 201},
        {"outputs": 30, "modes": 30, "target": {"max_pf": 0.01}},
        {"outputs": 20, "modes": 20, "nodes": 10_001, "trajectory": True},
        {"batch": 1024, "max_calls": 10**12},
    ],
)
def test_a_large_simulator_is_accepted(size):
    study = simulated(**size)
    check_memory(study, optimizing=False)
    with pytest.raises(InvalidStudy):
        check_memory(study, optimizing=False, most_bytes=201 << 20)


@pytest.mark.parametrize(
    ("size", "earlier", "field", "cause"),
    [
        ({"outputs": 2000, "nodes": 10**5, "trajectory": True}, 0, "model.outputs", "100,000 inst"),
        ({"outputs": 500, "modes": 500, "batch": 1024}, 0, "model.outputs", "surrogates of 500"),
        ({"outputs": 500, "modes": 500}, 1000, "model.outputs", "surrogates of 500"),
        ({"outputs": 60, "modes": 60, "target": {"min_beta": 3}}, 0, "limit_state", "60 with a"),
        ({"inputs": 500, "nodes": 201}, 0, "model", "502 inputs"),
    ],
)
def test_a_simulator_whose_first_calls_cannot_fit_is_refused(size, earlier, field, cause):
    with pytest.raises(InvalidStudy) as refused:
        check_memory(simulated(**size), optimizing=False, earlier_calls=earlier)
    (problem,) = refused.value.problems
    assert (problem.field, cause in problem.message) == (field, True)
