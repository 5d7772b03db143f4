"""An expression as a product."""

from collections.abc import Callable, Sequence

from thetasweep.models.expression.nodes import Call, Expression, Number

_ONE = Number(1.0)


def factors(node: Expression) -> list[Expression]:
    """A divisor d stands among them as 1 / d."""
    match node:
        case Call("mul", arguments):
            return [factor for argument in arguments for factor in factors(argument)]
        case Call("div", (top, bottom)) if top != _ONE:
            return [*factors(top), Call("div", (_ONE, bottom))]
    return [node]


def joined(function: str, parts: Sequence[Expression], empty: Expression = _ONE) -> Expression:
    """A function that folds, of any number of parts."""
    return Call(function, tuple(parts)) if len(parts) > 1 else [*parts, empty][0]


def confined(
    law: Expression, conditions: Sequence[Expression], stays_out: Callable[[Expression], bool]
) -> Expression:
    """A law that is 0 unless the conditions hold. Some of its factors stay outside the `if`."""
    outer = [factor for factor in factors(law) if stays_out(factor)]
    inner = [factor for factor in factors(law) if not stays_out(factor)]
    choice = Call("if", (joined("and", conditions), joined("mul", inner), Number(0.0)))
    return joined("mul", [*outer, choice])
