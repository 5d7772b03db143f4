"""Structs of numbers and arrays that Python fills and compiled code reads through one pointer.

Passing dozens of NumPy arrays from function to function costs more than an event does. Inside a
kernel an array field is indexed by whole numbers only, with no negative indices or slices; integers
read as int64 and floats as float64. Under NUMBA_BOUNDSCHECK=1 the first index out of bounds stops
the kernel.
"""

from __future__ import annotations

import ctypes
import itertools
import operator
import typing
from collections import ChainMap
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_cast, models, register_model

from thetasweep.kernels.native.instructions import (
    Value,
    cast,
    context,
    instruction,
    llvm_type,
    overload,
)
from thetasweep.kernels.native.memory import Views, address_of, aligned_zeros

WORD = ir.IntType(64)
ANY = 0  # an axis whose length is known only at run time
FAULT = 2  # the status of a compiled function that has stopped and left a message; Numba's is 1


@dataclass(frozen=True)
class Layout:
    """Annotates an array field with its dtype and the length of each axis."""

    dtype: str
    shape: tuple[int, ...] = (ANY,)


Bytes = Annotated[np.ndarray, Layout("uint8")]
Ints = Annotated[np.ndarray, Layout("int32")]
Longs = Annotated[np.ndarray, Layout("int64")]
Words = Annotated[np.ndarray, Layout("uint64")]
Floats = Annotated[np.ndarray, Layout("float64")]
IntTable = Annotated[np.ndarray, Layout("int32", (ANY, ANY))]
FloatTable = Annotated[np.ndarray, Layout("float64", (ANY, ANY))]


