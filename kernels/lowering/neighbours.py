"""Each site's neighbours.

On a lattice each site has a kind, and each kind has offsets to its neighbours. These give the edges
of `Model.edges` without listing them, which would take 16 bytes an edge. The edges of a graph or a
surface are explicit.
"""

import math
from collections.abc import Sequence

import numpy as np

from thetasweep.kernels.core.tables import Tables
from thetasweep.models.model import Model
from thetasweep.models.space.edges import Edges


def neighbourhoods(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each site's kind, and by kind and direction the step to the neighbour, or 0 for none.

    Kind 0 is a wall's. There are few kinds, so neighbours cost 2 bytes a site on any lattice.
    """
    inside = model.inside().reshape(model.shape or (1,))
    boundaries = model.lattice.boundary if model.lattice else ()  # a graph has no axis
    # A digit in base 3 for each direction: no neighbour, the next site, or around the boundary.
    codes = np.zeros(inside.shape, np.int16)
    steps: list[tuple[int, int, int]] = []
    for axis, (length, boundary) in enumerate(zip(model.shape, boundaries, strict=False)):
        stride = math.prod(model.shape[axis + 1 :])
        for sign, edge in ((-1, 0), (1, length - 1)):
            digits = (inside & np.roll(inside, -sign, axis)).astype(np.int16)
            np.moveaxis(digits, axis, 0)[edge] *= 2 if boundary == "periodic" else 0
            codes += digits * 3 ** len(steps)
            steps.append((0, sign * stride, -sign * stride * (length - 1)))
    codes = np.where(inside, codes + 1, 0).ravel()
    used = np.union1d([0], np.flatnonzero(np.bincount(codes)))
    offsets = np.zeros((len(used), 8), np.int32)
    for direction, step in enumerate(steps):
        offsets[1:, direction] = np.take(step, (used[1:] - 1) // 3**direction % 3)
    return np.searchsorted(used, codes).astype(np.int16), offsets


def lower_links(tables: Tables, sets: Sequence[Edges], is_graph: bool) -> None:
    """All sets share one list, and each has a row of weights. A graph's own must be first."""
    if not sets:
        return
    pairs = [np.sort(edges.ends.astype(np.int64), axis=0) for edges in sets]
    all_keys = np.concatenate([low * tables.sites + high for low, high in pairs])
    keys, numbers = np.unique(all_keys, return_inverse=True)
    ends = np.column_stack(np.divmod(keys, tables.sites)).astype(np.int32)
    weights = np.zeros((len(sets), 2 * len(ends)))
    own_numbers = np.split(numbers, np.cumsum([edges.ends.shape[1] for edges in sets])[:-1])
    for row, edges, own in zip(weights, sets, own_numbers, strict=True):
        arcs = 2 * own + (edges.ends[0] > edges.ends[1])
        row[arcs], row[arcs ^ 1] = edges.weights
    leaving = ends.ravel()
    arcs = np.argsort(leaving, kind="stable").astype(np.int32)
    degrees = np.bincount(leaving, minlength=tables.sites)
    tables.fill(
        ends=ends,
        first_link=np.concatenate([[0], np.cumsum(degrees)]).astype(np.int32),
        link_sites=leaving[arcs ^ 1],
        link_arcs=arcs,
        arc_weights=weights,
    )
    if is_graph and (weights[0] != 1).any():
        tables.link_weights = weights[0, arcs ^ 1]
