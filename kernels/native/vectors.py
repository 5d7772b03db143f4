"""Vectors of 16 numbers for Numba, with the usual operators, and a few single instructions.

They are LLVM's generic vector types, which lower to AVX2, AVX-512, NEON or plain scalars alike.
Each lane gets the IEEE result of the scalar operation, so no answer depends on its lane. A scalar
operand is copied to every lane, and a comparison gives a mask.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from thetasweep.kernels.native.instructions import Value, cast, instruction, llvm_type, overload
from thetasweep.kernels.native.structs import ANY, WORD, Layout, item_pointer

WIDTH = 16
Vector: TypeAlias = Any  # exists only inside compiled code
Rows = Annotated[np.ndarray, Layout("float64", (ANY, WIDTH))]  # each is one vector
_I32 = ir.IntType(32)
_FIRST_LANE = ir.Constant(ir.VectorType(_I32, WIDTH), None)
_KNOWN_TO_LLVM = "exp log log10 sqrt sin cos fabs floor ceil pow".split()  # in every version


class VectorType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Vector({item})")


_MASK, _FLOATS = VectorType(types.boolean), VectorType(types.float64)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        item = manager.lookup(kind.item).get_value_type()
        super().__init__(manager, kind, ir.VectorType(item, WIDTH))


def _spread(builder: Any, value: Value, kind: Any) -> Any:
    if isinstance(value.type, VectorType) or value.type == kind:
        return value.ir
    empty = ir.Constant(llvm_type(kind), ir.Undefined)
    first = builder.insert_element(empty, cast(builder, value, kind.item), _I32(0))
    return builder.shuffle_vector(first, empty, _FIRST_LANE)


def _common(*kinds: Any) -> Any:
    vectors = {kind for kind in kinds if isinstance(kind, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _operator(function: Callable[..., Any], whole: str, floats: str = "") -> None:
    """Define an operator by the builder's method for each kind of item, or a comparison's sign."""
    compares = not whole[0].isalpha()

    @overload(
        function, VectorType, lambda a, b: _common(a, b) and (_MASK if compares else _common(a, b))
    )
    def operate(builder: Any, result: Any, *arguments: Value) -> Any:
        kind = _common(*(argument.type for argument in arguments))
        a, b = (_spread(builder, argument, kind) for argument in arguments)
        if not compares:
            return getattr(builder, floats if kind == _FLOATS else whole)(a, b)
        if kind == _FLOATS:
            return (builder.fcmp_unordered if whole == "!=" else builder.fcmp_ordered)(whole, a, b)
        return (builder.icmp_signed if kind.item.signed else builder.icmp_unsigned)(whole, a, b)


_operator(operator.add, "add", "fadd")
_operator(operator.sub, "sub", "fsub")
_operator(operator.mul, "mul", "fmul")
_operator(operator.truediv, "sdiv", "fdiv")
_operator(operator.and_, "and_")
_operator(operator.or_, "or_")
_operator(operator.xor, "xor")
_operator(operator.lshift, "shl")
_operator(operator.rshift, "lshr")
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operator(getattr(operator, _name), _sign)


def _llvm(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@instruction(lambda buffer, index: VectorType(buffer.stored))
def load(builder: Any, kind: Any, buffer: Value, index: Any) -> Any:
    """The 16 items that start there."""
    # Vectors spill to the stack. Unaligned, one may straddle two pages, which stalls a whole loop.
    builder.function.attributes.alignstack = 64
    pointer = item_pointer(builder, buffer, index, WIDTH)
    return builder.load(builder.bitcast(pointer, llvm_type(kind).as_pointer()), align=4)


@instruction(lambda buffer, index, vector: types.void)
def store(builder: Any, kind: Any, buffer: Value, index: Any, vector: Value) -> None:
    pointer = item_pointer(builder, buffer, index, WIDTH)
    builder.store(vector.ir, builder.bitcast(pointer, vector.ir.type.as_pointer()), align=4)


@instruction(lambda buffer, index: types.void)
def prefetch(builder: Any, kind: Any, buffer: Value, index: Any) -> None:
    """Ask for an item to be brought into the cache. It changes no result, and cannot fault."""
    pointer = builder.bitcast(item_pointer(builder, buffer, index, items=0), cgutils.voidptr_t)
    _llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(3), _I32(1)])


@instruction(lambda mask, a, b: (_common(a, b) or _FLOATS) if mask == _MASK else types.float64)
def select(builder: Any, kind: Any, mask: Value, a: Value, b: Value) -> Any:
    """a in the lanes where the mask is true, and b in the others. Or one of two floats."""
    return builder.select(mask.ir, _spread(builder, a, kind), _spread(builder, b, kind))


@instruction(lambda vector: vector)
def beside(builder: Any, kind: Any, vector: Value) -> Any:
    """With lanes 0 and 1 swapped, 2 and 3, and so on."""
    order = ir.Constant(_FIRST_LANE.type, [lane ^ 1 for lane in range(WIDTH)])
    return builder.shuffle_vector(vector.ir, vector.ir, order)


@instruction(lambda mask: types.int64)
def bits(builder: Any, kind: Any, mask: Value) -> Any:
    """A mask as an integer, with bit i for lane i."""
    lanes = ir.IntType(WIDTH if mask.type == _MASK else 1)
    return builder.zext(builder.bitcast(mask.ir, lanes), WORD)


@instruction(lambda a, b: a)
def remainder(builder: Any, kind: Any, a: Value, b: Value) -> Any:
    """Of two floats or two vectors of them. As in C, the sign is the dividend's."""
    return builder.frem(a.ir, b.ir)


