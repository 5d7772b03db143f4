"""The stochastic process: species, reactions and events, well mixed or on a lattice."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from thetasweep.models.expression import Expression, Number


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    spacing: float = 1.0
    boundary: tuple[str, ...] = ()  # "closed" or "periodic", one for each axis
    mask: Expression | None = None  # sites where it is 0 are walls


@dataclass(frozen=True)
class Hold:
    """Sites that keep a fixed count of a species. Where two holds overlap, the later one wins."""

    where: Expression
    count: Expression


@dataclass(frozen=True)
class Species:
    name: str
    initial: Expression | None = None  # copies in each site
    total: Expression | None = None  # instead: scattered over the free sites
    where: Expression | None = None  # the sites that `total` scatters over
    diffusion: Expression = field(default=Number(0.0))
    hold: tuple[Hold, ...] = ()
    net: bool = True


@dataclass(frozen=True)
class Reaction:
    """One direction of a reaction, with either a mass-action `rate` or a whole `propensity`."""

    reactants: Mapping[str, int]
    products: Mapping[str, int]
    rate: Expression | None = None
    propensity: Expression | None = None
    net: bool = True
    name: str | None = None
    # SBML reactants that the law does not read. It is an error, and not a propensity of 0,
    # for one of them to run out while the law is positive.
    suspects: tuple[str, ...] = ()

    @property
    def change(self) -> dict[str, int]:
        """What one firing adds to each species that it changes."""
        species = {**self.reactants, **self.products}
        change = {s: self.products.get(s, 0) - self.reactants.get(s, 0) for s in species}
        return {s: n for s, n in change.items() if n}

    @property
    def equation(self) -> str:
        def side(terms: Mapping[str, int]) -> str:
            return " + ".join(s if n == 1 else f"{n} {s}" for s, n in terms.items())

        return f"{side(self.reactants)} -> {side(self.products)}".strip()

    @property
    def label(self) -> str:
        """How messages name the reaction."""
        return f"{self.name} ({self.equation})" if self.name else self.equation


@dataclass(frozen=True)
class Event:
    """Sets species or parameters, either `at` a time or `when` a condition turns true.

    Rates, diffusion, held counts and other parameters follow a parameter that is set. `at` and
    every `where` are evaluated once, at the start.
    """

    set: Mapping[str, Expression]
    when: Expression | None = None
    at: Expression | None = None
    where: Expression | None = None
    at_start: bool = True  # whether a `when` that already holds at time 0 fires


@dataclass(frozen=True)
class Model:
    species: tuple[Species, ...]
    reactions: tuple[Reaction, ...] = ()
    parameters: Mapping[str, Expression] = field(default_factory=dict)
    lattice: Lattice | None = None
    events: tuple[Event, ...] = ()
    observables: Mapping[str, Expression] = field(default_factory=dict)
    # Quantities set by an SBML rule: expressions of a site's state and of time, only recorded.
    derived: Mapping[str, Expression] = field(default_factory=dict)
    # Parameters drawn afresh in each realisation. In its own expression, a name means the value
    # that [parameters] or the sweep gives it; it need not have one.
    vary: Mapping[str, Expression] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lattice.shape if self.lattice else ()
