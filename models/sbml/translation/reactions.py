"""Kinetic laws as propensities."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from thetasweep.models import limits
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.nodes import Expression, Name, Number, names
from thetasweep.models.sbml.algebra import ONE, ZERO, Product, call, divide, multiply, signed_terms
from thetasweep.models.sbml.source.contents import ReactionElement
from thetasweep.models.sbml.source.refusals import within
from thetasweep.models.sbml.translation.laws import BACKWARD, REVERSE, vanishes, with_law
from thetasweep.models.sbml.translation.reversible import Splitter
from thetasweep.models.sbml.translation.state import State, is_whole


def read_reactions(state: State, clipped: bool) -> tuple[Reaction, ...]:
    """`clipped` takes a negative law for 0."""
    reactions: list[Reaction] = []
    for element in state.contents.reactions:
        with within(f"reaction '{element.name}'"):
            reactions.extend(_directions(state, element, clipped))
    return tuple(reactions)


def _directions(state: State, element: ReactionElement, clipped: bool) -> Iterator[Reaction]:
    left, right, delay = _sides(state, element)
    if left == right:
        return  # a firing would change nothing
    used, made = (left - right).keys(), (right - left).keys()
    fixed = _fixed_stoichiometry(state, element)
    factor = multiply(_firings_per_extent(state, [*used, *made]), fixed)
    name = element.name if fixed == ONE else f"{element.name}, whose stoichiometry is fixed,"
    law = state.law(element.name)
    split = Splitter(state.parameters, state.counted)
    terms = split(law, used, made) if element.reversible else (law, ZERO)
    forward, backward = terms or (law, ZERO)
    if forward != ZERO:
        reaction = _reaction(state, name, left, right, multiply(factor, forward), clipped)
        yield replace(reaction, delay=delay) if delay else reaction
    if backward != ZERO:
        if delay:
            raise StudyError("it has a bioscrape delay and a reversible law: write each way apart")
        yield _reaction(state, name + BACKWARD, right, left, multiply(factor, backward), clipped)
    if not (terms or clipped or all(vanishes(law, species) for species in left)):
        # No law is read once a reactant has run out, which is just where this one may turn
        # negative. So the reverse, which never fires, reads it too.
        local = state.scale.local(multiply(factor, Number(state.scale.share), law), state.counted)
        negative = call("if", call("lt", local, ZERO), local, ZERO)
        yield Reaction(right - left, left - right, None, negative, net=False, name=name + REVERSE)


def _sides(
    state: State, element: ReactionElement
) -> tuple[Counter[str], Counter[str], Expression | None]:
    """What a firing uses and makes in all, and the delay. Ours delays every gain, and no loss."""
    left, right, lost, gained = (
        _side(state, terms) for terms in (element.reactants, element.products, *element.later)
    )
    lost, gained = lost - gained, gained - lost
    if element.delay is None or not (lost or gained):
        return left + lost, right + gained, None
    for species, what in (
        (lost, "is used up only when the delay ends"),
        (right - left, "is made at once, and other products later"),
        (gained & (left - right), "is used up at once, and given back later"),
    ):
        if species:
            raise StudyError(f"its bioscrape delay is not supported: '{min(species)}' {what}")
    return left, right + gained, state.scale.local(state.now(element.delay), state.counted)


def _side(state: State, terms: list[tuple[str, Expression]]) -> Counter[str]:
    side: Counter[str] = Counter()
    for species, formula in terms:
        if state.contents.species[species].fixed:
            continue
        if species not in state.ordinary:
            raise StudyError(f"it changes '{species}', which a rule sets")
        number = state.now(formula)
        if not state.parameters.is_constant(number):
            raise StudyError(f"the stoichiometry of '{species}' changes during a run")
        value = state.parameters.value(number)
        if not (is_whole(value) and 0 <= value <= limits.STOICHIOMETRY):
            raise StudyError(
                f"the stoichiometry of '{species}' is {value:g}, and must be a whole number from 0 "
                f"to {limits.STOICHIOMETRY:,}"
            )
        side[species] += round(value)
    return +side


def _fixed_stoichiometry(state: State, element: ReactionElement) -> Expression:
    """1 while the stoichiometry is the file's, and otherwise infinite, which stops the study.

    An equation holds numbers, so without this a sweep of one would silently do nothing.
    """
    parameters = state.parameters
    terms = (*element.reactants, *element.products)
    numbers = [state.now(formula) for species, formula in terms if species in state.ordinary]
    same = [call("eq", n, Number(parameters.value(n))) for n in numbers if names(n)]
    return divide(ONE, joined("and", same, ONE))


def _firings_per_extent(state: State, changed: list[str]) -> Expression:
    """SBML adds the law to each amount, in that amount's own unit, times a conversion factor."""
    elements, parameters = state.contents.species, state.parameters
    factors = [multiply(state.now(elements[s].conversion), Number(state.unit(s))) for s in changed]
    if not all(map(parameters.is_constant, factors)):
        raise StudyError("a conversion factor changes during a run")
    expected = state.contents.extent_copies or parameters.value(factors[0])
    for species, factor in zip(changed, factors, strict=True):
        if not math.isclose(parameters.value(factor), expected, rel_tol=1e-6):
            raise StudyError(
                f"by its unit and conversion factor, '{species}' would change by "
                f"{parameters.value(factor) / expected:.6g} times its stoichiometry in one firing"
            )
    return factors[0]


