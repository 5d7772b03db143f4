"""The stochastic process: species, reactions and events, well mixed or in space.

Each class takes what a study file would say (numbers, text, lists, tables), checks it, and holds it
as the types that its fields declare.
"""

from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from thetasweep.models.description.continuous import Continuous
from thetasweep.models.description.event import Event
from thetasweep.models.description.input_table import Input, formula_of, to_input
from thetasweep.models.description.reaction import Reaction, Reactions, to_reactions
from thetasweep.models.description.species import Species, Transport, to_species
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.errors import under
from thetasweep.models.expression.evaluate import Draw, evaluate
from thetasweep.models.expression.factors import confined, factors
from thetasweep.models.expression.nodes import (
    SITE_NAMES,
    STEP_NAMES,
    Call,
    Expression,
    Name,
    NodeTest,
    SiteArray,
    Solution,
    check_size,
    names,
    substitute,
)
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    field_names,
    instance_of,
    named,
    optional,
    set_fields,
)
from thetasweep.models.parsing.fields import (
    FormulaLike,
    Formulas,
    Given,
    Named,
    Several,
    Table,
    default,
    frozen,
    if_set,
)
from thetasweep.models.space.edges import Edges
from thetasweep.models.space.graph import Graph, to_graph
from thetasweep.models.space.lattice import Lattice
from thetasweep.models.space.regions import Region, to_region
from thetasweep.models.space.sites import Space


