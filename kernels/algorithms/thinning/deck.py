"""The deck: while counts are alike everywhere, bounds need not follow them, and trials no search.

Every window runs from 0 to its species' ceiling, so no bound changes until a count passes that.
Each bound is cut into slots of one size, and a trial is a uniform draw of a slot. A hop along
listed edges, or a law that is linear in `neighbours`, has its own slots for each edge. So a trial
reads two cells, even at a hub.

A slot is two words: its two sites and its channel, and a factor. It fires if a uniform number is
below the factor times its channel's product of counts, or times its law.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from thetasweep.kernels.algorithms.thinning.bounds import bundled_bound, entry_bound, is_bundled
from thetasweep.kernels.algorithms.thinning.state import Thinning
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row, species_of
from thetasweep.kernels.core.space import ends_of, inward_weight, sides, site_beyond
from thetasweep.kernels.core.state import AROUND, COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.native.vectors import as_float, as_word, ceil, load, store
from thetasweep.kernels.process.rates import arc_weight, rate_constant

# In `Thinning.suits`, which are the channels' rows as the deck reads them.
ACROSS = 7  # -1 if the second change is in the second site, else 0
PRODUCT, HOP_LAW, UNDECIDED = range(3)  # in GENERAL. The last has its place for a first site
SLOTS_A_PIECE, MOST_PIECES, MOST_CHANNELS = 3, 2**23, 2**7
MEMO = 2**12  # values of a hop's law that are kept
CROWDING = 0.1  # what doubling the deck adds to the cost of a trial
_BITS = 28


def most_pieces(tables: tb.Tables) -> int:
    """The most bounds that there can be to cut up. It is 0 for a model that has no deck."""
    channels, edges = len(tables.plain), 0 if tables.link_sites is None else len(tables.link_sites)
    if tables.timed_channels or channels > MOST_CHANNELS:
        return 0
    if not (tables.couplings or tables.places > tables.sites):
        return 0
    linear = int((tables.linear_in != NONE).sum())
    pieces = channels * tables.places + linear * (edges + tables.directions * tables.sites)
    return pieces if pieces <= MOST_PIECES else 0


@inline
def unpack(word: np.uint64) -> tuple[int, int, int]:
    """A slot's two sites and its channel."""
    packed: Any = np.int64(word)
    return packed & (2**_BITS - 1), packed >> _BITS & (2**_BITS - 1), packed >> 2 * _BITS


@routine_if(most_pieces)
def lower_ceilings(s: Thinning) -> None:
    """To a little above the highest count, so that they are seldom passed."""
    for species in range(s.tables.species):
        most = 1
        for cell in range(species, len(s.cells), s.tables.species):
            most = max(most, s.cells[cell, COUNT])
        s.ceilings[species] = min(s.ceilings[species], most + (most >> 2))


@inline
def _is_wide_open(s: Thinning) -> bool:
    """A law that may be bad somewhere below the ceilings has closed its windows."""
    is_open = True
    for cell in range(len(s.cells)):
        top = s.ceilings[species_of(s.cells[cell, st.KIND])]
        wide = s.windows[cell, LOW] == 0 and s.windows[cell, HIGH] == top
        if len(s.outer):
            wide &= s.outer[cell, LOW] == 0 and s.outer[cell, HIGH] >= top
        is_open &= wide or s.cells[cell, HELD] != 0
    return is_open


@inline
def _write_suit(s: Thinning, channel: int) -> None:
    tables, suits, gather = s.tables, s.suits, s.tables.linear_in[channel]
    store(suits, (channel, 0), load(s.channels, (channel, 0)))
    is_hop, changes = channel < tables.hop_channels, len(row(tables.changes, channel, 2))
    suits[channel, ACROSS] = -is_hop
    suits[channel, tb.INVOLVED] = changes > 2 or tables.special[channel] or len(s.tallies) > 0
    if gather != NONE:
        suits[channel, tb.READ_2] = tables.gathers[gather, tb.GATHER_SPECIES]
        suits[channel, tb.MASK_2], suits[channel, tb.ADD_2] = -1, 0
    elif tables.coupled[channel] and is_hop:
        suits[channel, tb.GENERAL] = HOP_LAW
        for index in range(MEMO):
            s.memo[channel, index] = -1.0
    elif tables.coupled[channel] or s.channels[channel, tb.GENERAL]:
        suits[channel, tb.GENERAL] = UNDECIDED


