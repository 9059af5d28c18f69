"""Hashes everything that Numba freezes into a compiled function."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher

# These are known by name alone. The version of Numba is part of every cache key.
_LIBRARIES = {"llvmlite", "numba", "numpy", "pymc", "pytensor", "scipy", *sys.stdlib_module_names}
_PLAIN = bool | int | float | complex | str | bytes | range | slice | np.dtype | ir.Type | None


def fingerprint(*items: Any) -> str:
    """Hash functions or Numba types, with the functions, constants and classes that they reach.

    Code is hashed as it stands in memory, so a file that is edited while a process runs cannot
    lend its hash to the code that it replaced. The result is the same in every process.
    """
    digest = hashlib.sha256()
    for word in _Walk().words(items):
        digest.update(repr(word).encode())
    return digest.hexdigest()


class _Walk:
    """Turns objects into a stream of plain values, visiting each function and class once."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = {}

    def words(self, item: Any) -> Iterator[object]:
        if isinstance(item, np.ndarray | np.generic):
            yield str(item.dtype), item.shape, hashlib.sha256(item.tobytes()).hexdigest()
        elif isinstance(item, _PLAIN):
            yield type(item).__name__, str(item)
        elif isinstance(item, tuple | list):
            yield len(item)
            for part in type(item), *item:
                yield from self.words(part)
        elif isinstance(item, set | frozenset):
            yield sorted(map(fingerprint, item))
        elif isinstance(item, Mapping):
            yield from self.words(sorted(item.items(), key=lambda pair: str(pair[0])))
        elif isinstance(item, CodeType):
            yield item.co_code, item.co_exceptiontable, item.co_names, item.co_varnames
            yield from self.words(item.co_consts)
        elif isinstance(item, types.Type):
            yield from self._numba_type(item)
        elif isinstance(item, Dispatcher | FunctionType | type):
            yield self._seen.get(item)
            if item not in self._seen:
                self._seen[item] = len(self._seen)
                yield from self._definition(item)
        else:  # An intrinsic, a decorated function or an enum's member is known by what it holds.
            yield str(getattr(item, "__name__", ""))
            held = [getattr(item, name, None) for name in ("_defn", "__wrapped__", "_value_")]
            yield from self.words([type(item), *held])

    def _definition(self, item: Any) -> Iterator[object]:
        yield item.__module__, item.__qualname__
        if isinstance(item, Dispatcher):
            yield from self.words(item.targetoptions)
            yield from self._function(item.py_func)
        elif hasattr(item, "_fields") and issubclass(item, tuple):
            yield from self.words([item._fields, getattr(item, "_field_defaults", None)])
        elif not _in_library(item.__module__):
            # How Numba is to compile it is registered beside it, where no reference leads.
            yield _source(item.__module__)
            if isinstance(item, FunctionType):
                yield from self._function(item)

    def _function(self, function: Any) -> Iterator[object]:
        yield getattr(function, "__generated_source__", None)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from self.words([function.__code__, function.__defaults__, function.__kwdefaults__])
        names = sorted(_names(function.__code__))
        scope = function.__globals__ | dict(zip(function.__code__.co_freevars, cells, strict=True))
        yield from self._members(scope, names, ())

    def _members(
        self, scope: Mapping[str, Any], names: list[str], within: tuple[ModuleType, ...]
    ) -> Iterator[object]:
        for name in names:
            if name not in scope or name.startswith("__"):
                continue
            yield name
            member = scope[name]
            if not isinstance(member, ModuleType):
                yield from self.words(member)
                continue
            yield member.__name__
            if not _in_library(member.__name__) and member not in within:
                yield from self._members(vars(member), names, (*within, member))

    def _numba_type(self, item: Any) -> Iterator[object]:
        # A type's own name leaves out a named tuple's fields, and holds a function's address.
        if isinstance(item, types.BaseTuple):
            yield from self.words([getattr(item, "instance_class", tuple), *item])
        elif isinstance(item, types.Dispatcher):
            yield from self.words(item.dispatcher)
        else:
            yield item.name
            held = [getattr(item, name, None) for name in ("dtype", "type", "value_type")]
            yield from self.words([type(item), *held])


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return {*code.co_names, *code.co_freevars}.union(*inner)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _source(module: str) -> str:
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
