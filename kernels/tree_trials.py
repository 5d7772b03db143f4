"""The hot loop of thinning while every channel is in the tree.

A search is a long chain of dependent loads, but lazy bounds make it independent of the trials
before it. So a group of trials is searched together, a level at a time, and the CPU overlaps them.
If a weight changes, what is left of the group is searched again with the same random numbers. No
decision has depended on those, so they are as good as new.
"""

from __future__ import annotations

import numpy as np

from thetasweep.kernels import blocks, tree
from thetasweep.kernels import state as st
from thetasweep.kernels.common import quotient
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.rates import plain_rate, rate_constant
from thetasweep.kernels.state import COUNT, HELD, State
from thetasweep.kernels.vectors import prefetch

GROUP = 16
# The columns of `State.found`. The last two hold the node and the position during the search.
ENTRY, CHANNEL, HERE, ACROSS = range(4)
LEFTOVER, CONSTANT = range(2)  # the columns of `State.odds`


@routine
def search_ahead(s: State) -> None:
    """Find the entries of the next trials, and the first cells of the sites that they touch."""
    tables, found, odds, nodes = s.tables, s.found, s.odds, s.nodes
    trials, total = range(s.cursor, min(s.cursor + GROUP, blocks.BLOCK)), float(s.total)
    picks, first, first_entry = s.picks, s.cursor, s.first_entry
    for trial in trials:
        position = picks[trial] * total
        odds[trial, LEFTOVER] = position - int(position)
        found[trial, ENTRY], found[trial, HERE] = tree.descend(nodes, 0, int(position))
    while found[first, ENTRY] < first_entry:
        for trial in trials:
            node, within = tree.descend(nodes, found[trial, ENTRY], found[trial, HERE])
            found[trial, ENTRY], found[trial, HERE] = node, within
    cells, channels, values, scale = s.cells, s.channels, s.values, s.scale
    offsets, kinds, species = tables.offsets, tables.site_kinds, tables.species
    for trial in trials:
        entry = found[trial, ENTRY] - first_entry
        site = quotient(entry, len(channels))
        channel = entry - site * len(channels)
        across = (site + offsets[kinds[site], channels[channel, st.DIRECTION]]) * species
        odds[trial, LEFTOVER] += found[trial, HERE]
        odds[trial, CONSTANT] = rate_constant(values, channels, channel, site) * scale
        found[trial, ENTRY], found[trial, CHANNEL] = entry, channel
        found[trial, HERE], found[trial, ACROSS] = site * species, across
        prefetch(cells, (site * species, 0))
        prefetch(cells, (across, 0))
    s.searched = trials.stop


@inline
def _is_loud(cells: np.ndarray, cell: int, count: int) -> bool:
    return (count < cells[cell, st.QUIET_LOW]) | (count > cells[cell, st.QUIET_HIGH])


@routine
def run_tree_trials(s: State) -> int:
    """Run trials until one needs more than its counts changed, and return the reason.

    A trial fires if its place within its entry's weight is below the true rate. Whether it does is
    unpredictable, so the changes are masked and not branched around.
    """
    if not s.total:
        return blocks.HORIZON
    if s.searched <= s.cursor:
        search_ahead(s)
    cells, channels, found, odds, waits = s.cells, s.channels, s.found, s.odds, s.waits
    time, horizon, mean_wait = s.time, min(s.horizon, s.span_end), s.scale / s.total
    cursor, end = s.cursor, blocks.last_trial(s, s.searched)
    patience, reason = s.patience, blocks.USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = blocks.HORIZON
            break
        channel, here, across = found[cursor, CHANNEL], found[cursor, HERE], found[cursor, ACROSS]
        a = cells[here + channels[channel, st.READ_1], COUNT]
        b = cells[across + channels[channel, st.READ_2], COUNT]
        rate = plain_rate(channels, channel, odds[cursor, CONSTANT], a, b)
        fires = -int(odds[cursor, LEFTOVER] < rate)
        if channels[channel, st.GENERAL] | (fires & channels[channel, st.INVOLVED]):
            reason = blocks.UNDECIDED
            break
        time, cursor, patience = then, cursor + 1, patience - 1 - fires
        source = here + channels[channel, st.CHANGE_1]
        target = across + channels[channel, st.CHANGE_2]
        a = cells[source, COUNT] + (channels[channel, st.DELTA_1] & fires & ~cells[source, HELD])
        b = cells[target, COUNT] + (channels[channel, st.DELTA_2] & fires & ~cells[target, HELD])
        cells[target, COUNT], cells[source, COUNT] = b, a  # if they are one cell, `a` is right
        if _is_loud(cells, source, a) | _is_loud(cells, target, b) | (patience == 0):
            s.entry, s.source, s.target = found[cursor - 1, ENTRY], source, target
            reason = blocks.LOUD if patience else blocks.IMPATIENT
            break
    s.events += (cursor - s.cursor) - (s.patience - patience)
    if reason == blocks.UNDECIDED:
        s.entry, s.leftover = found[cursor, ENTRY], odds[cursor, LEFTOVER]
        time, cursor = time + waits[cursor] * mean_wait, cursor + 1
    s.time, s.cursor, s.patience = time, cursor, patience
    return reason
