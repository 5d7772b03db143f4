"""Sums over the lattice, each a binary tree of its terms.

A node is always added afresh from its two children, so a sum is a function of the present counts
alone: no rounding error builds up, and a sum of zeros is 0. A plain sum is of whole numbers, so it
needs only its leaves.
"""

from thetasweep.kernels.core.helpers import inside
from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import LIVE, PLAIN, SUM_SLOT, SUM_TERM
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand


@inline
def update_sum(s: State, index: int, site: int, count: int) -> None:
    """Take in a new count of a species that the sum reads."""
    if not s.tables.sums[index, PLAIN]:
        update_tree(s, index, site)
        return
    leaf, slot = (index, s.tables.sites + site), s.tables.sums[index, SUM_SLOT]
    s.values[slot] = total = s.values[slot] + (count - s.sum_trees[leaf])
    s.sum_trees[leaf] = count
    in_false_range = (
        s.sum_intervals[index, 0] <= total <= s.sum_intervals[index, 1] and not s.near_count
    )
    s.sums_changed |= not (in_false_range and s.tables.sums_beside_sites)


@on_demand
def update_tree(s: State, index: int, site: int) -> None:
    trees, node = s.sum_trees, s.tables.sites + site
    trees[index, node] = evaluate(s, s.tables.sums[index, SUM_TERM], site, s.time)
    while node > 1:
        node >>= 1
        trees[index, node] = trees[index, 2 * node] + trees[index, 2 * node + 1]
    if s.values[s.tables.sums[index, SUM_SLOT]] != trees[index, 1]:
        s.values[s.tables.sums[index, SUM_SLOT]] = trees[index, 1]
        s.sums_changed = 1


@on_demand
def add_up(s: State, live: int) -> None:
    """Rebuild the sums that conditions and events read, or else those that are only recorded."""
    tables, trees = s.tables, s.sum_trees
    for index in range(len(tables.sums)):
        if tables.sums[index, LIVE] == live:
            for site in range(tables.sites):
                term = evaluate(s, tables.sums[index, SUM_TERM], site, s.time)
                trees[index, tables.sites + site] = term if inside(tables, site) else 0.0
            for node in range(tables.sites - 1, 0, -1):
                trees[index, node] = trees[index, 2 * node] + trees[index, 2 * node + 1]
            s.values[tables.sums[index, SUM_SLOT]] = trees[index, 1]
