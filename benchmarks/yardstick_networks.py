"""Plain Numba simulators of networks and graphs, as a modeller might write for one model."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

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


class Network(NamedTuple):
    """Each reaction has two reactants, a loss and a gain. Species 0 stands for none, and is 1."""

    start: np.ndarray
    species: np.ndarray  # by reaction: those four
    rates: np.ndarray
    exponents: np.ndarray  # unless 0, the second reactant represses by a Hill law
    half: float  # the count at which it halves the rate


@njit(_nrt=False, forceinline=True, error_model="numpy")  # with no counting of references
def _weigh(tree, network, counts, reaction):
    a, b = counts[network.species[reaction, 0]], counts[network.species[reaction, 1]]
    exponent, node = network.exponents[reaction], len(tree) // 2 + reaction
    factor = 1 / (1 + (b / network.half) ** exponent) if exponent else b
    tree[node] = network.rates[reaction] * a * factor
    while node > 1:
        node >>= 1
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@njit(error_model="numpy")
def _direct(rng, network, first, readers, leaves, end):
    counts, tree, events = network.start.copy(), np.zeros(2 * leaves), 0
    for reaction in range(len(network.rates)):
        _weigh(tree, network, counts, reaction)
    time = rng.exponential() / tree[1]
    while time < end:
        position, node = rng.random() * tree[1], 1
        while node < leaves:
            node *= 2
            if position >= tree[node] and tree[node + 1] > 0:
                position, node = position - tree[node], node + 1
        for column, change in ((2, -1), (3, 1)):
            species = network.species[node - leaves, column]
            if species:
                counts[species] += change
                for at in range(first[species], first[species + 1]):
                    _weigh(tree, network, counts, readers[at])
        events, time = events + 1, time + rng.exponential() / max(tree[1], 1e-300)
    return events


def dependency_graph_ssa(network: Network, end: float) -> Callable[[], int]:
    """A function that gives the events of one run, by the direct method on a binary tree."""
    read, rng = network.species[:, :2].ravel(), np.random.default_rng(1)
    order = np.argsort(read, kind="stable")
    first = np.searchsorted(read[order], np.arange(len(network.start) + 1))
    leaves = 1 << len(network.rates).bit_length()
    return lambda: _direct(rng, network, first, order // 2, leaves, end)
