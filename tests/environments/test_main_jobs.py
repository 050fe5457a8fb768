"""Each kind of job once, for other versions and systems. `make test` leaves these to `.ci/`."""

import ast
import importlib
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import outlast
from tests.simulators import counted_study, output_of, true_pf

ROOT = Path(__file__).parents[2]
EXAMPLES = Path(outlast.__file__).parent / "examples"
REFERENCES = tomllib.loads((ROOT / "benchmarks/references.toml").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def client(store):
    with outlast.Client(store=store) as connected:
        yield connected


def example(name, settings):
    return outlast.Study.load(EXAMPLES / f"{name}.toml", {"analysis.tolerance": 0.05} | settings)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("corroded_beam", "auto"),
        ("quadratic", "monte_carlo"),
        ("four_branch", "importance"),
        ("sine_wide", "subset"),
        ("quadratic", "form"),
        ("four_branch", "kriging"),
        ("quadratic", "mixed_ego"),
    ],
)
def test_an_analysis(client, name, method):
    result = client.run(example(name, {"analysis.method": method}), seed=1)
    assert result.system.pf == pytest.approx(REFERENCES[name]["pf"], rel=0.2)


@pytest.mark.parametrize("method", ["auto", "ego", "pso"])
def test_an_optimization(client, method):
    study = example(
        "time_dependent_design", {"optimization.method": method, "analysis.tolerance": 0.2}
    )
    result = client.run(study, optimize=True, seed=1)
    assert result.cost.total == pytest.approx(REFERENCES["time_dependent_design"]["cost"], rel=0.05)


def test_a_front(client):
    study = example("static_design", {"optimization.method": "nsga2", "analysis.tolerance": 0.2})
    assert len(client.run(study, optimize=True, seed=1).front) > 2


def test_a_simulator_and_a_report_from_the_command_line(client, store, tmp_path):
    page = tmp_path / "report.html"
    flags = ["--store", store, "--workers", 2, "--report", page]
    assert "low" in output_of("analyze", counted_study(tmp_path), *flags)
    assert next(client.list()).result().system.pf == pytest.approx(true_pf(), rel=0.2)
    assert "<svg" in page.read_text(encoding="utf-8")


def test_a_fit(client, store):
    sample = np.random.default_rng(1).gumbel(100, 10, 400)
    fitted = outlast.fit(sample, name="load", store=store)
    assert fitted.parameters["distribution"] in ("gumbel", "gev")


LIBRARIES = ("numpy", "scipy", "pymoo", "matplotlib", "rich", "psutil", "grpc")


def library_names(file):
    """The dotted names that a file takes from the libraries."""
    nodes = list(ast.walk(ast.parse(file.read_bytes())))
    bound = {}
    for node in nodes:
        if isinstance(node, ast.Import):
            bound |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            bound |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    names = set(bound.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in bound and rest.replace(".", "_").isidentifier():
                names.add(f"{bound[first]}.{rest}")
    return {name for name in names if name.partition(".")[0] in LIBRARIES}


def exists(name):
    first, *others = name.split(".")
    found = importlib.import_module(first)
    for part in others:
        if hasattr(found, part):
            found = getattr(found, part)
            continue
        try:
            found = importlib.import_module(f"{found.__name__}.{part}")
        except (ImportError, AttributeError):
            return False
    return True


@pytest.mark.skipif(sys.platform == "win32", reason="it does not depend on the system")
def test_every_name_taken_from_a_library_is_in_this_version():
    """For the code that the jobs above do not reach."""
    files = [file for top in ("client", "core", "server") for file in (ROOT / top).rglob("*.py")]
    used = {(name, file.name) for file in files for name in library_names(file)}
    assert len(used) > 500
    assert sorted(pair for pair in used if not exists(pair[0])) == []
