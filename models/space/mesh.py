"""A region's true surface, as triangles. Lengths are in sites.

There is one vertex for each face between a site inside and one outside, on the line that joins the
two. So the surface is connected just as the sites are, however near two of its sheets come. A
lattice of fewer than three axes is taken for a slab one site thick.
"""

from dataclasses import dataclass

import numpy as np

from thetasweep.models import limits
from thetasweep.models.space.solids import Box, Solid

FACES = 2**20  # between the sites of one region and those outside it
AXIS = 2**22  # sites along an axis: marching cubes gives positions in single precision
# Every position is a multiple of this, so that the last bits of a machine's `exp` or `sin` do not
# reach the result, and squared distances are exact.
RESOLUTION = 2.0**-10
_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Mesh:
    """Coordinates come first in each array. A triangle does not jump at a periodic edge."""

    corners: np.ndarray  # (3, triangles, 3): their positions
    faces: np.ndarray  # (triangles, 3): each corner's face, an index into `inner`, and so on
    sides: np.ndarray  # (triangles, 3): numbered from 0, the one from each corner to the next
    areas: np.ndarray  # of the curved surface over each triangle
    inner: np.ndarray  # each face's site inside the region, as a flat index
    lower: np.ndarray  # the site from which the face is a step up its axis
    axes: np.ndarray
    is_cut: bool  # whether it ends at a closed edge of the lattice

    def face_areas(self) -> np.ndarray:
        """The area at each face. A triangle gives most to those of its faces that it parallels."""
        normals = np.abs(_normals(self.corners)) + RESOLUTION**3
        shares = np.take_along_axis(normals.T, self.axes[self.faces], axis=1)
        shares *= (self.areas / shares.sum(axis=1))[:, None]
        return np.bincount(self.faces.ravel(), shares.ravel())


def _count_faces(sites: np.ndarray, box: Box) -> int:
    return sum(
        int(np.diff(sites, axis=axis, append=sites.take([0 if wraps else -1], axis)).sum())
        for axis, wraps in enumerate(box.periodic)
    )


def triangulate(sites: np.ndarray, solid: Solid, box: Box) -> Mesh:
    """The surface of `solid`. Some of the `sites` must be inside it, and some outside."""
    from skimage.measure import marching_cubes

    limits.require(_count_faces(sites, box), FACES, "faces of sites on the region's surface")
    limits.require(max(box.shape), AXIS, "sites along an axis of a lattice with a surface")
    shape = (*box.shape, 1, 1)[:3]
    sites = sites.reshape(shape)
    periodic = (*box.periodic, False, False)[:3]
    indices, places = zip(*map(_layers, shape, periodic), strict=True)
    # This method's table keeps apart the sites that touch only at an edge or a corner, as hops do.
    found, triangles, *_ = marching_cubes(sites[np.ix_(*indices)], 0.5, method="lorensen")
    below = np.floor(found.T).astype(np.intp)
    step = np.ceil(found.T).astype(np.intp) - below
    lower, upper = (
        np.ravel_multi_index([index[k] for index, k in zip(indices, layer, strict=True)], shape)
        for layer in (below, below + step)
    )
    start = np.stack([place[k] for place, k in zip(places, below, strict=True)])
    axes = step.argmax(axis=0)
    _, first, faces = np.unique(lower * 3 + axes, return_index=True, return_inverse=True)
    lower, upper, axes = lower[first], upper[first], axes[first]
    rises = sites.ravel()[lower]  # whether the way out is up the axis
    inner = np.where(rises, lower, upper)
    outward = step[:, first] * np.where(rises, 1.0, -1.0)
    depth = _crossing(solid, np.stack(np.unravel_index(inner, shape)), outward)
    vertices = start + step * np.where(rises, depth, 1 - depth)[faces]
    triangles = triangles[:, ::-1].astype(np.intp)  # anticlockwise from outside
    corners = vertices[:, triangles]
    # A vertex on a periodic edge was found twice.
    turns = [len(index) - wraps for index, wraps in zip(indices, periodic, strict=True)]
    cubes = np.ravel_multi_index(tuple(below), turns, mode="wrap")
    sides = _sides(np.unique(cubes * 3 + step.argmax(axis=0), return_inverse=True)[1][triangles])
    areas = _curved_areas(corners, sides, solid)
    is_cut = any(n > 1 and (at % 1).any() for n, at in zip(shape, start, strict=True))
    return Mesh(corners, faces[triangles], sides, areas, inner, lower, axes, is_cut)


def _layers(count: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the sites that the cubes' corners read, and where those corners are."""
    if periodic:
        places = np.arange(count + 1.0)
        return places.astype(np.intp) % count, places
    places = np.concatenate([[-0.5], np.arange(count if count > 1 else 0), [count - 0.5]])
    return np.clip(places, 0, count - 1).astype(np.intp), places


def _crossing(solid: Solid, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The share of each step, from inside to outside, at which it crosses the surface."""
    share = np.full(starts.shape[1], 0.5)
    for halving in range(_HALVINGS):
        share += np.where(solid(starts + share * steps), 0.25, -0.25) / 2**halving
    return quantised(share)


def _sides(triangles: np.ndarray) -> np.ndarray:
    """A number for each side, which is the same in the two triangles that share it."""
    following = np.roll(triangles, -1, axis=1)
    keys = np.minimum(triangles, following) * triangles.size + np.maximum(triangles, following)
    return np.unique(keys.ravel(), return_inverse=True)[1].reshape(-1, 3)


def _curved_areas(corners: np.ndarray, sides: np.ndarray, solid: Solid) -> np.ndarray:
    """Each triangle's area, once the middles of its sides are moved out or in to the surface."""
    triangle, corner = np.divmod(np.unique(sides, return_index=True)[1], 3)
    one, other = corners[:, triangle, corner], corners[:, triangle, (corner + 1) % 3]
    normals = np.stack([np.bincount(sides.ravel(), np.repeat(n, 3)) for n in _normals(corners)])
    reach = normals * 0.5 * length(other - one) / np.maximum(length(normals), RESOLUTION**3)
    middles = (one + other) / 2
    is_inside = solid(middles)
    reach *= solid(middles + np.where(is_inside, reach, -reach)) != is_inside
    share = _crossing(solid, np.where(is_inside, middles, middles - reach), reach)
    moves = reach * np.where(is_inside, share, share - 1)
    middles = (corners + np.roll(corners, -1, axis=2)) / 2 + moves[:, sides]
    areas = length(_normals(middles))
    for k in range(3):
        areas += length(_normals(np.dstack([corners[..., k], middles[..., [k, k - 1]]])))
    return areas


def quantised(positions: np.ndarray) -> np.ndarray:
    return np.round(positions / RESOLUTION) * RESOLUTION


def _normals(corners: np.ndarray) -> np.ndarray:
    """Each as long as its triangle's area."""
    sides = corners[..., 1:] - corners[..., :1]
    return np.cross(sides[..., 0], sides[..., 1], axis=0) / 2


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(axis=0))
