"""Cut the bounds into the rows of the lookup table, which suits counts that are alike everywhere.

Every interval runs from 0 to its species' ceiling, so no bound changes until a count passes that.
Each bound is cut into rows of equal rate, and a trial is a uniform draw of a row, with no search. A
hop along explicit edges, or a law that is linear in `neighbours`, is first cut into a piece for
each edge. So a trial reads two pools, even at a hub.

A row is two words: its two sites and its channel, and a factor. It fires if a uniform number is
below the factor times its channel's product of counts, or times its law.

Most trials may fail for one reason, as that the neighbour is full or the source is empty. Each row
then has a gate besides: one pool, and the count at which it shuts. That is far quicker to test.
"""

import numpy as np

from thetasweep.kernels.algorithms.rejection.bounds import weights
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import above_highest
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row, species_of
from thetasweep.kernels.core.space import ends_of, inward_weight, sides, site_beyond
from thetasweep.kernels.core.state import AROUND, COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import as_word, ceil, load, store
from thetasweep.kernels.process.rates import arc_weight, rate_constant

# The columns of `LookupTable.channels` that differ from those of `State.channels`.
ACROSS = 7  # -1 if the second change is in the second site, else 0
SHUT_AT = 8  # and the next: a count of its first pool, and of its second, with no rate; or NONE
PRODUCT, HOP_LAW, UNDECIDED = range(3)  # in GENERAL. The last has its place for a first site
ROWS_A_PIECE, MOST_PIECES, MOST_CHANNELS = 3, 2**23, 2**7
MEMO = 2**12  # values of a hop's law that are kept
GROWTH_COST = 0.1  # what doubling the table adds to the cost of a trial
_BITS, _GATE_BITS = 28, 5
_MOSTLY = 0.7  # the share of the trials that gates must stop, to be used


def most_pieces(tables: tb.Tables) -> int:
    """The most pieces that the bounds can make. It is 0 for a model that has no lookup table."""
    channels, edges = len(tables.plain), 0 if tables.link_sites is None else len(tables.link_sites)
    is_large = channels > MOST_CHANNELS or tables.sites * tables.species >> 31 - _GATE_BITS
    if tables.timed_channels or is_large:
        return 0
    if not (tables.couplings or tables.places > tables.sites):
        return 0
    linear = int((tables.linear_in != NONE).sum())
    pieces = channels * tables.places + linear * (edges + tables.directions * tables.sites)
    return pieces if pieces <= MOST_PIECES else 0


@inline
def unpack(word: np.uint64) -> tuple[int, int, int]:
    """A row's two sites and its channel."""
    packed = int(np.int64(word))
    return packed & (2**_BITS - 1), packed >> _BITS & (2**_BITS - 1), packed >> 2 * _BITS


@inline
def gate_pool(gate: int) -> int:
    return gate >> _GATE_BITS


@inline
def is_shut(pools: np.ndarray, gate: int) -> bool:
    return pools[gate_pool(gate), COUNT] + 1 == gate & 2**_GATE_BITS - 1


@inline
def gate_of(s: Rejection, word: np.uint64, end: int) -> int:
    """A row's gate at its first pool or its second."""
    (site, across, channel), channels = unpack(word), s.lookup.channels
    pool = (across if end else site) * s.tables.species
    pool += channels[channel, tb.READ_2 if end else tb.READ_1]
    count = channels[channel, SHUT_AT + end]
    return 0 if count == NONE else (pool << _GATE_BITS) + count + 1


@on_demand
def lower_ceilings(s: Rejection) -> None:
    for species in range(s.tables.species):
        s.ceilings[species] = min(s.ceilings[species], above_highest(s, species))


@inline
def _is_full_range(s: Rejection) -> bool:
    """False if a law that may be invalid below the ceilings has shrunk some intervals."""
    is_open = True
    for pool in range(len(s.pools)):
        top = s.ceilings[species_of(s.pools[pool, st.KIND])]
        wide = s.intervals[pool, LOW] == 0 and s.intervals[pool, HIGH] == top
        if len(s.law_intervals):
            wide &= s.law_intervals[pool, LOW] == 0 and s.law_intervals[pool, HIGH] >= top
        is_open &= wide or s.pools[pool, HELD] != 0
    return is_open


@inline
def _blocking_count(s: Rejection, hop: int, species: int) -> int:
    """The least that stops a hop whose law reads only this species, where it would arrive."""
    s.far, kept, found = 0, s.pools[species, COUNT], NONE
    for count in range(2**_GATE_BITS - 2, -1, -1):
        s.pools[species, COUNT] = count
        found = count if evaluate(s, s.tables.laws[hop], 0, s.time) == 0 else found
    s.pools[species, COUNT] = kept
    return found


