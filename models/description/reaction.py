"""One direction of a reaction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under
from thetasweep.models.names import to_name
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    field_names,
    instance_of,
    named,
    set_fields,
    to_list,
    to_table,
    to_text,
    whole,
)
from thetasweep.models.parsing.equation import parse_equation, written_out
from thetasweep.models.parsing.fields import (
    Bool,
    Formulas,
    Given,
    MaybeFormula,
    MaybeText,
    Names,
    Table,
    default,
    frozen,
    if_set,
)

_to_side = named(whole(1, limits.STOICHIOMETRY))


@frozen
class Reaction:
    """One direction of a reaction, with either a mass-action `rate` or a whole `propensity`.

    An equation may stand for both sides: `Reaction("N -> 2 N", rate=5)`.
    """

    reactants: Annotated[Given[Mapping[str, int], str], _to_side]
    products: Annotated[Given[Mapping[str, int], Table], _to_side] = default({})
    rate: MaybeFormula = default(None)
    propensity: MaybeFormula = default(None)
    net: Bool = True
    name: MaybeText = None
    # SBML reactants that the law does not read. It is an error, and not a propensity of 0,
    # for one of them to run out while the law is positive.
    suspects: Names = default(())
    draw: Formulas = if_set({})  # made at each firing, for the equation to name
    delay: MaybeFormula = default(None)  # reactants go at once, and products come so much later
    # From the equation: each product's draw.
    drawn: Annotated[Mapping[str, str], named(to_name)] = if_set({})
    where: MaybeFormula = default(None)  # elsewhere its rate is 0

    def __post_init__(self) -> None:
        if isinstance(self.reactants, str):
            if self.products != {}:
                raise StudyError("after an equation, give the rate by name: rate=...")
            drawn: dict[str, str] = {}
            reactants, products, reversible = parse_equation(self.reactants, drawn)
            if reversible:
                raise StudyError("a Reaction has one direction: use Reaction.from_equation for <->")
            set_fields(self, reactants=reactants, products=products, drawn=drawn)
        convert_fields(self)
        for species, name in self.drawn.items():
            if name not in self.draw:
                raise StudyError(
                    f"'{name} {species}' is not a species, or a whole number and a species; join "
                    f'terms with +, or for a random number give draw = {{ {name} = "..." }}'
                )
        if unused := self.draw.keys() - set(self.drawn.values()):
            raise StudyError(f"{self.label} does not use the draw {min(unused)!r}")
        if (self.rate is None) == (self.propensity is None):
            raise StudyError(f"{self.label} needs either a `rate` or a `propensity`")
        if not set(self.suspects) <= set(self.reactants):
            raise StudyError(f"the suspects of {self.label} must be among its reactants")

    @classmethod
    def from_equation(
        cls, equation: str, rate: Any = None, propensity: Any = None, **fields: Any
    ) -> tuple[Reaction, ...]:
        """One reaction for `->`, or two for `<->`, which takes `[forward, back]`."""
        with under("equation"):
            drawn: dict[str, str] = {}
            left, right, reversible = parse_equation(to_text(equation), drawn)
        if not reversible:
            return (cls(left, right, rate, propensity, drawn=drawn, **fields),)
        if drawn or fields.get("delay") is not None:
            raise StudyError(f"{equation} has a draw or a delay, so write each direction apart")
        rates, laws = ([None, None] if v is None else to_list(v) for v in (rate, propensity))
        if len(rates) != 2 or len(laws) != 2:
            with under("rate" if len(rates) != 2 else "propensity"):
                raise StudyError(f"{equation} goes both ways, so give [forward, back]")
        forward = cls(left, right, rates[0], laws[0], **fields)
        return forward, cls(right, left, rates[1], laws[1], **fields)

    @property
    def change(self) -> dict[str, int]:
        """What one firing adds to each species that it may change, apart from what it draws."""
        species = {**self.reactants, **self.products, **self.drawn}
        change = {s: self.products.get(s, 0) - self.reactants.get(s, 0) for s in species}
        return {s: n for s, n in change.items() if n or s in self.drawn}

    @property
    def is_simple(self) -> bool:
        """Whether every firing makes the same change, at once."""
        return not self.drawn and self.delay is None

    @property
    def equation(self) -> str:
        def terms(side: Mapping[str, int]) -> list[str]:
            return [s if n == 1 else f"{n} {s}" for s, n in side.items()]

        right = [*terms(self.products), *(f"{n} {s}" for s, n in self.drawn.items())]
        return f"{' + '.join(terms(self.reactants))} -> {' + '.join(right)}".strip()

    @property
    def label(self) -> str:
        """How messages name the reaction."""
        return f"{self.name} ({self.equation})" if self.name else self.equation

    @property
    def if_negative(self) -> str:
        """Advice for the end of a message about a negative law, if the reaction may be SBML's."""
        advice = (
            '. If it comes from SBML, sbml_negative = "zero" takes a negative law for 0; or '
            "replace the law, with [[reactions]] that gives its name and a propensity"
        )
        return advice if self.name else ""


REACTION_KEYS = ("equation", *(key for key in field_names(Reaction)[2:] if key != "drawn"))
ReactionsLike = Reaction | Iterable[Reaction] | Table
Reactions = Given[tuple[Reaction, ...], ReactionsLike | Iterable[ReactionsLike]]


def to_reactions(value: Any) -> tuple[Reaction, ...]:
    """Reactions from any mix of Reactions, tables, `{equation: rate}` and lists of those."""
    items = [reaction for item in to_list(value) for reaction in written_out(item)]
    limits.require(len(items), limits.REACTIONS, "reactions")
    reactions = tuple(reaction for pair in each(_to_directions)(items) for reaction in pair)
    limits.require(len(reactions), limits.REACTIONS, "reactions")
    return reactions


def _to_directions(value: Any) -> tuple[Reaction, ...]:
    if isinstance(value, Mapping) and "equation" in value:
        return Reaction.from_equation(**to_table(value, REACTION_KEYS))
    return (instance_of(Reaction)(value),)