def _reaction(
    state: State,
    name: str,
    left: Mapping[str, int],
    right: Mapping[str, int],
    law: Expression,
    clipped: bool,
) -> Reaction:
    """`law` gives the firings in the file's volume."""
    orders, rest = _mass_action(state, Product.of(law).cancelled())
    share = Number(state.scale.share)
    rest = (rest * Product((share,), (share,) * sum(orders.values()))).cancelled()
    factor = state.scale.local(rest.expression(), state.counted)
    if clipped:
        factor = call("max", factor, ZERO)
    falling = [
        call("sub", Name(species), Number(float(k))) if k else Name(species)
        for species, order in orders.items()
        for k in range(order)
    ]
    reaction = with_law(name, left, right, multiply(factor, *falling), orders)
    if orders == reaction.reactants and names(factor) <= state.parameters.definitions.keys():
        return replace(reaction, rate=factor, propensity=None)
    return reaction


def _mass_action(state: State, law: Product) -> tuple[dict[str, int], Product]:
    """Take out the falling factorials, which count encounters and so scale with the volume.

    On a divided lattice A^2 is one too: a site holds few copies, and one cannot meet itself.
    """
    lines = [(factor, _line(state, factor)) for factor in law.above]
    others = [*law.below, *(factor for factor, line in lines if line is None)]
    in_others = set().union(*map(names, others))
    roots: dict[str, list[int]] = {}
    for _, line in lines:
        if line is not None and line[0] not in in_others:
            roots.setdefault(line[0], []).append(line[1])
    orders = {
        species: len(found)
        for species, found in roots.items()
        if sorted(found) == list(range(len(found))) or (state.scale.divided and not any(found))
    }
    rest = Product((), law.below)
    for factor, line in lines:
        rest *= line[2] if line is not None and line[0] in orders else Product((factor,))
    return orders, rest


def _line(state: State, factor: Expression) -> tuple[str, int, Product] | None:
    """A factor as slope × (species - root), for a whole root: species, root and slope."""
    if isinstance(factor, Name):
        return (factor.name, 0, Product()) if factor.name in state.ordinary else None
    plus, minus = signed_terms(factor)
    if len(plus) != 1 or len(minus) != 1:
        return None
    term = Product.of(plus[0])
    species = [f for f in term.above if isinstance(f, Name) and f.name in state.ordinary]
    if len(species) != 1:
        return None
    slope = Product(tuple(f for f in term.above if f != species[0]), term.below)
    root = call("div", minus[0], slope.expression())
    # A root that reads a parameter is whole only as the file has it. That is the better guess
    # in another volume, and needless in the file's own.
    if not state.parameters.is_constant(root) or (names(root) and state.scale.share == 1):
        return None
    value = state.parameters.value(root)
    return (species[0].name, round(value), slope) if is_whole(value) else None
