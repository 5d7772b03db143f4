"""The general exact algorithm: any model, at a cost for each event that is O(log sites) at most.

Trials arrive at a rate that bounds the true total, and each fires with the probability that its
true rate is of its bound. That samples the process exactly. `bounds` keeps the bounds in a
tree, and `particles` takes hops out of it where that pays. `tree_trials` and `list_trials` are the
hot loops of the two cases, and this module does what they ask.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import list_trials, tree
from thetasweep.kernels.algorithms.thinning import trials as blocks
from thetasweep.kernels.algorithms.thinning.bounds import (
    entry_bound,
    recentre,
    renew_span,
    set_quiet,
    set_window,
    start_span,
    to_weight,
)
from thetasweep.kernels.algorithms.thinning.particle_list import (
    choose_listed,
    is_listed,
    relist,
    try_awkward_hop,
)
from thetasweep.kernels.algorithms.thinning.tree_trials import run_tree_trials, write_cards
from thetasweep.kernels.algorithms.thinning.tuning import (
    GROWTH,
    PATIENCE,
    blame_entry,
    blame_listed_hop,
    guess_slack,
    widen_listed,
)
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import INF, check_clock, fail, quotient, row
from thetasweep.kernels.core.state import COUNT, HELD, NONE, State
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import prefetch
from thetasweep.kernels.process.lifecycle import after_change, arrive
from thetasweep.kernels.process.rates import (
    channel_rate,
    may_net,
    neighbour,
    plain_rate,
    rate_constant,
)
from thetasweep.kernels.process.watch import notice, outside_limits

_TARGET_TOTAL = 2.0**28  # leaves the total room to grow eightfold
_SLOW_REJECTION = 4  # what one costs outside the hot loops, in patience


@routine
def open_realisation(s: State) -> None:
    for word in range(len(s.block_stream)):
        s.block_stream[word] = seed_word(s.key, 4 + word)
    guess_slack(s)
    s.span, s.patience = 1.0, PATIENCE
    blocks.draw_block(s)


@routine
def set_weights(s: State, scale: float) -> None:
    """Weigh each entry that is not listed. The first pass only adds up the bounds, at scale 0."""
    channels, hop_channels = len(s.channels), s.tables.hop_channels
    for site in range(s.tables.sites):
        for channel in range(channels):
            part = s.channels[channel, st.READ_1] if channel < hop_channels else s.tables.species
            listed = scale > 0 and channel < hop_channels and s.listed[part]
            bound = 0.0 if listed else entry_bound(s, channel, site)
            s.bound_sums[part] += bound
            s.weights[site * channels + channel] = to_weight(bound, scale)


@routine
def survey(s: State) -> None:
    """Set every window, add up the bounds, and choose what to list."""
    tables = s.tables
    for cell in range(len(s.cells)):
        set_window(s, cell, s.cells[cell, COUNT] > 0)
        s.cells[cell, st.EXACT_COUNTS] = s.exact_up_to[s.cells[cell, st.KIND] >> 16]
    start_span(s, 1.0)
    for channel in range(len(s.channels)):
        nets = tables.opposing[channel] != NONE and may_net(s)
        s.channels[channel, st.GENERAL] = nets or not tables.plain[channel]
    for part in range(len(s.bound_sums)):
        s.bound_sums[part] = 0.0
    set_weights(s, 0.0)
    choose_listed(s)


@routine
def rebuild(s: State) -> None:
    """Start afresh from the counts: windows, the particle list, the scale and the tree."""
    tables, fresh = s.tables, not s.blocks
    if fresh:
        open_realisation(s)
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
    if not s.particle_rate:
        write_cards(s)
    s.stale = s.edit_count = s.waste = s.searched = s.aimed = 0
    cost = 32 + (4 * len(s.weights) + s.particle_count) // blocks.BLOCK
    s.next_review = s.blocks + min(max(s.blocks, 8 * cost), 128 * cost)
    s.work.effort += cost * blocks.BLOCK


@routine
def settle(s: State, cell: int) -> None:
    """Deal with a count that may have left its limits or its window."""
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
    if outside_limits(s, cell):
        notice(s, cell)
    if s.windows[cell, st.LOW] <= count <= s.windows[cell, st.HIGH]:
        set_quiet(s, cell)
    else:
        recentre(s, cell, st.LOW if count < s.windows[cell, st.LOW] else st.HIGH, GROWTH)


@inline
def _settle_if_loud(s: State, cell: int) -> None:
    if blocks.is_loud(s.cells, cell, s.cells[cell, COUNT]):
        settle(s, cell)


@routine
def take_in_edits(s: State) -> None:
    """Follow the counts that events have set."""
    for index in range(s.edit_count):
        if is_listed(s, s.edits[index, 0]):
            relist(s, s.edits[index, 0], s.edits[index, 1])
    for index in range(s.edit_count):
        settle(s, s.edits[index, 0])
    s.edit_count = 0


@routine
def reach_horizon(s: State) -> None:
    """Where the bounds change, the unused wait is dropped and the clock restarts from there."""
    if s.span_end < s.horizon:
        s.time = s.span_end
        s.cursor += 1
        renew_span(s, 2.0)
    else:
        s.cursor += arrive(s)


@routine
def next_block(s: State) -> None:
    blocks.draw_block(s)
    check_clock(s, s.blocks * blocks.BLOCK)
    if s.blocks >= s.next_review:
        s.stale = 1


@routine
def decide(s: State) -> None:
    """Fire or reject a trial in the tree that the hot loops cannot deal with."""
    site = quotient(s.entry, len(s.channels))
    channel = s.entry - site * len(s.channels)
    changes, stride = s.tables.changes, s.tables.species
    losses, gains = site * stride, neighbour(s, site, channel) * stride
    if s.channels[channel, st.GENERAL]:
        rate = channel_rate(s, channel, site, s.time) * s.scale
    else:
        constant = rate_constant(s.values, s.channels, channel, site) * s.scale
        a = s.cells[losses + s.channels[channel, st.READ_1], COUNT]
        b = s.cells[gains + s.channels[channel, st.READ_2], COUNT]
        rate = plain_rate(s.channels, channel, constant, a, b)
    if s.leftover >= rate:
        s.patience -= _SLOW_REJECTION
        return
    for at in row(changes, channel, 2):
        cell = (gains if changes[at + 1] > 0 else losses) + changes[at]
        change = changes[at + 1] & ~s.cells[cell, HELD]
        s.cells[cell, COUNT] += change
        if s.listed[changes[at]]:
            relist(s, cell, change)
    s.events += 1
    for at in row(changes, channel, 2):
        _settle_if_loud(s, (gains if changes[at + 1] > 0 else losses) + changes[at])


@inline
def _answer(s: State, reason: int) -> None:
    if reason == blocks.AWKWARD:
        if try_awkward_hop(s, s.entry, s.source, s.target):
            s.events, reason = s.events + 1, blocks.LOUD
        s.entry = NONE
    if reason == blocks.LOUD:
        _settle_if_loud(s, s.source)
        _settle_if_loud(s, s.target)
    elif reason == blocks.UNDECIDED:
        decide(s)
    elif reason == blocks.HORIZON:
        reach_horizon(s)
    if s.patience <= 0:
        s.patience = PATIENCE
        if s.entry == NONE:
            blame_listed_hop(s, s.source)
        else:
            blame_entry(s, s.entry)


@routine
def step(s: State) -> int:
    """Advance a realisation by up to a block of trials."""
    if s.blocks and s.cursor == blocks.BLOCK:
        next_block(s)
    while s.ended == st.RUNNING and not s.failure and s.work.effort < s.work.budget:
        if s.stale:
            rebuild(s)
        elif s.edit_count:
            take_in_edits(s)
        elif s.cursor == blocks.BLOCK:
            break
        else:
            _answer(s, list_trials.run_list_trials(s) if s.particle_rate else run_tree_trials(s))
            after_change(s)
    return 0