@inline
def _write_channel(s: Rejection, channel: int) -> None:
    tables, channels, gather = s.tables, s.lookup.channels, s.tables.linear_in[channel]
    store(channels, (channel, 0), load(s.channels, (channel, 0)))
    is_hop, changes = channel < tables.hop_channels, len(row(tables.changes, channel, 2))
    channels[channel, ACROSS] = -is_hop
    channels[channel, tb.INVOLVED] = changes > 2 or tables.special[channel] or len(s.tallies) > 0
    if gather != NONE:
        channels[channel, tb.READ_2] = tables.gathers[gather, tb.GATHER_SPECIES]
        channels[channel, tb.MASK_2], channels[channel, tb.ADD_2] = -1, 0
    elif tables.coupled[channel] and is_hop:
        channels[channel, tb.GENERAL] = HOP_LAW
        for index in range(MEMO):
            s.lookup.memo[channel, index] = -1.0
    elif tables.coupled[channel] or s.channels[channel, tb.GENERAL]:
        channels[channel, tb.GENERAL] = UNDECIDED
    for end in range(2):
        reads = channels[channel, tb.MASK_2 if end else tb.MASK_1]
        shuts = reads and channels[channel, tb.GENERAL] != UNDECIDED
        channels[channel, SHUT_AT + end] = 0 if shuts else NONE
    if is_hop and tables.coupled[channel]:
        near, far = tables.memo_keys[channel, 0], tables.memo_keys[channel, 1]
        if near == NONE != far:
            channels[channel, tb.READ_2] = far
            channels[channel, SHUT_AT + 1] = _blocking_count(s, channel, far)


@inline
def _add_piece(
    s: Rejection, channel: int, first: int, second: int, factor: float, bound: float
) -> None:
    if bound > 0:
        s.lookup.rows[s.lookup.pieces, 0] = first + (second << _BITS) + (channel << 2 * _BITS)
        s.lookup.rows[s.lookup.pieces, 1] = as_word(factor)
        s.lookup.piece_bounds[s.lookup.pieces] = bound
        s.lookup.pieces += 1


@inline
def _cut_by_edge(s: Rejection, channel: int, site: int, bound: float) -> None:
    """The constant of a linear law is its coefficient times the most that its sum can be."""
    tables, gather = s.tables, s.tables.linear_in[channel]
    most = s.gathered[gather, site, AROUND + HIGH]
    coefficient = rate_constant(s.values, s.channels, channel, site) / most
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        weight = inward_weight(tables, site, other, side)
        share = weight * s.gathered[gather, other, HIGH] / most
        _add_piece(s, channel, site, other, coefficient * weight, bound * share)


@inline
def _cut(s: Rejection, channel: int) -> None:
    tables, kind = s.tables, s.lookup.channels[channel, tb.GENERAL]
    has_links = s.channels[channel, tb.DIRECTION] == tb.ALONG
    for place in range(tables.sites, tables.places) if has_links else range(tables.sites):
        site, across = ends_of(s, place, channel)
        factor = rate_constant(s.values, s.channels, channel, place)
        if weights.is_bundled(s, channel):
            bound = weights.bundled_bound(s, channel, place, site)
        else:
            bound = weights.entry_bound(s, channel, place)
        if tables.linear_in[channel] != NONE and bound > 0:
            _cut_by_edge(s, channel, site, bound)
        elif kind == UNDECIDED:
            _add_piece(s, channel, place, 0, 1.0, bound)
        else:
            factor = arc_weight(s, channel, place) if kind == HOP_LAW else factor
            _add_piece(s, channel, site, across, factor, bound)


@routine
def try_unit(s: Rejection, unit: float) -> None:
    """Take this as the rate of one row, if it gives the lowest cost so far."""
    rows, per_unit = 0.0, 1.0 / unit
    for piece in range(s.lookup.pieces):
        rows += ceil(s.lookup.piece_bounds[piece] * per_unit)
    cost = rows * unit * (1.0 + GROWTH_COST * (rows / s.lookup.pieces - 1.0))
    if rows <= len(s.lookup.rows) and cost < s.lookup.cost:
        s.lookup.unit, s.lookup.size, s.lookup.cost = unit, int(rows), cost


@on_demand
def cut_bounds(s: Rejection) -> float:
    """Cut the bounds of FULL_RANGE into pieces. Returns the rate of trials, or infinity."""
    total, s.lookup.pieces, s.lookup.cost = 0.0, 0, INF
    for channel in range(len(s.channels)):
        total += s.plan.bound_sums[channel]
    if not (0 < total < INF and _is_full_range(s)):
        return INF
    shut = 0.0
    for channel in range(len(s.channels)):
        first, greatest, at_first, at_second = s.lookup.pieces, 0.0, 0.0, 0.0
        _write_channel(s, channel)
        _cut(s, channel)
        for piece in range(first, s.lookup.pieces):
            word, bound = s.lookup.rows[piece, 0], s.lookup.piece_bounds[piece]
            at_first += bound * is_shut(s.pools, gate_of(s, word, 0))
            at_second += bound * is_shut(s.pools, gate_of(s, word, 1))
            greatest = max(greatest, bound)
        s.lookup.greatest[channel], s.lookup.gated_ends[channel] = greatest, at_second > at_first
        shut += max(at_first, at_second)
    s.lookup.shut_share = shut / total if shut > _MOSTLY * total else 0.0
    try_unit(s, total / s.lookup.pieces)
    try_unit(s, 0.6 * total / s.lookup.pieces)
    for channel in range(len(s.channels)):
        if s.plan.bound_sums[channel] * len(s.channels) > 0.25 * total:
            try_unit(s, s.lookup.greatest[channel] * (1.0 + 2.0**-30))
    return s.lookup.cost
