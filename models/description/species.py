"""A kind of particle: where it may be, how it starts and how it moves."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.nodes import Expression, Number
from thetasweep.models.names import to_name
from thetasweep.models.parsing.convert import (
    convert_fields,
    distinct,
    each,
    field_names,
    instance_of,
    named,
    not_empty,
    set_fields,
    to_expression,
    to_list,
    to_names,
    to_table,
)
from thetasweep.models.parsing.fields import (
    Bool,
    Formula,
    FormulaLike,
    Given,
    MaybeFormula,
    Names,
    Several,
    default,
    frozen,
    if_set,
)

_Formulas = Annotated[
    Given[tuple[Expression, ...], FormulaLike | Iterable[FormulaLike]], each(to_expression)
]


@frozen
class Hold:
    """Sites that keep a fixed count of a species. Where two holds overlap, the later one wins."""

    where: Formula
    count: Formula


@frozen
class Species:
    """A kind of particle: how it starts, and how it moves."""

    name: str
    initial: MaybeFormula = default(None)  # copies in each site
    total: MaybeFormula = default(None)  # instead: scattered over the free sites
    where: MaybeFormula = default(None)  # the sites that `total` scatters over
    diffusion: Formula = default(Number(0.0))
    hold: Annotated[Several[Hold], each(instance_of(Hold))] = default(())
    net: Bool = True
    region: MaybeFormula = default(None)  # the only sites in which it is
    drift: _Formulas = if_set(())
    hop: MaybeFormula = default(None)  # instead of diffusion and drift: one particle's rate

    def __post_init__(self) -> None:
        with under("species"):
            set_fields(self, name=to_name(self.name))
        with under("species", self.name):
            convert_fields(self)
            if self.hop is not None and (self.drift or self.diffusion != Number(0.0)):
                raise StudyError(
                    "`hop` is the whole rate across an edge, so give it or `diffusion` and "
                    "`drift`, not both"
                )
            if self.initial is not None and self.total is not None:
                raise StudyError("give `initial` (copies in each site) or `total`, not both")
            if self.where is not None and self.total is None:
                raise StudyError(
                    "`where` goes with `total`; to confine `initial`, multiply it by the condition"
                )


@frozen
class Transport:
    """How fast some species cross the interface of two regions, in place of free movement."""

    species: Annotated[Names, not_empty(to_names)]
    between: Names
    # In length / time: from the first region to the second, and back. One value stands for both.
    permeability: _Formulas

    def __post_init__(self) -> None:
        convert_fields(self)
        if len(self.between) != 2:
            raise StudyError('name two regions, as in ["nucleus", "cytosol"]').at("between")
        if len(self.permeability) not in (1, 2):
            raise StudyError("give one value, or [first to second, back]").at("permeability")
        set_fields(self, permeability=(self.permeability[0], self.permeability[-1]))


def species_tables(value: Any) -> Mapping[str, dict[str, Any]]:
    """Each species' keys, by its name. `A = 5` is short for `A = { initial = 5 }`."""
    keys = field_names(Species)[1:]
    to_keys = named(lambda v: to_table(v, keys) if isinstance(v, Mapping) else {"initial": v})
    with under("species"):
        limits.require(len(to_table(value)), limits.SPECIES, "species")
        return to_keys(value)


def to_species(value: Any) -> tuple[Species, ...]:
    if isinstance(value, Mapping):
        return tuple(Species(name, **table) for name, table in species_tables(value).items())
    items = to_list(value)
    with under("species"):
        limits.require(len(items), limits.SPECIES, "species")
    species = [Species(s) if isinstance(s, str) else s for s in items]
    with under("species"):
        if not all(isinstance(s, Species) for s in species):
            raise StudyError("expected a list of Species")
        distinct(s.name for s in species)
    return tuple(species)
