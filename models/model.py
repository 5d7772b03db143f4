"""The stochastic process: species, reactions and events, well mixed or on a lattice.

Each class takes what a study file would say (numbers, text, lists, tables), checks it, and holds it
as the types that its fields declare.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.checks.scope import check_model
from thetasweep.models.display.pages import model_html
from thetasweep.models.display.summary import model_repr
from thetasweep.models.errors import StudyError, under
from thetasweep.models.event import Event
from thetasweep.models.expression.evaluate import evaluate, parameter_values, site_values
from thetasweep.models.expression.nodes import (
    SITE_NAMES,
    Call,
    Expression,
    Name,
    Number,
    SiteArray,
    check_size,
    names,
    substitute,
)
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.inputs.coerce import (
    FrozenDict,
    distinct,
    each,
    field_names,
    instance_of,
    named,
    one_of,
    optional,
    put,
    settle,
    to_bool,
    to_expression,
    to_float,
    to_list,
    to_names,
    to_table,
    to_text,
    whole,
)
from thetasweep.models.inputs.equation import parse_equation
from thetasweep.models.inputs.given import (
    Formula,
    FormulaLike,
    Formulas,
    Given,
    MaybeFormula,
    Names,
    Real,
    Table,
    Wholes,
    default,
    frozen,
    if_set,
)
from thetasweep.models.inputs.short_form import written_out
from thetasweep.models.measured import InputTable, formula_of, to_input
from thetasweep.models.names import to_name

_maybe_expression = optional(to_expression)


@frozen
class Lattice:
    """A line, rectangle or box of sites."""

    shape: Wholes
    spacing: Real = default(1.0)
    boundary: Names = default(())  # "closed" or "periodic", one for each axis
    mask: MaybeFormula = default(None)  # sites where it is 0 are walls

    def __post_init__(self) -> None:
        settle(
            self,
            shape=each(whole(1, limits.SITES)),
            spacing=to_float,
            boundary=each(one_of("closed", "periodic")),
            mask=_maybe_expression,
        )
        axes = len(self.shape)
        if len(self.boundary) <= 1:
            put(self, boundary=(self.boundary or ("closed",)) * axes)
        with under("shape"):
            if not 1 <= axes <= 3:
                raise StudyError(f"a lattice has one to three axes, not {axes}")
            limits.require(math.prod(self.shape), limits.SITES, "sites")
        with under("spacing"):
            if not 1e-100 <= self.spacing <= 1e100:
                raise StudyError(f"must be from 1e-100 to 1e100, and is {self.spacing:g}")
        with under("boundary"):
            if len(self.boundary) != axes:
                raise StudyError(f"give one boundary, or one for each of the {axes} axes")
            for axis, sites, boundary in zip("xyz", self.shape, self.boundary, strict=False):
                if boundary == "periodic" and sites < 3:
                    raise StudyError(f"a periodic axis needs 3 sites or more; {axis} has {sites}")

    def edges(self) -> np.ndarray:
        """Each pair of neighbouring sites once, walls included: their flat indices, as two rows."""
        sites, edges = np.arange(math.prod(self.shape)).reshape(self.shape), []
        for axis, boundary in enumerate(self.boundary):
            pairs = np.stack([sites, np.roll(sites, -1, axis)])
            if boundary == "closed":
                pairs = np.delete(pairs, -1, axis + 1)
            edges.append(pairs.reshape(2, -1))
        return np.concatenate(edges, axis=1)


@frozen
class Hold:
    """Sites that keep a fixed count of a species. Where two holds overlap, the later one wins."""

    where: Formula
    count: Formula

    def __post_init__(self) -> None:
        settle(self, where=to_expression, count=to_expression)


@frozen
class Species:
    """A kind of particle: how it starts, and how it moves."""

    name: str
    initial: MaybeFormula = default(None)  # copies in each site
    total: MaybeFormula = default(None)  # instead: scattered over the free sites
    where: MaybeFormula = default(None)  # the sites that `total` scatters over
    diffusion: Formula = default(Number(0.0))
    hold: Given[tuple[Hold, ...], Hold | Table | Iterable[Hold | Table]] = default(())
    net: bool = True

    def __post_init__(self) -> None:
        with under("species"):
            put(self, name=to_name(self.name))
        with under("species", self.name):
            settle(
                self,
                initial=_maybe_expression,
                total=_maybe_expression,
                where=_maybe_expression,
                diffusion=to_expression,
                hold=each(instance_of(Hold)),
                net=to_bool,
            )
            if self.initial is not None and self.total is not None:
                raise StudyError("give `initial` (copies in each site) or `total`, not both")
            if self.where is not None and self.total is None:
                raise StudyError(
                    "`where` goes with `total`; to confine `initial`, multiply it by the condition"
                )


@frozen
class Reaction:
    """One direction of a reaction, with either a mass-action `rate` or a whole `propensity`.

    An equation may stand for both sides: `Reaction("N -> 2 N", rate=5)`.
    """

    reactants: Given[Mapping[str, int], str]
    products: Given[Mapping[str, int], Table] = default({})
    rate: MaybeFormula = default(None)
    propensity: MaybeFormula = default(None)
    net: bool = True
    name: str | None = None
    # SBML reactants that the law does not read. It is an error, and not a propensity of 0,
    # for one of them to run out while the law is positive.
    suspects: Names = default(())
    draw: Formulas = if_set(FrozenDict())  # made at each firing, for the equation to name
    delay: MaybeFormula = default(None)  # losses come at once, and gains so much later
    drawn: Mapping[str, str] = if_set(FrozenDict())  # from the equation: each product's draw

    def __post_init__(self) -> None:
        if isinstance(self.reactants, str):
            if self.products != {}:
                raise StudyError("after an equation, give the rate by name: rate=...")
            drawn: dict[str, str] = {}
            reactants, products, reversible = parse_equation(self.reactants, drawn)
            if reversible:
                raise StudyError("a Reaction has one direction: use Reaction.from_equation for <->")
            put(self, reactants=reactants, products=products, drawn=drawn)
        side = named(whole(1, limits.STOICHIOMETRY))
        settle(
            self,
            reactants=side,
            products=side,
            rate=_maybe_expression,
            propensity=_maybe_expression,
            net=to_bool,
            name=optional(to_text),
            suspects=to_names,
            draw=named(to_expression),
            delay=_maybe_expression,
            drawn=named(to_name),
        )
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
        return (
            cls(left, right, rates[0], laws[0], **fields),
            cls(right, left, rates[1], laws[1], **fields),
        )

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
        """How a message about a negative law ends. Every reaction from SBML has a name."""
        advice = (
            '. If it comes from SBML, sbml_negative = "zero" takes a negative law for 0; or '
            "replace the law, with [[reactions]] that gives its name and a propensity"
        )
        return advice if self.name else ""


def species_tables(value: Any) -> Mapping[str, dict[str, Any]]:
    """Each species' keys, by its name. `A = 5` is short for `A = { initial = 5 }`."""
    keys = field_names(Species)[1:]
    with under("species"):
        limits.require(len(to_table(value)), limits.SPECIES, "species")
        return named(lambda v: to_table(v, keys) if isinstance(v, Mapping) else {"initial": v})(
            value
        )


