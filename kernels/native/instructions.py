"""Apply one operation to typed values: one of ours if it is defined here, and else Numba's own."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numba.core import callconv, registry, types


@dataclass(slots=True)
class Value:
    """A value at run time: LLVM's register for it, and its Numba type."""

    ir: Any
    type: Any


@dataclass(eq=False)
class Instruction:
    """A function that exists only in compiled code."""

    typer: Callable[..., Any]  # gives the type of its result from those of its arguments
    lower: Callable[..., Any]  # `lower(builder, that type, *arguments)` writes its code


_overloads: dict[tuple[Any, type], Instruction] = {}


def instruction(typer: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    return lambda lower: Instruction(typer, lower)


def overload(function: Any, kind: type, typer: Callable[..., Any]) -> Callable[[Any], None]:
    """Define what an operator or a builtin does, if an argument has this class of type."""
    return lambda lower: _overloads.update({(function, kind): Instruction(typer, lower)})


@functools.cache
def context() -> Any:
    """Numba's, without its runtime, and with NumPy's results for a division by zero."""
    cpu = registry.cpu_target.target_context
    cpu.refresh()
    return cpu.subtarget(error_model=callconv.create_error_model("numpy", cpu), enable_nrt=False)


@functools.cache
def llvm_type(kind: Any) -> Any:
    return context().get_value_type(kind)


@functools.cache
def unify(*kinds: Any) -> Any:
    """The type that holds them all, or None."""
    return context().typing_context.unify_types(*kinds)


def typed(given: Any) -> Any:
    """A Python number as a Value. Tuples are gone through, and all else is left alone."""
    if isinstance(given, tuple):
        return tuple.__new__(type(given), [typed(item) for item in given])
    if isinstance(given, Value) or not hasattr(given, "real"):
        return given
    plain = {bool: types.boolean, float: types.float64}.get(type(given))
    kind = plain or (types.int64 if isinstance(given, int) else getattr(types, given.dtype.name))
    return Value(llvm_type(kind)(float(given) if kind == types.float64 else int(given)), kind)


def cast(builder: Any, value: Value, kind: Any) -> Any:
    if value.type is kind or value.type == kind:
        return value.ir
    return context().cast(builder, value.ir, value.type, kind)


@functools.cache
def _resolve(function: Any, *kinds: Any) -> tuple[Any, Any]:
    typing = context().typing_context
    callee = typing.resolve_value_type(function)
    signature = typing.resolve_function_type(callee, kinds, {})
    if signature is None:
        raise TypeError(f"{function.__name__} cannot take {kinds}")
    return signature, context().get_function(callee, signature)


def apply(builder: Any, function: Any, *given: Any) -> Any:
    arguments = typed(given)
    kinds = [getattr(argument, "type", None) for argument in arguments]
    for kind in kinds:
        family = types.Number if isinstance(kind, types.Number | types.Boolean) else type(kind)
        function = _overloads.get((function, family), function)
    if isinstance(function, Instruction):
        result = function.typer(*kinds)
        if result is None:
            raise TypeError(f"{function.lower.__name__} cannot take {kinds}")
        return Value(function.lower(builder, result, *arguments), result)
    values = [_packed(builder, argument) for argument in arguments]
    signature, lower = _resolve(function, *(value.type for value in values))
    operands = [cast(builder, *pair) for pair in zip(values, signature.args, strict=True)]
    return Value(lower(builder, operands), signature.return_type)


def _packed(builder: Any, argument: Any) -> Value:
    if isinstance(argument, Value):
        return argument
    kind = types.Tuple([item.type for item in argument])
    return Value(context().make_tuple(builder, kind, [item.ir for item in argument]), kind)


def _extreme(function: Any, beats: Any) -> None:
    """Numba would compile `min` and `max` from Python, for each mix of types, and link them in."""

    @overload(function, types.Number, unify)
    def lower(builder: Any, kind: Any, *arguments: Value) -> Any:
        best, *others = (Value(cast(builder, argument, kind), kind) for argument in arguments)
        for other in others:
            best.ir = builder.select(apply(builder, beats, other, best).ir, other.ir, best.ir)
        return best.ir


_extreme(min, operator.lt)
_extreme(max, operator.gt)
for _function, _typer in {
    int: lambda given: given if isinstance(given, types.Integer) else types.int64,
    float: lambda given: types.float64,
}.items():
    overload(_function, types.Number, _typer)(lambda builder, kind, x: cast(builder, x, kind))
