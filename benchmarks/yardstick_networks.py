"""Plain Numba simulators of networks and graphs, as a modeller might write for one model."""

import heapq
from collections.abc import Callable

import numpy as np
from numba import njit


def adjacency(edges: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each node's neighbours begin, and those neighbours."""
    arcs = np.concatenate([edges, edges[:, ::-1]])
    arcs = arcs[np.argsort(arcs[:, 0], kind="stable")]
    return np.searchsorted(arcs[:, 0], np.arange(nodes + 1)), arcs[:, 1].astype(np.int32)


@njit
def _outbreak(rng, first, neighbours, beta, seeds):
    infected_at = np.full(len(first) - 1, np.inf)
    infected_at[:seeds] = 0.0
    queue, size = [(0.0, node) for node in range(seeds)], 0
    while queue:
        time, node = heapq.heappop(queue)
        if time == infected_at[node]:
            size, recovery = size + 1, time + rng.exponential()
            for other in neighbours[first[node] : first[node + 1]]:
                then = time + rng.exponential() / beta
                if then < min(recovery, infected_at[other]):
                    infected_at[other] = then
                    heapq.heappush(queue, (then, np.int64(other)))
    return size


def queued_outbreak(edges: np.ndarray, nodes: int, beta: float, seeds: int) -> Callable[[], int]:
    """A function that gives the final size of one SIR outbreak, by a queue of infections."""
    rng, graph = np.random.default_rng(1), adjacency(edges, nodes)
    return lambda: _outbreak(rng, *graph, beta, seeds)
