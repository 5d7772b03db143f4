"""The tree's strategy: a trial is a search of the sum tree, which holds every channel.

A search is a long chain of dependent loads. But bounds seldom change, so it seldom depends on the
trials before it. A group of trials is therefore searched together, a level at a time, and the CPU
overlaps them. If a weight changes, the rest of the group is searched again with the same random
numbers. That is exact, since no decision has depended on them.

A trial reads a row: a copy of its channel's, with pools in place of species. A small model keeps a
row for each entry. A large one writes each trial's row when the trial is found.
"""

import numpy as np

from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.weights import build_tree
from thetasweep.kernels.algorithms.rejection.state import BLOCK, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.strategies.trials import is_out_of_range
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient
from thetasweep.kernels.core.space import neighbour
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import floor, load, ones_if, prefetch, store
from thetasweep.kernels.process.rates import plain_product, rate_constant

FEWEST = 12  # trials in a group. It grows while groups are used up, and shrinks while they are not
MOST_ROWS = 2**14
BEYOND_CACHE = 2**18  # entries
NODE, WITHIN, ROW = range(3)  # the rows of `Tree.found`


@inline
def _write_row(s: Rejection, row: int, entry: int, has_links: bool) -> None:
    rows, channels, place = s.tree.rows, s.channels, quotient(entry, len(s.channels))
    channel = entry - place * len(channels)
    if has_links:
        here, across = trials.ends_of_trial(s, row, place, channel)
    else:
        here, across = place, neighbour(s, place, channel)
    here, across = here * s.tables.species, across * s.tables.species
    store(rows, (row, 0), load(channels, (channel, 0)))
    rows[row, tb.READ_1] = here + channels[channel, tb.READ_1]
    rows[row, tb.READ_2] = across + channels[channel, tb.READ_2]
    rows[row, tb.CHANGE_1] = here + channels[channel, tb.CHANGE_1]
    rows[row, tb.CHANGE_2] = across + channels[channel, tb.CHANGE_2]
    s.tree.rates[row] = rate_constant(s.values, channels, channel, place) * s.scale
    prefetch(s.pools, (across, 0))


@inline
def _spare_held_pools(rows: np.ndarray, pools: np.ndarray, row: int) -> None:
    rows[row, tb.DELTA_1] &= ~pools[rows[row, tb.CHANGE_1], HELD]
    rows[row, tb.DELTA_2] &= ~pools[rows[row, tb.CHANGE_2], HELD]


@on_demand
def prepare(s: Rejection) -> None:
    build_tree(s)
    for entry in range(len(s.tree.weights) if s.tree.keeps_rows and not s.paired else 0):
        _write_row(s, entry, entry, False)
        _spare_held_pools(s.tree.rows, s.pools, entry)


@inline
def _write_trial_rows(s: Rejection, has_links: bool) -> None:
    is_large = len(s.tree.weights) > BEYOND_CACHE
    for trial in range(s.block.cursor, s.tree.searched if is_large else 0):
        entry = s.tree.found[NODE, trial] - s.tree.first_entry
        site = quotient(entry, len(s.channels))
        prefetch(s.tables.site_kinds, site)
        prefetch(s.pools, (site * s.tables.species, 0))
        if has_links or s.tables.couplings:
            channel = entry - site * len(s.channels)
            step = s.channels[channel, tb.RATE_STEP]
            prefetch(s.values, s.channels[channel, tb.RATE_AT] + site * step)
            prefetch(s.tables.first_link, site)
    for trial in range(s.block.cursor, s.tree.searched):
        _write_row(s, trial, s.tree.found[NODE, trial] - s.tree.first_entry, has_links)
        s.tree.found[ROW, trial] = trial
    for trial in range(s.block.cursor, s.tree.searched if len(s.tables.holds) else 0):
        _spare_held_pools(s.tree.rows, s.pools, trial)


@on_demand
def write_trial_rows(s: Rejection) -> None:
    _write_trial_rows(s, False)


