"""The tree's weights. Each is at least its entry's rate, while counts stay in their intervals.

A weight is recomputed only when a count leaves its interval, or the lookahead ends. The process is
exact for any intervals, and `tuning` sets their widths for speed.
"""

from thetasweep.kernels.algorithms.rejection import state as rs
from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import (
    FEW_COPIES,
    LEAST_WIDTH,
    MANY_READERS,
    UNTRIED,
    first_width,
    general_bound,
    readers_of,
    set_interval,
    width_unit,
)
from thetasweep.kernels.algorithms.rejection.bounds.pairs import pair_bound
from thetasweep.kernels.algorithms.rejection.bounds.particles import is_listed_hop, rebase
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient, row
from thetasweep.kernels.core.space import ends_of, links, neighbour, place_back
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.rates import is_idle, plain_product, rate_constant

_MARGIN = 1.0 + 2.0**-40  # more than the rounding of a bound, and of the scale


@inline
def _hop_bound(s: Rejection, channel: int, place: int, source: int, target: int) -> float:
    pools = s.pools
    idle = (source == target) | (pools[source, st.HELD] & pools[target, st.HELD] != 0)
    most = 0 if idle else s.intervals[source, HIGH]
    return rate_constant(s.values, s.channels, channel, place) * most


@inline
def _reaction_bound(s: Rejection, channel: int, site: int) -> float:
    channels, base = s.channels, site * s.tables.species
    if s.pairs[channel, rs.ROLE]:
        return 0.0 if s.pairs[channel, rs.ROLE] == rs.IN_THE_LIST else pair_bound(s, channel, site)
    if channels[channel, tb.GENERAL]:
        return general_bound(s, channel, site)
    if s.pools[base + channels[channel, tb.CHANGE_1], st.HELD] and is_idle(s, site, channel):
        return 0.0
    a = s.intervals[base + channels[channel, tb.READ_1], HIGH]
    b = s.intervals[base + channels[channel, tb.READ_2], HIGH]
    return rate_constant(s.values, channels, channel, site) * plain_product(channels, channel, a, b)


@inline
def is_bundled(s: Rejection, hop: int) -> bool:
    """Whether all the links of a site share one entry, so that a hub costs no more than a leaf."""
    has_links = s.channels[hop, tb.DIRECTION] == tb.ALONG
    return has_links and not s.pairs[hop, rs.ROLE] and not s.tables.coupled[hop]


@inline
def bundled_bound(s: Rejection, hop: int, place: int, site: int) -> float:
    """The bound of all a site's links together, or of the one link that is at `place`."""
    most = s.intervals[site * s.tables.species + s.channels[hop, tb.READ_1], HIGH]
    return rate_constant(s.values, s.channels, hop, place) * most


@routine
def entry_bound(s: Rejection, channel: int, place: int) -> float:
    tables, species = s.tables, s.channels[channel, tb.READ_1]
    direction, is_site = s.channels[channel, tb.DIRECTION], place < s.tables.sites
    if is_bundled(s, channel):
        return bundled_bound(s, channel, place, place) if is_site else 0.0
    if (direction == tb.ALONG) == is_site:
        return 0.0
    if direction == tb.STAY:
        return _reaction_bound(s, channel, place)
    if s.pairs[channel, rs.ROLE]:
        return pair_bound(s, channel, place)
    site, across = ends_of(s, place, channel)
    source, target = site * tables.species + species, across * tables.species + species
    return _hop_bound(s, channel, place, source, target)


@inline
def to_weight(bound: float, scale: float) -> int:
    """A bound as an integer, rounded up so that no rate is too small to have its share."""
    return int(min(bound * scale * _MARGIN, 2.0**32)) + (bound > 0)


@inline
def is_served_by_list(s: Rejection, channel: int) -> bool:
    return is_listed_hop(s, channel) or s.pairs[channel, rs.ROLE] == rs.IN_THE_LIST


@inline
def _needs_copies(s: Rejection, channel: int) -> bool:
    """Whether its bound is 0 where the first pool that it reads must be empty."""
    return s.channels[channel, tb.MASK_1] != 0 and not (s.paired or s.channels[channel, tb.GENERAL])


@routine
def set_weights(s: Rejection, scale: float) -> int:
    """Weigh each entry that is not listed or, at a scale of 0, add up their bounds.

    Returns whether any has one.
    """
    tables, channels, found = s.tables, len(s.channels), False
    clears = scale > 0 and (s.tree.total > 0 or len(s.active_tree.apart) > 0)
    has_any, skips_empty_sites = clears, not clears
    for channel in range(channels):
        s.plan.bound_sums[channel] = s.plan.bound_sums[channel] if scale else 0.0
        has_any |= not is_served_by_list(s, channel)
        skips_empty_sites &= _needs_copies(s, channel)
    for place in range(tables.places if has_any else 0):
        is_site, first = place < tables.sites, place * tables.species
        is_empty = skips_empty_sites and is_site
        for pool in range(first, first + tables.species * is_empty):
            is_empty &= s.intervals[pool, HIGH] == 0
        for channel in range(0 if is_empty else channels if is_site else tables.hop_channels):
            pool = first + s.channels[channel, tb.READ_1]
            lacks = is_site and _needs_copies(s, channel) and not s.intervals[pool, HIGH]
            bound = (
                0.0 if lacks or is_served_by_list(s, channel) else entry_bound(s, channel, place)
            )
            found |= bound > 0
            if scale:
                s.tree.weights[place * channels + channel] = to_weight(bound, scale)
            else:
                s.plan.bound_sums[channel] += bound
    return found


