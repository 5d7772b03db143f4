"""A model's space, whether a lattice or a graph: its sites, edges and regions."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Call, Expression, Name, NodeTest, SiteArray, walk
from thetasweep.models.space.edges import Edges
from thetasweep.models.space.geometry import Geometry
from thetasweep.models.space.graph import Graph
from thetasweep.models.space.lattice import Lattice, site_values
from thetasweep.models.space.regions import Region, SurfaceOf


class Space:
    """The sites, walls included. `constants` are the values of the fixed parameters."""

    def __init__(
        self,
        lattice: Lattice | None,
        graph: Graph | None,
        regions: Mapping[str, Region],
        constants: Mapping[str, np.ndarray],
    ) -> None:
        self.lattice, self.graph, self.regions, self.constants = lattice, graph, regions, constants
        self._arrays: dict[Expression, SiteArray] = {}
        self._surfaces: dict[str, set[str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "edges"}
        return state | {"_arrays": {}}

    @property
    def columns(self) -> Mapping[str, np.ndarray]:
        return {} if self.graph is None else self.graph.columns

    @cached_property
    def edges(self) -> Edges:
        if self.lattice:
            return self.lattice.links()
        return self.graph.links if self.graph else Edges(np.empty((2, 0), int), np.empty((2, 0)))

    @cached_property
    def geometry(self) -> Geometry:
        """A graph's regions are those of a line of its nodes, with their columns for constants."""
        if self.graph is not None:
            known = {**self.constants, **self.columns}
            for region in self.regions.values():
                for node in walk(region) if isinstance(region, Expression) else ():
                    if isinstance(node, NodeTest):
                        known[node.name] = self.graph.is_named(node.node)
            return Geometry((self.graph.size,), 1.0, ("closed",), self.regions, known)
        lattice = self.lattice
        assert lattice is not None
        regions, constants = self.regions, self.constants
        return Geometry(lattice.shape, lattice.spacing, lattice.boundary, regions, constants)

    def expand(self, node: Expression) -> Expression:
        """The expression with an array for each region, area and column."""
        match node:
            case NodeTest() if self.graph is not None:
                if node not in self._arrays:
                    self._arrays[node] = SiteArray(self.graph.is_named(node.node))
                return self._arrays[node]
            case Name(name) if name in self.regions or name in self.columns:
                return self._array(node, name)
            case Call("area", (Name(name),)):
                return self._array(node, name)
            case Call(function, arguments):
                return Call(function, tuple(map(self.expand, arguments)))
        return node

    def _array(self, node: Expression, name: str) -> SiteArray:
        if node not in self._arrays:
            values = self.columns[name] if name in self.columns else self.geometry.sites(name)
            if isinstance(node, Call):
                if (surface := self.surface_of(Name(name))) is None:
                    raise StudyError(
                        f"{name!r} is not a surface, so it has no area; under [regions], write "
                        f'membrane = {{ surface = "{name}" }}'
                    )
                values = values * self.geometry.surface(surface).area
            self._arrays[node] = SiteArray(values)
        return self._arrays[node]

    def sites(self, condition: Expression) -> np.ndarray:
        """Where an expression of sites and fixed parameters is true. It broadcasts to the sites."""
        value = evaluate(self.expand(condition), {**site_values(self.lattice), **self.constants})
        if np.isnan(value).any():
            raise StudyError("is not a number (NaN) in some sites")
        return np.asarray(value != 0)

    def surface_of(self, condition: Expression) -> str | None:
        """The surface that a condition selects all or a part of, by its form."""
        found = sorted(self._surfaces_in(condition))
        if len(found) > 1:
            raise StudyError(f"cannot be on two surfaces at once: {found[0]!r} and {found[1]!r}")
        return found[0] if found else None

    def _surfaces_in(self, region: Region) -> set[str]:
        match region:
            case Name(name) if name in self.regions:
                if name not in self._surfaces:
                    own = self.regions[name]
                    is_surface = isinstance(own, SurfaceOf)
                    self._surfaces[name] = {name} if is_surface else self._surfaces_in(own)
                return self._surfaces[name]
            case Call("and" | "mul", parts):
                return set().union(*map(self._surfaces_in, parts))
        return set()

    def name_of(self, site: Sequence[SupportsIndex]) -> str:
        """How messages name a site."""
        if self.graph is not None:
            return f"node {shown(self.graph.names[site[0]])}"
        return ", ".join(f"i{axis} = {index}" for axis, index in zip("xyz", site, strict=False))