@on_demand
def write_rows_with_links(s: Rejection) -> None:
    _write_trial_rows(s, True)


@routine
def search_ahead(s: Rejection) -> None:
    found, nodes, picks, total = s.tree.found, s.tree.nodes, s.block.picks, float(s.tree.total)
    change = (s.tree.group >> 2) * (1 if s.tree.searched >= 0 else -1)
    s.tree.group = max(FEWEST, min(s.tree.group + change, BLOCK))
    first, end = s.block.cursor, min(s.block.cursor + s.tree.group, BLOCK)
    first_entry = s.tree.first_entry
    if first == 0 and len(s.tree.weights) > BEYOND_CACHE:
        end = BLOCK  # its misses overlap, and later searches find their memory at hand
    for trial in range(first, end):
        node, within = sum_tree.descend(nodes, 0, int(picks[trial] * total))
        found[NODE, trial], found[WITHIN, trial] = node, within
    while found[NODE, first] < first_entry:
        for trial in range(first, end):
            node, within = sum_tree.descend(nodes, found[NODE, trial], found[WITHIN, trial])
            found[NODE, trial], found[WITHIN, trial] = node, within
    s.tree.searched = end
    if s.tree.keeps_rows or s.paired:
        return
    if s.tables.places > s.tables.sites:
        write_rows_with_links(s)
    else:
        write_trial_rows(s)


@on_demand
def run_trials(s: Rejection) -> int:
    """Run trials until one needs more than its counts changed, and return the reason.

    A trial fires if its place within its entry's weight is below the true rate. Whether it does is
    unpredictable, so the changes are masked and not branched around.
    """
    if not s.tree.total:
        return trials.HORIZON
    if s.tree.searched <= s.block.cursor:
        search_ahead(s)
    pools, rows, rates, found = s.pools, s.tree.rows, s.tree.rates, s.tree.found
    column, first_row = (NODE, s.tree.first_entry) if s.tree.keeps_rows else (ROW, 0)
    time, horizon, mean_wait = s.time, min(s.horizon, s.lookahead_end), s.scale / s.tree.total
    cursor, end = s.block.cursor, trials.last_trial(s, s.tree.searched)
    waits, picks, total = s.block.waits, s.block.picks, float(s.tree.total)
    countdown, reason = s.tuning.countdown, trials.USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = trials.HORIZON
            break
        row, position = found[column, cursor] - first_row, picks[cursor] * total
        leftover = position - floor(position) + found[WITHIN, cursor]
        time, cursor = then, cursor + 1
        a, b = pools[rows[row, tb.READ_1], COUNT], pools[rows[row, tb.READ_2], COUNT]
        fires = ones_if(leftover < rates[row] * plain_product(rows, row, a, b))
        if (~fires & rows[row, tb.GENERAL]) | (fires & rows[row, tb.INVOLVED]):
            s.trial.leftover, s.events, reason = leftover, s.events - 1, trials.UNDECIDED
            break
        source, target = rows[row, tb.CHANGE_1], rows[row, tb.CHANGE_2]
        a = pools[source, COUNT] + (rows[row, tb.DELTA_1] & fires)
        b = pools[target, COUNT] + (rows[row, tb.DELTA_2] & fires)
        pools[target, COUNT], pools[source, COUNT] = b, a  # if they are one pool, `a` is right
        countdown -= 1 + fires
        if is_out_of_range(pools, source, a) or is_out_of_range(pools, target, b) or countdown == 0:
            s.trial.source, s.trial.target = source, target
            reason = trials.OUT_OF_RANGE if countdown else trials.TUNE
            break
    s.events += (cursor - s.block.cursor) - (s.tuning.countdown - countdown)
    s.trial.entry = found[NODE, max(cursor - 1, 0)] - s.tree.first_entry
    s.time, s.block.cursor, s.tuning.countdown = time, cursor, countdown
    return reason