@inline
def _add_piece(
    s: Thinning, channel: int, first: int, second: int, factor: float, bound: float
) -> None:
    if bound > 0:
        s.deck[s.pieces, 0] = first + (second << _BITS) + (channel << 2 * _BITS)
        s.deck[s.pieces, 1], s.piece_bounds[s.pieces] = as_word(factor), bound
        s.pieces += 1


@inline
def _cut_by_edge(s: Thinning, channel: int, site: int, bound: float) -> None:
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
def _cut(s: Thinning, channel: int) -> None:
    tables, kind = s.tables, s.suits[channel, tb.GENERAL]
    is_listed = s.channels[channel, tb.DIRECTION] == tb.ALONG
    for place in range(tables.sites, tables.places) if is_listed else range(tables.sites):
        site, across = ends_of(s, place, channel)
        factor = rate_constant(s.values, s.channels, channel, place)
        if is_bundled(s, channel):
            bound = bundled_bound(s, channel, place, site)
        else:
            bound = entry_bound(s, channel, place)
        if tables.linear_in[channel] != NONE and bound > 0:
            _cut_by_edge(s, channel, site, bound)
        elif kind == UNDECIDED:
            _add_piece(s, channel, place, 0, 1.0, bound)
        else:
            factor = arc_weight(s, channel, place) if kind == HOP_LAW else factor
            _add_piece(s, channel, site, across, factor, bound)


@routine
def try_unit(s: Thinning, unit: float) -> None:
    """Take it for the size of a slot, if that is the best so far."""
    slots, per_unit = 0.0, 1.0 / unit
    for piece in range(s.pieces):
        slots += ceil(s.piece_bounds[piece] * per_unit)
    cost = slots * unit * (1.0 + CROWDING * (slots / s.pieces - 1.0))
    if slots <= len(s.deck) and cost < s.deck_cost:
        s.unit, s.slot_count, s.deck_cost = unit, int(slots), cost


@routine_if(most_pieces)
def cut_deck(s: Thinning) -> float:
    """Once the windows are wide open. Returns the rate of its trials, or infinity."""
    total, s.pieces, s.deck_cost = 0.0, 0, INF
    for channel in range(len(s.channels)):
        total += s.bound_sums[channel]
    if not (0 < total < INF and _is_wide_open(s)):
        return INF
    for channel in range(len(s.channels)):
        first, s.greatest[channel] = s.pieces, 0.0
        _write_suit(s, channel)
        _cut(s, channel)
        for piece in range(first, s.pieces):
            s.greatest[channel] = max(s.greatest[channel], s.piece_bounds[piece])
    try_unit(s, total / s.pieces)
    try_unit(s, 0.6 * total / s.pieces)
    for channel in range(len(s.channels)):
        if s.bound_sums[channel] * len(s.channels) > 0.5 * total:
            try_unit(s, s.greatest[channel] * (1.0 + 2.0**-30))
    return s.deck_cost


@routine_if(most_pieces)
def deal(s: Thinning) -> None:
    """Give each piece its slots, from the back, as they share the deck."""
    slot, per_unit = s.slot_count, 1.0 / s.unit
    for piece in range(s.pieces - 1, -1, -1):
        copies = ceil(s.piece_bounds[piece] * per_unit)
        word, factor = s.deck[piece, 0], as_word(as_float(s.deck[piece, 1]) * per_unit / copies)
        for _ in range(int(copies)):
            slot -= 1
            s.deck[slot, 0], s.deck[slot, 1] = word, factor
