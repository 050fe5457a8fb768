"""A first look at the arguments, before Typer has loaded.

Loading Typer doubles the time of a quick analysis. So a plain `analyze` or `optimize` goes without
it, and a private server is launched before any slow import, to load meanwhile.
"""

import os
from pathlib import Path
from typing import Any

_NEED_SERVER = ("analyze", "optimize", "check", "reprice")
_VALUED = ("--seed", "--set", "--server", "--store")


class Arguments:
    def __init__(self, words: list[str]) -> None:
        self._command = words[0] if words else ""
        self._values: dict[str, list[str]] = {flag: [] for flag in _VALUED}
        self._others: list[str] = []
        rest = iter(words[1:])
        for word in rest:
            flag, equals, value = word.partition("=")
            if flag in _VALUED:
                self._values[flag].append(value if equals else next(rest, ""))
            else:
                self._others.append(word)

    def prestart_server(self) -> None:
        server, store = self._last("--server"), self._last("--store")
        is_remote = server or (not store and os.environ.get("OUTLAST_SERVER"))
        will_run = self._others and {"--help", "-h"}.isdisjoint(self._others)
        if self._command in _NEED_SERVER and will_run and not is_remote:
            from outlast.private_server import prestart

            prestart(store)

    def plain_solve(self) -> dict[str, Any] | None:
        """The arguments for `solve_file`; None for anything unusual or wrong, which is Typer's."""
        files = [word for word in self._others if word != "--json"]
        seed, store = self._last("--seed") or "0", self._last("--store")
        if (
            self._command not in ("analyze", "optimize")
            or len(files) != 1
            or files[0].startswith("-")
            or not all(value for values in self._values.values() for value in values)
            or not (seed.isascii() and seed.isdigit() and len(seed) < 20)
        ):
            return None
        return {
            "file": Path(files[0]),
            "optimize": self._command == "optimize",
            "settings": self._values["--set"] or None,
            "seed": int(seed),
            "json": "--json" in self._others,
            "server": self._last("--server"),
            "store": Path(store) if store else None,
        }

    def _last(self, flag: str) -> str | None:
        return self._values[flag][-1] if self._values[flag] else None
