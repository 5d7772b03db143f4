"""The one place that sets how kernels are compiled and linked.

There are two kinds of compiled function. An `inline` one is copied into each caller. A `routine`
is compiled on its own and called through a pointer, so that callers do not compile it again and a
study pays only for the routines that it needs. Neither may allocate: Numba's runtime is off.

A routine keeps Numba's convention for calls: it takes a place for the result and one for a fault,
and returns a status. Any status but 0 is handed up from caller to caller, and raised in Python.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import linecache
import pickle
import sys
import threading
import time
import typing
import uuid
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils, codegen, registry, types
from numba.core.compiler_lock import global_compiler_lock

from thetasweep.kernels.native.cache import Cache
from thetasweep.kernels.native.instructions import (
    Instruction,
    Value,
    cast,
    context,
    instruction,
    llvm_type,
)
from thetasweep.kernels.native.structs import FAULT, WORD, numba_type
from thetasweep.kernels.native.translation import Source, translate

F = TypeVar("F", bound=Callable[..., Any])

_C_TYPES: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
_CONVENTION = (ctypes.c_int32, ctypes.c_void_p, ctypes.POINTER(ctypes.c_char_p))
_UNLINKED = FAULT + 1
_lock = threading.RLock()
routines: dict[str, Routine] = {}
compilations = 0  # routines that this process compiled, and did not find on disk


class _Thread(threading.local):
    linking = 0.0  # the seconds of CPU that it has spent so within kernels
    error: BaseException | None = None  # that stopped it


_thread = _Thread()


class KernelFault(RuntimeError):
    """A mistake in a kernel, and not in the study."""


def simulating_time() -> float:
    """This thread's CPU time, without that of compiling for a kernel that was under way."""
    return time.thread_time() - _thread.linking


@ctypes.CFUNCTYPE(None, ctypes.c_char_p)
def _link_at_call(name: bytes) -> None:
    """If this fails, the pointer stays null, and the kernel stops."""
    started = time.thread_time()
    try:
        routines[name.decode()].link()
    except BaseException as error:
        _thread.error = error
    _thread.linking += time.thread_time() - started


llvm.add_symbol("thetasweep_link", ctypes.cast(_link_at_call, ctypes.c_void_p).value)


