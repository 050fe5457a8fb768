"""What an installation outside the checkout can do."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from tests.servers import server  # noqa: F401

ROOT = Path(__file__).parents[2]
ROOT_PROJECT, CLIENT_PROJECT = (
    tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    for folder in (ROOT, ROOT / "client")
)
QUADRATIC_PF = tomllib.loads((ROOT / "benchmarks/references.toml").read_text())["quadratic"]["pf"]


def run(*command, cwd=None, code=0):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    finished = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert finished.returncode == code, finished.stderr
    return finished.stdout if code == 0 else finished.stderr


def empty_environment(folder):
    run(sys.executable, "-m", "venv", "--without-pip", folder / "venv")
    return folder / "venv" / "bin"


def install_alone(requirement, folder):
    """Into a new environment that borrows this one's third-party packages, but not its Outlast."""
    scripts = empty_environment(folder)
    (packages,) = folder.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = [scripts / "python", "-m", "pip", "install", "--no-deps", "--no-index"]
    run(*pip, "--ignore-installed", "--no-build-isolation", "--no-compile", requirement)
    origin = run(scripts / "python", "-c", "import outlast_core; print(outlast_core.__file__)")
    assert origin.startswith(str(packages))
    return scripts / "outlast"


def check_it_runs_an_example(outlast, folder, *flags):
    assert "two_bar_truss" in run(outlast, "example", cwd=folder)
    run(outlast, "example", "quadratic", cwd=folder)
    result = json.loads(run(outlast, "analyze", "quadratic.toml", "--json", *flags, cwd=folder))
    assert result["system"]["pf"] == pytest.approx(QUADRATIC_PF, rel=0.1)
    assert "half-width" in run(outlast, "schema")


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    outlast = install_alone(next(tmp_path.glob("*.whl")), tmp_path)
    check_it_runs_an_example(outlast, tmp_path, "--store", "store", "--report", "report.html")
    run(outlast, "example", "corroding_frame", cwd=tmp_path)
    assert (tmp_path / "corroding_frame" / "frame.py").is_file()


def test_it_installs_from_a_git_url(tmp_path):
    # A repository of the files as they are now, less those that git is told to ignore.
    source = tmp_path / "source"
    for name in ("client", "core", "server"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        run(*git, *words)
    outlast = install_alone(f"git+{source.as_uri()}", tmp_path)
    check_it_runs_an_example(outlast, tmp_path, "--store", "store")


def test_the_client_alone_works_at_its_lowest_versions_without_scipy(tmp_path, server):  # noqa: F811
    """The one test that needs a package index."""
    scripts = empty_environment(tmp_path)
    uv = [
        sys.executable,
        "-m",
        "uv",
        "pip",
        "install",
        "--system-certs",
        "--python",
        scripts / "python",
    ]
    run(*uv, "--resolution", "lowest-direct", ROOT / "client")
    assert "No module named 'scipy'" in run(scripts / "python", "-c", "import scipy", code=1)
    check_it_runs_an_example(scripts / "outlast", tmp_path, "--server", server.address)
    assert "Converged" in run(
        scripts / "outlast", "analyze", "quadratic.toml", "--server", server.address,
        "--report", "report.html", cwd=tmp_path,
    )  # fmt: skip
    refusal = run(scripts / "outlast", "jobs", "--store", "store", cwd=tmp_path, code=1)
    assert "--server" in refusal


def test_both_distributions_ask_for_the_same_versions():
    assert set(CLIENT_PROJECT["dependencies"]) <= set(ROOT_PROJECT["dependencies"])
    for extra, requirements in CLIENT_PROJECT["optional-dependencies"].items():
        assert ROOT_PROJECT["optional-dependencies"][extra] == requirements


@pytest.mark.parametrize(
    ("package", "stamp"),
    [("protobuf", r"Protobuf Python Version: ([\d.]+)"), ("grpcio", r"GENERATED_VERSION = '(.+)'")],
)
def test_the_declared_floors_are_not_below_what_the_stubs_demand(package, stamp):
    def version(text):
        return (*map(int, text.split(".")), 0, 0)[:3]

    stubs = "".join(path.read_text() for path in (ROOT / "client/outlast/v1").glob("*.py"))
    floors = dict(requirement.split(">=") for requirement in CLIENT_PROJECT["dependencies"])
    assert max(map(version, re.findall(stamp, stubs))) <= version(floors[package])
