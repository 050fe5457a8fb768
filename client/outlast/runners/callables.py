"""Sends a live Python callable to another process, and tells when it has become another one."""

import dis
import hashlib
import io
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from outlast.errors import InvalidInput
from outlast.runners.fingerprint import FileDigests, digest
from outlast.runners.sources import (
    dependencies,
    files_of_module,
    is_local,
    module_file,
    search_path,
)

_READS = {"LOAD_GLOBAL", "LOAD_NAME"}
_CLASS_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__"}


def packed(function: Callable[..., object]) -> bytes:
    """The callable, with the present values of the plain variables in the modules that it uses."""
    modules = _State(function).modules
    by_value = [module for module in modules.values() if not _importable(module)]
    variables = {
        name: {k: v for k, v in vars(module).items() if not k.startswith("__") and _is_plain(v)}
        for name, module in modules.items()
        if module not in by_value
    }
    try:
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps((function, variables))
    except Exception as error:
        raise InvalidInput.at(
            "model",
            f"the function cannot be sent to another process ({error}); create that object "
            "inside the function, or set model.in_process",
        ) from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)


def unpacked(data: bytes) -> Callable[..., object]:
    function, variables = pickle.loads(data)
    for name, values in variables.items():
        __import__(name)
        vars(sys.modules[name]).update(values)
    # A model that uses multiprocessing pickles its helpers by name, so they must be found by it.
    for name, value in getattr(function, "__globals__", {}).items():
        if getattr(value, "__module__", None) == "__main__":
            setattr(sys.modules["__main__"], name, value)
    return function


def state_digest(function: Callable[..., object]) -> str | None:
    """Covers its code and all that the code refers to. None if some of that cannot be read."""
    return _State(function).digest


class _State(pickle.Pickler):
    """Pickles by content alone: no addresses, line numbers, or order that varies between runs."""

    def __init__(self, function: Callable[..., object]) -> None:
        stream = io.BytesIO()
        super().__init__(stream, protocol=4)
        self.fast = True  # no memo, whose use depends on which equal strings are one object
        self.modules: dict[str, ModuleType] = {}
        self._seen: dict[int, tuple[int, object]] = {}
        self._imports: set[str] = set()
        self.digest = None
        with suppress(Exception):
            self.dump(function)
            files = [file for module in self.modules.values() if (file := module_file(module))]
            for name in self._imports:
                files += filter(is_local, files_of_module(name, search_path()))
            sources = FileDigests(dependencies(files, search_path()).code).by_name()
            self.digest = digest(hashlib.sha256(stream.getvalue()).hexdigest(), sources)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self._imports.update(_imported(value))
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
            body = (value.co_code, value.co_consts, value.co_names, value.co_exceptiontable)
            return tuple, ((arguments, body),)
        if isinstance(value, property):
            return tuple, ((value.fget,),)
        if isinstance(value, staticmethod | classmethod):
            return tuple, ((value.__func__,),)
        if hasattr(type(value), "cache_info"):  # from functools.cache
            return tuple, ((value.__wrapped__,),)
        if not isinstance(value, FunctionType | type | ModuleType) or value is tuple:
            return NotImplemented
        if id(value) in self._seen:
            return tuple, ((self._seen[id(value)][0],),)
        self._seen[id(value)] = len(self._seen), value
        return tuple, (self._contents(value),)

    def persistent_id(self, value: Any) -> object:
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        return dict(value) if type(value).__name__ == "mappingproxy" else None

    def _contents(self, value: FunctionType | type | ModuleType) -> tuple[object, ...]:
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        file = module_file(module)
        local = file is not None and is_local(file)
        home = getattr(module, "__name__", "__main__")
        # A lambda or a nested definition travels whole, and needs nothing else of its module.
        by_name = "<" not in getattr(value, "__qualname__", "")
        if module and local and by_name and home != "__main__":
            self.modules[home] = module
        if isinstance(value, ModuleType):
            public = {k: v for k, v in vars(value).items() if local and not k.startswith("__")}
            return home, sorted((k, v) for k, v in public.items() if _is_plain(v) or _is_code(v))
        own = local or home == "__main__"
        if isinstance(value, type):
            members = {k: v for k, v in vars(value).items() if own and k not in _CLASS_BOOKKEEPING}
            kept = [(k, v) for k, v in members.items() if _is_plain(v) or _is_code(v)]
            return home, value.__qualname__, value.__bases__ if own else (), sorted(kept)
        # A library's function may be a wrapper round the user's, or have been made from values.
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if not own:
            return home, value.__qualname__, [c for c in cells if _is_plain(c) or _is_code(c)]
        names = sorted(set(_names(value.__code__)) & value.__globals__.keys() - {"__file__"})
        used = [(name, value.__globals__[name]) for name in names]
        return value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, used


def _names(code: CodeType) -> Iterator[str]:
    """The global variables that the code reads."""
    yield from (i.argval for i in dis.get_instructions(code) if i.opname in _READS)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _imported(code: CodeType) -> Iterator[str]:
    module = ""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            yield (module := instruction.argval)
        elif instruction.opname == "IMPORT_FROM":
            yield f"{module}.{instruction.argval}"


def _is_code(value: object) -> bool:
    kinds = (FunctionType, type, ModuleType, property, staticmethod, classmethod)
    return isinstance(value, kinds) or hasattr(type(value), "cache_info")


def _is_plain(value: object, depth: int = 0) -> bool:
    if type(value) in (list, tuple, set, frozenset, dict) and isinstance(value, Iterable):
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return depth < 10 and all(_is_plain(item, depth + 1) for item in items)
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return isinstance(value, int | float | complex | str | bytes | np.generic | PurePath | None)


def _importable(module: ModuleType) -> bool:
    top = module.__name__.partition(".")[0]
    return PathFinder.find_spec(top) is not None
