"""Keep the particle list, from which hops are drawn while they far outnumber reactions.

Each particle of a listed species is one item, which holds its pool. A hop is a uniform draw of an
item and a direction. It is sometimes rejected if its species diffuses more slowly than the fastest.
A reaction of the first order may be drawn in the same way. A hop at low counts then changes no
weight in the tree. Listed hops are never netted into strides.

The paper's netting would reject most draws at high counts. But suppose that the intervals of a pool
and its neighbours all lie at or above some base that reaches Θ. Then the pool's hops are no faster
than those of its count less that base, so only the particles above the base are listed.

When a particle is lost other than by its own hop, its item is not searched for. The pool gains a
tombstone instead. A pool's items are interchangeable, so one drawn from a pool with m listed
particles and g tombstones is a tombstone with probability g / (m + g). It is then dropped, and
nothing fires. Each listed particle therefore still hops at exactly its rate.
"""

from thetasweep.kernels.algorithms.rejection.state import BASE, EXACT_UP_TO, TOMBSTONES, Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient, site_kind_of, species_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.expressions.intervals import LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.netting import is_netted, matched
from thetasweep.kernels.process.rates import hop_by_law, rate_constant

RECENT = 2  # the last items of the list are searched, before a tombstone is made


def capacity(pools: int) -> int:
    """The most items that a list may hold. Memory is used only as far as it fills."""
    return min(max(2**22, 32 * pools), 2**28)


@inline
def is_listed(s: Rejection, pool: int) -> bool:
    return s.list.has[species_of(s.pools[pool, st.KIND])] != 0


@inline
def is_listed_hop(s: Rejection, channel: int) -> bool:
    return channel < s.tables.hop_channels and s.list.has[s.channels[channel, tb.READ_1]] != 0


@inline
def beside(s: Rejection, pool: int, direction: int) -> int:
    """The same species' pool in a neighbour, or the pool itself if there is none."""
    return pool + s.tables.pool_offsets[site_kind_of(s.pools[pool, st.KIND]), direction]


@inline
def base_of(s: Rejection, pool: int) -> int:
    base, up_to = s.intervals[pool, LOW], s.pools[pool, EXACT_UP_TO]
    for direction in range(s.tables.directions if is_netted(base, up_to) else 0):
        base = min(base, s.intervals[beside(s, pool, direction), LOW])
    return base if is_netted(base, up_to) else 0


@inline
def _drop(s: Rejection, item: int) -> None:
    s.list.size -= 1
    s.list.items[item] = s.list.items[s.list.size]


@inline
def relist(s: Rejection, pool: int, change: int) -> None:
    """Follow a change in a listed pool's particles above its base, other than by a hop."""
    for item in range(max(s.list.size - RECENT, 0) if change == -1 else s.list.size, s.list.size):
        if s.list.items[item] == pool:  # as when a pair that has just parted binds again
            _drop(s, item)
            return
    new = max(change - s.pools[pool, TOMBSTONES], 0)
    s.pools[pool, TOMBSTONES] += new - change
    if s.list.size + new > len(s.list.items):
        s.stale = 1
        return
    for item in range(s.list.size, s.list.size + new):
        s.list.items[item] = pool
    s.list.size += new


@on_demand
def rebase(s: Rejection, pool: int) -> None:
    """Follow a change in the low end of a listed pool's interval."""
    for direction in range(-1, s.tables.directions):
        other = pool if direction < 0 else beside(s, pool, direction)
        base = base_of(s, other)
        relist(s, other, s.pools[other, BASE] - base)
        s.pools[other, BASE] = base


@inline
def edge_share(s: Rejection, pool: int, direction: int, time: float) -> float:
    """The rate of a hop, as a share of the rate at which the list proposes it."""
    tables, species = s.tables, species_of(s.pools[pool, st.KIND])
    hop, site = tables.hops[tables.hops[species]] + direction, quotient(pool, tables.species)
    rate = rate_constant(s.values, s.channels, hop, site)
    if tables.coupled[hop] and rate > s.values[s.channels[hop, tb.RATE_AT] + tables.places + site]:
        rate = hop_by_law(s, hop, site, time)
    return rate * tables.directions / s.list.rate


@routine
def fill_list(s: Rejection) -> None:
    pools, stride, s.list.size = s.pools, s.tables.species, 0
    for species in range(stride):
        for pool in range(species, len(pools) if s.list.has[species] else 0, stride):
            pools[pool, BASE], pools[pool, TOMBSTONES] = base_of(s, pool), 0
            relist(s, pool, pools[pool, COUNT] - pools[pool, BASE])


@inline
def is_tombstone(s: Rejection, item: int, pool: int) -> bool:
    """Decide at random whether a drawn item is a tombstone, and drop it if so."""
    tombstones, listed = s.pools[pool, TOMBSTONES], s.pools[pool, COUNT] - s.pools[pool, BASE]
    if tombstones and uniform(s.stream) * (listed + tombstones) < tombstones:
        s.pools[pool, TOMBSTONES] -= 1
        _drop(s, item)
        return True
    return False


@inline
def try_general_hop(s: Rejection, item: int, source: int, target: int, direction: int) -> bool:
    """Try a drawn hop that may meet a tombstone or a held pool. Returns whether it fired."""
    pools = s.pools
    a, b = pools[source, COUNT], pools[target, COUNT]
    listed = a - pools[source, BASE]
    is_void = source == target or pools[source, HELD] & pools[target, HELD]
    if is_tombstone(s, item, source) or is_void:
        return False
    if s.list.thinned:
        net = a - matched(a, b, pools[source, EXACT_UP_TO])
        share = edge_share(s, source, direction, s.time)
        if uniform(s.stream) * listed >= net * share:
            s.tuning.countdown -= 1
            return False
    pools[source, COUNT] -= 1 & ~pools[source, HELD]
    pools[target, COUNT] += 1 & ~pools[target, HELD]
    if pools[source, HELD]:
        relist(s, target, 1)
    elif pools[target, HELD]:
        _drop(s, item)
    else:
        s.list.items[item] = target
    return True
