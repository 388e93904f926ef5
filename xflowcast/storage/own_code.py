"""A hash of the user's own code.

Dask names a function in a module by where it is, so the name stays the same when it is edited.
"""

from __future__ import annotations

import pickle
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from hashlib import sha256
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any
from uuid import uuid4

import numpy as np
from dask.base import tokenize


def hash_code(things: object, *, with_values: bool) -> str:
    """Hash the functions and classes that some objects lead to, except those of libraries.

    `with_values` adds the objects' own state, and all the variables that the functions read.
    What cannot be read gives a hash that matches no other.
    """
    reader = _Reader(with_values)
    try:
        reader.read(things)
    except Exception:  # it is the user's, and may raise anything
        return uuid4().hex
    return str(tokenize(reader.hashes)) if reader.hashes else ""


class _Reader:
    def __init__(self, with_values: bool) -> None:
        self.with_values = with_values
        self.hashes: list[str] = []
        self._seen: dict[int, object] = {}

    def read(self, things: object, *, counts: bool = False) -> None:
        """Pickle finds all that an object holds. Code is taken out of its hands."""
        digest = sha256()
        pickler = pickle.Pickler(SimpleNamespace(write=digest.update))
        pickler.persistent_id = self._stand_in  # type: ignore[method-assign]
        pickler.dump(things)
        if counts or self.with_values:
            self.hashes.append(digest.hexdigest())

    def _stand_in(self, thing: Any) -> str | None:
        if isinstance(thing, str):  # pickle tells equal strings apart by where they are held
            return thing
        if isinstance(thing, set | frozenset):
            return repr(sorted(map(repr, thing)))
        if isinstance(thing, ModuleType):
            return thing.__name__
        if isinstance(thing, CodeType):
            self.read((thing.co_code, thing.co_consts, thing.co_names), counts=True)
            return thing.co_name
        if isinstance(thing, FunctionType | type):
            if id(thing) not in self._seen:
                self._seen[id(thing)] = thing
                self.read(self._contents(thing))
            return thing.__qualname__
        if callable(thing) and hasattr(thing, "__wrapped__"):  # compiled or cached
            self.read(thing.__wrapped__)
            return type(thing).__qualname__
        if type(thing).__module__.startswith("torch") and hasattr(thing, "detach"):
            return str(tokenize(np.asarray(thing.detach().cpu().double())))
        return None

    def _contents(self, thing: FunctionType | type) -> list[Any]:
        if isinstance(thing, type):
            if not _is_own(getattr(sys.modules.get(thing.__module__), "__file__", None), thing):
                return []
            members = {k: v for k, v in vars(thing).items() if callable(v) or k[0] != "_"}
            return [thing.__bases__, *(self._kept(_accessed(v)) for v in members.values())]
        if not _is_own(thing.__code__.co_filename, thing):
            return [getattr(thing, "__wrapped__", None)]
        used: list[Any] = [thing.__defaults__, thing.__kwdefaults__]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # it is empty
                used.append(cell.cell_contents)
        names = _names(thing.__code__)
        used += [thing.__globals__[name] for name in names if name in thing.__globals__]
        used += [
            sys.modules[name] for name in names if name in sys.modules and _is_own_module(name)
        ]
        for value in used:  # which grows by what is read from the user's modules
            if isinstance(value, ModuleType) and _is_own_module(value.__name__):
                found = (vars(value)[name] for name in names if name in vars(value))
                used += [new for new in found if not any(new is old for old in used)]
        return [thing.__code__, *map(self._kept, used)]

    def _kept(self, value: object) -> object:
        return value if self.with_values or isinstance(value, FunctionType | type) else None


def _accessed(member: Any) -> Any:
    """Return the function behind a property or a static or class method."""
    behind = (getattr(member, name, None) for name in ("fget", "__func__"))
    if type(member).__name__ == "cached_property":
        return member.func
    return next(filter(None, behind), member)


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return sorted({*code.co_names, *inner})


def _is_own_module(module: str) -> bool:
    return _is_own(getattr(sys.modules.get(module), "__file__", None), sys.modules.get(module))


def _is_own(file: str | None, thing: object) -> bool:
    module = str(getattr(thing, "__module__", None) or getattr(thing, "__name__", ""))
    if module.partition(".")[0] in ("xflowcast", *sys.stdlib_module_names):
        return module == "__main__"
    return module == "__main__" or (file is not None and not file.startswith(_libraries()))


@cache
def _libraries() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
