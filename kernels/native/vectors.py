"""Vectors of 16 numbers for Numba, with the usual operators, and a few single instructions.

They are LLVM's generic vector types, which lower to AVX2, AVX-512, NEON or plain scalars alike.
Each lane gets the IEEE result of the scalar operation, so no answer depends on its lane. A scalar
operand is copied to every lane, and a comparison gives a mask.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from thetasweep.kernels.native.structs import ANY, WORD, Layout, intrinsic, item_pointer

WIDTH = 16
Vector: TypeAlias = Any  # exists only inside compiled code
Rows = Annotated[np.ndarray, Layout("float64", (ANY, WIDTH))]  # each is one vector
_I32 = ir.IntType(32)
_KNOWN_TO_LLVM = "exp log log10 sqrt sin cos fabs floor ceil pow".split()  # in every version


class VectorType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Vector({item})")


_MASK, _FLOATS, _WORDS = map(VectorType, (types.boolean, types.float64, types.uint64))


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        item = manager.lookup(kind.item).get_value_type()
        super().__init__(manager, kind, ir.VectorType(item, WIDTH))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: VectorType) -> Any:
    if isinstance(given, VectorType) or given == kind:
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.item), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, WIDTH), None))


def _common(*kinds: Any) -> VectorType | None:
    vectors = {kind for kind in kinds if isinstance(kind, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _operator(function: Callable[..., Any], whole: str, floats: str = "") -> None:
    """Define an operator by the builder's method for each kind of item, or a comparison's sign."""
    compares = not whole[0].isalpha()

    def typer(a: Any, b: Any) -> Any:
        kind = _common(a, b)
        return _MASK if kind and compares else kind

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind: Any = _common(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        a, b = (_spread(context, builder, value, given, kind) for value, given in pairs)
        if not compares:
            return getattr(builder, floats if kind == _FLOATS else whole)(a, b)
        if kind == _FLOATS:
            return (builder.fcmp_unordered if whole == "!=" else builder.fcmp_ordered)(whole, a, b)
        return (builder.icmp_signed if kind.item.signed else builder.icmp_unsigned)(whole, a, b)

    type_callable(function)(lambda context: typer)
    lower_builtin(function, VectorType, VectorType)(lower)
    lower_builtin(function, VectorType, types.Number)(lower)
    lower_builtin(function, types.Number, VectorType)(lower)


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


def _instruction(typer: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a compiled function from its result's type and the code that it lowers to."""

    def define(lower: Callable[..., Any]) -> Any:
        def function(*arguments: Any) -> Any:
            raise NotImplementedError(f"{lower.__name__} exists only in compiled code")

        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return define


def _llvm(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_instruction(lambda buffer, index: VectorType(buffer.stored))
def load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """`load(buffer, index)`: the 16 items that start there."""
    # Vectors spill to the stack. Unaligned, one may straddle two pages, which stalls a whole loop.
    builder.function.attributes.alignstack = 64
    kind = context.get_value_type(signature.return_type)
    pointer = item_pointer(context, builder, signature, arguments, WIDTH)
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)


@_instruction(lambda buffer, index, vector: types.void)
def store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = item_pointer(context, builder, signature, arguments, WIDTH)
    builder.store(arguments[2], builder.bitcast(pointer, arguments[2].type.as_pointer()), align=4)
    return context.get_dummy_value()


