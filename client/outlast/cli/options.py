"""Arguments and options that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from outlast.errors import InvalidInput

if TYPE_CHECKING:
    from outlast.study import Study

StudyFile = Annotated[
    Path, typer.Argument(metavar="FILE", readable=False, help="A study in TOML, YAML or JSON.")
]
JobId = Annotated[
    str, typer.Argument(metavar="JOB", help="A job's id, as `outlast jobs` lists it.")
]
Server = Annotated[
    str | None,
    typer.Option(
        "--server", metavar="HOST:PORT", help="The server to use; by default a private one."
    ),
]
Store = Annotated[
    Path | None,
    typer.Option("--store", metavar="DIR", help="Where the private server keeps its jobs."),
]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Fixes the result.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change one key of the study, as in analysis.tolerance=0.02. Repeatable.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Report = Annotated[
    Path | None, typer.Option("--report", metavar="OUT.html", help="Write a report to sign.")
]
Curves = Annotated[
    Path | None, typer.Option("--curves", metavar="OUT.csv", help="Write the curves over time.")
]


def load_study(path: Path, settings: list[str] | None = None) -> "Study":
    from outlast.study import Study
    from outlast.study.overrides import parse_settings

    return Study.load(path, parse_settings(settings or []))


def check_writable(path: Path | None, flag: str) -> None:
    """Refuse an output path before the work that would be written to it."""
    if path is None:
        return
    if os.path.isdir(path):
        cause = "it is a folder"
    elif not os.path.isdir(path.parent):
        cause = f"there is no folder {path.parent}"
    elif len(os.fsencode(path.name)) > 255:
        cause = "the name is too long"
    elif not os.access(path if path.exists() else path.parent, os.W_OK):
        cause = "permission denied"
    else:
        return
    raise InvalidInput.at(flag, f"cannot write {path}: {cause}")
