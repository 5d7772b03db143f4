"""The general exact algorithm: any model, at a cost for each event that is O(log sites) at most.

Trials arrive at a rate that bounds the true total, and each fires with the probability that its
true rate is of its bound. That samples the process exactly, as in the rejection SSA of Thanh,
Priami and Zunino (2014). `bounds` keeps the bounds in a tree, and `particle_list` takes hops out of
it where that pays. `tree_trials` and `list_trials` are the hot loops of the two cases, and this
module does what they ask.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import list_trials, tree, trials
from thetasweep.kernels.algorithms.thinning.bounds import (
    entry_bound,
    recentre,
    renew_span,
    start_span,
    to_weight,
)
from thetasweep.kernels.algorithms.thinning.pair_trials import (
    decide_plain_pair,
    run_netted_trials,
    run_strided_trials,
)
from thetasweep.kernels.algorithms.thinning.pairs import general_firings, pair_up
from thetasweep.kernels.algorithms.thinning.particle_list import (
    choose_listed,
    is_listed,
    relist,
    try_awkward_hop,
)
from thetasweep.kernels.algorithms.thinning.state import BLOCK, ROLE, Thinning
from thetasweep.kernels.algorithms.thinning.tree_trials import run_tree_trials, write_cards
from thetasweep.kernels.algorithms.thinning.tuning import (
    GROWTH,
    PATIENCE,
    blame_entry,
    blame_listed_hop,
    guess_slack,
    widen_listed,
)
from thetasweep.kernels.algorithms.thinning.windows import set_quiet, set_window
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    check_clock,
    fail,
    quotient,
    row,
    species_of,
)
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import prefetch
from thetasweep.kernels.process.lifecycle import after_change, arrive
from thetasweep.kernels.process.rates import (
    gross_rate,
    neighbour,
    plain_product,
    rate_constant,
)
from thetasweep.kernels.process.watch import notice, outside_watch_range

_TARGET_TOTAL = 2.0**28  # leaves the total room to grow eightfold
_SLOW_REJECTION = 4  # what one costs outside the hot loops, in patience


@routine
def open_realisation(s: Thinning) -> None:
    for word in range(len(s.block_stream)):
        s.block_stream[word] = seed_word(s.key, 4 + word)
    s.span, s.patience = 1.0, PATIENCE
    trials.draw_block(s)


@routine
def set_weights(s: Thinning, scale: float) -> None:
    """Weigh each entry that is not listed. The first pass only adds up the bounds, at scale 0."""
    channels, hop_channels = len(s.channels), s.tables.hop_channels
    for site in range(s.tables.sites):
        for channel in range(channels):
            part = s.channels[channel, tb.READ_1] if channel < hop_channels else s.tables.species
            listed = scale > 0 and channel < hop_channels and s.listed[part]
            bound = 0.0 if listed else entry_bound(s, channel, site)
            s.bound_sums[part] += bound
            s.weights[site * channels + channel] = to_weight(bound, scale)


@routine
def survey(s: Thinning) -> None:
    """Set every window, add up the bounds, and choose what to list."""
    for cell in range(len(s.cells)):
        set_window(s, cell, s.cells[cell, COUNT] > 0)
        s.cells[cell, tb.EXACT_UP_TO] = s.exact_up_to[species_of(s.cells[cell, st.KIND])]
    start_span(s, 1.0)
    for part in range(len(s.bound_sums)):
        s.bound_sums[part] = 0.0
    set_weights(s, 0.0)
    choose_listed(s)


@routine
def rebuild(s: Thinning) -> None:
    """Start afresh from the counts: windows, the particle list, the scale and the tree."""
    tables, fresh = s.tables, not s.draws
    was_paired = s.paired
    pair_up(s)
    if fresh:
        open_realisation(s)
    if fresh or (tables.strides and s.paired != was_paired):
        guess_slack(s)
    survey(s)
    if fresh and s.particle_rate:
        widen_listed(s)
        survey(s)
    rate = s.bound_sums[tables.species]
    for species in range(tables.species):
        rate += s.bound_sums[species] / (64 if s.listed[species] else 1)
    if not rate < INF:
        fail(s, st.STALLED, 0, 0, rate)
        return
    s.scale = _TARGET_TOTAL / max(rate, 1e-250) if rate > 0 else 1.0
    set_weights(s, s.scale)
    s.total = tree.build(s.nodes, s.first_entry, s.weights)
    if not s.particle_rate and not s.paired:
        write_cards(s)
    s.stale = s.edit_count = s.waste = s.searched = s.aimed = 0
    cost = 32 + (4 * len(s.weights) + s.particle_count) // BLOCK
    s.next_review = s.draws + min(max(s.draws, 8 * cost), 128 * cost)
    s.batch.effort += cost * BLOCK


@routine
def settle(s: Thinning, cell: int) -> None:
    """Deal with a count that may have left its watch range or its window."""
    count, site = s.cells[cell, COUNT], quotient(cell, s.tables.species)
    # On a large lattice each of these is a miss, so ask for them together.
    entry = (site + 1) * len(s.channels) - 1
    prefetch(s.windows, (cell, 0))
    prefetch(s.slack, (cell, 0))
    prefetch(s.weights, entry)
    prefetch(s.nodes, ((s.first_entry + entry - 1) >> 4, 0))
    prefetch(s.nodes, ((s.first_entry + entry - 17) >> 8, 0))
    if count < 0:  # it has wrapped
        fail(s, st.OVERFLOW, cell - site * s.tables.species, site, 0.0)
        return
    if outside_watch_range(s, cell):
        notice(s, cell)
    if s.windows[cell, LOW] <= count <= s.windows[cell, HIGH]:
        set_quiet(s, cell)
    elif count > s.ceilings[cell - site * s.tables.species]:
        s.stale = 1
    else:
        recentre(s, cell, LOW if count < s.windows[cell, LOW] else HIGH, GROWTH)


@inline
def _settle_if_loud(s: Thinning, cell: int) -> None:
    if trials.is_loud(s.cells, cell, s.cells[cell, COUNT]):
        settle(s, cell)


@routine
def take_in_edits(s: Thinning) -> None:
    """Follow the counts that events have set."""
    for index in range(s.edit_count):
        if is_listed(s, s.edits[index, 0]):
            relist(s, s.edits[index, 0], s.edits[index, 1])
    for index in range(s.edit_count):
        settle(s, s.edits[index, 0])
    s.edit_count = 0


@routine
def reach_horizon(s: Thinning) -> None:
    """Where the bounds change, the unused wait is dropped and the clock restarts from there."""
    if s.span_end < s.horizon:
        s.time = s.span_end
        s.cursor += 1
        renew_span(s, 2.0)
    else:
        s.cursor += arrive(s)


@routine
def next_block(s: Thinning) -> None:
    trials.draw_block(s)
    check_clock(s, s.draws * BLOCK)
    if s.draws >= s.next_review:
        s.stale = 1


@routine
def decide(s: Thinning) -> None:
    """Fire or reject a trial in the tree that the hot loops cannot deal with."""
    site = quotient(s.entry, len(s.channels))
    channel = s.entry - site * len(s.channels)
    changes, stride, across = s.tables.changes, s.tables.species, neighbour(s, site, channel)
    losses, gains = site * stride, across * stride
    if s.pairs[channel, ROLE]:
        if s.channels[channel, tb.GENERAL] or (len(s.careful) and s.careful[s.entry]):
            firings = general_firings(s, channel, site)
        else:
            firings = decide_plain_pair(s, channel, site, across)
    elif s.channels[channel, tb.GENERAL]:
        firings = s.leftover < gross_rate(s, channel, site, s.time) * s.scale
    else:
        constant = rate_constant(s.values, s.channels, channel, site) * s.scale
        a = s.cells[losses + s.channels[channel, tb.READ_1], COUNT]
        b = s.cells[gains + s.channels[channel, tb.READ_2], COUNT]
        firings = s.leftover < constant * plain_product(s.channels, channel, a, b)
    if not firings:
        s.patience -= _SLOW_REJECTION
        return
    for at in row(changes, channel, 2):
        cell = (gains if changes[at + 1] > 0 else losses) + changes[at]
        change = (firings * changes[at + 1]) & ~s.cells[cell, HELD]
        s.cells[cell, COUNT] += change
        if s.listed[changes[at]]:
            relist(s, cell, change)
    s.events += 1
    for at in row(changes, channel, 2):
        _settle_if_loud(s, (gains if changes[at + 1] > 0 else losses) + changes[at])


@inline
def _answer(s: Thinning, reason: int) -> None:
    if reason == trials.AWKWARD:
        if try_awkward_hop(s, s.entry, s.source, s.target):
            s.events, reason = s.events + 1, trials.LOUD
        s.entry = NONE
    if reason == trials.LOUD:
        _settle_if_loud(s, s.source)
        _settle_if_loud(s, s.target)
        if s.paired and not s.particle_rate:
            _settle_if_loud(s, s.third)
    elif reason == trials.UNDECIDED:
        decide(s)
    elif reason == trials.HORIZON:
        reach_horizon(s)
    if s.patience <= 0:
        s.patience = PATIENCE
        if s.entry == NONE:
            blame_listed_hop(s, s.source)
        else:
            blame_entry(s, s.entry)


@inline
def _run_trials(s: Thinning) -> int:
    if s.particle_rate:
        return list_trials.run_list_trials(s)
    if not s.paired:
        return run_tree_trials(s)
    return run_strided_trials(s) if s.tables.strides else run_netted_trials(s)


@routine
def step(s: Thinning) -> int:
    """Advance a realisation by up to a block of trials."""
    if s.fresh:
        s.fresh = s.draws = 0
    if s.draws and s.cursor == BLOCK:
        next_block(s)
    while s.ended == st.RUNNING and not s.failure and s.batch.effort < s.batch.budget:
        if s.stale:
            rebuild(s)
        elif s.edit_count:
            take_in_edits(s)
        elif s.cursor == BLOCK:
            break
        else:
            _answer(s, _run_trials(s))
            after_change(s)
    return 0
