"""What shortens a stride: a steep law, a jump in any law, or a level that a condition watches.

A guard is an expression of the state and of STRIDE, which is true if strides of that many firings
are safe. It looks at the states that they lead to, in both directions.
"""

import itertools
import math
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from thetasweep.models.description.condition import Condition
from thetasweep.models.description.event import Event
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.whole_run import FirstPassage
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.expression.factors import factors, joined
from thetasweep.models.expression.functions import COMPARISONS, FUNCTIONS, Rule
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    Name,
    Number,
    functions,
    names,
    substitute,
    walk,
)
from thetasweep.models.process.movement import movements
from thetasweep.models.process.netting import LEVEL_STRIDES, Pair, netted_pairs

STRIDE = Name("length of a stride")  # no name of a user's holds a space
STEEPEST = 0.25  # of a + b: the most that one stride may change the two together
# With strides of this share of the balance, a passage over a barrier is out by less than 3%.
SHARE_FOR_TAILS = 0.1
LOW_LEVEL, LOW_BINS = 4, 40  # a passage up to this, and a histogram up to that, need no such care
HIGHEST_POWER = 3  # a higher one is a steep law
_ZERO = Number(0.0)
_LOGIC = tuple(name for name, function in FUNCTIONS.items() if function.rule == Rule.LOGIC)
# These turn or jump at regular intervals, which a test of a few states could miss.
_PERIODIC = ("floor", "ceil", "mod", "sin", "cos")


@dataclass(frozen=True)
class Guard:
    is_clear: Expression
    condition: int | None = None  # among `watched_conditions`; it binds only where that is tested


def watched_conditions(
    model: ModelDescription, run: Run, record: Record
) -> list[Condition | Event]:
    return [*record.first_time.values(), *run.stops.values(), *model.events]


def stride_share(model: ModelDescription, run: Run, record: Record) -> float:
    """The factor on a stride's limit (a + b) / |a - b|: below 1 where tails decide a result.

    Means and variances are right for any strides. A passage, a steep law or a switch depends on the
    tails too. So do the rare bins of a histogram, unless its counts are too low for long strides.
    """
    species = set(model.species_names)
    watched = watched_conditions(model, run, record)
    others = [*model.observables.values(), *model.derived.values()]
    others += [event.rate for event in model.events if event.rate]
    laws = [_propensity(model, r) if r.rate else model.law_of(r) for r in model.reactions]
    laws += [*map(model.expand, others), *(moving.law for moving in movements(model).values())]
    # Hops alone do not carry a count over the barrier of a cubic law.
    highest = 2 if netted_pairs(model, run.scope) else sys.maxsize
    needs_tails = (
        any(names(model.expand(c.when)) & species for c in watched if c.when)
        or any(degree(law, species) > highest for law in laws)
        or _depends_on_tails(record.first_passage)
        or (record.histogram and record.histogram.max > LOW_BINS)
        or record.occupancy
    )
    return SHARE_FOR_TAILS if needs_tails else 1.0


def _depends_on_tails(passage: FirstPassage | None) -> bool:
    """Whether a passage is anything but the arrival of the first few copies."""
    return passage is not None and (passage.direction == "down" or max(passage.levels) > LOW_LEVEL)


def guards(
    model: ModelDescription,
    change: Mapping[str, int],
    pair: Pair | None,
    conditions: Sequence[Expression | None],
    passage: FirstPassage | None = None,
) -> list[Guard]:
    """The guards of a pair of reactions that makes this change, or of a hop if `pair` is None."""
    found: list[Guard] = []
    if pair:
        sides = [[model.reactions[r] for r in side] for side in (pair.forward, pair.backward)]
        if not all(_is_low_order(model, r, change) for r in itertools.chain(*sides)):
            found += map(Guard, _laws_are_steady(model, sides, change))
    elif any(_hop_reads_itself(model, name) for name in change):
        found.append(Guard(_ZERO))
    own = (*pair.forward, *pair.backward) if pair else ()
    laws = [model.law_of(r) for number, r in enumerate(model.reactions) if number not in own]
    for law in (*laws, *(model.expand(event.rate) for event in model.events if event.rate)):
        if degree(law, change) == math.inf:
            found += map(Guard, _other_law_is_steady(model, law, change))
    for number, when in enumerate(conditions):
        if when is not None:
            tested = _call("not", model.expand(when))
            found += (Guard(test, number) for test in _keeps_clear(model, tested, change))
            found += (Guard(test, number) for test in _followers_keep_clear(model, tested, change))
            if model.shape and _moves_a_sum(model, tested, change, is_hop=pair is None):
                found.append(Guard(_ZERO))
    if passage and _depends_on_tails(passage) and passage.species not in change:
        low, high = (Number(end(passage.levels)) for end in (min, max))
        above = _call("gt", _followed(passage.species, change, -1), high)
        below = _call("lt", _followed(passage.species, change, 1), low)
        found.append(Guard(_call("or", above, below)))
    return [Guard(_ZERO)] if Guard(_ZERO) in found else list(dict.fromkeys(found))


