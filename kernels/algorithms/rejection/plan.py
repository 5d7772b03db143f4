"""Estimate what each strategy would cost, and choose what to list. No choice changes the process.

A cost is that of one unit of simulated time, counted in trials of the tree alone.
"""

from thetasweep.kernels.algorithms.rejection import state as rs
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import is_closed
from thetasweep.kernels.algorithms.rejection.bounds.lookup_rows import HOP_LAW, UNDECIDED
from thetasweep.kernels.algorithms.rejection.bounds.particles import base_of, is_listed_hop
from thetasweep.kernels.algorithms.rejection.bounds.weights import is_served_by_list
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.rates import rate_constant

# The cost of a trial in the list, and in a list that rejects; what a held pool adds; a trial in the
# tree beside a list, and in a tree of netted pairs; a factor on the mode ZERO_ONE; and a trial in
# the lookup table. The last is no cost: the active copies a site, below which the active tree pays.
COSTS = (0.35, 0.55, 2.0, 4.5, 1.6, 0.65, 0.65, 0.2)
# Moving an interval, with two reactions; weighing each hop or other reaction; and each coupled law.
MOVING, A_HOP, A_LAW = 2.0, 0.6, 3.5
READING, DECIDING = 1.0, 2.5  # a law in a trial, and with leaving the fast loop to do that
ONLY_HOPS = 0.5  # of the cost of a netted pair, in the loop for models that pair nothing else
GATE_SAVES = 0.75  # of the cost of a trial that it stops
IN_CACHE = 2**12  # entries
SLOWEST_SHARE = 0.25  # a species that diffuses this much more slowly than the fastest is not listed
CLOSED_SHARE = 0.25  # of its particles must have intervals of no width, to list its reactions
RARE_SHARE = 0.01  # of the rate of hops: a slower reaction is listed anyway


@inline
def _hop_rate(s: Rejection, species: int) -> float:
    """A particle's highest rate of hops. It is 0 if the species cannot be listed."""
    fastest, table = 0.0, s.tables.species_table
    is_lopsided = s.exact_up_to[species] < tb.MAX_COUNT and not table[species, tb.EVEN]
    if is_lopsided or table[species, tb.ARCS] != tb.NONE:
        return 0.0
    for at in row(s.tables.hops, species, 1):
        hop = s.tables.hops[at]
        for site in range(s.tables.sites if s.channels[hop, tb.RATE_STEP] else 1):
            fastest = max(fastest, rate_constant(s.values, s.channels, hop, site))
    return s.tables.directions * fastest


@inline
def _hop_bounds(s: Rejection, species: int) -> float:
    total = 0.0
    for at in row(s.tables.hops, species, 1):
        total += s.plan.bound_sums[s.tables.hops[at]]
    return total


@inline
def _closed_share(s: Rejection, species: int) -> float:
    """An empty pool counts for a little, so that a species with no particles has a share too."""
    closed = weight = 0.0
    for pool in range(species, len(s.pools), s.tables.species):
        own = 0.0 if s.pools[pool, HELD] else s.pools[pool, COUNT] + 1e-9
        closed, weight = closed + own * is_closed(s, pool), weight + own
    return closed / weight if weight else 0.0


@inline
def _can_list_reaction(s: Rejection, channel: int, species: int) -> bool:
    channels, tables = s.channels, s.tables
    is_steady = not (channels[channel, tb.GENERAL] | channels[channel, tb.RATE_STEP] | s.nets)
    is_first_order = channels[channel, tb.MASK_1] != 0 and channels[channel, tb.MASK_2] == 0
    is_rare = rate_constant(s.values, channels, channel, 0) < RARE_SHARE * s.list.rate
    is_worthwhile = s.plan.closed_shares[species] > CLOSED_SHARE or is_rare
    return is_steady and is_first_order and not tables.special[channel] and is_worthwhile


@inline
def is_in_tree(s: Rejection, species: int) -> bool:
    """Whether any weight in the tree reads a species' intervals."""
    for at in row(s.tables.exact_readers, species, 1):
        if s.pairs[s.tables.exact_readers[at], rs.ROLE] != rs.IN_THE_LIST:
            return True
    return s.nets != 0 or (not s.list.has[species] and len(row(s.tables.hops, species, 1)) > 0)


@routine
def _exit_cost(s: Rejection) -> float:
    tables, cost = s.tables, 0.0
    edges = tables.directions + 0.0
    if not edges:
        edges = 2 * len(tables.link_sites) / tables.sites  # twice the mean, as hubs are the busier
    for channel in range(len(s.channels)):
        for at in row(tables.changes, channel, 2):
            species = tables.changes[at]
            hops = 0 if s.list.has[species] else len(row(tables.hops, species, 1))
            readers = max(len(row(tables.exact_readers, species, 1)) - 2, 0)
            each = (MOVING + A_HOP * (hops + readers)) * is_in_tree(s, species)
            if tables.couplings:
                afar = len(row(tables.gathers_of, species, 1)) * edges
                each += A_LAW * (afar + len(row(tables.far_readers, species, 1)))
            cost += s.plan.bound_sums[channel] * s.plan.closed_shares[species] * each
    return cost