@frozen
class ModelDescription:
    """A model whose parts have not been checked against each other. `Model` is a checked one.

    Only its fields are safe to read before the checks. Its methods assume that every name in an
    expression is known.
    """

    species: Given[tuple[Species, ...], Species | Iterable[Species | str] | Table]
    reactions: Annotated[Reactions, to_reactions] = default(())
    parameters: Formulas = default({})
    lattice: Annotated[Given[Lattice | None, Table], optional(instance_of(Lattice))] = default(None)
    events: Annotated[Several[Event], each(instance_of(Event))] = default(())
    observables: Formulas = default({})
    # Quantities set by an SBML rule: expressions of a site's state and of time, only recorded.
    derived: Formulas = default({})
    # Parameters drawn afresh in each realisation. In its own expression, a name means the value
    # that [parameters] or the sweep gives it; it need not have one.
    vary: Formulas = default({})
    # Named functions of time: formulas, or tables.
    inputs: Annotated[Named[Input, FormulaLike], named(to_input)] = if_set({})
    # Named sets of sites: conditions, arrays, images' labels or surfaces.
    regions: Annotated[Named[Region, Any], named(to_region)] = if_set({})
    transport: Annotated[Several[Transport], each(instance_of(Transport))] = if_set(())
    graph: Annotated[Given[Graph | None, Any], optional(to_graph)] = default(None)  # or a lattice
    continuous: Annotated[Named[Continuous, Table], named(instance_of(Continuous))] = if_set({})

    def __post_init__(self) -> None:
        set_fields(self, species=to_species(self.species))
        convert_fields(self)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields, and of the caches only `space`, whose surfaces are slow to compute."""
        kept = [*field_names(self), *["space"] * bool(self.regions)]
        return {name: getattr(self, name) for name in kept}

    @property
    def shape(self) -> tuple[int, ...]:
        if self.graph is not None:
            return (self.graph.size,)
        return self.lattice.shape if self.lattice else ()

    @property
    def spacing(self) -> float:
        """The value of `h`."""
        return self.lattice.spacing if self.lattice else 1.0

    @property
    def space_dims(self) -> tuple[str, ...]:
        """The dataset's name for each axis of `shape`."""
        return ("x", "y", "z")[: len(self.shape)] if self.graph is None else ("node",)

    @cached_property
    def space(self) -> Space:
        """Its sites, edges and regions, regardless of walls."""
        constants = parameter_values(self) if self.shape else {}
        return Space(self.lattice, self.graph, self.regions, constants)

    @cached_property
    def species_names(self) -> tuple[str, ...]:
        return tuple(species.name for species in self.species)

    @cached_property
    def reaction_labels(self) -> tuple[str, ...]:
        """Each reaction's label in a dataset: its name if unique, or else its equation too."""
        sharing, seen = Counter(r.name for r in self.reactions), Counter[str]()
        labels = []
        for reaction in self.reactions:
            name = reaction.name
            label = name if name and sharing[name] == 1 else reaction.label
            seen[label] += 1
            labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
        return tuple(labels)

    @cached_property
    def own_names(self) -> frozenset[str]:
        """The names that the user defined. Each hides any built-in name that is the same."""
        tables = self.parameters, self.vary, self.observables, self.inputs, self.continuous
        return frozenset(self.species_names).union(*tables)

    @property
    def changing_names(self) -> set[str]:
        """The species, and `time` unless that is a name of the user's."""
        return {*self.species_names, *({"time"} - self.own_names)}

    @property
    def columns(self) -> Mapping[str, np.ndarray]:
        """The columns of a graph's nodes that expressions can read."""
        return {} if self.graph is None else self.graph.columns

    @cached_property
    def parameter_reads(self) -> dict[str, set[str]]:
        """The names that each parameter reads, in [parameters] and in [vary]."""
        reads = {name: names(value) for name, value in self.parameters.items()}
        for name, value in self.vary.items():
            reads[name] = reads.get(name, set()) | (names(value) - {name})
        return reads

    @cached_property
    def parameter_order(self) -> tuple[str, ...]:
        """Every name in `parameters` and `vary`, each after those that it reads."""
        return tuple(in_order(self.parameter_reads))

    def followers(self, parameters: Iterable[str]) -> set[str]:
        """These parameters, and all whose values depend on them."""
        found = set(parameters)
        for name in self.parameter_order if found else ():
            if not found.isdisjoint(self.parameter_reads[name]):
                found.add(name)
        return found

    @property
    def changed_by_events(self) -> set[str]:
        """The names that events set, and the parameters that depend on them."""
        return self.followers(name for event in self.events for name in event.set)

    @cached_property
    def _inside(self) -> np.ndarray:
        if self.lattice is None or self.lattice.mask is None:
            return np.ones(self.shape, dtype=bool)
        return np.broadcast_to(self.space.sites(self.lattice.mask), self.shape)

    def inside(self) -> np.ndarray:
        """Which sites are not walls: booleans of the model's shape."""
        return self._inside.copy()

    @cached_property
    def links(self) -> Edges:
        """The edges of the lattice or the graph, less those that touch a wall."""
        return self.space.edges.within(self.inside())

    @cached_property
    def species_regions(self) -> dict[str, Expression]:
        """The `region` of each species that has one."""
        return {s.name: s.region for s in self.species if s.region is not None}

    def sites_of(self, name: str) -> np.ndarray:
        """Where a species may be: booleans of the model's shape."""
        region = self.species_regions.get(name)
        return self.inside() if region is None else self.inside() & self.space.sites(region)

    def surface_of(self, name: str) -> str | None:
        """The surface that a species is on, if any."""
        region = self.species_regions.get(name)
        return None if region is None else self.space.surface_of(region)

    def areas_of(self, name: str) -> np.ndarray | None:
        """For a species on a surface, the area that is open to it in each site."""
        if (surface := self.surface_of(name)) is None:
            return None
        return self.space.geometry.surface(surface).area * self.sites_of(name)

    @cached_property
    def _expanded(self) -> dict[str, Expression]:
        inputs = {name: formula_of(given) for name, given in self.inputs.items()}
        expanded: dict[str, Expression] = {
            name: Call("lookup", (Name("time"), Solution(name))) for name in self.continuous
        }
        for key, table in (("inputs", inputs), ("observables", self.observables)):
            with under(key):
                for name in in_order({name: names(value) for name, value in table.items()}):
                    with under(name):
                        expanded[name] = substitute(table[name], expanded)
                        check_size(expanded[name])
        return expanded

    def written_out(self, expression: Expression) -> Expression:
        """The expression with every input, observable and continuous variable written out."""
        return substitute(expression, self._expanded) if self._expanded else expression

    def expand(self, expression: Expression) -> Expression:
        """`written_out`, with an array for each region, area and column of a graph's nodes too."""
        expression = self.written_out(expression)
        return self.space.expand(expression) if self.regions or self.graph else expression

    def law_of(self, reaction: Reaction) -> Expression:
        """A reaction's `rate` or `propensity`, expanded, and 0 outside its `where`.

        A law that depends on the site is also 0 outside its reactants' regions, where it may be
        undefined, as `k / area(membrane)` is.
        """
        return self._laws.get(id(reaction)) or self._law_of(reaction)

    @cached_property
    def _laws(self) -> dict[int, Expression]:
        return {id(reaction): self._law_of(reaction) for reaction in self.reactions}

    def _law_of(self, reaction: Reaction) -> Expression:
        law = reaction.rate or reaction.propensity
        assert law is not None

        def is_everywhere(factor: Expression) -> bool:
            is_species = isinstance(factor, Name) and factor.name in self.species_names
            return is_species or self.is_lattice_wide(factor)

        law, regions = self.expand(law), self.species_regions
        confining = [name for name in reaction.reactants if name in regions]
        if confining and not reaction.suspects and all(map(is_everywhere, factors(law))):
            confining = []
        conditions = [reaction.where, *(regions[name] for name in confining)]
        where = [self.expand(c) for c in dict.fromkeys(conditions) if c is not None]
        return confined(law, where, is_everywhere) if where else law

    def reads_time(self, expression: Expression) -> bool:
        return "time" not in self.own_names and "time" in names(self.written_out(expression))

    @property
    def has_delays(self) -> bool:
        causes: tuple[Reaction | Event, ...] = (*self.reactions, *self.events)
        return any(cause.delay is not None for cause in causes)

    def is_lattice_wide(self, expression: Expression) -> bool:
        """Whether the expression reads no species, array or site name outside a `sum`."""

        def is_local(node: Expression) -> bool:
            match node:
                case NodeTest() | Call("neighbours" | "to"):
                    return True
                case Name(name) if name in self.own_names:
                    return name in self.species_names
                case Name(name):
                    return name in (*SITE_NAMES, *STEP_NAMES, *self.regions, *self.columns)
                case Call(function, arguments):
                    return function != "sum" and any(map(is_local, arguments))
            return isinstance(node, SiteArray)

        return not is_local(self.written_out(expression))


def parameter_values(
    model: ModelDescription, points: Mapping[str, ArrayLike] | None = None, draw: Draw | None = None
) -> dict[str, np.ndarray]:
    """The parameters' values, where `points` maps sweep keys to the values that they take.

    Each value has the broadcast shape of the points that it depends on, so it may be 0-d. The key
    "theta" is Θ and is ignored. Without `draw`, what [vary] draws, and whatever reads that, is left
    out.
    """
    given = {key: value for key, value in (points or {}).items() if key != "theta"}
    swept = {parameter_of(key): np.asarray(value, np.float64) for key, value in given.items()}
    values: dict[str, np.ndarray] = {}
    scope = ChainMap(values, {"h": np.asarray(model.spacing)})
    skipped = set() if draw else model.followers(model.vary)
    for name in model.parameter_order:
        if name in skipped:
            continue
        if name in swept:
            values[name] = swept[name]
        elif name in model.parameters:
            values[name] = evaluate(model.parameters[name], scope)
        if name in model.vary:
            values[name] = evaluate(model.vary[name], scope, draw=draw)
    return values
