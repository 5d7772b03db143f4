"""Whether a study may ever have a fraction of a copy to round at random."""

from collections.abc import Iterable

from thetasweep.models.checks.checker import Checker
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.expression.functions import COMPARISONS
from thetasweep.models.expression.nodes import Call, Expression, Name
from thetasweep.models.process.rounding import initial_of, is_fraction

_WHOLE = ("poisson", "binomial", "geometric", "floor", "ceil", "and", "or", "not", *COMPARISONS)
_KEEP_WHOLE = ("add", "sub", "neg", "mul", "mod", "abs", "min", "max", "sum")


def rounds_at_random(study: StudyDescription, unknown: Iterable[str]) -> bool:
    """The `unknown` keys of the sweep may have any value."""
    model, checker = study.model, Checker(study)

    def is_whole(node: Expression) -> bool:
        if checker.knowable(node):
            blocks = checker.blocks(node)
            return not any(is_fraction(abs(checker.value(node, b))).any() for b in blocks)
        match node:
            case Call("if", (_, *parts)):
                return all(map(is_whole, parts))
            case Call(function, parts):
                return function in _WHOLE or (function in _KEEP_WHOLE and all(map(is_whole, parts)))
        return isinstance(node, Name) and node.name in model.species_names

    checker.unknowable |= model.followers(parameter_of(key) for key in unknown if key != "theta")
    starts = (initial_of(model, species) for species in model.species)
    if not all(is_whole(model.expand(start)) for start in starts if start):
        return True
    checker.unknowable |= model.changed_by_events
    amounts = [draw for reaction in model.reactions for draw in reaction.draw.values()]
    for event in model.events:
        amounts += [new for name, new in event.written_out.items() if name in model.species_names]
    return not all(is_whole(model.expand(amount)) for amount in amounts)