@_instruction(lambda buffer, index: types.void)
def prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Ask for an item to be brought into the cache. It changes no result, and cannot fault."""
    item = item_pointer(context, builder, signature, arguments, items=0)
    pointer = builder.bitcast(item, cgutils.voidptr_t)
    _llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(3), _I32(1)])
    return context.get_dummy_value()


@_instruction(lambda mask, a, b: (_common(a, b) or _FLOATS) if mask == _MASK else types.float64)
def select(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """`select(mask, a, b)`: a in the lanes where the mask is true, b in the others. Or floats."""
    pairs = zip(arguments[1:], signature.args[1:], strict=True)
    a, b = (_spread(context, builder, *pair, signature.return_type) for pair in pairs)
    return builder.select(arguments[0], a, b)


@_instruction(lambda vector: vector)
def beside(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """With lanes 0 and 1 swapped, 2 and 3, and so on."""
    order = ir.Constant(ir.VectorType(_I32, WIDTH), [lane ^ 1 for lane in range(WIDTH)])
    return builder.shuffle_vector(arguments[0], arguments[0], order)


@_instruction(lambda mask: types.int64)
def bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A mask as an integer, with bit i for lane i."""
    lanes = ir.IntType(WIDTH if signature.args[0] == _MASK else 1)
    return builder.zext(builder.bitcast(arguments[0], lanes), WORD)


@_instruction(lambda a, b: a)
def remainder(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of two floats or two vectors of them. As in C, the sign is the dividend's."""
    return builder.frem(*arguments)


@_instruction(lambda condition: types.int64)
def ones_if(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """-1 (every bit set) if a condition holds, else 0, for masking where a branch would be a guess.

    It passes through an empty piece of assembly, or LLVM would turn the masking back into a branch.
    """
    word = ir.IntType(64)
    mask = builder.sext(arguments[0], word)
    return builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [mask], side_effect=False)


@_instruction(lambda number: number if isinstance(number, VectorType) else types.int64)
def count_ones(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = arguments[0].type
    name = f"v{WIDTH}{kind.element}" if isinstance(kind, ir.VectorType) else kind
    return _llvm(builder, f"llvm.ctpop.{name}", kind, arguments)


@_instruction(lambda numbers: types.int64)
def add_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The sum of 16 unsigned 32-bit integers."""
    wide = builder.zext(arguments[0], ir.VectorType(WORD, WIDTH))
    return _llvm(builder, f"llvm.vector.reduce.add.v{WIDTH}i64", WORD, [wide])


@_instruction(lambda counts: _FLOATS)
def to_floats(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """32-bit integers, which must be below 2^31, as floats."""
    return builder.sitofp(arguments[0], context.get_value_type(_FLOATS))


@_instruction(lambda numbers: VectorType(types.uint32))
def unsigned(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


@_instruction(lambda value: _FLOATS if isinstance(value, VectorType) else types.float64)
def as_float(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The same 64 bits, read as a float. Takes a vector or a scalar."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@_instruction(lambda value: _WORDS if isinstance(value, VectorType) else types.uint64)
def as_word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The same 64 bits, read as an unsigned integer. Takes a vector or a scalar."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@_instruction(lambda floats: VectorType(types.int32))
def truncate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Floats as 32-bit integers, which they must fit."""
    return builder.fptosi(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def lane_numbers(typing_context: Any) -> Any:
    """0, 1, ..., 15, as 32-bit integers."""
    numbers = ir.Constant(ir.VectorType(_I32, WIDTH), list(range(WIDTH)))
    return VectorType(types.int32)(), lambda context, builder, signature, arguments: numbers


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


@functools.cache
def c_function(name: str) -> Any:
    """A function of C's maths library, for one or two floats or vectors of them alike."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call_c(builder, name, arguments)

    return _instruction(lambda a, b=None: a)(lower)


def c_switch(functions: Mapping[int, tuple[str, int]]) -> Any:
    """`f(number, a, b)`, which calls the C function that has this number, name and arity."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, ir.DoubleType())
        for number, (name, arity) in functions.items():
            with builder.if_then(builder.icmp_signed("==", arguments[0], WORD(number))):
                builder.store(_call_c(builder, name, arguments[1 : 1 + arity]), result)
        return builder.load(result)

    signature = types.float64(types.int64, types.float64, types.float64)
    return intrinsic(lambda typing_context, number, a, b: (signature, lower))


exp, log, sqrt, cos = map(c_function, ("exp", "log", "sqrt", "cos"))
floor, ceil, fabs = map(c_function, ("floor", "ceil", "fabs"))
