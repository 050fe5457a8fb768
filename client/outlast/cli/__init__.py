"""The `outlast` command. Start-up time counts, so each command imports only what it uses."""

import gc
import os
import sys

# The commands that are worth launching a private server for before anything else has loaded.
_NEED_SERVER = ("analyze", "optimize", "check", "reprice")


def main() -> None:
    arguments = sys.argv[1:]
    gc.disable()  # Imports make many objects and no garbage.
    try:
        _prestart(arguments)
        from outlast.cli.app import run

        code = run(arguments)
    except KeyboardInterrupt:
        code = 130
    gc.freeze()  # Spares the interpreter a last walk over every module.
    sys.exit(code)


def _prestart(arguments: list[str]) -> None:
    if len(arguments) < 2 or arguments[0] not in _NEED_SERVER:
        return
    flags = {}
    for word, following in zip(arguments, [*arguments[1:], ""], strict=True):
        name, equals, value = word.partition("=")
        flags[name] = value if equals else following
    is_remote = "--server" in flags or ("--store" not in flags and os.environ.get("OUTLAST_SERVER"))
    if not (is_remote or {"--help", "-h"} & set(flags) or flags.get("--store") == ""):
        from outlast.private_server import prestart

        prestart(flags.get("--store"))
