"""The one place that sets how kernels are compiled, linked and cached.

There are two kinds of compiled function. An `inline` one is copied into each caller. A `routine`
is compiled on its own and called through a pointer, so that callers do not compile it again and a
study pays only for the modules that it uses. Neither may allocate: Numba's runtime is off.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import sys
import tempfile
import threading
import typing
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
import platformdirs
from llvmlite import ir
from numba.core import caching, types
from numba.core.ccallback import CFunc
from numba.core.typing.templates import make_concrete_template
from numba.extending import lower_builtin

from thetasweep.kernels.structs import intrinsic, numba_type

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would let a result depend on the lane or the CPU.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True}
_lock = threading.RLock()
_routines: dict[str, list[Routine]] = defaultdict(list)
compilations = 0  # routines that this process compiled, and did not find on disk


@functools.cache
def cache_folder() -> Path:
    """A folder for this source, Numba and CPU. Numba alone would miss a change in a callee."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    config: Any = numba.config
    host = (llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    target = (config.CPU_NAME, config.CPU_FEATURES, config.BOUNDSCHECK)
    digest.update(repr((numba.__version__, sys.version, host, target)).encode())
    root = os.environ.get("THETASWEEP_CACHE") or platformdirs.user_cache_dir("thetasweep")
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # a read-only home, as on some clusters: compile for this process alone
        return Path(tempfile.mkdtemp(prefix="thetasweep-"))
    return folder


class _Locator(caching._CacheLocator):
    def __init__(self, file: str) -> None:
        self._py_file = file

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        return 0  # the folder's name is the stamp

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> _Locator:
        return cls(py_file)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl


class Routine:
    """A function that is compiled alone, with the signature that its annotations give."""

    def __init__(self, function: Callable[..., Any], cached: bool = True) -> None:
        self.function, self._cached = function, cached
        hints = typing.get_type_hints(function)
        result = numba_type(hints.pop("return"))
        self.signature = result(*map(numba_type, hints.values()))
        self.pointer = ctypes.c_void_p()  # callers read this; it is null until `compile`
        self._compiled: CFunc | None = None
        self._symbol = f"{function.__module__}.{function.__name__}.pointer"
        llvm.add_symbol(self._symbol, ctypes.addressof(self.pointer))
        template = make_concrete_template(self._symbol, function, [self.signature])
        self._numba_type_ = types.Function(template)
        lower_builtin(function, *self.signature.args)(self._lower_call)

    def _lower_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        pointer = builder.module.globals.get(self._symbol)
        if pointer is None:
            pointer = ir.GlobalVariable(builder.module, word, self._symbol)
        return _call(context, builder, builder.load(pointer), signature, arguments)

    def compile(self) -> int:
        """Compile, or load from the cache, and return the address."""
        global compilations
        with _lock:
            if self._compiled is None:
                signature = (self.signature.args, self.signature.return_type)
                compiled: Any = CFunc(
                    self.function, signature, {}, {**_OPTIONS, "forceinline": True}
                )
                if self._cached:
                    compiled._cache = _Cache(self.function)
                compiled.compile()
                compilations += not compiled.cache_hits
                self._compiled, self.pointer.value = compiled, compiled.address
            return typing.cast(int, self.pointer.value)

    def __call__(self, *arguments: Any) -> Any:
        """Call from Python, without the GIL."""
        kinds = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double, types.void: None}
        signature = (self.signature.return_type, *self.signature.args)
        prototype: Any = [kinds.get(kind, ctypes.c_void_p) for kind in signature]
        return ctypes.CFUNCTYPE(*prototype)(self.compile())(*arguments)


def _call(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    result = context.get_value_type(signature.return_type)
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@intrinsic
def call_address(typing_context: Any, address: Any, struct: Any) -> Any:
    """Call the routine at an address, which takes one struct and returns an integer."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(context, builder, arguments[0], signature, arguments[1:])

    return types.int64(types.int64, struct), lower


def routine(function: F) -> F:
    """Mark a function as a Routine. `load` its module before any caller reaches it."""
    made = Routine(function)
    _routines[function.__module__].append(made)
    return typing.cast(F, made)


def inline(function: F) -> F:
    options = {**_OPTIONS, "forceinline": True, "no_cfunc_wrapper": True}
    return typing.cast(F, numba.njit(**options)(function))


def load(*modules: ModuleType) -> None:
    """Make every routine of these modules ready to be called."""
    for module in modules:
        for member in _routines[module.__name__]:
            member.compile()


@functools.cache
def _generated(source: str) -> Routine:
    name = "thetasweep_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = cache_folder() / f"{name}.py"
    if not path.exists():  # for Numba's cache, tracebacks and the curious; never read back
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, path, "exec"), module.__dict__)
    return _routines[name][0]


def load_generated(source: str) -> int:
    """The address of the one routine that a generated module defines."""
    with _lock:
        return _generated(source).compile()
