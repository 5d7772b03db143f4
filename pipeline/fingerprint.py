"""A hash of a user's function, by which a later run can tell whether it has changed.

It covers the code, constants, defaults and closure, and the globals that the function reads,
recursively. Comments, line numbers and file names are left out, and a library's functions and
classes count only by name. A pickle would not do: it holds only the name of a module's function,
and the line numbers of any other.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

BYTECODE = str(sys.implementation.cache_tag)  # digests differ between versions of Python
_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# Objects such as SciPy's distributions hold one, and a function may draw nothing from it.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Fingerprint:
    def __init__(self, function: Any) -> None:
        self.words: set[str] = set()  # every string and name in it
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        if not isinstance(function, types.FunctionType):
            self._package = ""
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each keeps its id from being reused
        self.digest = self._digest(function)

    def _digest(self, thing: Any) -> str:
        if isinstance(thing, str):
            self.words.add(thing)
        if type(thing) in (str, bytes, int, float, complex, bool, types.NoneType):
            return repr(thing)
        if id(thing) not in self._seen:
            self._seen[id(thing)] = thing, "itself"
            parts = [self._digest(part) for part in self._parts(thing)]
            if isinstance(thing, set | frozenset):
                parts.sort()
            text = repr([type(thing).__name__, parts])
            self._seen[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()[:32]
        return self._seen[id(thing)][1]

    def _parts(self, thing: Any) -> Iterable[Any]:
        import pandas as pd
        import xarray as xr

        match thing:
            case types.ModuleType():
                return [thing.__name__]
            case type() | types.FunctionType() if self._is_library(thing.__module__) and (
                "<" not in thing.__qualname__
            ):
                return [str(thing.__module__).partition(".")[0], thing.__name__]
            case types.FunctionType():
                return self._of_function(thing)
            case types.CodeType():
                return _of_code(thing)
            case type():
                members = vars(thing).items()
                own = {k: v for k, v in members if not k.startswith("__") or callable(v)}
                return [thing.__bases__, own]
            case property():
                return [thing.fget]
            case functools.cached_property():
                return [thing.func]
            case staticmethod() | classmethod():
                return [thing.__func__]
            case types.MethodType():
                return [thing.__func__, thing.__self__]
            case set() | frozenset():
                return thing
            case _ if type(thing) in (list, tuple):
                return thing
            case _ if type(thing) in (dict, types.MappingProxyType):
                return thing.items()
            case _ if type(thing) is np.ndarray:
                is_raw = thing.dtype.kind not in "OT"
                data = hashlib.sha256(thing.tobytes()).digest() if is_raw else thing.tolist()
                return [str(thing.dtype), thing.shape, data]
            case xr.Variable():
                return [thing.dims, thing.values, thing.attrs]
            case xr.DataArray():
                return [thing.variable, sorted(thing.coords.variables.items(), key=_name)]
            case xr.Dataset():  # a study that is run again gives the same, but for its CPU time
                variables = thing.drop_vars("cpu_time", errors="ignore").variables
                return [sorted(variables.items(), key=_name), thing.attrs]
            case pd.DataFrame() | pd.Series() | pd.Index():
                return [thing.to_numpy(), *getattr(thing, "axes", ())]
            case _ if callable(thing) and hasattr(thing, "__wrapped__"):  # cached, or compiled
                return [thing.__wrapped__]
        return _state(thing)

    def _of_function(self, function: types.FunctionType) -> Iterator[Any]:
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        steps = list(_instructions(function.__code__))
        read = []
        for variable in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                read.append(variable.cell_contents)
        if not self._is_library(function.__globals__.get("__name__")):
            for step in steps:
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    read.append(function.__globals__.get(step.argval))
                elif step.opname == "IMPORT_NAME":
                    with contextlib.suppress(ImportError, ValueError):  # only workers may have it
                        read.append(importlib.import_module(step.argval))
        # Of the user's own modules, what it may name, as in `settings.LEVEL`.
        named = [step.argval for step in steps if step.opcode in dis.hasname]
        modules: list[types.ModuleType] = []
        for value in read:
            yield value
            if isinstance(value, types.ModuleType) and value not in modules:
                modules.append(value)
                if not self._is_library(value.__name__):
                    read += [vars(value)[name] for name in named if name in vars(value)]

    def _is_library(self, module: str | None) -> bool:
        """Whether a module is installed code. The function's own package never counts as that."""
        package = str(module).partition(".")[0]
        if package == self._package:
            return False
        file = getattr(sys.modules.get(str(module)), "__file__", None) or ""
        return package in ("thetasweep", *sys.builtin_module_names) or (
            file.startswith(_LIBRARY_FOLDERS) and package != "__main__"
        )


def _name(item: tuple[Any, Any]) -> str:
    return str(item[0])


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _of_code(code: types.CodeType) -> Iterator[Any]:
    yield from (code.co_argcount, code.co_varnames, code.co_exceptiontable)
    for step in dis.get_instructions(code):
        yield step.opname
        is_constant = step.opcode in dis.hasconst and step.arg is not None
        yield code.co_consts[step.arg or 0] if is_constant else step.argval


def _state(thing: Any) -> list[Any]:
    """What pickle would keep of an object. Nothing, if it is such as a lock or an open file."""
    if isinstance(thing, _GENERATORS):
        return []
    try:
        reducer = copyreg.dispatch_table.get(type(thing))
        reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:  # an object may refuse in any way
        return [type(thing), getattr(thing, "__dict__", None)]
    parts = [reduced] if isinstance(reduced, str) else reduced
    return [list(part) if isinstance(part, Iterator) else part for part in parts]