class Struct:
    """Subclass it with annotated fields: int, float, arrays, other structs. All start as 0.

    A subclass of a struct begins with the same fields, so it may be passed for one.
    """

    _words: np.ndarray
    _held: MutableMapping[str, Any]
    _as_parameter_: ctypes.c_void_p
    _fields: ClassVar[dict[str, tuple[int, Any]]]  # each one's first word and Numba type
    _size: ClassVar[int]

    def __init_subclass__(cls) -> None:
        own = vars(cls).get("__annotations__", {})
        if taken := own.keys() & getattr(cls, "_fields", {}).keys():
            raise TypeError(f"{cls.__name__} redefines {taken}")
        cls._fields, cls._size = {}, 0
        for name, annotation in typing.get_type_hints(cls, include_extras=True).items():
            if not name.startswith("_"):
                kind = numba_type(annotation)
                cls._fields[name] = (cls._size, kind)
                if _is_part(kind):
                    for inner, (at, member) in annotation._fields.items():
                        cls._fields[f"{name}.{inner}"] = (cls._size + at, member)
                    cls._size += annotation._size
                else:
                    cls._size += 1 + (len(kind.layout.shape) if isinstance(kind, BufferType) else 0)

    def __init__(self, **fields: Any) -> None:
        words = np.zeros(self._size, np.int64)
        address = ctypes.c_void_p(words.ctypes.data)
        self.__dict__.update(_words=words, _held={}, _as_parameter_=address)
        self.fill(**fields)

    def copies(self, count: int) -> list[Self]:
        """Each has arrays of its own, and shares the structs. Far quicker than making each."""
        arrays = {name: held for name, held in self._held.items() if not isinstance(held, Struct)}
        structs = {name: held for name, held in self._held.items() if name not in arrays}
        sizes = (-(-array.nbytes // 64) * 64 for array in arrays.values())
        *starts, size = itertools.accumulate(sizes, initial=0)
        memory, words = aligned_zeros((count, size), np.uint8), np.tile(self._words, (count, 1))
        places = dict(zip(arrays, zip(starts, arrays.values(), strict=True), strict=True))
        first = Views(memory[0], places)
        for name, array in arrays.items():
            if array.size:
                first[name][...] = array
        memory[1:] = memory[0]
        rows = memory.ctypes.data + size * np.arange(count)
        words[:, [self._fields[name][0] for name in arrays]] = np.add.outer(rows, starts)
        made, address = [object.__new__(type(self)) for _ in range(count)], words.ctypes.data
        for index, one in enumerate(made):
            one.__dict__.update(
                _words=words[index],
                _held=ChainMap(dict(structs), Views(memory[index], places)),  # type: ignore[arg-type]
                _as_parameter_=ctypes.c_void_p(address + index * words.strides[0]),
            )
        return made

    def fill(self, **fields: Any) -> None:
        """Set fields. Lists become arrays."""
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def address(self) -> int:
        return self._as_parameter_.value or 0

    def parts(self) -> dict[str, Struct | np.ndarray]:
        """Each field that is set. A number is given as a view of its word."""
        return {
            name: self._held.get(name, self._words[at : at + 1])
            for name, (at, kind) in self._fields.items()
            if name in self._held or kind in (types.int64, types.float64)
        }

    def arrays(self) -> dict[int, np.ndarray]:
        """By address, every array that it holds, itself or through other structs."""
        found: dict[int, np.ndarray] = {}
        for held in self._held.values():
            if isinstance(held, Struct):
                found |= held.arrays()
            elif held.size:
                found[held.ctypes.data] = held
        return found

    if not typing.TYPE_CHECKING:

        def __setattr__(self, name: str, value: Any) -> None:
            at, kind = self._fields[name]
            if kind is types.int64:
                self._words[at] = value
            elif kind is types.float64:
                self._words.view(np.float64)[at] = value
            elif isinstance(kind, StructType):
                self._held[name], self._words[at] = value, value.address
            else:
                # Lists are converted. An array is shared with its owner, so it must fit as it is.
                copy = False if isinstance(value, np.ndarray) else None
                array = np.asarray(value, kind.layout.dtype, order="C", copy=copy)
                self._held[name], words = array, self._words
                words[at] = address_of(array)
                for fixed, length in zip(kind.layout.shape, array.shape, strict=True):
                    if fixed not in (ANY, length):
                        raise TypeError(f"{name} has shape {array.shape}, not {kind.layout.shape}")
                    words[at := at + 1] = length

        def __getattr__(self, name: str) -> Any:
            if name not in self._fields:
                raise AttributeError(name)
            at, kind = self._fields[name]
            if kind is types.int64:
                return int(self._words[at])
            if kind is types.float64:
                return float(self._words.view(np.float64)[at])
            return _PartOf(self, name) if _is_part(kind) else self._held.get(name)


class Part(Struct):
    """A struct that lies inside its owner. `s.tree.total` is then as quick to read as `s.time`."""


class _PartOf:
    """A part as Python sees it: its owner's fields, under a prefix."""

    def __init__(self, owner: Struct, name: str) -> None:
        self.__dict__.update(_owner=owner, _prefix=name + ".")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._owner, self._prefix + name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._owner, self._prefix + name, value)


def _is_part(kind: Any) -> bool:
    return isinstance(kind, StructType) and issubclass(kind.struct, Part)


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"Struct({struct.__module__}.{struct.__name__})")

    def _field(self, builder: Any, struct: Value, name: str) -> tuple[Any, Any]:
        at, member = self.struct._fields[name]
        return builder.gep(struct.ir, [WORD(at)]), member

    def read(self, builder: Any, struct: Value, name: str) -> Value:
        word, kind = self._field(builder, struct, name)
        if _is_part(kind):
            return Value(word, kind)
        return Value(builder.load(builder.bitcast(word, llvm_type(kind).as_pointer())), kind)

    def write(self, builder: Any, struct: Value, name: str, value: Value) -> None:
        word, kind = self._field(builder, struct, name)
        pointer = builder.bitcast(word, llvm_type(kind).as_pointer())
        builder.store(cast(builder, value, kind), pointer)


