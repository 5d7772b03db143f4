"""Keep the active tree, which holds only what can fire. It suits a large space that is near rest.

A unit is one of these, and has a slot in the tree while its rate is above 0:

- a pool, with all its channels of the first order. One that is in proportion to `neighbours` of a
  species belongs to that species' pools, which try it along their edges;
- a channel of order 0, in all sites together;
- any other entry.

There are no intervals. A change of a count sets the rates of its own site's units, and no others.
The tree learns of that only after a group of trials, so that those can be searched for together.
Until then a fall leaves a bound that is too high, and a rise is kept in a short list beside it.
"""

import numpy as np

from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.weights import to_weight
from thetasweep.kernels.algorithms.rejection.state import BLOCK, SLOT, ActiveTree, Rejection
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.changed_pools import note_change
from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.space import sides
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lowering.lowered import LoweredModel, ragged
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.memory import aligned_zeros
from thetasweep.kernels.process.rates import gross_rate, is_idle, rate_constant

FEWEST_SITES, MOST_SLOTS = 1000, 2**18
OF_POOL, EVERYWHERE, OF_SITE = range(3)  # the kinds of channel, by their units
UNIT, COPIES, WEIGHT, BOUND = range(4)  # the columns of a slot. The last includes recent rises
COARSE = 2**24  # a total of the weights below which a new scale is due


def allocate(own: ActiveTree, model: LoweredModel) -> None:
    """It is left empty for a model that it cannot serve."""
    tables, channels = model.tables, model.channels
    is_linear = tables.linear_in != NONE
    if tables.sites < FEWEST_SITES or tables.timed_channels or tables.couplings > is_linear.sum():
        return
    kinds = np.where(channels[:, tb.MASK_1], OF_POOL, EVERYWHERE)
    kinds[channels[:, tb.GENERAL] | channels[:, tb.MASK_2] != 0] = OF_SITE
    kinds[is_linear] = OF_POOL
    owners = channels[:, tb.READ_1].copy()
    owners[is_linear] = tables.gathers[tables.linear_in[is_linear], tb.GATHER_SPECIES]
    of_pool, readers, species = kinds == OF_POOL, tables.exact_readers, range(tables.species)
    own.kinds, own.apart = kinds.astype(np.uint8), np.flatnonzero(~of_pool).astype(np.int32)
    owners[1::2][channels[1::2, tb.DIRECTION] == tb.ALONG] = NONE  # the first hop has all the links
    own.owned = ragged(np.flatnonzero(of_pool & (owners == s)) for s in species)
    own.readers = ragged(
        [c for c in readers[readers[s] : readers[s + 1]] if kinds[c] == OF_SITE] for s in species
    )
    slots = min(max(tables.sites, 64), MOST_SLOTS)
    own.nodes, own.first_entry = sum_tree.allocate(slots)
    own.slots, own.recent = aligned_zeros((slots, 4), np.int32), np.zeros((BLOCK, 3), np.int32)
    own.free, own.first_units = np.zeros((2, slots), np.int32)
    own.rates, own.greatest = np.zeros(slots), np.zeros(len(channels))
    own.caps, own.shares = np.zeros(tables.species, np.int32), np.zeros(BLOCK)


@inline
def copy_rate(s: Rejection, channel: int, site: int) -> float:
    """That at which one copy in a pool tries one of its channels."""
    if s.tables.coupled[channel]:
        return s.active_tree.greatest[channel] * len(sides(s.tables, site))
    return rate_constant(s.values, s.channels, channel, site)


@inline
def pool_rate(s: Rejection, site: int, species: int) -> float:
    count, rate = s.pools[site * s.tables.species + species, COUNT], 0.0
    for at in row(s.active_tree.owned, species, 1):
        rate += copy_rate(s, s.active_tree.owned[at], site) if count else 0.0
    return rate * count


@routine
def entry_rate(s: Rejection, channel: int, site: int) -> float:
    if s.active_tree.kinds[channel] == EVERYWHERE:
        return 0.0 if site else s.active_tree.greatest[channel] * s.tables.sites
    return 0.0 if is_idle(s, site, channel) else gross_rate(s, channel, site, s.time)


@inline
def weigh(s: Rejection, slot: int, weight: int) -> None:
    own = s.active_tree
    change = weight - own.slots[slot, WEIGHT]
    own.slots[slot, WEIGHT] = own.slots[slot, BOUND] = weight
    own.total += change
    sum_tree.add(own.nodes, own.first_entry, slot, change)


@routine
def update_tree(s: Rejection) -> None:
    own = s.active_tree
    for index in range(own.recent_count):
        weigh(s, own.recent[index, 0], to_weight(own.rates[own.recent[index, 0]], s.scale))
    own.recent_count = own.risen = s.tree.searched = 0


@routine
def rescale(s: Rejection) -> float:
    """Weigh every slot again. Returns the total rate."""
    own, rate = s.active_tree, 0.0
    for slot in range(own.size):
        rate += own.rates[slot]
    s.scale, s.stale = sum_tree.TARGET_TOTAL / max(rate, 1e-250), s.stale | (not rate < INF)
    for slot in range(own.size if rate < INF else 0):
        weigh(s, slot, to_weight(own.rates[slot], s.scale))
    own.recent_count = own.risen = s.tree.searched = 0
    s.batch.effort += own.size
    return rate


@inline
def set_slot(s: Rejection, unit: int, slot: int) -> None:
    """A pool's unit is its number, and an entry's the complement of its own."""
    if unit >= 0:
        s.pools[unit, SLOT] = slot
    else:
        s.tree.weights[~unit] = slot


@routine
def set_rate(s: Rejection, unit: int, rate: float) -> None:
    own, slot = s.active_tree, s.pools[unit, SLOT] if unit >= 0 else s.tree.weights[~unit]
    if slot == NONE:
        if not rate > 0:
            return
        if own.vacant:
            own.vacant -= 1
            slot = own.free[own.vacant]
        elif own.size < len(own.slots):
            slot, own.size = own.size, own.size + 1
        else:
            s.stale = 1
            return
        own.slots[slot, UNIT] = unit
    elif not rate > 0:
        own.free[own.vacant], own.vacant = slot, own.vacant + 1
    set_slot(s, unit, slot if rate > 0 else NONE)
    own.rates[slot], own.slots[slot, COPIES] = rate, s.pools[max(unit, 0), COUNT]
    old = own.slots[slot, BOUND]
    new = max(to_weight(rate, s.scale), old)
    if own.total + own.risen + new > sum_tree.MAX_TOTAL:
        rescale(s)
        return
    at, own.slots[slot, BOUND] = own.recent_count, new
    own.recent[at, 0], own.recent[at, 1], own.recent[at, 2] = slot, old, new
    own.recent_count, own.risen = at + 1, own.risen + new - old
    if own.recent_count == BLOCK:
        update_tree(s)


@on_demand
def follow_pool(s: Rejection, site: int, species: int) -> None:
    own, pool = s.active_tree, site * s.tables.species + species
    note_change(s, pool)
    s.stale |= s.pools[pool, COUNT] > min(own.caps[species], s.ceilings[species])
    if own.owned[species] < own.owned[species + 1]:
        set_rate(s, pool, pool_rate(s, site, species))
    for at in row(own.readers, species, 1):
        channel = own.readers[at]
        set_rate(s, ~(site * len(s.channels) + channel), entry_rate(s, channel, site))
