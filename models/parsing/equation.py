"""Reaction equations, such as `A + 2 B <-> C`, and the short form `{equation: rate}`."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.names import NAME, normalise
from thetasweep.models.parsing.convert import to_list

_ARROW = re.compile(r"(?P<both><[-=−–]{1,3}>|[⇌⇋⇄⇆↔⟷⇔])|[-=−–—]{1,3}>|[→⟶➔➝⇒]")
_TERM = re.compile(rf"(?:(?P<count>[0-9]{{1,18}})(?:\.0{{1,2}})?\s*(?:[*×·]\s*)?)?(?P<name>{NAME})")
_DRAWN = re.compile(rf"(?P<draw>{NAME})(?:\s*[*×·]\s*|\s+)(?P<name>{NAME})")
_NOTHING = ("", "0", "∅", "⌀")


class Equation(NamedTuple):
    reactants: dict[str, int]
    products: dict[str, int]
    reversible: bool


def parse_equation(text: str, drawn: dict[str, str] | None = None) -> Equation:
    """A product such as `n M` goes into `drawn`, as M: n. Without that, it is refused."""
    limits.require(len(text), limits.EXPRESSION_CHARACTERS, "characters in an equation")
    text = normalise(text)
    arrows = list(_ARROW.finditer(text))
    try:
        if len(arrows) != 1:
            raise StudyError("it needs exactly one arrow, -> or <->, as in 'A + B -> C'")
        (arrow,) = arrows
        left, right = text[: arrow.start()], text[arrow.end() :]
        return Equation(_side(left), _side(right, drawn), reversible=bool(arrow["both"]))
    except StudyError as error:
        raise StudyError(f"cannot read the equation {shown(text)}: {error}") from None


def _side(text: str, drawn: dict[str, str] | None = None) -> dict[str, int]:
    terms: dict[str, int] = {}
    if text.strip() in _NOTHING:
        return terms
    for term in map(str.strip, text.split("+")):
        if drawn is not None and (match := _DRAWN.fullmatch(term)):
            if match["name"] in drawn:
                raise StudyError(f"{match['name']} has two drawn numbers; add them in one draw")
            drawn[match["name"]] = match["draw"]
            continue
        match = _TERM.fullmatch(term)
        if not match:
            raise StudyError(_fault(term))
        count = int(match["count"] or 1)
        if count == 0:
            raise StudyError(f"{shown(term)} has no copies; leave it out")
        terms[match["name"]] = terms.get(match["name"], 0) + count
    return terms


def _fault(term: str) -> str:
    if not term:
        return "a + needs a species on both sides"
    if re.match(r"[0-9]*[.,/][0-9]", term):
        return f"the number of copies in {shown(term)} must be whole"
    return (
        f"{shown(term)} is not a species, or a whole number and a species; join terms with +"
        + ". Only a product may have a drawn number of copies" * bool(_DRAWN.fullmatch(term))
    )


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
