"""Puts the commands together, and turns whatever they raise into a message and an exit code."""

import gc
import io
import logging
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from outlast.cli.terminal import tell
from outlast.errors import InvalidInput, OutlastError, ServerError
from outlast.version import __version__

# Each module's commands, in the order of --help.
_COMMANDS = {
    "solve": ("analyze", "optimize", "reprice"),
    "studies": ("check", "example", "schema"),
    "report": ("report",),
    "fit": ("fit",),
    "jobs": ("jobs",),
    "simulators": ("worker", "ask", "tell", "export"),
    "serve": ("serve",),
}


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{record.levelname.lower()}: {record.getMessage()}")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"outlast {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Time-variant reliability and life-cycle cost optimization, with few simulator calls.

    Start with `outlast example`.

    Exit codes: 0 converged, 2 bad input, 3 unconverged or infeasible, 1 anything else.
    """


def build_app(command: str | None = None) -> typer.Typer:
    """With a known `command`, only its module is loaded."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # Help and usage errors quote brackets, and users' own words.
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    )
    app.callback()(_root)
    owners = [module for module, commands in _COMMANDS.items() if command in commands]
    for module in owners or _COMMANDS:
        import_module(f"outlast.cli.{module}").register(app)
    return app


def run(arguments: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Greek names on an ASCII terminal
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    logging.getLogger("outlast").addHandler(_Notes())
    try:
        command = typer.main.get_command(build_app(arguments[0] if arguments else None))
        gc.freeze()
        gc.enable()
        try:
            command.main(arguments, prog_name="outlast")
        finally:
            sys.stdout.flush()
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else 1
    except BrokenPipeError:  # as in `outlast jobs | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("OUTLAST_DEBUG"):
            raise
        return _report(error)
    return 0


def _report(error: Exception) -> int:
    if isinstance(error, InvalidInput):
        for problem in error.problems:
            tell(f"error: {problem}")
        return 2
    if isinstance(error, OutlastError):
        tell(f"error: {error}")
        return 2 if isinstance(error, ServerError) and error.code == "NOT_FOUND" else 1
    if isinstance(error, OSError):
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    else:
        tell(f"error: {type(error).__name__}: {error} (OUTLAST_DEBUG=1 shows where)")
    return 1