@lower_cast(StructType, StructType)
def _as_base(context: Any, builder: Any, given: Any, wanted: Any, struct: Any) -> Any:
    if not issubclass(given.struct, wanted.struct):
        raise TypeError(f"{given} is no {wanted}")
    return struct


class BufferType(types.Type):
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stored = getattr(types, layout.dtype)
        floats = isinstance(self.stored, types.Float)
        whole = types.uint64 if self.stored == types.uint64 else types.int64
        self.item = types.float64 if floats else whole
        super().__init__(f"Buffer({layout.dtype}, {layout.shape})")


def numba_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is Annotated:
        return BufferType(annotation.__metadata__[0])
    plain = {int: types.int64, float: types.float64, type(None): types.void}
    return plain.get(annotation) or StructType(annotation)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@register_model(BufferType)
class _BufferModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BufferType) -> None:
        data = manager.lookup(kind.stored).get_data_type().as_pointer()
        lengths = [WORD] * len(kind.layout.shape)
        super().__init__(manager, kind, ir.LiteralStructType([data, *lengths]))


def item_pointer(builder: Any, buffer: Value, index: Any, items: int = 1) -> Any:
    """The address of `buffer[index]`. So many items there must exist."""
    indices, offset = index if isinstance(index, tuple) else (index,), None
    for axis, (fixed, given) in enumerate(zip(buffer.type.layout.shape, indices, strict=True)):
        length = WORD(fixed) if fixed else builder.extract_value(buffer.ir, 1 + axis)
        value = cast(builder, given, types.int64)
        if items and getattr(numba.config, "BOUNDSCHECK", None):
            last = builder.add(value, WORD(items - 1 if axis == len(indices) - 1 else 0))
            outside = (builder.icmp_unsigned(">=", end, length) for end in (value, last))
            with cgutils.if_unlikely(builder, builder.or_(*outside)):
                _stop(builder, f"an index is out of bounds on axis {axis} of a {buffer.type}")
        offset = builder.add(builder.mul(offset, length), value) if axis else value
    return builder.gep(builder.extract_value(buffer.ir, 0), [offset], inbounds=items > 0)


def _stop(builder: Any, message: str) -> None:
    """Return from the routine, with a fault that names the function that is being compiled."""
    text = context().insert_const_string(builder.module, f"in {builder.place}, {message}")
    fault = builder.function.args[1]
    builder.store(text, builder.bitcast(fault, text.type.as_pointer()))
    builder.ret(ir.IntType(32)(FAULT))


@overload(operator.getitem, BufferType, lambda buffer, index: buffer.item)
def _getitem(builder: Any, kind: Any, buffer: Value, index: Any) -> Any:
    stored = builder.load(item_pointer(builder, buffer, index))
    return cast(builder, Value(stored, buffer.type.stored), kind)


@overload(operator.setitem, BufferType, lambda buffer, index, value: types.void)
def _setitem(builder: Any, kind: Any, buffer: Value, index: Any, value: Value) -> None:
    builder.store(cast(builder, value, buffer.type.stored), item_pointer(builder, buffer, index))


@overload(len, BufferType, lambda buffer: types.int64)
def _len(builder: Any, kind: Any, buffer: Value) -> Any:
    return builder.extract_value(buffer.ir, 1)


@instruction(lambda struct, address: struct)
def sibling(builder: Any, kind: Any, struct: Value, address: Value) -> Any:
    """The struct at an address, of the same class as a given one."""
    return builder.inttoptr(address.ir, WORD.as_pointer())


def fault_unless(message: str) -> Any:
    """A compiled function of one condition, which stops the kernel if that is false."""

    def lower(builder: Any, kind: Any, condition: Value) -> None:
        with cgutils.if_unlikely(builder, builder.not_(cast(builder, condition, types.boolean))):
            _stop(builder, message)

    return instruction(lambda condition: types.void)(lower)
