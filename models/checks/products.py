"""Refuses a reaction that would make a species outside its region."""

import numpy as np

from thetasweep.models.checks.checker import EVERYWHERE, Checker, both, negation
from thetasweep.models.checks.scope import reaction_key
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names


def check_products(model: ModelDescription, checker: Checker) -> None:
    regions = model.species_regions
    changed = model.changed_by_events

    def is_known(node: Expression) -> bool:
        return checker.knowable(node) and names(node).isdisjoint(changed)

    def support(node: Expression) -> Expression:
        """A condition that holds wherever a law can ever be other than 0."""
        match node:
            case _ if is_known(node):
                return node
            case Name(name) if name in regions:
                return regions[name]
            case Call("mul" | "and", parts):
                return both(*map(support, parts))
            case Call("add" | "sub" | "min" | "max" | "or", parts):
                return Call("or", tuple(map(support, parts)))
            case Call("div", (top, _)) | Call("sqrt" | "abs" | "neg" | "tanh", (top,)):
                return support(top)
            case Call("pow", (base, Number(power))) if power > 0:
                return support(base)
            case Call("if", (test, then, otherwise)):
                untrue = negation(test) if is_known(test) else None
                ways = both(support(test), support(then)), both(untrue, support(otherwise))
                return Call("or", ways)
        return EVERYWHERE

    for reaction in model.reactions if regions else ():
        for name, copies in reaction.change.items():
            if name not in regions or (copies <= 0 and name not in reaction.drawn):
                continue
            fires = both(support(model.law_of(reaction)), *map(regions.get, reaction.reactants))
            outside = both(fires, negation(regions[name]))
            for block in checker.blocks(both(outside, checker.mask())):
                if (sites := checker.selected(outside, block)).any():
                    place = checker.place(
                        block, np.unravel_index(sites.argmax(), sites.shape), True
                    )
                    raise StudyError(
                        f"would make {name} outside its region, as{place}; confine it with "
                        f'where = "{regions[name]}"'
                    ).at(reaction_key(reaction))
