"""The interface of the strategies. Each has a module, with two routines.

- `prepare(s)` builds its part of the state from the present bounds.
- `run_trials(s)` runs trials until one needs more than its counts changed, and returns the reason.

The list holds only hops and some reactions, so it keeps the rest in the tree.
"""

from thetasweep.kernels.algorithms.rejection.state import FULL_RANGE, NO_INTERVALS, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import (
    active_tree,
    lookup_table,
    netted_tree,
    one_by_one,
    particle_list,
    tree,
)
from thetasweep.kernels.native.jit import inline


@inline
def prepare(s: Rejection) -> None:
    s.list.size = 0
    if s.plan.mode == FULL_RANGE:
        lookup_table.prepare(s)
    elif s.list.rate:
        particle_list.prepare(s)
    else:
        tree.prepare(s)


@inline
def run_trials(s: Rejection) -> int:
    if s.plan.mode == FULL_RANGE:
        return lookup_table.run_trials(s)
    if s.plan.mode == NO_INTERVALS:
        return active_tree.run_trials(s)
    if s.plan.one_by_one:
        return one_by_one.run_trials(s)
    if s.list.rate:
        return particle_list.run_trials(s)
    return netted_tree.run_trials(s) if s.paired else tree.run_trials(s)
