"""The particle list's strategy: a hop is a draw of a particle, and the rest is left to the tree.

A block's picks are split into items and directions together, in vectors. That must stay valid while
the list and the tree change size, so the rate of trials allows both a little room. The picks are
split again when either outgrows it. A trial that lands in the spare room fires nothing.
"""

from thetasweep.kernels.algorithms.rejection import state as rs
from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.particles import edge_share, fill_list
from thetasweep.kernels.algorithms.rejection.bounds.weights import build_tree
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.tuning import open_unread_intervals
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import quotient, site_kind_of, species_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import (
    WIDTH,
    floor,
    load,
    ones_if,
    prefetch,
    select,
    store,
    truncate,
)
from thetasweep.kernels.process.netting import matched

ITEM, DIRECTION = range(2)  # the rows of `ParticleList.found`
LARGE = 2**16  # with more items or pools than this, memory is fetched a block ahead
_BEYOND = -1  # a reason to leave the inner loop: the trial is not in the list


@on_demand
def prepare(s: Rejection) -> None:
    build_tree(s)
    fill_list(s)
    open_unread_intervals(s)
    s.list.is_ready = 0


@routine
def split_picks(s: Rejection) -> None:
    """Split each pick into an item, a direction, and a fraction that decides a rejection."""
    s.list.item_room = min(s.list.size + (s.list.size >> 8) + 2, len(s.list.items))
    s.list.tree_room = s.tree.total + (s.tree.total >> 3)
    in_list = s.list.item_room * (1.0 + s.list.reaction_share)
    s.list.room = room = in_list + s.list.tree_room / (s.list.rate * s.scale)
    found, picks, shares = s.list.found, s.block.picks, s.list.fractions
    directions = s.tables.directions
    beyond = s.list.item_room
    for at in range(s.block.cursor & -WIDTH, rs.BLOCK, WIDTH):
        position = load(picks, at) * room
        turn = (position - floor(position)) * directions
        store(found, (ITEM, at), truncate(select(position < beyond, position, beyond)))
        store(found, (DIRECTION, at), truncate(turn))
        store(shares, at, turn - floor(turn))
    s.list.is_ready = 1
    if max(s.list.size, len(s.pools)) > LARGE and s.list.size:
        fetch_ahead(s)


@inline
def _place_in_tree(s: Rejection, trial: int) -> float:
    in_list = s.list.item_room * (1.0 + s.list.reaction_share)
    return (s.block.picks[trial] * s.list.room - in_list) * (s.list.rate * s.scale)


@on_demand
def fetch_ahead(s: Rejection) -> None:
    """Ask for the memory that the block's trials will probably touch, a step at a time for all.

    One trial's loads depend on each other, so on a large lattice it would wait for each in turn.
    Here the waits of the whole block overlap.
    """
    pools, particles, found, last = s.pools, s.list.items, s.list.found, s.list.size - 1
    offsets, usual = s.tables.pool_offsets, s.tables.usual_kind
    nodes, guesses, in_tree = s.tree.nodes, s.list.guesses, 0
    for trial in range(s.block.cursor, rs.BLOCK):
        prefetch(particles, found[ITEM, trial])
        position = _place_in_tree(s, trial)
        guesses[in_tree, 0], guesses[in_tree, 1] = 0, int(max(position, 0.0))
        in_tree += (position >= 0) & (position < s.tree.total)
    while in_tree and guesses[0, 0] < s.tree.first_entry:
        for index in range(in_tree):
            node, guesses[index, 1] = sum_tree.descend(nodes, guesses[index, 0], guesses[index, 1])
            guesses[index, 0] = node
            prefetch(nodes, (node, 0))
    for index in range(in_tree):
        site = quotient(guesses[index, 0] - s.tree.first_entry, len(s.channels))
        prefetch(pools, (site * s.tables.species, 0))
        prefetch(s.tables.site_kinds, site)
    for trial in range(s.block.cursor, rs.BLOCK):
        pool = particles[min(found[ITEM, trial], last)]
        prefetch(pools, (pool, 0))
        prefetch(pools, (pool + offsets[usual, found[DIRECTION, trial]], 0))


