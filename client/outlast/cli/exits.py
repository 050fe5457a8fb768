"""Turns whatever a command raises into a message and an exit code."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Callable

from outlast.cli.terminal import tell
from outlast.errors import InvalidInput, OutlastError, ServerError


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{record.levelname.lower()}: {record.getMessage()}")


def exit_code_of(command: Callable[[], object]) -> int:
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:  # closed, as by 2>&-
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Greek names on an ASCII terminal
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    logging.getLogger("outlast").addHandler(_Notes())
    try:
        try:
            command()
        finally:
            sys.stdout.flush()
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else int(end.code is not None)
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