@inline
def _is_a_law(s: Rejection, channel: int) -> bool:
    return s.channels[channel, tb.GENERAL] | s.tables.coupled[channel] != 0


@routine
def unlist(s: Rejection) -> None:
    s.list.rate = s.list.reaction_share = 0.0
    for species in range(s.tables.species):
        s.list.has[species] = 0
    for channel in range(len(s.channels)):
        if s.pairs[channel, rs.ROLE] == rs.IN_THE_LIST:
            s.pairs[channel, rs.ROLE] = rs.SINGLE


@inline
def _pick_species(s: Rejection) -> None:
    """List those that hop about as fast as the fastest, and their first-order reactions."""
    tables, is_empty, reaction_rate = s.tables, not s.paired, 0.0
    for species in range(tables.species):
        is_empty &= _hop_bounds(s, species) == 0
    for species in range(tables.species):
        s.list.fastest[species] = _hop_rate(s, species)
        if is_empty or _hop_bounds(s, species) > 0:
            s.list.rate = max(s.list.rate, s.list.fastest[species])
    s.list.thinned = 0
    for species in range(tables.species):
        if not 0 < SLOWEST_SHARE * s.list.rate <= s.list.fastest[species] <= s.list.rate:
            continue
        s.list.has[species], s.list.slowness[species] = 1, s.list.rate / s.list.fastest[species]
        varies = s.channels[tables.hops[tables.hops[species]], tb.RATE_STEP]
        thinned = s.list.slowness[species] > 1 or s.exact_up_to[species] < tb.MAX_COUNT
        s.list.thinned, own = max(s.list.thinned, rs.VARIED if varies else thinned), 0.0
        for at in row(tables.exact_readers, species, 1):
            channel = tables.exact_readers[at]
            if _can_list_reaction(s, channel, species):
                s.pairs[channel, rs.ROLE] = rs.IN_THE_LIST
                own += rate_constant(s.values, s.channels, channel, 0)
        reaction_rate = max(reaction_rate, own)
    s.list.reaction_share = reaction_rate / s.list.rate if reaction_rate else 0.0


@routine
def choose_listed(s: Rejection) -> float:
    """Choose between the list and the tree alone, and return the cost. Call `unlist` first."""
    tables, pools, in_tree, laws = s.tables, s.pools, 0.0, 0.0
    for species in range(tables.species):
        s.plan.closed_shares[species] = _closed_share(s, species)
    for channel in range(len(s.channels)):
        in_tree += s.plan.bound_sums[channel]
        laws += s.plan.bound_sums[channel] * DECIDING * _is_a_law(s, channel)
    exits_without = _exit_cost(s)
    simpler = ONLY_HOPS if tables.nets_only_hops and not tables.strides else 1.0
    without = in_tree * (s.plan.costs[rs.IN_PAIRS] * simpler if s.paired else 1.0) + exits_without
    _pick_species(s)
    size, held, in_tree, listed_laws = 0, 0, 0.0, 0.0
    for species in range(tables.species):
        for pool in range(species, len(pools) if s.list.has[species] else 0, tables.species):
            listed = pools[pool, COUNT] - base_of(s, pool)
            size, held = size + listed, held + (listed & pools[pool, HELD])
    for channel in range(len(s.channels)):
        is_listed = is_listed_hop(s, channel)
        listed_laws += s.plan.bound_sums[channel] * DECIDING * (is_listed and _is_a_law(s, channel))
        if not is_served_by_list(s, channel):
            in_tree += s.plan.bound_sums[channel]
    in_list = s.plan.costs[rs.IN_THINNED if s.list.thinned else rs.IN_LIST] * size
    in_list += s.plan.costs[rs.HELD_EXTRA] * held
    in_list += READING * size if listed_laws else 0.0
    beside = in_tree + s.list.reaction_share * s.list.rate * size
    s.plan.exit_cost = _exit_cost(s)
    cost = in_list * s.list.rate + s.plan.costs[rs.BESIDE_LIST] * beside + s.plan.exit_cost
    cost += laws - listed_laws
    if s.list.rate and cost < without + laws and size < 0.75 * len(s.list.items):
        return cost
    unlist(s)
    s.plan.exit_cost = exits_without
    return without + laws


@on_demand
def lookup_cost(s: Rejection, rate: float) -> float:
    """The cost of the lookup table, given the rate of its trials."""
    tables, cost = s.tables, rate * s.plan.costs[rs.IN_LOOKUP] if rate < INF else INF
    cost *= 1.0 - GATE_SAVES * s.lookup.shut_share
    for channel in range(len(s.channels) if rate < INF and s.plan.costs[rs.IN_LOOKUP] else 0):
        kind = s.lookup.channels[channel, tb.GENERAL]
        if kind == UNDECIDED:
            cost += s.plan.bound_sums[channel] * DECIDING
        elif kind == HOP_LAW and tables.memo_keys[channel, 1] == tb.NONE:
            cost += s.plan.bound_sums[channel] * READING
    # A large tree is slowed by the waits for memory, which the lookup table overlaps.
    return cost / min(max(1.0, (len(s.tree.weights) / IN_CACHE) ** 0.25), 3.0)
