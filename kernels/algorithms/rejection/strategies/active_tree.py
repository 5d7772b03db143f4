"""The active tree's strategy: the direct method over the units of `active_units`.

Its work follows the events and not the sites, from the start of a run to its end.
"""

from thetasweep.kernels.algorithms.rejection import state as rs
from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.active_units import (
    COARSE,
    COPIES,
    EVERYWHERE,
    UNIT,
    copy_rate,
    entry_rate,
    pool_rate,
    rescale,
    set_rate,
    set_slot,
    update_tree,
    weigh,
)
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import above_highest
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.strategies.firing import fire
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.changed_pools import track_changes
from thetasweep.kernels.core.helpers import INF, inside, last_time, quotient, row
from thetasweep.kernels.core.space import links, neighbour, outward_weight, sides, site_beyond
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import prefetch
from thetasweep.kernels.process.constants import pick_link
from thetasweep.kernels.process.rates import changes_nothing, plain_product, rate_constant

_GROUP = 31  # the most trials that are searched for ahead of the next


@on_demand
def clear(s: Rejection) -> None:
    own = s.active_tree
    for slot in range(own.size):
        set_slot(s, own.slots[slot, UNIT], NONE)
        weigh(s, slot, 0)
    own.size = own.vacant = own.recent_count = own.risen = 0


@routine
def find_greatest(s: Rejection, channel: int) -> float:
    """The most that a channel's rate can be: in a site or, for one copy, along an edge."""
    tables, program, most = s.tables, s.tables.coefficients[channel], 0.0
    if program == NONE:
        for site in range(tables.sites if s.channels[channel, tb.RATE_STEP] else 1):
            most = max(most, rate_constant(s.values, s.channels, channel, site))
        return most
    for site in range(tables.sites if tables.programs[program, tb.BY_SITE] else 1):
        if inside(tables, site) or not site:
            value = evaluate(s, program, site, s.time)
            most = max(most, value if value >= 0 else INF)
    heaviest = 0.0 if len(tables.link_weights) else 1.0
    for link in range(len(tables.link_weights)):
        heaviest = max(heaviest, tables.link_weights[link])
    if not s.channels[channel, tb.MASK_1]:
        return most * heaviest
    reactant = s.channels[channel, tb.READ_1]
    s.active_tree.caps[reactant] = above_highest(s, reactant)
    return most * heaviest * s.active_tree.caps[reactant]


@routine
def find_units(s: Rejection) -> int:
    """List those that are active. Returns how many, or NONE if the other strategies suit better."""
    own, tables, found = s.active_tree, s.tables, 0
    room = s.plan.costs[rs.ACTIVE_COPIES] * tables.sites
    for species in range(tables.species):
        own.caps[species] = tb.MAX_COUNT
    for channel in range(len(s.channels)):
        if own.kinds[channel] == EVERYWHERE or tables.coupled[channel]:
            own.greatest[channel] = find_greatest(s, channel)
            room = room if own.greatest[channel] < INF else 0.0
    for site in range(tables.sites):
        for index in range(tables.species + len(own.apart)):
            if index < tables.species:
                unit = site * tables.species + index
                copies = s.pools[unit, COUNT] * (own.owned[index] < own.owned[index + 1])
            else:
                channel = own.apart[index - tables.species]
                unit = ~(site * len(s.channels) + channel)
                copies = entry_rate(s, channel, site) > 0
            set_slot(s, unit, NONE)
            room -= copies
            if room <= 0 or found == len(own.slots):
                return NONE
            own.first_units[found], found = unit, found + (copies > 0)
    return found


@on_demand
def prepare(s: Rejection, is_fresh: int) -> int:
    """Returns whether this strategy is to be used."""
    own, tables, stride = s.active_tree, s.tables, s.tables.species
    is_undone = is_fresh and s.undo_point
    if not is_undone:
        own.first_count = find_units(s)
        if own.first_count == NONE:
            return 0
    s.scale = 0.0
    for index in range(own.first_count):
        unit = own.first_units[index]
        if unit >= 0:
            set_rate(s, unit, pool_rate(s, quotient(unit, stride), unit % stride))
        else:
            site = quotient(~unit, len(s.channels))
            set_rate(s, unit, entry_rate(s, ~unit - site * len(s.channels), site))
    rate, left = rescale(s), last_time(s) - s.time
    # The particle list is quicker, once there are enough hops to pay for its start.
    hops = rate * left * s.plan.costs[rs.IN_LIST] if len(s.list.items) else 0.0
    if not (rate < INF and hops <= s.plan.costs[rs.ACTIVE_COPIES] * tables.sites):
        clear(s)
        return 0
    if not is_undone:
        for pool in range(len(s.pools)):  # so that every change is followed
            s.pools[pool, rs.FAST_LOW], s.pools[pool, rs.FAST_HIGH] = 1, 0
        track_changes(s, is_fresh)
        s.batch.effort += len(s.pools)
    return 1


