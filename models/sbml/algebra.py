"""Building expressions without needless ones and zeros, and taking products apart."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.nodes import Call, Expression, Number

ZERO = Number(0.0)
ONE = Number(1.0)
_HIGHEST_POWER = 8  # up to this, a whole power counts as repeated factors


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def add(*terms: Expression) -> Expression:
    return joined("add", [term for term in terms if term != ZERO], ZERO)


def multiply(*factors: Expression) -> Expression:
    return joined("mul", [factor for factor in factors if factor != ONE], ONE)


def divide(above: Expression, below: Expression) -> Expression:
    return above if below == ONE else call("div", above, below)


@dataclass(frozen=True)
class Product:
    """The factors above and below the line of a fraction."""

    above: tuple[Expression, ...] = ()
    below: tuple[Expression, ...] = ()

    @classmethod
    def of(cls, expression: Expression) -> Product:
        match expression:
            case Call("mul", arguments):
                parts = [cls.of(argument) for argument in arguments]
                above = tuple(factor for part in parts for factor in part.above)
                return cls(above, tuple(factor for part in parts for factor in part.below))
            case Call("div", (top, bottom)):
                divisor = cls.of(bottom)
                return cls.of(top) * cls(divisor.below, divisor.above)
            case Call("pow", (base, Number(power))) if power in range(1, _HIGHEST_POWER + 1):
                inner = cls.of(base)
                if len(inner.above) + len(inner.below) <= _HIGHEST_POWER:
                    return cls(inner.above * int(power), inner.below * int(power))
        return cls((expression,))

    def __mul__(self, other: Product) -> Product:
        return Product(self.above + other.above, self.below + other.below)

    def cancelled(self) -> Product:
        """Without the factors that stand on both sides, and with its numbers gathered into one."""
        above, below = Counter(self.above), Counter(self.below)
        number = Fraction(1)
        kept: list[tuple[Expression, ...]] = []
        for factors, sign in ((above - below, 1), (below - above, -1)):
            for factor in list(factors):
                if isinstance(factor, Number) and 0 < abs(factor.value) < math.inf:
                    number *= Fraction(factor.value) ** (sign * factors.pop(factor))
            kept.append(tuple(factors.elements()))
        if not 1e-300 < abs(number) < 1e300:
            raise StudyError("its numbers multiply to something too large or too small to hold")
        if abs(number - 1) < 1e-15:  # a unit and its rounded reciprocal
            return Product(*kept)
        return Product((Number(float(number)), *kept[0]), kept[1])

    def expression(self) -> Expression:
        return divide(multiply(*self.above), multiply(*self.below))


def signed_terms(expression: Expression) -> tuple[list[Expression], list[Expression]]:
    """The terms that a sum adds, and those that it takes away."""
    match expression:
        case Call("add", arguments):
            parts = [signed_terms(argument) for argument in arguments]
            return [t for plus, _ in parts for t in plus], [t for _, minus in parts for t in minus]
        case Call("sub", (left, right)):
            return signed_terms(call("add", left, call("neg", right)))
        case Call("neg", (argument,)):
            plus, minus = signed_terms(argument)
            return minus, plus
        case Number(value) if value < 0:
            return [], [Number(-value)]
        case Call("mul" | "div" as function, arguments):
            # A sign on a factor, as in (-k) * B, belongs to the whole term.
            parts = [signed_terms(argument) for argument in arguments]
            negative = [not plus for plus, _ in parts]
            if any(negative):
                factors = [
                    argument if plus else add(*minus)
                    for argument, (plus, minus) in zip(arguments, parts, strict=True)
                ]
                term = call(function, *factors)
                return ([], [term]) if sum(negative) % 2 else ([term], [])
    return [expression], []
