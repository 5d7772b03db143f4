"""A 16-way tree of integer weights: find the entry that holds a position, or change a weight.

A node is 16 running sums, each of the children before that one, so a search is one vector
comparison a level and a change is one masked addition. The weights are integers, so the sums
never drift. The children of node i are nodes 16 i + 1 to 16 i + 16, and the entries follow on
from the last level in the same numbering.
"""

import numpy as np

from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.memory import aligned_zeros
from thetasweep.kernels.native.vectors import (
    WIDTH,
    bits,
    count_ones,
    lane_numbers,
    load,
    select,
    store,
)

MAX_TOTAL = 2**31 - 1
TARGET_TOTAL = 2.0**28  # what a new scale gives, which leaves room to grow eightfold


def allocate(entries: int) -> tuple[np.ndarray, int]:
    """The nodes for so many entries, and the number that the first entry has among them."""
    first, room = 1, WIDTH
    while room < entries:
        first, room = first + room, room * WIDTH
    last_parent = (first + max(entries, 1) - 2) // WIDTH
    return aligned_zeros((last_parent + 1, WIDTH), np.int32), first


@inline
def descend(nodes: np.ndarray, node: int, position: int) -> tuple[int, int]:
    """The child that holds a position, and the position within that child."""
    rank = count_ones(bits(load(nodes, (node, 0)) <= position))
    return WIDTH * node + rank, position - nodes[node, rank - 1]


@inline
def find(nodes: np.ndarray, first: int, position: int) -> tuple[int, int]:
    """The entry that holds a position below the total, and the position within its weight."""
    node, position = descend(nodes, 0, position)
    while node < first:
        node, position = descend(nodes, node, position)
    return node - first, position


@inline
def add(nodes: np.ndarray, first: int, entry: int, change: int) -> None:
    node = first + entry
    while node > 0:
        child, node = (node - 1) & (WIDTH - 1), (node - 1) >> 4
        sums = load(nodes, (node, 0))
        store(nodes, (node, 0), select(lane_numbers() > child, sums + change, sums))


@inline
def build(nodes: np.ndarray, first: int, weights: np.ndarray) -> int:
    """Fill the nodes from the weights and return the total."""
    # Until its parent has read it, a node's total is kept in its first sum, which is always 0.
    total = 0
    for node in range(len(nodes) - 1, -1, -1):
        total = 0
        for rank in range(WIDTH):
            nodes[node, rank] = total
            child = WIDTH * node + 1 + rank
            if child < len(nodes):
                total += nodes[child, 0]
                nodes[child, 0] = 0
            elif first <= child < first + len(weights):
                total += weights[child - first]
        nodes[node, 0] = total
    nodes[0, 0] = 0
    return total
