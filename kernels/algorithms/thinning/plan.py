"""Choose what to list, by what a unit of time would cost. No choice changes the distribution.

Costs are counted in trials of the tree alone, and judged by the bounds that the tree would hold.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning.deck import HOP_LAW, UNDECIDED
from thetasweep.kernels.algorithms.thinning.particle_list import base_of, is_listed_hop
from thetasweep.kernels.algorithms.thinning.state import (
    BESIDE_LIST,
    HELD_EXTRA,
    IN_DECK,
    IN_LIST,
    IN_PAIRS,
    IN_THINNED,
    RIDER,
    ROLE,
    SINGLE,
    VARIED,
    Thinning,
)
from thetasweep.kernels.algorithms.thinning.windows import is_closed
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.process.rates import rate_constant

# A trial in the list, in a list that thins, the extra from a held cell, in the tree beside a list
# and in a tree of netted pairs; a factor on any plan that leaves the windows ajar; and a trial
# in the deck.
COSTS = (0.35, 0.55, 2.0, 4.5, 1.6, 1.0, 0.65)
# Moving a window, and then weighing again each hop from it, and each coupled law that reads it.
MOVING, A_HOP, A_LAW = 2.0, 0.6, 3.5
READING, DECIDING = 1.0, 2.5  # a law in a trial, and with leaving the hot loop to do that
ONLY_HOPS = 0.5  # of the cost of a netted pair, in the loop for models that pair nothing else
IN_CACHE = 2**12  # entries
SLOWEST_SHARE = 0.25  # a species that diffuses this much more slowly than the fastest is not listed
RIDING_SHARE = 0.25  # of its particles must be in closed windows, for its reactions to ride


@inline
def _hop_rate(s: Thinning, species: int) -> float:
    """It is 0 if it cannot be listed: the list knows only a lattice, and nets only counts."""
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
def _hop_bounds(s: Thinning, species: int) -> float:
    total = 0.0
    for at in row(s.tables.hops, species, 1):
        total += s.bound_sums[s.tables.hops[at]]
    return total


@inline
def _closed_share(s: Thinning, species: int) -> float:
    """An empty window counts for a little, so that a species with no particles has a share too."""
    closed = weight = 0.0
    for cell in range(species, len(s.cells), s.tables.species):
        own = 0.0 if s.cells[cell, HELD] else s.cells[cell, COUNT] + 1e-9
        closed, weight = closed + own * is_closed(s, cell), weight + own
    return closed / weight if weight else 0.0


@inline
def _can_ride(s: Thinning, channel: int, species: int) -> bool:
    channels, tables = s.channels, s.tables
    is_steady = not (channels[channel, tb.GENERAL] | channels[channel, tb.RATE_STEP] | s.nets)
    is_first_order = channels[channel, tb.MASK_1] != 0 and channels[channel, tb.MASK_2] == 0
    return (
        is_steady
        and is_first_order
        and not tables.special[channel]
        and s.closed_shares[species] > RIDING_SHARE
    )


@inline
def is_in_tree(s: Thinning, species: int) -> bool:
    """Whether any weight reads its windows."""
    found = not s.listed[species] and len(row(s.tables.hops, species, 1)) > 0
    readers = s.tables.readers if s.nets else s.tables.exact_readers
    for at in row(readers, species, 1):
        found |= s.pairs[readers[at], ROLE] != RIDER
    return found or s.nets != 0


@inline
def _exit_cost(s: Thinning) -> float:
    tables, cost = s.tables, 0.0
    edges = tables.directions + 0.0
    if not edges:
        edges = 2 * len(tables.link_sites) / tables.sites  # twice the mean, as hubs are the busier
    for channel in range(len(s.channels)):
        for at in row(tables.changes, channel, 2):
            species = tables.changes[at]
            hops = 0 if s.listed[species] else len(row(tables.hops, species, 1))
            each = (MOVING + A_HOP * hops) * is_in_tree(s, species)
            if tables.couplings:
                afar = len(row(tables.gathers_of, species, 1)) * edges
                each += A_LAW * (afar + len(row(tables.far_readers, species, 1)))
            cost += s.bound_sums[channel] * s.closed_shares[species] * each
    return cost


@inline
def _is_a_law(s: Thinning, channel: int) -> bool:
    return s.channels[channel, tb.GENERAL] | s.tables.coupled[channel] != 0


@routine
def unlist(s: Thinning) -> None:
    s.particle_rate = s.riding = 0.0
    for species in range(s.tables.species):
        s.listed[species] = 0
    for channel in range(len(s.channels)):
        if s.pairs[channel, ROLE] == RIDER:
            s.pairs[channel, ROLE] = SINGLE


@inline
def _pick_species(s: Thinning) -> None:
    """Those that hop about as fast as the fastest, and the reactions that ride on them."""
    tables, is_empty, riding = s.tables, not s.paired, 0.0
    for species in range(tables.species):
        is_empty &= _hop_bounds(s, species) == 0
    for species in range(tables.species):
        s.fastest[species] = _hop_rate(s, species)
        if is_empty or _hop_bounds(s, species) > 0:
            s.particle_rate = max(s.particle_rate, s.fastest[species])
    s.thinned = 0
    for species in range(tables.species):
        if not 0 < SLOWEST_SHARE * s.particle_rate <= s.fastest[species] <= s.particle_rate:
            continue
        s.listed[species], s.slowness[species] = 1, s.particle_rate / s.fastest[species]
        varies = s.channels[tables.hops[tables.hops[species]], tb.RATE_STEP]
        thinned = s.slowness[species] > 1 or s.exact_up_to[species] < tb.MAX_COUNT
        s.thinned, own = max(s.thinned, VARIED if varies else thinned), 0.0
        for at in row(tables.exact_readers, species, 1):
            channel = tables.exact_readers[at]
            if _can_ride(s, channel, species):
                s.pairs[channel, ROLE] = RIDER
                own += rate_constant(s.values, s.channels, channel, 0)
        riding = max(riding, own)
    s.riding = riding / s.particle_rate if riding else 0.0


@routine
def choose_listed(s: Thinning) -> float:
    """With nothing listed as yet. Returns the cost of its choice."""
    tables, cells, in_tree, laws = s.tables, s.cells, 0.0, 0.0
    for species in range(tables.species):
        s.closed_shares[species] = _closed_share(s, species)
    for channel in range(len(s.channels)):
        in_tree += s.bound_sums[channel]
        laws += s.bound_sums[channel] * DECIDING * _is_a_law(s, channel)
    exits_without = _exit_cost(s)
    simpler = ONLY_HOPS if tables.nets_only_hops and not tables.strides else 1.0
    without = in_tree * (s.costs[IN_PAIRS] * simpler if s.paired else 1.0) + exits_without
    _pick_species(s)
    size, held, in_tree, listed_laws = 0, 0, 0.0, 0.0
    for species in range(tables.species):
        for cell in range(species, len(cells) if s.listed[species] else 0, tables.species):
            listed = cells[cell, COUNT] - base_of(s, cell)
            size, held = size + listed, held + (listed & cells[cell, HELD])
    for channel in range(len(s.channels)):
        is_listed = is_listed_hop(s, channel)
        listed_laws += s.bound_sums[channel] * DECIDING * (is_listed and _is_a_law(s, channel))
        in_tree += 0.0 if is_listed or s.pairs[channel, ROLE] == RIDER else s.bound_sums[channel]
    in_list = s.costs[IN_THINNED if s.thinned else IN_LIST] * size + s.costs[HELD_EXTRA] * held
    in_list += READING * size if listed_laws else 0.0
    beside = in_tree + s.riding * s.particle_rate * size
    s.exit_cost = _exit_cost(s)
    cost = in_list * s.particle_rate + s.costs[BESIDE_LIST] * beside + s.exit_cost
    cost += laws - listed_laws
    if s.particle_rate and cost < without + laws and size < 0.75 * len(s.particles):
        return cost
    unlist(s)
    s.exit_cost = exits_without
    return without + laws


@inline
def deck_cost(s: Thinning, rate: float) -> float:
    """Given the rate of its trials."""
    tables, cost = s.tables, rate * s.costs[IN_DECK] if rate < INF else INF
    for channel in range(len(s.channels) if rate < INF and s.costs[IN_DECK] else 0):
        if s.suits[channel, tb.GENERAL] == UNDECIDED:
            cost += s.bound_sums[channel] * DECIDING
        elif s.suits[channel, tb.GENERAL] == HOP_LAW and tables.memo_keys[channel, 1] == tb.NONE:
            cost += s.bound_sums[channel] * READING
    # A large tree is slowed by the waits for memory, which the deck overlaps.
    return cost / min(max(1.0, (len(s.weights) / IN_CACHE) ** 0.25), 3.0)