def _hop_reads_itself(model: ModelDescription, name: str) -> bool:
    """Whether a species' hop reads the species itself. Such a hop never strides."""
    return name in movements(model) and name in names(movements(model)[name].law)


def degree(node: Expression, counts: Collection[str]) -> float:
    """An expression's degree as a polynomial in some counts, or inf if it is no polynomial."""
    if not isinstance(node, Call) or names(node).isdisjoint(counts):
        return 1 if isinstance(node, Name) and node.name in counts else 0
    degrees = [degree(argument, counts) for argument in node.arguments]
    match node.function, node.arguments:
        case "add" | "sub" | "neg" | "sum" | "neighbours" | "to", _:
            return max(degrees)
        case "mul", _:
            return sum(degrees)
        case "div", _ if not degrees[1]:
            return degrees[0]
        case "if", _ if not degrees[0]:
            return max(degrees)
        case "pow", (_, Number(power)) if power.is_integer() and 0 < power <= HIGHEST_POWER:
            return degrees[0] * power
    return math.inf


def _is_periodic(node: Expression, changed: Collection[str]) -> bool:
    calls = (call for call in walk(node) if isinstance(call, Call))
    return any(c.function in _PERIODIC and not names(c).isdisjoint(changed) for c in calls)


def _keeps_clear(
    model: ModelDescription, node: Expression, change: Mapping[str, int]
) -> list[Expression]:
    """Tests that strides stay clear of the jumps in a condition or a law.

    A jump that cannot be located, or that moves with the time, forbids all strides.
    """
    thresholds = list(dict.fromkeys(_thresholds(node, change, not model.shape)))
    if _is_periodic(node, change) or any(map(model.reads_time, thresholds)):
        return [_ZERO]
    return [test for threshold in thresholds for test in _keeps_sign(threshold, change)]


def _other_law_is_steady(
    model: ModelDescription, law: Expression, change: Mapping[str, int]
) -> Iterator[Expression]:
    """Tests that a stride does not greatly change a law outside the pair."""
    part = _call("mul", *(f for f in factors(law) if not names(f).isdisjoint(change)))
    if model.reads_time(part) or "neighbours" in functions(part):
        yield _ZERO
    yield from _keeps_clear(model, part, change)
    for landed in (_moved(part, change, sign) for sign in (1, -1)):
        allowed = _call("mul", Number(STEEPEST), _call("abs", _call("add", landed, part)))
        yield _call("le", _call("abs", _call("sub", landed, part)), allowed)


def _followed(name: str, change: Mapping[str, int], sign: int) -> Expression:
    """A count after a few strides of others, if it follows them in proportion."""
    shares = (_call("div", Number(LEVEL_STRIDES * abs(n)), Name(s)) for s, n in change.items())
    shift = _call("floor", _call("mul", Name(name), STRIDE, _call("add", *shares)))
    return _call("add" if sign > 0 else "sub", Name(name), shift)


def _followers_keep_clear(
    model: ModelDescription, condition: Expression, change: Mapping[str, int]
) -> Iterator[Expression]:
    """Tests for counts that a stride does not change, but that a fast reaction may tie to it."""
    for name in (name for name in model.species_names if name not in change):
        for threshold in dict.fromkeys(_thresholds(condition, [name], not model.shape)):
            for sign in (1, -1):
                far = substitute(threshold, {name: _followed(name, change, sign)})
                yield _ZERO if model.reads_time(threshold) else _has_sign_of(far, threshold)


