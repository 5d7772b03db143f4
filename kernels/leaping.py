"""Adaptive tau-leaping, after Cao, Gillespie and Petzold (2006), on any lattice and with netting.

A channel within a few firings of emptying a cell is critical: at most one such firing ends a leap.
The others fire Poisson numbers of times. A leap that would still make a count negative is tried
again at half the length. Where a leap would hold too few firings to pay, `thinning` takes over.

Their length keeps the mean and the spread of each count's change below epsilon of it. Near a steady
state that allows leaps as long as the relaxation time, which inflate the variance or go unstable.
So a leap is also held to turning over 2 epsilon of any count, before netting.
"""

from __future__ import annotations

from thetasweep.kernels import blocks, thinning
from thetasweep.kernels import state as st
from thetasweep.kernels.bounds import bound_terms
from thetasweep.kernels.common import INF, fail, row
from thetasweep.kernels.draws import poisson
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.lifecycle import after_change, arrive
from thetasweep.kernels.rates import channel_rate, gross_rate, is_idle, neighbour
from thetasweep.kernels.state import COUNT, HELD, State
from thetasweep.kernels.streams import uniform
from thetasweep.kernels.vectors import log
from thetasweep.kernels.watch import notice, outside_limits

CRITICAL_FIRINGS = 10
FIRINGS_THAT_PAY = 6.0  # for each entry with a rate; with fewer, single events are quicker
DRIFT, SPREAD, TURNOVER = range(3)  # the columns of `State.flux`


@inline
def _changed_cell(s: State, channel: int, site: int, at: int) -> int:
    """The cell of one of a channel's changes. A hop's gain is in the neighbour."""
    changes = s.tables.changes
    site = neighbour(s, site, channel) if changes[at + 1] > 0 else site
    return site * s.tables.species + changes[at]


@routine
def survey(s: State, channel: int, site: int) -> float:
    """A channel's rate, negated if it is critical. Adds what it does to each cell's flux."""
    if is_idle(s, site, channel):
        return 0.0
    changes, critical = s.tables.changes, False
    rate, gross = channel_rate(s, channel, site, s.time), gross_rate(s, channel, site, s.time)
    for at in row(changes, channel, 2):
        cell = _changed_cell(s, channel, site, at)
        critical |= (
            not s.cells[cell, HELD] and s.cells[cell, COUNT] < -CRITICAL_FIRINGS * changes[at + 1]
        )
    for at in row(changes, channel, 2):
        cell, change = _changed_cell(s, channel, site, at), changes[at + 1]
        if not critical and not s.cells[cell, HELD]:
            s.flux[cell, DRIFT] += rate * change
            s.flux[cell, SPREAD] += rate * change * change
            s.flux[cell, TURNOVER] += gross * max(-change, 0)
    return -rate if critical else rate


@routine
def longest_leap(s: State) -> float:
    """The longest leap that the counts allow."""
    tables, length = s.tables, INF
    for cell in range(len(s.cells)):
        count, order = s.cells[cell, COUNT], tables.orders[s.cells[cell, st.KIND] >> 16]
        s.windows[cell, st.LOW] = s.windows[cell, st.HIGH] = count
        share = tables.epsilon * count / order
        allowed = max(share, 1.0)
        length = min(length, allowed / abs(s.flux[cell, DRIFT]))
        length = min(length, allowed * allowed / s.flux[cell, SPREAD])
        if s.flux[cell, TURNOVER] > 0:
            length = min(length, 2.0 * share / s.flux[cell, TURNOVER])
    return length


@routine
def steady_for(s: State, length: float) -> float:
    """Halve a length until time alone changes no rate by more than epsilon of it."""
    tables = s.tables
    for channel in range(len(s.channels)):
        for site in range(tables.sites if tables.timed[channel] else 0):
            while length > 0 and not is_idle(s, site, channel):
                s.span_end = s.time + length
                high = bound_terms(s, channel, site)
                if high < INF and high - s.lows[0] <= tables.epsilon * high:
                    break
                length = 0.5 * length if length > 2.0**-40 * s.horizon else 0.0
    return length


@inline
def _add_firings(s: State, channel: int, site: int, firings: int) -> None:
    for at in row(s.tables.changes, channel, 2):
        cell = _changed_cell(s, channel, site, at)
        s.leap_change[cell] += (firings * s.tables.changes[at + 1]) & ~s.cells[cell, HELD]


@routine
def try_leap(s: State, length: float, critical_rate: float) -> int:
    """Leap by at most this length. Returns 0, and changes nothing, if the firings do not fit."""
    wait = -log(uniform(s.stream)) / critical_rate
    pick = uniform(s.stream) * critical_rate if wait < length else INF
    length, fired = min(length, wait), 0
    for cell in range(len(s.cells)):
        s.leap_change[cell] = 0
    for site in range(s.tables.sites):
        for channel in range(len(s.channels)):
            rate, firings = s.leap_rates[site * len(s.channels) + channel], 0
            if rate > 0:
                firings = int(poisson(s, min(rate * length, 2.0**32)))
            elif rate < 0:
                firings = int(0 <= pick < -rate)
                pick += rate
            _add_firings(s, channel, site, firings)
            fired += firings
    s.work.effort += 8 * len(s.leap_rates)
    for cell in range(len(s.cells)):
        if s.cells[cell, COUNT] + s.leap_change[cell] < 0:
            return 0
    if s.events + fired > s.tables.max_events:
        return 0
    s.time = s.horizon if length >= s.horizon - s.time else min(s.time + length, s.horizon)
    s.events += fired
    for cell in range(len(s.cells)):
        if s.cells[cell, COUNT] + s.leap_change[cell] > st.MAX_COUNT:
            fail(s, st.OVERFLOW, cell % s.tables.species, cell // s.tables.species, 0.0)
        else:
            s.cells[cell, COUNT] += s.leap_change[cell]
    for cell in range(len(s.cells)):
        if outside_limits(s, cell):
            notice(s, cell)
    return 1


@routine
def leap(s: State) -> int:
    """Take one leap. Returns 0 if single events would be quicker."""
    for cell in range(len(s.cells)):
        s.flux[cell, DRIFT] = s.flux[cell, SPREAD] = s.flux[cell, TURNOVER] = 0.0
    rate, critical_rate, live = 0.0, 0.0, 1
    for site in range(s.tables.sites):
        for channel in range(len(s.channels)):
            signed = survey(s, channel, site)
            s.leap_rates[site * len(s.channels) + channel] = signed
            rate, critical_rate = rate + max(signed, 0.0), critical_rate - min(signed, 0.0)
            live += signed != 0
    s.work.effort += 8 * len(s.leap_rates)
    length = min(longest_leap(s), min(0.5 * (s.tables.max_events - s.events), 2.0**31) / rate)
    length = steady_for(s, min(length, s.tables.times[len(s.tables.times) - 1]))
    pays = rate * min(length, 1.0 / critical_rate) >= FIRINGS_THAT_PAY * live
    if s.failure or not pays or s.time + length == s.time:
        return 0
    length = min(length, s.horizon - s.time)
    while not try_leap(s, length, critical_rate):
        length *= 0.5
    after_change(s)
    return 1


@routine
def step(s: State) -> int:
    if s.blocks < s.single_until or (s.single_until and s.cursor < blocks.BLOCK):
        return thinning.step(s)
    s.single_until = s.edit_count = 0
    if s.time >= s.horizon:
        arrive(s)
    elif not leap(s):
        s.single_until, s.stale = s.blocks + 4 + len(s.leap_rates) // 4, 1
    return 0