@instruction(lambda condition: types.int64)
def ones_if(builder: Any, kind: Any, condition: Value) -> Any:
    """-1 (every bit set) if a condition holds, else 0, for masking where a branch would be a guess.

    It passes through an empty piece of assembly, or LLVM would turn the masking back into a branch.
    """
    mask = builder.sext(condition.ir, WORD)
    return builder.asm(ir.FunctionType(WORD, [WORD]), "", "=r,0", [mask], side_effect=False)


@instruction(lambda number: number if isinstance(number, VectorType) else types.int64)
def count_ones(builder: Any, kind: Any, number: Value) -> Any:
    given = number.ir.type
    name = f"v{WIDTH}{given.element}" if isinstance(kind, VectorType) else given
    return _llvm(builder, f"llvm.ctpop.{name}", given, [number.ir])


@instruction(lambda numbers: types.int64)
def add_lanes(builder: Any, kind: Any, numbers: Value) -> Any:
    """The sum of 16 unsigned 32-bit integers."""
    wide = builder.zext(numbers.ir, ir.VectorType(WORD, WIDTH))
    return _llvm(builder, f"llvm.vector.reduce.add.v{WIDTH}i64", WORD, [wide])


@instruction(lambda: VectorType(types.int32))
def lane_numbers(builder: Any, kind: Any) -> Any:
    return ir.Constant(_FIRST_LANE.type, list(range(WIDTH)))


def _conversion(how: str, item: Any) -> Any:
    """Of a vector or a scalar, by one of the builder's methods."""
    typer = instruction(lambda given: VectorType(item) if isinstance(given, VectorType) else item)
    return typer(lambda builder, kind, value: getattr(builder, how)(value.ir, llvm_type(kind)))


to_floats = _conversion("sitofp", types.float64)  # 32-bit integers, which must be below 2^31
truncate = _conversion("fptosi", types.int32)  # floats, which must fit
unsigned = _conversion("bitcast", types.uint32)  # this and the next two keep the bits
as_float, as_word = _conversion("bitcast", types.float64), _conversion("bitcast", types.uint64)


def _call_c(builder: Any, name: str, arguments: Any) -> Any:
    kind = arguments[0].type
    vector = isinstance(kind, ir.VectorType)
    if name in _KNOWN_TO_LLVM:
        return _llvm(builder, f"llvm.{name}.{f'v{WIDTH}' if vector else ''}f64", kind, arguments)
    if not vector:
        return _llvm(builder, name, kind, arguments)
    result = arguments[0]
    for lane in map(_I32, range(WIDTH)):
        items = [builder.extract_element(argument, lane) for argument in arguments]
        result = builder.insert_element(result, _call_c(builder, name, items), lane)
    return result


def c_function(name: str) -> Any:
    """A function of C's maths library, for one or two floats or vectors of them alike."""
    typer = instruction(lambda a, b=None: a)
    return typer(lambda builder, kind, *given: _call_c(builder, name, [x.ir for x in given]))


def c_switch(functions: Mapping[int, tuple[str, int]]) -> Any:
    """`f(number, a, b)`, which calls the C function that has this number, name and arity."""

    def lower(builder: Any, kind: Any, chosen: Value, *given: Value) -> Any:
        result = cgutils.alloca_once(builder, ir.DoubleType())
        operands = [cast(builder, value, kind) for value in given]
        for number, (name, arity) in functions.items():
            with builder.if_then(builder.icmp_signed("==", chosen.ir, WORD(number))):
                builder.store(_call_c(builder, name, operands[:arity]), result)
        return builder.load(result)

    return instruction(lambda number, a, b: types.float64)(lower)


exp, log, sqrt, cos = map(c_function, ("exp", "log", "sqrt", "cos"))
floor, ceil, fabs = map(c_function, ("floor", "ceil", "fabs"))
