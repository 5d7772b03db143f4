"""The hot loop of thinning while hops are drawn from the particle list.

Where a hop goes depends on a chain of loads, and a CPU will not run ahead of stores whose addresses
it does not know. So the hops of a block are aimed first, together, and each is checked when its turn
comes. For the aim to stay good, trials come at a rate with a little room to spare, which is renewed
only when the list or the tree outgrows it. A trial that lands in the spare room fires nothing.
"""

from __future__ import annotations

from thetasweep.kernels import blocks, tree
from thetasweep.kernels import state as st
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.rates import may_net
from thetasweep.kernels.state import COUNT, HELD, NONE, State
from thetasweep.kernels.vectors import prefetch

ITEM, SOURCE, STEP = range(3)  # the columns of `State.found`
SHARE = 0  # of `State.odds`: the fraction of the pick that is left for netting


@inline
def _make_room(s: State) -> None:
    s.list_room = min(s.particle_count + (s.particle_count >> 7) + 2, len(s.particles))
    s.tree_room = s.total + (s.total >> 3)
    s.room = s.list_room + s.tree_room / (s.particle_rate * s.scale)


@inline
def _aim(s: State, trial: int, source: int, item: int) -> tuple[int, float]:
    """One uniform number gives, by its successive fractions, the item, the step and the share."""
    kind = s.cells[source, st.KIND]
    position = (s.picks[trial] * s.room - item) * s.stretch[kind >> 16]
    direction = int(min(position, st.STAY))
    return s.tables.cell_offsets[kind & 0xFFFF, direction], position - direction


@routine
def aim_block(s: State) -> None:
    """Aim the block's remaining trials, a link of the chain at a time, so that misses overlap."""
    _make_room(s)
    found, particles, cells, trials = s.found, s.particles, s.cells, range(s.cursor, blocks.BLOCK)
    picks, room, last = s.picks, s.room, s.list_room - 1
    for trial in trials:
        item = int(picks[trial] * room)
        found[trial, ITEM], found[trial, SOURCE] = item, particles[min(item, last)]
    for trial in trials:
        prefetch(cells, (found[trial, SOURCE], 0))
    for trial in trials:
        source = found[trial, SOURCE]
        step, s.odds[trial, SHARE] = _aim(s, trial, source, found[trial, ITEM])
        found[trial, STEP] = step
        prefetch(cells, (source + step, 0))
    s.aimed = 1


@inline
def _in_tree(s: State, trial: int) -> bool:
    """Whether a trial beyond the list lands in the tree, and if so where."""
    position = (s.picks[trial] * s.room - s.list_room) * (s.particle_rate * s.scale)
    if not 0 <= position < s.total:
        return False
    s.entry, within = tree.find(s.nodes, s.first_entry, int(position))
    s.leftover = position - (int(position) - within)
    return True


@inline
def _run(s: State, netting: bool) -> int:
    cells, particles, waits, found, items = s.cells, s.particles, s.waits, s.found, s.particle_count
    time, horizon, mean_wait = s.time, min(s.horizon, s.span_end), 1.0 / (s.room * s.particle_rate)
    cursor, end, patience = s.cursor, blocks.last_trial(s, blocks.BLOCK), s.patience
    odds, fired, reason = s.odds, 0, blocks.USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = blocks.HORIZON
            break
        trial, time, cursor = cursor, then, cursor + 1
        item, source, step = found[trial, ITEM], found[trial, SOURCE], found[trial, STEP]
        if item >= items:
            if _in_tree(s, trial):
                reason = blocks.UNDECIDED
                break
            continue
        if particles[item] != source:
            source = particles[item]
            step, odds[trial, SHARE] = _aim(s, trial, source, item)
        target = source + step
        if cells[source, st.GHOSTS] | cells[source, HELD] | cells[target, HELD]:
            s.entry, s.source, s.target, reason = item, source, target, blocks.AWKWARD
            break
        a, b, moves = cells[source, COUNT], cells[target, COUNT], int(step != 0)
        if netting:
            matched = min(a, b) & -int(min(a, b) > cells[source, st.EXACT_COUNTS])
            rank = odds[trial, SHARE] * (a - cells[source, st.BASE])
            refused = moves & int(rank >= a - matched)
            moves, patience = moves - refused, patience - refused
        a, b, fired = a - moves, b + moves, fired + moves
        particles[item], cells[source, COUNT], cells[target, COUNT] = source + (step & -moves), a, b
        loud = (a < cells[source, st.QUIET_LOW]) | (b > cells[target, st.QUIET_HIGH])
        if loud | (netting & (patience == 0)):
            s.entry, s.source, s.target = NONE, source, target
            reason = blocks.LOUD if loud else blocks.IMPATIENT
            break
    s.time, s.cursor, s.patience = time, cursor, patience
    s.events += fired
    return reason


@routine
def run_list_trials(s: State) -> int:
    """Run trials until one needs more than its counts changed, and return the reason."""
    if not s.particle_count and not s.total:
        return blocks.HORIZON
    if not s.aimed or s.particle_count > s.list_room or s.total > s.tree_room:
        aim_block(s)
    if may_net(s):
        return _run(s, True)
    return _run(s, False)
