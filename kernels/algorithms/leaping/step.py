"""Adaptive tau-leaping, after Cao, Gillespie and Petzold (2006), on any lattice and with netting.

`reach` finds how far each count may move before some propensity has changed by epsilon. A channel
that would use up a count's reach in a few firings is critical: it fires singly, at its exact time,
and that ends the leap. So rare species, and counts at a wall of a law, move as in the exact method.
The other channels fire Poisson numbers of times, in a leap so short that no count is likely to
leave its reach. If one does, the leap is tried again at half the length.

Near a steady state that allows leaps as long as the relaxation time, which inflate the variance or
go unstable. So a leap may also turn over at most twice a count's reach, before netting.

Where a leap would hold too few firings to pay, `thinning` takes over for a while.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.leaping.reach import find_reach
from thetasweep.kernels.algorithms.leaping.state import DRIFT, SPREAD, TURNOVER, Leaping
from thetasweep.kernels.algorithms.thinning import step as thinning
from thetasweep.kernels.algorithms.thinning.spells import is_in_spell, start_spell
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, row
from thetasweep.kernels.core.space import ends_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.expressions.draws import poisson
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import log, sqrt
from thetasweep.kernels.process.lifecycle import after_change, arrive
from thetasweep.kernels.process.pending import first_pending
from thetasweep.kernels.process.rates import (
    channel_rate,
    gross_rate,
    is_idle,
    switch_netting,
)
from thetasweep.kernels.process.special import prepare_firing
from thetasweep.kernels.process.watch import mark_dirty, notice, outside_watch_range

CRITICAL_FIRINGS = 10
DEVIATIONS = 4.0  # of a count's change, that its reach must hold beyond the mean
FIRINGS_THAT_PAY = 12.0  # for each entry with a rate; with fewer, single events are quicker
EFFORT_OF_AN_ENTRY = 24  # what bounding laws must cost, to count as one entry more


@inline
def _changed_cell(s: Leaping, channel: int, place: int, at: int) -> int:
    """The cell of one of a channel's changes. A hop's gain is in the neighbour."""
    changes, (site, across) = s.tables.changes, ends_of(s, place, channel)
    return (across if changes[at + 1] > 0 else site) * s.tables.species + changes[at]


@routine
def survey(s: Leaping, channel: int, place: int) -> float:
    """A channel's rate, negated if it is critical. Adds what it does to each cell's flux."""
    if is_idle(s, place, channel):
        return 0.0
    changes, critical = s.tables.changes, s.tables.special[channel] != 0
    rate, gross = channel_rate(s, channel, place, s.time), gross_rate(s, channel, place, s.time)
    for at in row(changes, channel, 2):
        cell = _changed_cell(s, channel, place, at)
        if not s.cells[cell, HELD] and s.reach[cell] < CRITICAL_FIRINGS * abs(changes[at + 1]):
            critical = True
    for at in row(changes, channel, 2):
        cell, change = _changed_cell(s, channel, place, at), changes[at + 1]
        if not critical and not s.cells[cell, HELD]:
            s.flux[cell, DRIFT] += rate * change
            s.flux[cell, SPREAD] += rate * change * change
            s.flux[cell, TURNOVER] += gross * max(-change, 0)
    return -rate if critical else rate


@routine
def longest_leap(s: Leaping) -> float:
    """The longest leap t for which |drift| t + DEVIATIONS sqrt(spread t) is within every reach."""
    length = INF
    for cell in range(len(s.cells)):
        reach, noise = s.reach[cell], DEVIATIONS * sqrt(s.flux[cell, SPREAD])
        if reach:
            root = 2.0 * reach / (noise + sqrt(noise**2 + 4.0 * reach * abs(s.flux[cell, DRIFT])))
            length = min(length, root * root, 2.0 * reach / s.flux[cell, TURNOVER])
    return length


@inline
def _add_firings(s: Leaping, channel: int, place: int, firings: int) -> None:
    if len(s.tallies):
        s.leap_tallies[channel] += firings
    for at in row(s.tables.changes, channel, 2):
        cell = _changed_cell(s, channel, place, at)
        s.leap_change[cell] += (firings * s.tables.changes[at + 1]) & ~s.cells[cell, HELD]


@inline
def _fire_special(s: Leaping, channel: int, site: int) -> None:
    """It ends a leap, so it draws from the counts that the leap has left."""
    prepare_firing(s, channel, site)
    if len(s.tallies):
        s.tallies[channel] += 1
    for at in row(s.tables.changes, channel, 2):
        _add(s, site * s.tables.species + s.tables.changes[at], s.firing[at])


@inline
def _add(s: Leaping, cell: int, change: int) -> None:
    if s.cells[cell, COUNT] + change > tb.MAX_COUNT:
        fail(s, st.OVERFLOW, cell % s.tables.species, cell // s.tables.species, 0.0)
    else:
        s.cells[cell, COUNT] += change


@routine
def try_leap(s: Leaping, length: float, critical_rate: float) -> int:
    """Leap by at most this length. Returns 0, and changes nothing, if the firings do not fit."""
    wait = -log(uniform(s.stream)) / critical_rate
    pick = uniform(s.stream) * critical_rate if wait < length else INF
    length, fired, chosen_place, chosen = min(length, wait), 0, 0, tb.NONE
    for cell in range(len(s.cells)):
        s.leap_change[cell] = 0
    for channel in range(len(s.tallies)):
        s.leap_tallies[channel] = 0
    for place in range(s.tables.places):
        for channel in range(len(s.channels)):
            rate = s.leap_rates[place * len(s.channels) + channel]
            if rate > 0:
                firings = int(poisson(s, rate * length))
                _add_firings(s, channel, place, firings)
                fired += firings
            elif rate < 0 and 0 <= pick < INF:
                chosen_place, chosen, pick = place, channel, pick + rate
    s.batch.effort += 8 * len(s.leap_rates)
    for cell in range(len(s.cells)):
        if abs(s.leap_change[cell]) > s.reach[cell]:
            return 0
    if s.events + fired + (chosen != tb.NONE) > s.tables.max_events:
        return 0
    s.leaps, s.leapt = s.leaps + 1, s.leapt + fired
    special = chosen != tb.NONE and s.tables.special[chosen] != 0
    if chosen != tb.NONE and not special:
        _add_firings(s, chosen, chosen_place, 1)
    s.time = s.horizon if length >= s.horizon - s.time else min(s.time + length, s.horizon)
    s.events += fired + (chosen != tb.NONE)
    for cell in range(len(s.cells)):
        _add(s, cell, s.leap_change[cell])
    for channel in range(len(s.tallies)):
        s.tallies[channel] += s.leap_tallies[channel]
    if special:
        _fire_special(s, chosen, chosen_place)
    for cell in range(len(s.cells)):
        if outside_watch_range(s, cell):
            notice(s, cell)
    return 1


@routine
def leap(s: Leaping) -> int:
    """Take one leap. Returns 0 if single events would be quicker."""
    effort = s.batch.effort
    length = find_reach(s)
    for cell in range(len(s.cells)):
        s.flux[cell, DRIFT] = s.flux[cell, SPREAD] = s.flux[cell, TURNOVER] = 0.0
    rate, critical_rate, live = 0.0, 0.0, 1
    for place in range(s.tables.places):
        for channel in range(len(s.channels)):
            signed = survey(s, channel, place)
            s.leap_rates[place * len(s.channels) + channel] = signed
            rate, critical_rate = rate + max(signed, 0.0), critical_rate - min(signed, 0.0)
            live += signed != 0
    live += (s.batch.effort - effort) // EFFORT_OF_AN_ENTRY
    s.batch.effort += 8 * len(s.leap_rates)
    most_firings = min(0.5 * (s.tables.max_events - s.events), 2.0**31)
    length = min(length, longest_leap(s), most_firings / rate)
    pays = (
        rate * min(length, 1.0 / critical_rate, first_pending(s) - s.time)
        >= s.firings_that_pay * live
    )
    if s.failure or not pays or s.time + length == s.time:
        return 0
    length = min(length, s.horizon - s.time)
    while not try_leap(s, length, critical_rate):
        length *= 0.5
    if s.own_alarms and len(s.tables.tested):
        mark_dirty(s, 0)
    return 1


@inline
def _is_crowded(s: Leaping) -> bool:
    """Whether any count is high enough for a channel not to be critical."""
    most = 0
    for cell in range(len(s.cells)):
        most = max(most, s.cells[cell, COUNT] & ~s.cells[cell, HELD])
    return s.tables.epsilon * most >= CRITICAL_FIRINGS or not s.firings_that_pay


@routine
def advance(s: Leaping) -> int:
    """Pass the horizon, or leap. Returns 0 if single events would be quicker."""
    if s.time >= s.horizon:
        arrive(s)
        return 1
    leapt = 0
    if _is_crowded(s):
        switch_netting(s, not s.tables.strides)  # leaps at the true rates keep the noise
        leapt, s.stale, s.edit_count = leap(s), 1, 0
        switch_netting(s, 1)
    s.refusals = 0 if leapt else s.refusals
    after_change(s)
    return leapt


@routine
def step(s: Leaping) -> int:
    if s.fresh:
        s.fresh = s.draws = s.spell_end = s.refusals = 0
    if is_in_spell(s):
        return thinning.step(s)
    s.spell_end = 0
    if not advance(s):
        start_spell(s)
    return 0
