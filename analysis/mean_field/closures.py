"""Expressions as nested Python functions, for those that a solver evaluates thousands of times."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from thetasweep.models.expression.evaluate import UFUNCS, Gather, evaluate
from thetasweep.models.expression.functions import COMPARISONS
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name, names

Closure = Callable[[Sequence[Any]], Any]

# On NumPy's scalars, an operator gives what its ufunc does in a tenth of the time.
_QUICK: dict[str, Callable[..., Any]] = {
    **UFUNCS,
    **{f: getattr(operator, f) for f in ("add", "sub", "mul", "pow", "neg", "abs", *COMPARISONS)},
    "div": operator.truediv,
}
_ONE = np.float64(1)


def closure(
    expression: Expression,
    variables: Mapping[str, int],
    constants: Mapping[str, np.ndarray],
    gather: Gather | None = None,
) -> Closure:
    """A function of a list that holds each of the `variables` at its index.

    A `sum` is that of a well-mixed model.
    """

    def build(node: Expression) -> Closure:
        if not any(name in variables for name in names(node)):
            value = evaluate(node, constants, inside=np.array(True), gather=gather)[()]
            return lambda values: value
        if isinstance(node, Name):
            return operator.itemgetter(variables[node.name])
        assert isinstance(node, Call)
        if isinstance(curve := node.arguments[-1], Curve):
            return _unary(curve.at, build(node.arguments[0]))
        parts = [build(argument) for argument in node.arguments]
        a = parts[0]
        if node.function == "sum":
            return a
        if node.function == "neighbours" and gather:
            return _unary(gather, a)
        if node.function == "if":
            return lambda values: np.where(*[part(values) for part in parts])[()]
        function = _QUICK[node.function]
        if len(parts) > 20:  # a long sum must not nest deeply
            whole = _fold(function, parts)
        else:
            whole = reduce(partial(_binary, function), parts) if parts[1:] else _unary(function, a)
        if node.function in ("and", "or", "not", *COMPARISONS):
            return lambda values: _ONE * whole(values)
        return whole

    return build(expression)


def _unary(function: Callable[..., Any], a: Closure) -> Closure:
    return lambda values: function(a(values))


def _binary(function: Callable[..., Any], a: Closure, b: Closure) -> Closure:
    return lambda values: function(a(values), b(values))


def _fold(function: Callable[..., Any], parts: list[Closure]) -> Closure:
    return lambda values: reduce(function, [part(values) for part in parts])