@functools.cache
def _cache() -> Cache:
    config: Any = numba.config
    host = (llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    options = (config.CPU_NAME, config.CPU_FEATURES, config.BOUNDSCHECK)
    return Cache((numba.__version__, host, options))


class _Library(codegen.JITCodeLibrary):
    """Numba's, but optimised once and not three times."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class Routine(Instruction):
    """A function that is compiled alone, with the signature that its annotations give."""

    def __init__(
        self, function: Callable[..., Any], cached: bool = True, is_on_demand: bool = False
    ) -> None:
        self.source, hints = Source(function), typing.get_type_hints(function)
        self.name, self.result = self.source.name, numba_type(hints.pop("return"))
        self.parameters = [numba_type(hint) for hint in hints.values()]
        super().__init__(lambda *kinds: self.result, self._lower_call)
        self._address, self._cached, self.is_on_demand = 0, cached, is_on_demand
        self._callees: list[str] = []
        self._pointer = ctypes.c_void_p()  # callers read this, under the routine's name
        llvm.add_symbol(self.name, ctypes.addressof(self._pointer))
        routines[self.name] = self

    def _lower_call(self, builder: Any, result: Any, *given: Value) -> Any:
        pointer = builder.module.globals.get(self.name)
        if pointer is None:
            pointer = ir.GlobalVariable(builder.module, WORD, self.name)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(pointer))):
            name = context().insert_const_string(builder.module, self.name)
            kind = ir.FunctionType(ir.VoidType(), [name.type])
            link = cgutils.get_or_insert_function(builder.module, kind, "thetasweep_link")
            builder.call(link, [name])
            with builder.if_then(cgutils.is_null(builder, builder.load(pointer))):
                builder.ret(ir.IntType(32)(_UNLINKED))
        arguments = [cast(builder, *pair) for pair in zip(given, self.parameters, strict=True)]
        return _call(builder, builder.load(pointer), result, arguments)

    def link(self) -> int:
        """Compile or load it, and what it calls that is not on demand. Returns its address."""
        with _lock:
            reached = [self]
            for caller in reached:
                caller._pointer.value = caller._load()
                for callee in map(routines.__getitem__, caller._callees):
                    if not callee.is_on_demand and callee not in reached:
                        reached.append(callee)
        return self._address

    def _load(self) -> int:
        if not self._address:
            with global_compiler_lock:
                if saved := self._cached and _cache().get(self.name):
                    symbol, self._callees, code = pickle.loads(saved)
                    library = registry.cpu_target.target_context.codegen().unserialize_library(code)
                else:
                    symbol, self._callees, library = self._compile()
                if self._cached and not saved:
                    code = library.serialize_using_object_code()
                    _cache().put(self.name, pickle.dumps((symbol, self._callees, code)))
                self._library, self._address = library, library.get_pointer_to_function(symbol)
        return self._address

    def _compile(self) -> tuple[str, list[str], Any]:
        """Its symbol, the routines whose pointers its machine code reads, and that code."""
        global compilations
        library = _Library(context().codegen(), self.name)
        library.enable_object_caching()
        module, symbol = library.create_ir_module(self.name), f"{self.name}.{uuid.uuid4().hex}"
        kind = _function_type(self.result, map(llvm_type, self.parameters))
        builder = ir.IRBuilder(ir.Function(module, kind, symbol).append_basic_block())
        builder.place = self.name
        place, _, *given = builder.function.args
        with context().push_code_library(library):
            result = translate(builder, self.source, list(map(Value, given, self.parameters)))
        if self.result != types.void:
            builder.store(cast(builder, result, self.result), place)
        builder.ret(ir.IntType(32)(0))
        library.add_ir_module(module)
        library.finalize()
        compilations += 1
        names = (variable.name for variable in library._final_module.global_variables)
        return symbol, [name for name in names if name in routines], library

    def __call__(self, *arguments: Any) -> Any:
        """Call from Python, without the GIL."""
        kinds = [_C_TYPES.get(kind, ctypes.c_void_p) for kind in self.parameters]
        result = _C_TYPES.get(self.result, ctypes.c_void_p)()
        function = ctypes.CFUNCTYPE(*_CONVENTION, *kinds)(self._address or self.link())
        fault = ctypes.c_char_p()
        status = function(ctypes.byref(result), ctypes.byref(fault), *arguments)
        if status == _UNLINKED:
            error, _thread.error = _thread.error, None
            raise error or KeyboardInterrupt  # which can come before `_link_at_call` has begun
        if status == FAULT:
            raise KernelFault((fault.value or b"").decode())
        if status:
            raise KernelFault(f"an exception was raised in {self.name}, or in what it calls")
        return result.value


def _function_type(result: Any, parameters: Iterable[Any]) -> Any:
    first = context().call_conv.get_function_type(result, [])
    return ir.FunctionType(first.return_type, [*first.args, *parameters])


def _call(builder: Any, address: Any, result: Any, arguments: list[Any]) -> Any:
    kind = _function_type(result, (argument.type for argument in arguments))
    place, fault = cgutils.alloca_once(builder, llvm_type(result)), builder.function.args[1]
    status = builder.call(builder.inttoptr(address, kind.as_pointer()), [place, fault, *arguments])
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, status)):
        builder.ret(status)
    return builder.load(place)


@instruction(lambda address, struct: types.int64)
def call_address(builder: Any, kind: Any, address: Value, struct: Value) -> Any:
    """Call the routine at an address, which takes one struct and returns an integer."""
    return _call(builder, address.ir, kind, [struct.ir])


def routine(function: F) -> F:
    """Mark a function as a Routine. It is linked with any routine that calls it."""
    return typing.cast(F, Routine(function))


def on_demand(function: F) -> F:
    """A routine that only some runs reach. It is linked at its first call."""
    return typing.cast(F, Routine(function, is_on_demand=True))


def inline(function: F) -> F:
    return typing.cast(F, Source(function))


def link(entry: Callable[..., Any]) -> int:
    return typing.cast(Routine, entry).link()


def generated(source: str) -> Routine:
    """The routine `step` of a generated module."""
    name = "thetasweep_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _lock:
        if name not in sys.modules:
            module, file = ModuleType(name), f"<{name}>"
            linecache.cache[file] = (len(source), None, source.splitlines(True), file)
            exec(compile(source, file, "exec"), module.__dict__)
            sys.modules[name] = module
        return sys.modules[name].step
