"""What shortens a stride: a steep law, a wall in a law, or a level that a condition watches.

A guard is an expression of the state and of STRIDE, which is true if strides of that many firings
are safe. It looks at the states that they lead to, in both directions.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from thetasweep.models.event import Event
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.functions import COMPARISONS, FUNCTIONS, Rule
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    Name,
    Number,
    names,
    substitute,
    walk,
)
from thetasweep.models.model import Model, Reaction
from thetasweep.models.movement import movements
from thetasweep.models.netting import LEVEL_STRIDES, Pair, netted_hops, netted_pairs
from thetasweep.models.record import Condition

if TYPE_CHECKING:
    from thetasweep.models.study import Study

STRIDE = Name("length of a stride")  # no name of a user's holds a space
STEEPEST = 0.25  # of a + b: the most that one stride may change the two together
_ZERO = Number(0.0)
_LOGIC = tuple(name for name, function in FUNCTIONS.items() if function.rule == Rule.LOGIC)
# These turn, or jump, too often for a look at a few states to find the place.
_RESTLESS = ("floor", "ceil", "mod", "sin", "cos")


@dataclass(frozen=True)
class Guard:
    is_clear: Expression
    condition: int | None = None  # among `watched_conditions`; it binds only where that is tested


def watched_conditions(study: Study) -> list[Condition | Event]:
    return [*study.record.first_time.values(), *study.run.stops.values(), *study.model.events]


def guards(
    model: Model,
    change: Mapping[str, int],
    pair: Pair | None,
    conditions: Sequence[Expression | None],
) -> list[Guard]:
    """Those of a pair of reactions that makes this change, or of a hop if there is no pair."""
    found: list[Guard] = []
    if pair:
        sides = [[model.reactions[r] for r in side] for side in (pair.forward, pair.backward)]
        if not all(_is_gentle(model, r, change) for r in itertools.chain(*sides)):
            found += map(Guard, _laws_are_steady(model, sides, change))
    elif any(_crowds(model, name) for name in change):
        found.append(Guard(_ZERO))
    for number, when in enumerate(conditions):
        if when is not None:
            gaps = _gaps(_call("not", model.expand(when)), change, not model.shape)
            for gap in dict.fromkeys(gap for gap in gaps if not model.reads_time(gap)):
                found += (Guard(test, number) for test in _keeps_sign(gap, change))
    return found


def _crowds(model: Model, name: str) -> bool:
    """Whether a species' hop reads the species itself. Such a hop never strides."""
    return name in movements(model) and name in names(movements(model)[name].law)


def unfollowed(study: Study) -> Iterator[str]:
    """A warning for each condition whose level strides may pass unseen."""
    model, run = study.model, study.run
    if run.noise == "drop" or not study.may_net:
        return
    hopping = {name for name in netted_hops(model, run.scope) if not _crowds(model, name)}
    reacting = {
        name
        for p in netted_pairs(model, run.scope)
        for name in model.reactions[p.forward[0]].change
    }
    # Hops leave a species' total alone, unless it has a source or a sink.
    conserved = hopping - reacting - {species.name for species in model.species if species.hold}
    labels = [
        *(f"record.first_time.{name}" for name in study.record.first_time),
        *(f"the stop {name!r}" for name in run.stops),
        *(f"events.{number}" for number in range(len(model.events))),
    ]
    for label, condition in zip(labels, watched_conditions(study), strict=True):
        when = _ZERO if condition.when is None else model.expand(condition.when)
        gaps = _gaps(_call("not", when), hopping | reacting, not model.shape)
        if moving := next((gap for gap in gaps if model.reads_time(gap)), None):
            name = min(names(moving) & (hopping | reacting))
            yield _cannot_follow(label, name, "against a level that moves with time")
            continue
        for node in _outside_extinctions(when):
            read = names(node) & (hopping | reacting)
            if node.function == "sum":
                if not model.shape:
                    continue
                if isinstance(node.arguments[0], Name):
                    read -= conserved
            if read and node.function in ("sum", *_RESTLESS):
                yield _cannot_follow(
                    label, min(read), f"through {node.function.replace('mod', '%')}"
                )
                break


def _cannot_follow(label: str, name: str, how: str) -> str:
    return (
        f"strides cannot follow {label}, which reads {name} {how}: it may be seen late, or "
        f"missed. Check it against Θ = inf, or put net = false on {name}"
    )