@inline
def _hop(s: Rejection, thinned: bool, varied: bool) -> int:
    """Run hops until a trial needs more than its counts changed. It is just before the cursor."""
    pools, particles, waits = s.pools, s.list.items, s.block.waits
    found, items = s.list.found, s.list.size
    offsets, shares, slowness = s.tables.pool_offsets, s.list.fractions, s.list.slowness
    time, horizon = s.time, min(s.horizon, s.lookahead_end)
    mean_wait = 1.0 / (s.list.room * s.list.rate)
    cursor, end, reason = s.block.cursor, trials.last_trial(s, rs.BLOCK), trials.USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = trials.HORIZON
            break
        item, direction = found[ITEM, cursor], found[DIRECTION, cursor]
        time, cursor = then, cursor + 1
        if item >= items:
            reason = _BEYOND
            break
        source = particles[item]
        kind = pools[source, st.KIND]
        step = offsets[site_kind_of(kind), direction]
        target = source + step
        if pools[source, rs.TOMBSTONES] | pools[source, HELD] | pools[target, HELD]:
            s.trial.entry, s.trial.source, s.trial.target = item, source, target
            reason = trials.GENERAL_HOP
            break
        a, b, moves = pools[source, COUNT], pools[target, COUNT], int(step != 0)
        if thinned:
            if varied:
                slower = 1.0 / edge_share(s, source, direction, time)
            else:
                slower = slowness[species_of(kind)]
            rank = shares[cursor - 1] * slower * (a - pools[source, rs.BASE])
            fires = ones_if(rank < a - matched(a, b, pools[source, rs.EXACT_UP_TO]))
            s.tuning.countdown -= moves & ~fires
            moves, step = moves & fires, step & fires
        particles[item], pools[source, COUNT] = source + step, a - moves
        pools[target, COUNT] = b + moves
        s.events += moves
        if a - moves < pools[source, rs.FAST_LOW] or b + moves > pools[target, rs.FAST_HIGH]:
            s.trial.source, s.trial.target, reason = source, target, trials.OUT_OF_RANGE
            break
        if thinned and s.tuning.countdown == 0:
            s.trial.entry, s.trial.source, reason = NONE, source, trials.TUNE
            break
    if not (varied and s.failure):  # a failure keeps its own time
        s.time = time
    s.block.cursor = cursor
    return reason


@on_demand
def hop_where_rates_vary(s: Rejection) -> int:
    return _hop(s, True, True)


@on_demand
def run_trials(s: Rejection) -> int:
    """Run trials until one needs more than its counts changed, and return the reason."""
    if not s.list.size and not s.tree.total:
        return trials.HORIZON
    if not s.list.is_ready or s.list.size > s.list.item_room or s.tree.total > s.list.tree_room:
        split_picks(s)
    if s.list.thinned == rs.VARIED:
        reason = hop_where_rates_vary(s)
    else:
        reason = _hop(s, True, False) if s.list.thinned else _hop(s, False, False)
    if reason != _BEYOND:
        return reason
    position = _place_in_tree(s, s.block.cursor - 1)
    if position < 0 and s.list.reaction_share:
        beyond = s.block.picks[s.block.cursor - 1] * s.list.room - s.list.item_room
        s.trial.leftover = beyond / s.list.reaction_share
        return trials.LISTED_REACTION if s.trial.leftover >= 0 else trials.USED
    if not 0 <= position < s.tree.total:
        return trials.USED
    s.trial.entry, within = sum_tree.find(s.tree.nodes, s.tree.first_entry, int(position))
    s.trial.leftover = position - (int(position) - within)
    return trials.UNDECIDED
