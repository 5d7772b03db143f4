"""Tune the widths of the intervals. Wide ones waste trials, and narrow ones are left too often.

An interval grows at the end by which its count leaves it. After every so many rejections, the
interval that most likely caused the last one shrinks. So a stiff model ends with tight bounds.
"""

from thetasweep.kernels.algorithms.rejection.bounds.coupled_laws import tighten_for_law
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import (
    MANY_READERS,
    UNTRIED,
    first_width,
    inner_range,
    readers_of,
    set_fast_range,
    width_unit,
)
from thetasweep.kernels.algorithms.rejection.bounds.lookahead import renew_lookahead
from thetasweep.kernels.algorithms.rejection.bounds.pairs import highest_exact
from thetasweep.kernels.algorithms.rejection.bounds.particles import beside, is_listed
from thetasweep.kernels.algorithms.rejection.bounds.weights import recentre
from thetasweep.kernels.algorithms.rejection.plan import is_in_tree
from thetasweep.kernels.algorithms.rejection.state import EXACT_UP_TO, FULL_RANGE, ROLE, Rejection
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient, row
from thetasweep.kernels.core.space import ends_of, place_back
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import sqrt
from thetasweep.kernels.process.netting import all_reach_theta, is_netted

TUNING_PERIOD = 128  # one rejection in so many tightens an interval
IN_STRIDES = 32  # the same, where a rejection costs more
GROWTH = 1.05
SHRINKAGE = GROWTH**-6  # so a count leaves its interval once in about TUNING_PERIOD / 6 rejections
SHORT_PERIOD = 8  # the same, while most trials are rejected; a narrow interval then closes at once
NARROW = 3
LISTED_WIDTH = 2.5  # standard deviations of a listed count
TIME_WASTE = 32  # rejections for each timed entry, before the lookahead is halved
SCALE_WASTE = 4  # rejections for each entry, before a coarse scale is renewed
COARSE_TOTAL, COARSE_WEIGHT = 2**26, 64  # a scale is coarse below both this total and this mean


@routine
def guess_widths(s: Rejection) -> None:
    for pool in range(len(s.pools)):
        width = first_width(s, s.pools[pool, COUNT])
        s.tuning.widths[pool, LOW] = s.tuning.widths[pool, HIGH] = width


@routine
def widen_listed(s: Rejection) -> int:
    """Make a listed count's interval hold its noise, since it moves far more often than is read.

    Returns whether any weight reads one.
    """
    is_read = False
    for species in range(s.tables.species):
        is_read |= s.list.has[species] != 0 and is_in_tree(s, species)
    for pool in range(len(s.pools) if is_read else 0):
        if is_listed(s, pool) and s.tuning.widths[pool, HIGH] != UNTRIED:
            count = s.pools[pool, COUNT]
            width = 1.0 + LISTED_WIDTH * sqrt(count + 1.0)
            s.tuning.widths[pool, HIGH] = width / width_unit(s, count)
            if not is_netted(s.pools[pool, COUNT], s.pools[pool, EXACT_UP_TO]):
                s.tuning.widths[pool, LOW] = s.tuning.widths[pool, HIGH]
    return is_read


@routine
def open_unread_intervals(s: Rejection) -> None:
    """A listed species that no weight reads needs no interval at all."""
    tables = s.tables
    for species in range(tables.species):
        is_unread = s.list.has[species] and not is_in_tree(s, species)
        for pool in range(species, len(s.pools) if is_unread else 0, tables.species):
            s.intervals[pool, LOW], s.intervals[pool, HIGH] = 0, s.ceilings[species]
            set_fast_range(s, pool)


@on_demand
def move_due(s: Rejection) -> None:
    """Move the intervals whose counts have come to an end. It is done between blocks of trials.

    If they were left to be passed, each would void the searches that had been made ahead.
    """
    for index in range(s.tuning.due_count):
        pool = s.tuning.due[index]
        count, (low, high) = s.pools[pool, COUNT], inner_range(s, pool)
        if not low <= count <= high:
            recentre(s, pool, LOW if count < low else HIGH, GROWTH)
    s.tuning.due_count = s.tree.searched = 0


@inline
def _margin(s: Rejection, pool: int, end: int) -> int:
    return abs(s.intervals[pool, end] - s.pools[pool, COUNT])


@inline
def _tighten(s: Rejection, pool: int, end: int) -> None:
    """A hub's is tightened only as often as the rejections pay for moving it."""
    if readers_of(s, pool) > MANY_READERS:
        if uniform(s.stream) * readers_of(s, pool) * TUNING_PERIOD < MANY_READERS * s.tuning.period:
            recentre(s, pool, end, SHRINKAGE)
        s.tuning.countdown = s.tuning.period = TUNING_PERIOD
    elif _margin(s, pool, end):
        closes = s.tuning.period == SHORT_PERIOD and _margin(s, pool, end) <= NARROW
        recentre(s, pool, end, 0.0 if closes else SHRINKAGE)


@on_demand
def tighten_for_listed_hop(s: Rejection, pool: int) -> None:
    """Tighten the interval that holds down a listed pool's base, and those that its law reads."""
    lowest, site = pool, quotient(pool, s.tables.species)
    for at in row(s.tables.hops, pool - site * s.tables.species, 1):
        if s.tables.coupled[s.tables.hops[at]]:
            tighten_for_law(s, s.tables.hops[at], site)
    for direction in range(s.tables.directions):
        if s.intervals[beside(s, pool, direction), LOW] < s.intervals[lowest, LOW]:
            lowest = beside(s, pool, direction)
    if is_netted(s.pools[lowest, COUNT], s.pools[lowest, EXACT_UP_TO]):
        _tighten(s, lowest, LOW)


