"""Random draws, replaced by their means wherever that gives the mean of the whole."""

from collections.abc import Mapping

from thetasweep.models.expression.functions import DRAWS
from thetasweep.models.expression.nodes import Call, Expression, functions, names, substitute
from thetasweep.models.expression.parser import parse_expression

_MEANS = {
    name: parse_expression(formula)
    for name, formula in {
        "poisson": "a",
        "binomial": "a * b",
        "uniform": "(a + b) / 2",
        "normal": "a",
        "lognormal": "exp(a + b^2 / 2)",
        "exponential": "a",
        "gamma": "a * b",
        "geometric": "a",
    }.items()
}


def is_random(expression: Expression) -> bool:
    return not functions(expression).isdisjoint(DRAWS)


def mean_of(node: Expression, named: Mapping[str, Expression] | None = None) -> Expression | None:
    """An expression's mean, or None unless it is a sum or product of independent draws.

    `named` holds draws that have names, each of which may appear more than once.
    """
    named = named or {}
    shared = {name for name, draw in named.items() if is_random(draw)}
    if not isinstance(node, Call):
        return mean_of(substitute(node, named)) if names(node) & named.keys() else node
    function, arguments = node.function, node.arguments
    linear = function in ("add", "sub", "neg", "mul", *DRAWS) and function != "lognormal"
    fixed = () if linear else {"div": arguments[1:], "if": arguments[:1]}.get(function, arguments)
    if any(is_random(a) or names(a) & shared for a in fixed):
        return None
    read = [name for a in arguments for name in names(a) & shared]
    if function in ("mul", "binomial", "gamma") and len(read) > len(set(read)):
        return None
    means = [mean for a in arguments if (mean := mean_of(a, named))]
    if len(means) < len(arguments):
        return None
    if function in DRAWS:
        return substitute(_MEANS[function], dict(zip("ab", means, strict=False)))
    return Call(function, tuple(means))
