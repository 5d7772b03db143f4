"""Start thinning afresh from the counts: make a plan, and build what it draws trials from."""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import tree, trials
from thetasweep.kernels.algorithms.thinning.bounds import (
    entry_bound,
    to_weight,
)
from thetasweep.kernels.algorithms.thinning.coupling import bound_all_laws
from thetasweep.kernels.algorithms.thinning.deck import cut_deck, deal, lower_ceilings
from thetasweep.kernels.algorithms.thinning.pairs import pair_up
from thetasweep.kernels.algorithms.thinning.particle_list import fill_list, is_listed_hop
from thetasweep.kernels.algorithms.thinning.plan import choose_listed, deck_cost, unlist
from thetasweep.kernels.algorithms.thinning.spans import start_span
from thetasweep.kernels.algorithms.thinning.state import (
    AJAR,
    BLOCK,
    CLOSED,
    EXACT_UP_TO,
    IN_DECK,
    RIDER,
    ROLE,
    WHEN_AJAR,
    WIDE_OPEN,
    Thinning,
)
from thetasweep.kernels.algorithms.thinning.tree_trials import write_cards
from thetasweep.kernels.algorithms.thinning.tuning import (
    PATIENCE,
    guess_slack,
    open_unread_windows,
    widen_listed,
)
from thetasweep.kernels.algorithms.thinning.windows import set_window
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    fail,
    species_of,
)
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH
from thetasweep.kernels.native.jit import inline, routine

_TARGET_TOTAL = 2.0**28  # leaves the total room to grow eightfold
_WORTH_A_LOOK = 0.3  # the share of a plan's cost that moving closed windows must be, to try others


@routine
def open_realisation(s: Thinning) -> None:
    for word in range(len(s.block_stream)):
        s.block_stream[word] = seed_word(s.key, 4 + word)
    s.distrust = 1.0
    s.span, s.patience, s.period = 1.0, PATIENCE, PATIENCE
    s.blamed_at, s.exits, s.singly = s.events, 0, 0
    trials.draw_block(s)


@routine
def set_weights(s: Thinning, scale: float) -> None:
    """Weigh each entry that is not listed, and add up the bounds."""
    tables, channels = s.tables, len(s.channels)
    for channel in range(channels):
        species = s.channels[channel, tb.READ_1]
        is_listed = is_listed_hop(s, channel) or s.pairs[channel, ROLE] == RIDER
        # Where it has no copies, a plain channel that reads one has no rate.
        needs = s.channels[channel, tb.MASK_1] and not (s.paired or s.channels[channel, tb.GENERAL])
        has_edges, total = s.channels[channel, tb.DIRECTION] == tb.ALONG, 0.0
        for place in range(tables.places if has_edges else tables.sites):
            cell, bound = place * tables.species + species, 0.0
            if not (is_listed or (needs and place < tables.sites and not s.windows[cell, HIGH])):
                bound = entry_bound(s, channel, place)
            total += bound
            if scale:
                s.weights[place * channels + channel] = to_weight(bound, scale)
        s.bound_sums[channel] = s.bound_sums[channel] if scale else total


@routine
def survey(s: Thinning, openness: int) -> float:
    """Set every window, add up the bounds, and choose what to list. Returns what that costs."""
    s.openness = openness
    unlist(s)
    for cell in range(len(s.cells)):
        set_window(s, cell, openness != CLOSED or s.cells[cell, COUNT] > 0)
        s.cells[cell, EXACT_UP_TO] = s.exact_up_to[species_of(s.cells[cell, st.KIND])]
    start_span(s, 1.0)
    if s.tables.couplings:
        bound_all_laws(s)
    set_weights(s, 0.0)
    return INF if openness == WIDE_OPEN else choose_listed(s)


@inline
def _bound_total(s: Thinning) -> float:
    total = 0.0
    for channel in range(len(s.channels)):
        total += s.bound_sums[channel] / (64 if is_listed_hop(s, channel) else 1)
    return total


@inline
def _make_plan(s: Thinning, anew: bool) -> None:
    """Open the windows as far as it pays to waste trials, and not to move them."""
    best, cost = CLOSED, survey(s, CLOSED)
    if anew and s.particle_rate:
        widen_listed(s)
        cost = survey(s, CLOSED)
    closed = _bound_total(s)
    if s.exit_cost > _WORTH_A_LOOK * cost:
        other = (survey(s, AJAR) + 1e-300) * s.costs[WHEN_AJAR] * s.distrust
        best, cost = (AJAR, other) if other < cost else (best, cost)
    if len(s.deck) and not s.nets and s.costs[IN_DECK] < INF:
        lower_ceilings(s)
        survey(s, WIDE_OPEN)
        if deck_cost(s, cut_deck(s)) * s.distrust < cost:
            best = WIDE_OPEN
            deal(s)
        else:
            pair_up(s)  # which restores the ceilings
            _forget_outer(s)
    if best != s.openness:
        survey(s, best)
    # Netting leaves low rates, and many rejections are then the lesser cost.
    s.least_yield = 0.125 if s.paired else 0.5
    if best != CLOSED:
        s.least_yield *= 0.5 * min(closed / _bound_total(s), 1.0)


@inline
def _forget_outer(s: Thinning) -> None:
    for cell in range(len(s.outer)):
        s.outer[cell, HIGH] = NONE


@routine
def rebuild(s: Thinning) -> None:
    """Start afresh from the counts: windows, the particle list, the scale and the tree."""
    tables, fresh = s.tables, not s.draws
    was_paired = s.paired
    pair_up(s)
    if fresh:
        open_realisation(s)
    anew = fresh or (tables.strides != 0 and s.paired != was_paired)
    if anew:
        guess_slack(s)
    if fresh or s.openness == WIDE_OPEN:
        _forget_outer(s)
    _make_plan(s, anew)
    plan = 4 * s.openness + 2 * (s.particle_rate > 0) + (s.riding > 0)
    s.plan, s.repeats = plan, min(s.repeats + 1, 8) if plan == s.plan and not fresh else 0
    rate = _bound_total(s)
    if not rate < INF:
        fail(s, st.STALLED, 0, 0, rate)
        return
    s.scale = _TARGET_TOTAL / max(rate, 1e-250) if rate > 0 else 1.0
    s.particle_count = 0
    if s.openness != WIDE_OPEN:
        set_weights(s, s.scale)
        s.total = tree.build(s.nodes, s.first_entry, s.weights)
        if s.particle_rate:
            fill_list(s)
            open_unread_windows(s)
        elif not s.paired:
            write_cards(s)
    s.stale = s.edit_count = s.waste = s.open_waste = s.searched = s.aimed = 0
    cost = 32 + (4 * len(s.weights) + s.particle_count) // BLOCK
    s.next_review = s.draws + min(max(s.draws, 8 * cost), 128 * cost)
    s.batch.effort += cost * BLOCK
