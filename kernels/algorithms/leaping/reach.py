"""How far the time and each count may move in one leap.

Within the reach no propensity changes by more than epsilon of itself, no count by more than epsilon
of itself, no count crosses Θ or a level, and no condition changes. For mass action that follows
from the order. Any other law is bounded by interval arithmetic, so it may be as steep as it likes.

A subject is what must stay steady: a channel, or `len(channels)` plus a condition.
"""

import numpy as np

from thetasweep.kernels.algorithms.leaping.state import Leaping
from thetasweep.kernels.algorithms.stepping import enclose_sum, may_change, may_change_anywhere
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, last_time, row, species_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.law_bounds import bound_terms
from thetasweep.kernels.process.netting import room_beside_theta
from thetasweep.kernels.process.rates import gross_rate, is_idle, terms
from thetasweep.kernels.process.watch import is_tested

TIMES_SHARE = 0.5  # of epsilon, which the time alone may use up
SHRINKAGE = 0.4  # the least that one try leaves of a reach


@inline
def _open_interval(s: Leaping, pool: int, reach: int) -> None:
    count = s.pools[pool, COUNT]
    s.intervals[pool, LOW], s.intervals[pool, HIGH] = count - reach, count + reach


@routine
def variation(s: Leaping, subject: int, site: int, rate: float) -> float:
    """The most that a subject may change in the intervals and the lookahead, over its `rate`."""
    if subject >= len(s.channels):
        return INF if may_change(s, subject - len(s.channels), site) else 0.0
    high = bound_terms(s, subject, site)
    if not (s.lows[0] >= 0 and high < INF):
        return INF
    return 0.0 if high == s.lows[0] else max(high - rate, rate - s.lows[0]) / rate


@routine
def shorten_lookahead(s: Leaping, channel: int, site: int) -> None:
    """Halve the lookahead until the time alone leaves a channel steady."""
    rate, allowed = gross_rate(s, channel, site, s.time), TIMES_SHARE * s.tables.epsilon
    while s.lookahead_end > s.time and variation(s, channel, site, rate) > allowed:
        length = s.lookahead_end - s.time
        s.lookahead_end = s.time + (0.5 * length if length > 2.0**-40 * s.horizon else 0.0)


@inline
def narrow(s: Leaping, subject: int, site: int, rate: float, reads: np.ndarray, index: int) -> None:
    """Narrow the reach of the species in a row of `reads` until a subject is steady.

    Their intervals open one at a time, each with an equal share of epsilon. So a wall in one count
    does not hold back the others. The intervals are closed before and after.
    """
    base, unopened = site * s.tables.species, 0
    for at in row(reads, index, 1):
        unopened += s.reach[base + reads[at]] > 0
    used = variation(s, subject, site, rate) if unopened > 1 else 0.0
    for at in row(reads, index, 1):
        pool = base + reads[at]
        if s.reach[pool]:
            allowed, unopened = used + (s.tables.epsilon - used) / unopened, unopened - 1
            while s.reach[pool]:
                _open_interval(s, pool, s.reach[pool])
                change = variation(s, subject, site, rate)
                if change <= allowed:
                    used = change
                    break
                # In proportion, which suits a smooth law; the limit suits a wall.
                factor = 0.95 * (allowed - used) / (change - used)
                s.reach[pool] = int(s.reach[pool] * (factor if factor > SHRINKAGE else SHRINKAGE))
            _open_interval(s, pool, s.reach[pool])
    for at in row(reads, index, 1):
        _open_interval(s, base + reads[at], 0)


@inline
def _has_law(s: Leaping, channel: int) -> bool:
    """Whether a channel is more than mass action with constant rates."""
    found = False
    for at in terms(s, channel):
        found |= s.tables.reactions[s.tables.terms[at], tb.LAW_AT] == NONE
    return found


@inline
def _widest_reach(s: Leaping, pool: int) -> int:
    tables, count = s.tables, s.pools[pool, COUNT]
    order = tables.orders[species_of(s.pools[pool, st.KIND])]
    share = s.shares[species_of(s.pools[pool, st.KIND])]
    to_theta = room_beside_theta(count, s.values[tables.theta_slot] if s.nets else INF)
    room = min(to_theta, tb.MAX_COUNT - count)
    return int(min(share * max(count + 1.0 - order, 0.0), room)) & ~s.pools[pool, HELD]


@on_demand
def narrow_for_levels(s: Leaping) -> None:
    """Those of `first_passage` that have not been reached."""
    tables = s.tables
    for site in range(tables.sites):
        pool = site * tables.species + tables.passage_species
        for index in range(len(tables.levels)):
            if s.outputs.first_passage[s.run, index, site] == INF:
                distance = abs(tables.levels[index] - s.pools[pool, COUNT])
                s.reach[pool] = min(s.reach[pool], max(distance - 1, 0))


@on_demand
def narrow_for_sums(s: Leaping, condition: int) -> None:
    """A condition that reads a sum narrows the reach of its species in all sites alike."""
    tables, shrinkage, widest = s.tables, 1.0, 1
    while widest:
        widest = 0
        for pool in range(len(s.pools)):
            species = species_of(s.pools[pool, st.KIND])
            if tables.beside_sums[species] or len(row(tables.sums_of, species, 1)):
                s.reach[pool] = int(s.reach[pool] * shrinkage)
                widest = max(widest, s.reach[pool])
                _open_interval(s, pool, s.reach[pool])
        for index in range(len(tables.sums)):
            enclose_sum(s, index)
        if not may_change_anywhere(s, condition):
            break
        shrinkage = SHRINKAGE
    for pool in range(len(s.pools)):
        _open_interval(s, pool, 0)


@routine
def find_reach(s: Leaping) -> float:
    """Set each pool's reach, and return that of the time."""
    tables, channels = s.tables, len(s.channels)
    for pool in range(len(s.pools)):
        s.reach[pool] = _widest_reach(s, pool)
        _open_interval(s, pool, 0)
    s.lookahead_end = s.time + last_time(s)
    for channel in range(channels if tables.timed_channels else 0):
        for site in range(tables.sites if tables.timed[channel] else 0):
            if not is_idle(s, site, channel):
                shorten_lookahead(s, channel, site)
    for channel in range(tables.hop_channels, channels):
        for site in range(tables.sites if _has_law(s, channel) else 0):
            if not is_idle(s, site, channel):
                rate = gross_rate(s, channel, site, s.time)
                narrow(s, channel, site, rate, tables.reads, channel)
    if len(tables.levels):
        narrow_for_levels(s)
    if len(tables.switches):  # leave the counts some room beside a level that moves
        s.lookahead_end = min(s.lookahead_end, 0.5 * (s.time + s.next_check))
    for index in range(len(tables.tested)):
        condition = tables.tested[index]
        if tables.conditions[condition, tb.SCOPE] != tb.LOCAL:
            narrow_for_sums(s, condition)
            continue
        for site in range(tables.sites):
            if is_tested(s, condition, site):
                narrow(s, channels + condition, site, 0.0, tables.condition_reads, condition)
    return s.lookahead_end - s.time
