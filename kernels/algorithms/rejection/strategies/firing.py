"""Accept or reject any one trial, fire it, and update what depends on the changed counts."""

from thetasweep.kernels.algorithms.rejection.bounds.active_units import follow_pool
from thetasweep.kernels.algorithms.rejection.bounds.coupled_laws import follow_for_laws
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import inner_range, set_fast_range
from thetasweep.kernels.algorithms.rejection.bounds.pairs import general_firings
from thetasweep.kernels.algorithms.rejection.bounds.particles import is_tombstone, relist
from thetasweep.kernels.algorithms.rejection.bounds.weights import recentre
from thetasweep.kernels.algorithms.rejection.state import IN_THE_LIST, NO_INTERVALS, ROLE, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.strategies.netted_tree import decide_plain_pair
from thetasweep.kernels.algorithms.rejection.tuning import GROWTH
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import fail, quotient, row
from thetasweep.kernels.core.space import changed_pool
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import prefetch
from thetasweep.kernels.process.firing import prepare_firing
from thetasweep.kernels.process.rates import changes_nothing, gross_rate, product_at, rate_constant
from thetasweep.kernels.process.watch import notice, outside_watch_range

_SLOW_REJECTION = 2  # a rejection outside the fast loops counts as so many, for tuning


@routine
def follow_count(s: Rejection, pool: int) -> None:
    """Update what depends on a count that may have left its watch range or its intervals."""
    count, site = s.pools[pool, COUNT], quotient(pool, s.tables.species)
    if count < 0:  # it has wrapped
        fail(s, st.OVERFLOW, pool - site * s.tables.species, site, 0.0)
        return
    if (s.tables.watches or len(s.tables.levels)) and outside_watch_range(s, pool):
        notice(s, pool)
    if s.plan.mode == NO_INTERVALS:
        follow_pool(s, site, pool - site * s.tables.species)
        return
    # On a large lattice each of these misses the cache, so they are fetched together.
    entry = (site + 1) * len(s.channels) - 1
    prefetch(s.intervals, (pool, 0))
    prefetch(s.tuning.widths, (pool, 0))
    prefetch(s.tree.weights, entry)
    prefetch(s.tree.nodes, ((s.tree.first_entry + entry - 1) >> 4, 0))
    prefetch(s.tree.nodes, ((s.tree.first_entry + entry - 17) >> 8, 0))
    for_laws = s.law_intervals
    if len(for_laws) and not for_laws[pool, LOW] <= count <= for_laws[pool, HIGH]:
        follow_for_laws(s, pool)
    if s.intervals[pool, LOW] <= count <= s.intervals[pool, HIGH]:
        set_fast_range(s, pool)
        low, high = inner_range(s, pool)
        if not low <= count <= high and s.tuning.due_count < len(s.tuning.due):
            s.tuning.due[s.tuning.due_count], s.tuning.due_count = pool, s.tuning.due_count + 1
    elif count > s.ceilings[pool - site * s.tables.species]:
        s.stale = 1
    else:
        recentre(s, pool, LOW if count < s.intervals[pool, LOW] else HIGH, GROWTH)


@inline
def follow_if_out_of_range(s: Rejection, pool: int) -> None:
    if trials.is_out_of_range(s.pools, pool, s.pools[pool, COUNT]):
        follow_count(s, pool)


@routine
def fire(s: Rejection, channel: int, site: int, across: int, firings: int) -> None:
    changes, special = s.tables.changes, s.tables.special[channel]
    if special:
        prepare_firing(s, channel, site)
    if len(s.tallies):
        s.tallies[channel] += 1
    for at in row(changes, channel, 2):
        pool = changed_pool(s, at, site, across)
        change = s.firing[at] if special else (firings * changes[at + 1]) & ~s.pools[pool, HELD]
        s.pools[pool, COUNT] += change
        if s.list.has[changes[at]]:
            relist(s, pool, change)
    s.events += 1
    for at in row(changes, channel, 2):
        follow_if_out_of_range(s, changed_pool(s, at, site, across))


@on_demand
def try_listed_reaction(s: Rejection) -> None:
    """A trial of the first-order reactions that are drawn from the particle list."""
    tables, item, last = s.tables, int(s.trial.leftover), s.list.size - 1
    if item > last or is_tombstone(s, item, s.list.items[item]):
        return
    pool, rate = s.list.items[item], (s.trial.leftover - item) * s.list.reaction_share * s.list.rate
    site = quotient(pool, tables.species)
    for at in row(tables.exact_readers, pool - site * tables.species, 1):
        channel = tables.exact_readers[at]
        if s.pairs[channel, ROLE] == IN_THE_LIST:
            rate -= rate_constant(s.values, s.channels, channel, site)
            if rate < 0:
                if not changes_nothing(s, site, channel):
                    # `relist` looks for the particle at the end of the list.
                    s.list.items[item], s.list.items[last] = s.list.items[last], pool
                    fire(s, channel, site, site, 1)
                return


@on_demand
def decide_pair(s: Rejection, channel: int, place: int) -> int:
    if s.channels[channel, tb.GENERAL] or (len(s.may_shorten) and s.may_shorten[s.trial.entry]):
        return general_firings(s, channel, place)
    return decide_plain_pair(s, channel, place)


@inline
def decide(s: Rejection) -> None:
    """Fire or reject a trial in the tree that the fast loops cannot decide."""
    place = quotient(s.trial.entry, len(s.channels))
    channel = s.trial.entry - place * len(s.channels)
    site, across = trials.ends_of_trial(s, s.block.cursor - 1, place, channel)
    losses, gains = site * s.tables.species, across * s.tables.species
    if s.pairs[channel, ROLE]:
        firings = decide_pair(s, channel, place)
    else:
        constant = rate_constant(s.values, s.channels, channel, place) * s.scale
        firings = s.trial.leftover < constant * product_at(s, channel, losses, gains)
        if s.tables.coupled[channel] or (s.channels[channel, tb.GENERAL] and not firings):
            firings = s.trial.leftover < gross_rate(s, channel, place, s.time) * s.scale
    if firings:
        fire(s, channel, site, across, firings)
    else:
        s.tuning.countdown -= _SLOW_REJECTION
