"""Positions for the nodes of a graph that has none. The same graph gets the same picture.

networkx's layouts are not used. Its Kamada-Kawai takes over ten times as long for the same picture,
and its spectral layout, for large graphs, draws a tree as a few dots.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

_PIVOTS = 24
_REFINED = 600  # nodes, in a part whose every distance is fitted
_SWEEPS = 200
_LAID_OUT = 300  # components; the nodes of any further, smaller ones are drawn in a disc


def placed(size: int, ends: np.ndarray) -> np.ndarray:
    """A row for each node, such that distances resemble the numbers of edges between them."""
    joined = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (size, size))
    joined = (joined + joined.T).tocsr()
    _, part = csgraph.connected_components(joined, directed=False)
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
    members.sort(key=len, reverse=True)
    shapes = [
        _connected(joined[nodes][:, nodes]) if rank < _LAID_OUT else _disc(len(nodes))
        for rank, nodes in enumerate(members)
    ]
    positions = np.empty((size, 2))
    positions[np.concatenate(members)] = np.concatenate(_side_by_side(shapes))
    return positions


def _connected(joined: sparse.csr_array) -> np.ndarray:
    size = joined.shape[0]
    if size < 3:
        return _disc(size)
    # Nodes with the same neighbours would coincide, so each is moved in its own direction.
    nudge = 0.3 * _disc(size)[np.random.default_rng(0).permutation(size)] / np.sqrt(size)
    positions = _from_pivots(joined) + nudge
    if size <= _REFINED:
        return _refined(positions, csgraph.shortest_path(joined, unweighted=True))
    # Room in proportion to the nodes, as the smaller parts have.
    return positions * max(1, np.sqrt(size) / np.ptp(positions, axis=0).max())


def _from_pivots(joined: sparse.csr_array) -> np.ndarray:
    """Classical scaling of the distances from a few nodes, each the furthest from those before."""
    rows, nearest = [], np.full(joined.shape[0], np.inf)
    for _ in range(min(_PIVOTS, len(nearest))):
        rows.append(csgraph.dijkstra(joined, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.square(rows)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(squares @ squares.T)
    axes = vectors[:, [-1, -2]] / np.maximum(values[[-1, -2]], 1e-9 * values[-1]) ** 0.25
    positions = squares.T @ (axes * np.where(axes[0] < 0, -1, 1))
    return positions * np.max(rows) / np.ptp(positions[:, 0])


def _refined(positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Stress majorisation, in which the distances between near nodes count most."""
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(weights))
    for _ in range(_SWEEPS):
        pulls = weights * distances / np.maximum(cdist(positions, positions), 1e-9)
        positions = inverse @ (pulls.sum(axis=1)[:, None] * positions - pulls @ positions)
    return positions


def _disc(size: int) -> np.ndarray:
    """Points on a spiral that fills a disc, about a unit apart."""
    rank = np.arange(size)
    points = 0.6 * np.sqrt(rank + 0.5) * np.exp(1j * np.pi * (3 - 5**0.5) * rank)
    return np.column_stack([points.real, points.imag])


def _side_by_side(shapes: list[np.ndarray]) -> list[np.ndarray]:
    """Arrange the components in rows, which together are about square."""
    boxes = np.array([np.ptp(shape, axis=0) for shape in shapes]) + 1
    page = max(boxes[:, 0].max(), 1.2 * np.sqrt(boxes.prod(axis=1).sum()))
    moved, left, top, tallest = [], 0.0, 0.0, 0.0
    for shape, (width, height) in zip(shapes, boxes, strict=True):
        if left + width > page:
            left, top, tallest = 0.0, top - tallest, 0.0
        moved.append(shape - shape.min(axis=0) + (left, top - height))
        left, tallest = left + width, max(tallest, height)
    return moved