@inline
def build_tree(s: Rejection) -> None:
    if set_weights(s, s.scale) or s.tree.total:
        s.tree.total = sum_tree.build(s.tree.nodes, s.tree.first_entry, s.tree.weights)
    s.tree.searched = 0


@inline
def reweigh(s: Rejection, channel: int, place: int, bound: float) -> None:
    entry, weight = place * len(s.channels) + channel, to_weight(bound, s.scale)
    change = weight - s.tree.weights[entry]
    if s.tree.total + change > sum_tree.MAX_TOTAL:
        s.stale |= rs.OUT_OF_SCALE
    elif change:
        s.tree.weights[entry] = weight
        s.tree.total, s.tree.searched = s.tree.total + change, NONE
        sum_tree.add(s.tree.nodes, s.tree.first_entry, entry, change)


@routine
def reweigh_entry(s: Rejection, channel: int, place: int) -> None:
    """Recompute an entry's weight, or its pair's if it has one."""
    if s.pairs[channel, rs.ROLE] == rs.CARRIED:
        place = place_back(s, place, ends_of(s, place, channel)[1])
        channel = s.tables.leaders[channel]
    reweigh(s, channel, place, entry_bound(s, channel, place))


@on_demand
def reweigh_links(s: Rejection, hop: int, site: int) -> None:
    """Recompute the weights of the explicit edges on which this hop leaves a site."""
    tables = s.tables
    if is_bundled(s, hop):
        if not hop & 1:
            reweigh(s, hop, site, bundled_bound(s, hop, site, site))
        return
    for link in links(tables, site):
        if tables.link_arcs[link] & 1 == hop & 1:
            reweigh_entry(s, hop, tables.sites + (tables.link_arcs[link] >> 1))
    s.batch.effort += len(links(tables, site))


@on_demand
def reweigh_edge(s: Rejection, hop: int, site: int) -> None:
    """A pair of hops on a lattice has its entry in the site that its leader leaves."""
    other = neighbour(s, site, hop)
    if s.channels[hop, tb.DIRECTION] == tb.ALONG:
        reweigh_links(s, hop, site)
    elif other != site:
        leader, home = (hop, site) if s.pairs[hop, rs.ROLE] == rs.LEADER else (hop ^ 1, other)
        reweigh(s, leader, home, pair_bound(s, leader, home))


@inline
def _scale_width(s: Rejection, pool: int, end: int, factor: float) -> None:
    count = s.pools[pool, COUNT]
    if s.tuning.widths[pool, HIGH] == UNTRIED:
        s.tuning.widths[pool, LOW] = s.tuning.widths[pool, HIGH] = first_width(s, count)
        return
    per_unit = 1.0 / width_unit(s, count)
    width = max(s.tuning.widths[pool, end] * factor, LEAST_WIDTH * per_unit)
    s.tuning.widths[pool, end] = min(width, (16.0 + count) * per_unit)
    # A falling count has to leave its interval now and then, or its high end would lag far behind.
    high = s.tuning.widths[pool, HIGH]
    s.tuning.widths[pool, LOW] = min(s.tuning.widths[pool, LOW], 2.0 * high + min(per_unit, high))


@routine
def recentre(s: Rejection, pool: int, end: int, factor: float) -> None:
    """Scale the width at one end, move the interval to the count, and reweigh what reads it.

    A factor of 0 shrinks the interval to the count, even in the mode ZERO_ONE.
    """
    tables, stride = s.tables, s.tables.species
    if factor > 1 and readers_of(s, pool) > MANY_READERS:
        s.tuning.widths[pool, end] += 0.25 / width_unit(s, s.pools[pool, COUNT])
    if s.tuning.widths[pool, HIGH] != UNTRIED or s.pools[pool, COUNT] >= FEW_COPIES:
        _scale_width(s, pool, end, factor)
    s.tuning.exits += 1
    set_interval(s, pool, factor > 0 or not s.plan.mode)
    site, readers = quotient(pool, stride), tables.readers if s.nets else tables.exact_readers
    species = pool - site * stride
    for at in row(readers, species, 1):
        if s.pairs[readers[at], rs.ROLE] < rs.CARRIED:
            reweigh(s, readers[at], site, _reaction_bound(s, readers[at], site))
    for at in row(tables.guarded_hops, species, 1):
        hop = tables.guarded_hops[at]
        if s.pairs[hop, rs.ROLE] and not s.list.has[s.channels[hop, tb.READ_1]]:
            reweigh_edge(s, hop, site)
    if not s.list.has[species]:
        for at in row(tables.hops, species, 1):
            hop = tables.hops[at]
            if s.channels[hop, tb.DIRECTION] == tb.ALONG:
                reweigh_links(s, hop, site)
            elif s.pairs[hop, rs.ROLE]:
                reweigh_edge(s, hop, site)
            else:
                across = neighbour(s, site, hop) * stride + species
                reweigh(s, hop, site, _hop_bound(s, hop, site, pool, across))
    elif s.exact_up_to[species] < tb.MAX_COUNT:
        rebase(s, pool)
    s.batch.effort += 8 + readers[species + 1] - readers[species]
