"""Finds the user's own source files behind a module or a script, without running them."""

import ast
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import all_suffixes
from pathlib import Path
from types import ModuleType

_SCRIPT_SUFFIXES = {
    *(".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".lua", ".tcl"),
    *(".m", ".r", ".jl", ".js", ".mjs", ".jar", ".awk"),
}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_OUTLAST = Path(__file__).resolve().parents[1]


def is_local(path: Path) -> bool:
    """Whether a file is the user's own, not part of Python, Outlast or an installed package."""
    path = path.resolve()
    if path.is_relative_to(_OUTLAST):
        return path.is_relative_to(_OUTLAST / "examples")
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not installed and not path.is_relative_to(_STANDARD_LIBRARY)


def module_file(module: object) -> Path | None:
    name = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return Path(name) if isinstance(name, str) and os.path.isfile(name) else None


def local_modules() -> dict[str, Path]:
    """The user's own modules that this process has imported."""
    files = {name: module_file(module) for name, module in list(sys.modules.items())}
    return {name: file for name, file in files.items() if file and is_local(file)}


def search_path() -> list[Path]:
    """The folders in which this process finds the user's own modules."""
    return [folder for folder in map(Path, sys.path) if is_local(folder)]


def is_script(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.suffix.lower() in _SCRIPT_SUFFIXES:
        return True
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF"))


def with_dependencies(files: Iterable[Path], search: Sequence[Path]) -> list[Path]:
    """The files, the local modules that they import, and the scripts beside them that they name."""
    found: dict[Path, None] = {}
    waiting = list(files)
    while waiting:
        file = Path(os.path.abspath(waiting.pop()))
        if file in found:
            continue
        found[file] = None
        data = file.read_bytes() if file.stat().st_size < 1 << 22 else b"\0"
        if b"\0" in data:
            continue
        folders = [file.parent, *search]
        if file.suffix == ".py" or re.match(rb"#!.*python", data):
            waiting += filter(is_local, _used_by_python(data, file, folders))
        else:
            waiting += filter(is_local, _scripts_named(os.fsdecode(data), folders))
    return list(found)


def files_of_module(name: str, folders: Iterable[Path]) -> Iterator[Path]:
    """The files that importing a dotted name runs, from whichever of the folders have it."""
    for folder in folders:
        for part in name.split("."):
            folder = folder / part
            modules = (folder.with_name(part + suffix) for suffix in all_suffixes() if part)
            yield from filter(os.path.isfile, (folder / "__init__.py", *modules))


def _used_by_python(source: bytes, file: Path, folders: Sequence[Path]) -> Iterator[Path]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return
    prose = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from files_of_module(alias.name, folders)
        elif isinstance(node, ast.ImportFrom):
            roots = file.parents[node.level - 1 : node.level] if node.level else folders
            for alias in node.names:
                yield from files_of_module(f"{node.module or ''}.{alias.name}", roots)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in prose:
            # A program that it may run, or a library that it may load.
            yield from _scripts_named(node.value, folders[:1])


def _scripts_named(text: str, folders: Sequence[Path]) -> Iterator[Path]:
    for word in set(re.findall(r"[\w.][-\w./]*", text)):
        # What comes before a slash may be a variable, as in $HERE/solve.py.
        for name in {word, word.partition("/")[2]}:
            for path in (folder / name for folder in folders):
                if os.path.isfile(path) and os.access(path, os.R_OK) and is_script(path):
                    yield path
