"""A line, rectangle or box of sites."""

import math
from typing import Annotated

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.evaluate import decimal_ratio
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    one_of,
    set_fields,
    to_float,
    whole,
)
from thetasweep.models.parsing.fields import MaybeFormula, Names, Real, Wholes, default, frozen
from thetasweep.models.space.edges import Edges


@frozen
class Lattice:
    """A line, rectangle or box of sites."""

    shape: Annotated[Wholes, each(whole(1, limits.SITES))]
    spacing: Annotated[Real, to_float] = default(1.0)
    boundary: Annotated[Names, each(one_of("closed", "periodic"))] = default(())  # for each axis
    mask: MaybeFormula = default(None)  # sites where it is 0 are walls

    def __post_init__(self) -> None:
        convert_fields(self)
        axes = len(self.shape)
        if len(self.boundary) <= 1:
            set_fields(self, boundary=(self.boundary or ("closed",)) * axes)
        with under("shape"):
            if not 1 <= axes <= 3:
                raise StudyError(f"a lattice has one to three axes, not {axes}")
            limits.require(math.prod(self.shape), limits.SITES, "sites")
        if not 1e-100 <= self.spacing <= 1e100:
            raise StudyError(f"must be from 1e-100 to 1e100, and is {self.spacing:g}").at("spacing")
        with under("boundary"):
            if len(self.boundary) != axes:
                raise StudyError(f"give one boundary, or one for each of the {axes} axes")
            for axis, sites, boundary in zip("xyz", self.shape, self.boundary, strict=False):
                if boundary == "periodic" and sites < 3:
                    raise StudyError(f"a periodic axis needs 3 sites or more; {axis} has {sites}")

    def links(self) -> Edges:
        """Each pair of neighbouring sites once, walls included. Each edge has the weight 1."""
        sites, edges = np.arange(math.prod(self.shape)).reshape(self.shape), []
        for axis, boundary in enumerate(self.boundary):
            pairs = np.stack([sites, np.roll(sites, -1, axis)])
            if boundary == "closed":
                pairs = np.delete(pairs, -1, axis + 1)
            edges.append(pairs.reshape(2, -1))
        ends = np.concatenate(edges, axis=1)
        axes = np.repeat(np.arange(len(edges), dtype=np.int8), [e.shape[1] for e in edges])
        return Edges(ends, np.broadcast_to(1.0, ends.shape), axes)


def site_values(lattice: Lattice | None) -> dict[str, np.ndarray]:
    """`h`, `pi` and the lattice's site names, each of which broadcasts to the lattice's shape.

    A user's name hides a built-in one, so merge in this order: `{**site_values(...), **others}`.
    """
    spacing = lattice.spacing if lattice else 1.0
    values = {"h": np.asarray(spacing), "pi": np.asarray(math.pi)}
    indices = np.indices(lattice.shape if lattice else (), dtype=np.float64, sparse=True)
    numerator, denominator = decimal_ratio(spacing)
    for axis, index in zip("xyz", indices, strict=False):
        values["i" + axis] = index
        values[axis] = index * numerator / denominator
    return values