def _to_species(value: Any) -> tuple[Species, ...]:
    if isinstance(value, Mapping):
        value = [Species(name, **table) for name, table in species_tables(value).items()]
    items = to_list(value)
    with under("species"):
        limits.require(len(items), limits.SPECIES, "species")
        if not items:
            raise StudyError("a model needs at least one species")
    species = [Species(s) if isinstance(s, str) else s for s in items]
    with under("species"):
        if not all(isinstance(s, Species) for s in species):
            raise StudyError("expected a list of Species")
        distinct(s.name for s in species)
    return tuple(species)


REACTION_KEYS = ("equation", *field_names(Reaction)[2:-1])
_Reactions = Reaction | Iterable[Reaction] | Table


def _to_reactions(value: Any) -> tuple[Reaction, ...]:
    """The pairs that `Reaction.from_equation` makes may stand in the list as they are."""
    items = [reaction for item in to_list(value) for reaction in written_out(item)]
    limits.require(len(items), limits.REACTIONS, "reactions")
    reactions = tuple(reaction for pair in each(_to_directions)(items) for reaction in pair)
    limits.require(len(reactions), limits.REACTIONS, "reactions")
    return reactions


def _to_directions(value: Any) -> tuple[Reaction, ...]:
    if isinstance(value, Mapping) and "equation" in value:
        return Reaction.from_equation(**to_table(value, REACTION_KEYS))
    return (instance_of(Reaction)(value),)


