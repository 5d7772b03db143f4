"""Expressions evaluated with NumPy, over many points and sites at once."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thetasweep.models.expression.functions import DRAWS, FOLDS, FUNCTIONS
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name, Number, SiteArray

UFUNCS: dict[str, Callable[..., Any]] = {name: f.numpy for name, f in FUNCTIONS.items()}
UFUNCS["if"] = np.where

Draw = Callable[..., ArrayLike]
Gather = Callable[[np.ndarray], np.ndarray]  # adds a value over each site's neighbours


def evaluate(
    expression: Expression,
    values: Mapping[str, ArrayLike],
    *,
    inside: np.ndarray | None = None,
    draw: Draw | None = None,
    gather: Gather | None = None,
) -> np.ndarray:
    """The float64 value of an expression, broadcast over the `values` that it reads.

    Arithmetic never raises or warns: it gives inf or NaN. The lattice's axes come last. `sum` needs
    `inside`, and adds over those axes, keeping each with length 1. A draw needs `draw`, which is
    called with the draw's name and then its arguments. `neighbours` needs `gather`.
    """

    def value(node: Expression) -> np.ndarray:
        return np.asarray(compute(node), dtype=np.float64)

    def compute(node: Expression) -> ArrayLike:
        match node:
            case Number(number):
                return number
            case Name(name):
                return math.pi if name == "pi" and name not in values else values[name]
            case SiteArray(array):
                return array
            case Call("lookup", (time, Curve() as curve)):
                return curve.at(value(time))
            case Call("sum", (argument,)) if inside is not None:
                axes = tuple(range(-inside.ndim, 0))
                return np.where(inside, value(argument), 0.0).sum(axis=axes, keepdims=True)
            case Call("neighbours", (argument,)) if gather is not None:
                return gather(value(argument))
            case Call(function, arguments) if function in DRAWS and draw is not None:
                return draw(function, *map(value, arguments))
            case Call(function, arguments) if function in FOLDS:
                return reduce(UFUNCS[function], map(value, arguments))
            case Call(function, arguments) if function in UFUNCS:
                return UFUNCS[function](*map(value, arguments))
        raise ValueError(f"{node} needs `inside`, `draw` or `gather` to be evaluated")

    with np.errstate(all="ignore"):
        return value(expression)


def decimal_ratio(spacing: float) -> tuple[float, float]:
    """A site's position is its index times the first of these, over the second.

    That works in decimals, so that the fourth site at a spacing of 0.1 is at 0.3.
    """
    numerator, denominator = Fraction(str(float(spacing))).as_integer_ratio()
    exact = max(numerator, denominator) < 2**53
    return (float(numerator), float(denominator)) if exact else (spacing, 1.0)


def round_half_up(value: ArrayLike) -> np.ndarray:
    """How an amount becomes a count. The result is still float64."""
    with np.errstate(invalid="ignore"):
        whole = np.floor(value)
        return np.asarray(whole + (np.subtract(value, whole) >= 0.5))