@inline
def _tighten_for_edge(s: Rejection, one: int, other: int) -> None:
    """Tighten the end that loosens a netted pair of hops the most."""
    if s.pools[one, COUNT] < s.pools[other, COUNT]:
        one, other = other, one
    up_to = highest_exact(s)
    if not is_netted(s.pools[other, COUNT], up_to):
        _tighten(s, one if _margin(s, one, HIGH) > _margin(s, other, HIGH) else other, HIGH)
    elif not is_netted(min(s.intervals[one, LOW], s.intervals[other, LOW]), up_to):
        _tighten(s, one if s.intervals[one, LOW] < s.intervals[other, LOW] else other, LOW)
    else:
        rise = s.intervals[one, HIGH] - s.intervals[other, LOW]
        fall = s.intervals[other, HIGH] - s.intervals[one, LOW]
        high, low = (one, other) if rise >= fall else (other, one)
        if _margin(s, low, LOW) >= _margin(s, high, HIGH):
            _tighten(s, low, LOW)
        else:
            _tighten(s, high, HIGH)


@inline
def _tighten_for_reaction(s: Rejection, channel: int, site: int) -> None:
    """Tighten the end that is loosest for its count. A plain reaction's bound reads no low end."""
    tables, loosest, loosest_end, looseness = s.tables, NONE, HIGH, 0.0
    is_netted_now = s.pairs[channel, ROLE] and all_reach_theta(s, site, channel)
    both_ends = s.channels[channel, tb.GENERAL] or is_netted_now
    for at in row(tables.reads, channel, 1):
        pool = site * tables.species + tables.reads[at]
        for end in range(LOW if both_ends else HIGH, HIGH + 1):
            share = _margin(s, pool, end) / (s.pools[pool, COUNT] + 0.5)
            if share > looseness:
                loosest, loosest_end, looseness = pool, end, share
    if loosest != NONE:
        _tighten(s, loosest, loosest_end)


@on_demand
def tighten_for_entry(s: Rejection, entry: int) -> None:
    """Tighten what most likely made a trial in the tree fail."""
    tables = s.tables
    place = quotient(entry, len(s.channels))
    channel = entry - place * len(s.channels)
    site, across = ends_of(s, place, channel)
    if channel < tables.hop_channels:
        pool = site * tables.species + s.channels[channel, tb.READ_1]
        if s.pairs[channel, ROLE]:
            _tighten_for_edge(s, pool, pool + (across - site) * tables.species)
        else:
            _tighten(s, pool, HIGH)
    else:
        _tighten_for_reaction(s, channel, site)
    if tables.coupled[channel] and not s.pairs[channel, ROLE]:
        tighten_for_law(s, channel, place)
    for other in range(len(s.channels) if tables.couplings and s.pairs[channel, ROLE] else 0):
        if tables.coupled[other] and tables.leaders[other] == channel:
            tighten_for_law(s, other, place if other == channel else place_back(s, place, across))
    if tables.timed[channel]:
        s.tuning.time_waste += s.tuning.period
        if s.tuning.time_waste > TUNING_PERIOD + TIME_WASTE * tables.timed_channels * tables.sites:
            renew_lookahead(s, 0.5)
    # Rounding up wastes trials too, once the rates have fallen far below the scale.
    s.tuning.waste += s.tuning.period
    coarse = s.tree.total < min(COARSE_TOTAL, COARSE_WEIGHT * len(s.tree.weights))
    if coarse and s.tuning.waste > SCALE_WASTE * len(s.tree.weights):
        s.stale = 1


@inline
def is_wasteful(s: Rejection, rejections: int) -> bool:
    """Whether these rejections came with too few events. If that goes on, the mode is reviewed."""
    wasteful = s.events - s.tuning.last_events < rejections * s.tuning.least_yield
    if s.plan.mode == FULL_RANGE and not wasteful:  # it judges single blocks, so a few are chance
        s.tuning.open_waste = max(s.tuning.open_waste - rejections, 0)
    elif wasteful and s.plan.mode:
        s.tuning.open_waste += rejections
        if s.tuning.open_waste > SCALE_WASTE * len(s.tree.weights) + 64 * TUNING_PERIOD:
            s.stale, s.plan.penalty = 1, min(2.0 * s.plan.penalty, 1024.0)
    s.tuning.last_events = s.events
    return wasteful


@inline
def tune_after_rejection(s: Rejection) -> None:
    """Tighten an interval for the last trial, and start the countdown again."""
    if s.plan.mode == FULL_RANGE:
        s.tuning.countdown = TUNING_PERIOD
        return
    wasteful = is_wasteful(s, s.tuning.period) and s.trial.entry != NONE
    usual = IN_STRIDES if s.tables.strides and s.paired else TUNING_PERIOD
    s.tuning.countdown = s.tuning.period = SHORT_PERIOD if wasteful else usual
    if s.trial.entry == NONE:
        tighten_for_listed_hop(s, s.trial.source)
    else:
        tighten_for_entry(s, s.trial.entry)