@frozen
class Model:
    """Species and what happens to them. Every name in its expressions is known and in its place.

    In short: `Model({"S": 99, "I": 1}, {"S + I -> 2 I": 0.01, "I ->": 0.5})`.
    """

    species: Given[tuple[Species, ...], Species | Iterable[Species | str] | Table]
    reactions: Given[tuple[Reaction, ...], _Reactions | Iterable[_Reactions]] = default(())
    parameters: Formulas = default({})
    lattice: Given[Lattice | None, Table] = default(None)
    events: Given[tuple[Event, ...], Event | Iterable[Event | Table]] = default(())
    observables: Formulas = default({})
    # Quantities set by an SBML rule: expressions of a site's state and of time, only recorded.
    derived: Formulas = default({})
    # Parameters drawn afresh in each realisation. In its own expression, a name means the value
    # that [parameters] or the sweep gives it; it need not have one.
    vary: Formulas = default({})
    # Named functions of time: formulas, or tables.
    inputs: Given[Mapping[str, Expression | InputTable], Mapping[str, FormulaLike | InputTable]] = (
        if_set(FrozenDict())
    )

    def __post_init__(self) -> None:
        put(self, species=_to_species(self.species))
        settle(
            self,
            reactions=_to_reactions,
            parameters=named(to_expression),
            lattice=optional(instance_of(Lattice)),
            events=each(instance_of(Event)),
            observables=named(to_expression),
            derived=named(to_expression),
            vary=named(to_expression),
            inputs=named(to_input),
        )
        check_model(self)

    def __repr__(self) -> str:
        return model_repr(self)

    def _repr_html_(self) -> str:
        return model_html(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lattice.shape if self.lattice else ()

    @property
    def space_dims(self) -> tuple[str, ...]:
        """The dataset's name for each axis of `shape`."""
        return ("x", "y", "z")[: len(self.shape)]

    @cached_property
    def species_names(self) -> tuple[str, ...]:
        return tuple(species.name for species in self.species)

    @cached_property
    def reaction_labels(self) -> tuple[str, ...]:
        """In a dataset: each one's name, or else as much more as tells it from the others."""
        sharing, seen = Counter(r.name for r in self.reactions), Counter[str]()
        labels = []
        for reaction in self.reactions:
            label = (
                reaction.name if reaction.name and sharing[reaction.name] == 1 else reaction.label
            )
            seen[label] += 1
            labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
        return tuple(labels)

    @cached_property
    def own_names(self) -> frozenset[str]:
        """The user's names, each of which hides a built-in one."""
        return frozenset(
            (*self.species_names, *self.parameters, *self.vary, *self.observables, *self.inputs)
        )

    @cached_property
    def parameter_reads(self) -> dict[str, set[str]]:
        """The names that each parameter reads, in [parameters] and in [vary]."""
        reads = {name: names(value) for name, value in self.parameters.items()}
        for name, value in self.vary.items():
            reads[name] = reads.get(name, set()) | (names(value) - {name})
        return reads

    @cached_property
    def _parameter_order(self) -> tuple[str, ...]:
        return tuple(in_order(self.parameter_reads))

    def parameter_order(self) -> list[str]:
        """Every name in `parameters` and `vary`, each after those that it reads."""
        return list(self._parameter_order)

    def followers(self, parameters: Iterable[str]) -> set[str]:
        """These parameters, and all whose values depend on them."""
        found = set(parameters)
        for name in self._parameter_order if found else ():
            if not found.isdisjoint(self.parameter_reads[name]):
                found.add(name)
        return found

    def inside(self) -> np.ndarray:
        """Which sites are not walls: booleans of the model's shape."""
        if self.lattice is None or self.lattice.mask is None:
            return np.ones(self.shape, dtype=bool)
        values = {**site_values(self.lattice), **parameter_values(self)}
        mask = evaluate(self.lattice.mask, values)
        if np.isnan(mask).any():
            raise StudyError("is not a number (NaN) in some sites")
        return np.broadcast_to(mask, self.shape) != 0

    def edges(self) -> np.ndarray:
        """The lattice's edges that touch no wall."""
        edges = self.lattice.edges() if self.lattice else np.empty((2, 0), int)
        return edges[:, self.inside().ravel()[edges].all(axis=0)]

    @cached_property
    def _expanded(self) -> dict[str, Expression]:
        inputs = {name: formula_of(given) for name, given in self.inputs.items()}
        expanded: dict[str, Expression] = {}
        for key, table in (("inputs", inputs), ("observables", self.observables)):
            with under(key):
                for name in in_order({name: names(value) for name, value in table.items()}):
                    with under(name):
                        expanded[name] = substitute(table[name], expanded)
                        check_size(expanded[name])
        return expanded

    def expand(self, expression: Expression) -> Expression:
        """The expression with every input and observable written out."""
        return substitute(expression, self._expanded) if self._expanded else expression

    def reads_time(self, expression: Expression) -> bool:
        return "time" not in self.own_names and "time" in names(self.expand(expression))

    @property
    def has_delays(self) -> bool:
        causes: tuple[Reaction | Event, ...] = (*self.reactions, *self.events)
        return any(cause.delay is not None for cause in causes)

    def is_lattice_wide(self, expression: Expression) -> bool:
        """Whether the expression reads no species, array or site name outside a `sum`."""

        def is_local(node: Expression) -> bool:
            match node:
                case Name(name) if name in self.own_names:
                    return name in self.species_names
                case Name(name):
                    return name in SITE_NAMES
                case Call(function, arguments):
                    return function != "sum" and any(map(is_local, arguments))
            return isinstance(node, SiteArray)

        return not is_local(self.expand(expression))