@inline
def _try_edge(s: Rejection, channel: int, site: int, leftover: float, share: float) -> None:
    tables, edges = s.tables, sides(s.tables, site)
    side = edges.start + int(share * len(edges))
    other = site_beyond(tables, site, side)
    count = s.pools[other * tables.species + s.channels[channel, tb.READ_1], COUNT]
    weight = outward_weight(tables, site, other, side)
    factor = plain_product(s.channels, channel, count, 0) * weight
    if factor:
        rate = factor * evaluate(s, tables.coefficients[channel], other, s.time) * len(edges)
        if leftover < rate and not changes_nothing(s, other, channel):
            fire(s, channel, other, other, 1)


@inline
def _try_pool(s: Rejection, pool: int, leftover: float, share: float) -> None:
    """`leftover` is one copy's."""
    own, site = s.active_tree, quotient(pool, s.tables.species)
    species = pool - site * s.tables.species
    for at in row(own.owned, species, 1):
        channel = own.owned[at]
        rate = copy_rate(s, channel, site)
        if leftover < rate:
            if s.tables.coupled[channel]:
                _try_edge(s, channel, site, leftover, share)
            elif s.channels[channel, tb.DIRECTION] == tb.ALONG:
                fire(s, channel, site, pick_link(s, species, site, share), 1)
            elif not changes_nothing(s, site, channel):
                fire(s, channel, site, neighbour(s, site, channel), 1)
            return
        leftover -= rate


@inline
def _try_entry(s: Rejection, entry: int, leftover: float, share: float) -> None:
    site = quotient(entry, len(s.channels))
    channel = entry - site * len(s.channels)
    if s.active_tree.kinds[channel] == EVERYWHERE:
        site = int(share * s.tables.sites)
        if leftover >= rate_constant(s.values, s.channels, channel, site) * s.tables.sites:
            return
    if not changes_nothing(s, site, channel):
        fire(s, channel, site, site, 1)


@inline
def _fetch_site(s: Rejection, site: int) -> None:
    prefetch(s.pools, (site * s.tables.species, 0))
    prefetch(s.pools, ((site + 1) * s.tables.species - 1, 0))
    prefetch(s.tables.first_link, site)
    if s.tables.watches:
        prefetch(s.watch_range, (site * s.tables.species, 0))
    prefetch(s.values, s.channels[0, tb.RATE_AT] + site * s.channels[0, tb.RATE_STEP])


@routine
def search_ahead(s: Rejection) -> None:
    """Find a group of trials, and ask for the memory that they will touch, a step at a time."""
    own, tables, found, first = s.active_tree, s.tables, s.tree.found, s.block.cursor
    update_tree(s)
    if 0 < own.total < COARSE:
        rescale(s)
    end = s.tree.searched = min(first + 1 + min((own.size - own.vacant) >> 4, _GROUP), rs.BLOCK)
    for trial in range(first, end if own.total else 0):
        position, own.shares[trial] = int(s.block.picks[trial] * own.total), uniform(s.stream)
        found[0, trial], found[1, trial] = sum_tree.find(own.nodes, own.first_entry, position)
        prefetch(own.rates, found[0, trial])
    for trial in range(first + 1, end):
        unit = own.slots[found[0, trial], UNIT]
        site = quotient(unit, tables.species) if unit >= 0 else quotient(~unit, len(s.channels))
        found[2, trial] = site if site or unit >= 0 else int(own.shares[trial] * tables.sites)
        _fetch_site(s, found[2, trial])
    for trial in range(first + 1, end if len(tables.link_sites) else 0):
        edges = links(tables, found[2, trial])
        link = edges.start + int(own.shares[trial] * len(edges))
        found[2, trial] = tables.link_sites[min(link, len(tables.link_sites) - 1)]
    for trial in range(first + 1, end):
        _fetch_site(s, found[2, trial])


@inline
def _pick(s: Rejection, trial: int) -> tuple[int, float]:
    """A slot, and a place within its bound."""
    own = s.active_tree
    position = uniform(s.stream) * (own.total + own.risen) - own.total
    for index in range(own.recent_count if position >= 0 else 0):
        position -= own.recent[index, 2] - own.recent[index, 1]
        if position < 0:
            return own.recent[index, 0], own.recent[index, 2] + position
    position = s.block.picks[trial] * own.total
    return s.tree.found[0, trial], position - int(position) + s.tree.found[1, trial]


@on_demand
def run_trials(s: Rejection) -> int:
    """Run trials until one needs more than its units weighed, and return the reason."""
    own, block, end = s.active_tree, s.block, trials.last_trial(s, rs.BLOCK)
    while block.cursor < end:
        if s.tree.searched <= block.cursor or (own.risen and not own.total):
            search_ahead(s)
        then = s.time + block.waits[block.cursor] * s.scale / (own.total + own.risen)
        if not then <= s.horizon:
            return trials.HORIZON
        (slot, within), share = _pick(s, block.cursor), own.shares[block.cursor]
        s.time, block.cursor = then, block.cursor + 1
        unit, leftover = own.slots[slot, UNIT], within / s.scale
        if leftover >= own.rates[slot]:
            continue
        if unit >= 0:
            _try_pool(s, unit, leftover / own.slots[slot, COPIES], share)
        else:
            _try_entry(s, ~unit, leftover, share)
        if s.stale | s.failure | s.dirty_count | s.sums_changed:
            break
    return trials.USED
