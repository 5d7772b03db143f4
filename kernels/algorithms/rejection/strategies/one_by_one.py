"""The tree's and the list's trials while most events move an interval, as at low counts.

A search made ahead would then be out of date at once, so each trial is found and completed by
itself. With intervals of no width this is Gillespie's direct method.
"""

from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.particles import beside, try_general_hop
from thetasweep.kernels.algorithms.rejection.state import BLOCK, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import firing, trials
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.native.jit import inline, on_demand


@inline
def _try_hop(s: Rejection, in_list: float) -> None:
    item = min(int(in_list), s.list.size - 1)
    direction = min(int((in_list - item) * s.tables.directions), s.tables.directions - 1)
    s.trial.entry, s.trial.source = NONE, s.list.items[item]
    target = beside(s, s.trial.source, direction)
    if try_general_hop(s, item, s.trial.source, target, direction):
        s.events += 1
        firing.follow_if_out_of_range(s, s.trial.source)
        firing.follow_if_out_of_range(s, target)


@on_demand
def run_trials(s: Rejection) -> int:
    """Run trials until one needs more than its intervals moved, and return the reason."""
    end, per_item = trials.last_trial(s, BLOCK), s.list.rate * s.scale
    items_per_weight = 1.0 / per_item
    while s.block.cursor < end:
        total = s.tree.total + s.list.size * per_item * (1.0 + s.list.reaction_share)
        then = s.time + s.block.waits[s.block.cursor] * s.scale / total
        if not then <= min(s.horizon, s.lookahead_end):
            return trials.HORIZON
        position = s.block.picks[s.block.cursor] * total
        s.time, s.block.cursor = then, s.block.cursor + 1
        if position < s.tree.total:
            s.trial.entry, within = sum_tree.find(s.tree.nodes, s.tree.first_entry, int(position))
            s.trial.leftover = position - (int(position) - within)
            firing.decide(s)
        elif s.list.size:
            in_list = (position - s.tree.total) * items_per_weight
            if in_list < s.list.size or not s.list.reaction_share:
                _try_hop(s, in_list)
            else:
                s.trial.leftover = (in_list - s.list.size) / s.list.reaction_share
                firing.try_listed_reaction(s)
        if s.tuning.countdown <= 0 or s.stale | s.failure | s.dirty_count | s.sums_changed:
            break
    return trials.USED
