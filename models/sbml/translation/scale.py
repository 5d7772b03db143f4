"""From the system that the file describes to the one in a site."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import (
    Expression,
    Name,
    Number,
    SiteArray,
    names,
    substitute,
)
from thetasweep.models.model import Model
from thetasweep.models.process.rounding import nearest
from thetasweep.models.sbml.algebra import ONE, call, divide, multiply
from thetasweep.models.sbml.translation.parameters import Parameters
from thetasweep.models.space.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Scale:
    """Concentrations and their rates of change stay the file's, whatever the size."""

    size: float  # the simulated volume over the file's
    lattice: Lattice | None
    inside: np.ndarray | None  # the sites among which the volume is divided, if it is

    @classmethod
    def of(
        cls, parameters: Parameters, volume: float | None, lattice: Lattice | None, per_site: bool
    ) -> Scale:
        size = 1.0 if volume is None else volume / _file_litres(parameters)
        if lattice is None or per_site:
            return cls(size, lattice, None)
        if lattice.mask is None:
            return cls(size, lattice, np.ones(lattice.shape, bool))
        species = tuple(map(Species, parameters.contents.species))
        space = Model(species, parameters=parameters.definitions, lattice=lattice)
        return cls(size, lattice, space.inside())

    @property
    def divided(self) -> bool:
        return self.inside is not None

    @property
    def sites(self) -> int:
        return 1 if self.inside is None else int(np.count_nonzero(self.inside))

    @property
    def share(self) -> float:
        """The volume of one site over the file's."""
        return self.size / self.sites

    def local(self, expression: Expression, species: Iterable[str]) -> Expression:
        """Turn a function of the file's copies into one of a site's."""
        share, read = Number(self.share), names(expression).intersection(species)
        return substitute(expression, {name: divide(Name(name), share) for name in read})

    def whole(self, expression: Expression, species: Iterable[str]) -> Expression:
        """Turn a function of the file's copies into one of the copies in the whole volume."""
        if not self.divided:
            return self.local(expression, species)
        size, read = Number(self.size), names(expression).intersection(species)
        return substitute(expression, {n: divide(call("sum", Name(n)), size) for n in read})

    def spread(self, copies: Expression) -> Expression:
        """Round each site's copies up or down in turn, so that the total is kept."""
        if self.inside is None or (isinstance(copies, Number) and copies.value.is_integer()):
            return copies
        ranks = np.cumsum(self.inside, dtype=np.float64).reshape(self.inside.shape)
        rank = SiteArray(ranks)
        before = multiply(call("sub", rank, ONE), copies)
        return call("sub", nearest(multiply(rank, copies)), nearest(before))


def _file_litres(parameters: Parameters) -> float:
    """The volume, at the start, of the compartments that hold species."""
    contents = parameters.contents
    used = {species.compartment for species in contents.species.values()}
    total = 0.0
    for name, litres in contents.litres.items():
        if name in used and litres:
            if name in contents.starts.keys() - contents.rates.keys() - parameters.values.keys():
                raise StudyError(
                    f"sbml_volume has nothing to scale: the compartment '{name}' has no size, and "
                    "nothing in the file needs one"
                )
            total += litres * parameters.value(parameters.start(Name(name)))
    if not 0 < total < math.inf:
        raise StudyError("sbml_volume needs a compartment whose size is a volume above 0")
    return total
