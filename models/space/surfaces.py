"""A membrane as finite volumes on a region's outermost sites. docs/surfaces.md has the method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.models.space import voronoi
from thetasweep.models.space.edges import Edges
from thetasweep.models.space.mesh import RESOLUTION, Mesh, length, quantised
from thetasweep.models.space.solids import Box

FASTEST = 16  # D / h²: the most that a particle's hops add up to, however small its site's patch
_NEAREST = 0.25  # sites: centres that a crease brings closer are taken to be this far apart
_NEGLIGIBLE = 1e-6  # an area in h², or a border's length over the distance across it
_TIE_BREAK = 2.0**-44  # far below GRAIN², yet exact beside a squared distance
_CHUNK = 2**14  # triangles


@dataclass(frozen=True, eq=False)
class Surface:
    area: np.ndarray  # in each site: a length in 2-D, and a number of ends in 1-D
    edges: Edges  # times D, their weights are one particle's rates
    pieces: int


def surface_of(mesh: Mesh, box: Box) -> Surface:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    sites, owners = np.unique(mesh.inner, return_inverse=True)
    centres = _centres(mesh, owners, sites, box)
    area, borders = _patches(mesh, owners, centres, box)
    has_area = area > _NEGLIGIBLE
    if not has_area.any():
        raise StudyError("the region is too thin to have a surface: its area is 0")
    ends = np.stack([borders.row, borders.col])
    across = _nearest_image(centres[:, ends[0]] - centres[:, ends[1]], box)
    conductance = borders.data / np.maximum(length(across), _NEAREST)
    kept = (conductance > _NEGLIGIBLE) & has_area[ends].all(axis=0)
    ends, conductance = ends[:, kept], conductance[kept]
    # Both directions slow down alike, which leaves the state of rest as it is.
    total = np.bincount(ends.ravel(), np.tile(conductance, 2), len(sites))
    conductance *= np.minimum(1, (FASTEST * area[ends] / total[ends]).min(axis=0))
    area, conductance = rounded(area), rounded(conductance)
    joined = sparse.coo_array((conductance, tuple(ends)), shape=borders.shape)
    by_site = np.zeros(box.shape)
    by_site.flat[sites[has_area]] = area[has_area] * box.face_area
    edges = Edges(sites[ends], conductance / area[ends] / (box.spacing * box.spacing))
    pieces = len(np.unique(connected_components(joined, directed=False)[1][has_area]))
    return Surface(by_site, edges, pieces)


def rounded(values: np.ndarray) -> np.ndarray:
    """To 24 bits, which hides the order in which a sum was taken."""
    return values.astype(np.float32).astype(np.float64)


def _centres(mesh: Mesh, owners: np.ndarray, sites: np.ndarray, box: Box) -> np.ndarray:
    """For each site, the centroid of the thirds of triangles that are at its own vertices."""
    shape = (*box.shape, 1, 1)[:3]
    places = np.stack(np.unravel_index(sites, shape))
    owner = owners[mesh.faces].ravel()
    weights = np.repeat(mesh.areas + RESOLUTION**3, 3)
    thirds = (15 * mesh.corners + 7 * mesh.corners.sum(axis=2, keepdims=True)) / 36
    offsets = _nearest_image(thirds.reshape(3, -1) - places[:, owner], box)
    sums = np.stack([np.bincount(owner, weights * offset) for offset in offsets])
    # The narrow triangles along a closed edge would pull a flat membrane's centres out of line.
    at_edge = np.zeros(len(sites), bool)
    for place, n, wraps in zip(places, shape, box.periodic, strict=False):
        at_edge |= np.isin(place, () if wraps or n == 1 else (0, n - 1))
    for axis, n in enumerate(shape):
        sums[axis, (at_edge | (n == 1)) & (np.bincount(owners, mesh.axes == axis) == 0)] = 0
    return places + quantised(sums / np.bincount(owner, weights))


def _patches(
    mesh: Mesh, owners: np.ndarray, centres: np.ndarray, box: Box
) -> tuple[np.ndarray, Any]:
    """The area that is nearest to each centre, and a sparse array of the borders' lengths."""
    from scipy import sparse

    count = centres.shape[1]
    area, pairs, lengths = np.zeros(count), [], []
    along_sides = np.empty(mesh.sides.shape, np.int32)  # the site that has the middle of each
    for triangles, near in _near_sites(mesh, owners):
        corners = mesh.corners[:, triangles]
        offsets = _nearest_image(centres[:, near] - corners[:, None, :, 0], box)
        sides = (corners - corners[..., :1]).transpose(2, 0, 1)
        squares = ((offsets - sides[:, :, None]) ** 2).sum(axis=1) + near * _TIE_BREAK
        nearest = (squares + np.roll(squares, -1, axis=0)).argmin(axis=1)
        along_sides[triangles] = np.take_along_axis(near, nearest, axis=0).T
        is_candidate = voronoi.candidates(squares)
        order, numbers = np.argsort(~is_candidate, axis=0, kind="stable"), is_candidate.sum(axis=0)
        for number in np.unique(numbers):
            (rows,) = np.nonzero(numbers == number)
            chosen = order[:number, rows]
            shares, borders = voronoi.cut(squares[:, chosen, rows])
            sites = near[chosen, rows]
            np.add.at(area, sites, shares * mesh.areas[triangles[rows]])
            for (i, j), border in borders.items():
                extent = length(border[0] * sides[1][:, rows] + border[1] * sides[2][:, rows])
                pairs.append(sites[[i, j]][:, extent > 0])
                lengths.append(extent[extent > 0])
    # At a sharp fold, two triangles have different sites near them, and their side is a border.
    highest = np.zeros(mesh.sides.max() + 1, np.int32)
    np.maximum.at(highest, mesh.sides, along_sides)
    rows, k = np.nonzero(along_sides != highest[mesh.sides])
    pairs.append(np.stack([along_sides[rows, k], highest[mesh.sides[rows, k]]]))
    lengths.append(length(mesh.corners[:, rows, k] - mesh.corners[:, rows, (k + 1) % 3]))
    entries = np.concatenate(lengths), tuple(np.concatenate(pairs, axis=1))
    return area, sparse.csr_array(entries, shape=(count, count)).tocoo()


def _near_sites(mesh: Mesh, owners: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some triangles, and for each a column of the sites that own a vertex on it or next to it."""
    from scipy import sparse

    def incidence(columns: np.ndarray) -> Any:
        rows = np.repeat(np.arange(len(columns), dtype=np.int32), 3)
        places = rows, columns.ravel().astype(np.int32)
        return sparse.csr_array((np.ones(len(rows), bool), places))

    corners = incidence(mesh.faces)
    near = corners @ (corners.T @ incidence(owners[mesh.faces])).tocsr()
    near.sort_indices()
    numbers = np.diff(near.indptr)
    for number in np.unique(numbers):
        (triangles,) = np.nonzero(numbers == number)
        for chunk in np.split(triangles, range(_CHUNK, len(triangles), _CHUNK)):
            yield chunk, near.indices[near.indptr[chunk] + np.arange(number)[:, None]]


def _nearest_image(offsets: np.ndarray, box: Box) -> np.ndarray:
    """Offsets the short way round each periodic axis. They are changed in place."""
    for axis in np.flatnonzero(box.periodic):
        offsets[axis] -= box.shape[axis] * np.round(offsets[axis] / box.shape[axis])
    return offsets
