"""The general exact algorithm: any model, at a cost for each event that is O(log sites) at most.

Trials arrive at a rate that bounds the true total, and each fires with the probability that its
true rate is of its bound. That samples the process exactly. `trials` is the hot loop, `bounds`
keeps the bounds, `particles` takes hops out of the tree, and this module does what the loop asks.
"""

from __future__ import annotations

from thetasweep.kernels import state as st
from thetasweep.kernels import tree, trials
from thetasweep.kernels.bounds import (
    GROWTH,
    PATIENCE,
    blame,
    entry_bound,
    recentre,
    renew_span,
    set_quiet,
    set_window,
    start_span,
    to_weight,
)
from thetasweep.kernels.common import INF, check_clock, fail, quotient, row
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.lifecycle import after_change, arrive
from thetasweep.kernels.particles import choose_listed, relist, try_awkward_hop
from thetasweep.kernels.rates import channel_rate
from thetasweep.kernels.state import COUNT, HELD, NONE, State
from thetasweep.kernels.streams import seed_word
from thetasweep.kernels.vectors import sqrt
from thetasweep.kernels.watch import notice, outside_limits

_TARGET_TOTAL = 2.0**28  # leaves the total room to grow eightfold


@routine
def open_realisation(s: State) -> None:
    for word in range(len(s.block_stream)):
        s.block_stream[word] = seed_word(s.key, 4 + word)
    for cell in range(len(s.cells)):
        s.slack[cell] = 1.5 * sqrt(sqrt(s.cells[cell, COUNT] + 1.0))
    s.span, s.patience = 1.0, PATIENCE
    trials.draw_block(s)


@inline
def _sum_bounds(s: State, first: int, end: int) -> float:
    total = 0.0
    for site in range(s.tables.sites):
        for channel in range(first, end):
            total += entry_bound(s, channel, site)
    return total


@routine
def flag_channels(s: State) -> None:
    """Mark the channels that the hot loop cannot fire by itself."""
    tables = s.tables
    for channel in range(len(s.channels)):
        involved = tables.changes[channel + 1] - tables.changes[channel] > 4
        for at in row(tables.changes, channel, 2):
            involved |= s.listed[tables.changes[at]] != 0
        s.channels[channel, st.INVOLVED] = involved


@routine
def rebuild(s: State) -> None:
    """Start afresh from the counts: windows, the particle list, the scale and the tree."""
    tables, channels = s.tables, len(s.channels)
    if not s.blocks:
        open_realisation(s)
    for cell in range(len(s.cells)):
        set_window(s, cell, int(s.slack[cell]) if s.cells[cell, COUNT] else 0)
    start_span(s, 1.0)
    for channel in range(channels):
        nets = tables.opposing[channel] != NONE and s.values[tables.theta_slot] < INF
        s.channels[channel, st.GENERAL] = nets or not tables.plain[channel]
    reactions = _sum_bounds(s, tables.hop_channels, channels)
    choose_listed(s, reactions)
    flag_channels(s)
    rate = reactions + _sum_bounds(s, 0, tables.hop_channels)
    rate += s.particle_count * s.particle_rate / 64
    if not rate < INF:
        fail(s, st.STALLED, 0, 0, rate)
        return
    s.scale = _TARGET_TOTAL / max(rate, 1e-250) if rate > 0 else 1.0
    for site in range(tables.sites):
        for channel in range(channels):
            s.weights[site * channels + channel] = to_weight(entry_bound(s, channel, site), s.scale)
    s.total = tree.build(s.nodes, s.first_entry, s.weights)
    s.stale = s.edit_count = s.waste = 0
    cost = 32 + (4 * len(s.weights) + s.particle_count) // trials.BLOCK
    s.next_review = s.blocks + min(max(s.blocks, 8 * cost), 128 * cost)
    s.work.effort += cost * trials.BLOCK


@routine
def settle(s: State, cell: int) -> None:
    """Deal with a count that may have left its limits or its window."""
    count = s.cells[cell, COUNT]
    if count < 0:  # it has wrapped
        site = quotient(cell, s.tables.species)
        fail(s, st.OVERFLOW, cell - site * s.tables.species, site, 0.0)
        return
    if outside_limits(s, cell):
        notice(s, cell)
    if s.cells[cell, st.LOW] <= count <= s.cells[cell, st.HIGH]:
        set_quiet(s, cell)
    else:
        recentre(s, cell, GROWTH)


@inline
def _settle_if_loud(s: State, cell: int) -> None:
    if not s.cells[cell, st.QUIET_LOW] <= s.cells[cell, COUNT] <= s.cells[cell, st.QUIET_HIGH]:
        settle(s, cell)


@routine
def fire_reaction(s: State, channel: int, site: int) -> None:
    changes, base = s.tables.changes, site * s.tables.species
    for at in row(changes, channel, 2):
        cell = base + changes[at]
        change = changes[at + 1] & ~s.cells[cell, HELD]
        s.cells[cell, COUNT] += change
        relist(s, cell, change)
    s.events += 1
    for at in row(changes, channel, 2):
        _settle_if_loud(s, base + changes[at])


@routine
def take_in_edits(s: State) -> None:
    """Follow the counts that events have set."""
    for index in range(s.edit_count):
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
    trials.draw_block(s)
    check_clock(s, s.blocks * trials.BLOCK)
    if s.blocks >= s.next_review:
        s.stale = 1
    elif len(s.cells) > trials.LARGE:
        trials.fetch_ahead(s)


@inline
def _answer(s: State, reason: int) -> None:
    if reason == trials.AWKWARD and try_awkward_hop(s, s.entry, s.source, s.target):
        s.events += 1
        reason = trials.LOUD
    if reason == trials.LOUD:
        _settle_if_loud(s, s.source)
        _settle_if_loud(s, s.target)
    elif trials.UNDECIDED <= reason <= trials.ACCEPTED:
        site = quotient(s.entry, len(s.channels))
        channel = s.entry - site * len(s.channels)
        if (
            reason == trials.ACCEPTED
            or s.leftover < channel_rate(s, channel, site, s.time) * s.scale
        ):
            fire_reaction(s, channel, site)
        else:
            s.patience -= 1
    elif reason == trials.HORIZON:
        reach_horizon(s)
    if s.patience == 0:
        s.patience = PATIENCE
        blame(s, s.entry)


@routine
def step(s: State) -> int:
    """Advance a realisation by up to a block of trials."""
    if s.blocks and s.cursor == trials.BLOCK:
        next_block(s)
    while s.ended == st.RUNNING and not s.failure and s.work.effort < s.work.budget:
        if s.stale:
            rebuild(s)
        elif s.edit_count:
            take_in_edits(s)
        elif s.cursor == trials.BLOCK:
            break
        else:
            _answer(s, trials.run_trials(s))
            after_change(s)
    return 0