def _moves_a_sum(
    model: ModelDescription, condition: Expression, change: Mapping[str, int], is_hop: bool
) -> bool:
    """Whether a change may alter a sum in a condition, or a count that is compared with one.

    Any reaction may, through other reactions. Hops keep a total, unless some site is held.
    """
    is_kept = not any(s.hold for s in model.species if s.name in change)
    for node in _outside_extinctions(condition):
        if node.function == "sum":
            is_total = isinstance(node.arguments[0], Name)
            if not (is_hop and (names(node).isdisjoint(change) or (is_total and is_kept))):
                return True
        is_beside_sum = node.function in COMPARISONS and "sum" in functions(node)
        if is_beside_sum and not _read_here(node, "sum").isdisjoint(change):
            return True
    return False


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


def _read_here(node: Expression, elsewhere: str = "neighbours") -> set[str]:
    """The names that an expression reads outside a function of other sites."""
    if not isinstance(node, Call):
        return names(node)
    inner = () if node.function == elsewhere else node.arguments
    return set().union(*(_read_here(argument, elsewhere) for argument in inner))


def _thresholds(
    node: Expression, changed: Collection[str], through_sums: bool
) -> Iterator[Expression]:
    """The expressions at whose change of sign this one jumps, kinks or turns."""
    if not isinstance(node, Call) or (node.function == "sum" and not through_sums):
        return
    function, arguments = node.function, node.arguments
    if function == "neighbours":
        return
    thresholds: list[Expression] = []
    if function in (*COMPARISONS, "min", "max"):
        thresholds = [_call("sub", *two) for two in itertools.combinations(arguments, 2)]
    elif function in (*_LOGIC, "if", "abs"):
        tested = arguments[:1] if function == "if" else arguments
        thresholds = [
            a for a in tested if not (isinstance(a, Call) and a.function in COMPARISONS + _LOGIC)
        ]
    elif function in ("mul", "div", "pow"):
        thresholds = [a for a in arguments if isinstance(a, Call) and a.function == "sub"]
    for threshold in thresholds:
        is_local = through_sums or all(getattr(n, "function", "") != "sum" for n in walk(threshold))
        if is_local and not _read_here(threshold).isdisjoint(changed):
            yield threshold
    for argument in arguments:
        yield from _thresholds(argument, changed, through_sums)


def _keeps_sign(threshold: Expression, change: Mapping[str, int]) -> Iterator[Expression]:
    for sign in (1, -1):
        yield _has_sign_of(_moved(threshold, change, sign * LEVEL_STRIDES), threshold)


def _has_sign_of(far: Expression, threshold: Expression) -> Expression:
    same_side = _call("gt", _call("mul", far, threshold), _ZERO)
    return _call("or", same_side, _call("eq", far, threshold))


def _is_low_order(model: ModelDescription, reaction: Reaction, changed: Collection[str]) -> bool:
    """Whether it is mass action up to order 2. Its only kink is at 0, which no stride reaches."""
    reads = _read_here(model.law_of(reaction))
    return reads.isdisjoint(changed) and all(reaction.reactants.get(s, 0) <= 2 for s in changed)


def _propensity(model: ModelDescription, reaction: Reaction) -> Expression:
    factors = [model.law_of(reaction)]
    for name, order in reaction.reactants.items():
        if reaction.rate:
            factors += [_call("sub", Name(name), Number(taken)) for taken in range(min(order, 171))]
        else:
            factors.append(_call("ge", Name(name), Number(order)))
    return _call("mul", *factors)


def _laws_are_steady(
    model: ModelDescription, sides: list[list[Reaction]], change: Mapping[str, int]
) -> Iterator[Expression]:
    laws = [model.law_of(r) for r in itertools.chain(*sides)]
    if any(_is_periodic(law, change) for law in laws):
        yield _ZERO
        return
    for threshold in dict.fromkeys(
        threshold for law in laws for threshold in _thresholds(law, change, True)
    ):
        yield from _keeps_sign(threshold, change)
    now = [_call("add", *(_propensity(model, reaction) for reaction in side)) for side in sides]
    allowed = _call("mul", Number(STEEPEST), _call("add", *now))
    for sign in (1, -1):
        landed = [_moved(rate, change, sign) for rate in now]
        shifts = (_call("abs", _call("sub", *two)) for two in zip(landed, now, strict=True))
        yield _call("le", _call("add", *shifts), allowed)
        yield from (_call("gt", rate, _ZERO) for rate in landed)
