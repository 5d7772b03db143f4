"""Reactions as `{equation: rate}`."""

from collections.abc import Mapping
from typing import Any

from thetasweep.models import limits
from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.convert import to_list
from thetasweep.models.parsing.equation import parse_equation


def is_short(value: Any) -> bool:
    """Whether a value is a table with equations for keys, and not the table of one reaction."""
    return isinstance(value, Mapping) and not (value and all(str(k).isidentifier() for k in value))


def written_out(reactions: Any) -> list[Any]:
    """The reactions as a list, in which each equation of the short form has a table of its own."""
    items = []
    for item in to_list(reactions):
        if is_short(item):
            limits.require(len(item), limits.REACTIONS, "reactions")
            items += [reaction_table(equation, value) for equation, value in item.items()]
        else:
            items.append(item)
    return items


def reaction_table(equation: Any, value: Any) -> dict[str, Any]:
    """The value is the rate, or a table of the reaction's other keys."""
    parse_equation(str(equation), {})
    if not isinstance(value, Mapping) or not value.keys().isdisjoint(("expression", "base64")):
        value = {"rate": value}
    if "equation" in value:
        raise StudyError("the key is the equation already; leave out `equation`").at(equation)
    return {"equation": equation, **value}
