"""The commands that go without Typer must mean what they would have meant with it."""

import inspect
import shlex

import pytest

from outlast.cli import solve, solving
from outlast.cli.app import build_app
from outlast.cli.shortcut import Arguments


@pytest.mark.parametrize(
    "line",
    [
        "analyze a.toml",
        "optimize --json a.toml --seed 7 --store=d",
        "analyze --set a=1 --set=b=2 --seed=1 --seed 2 a.toml --server h:1",
        "analyze a.toml --set --json",
    ],
)
def test_the_shortcut_and_typer_agree(line, monkeypatch):
    def in_full(*arguments, **keywords):
        bound = inspect.signature(solving.solve_file).bind(*arguments, **keywords)
        bound.apply_defaults()
        return bound.arguments

    calls = []
    monkeypatch.setattr(solve, "solve_file", lambda *a, **k: calls.append(in_full(*a, **k)))
    build_app("analyze")(shlex.split(line), standalone_mode=False)
    assert calls == [in_full(**Arguments(shlex.split(line)).plain_solve())]


@pytest.mark.parametrize(
    "line",
    [
        "",
        "analyze",
        "analyze --help",
        "analyze a.toml b.toml",
        "analyze a.toml --seed",
        "analyze a.toml --seed x",
        "analyze a.toml --workers 2",
        "analyze a.toml --json=1",
        "check a.toml",
    ],
)
def test_anything_else_is_left_to_typer(line):
    assert Arguments(shlex.split(line)).plain_solve() is None