def _outside_extinctions(node: Expression) -> Iterator[Call]:
    """Every call but those that compare a total with 0 or 1, where no stride ever lands."""
    if not isinstance(node, Call):
        return
    if node.function in COMPARISONS:
        for total, level in itertools.permutations(node.arguments):
            match total, level:
                case Call("sum", (Name(),)), Number(copies) if copies <= 1:
                    return
    yield node
    for argument in node.arguments:
        yield from _outside_extinctions(argument)


def _call(function: str, *arguments: Expression) -> Expression:
    return joined(function, arguments) if FUNCTIONS[function].folds else Call(function, arguments)


def _moved(expression: Expression, change: Mapping[str, int], strides: int) -> Expression:
    moves = {
        name: _call("add", Name(name), _call("mul", Number(strides * copies), STRIDE))
        for name, copies in change.items()
    }

    def move(node: Expression) -> Expression:
        if not isinstance(node, Call):
            return substitute(node, moves)
        if node.function == "neighbours":  # which reads only other sites
            return node
        return Call(node.function, tuple(map(move, node.arguments)))

    return move(expression)


def _read_here(node: Expression) -> set[str]:
    """The names that an expression reads in its own site."""
    if not isinstance(node, Call):
        return names(node)
    return set() if node.function == "neighbours" else set().union(*map(_read_here, node.arguments))


def _gaps(node: Expression, changed: Collection[str], through_sums: bool) -> Iterator[Expression]:
    """The expressions at whose change of sign this one jumps, kinks or turns."""
    if not isinstance(node, Call) or (node.function == "sum" and not through_sums):
        return
    function, arguments = node.function, node.arguments
    if function == "neighbours":
        return
    gaps: list[Expression] = []
    if function in (*COMPARISONS, "min", "max"):
        gaps = [_call("sub", *two) for two in itertools.combinations(arguments, 2)]
    elif function in (*_LOGIC, "if", "abs"):
        tested = arguments[:1] if function == "if" else arguments
        gaps = [
            a for a in tested if not (isinstance(a, Call) and a.function in COMPARISONS + _LOGIC)
        ]
    elif function in ("mul", "div", "pow"):
        gaps = [a for a in arguments if isinstance(a, Call) and a.function == "sub"]
    for gap in gaps:
        is_local = through_sums or all(getattr(n, "function", "") != "sum" for n in walk(gap))
        if is_local and not _read_here(gap).isdisjoint(changed):
            yield gap
    for argument in arguments:
        yield from _gaps(argument, changed, through_sums)


def _keeps_sign(gap: Expression, change: Mapping[str, int]) -> Iterator[Expression]:
    for sign in (1, -1):
        far = _moved(gap, change, sign * LEVEL_STRIDES)
        yield _call("or", _call("gt", _call("mul", far, gap), _ZERO), _call("eq", far, gap))


def _is_gentle(model: Model, reaction: Reaction, changed: Collection[str]) -> bool:
    """Mass action up to order 2 has no wall but at 0, which the length of a stride respects."""
    reads = _read_here(model.law_of(reaction))
    return reads.isdisjoint(changed) and all(reaction.reactants.get(s, 0) <= 2 for s in changed)


def _propensity(model: Model, reaction: Reaction) -> Expression:
    factors = [model.law_of(reaction)]
    for name, order in reaction.reactants.items():
        if reaction.rate:
            factors += [_call("sub", Name(name), Number(taken)) for taken in range(min(order, 171))]
        else:
            factors.append(_call("ge", Name(name), Number(order)))
    return _call("mul", *factors)


def _laws_are_steady(
    model: Model, sides: list[list[Reaction]], change: Mapping[str, int]
) -> Iterator[Expression]:
    laws = [model.law_of(r) for r in itertools.chain(*sides)]
    calls = (node for law in laws for node in walk(law) if isinstance(node, Call))
    if any(c.function in _RESTLESS and not names(c).isdisjoint(change) for c in calls):
        yield _ZERO
        return
    for gap in dict.fromkeys(gap for law in laws for gap in _gaps(law, change, True)):
        yield from _keeps_sign(gap, change)
    now = [_call("add", *(_propensity(model, reaction) for reaction in side)) for side in sides]
    allowed = _call("mul", Number(STEEPEST), _call("add", *now))
    for sign in (1, -1):
        landed = [_moved(rate, change, sign) for rate in now]
        shifts = (_call("abs", _call("sub", *two)) for two in zip(landed, now, strict=True))
        yield _call("le", _call("add", *shifts), allowed)
        yield from (_call("gt", rate, _ZERO) for rate in landed)
