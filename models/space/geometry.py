"""A lattice's regions as sites, membranes and interfaces, each found when it is first needed."""

from collections.abc import Mapping, Sequence

import numpy as np

from thetasweep.models.errors import StudyError, under, warn
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    SiteArray,
    check_size,
    names,
    substitute,
    walk,
)
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.space.mesh import Mesh, triangulate
from thetasweep.models.space.regions import ImageRegion, Region, SurfaceOf
from thetasweep.models.space.solids import Box, solid_of
from thetasweep.models.space.surfaces import Surface, rounded, surface_of


class Geometry:
    """The regions' names and conditions have been checked. Walls play no part here."""

    def __init__(
        self,
        shape: Sequence[int],
        spacing: float,
        boundary: Sequence[str],
        regions: Mapping[str, Region],
        constants: Mapping[str, np.ndarray | float],
    ) -> None:
        self.box = Box(tuple(shape), spacing, tuple(b == "periodic" for b in boundary), constants)
        self._regions = regions
        self._reads = {name: _reads(region) for name, region in regions.items()}
        self._sites: dict[str, np.ndarray] = {}
        self._surfaces: dict[str, Surface] = {}
        self._faces: dict[frozenset[str], np.ndarray] = {}

    def sites(self, name: str) -> np.ndarray:
        """Booleans of the lattice's shape. Those of a surface are the sites that carry area."""
        for needed in () if name in self._sites else self._needed(name):
            if needed not in self._sites:
                with under("regions", needed):
                    sites = self._find_sites(needed)
                sites.flags.writeable = False
                self._sites[needed] = sites
        return self._sites[name]

    def surface(self, name: str) -> Surface:
        """Of a region that is given as `{ surface = ... }`."""
        self.sites(name)
        return self._surfaces[name]

    def faces(self, first: str, second: str) -> np.ndarray:
        """The interface's true area, by axis and site, at the face that is up that axis."""
        pair = frozenset((first, second))
        if pair not in self._faces:
            self._faces[pair] = self._find_faces(*sorted((first, second)))
        return self._faces[pair]

    def _needed(self, name: str) -> list[str]:
        """The regions that this one reads, and then itself."""
        with under("regions"):
            return in_order(self._reads, [name])

    def _find_sites(self, name: str) -> np.ndarray:
        region = self._regions[name]
        if isinstance(region, ImageRegion):
            return region.sites(self.box.shape)
        if isinstance(region, SurfaceOf):
            self._surfaces[name] = self._find_surface(region.surface)
            return self._surfaces[name].area > 0
        read = {n: SiteArray(self._sites[n]) for n in self._reads[name] & self._regions.keys()}
        value = self.box.value(substitute(region, read))
        if np.isnan(value).any():
            raise StudyError("is not a number (NaN) in some sites")
        if not value.any():
            raise StudyError("the region is empty: its condition holds in no site")
        return value != 0

    def _find_surface(self, name: str) -> Surface:
        if isinstance(self._regions[name], SurfaceOf):
            raise StudyError(f"{name!r} is a surface itself, and so has none")
        if self._sites[name].all():
            raise StudyError(
                f"{name!r} fills the lattice, whose edge is not a surface; leave at least one "
                "site around it"
            )
        mesh = self._mesh(name)
        if mesh.is_cut and not self._continues_past_edge(name):
            warn(
                f"the region {name!r} is cut by the lattice's edge, where it has no surface; to "
                "close the surface, leave at least one site around the region"
            )
        return surface_of(mesh, self.box)

    def _continues_past_edge(self, name: str) -> bool:
        """Whether it is a condition that goes on beyond each closed edge that it reaches."""
        box, condition = self.box, self._written_out(name)
        if any(isinstance(node, SiteArray) for node in walk(condition)):
            return False
        for axis, (length, wraps) in enumerate(zip(box.shape, box.periodic, strict=True)):
            for last, beyond in () if wraps or length == 1 else ((0, -1), (-1, length)):
                points = np.argwhere(self._sites[name].take([last], axis)).T.astype(float)
                points[axis] = beyond
                if points.size and not box.value(condition, points).any():
                    return False
        return True

    def _find_faces(self, first: str, second: str) -> np.ndarray:
        """Each region's own surface gives an estimate. They differ only near a third region."""
        between = self.box.joins(self.sites(first), self.sites(second))
        areas = np.zeros(between.shape)
        for name in (first, second) if between.any() else ():
            with under("regions", name):
                mesh = self._mesh(name)
            areas.reshape(len(areas), -1)[mesh.axes, mesh.lower] += mesh.face_areas() / 2
        areas[~between] = 0
        areas[between] = rounded(areas[between]) * self.box.face_area
        areas.flags.writeable = False
        return areas

    def _mesh(self, name: str) -> Mesh:
        solid = solid_of(self._written_out(name), self.box)
        return triangulate(self._sites[name], solid, self.box)

    def _written_out(self, name: str) -> Expression:
        """A condition that reads no region: images and surfaces stand in it as arrays."""
        written: dict[str, Expression] = {}
        for needed in self._needed(name):
            region = self._regions[needed]
            if isinstance(region, ImageRegion | SurfaceOf):
                written[needed] = SiteArray(self._sites[needed])
            else:
                # Twice `not`, as a region reads as 1 or 0.
                written[needed] = Call("not", (Call("not", (substitute(region, written),)),))
                check_size(written[needed])
        return written[name]


def _reads(region: Region) -> set[str]:
    if isinstance(region, SurfaceOf):
        return {region.surface}
    return set() if isinstance(region, ImageRegion) else names(region)
