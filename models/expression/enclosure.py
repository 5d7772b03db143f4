"""Bounds of an expression while some of the names that it reads range over intervals."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from thetasweep.models.expression.evaluate import UFUNCS, Gather, evaluate
from thetasweep.models.expression.functions import FUNCTIONS, Rule
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name

Interval = tuple[np.ndarray, np.ndarray]


def enclose(
    expression: Expression,
    values: Mapping[str, np.ndarray],
    ranges: Mapping[str, Interval],
    gather: Gather | None = None,
) -> Interval:
    """The least and the greatest that an expression can be. The bounds may be loose, or infinite.

    `ranges` hide `values`, and all of them broadcast. A `sum` is that of a well-mixed model.
    """

    def bounds(node: Expression) -> Interval:
        match node:
            case Name(name) if name in ranges:
                return ranges[name]
            case Call("sum", (argument,)):
                return bounds(argument)
            case Call("neighbours", (argument,)) if gather is not None:
                low, high = bounds(argument)
                return gather(low), gather(high)
            case Call("lookup", (time, Curve() as curve)):
                return np.vectorize(curve.between, [float, float])(*bounds(time))
            case Call("if", (condition, then, otherwise)):
                always, ever = _truth(bounds(condition))
                a, b = bounds(then), bounds(otherwise)
                both = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
                low, high = (np.where(always, a[i], np.where(ever, both[i], b[i])) for i in (0, 1))
                return low, high
            case Call(function, (argument,)):
                return _apply(function, bounds(argument))
            case Call(function, arguments):
                return reduce(lambda a, b: _apply(function, a, b), map(bounds, arguments))
        value = evaluate(node, values)
        return value, value

    with np.errstate(all="ignore"):
        return bounds(expression)


def _truth(interval: Interval) -> Interval:
    low, high = interval
    return 1.0 * ((low > 0) | (high < 0)), 1.0 * ((low != 0) | (high != 0))


def _apply(function: str, *arguments: Interval) -> Interval:
    rule = FUNCTIONS[function].rule
    if rule == Rule.LOGIC:
        arguments = tuple(map(_truth, arguments))
    (a0, a1), (b0, b1), ufunc = arguments[0], arguments[-1], UFUNCS[function]
    if len(arguments) == 1:
        corners = [ufunc(a0), ufunc(a1)]
    else:
        corners = [ufunc(a, b) for a in (a0, a1) for b in (b0, b1)]
    low, high = 1.0 * reduce(np.minimum, corners), 1.0 * reduce(np.maximum, corners)
    varies = (a0 != a1) | (b0 != b1)

    def reach(where: np.ndarray, *extremes: float | np.ndarray) -> None:
        nonlocal low, high
        low = np.where(where & varies, reduce(np.minimum, extremes, low), low)
        high = np.where(where & varies, reduce(np.maximum, extremes, high), high)

    match rule:
        case Rule.VALLEY:
            reach((a0 < 0) & (a1 > 0), 0.0)
        case Rule.EQUALITY:
            reach((a0 <= b1) & (b0 <= a1), 0.0, 1.0)
        case Rule.QUOTIENT:
            reach((b0 <= 0) & (b1 >= 0), -math.inf, math.inf)
        case Rule.REMAINDER:
            reach((b0 != b1) | (a0 // b0 != a1 // b0), 0.0, b0, b1)
        case Rule.POWER:
            reach((a0 < 0) & (a1 >= 0), 0.0)
            reach((a0 < 0) & ((b0 != b1) | (a1 >= 0) & (b0 < 0)), -math.inf, math.inf)
        case Rule.SINE | Rule.COSINE:
            for peak, extreme in ((0.0, 1.0), (0.5, -1.0)):
                phase = peak + 0.25 * (rule == Rule.SINE)
                reach(np.floor(a1 / math.tau - phase) >= a0 / math.tau - phase, extreme)
        case _ if rule not in (Rule.MONOTONIC, Rule.FROM_ZERO, Rule.ORDER, Rule.LOGIC):
            raise NotImplementedError(f"{function} has no rule for intervals")
    unknown = np.isnan(low) | np.isnan(high)
    return np.where(unknown, -math.inf, low), np.where(unknown, math.inf, high)
