"""The parts of a condition through which time alone can change its truth."""

from collections.abc import Iterator

from thetasweep.models.expression.functions import COMPARISONS
from thetasweep.models.expression.nodes import Call, Expression, Number, names


def time_switches(condition: Expression) -> Iterator[Call]:
    """Comparisons that read the time. While none changes and no count does, the condition holds."""
    match condition:
        case _ if "time" not in names(condition):
            pass
        case Call("and" | "or" | "not", arguments):
            for argument in arguments:
                yield from time_switches(argument)
        case Call(function) if function in COMPARISONS:
            yield condition
        case _:
            yield Call("ne", (condition, Number(0.0)))
