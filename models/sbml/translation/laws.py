"""Which reactants a law needs, and a study's own law in place of the file's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from thetasweep.models.description.reaction import Reaction
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.parsing.convert import to_expression, to_list

# The ends of the names of a reversible reaction's other parts.
BACKWARD, REVERSE = " backward", " in reverse"


def vanishes(law: Expression, species: str) -> bool:
    """Whether its form makes a law 0 wherever a species is."""
    match law:
        case Name(name):
            return name == species
        case Number(value):
            return value == 0
        case Call("mul", factors):
            return any(vanishes(factor, species) for factor in factors)
        case Call("div", (above, _)):
            return vanishes(above, species)
        case Call("pow", (base, Number(power))):
            return power > 0 and vanishes(base, species)
        case Call("if", (_, *parts)) | Call("add" | "sub" | "neg" | "max" | "sqrt", [*parts]):
            return all(vanishes(part, species) for part in parts)
    return False


def with_law(
    name: str,
    left: Mapping[str, int],
    right: Mapping[str, int],
    law: Expression,
    orders: Mapping[str, int],
) -> Reaction:
    """A reaction with this law, less any catalyst that the law does not need.

    Our reactions never fire without their reactants, but SBML's follow only their laws. So such
    copies are taken off both sides. `orders` are those of the law's falling factorials.
    """
    left, right = dict(left), dict(right)
    for species, copies in left.items():
        needed = orders.get(species) or int(vanishes(law, species))
        change = right.get(species, 0) - copies
        if needed < copies and (change == 0 or (change > 0 and not needed)):
            left[species], right[species] = needed, needed + change
    left, right = ({s: n for s, n in side.items() if n} for side in (left, right))
    suspects = tuple(species for species in left if species not in names(law))
    return Reaction(left, right, propensity=law, name=name, suspects=suspects)


def replace_law(reactions: Sequence[Reaction], name: str, propensity: Any) -> tuple[Reaction, ...]:
    """The reactions, with a new law for one of them. `[forward, back]` replaces both directions."""
    known = {str(reaction.name): reaction for reaction in reactions}
    if any(other.startswith(f"{name},") for other in known):
        raise StudyError(f"the law of {name!r} cannot be replaced: its stoichiometry is a formula")
    if name not in known:
        raise unknown("imported reaction", name, known)
    with under("propensity"):
        laws = [to_expression(law) for law in to_list(propensity)]
        if len(laws) != 1 and (len(laws) != 2 or name.endswith(BACKWARD)):
            raise StudyError("give one law, or [forward, back] under the reaction's own name")
    old = known[name]
    if old.delay and len(laws) > 1:
        raise StudyError(f"{name!r} has a delay, so it runs one way: give one law")
    new = [replace(with_law(name, old.reactants, old.products, laws[0], {}), delay=old.delay)]
    new += [with_law(name + BACKWARD, old.products, old.reactants, law, {}) for law in laws[1:]]
    gone = {name + REVERSE, *(reaction.name for reaction in new[1:])}
    kept = (reaction for reaction in reactions if reaction.name not in gone)
    return tuple(r for reaction in kept for r in (new if reaction is old else [reaction]))


def confine(reactions: Sequence[Reaction], name: str, where: Any) -> tuple[Reaction, ...]:
    """The reactions, with a `where` on all the parts of one of them."""
    known = [str(reaction.name) for reaction in reactions]
    own = (name, name + BACKWARD, name + REVERSE)
    if not (parts := [other for other in known if other in own or other.startswith(f"{name},")]):
        raise unknown("imported reaction", name, known)
    return tuple(replace(r, where=where) if r.name in parts else r for r in reactions)
