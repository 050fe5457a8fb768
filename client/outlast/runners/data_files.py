"""The data files that a Python model turns out to read, so that editing one changes the model.

Which files those are shows only when the model runs, after its fingerprint is fixed. So each is
noted, with its contents' digest, in `__pycache__` beside the study, and later fingerprints take in
those that have changed since. A file that the model also writes is a log or a counter, not data.
"""

import json
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from outlast.runners.fingerprint import file_digest
from outlast.runners.sources import is_local

# By path from the study's folder: the contents' digest, or None for a file that the model writes.
Files = Mapping[str, str | None]

_CLOCK_TICK = 0.02  # files' times lag the clock by up to this


class FileWatch:
    """Hears, in the model's process, of the files that it opens under a folder."""

    def __init__(self, folder: Path) -> None:
        self._prefix = os.path.join(folder.resolve(), "")
        self._reported: dict[str, str | None] = {}
        self.restart()

    def restart(self) -> None:
        self._opened: dict[str, bool] = {}  # whether for writing
        self._since = time.time() - _CLOCK_TICK

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            path, writing = arguments[0], bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        elif event == "os.rename":
            path, writing = arguments[1], True
        else:
            return
        if isinstance(path, str | bytes | os.PathLike):
            # An audit hook that raises would fail the model's own call.
            with suppress(OSError, ValueError):
                folder, name = os.path.split(os.fsdecode(path))
                full = os.path.join(os.path.realpath(folder), name)
                if full.startswith(self._prefix) and not name.endswith((".py", ".pyc")):
                    self._opened[full] = writing or self._opened.get(full, False)

    def take(self) -> Files:
        """What is new since the last time."""
        news: dict[str, str | None] = {}
        for full, written in list(self._opened.items()):
            path, name = Path(full), full.removeprefix(self._prefix)
            with suppress(OSError):
                if not path.is_file() or not is_local(path):
                    continue
                if written or path.stat().st_mtime >= self._since:
                    if self._reported.get(name, "") is not None:
                        news[name] = None
                elif name not in self._reported:
                    news[name] = file_digest(path)
        self._reported |= news
        return news


class DataFiles:
    """The note of what one model has read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._note: Path | None = None
        self._files: dict[str, str | None] = {}
        self._lock = threading.Lock()

    def changes(self, code: str) -> list[tuple[str, str]]:
        """Take up the note of the model with this digest, and list the data that differ from it."""
        self._note = self._folder / "__pycache__" / f"outlast-{code}.json"
        with suppress(OSError, ValueError, TypeError):
            earlier = dict(json.loads(self._note.read_bytes()))
            self._files = _merged(earlier, self._files)
        self._save()
        now = {name: file_digest(self._folder / name) for name, was in self._files.items() if was}
        return sorted((name, is_) for name, is_ in now.items() if is_ != self._files[name])

    def note(self, files: Files) -> None:
        with self._lock:
            before, self._files = self._files, _merged(self._files, files)
            # Writing matters only for a file that might be taken for data.
            if any(before.get(name) != self._files[name] for name in files):
                self._save()

    def _save(self) -> None:
        if self._note and (any(self._files.values()) or self._note.exists()):
            with suppress(OSError):  # as in a read-only folder
                self._note.parent.mkdir(exist_ok=True)
                draft = self._note.with_suffix(f".{os.getpid()}")
                draft.write_text(json.dumps(self._files))
                draft.replace(self._note)


def _merged(earlier: Files, later: Files) -> dict[str, str | None]:
    """The first digest of a file stands, unless the file turns out to be written."""
    return {**later, **earlier, **{name: None for name, value in later.items() if value is None}}
