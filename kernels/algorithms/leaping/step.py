"""Adaptive tau-leaping, after Cao, Gillespie and Petzold (2006), on any lattice and with netting.

`reach` finds how far each count may move before some propensity has changed by epsilon. A channel
that would use up a count's reach in a few firings is critical: it fires singly, at its exact time,
and that ends the leap. So rare species, and counts at a wall of a law, move as in the exact method.
The other channels fire Poisson numbers of times, in a leap so short that no count is likely to
leave its reach. If one does, the leap is tried again at half the length.

A leap follows Heun's rule, and so is of second order. Its Poisson numbers have the rates at its
start. Each is then corrected to the mean of those and the rates at the end that it has reached.

Where a leap would hold too few firings to pay, the rejection SSA takes over for a while.
"""

from thetasweep.kernels.algorithms import stepping
from thetasweep.kernels.algorithms.leaping.reach import find_reach
from thetasweep.kernels.algorithms.leaping.state import DRIFT, SPREAD, TURNOVER, Leaping
from thetasweep.kernels.algorithms.rejection import step as rejection
from thetasweep.kernels.algorithms.rejection.bounds.pairs import assign_roles, stride_cost
from thetasweep.kernels.core.helpers import INF, highest_count, row
from thetasweep.kernels.core.space import changed_pool, ends_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.expressions.draws import poisson
from thetasweep.kernels.expressions.intervals import LOW
from thetasweep.kernels.lifecycle import after_change, arrive
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import floor, log, sqrt
from thetasweep.kernels.process.firing import change_counts
from thetasweep.kernels.process.netting import takes_strides
from thetasweep.kernels.process.pending import first_pending
from thetasweep.kernels.process.rates import channel_rate, gross_rate, is_idle, switch_netting
from thetasweep.kernels.process.watch import mark_dirty, notice, outside_watch_range

CRITICAL_FIRINGS = 10
DEVIATIONS = 4.0  # of a count's change, that its reach must hold beyond the mean
# Near a steady state, the reach alone would allow leaps as long as the relaxation time.
MOST_TURNOVER = 4.0  # of a count in a leap, before netting, in reaches
DRIFT_ERROR = 0.2  # of epsilon: the error that the leaps so far may add up to
FIRINGS_THAT_PAY = 12.0  # for each entry with a rate; with fewer, single events are quicker
STRIDE_REVIEW = 32  # leaps, between estimates of what strides would cost in their place
EFFORT_OF_AN_ENTRY = 24  # what bounding laws must cost, to count as one entry more


@inline
def _rate(s: Leaping, channel: int, place: int, time: float) -> float:
    """Of a channel that is not idle."""
    return channel_rate(s, channel, place, time) if s.nets else gross_rate(s, channel, place, time)


@routine
def measure_channel(s: Leaping, channel: int, place: int) -> float:
    """A channel's entry in `leap_rates`. Adds what it does to each pool's flux."""
    if is_idle(s, place, channel):
        return 0.0
    changes, critical = s.tables.changes, s.tables.special[channel] != 0
    rate, (site, across) = _rate(s, channel, place, s.time), ends_of(s, place, channel)
    gross = gross_rate(s, channel, place, s.time) if s.nets else rate
    for at in row(changes, channel, 2):
        pool = changed_pool(s, at, site, across)
        if not s.pools[pool, HELD] and s.reach[pool] < CRITICAL_FIRINGS * abs(changes[at + 1]):
            critical = True
    for at in row(changes, channel, 2):
        pool, change = changed_pool(s, at, site, across), changes[at + 1]
        if not critical and not s.pools[pool, HELD]:
            s.flux[pool, DRIFT] += rate * change
            s.flux[pool, SPREAD] += rate * change * change
            s.flux[pool, TURNOVER] += gross * max(-change, 0)
    return -(rate + 2.0 * s.tables.epsilon * gross) if critical else rate


@inline
def _longest_in_drift(s: Leaping, pool: int) -> float:
    """Errors of the second order add up while a count drifts, as in the phase of an oscillation.

    A leap of length t is out by (speed t)² / 6 of the drift. What noise explains is left out.
    """
    epsilon, drift = s.tables.epsilon, abs(s.flux[pool, DRIFT])
    speed = epsilon * max(s.flux[pool, TURNOVER], drift) / s.reach[pool]
    drift = max(drift - DEVIATIONS * sqrt(0.5 * speed * s.flux[pool, SPREAD]), 0.0)
    return sqrt(6.0 * DRIFT_ERROR * epsilon * s.pools[pool, COUNT] / (drift * s.time)) / speed


@routine
def longest_leap(s: Leaping) -> float:
    """It is at most the t for which |drift| t + DEVIATIONS sqrt(spread t) is within every reach."""
    length = INF
    for pool in range(len(s.pools)):
        reach, noise = s.reach[pool], DEVIATIONS * sqrt(s.flux[pool, SPREAD])
        if reach and noise:
            room = reach / (1.0 + 2.0 * s.tables.epsilon)  # the rest is for the correction
            root = 2.0 * room / (noise + sqrt(noise**2 + 4.0 * room * abs(s.flux[pool, DRIFT])))
            length = min(length, root * root, MOST_TURNOVER * reach / s.flux[pool, TURNOVER])
            length = min(length, _longest_in_drift(s, pool))
    return length


@inline
def _add_firings(s: Leaping, channel: int, place: int, firings: int) -> None:
    site, across = ends_of(s, place, channel)
    if len(s.tallies):
        s.leap_tallies[channel] += firings
    for at in row(s.tables.changes, channel, 2):
        pool = changed_pool(s, at, site, across)
        s.leap_change[pool] += (firings * s.tables.changes[at + 1]) & ~s.pools[pool, HELD]


@inline
def _shift(s: Leaping) -> None:
    for pool in range(len(s.pools)):
        s.pools[pool, COUNT] += s.leap_change[pool]


@inline
def _is_within_reach(s: Leaping) -> bool:
    within = True
    for pool in range(len(s.pools)):
        within &= abs(s.leap_change[pool]) <= s.reach[pool]
    return within


@routine
def draw_firings(s: Leaping, length: float) -> int:
    """Set the leap's changes, and return its firings, or -1 if a count would leave its reach."""
    channels, fired = len(s.channels), 0
    for pool in range(len(s.pools)):
        s.leap_change[pool] = 0
    for channel in range(len(s.tallies)):
        s.leap_tallies[channel] = 0
    for place in range(s.tables.places):
        for channel in range(channels):
            entry = place * channels + channel
            if s.leap_rates[entry] > 0:
                s.leap_firings[entry] = firings = int(poisson(s, s.leap_rates[entry] * length))
                _add_firings(s, channel, place, firings)
                fired += firings
    s.batch.effort += 16 * len(s.leap_rates)
    if not _is_within_reach(s):
        return -1
    _shift(s)
    for place in range(s.tables.places):
        for channel in range(channels):
            entry = place * channels + channel
            if s.leap_rates[entry] > 0:
                rise = _rate(s, channel, place, s.time + length) - s.leap_rates[entry]
                owed = s.owed[entry] + 0.5 * length * rise
                more = max(int(floor(owed + 0.5)), -s.leap_firings[entry])
                s.owed[entry], fired = owed - more, fired + more
                if more:
                    _add_firings(s, channel, place, more)
    for pool in range(len(s.pools)):
        s.pools[pool, COUNT] = s.intervals[pool, LOW]  # closed, at the leap's start
    return fired if _is_within_reach(s) else -1


@routine
def fire_critical(s: Leaping, pick: float) -> None:
    """A firing that was proposed at the bounds of the rates takes place at the rate of now."""
    entry, channels = 0, len(s.channels)
    while entry < len(s.leap_rates) - 1 and pick + s.leap_rates[entry] >= 0:
        entry, pick = entry + 1, pick + min(s.leap_rates[entry], 0.0)
    place, channel = entry // channels, entry % channels
    if s.leap_rates[entry] < 0 and pick < channel_rate(s, channel, place, s.time):
        site, across = ends_of(s, place, channel)
        change_counts(s, channel, site, across)


@routine
def try_leap(s: Leaping, longest: float, critical_rate: float) -> int:
    """Leap by at most this length. Returns 0, and changes nothing, if the firings do not fit."""
    length = min(longest, -log(uniform(s.stream)) / critical_rate)
    fired = draw_firings(s, length)
    if fired < 0 or s.events + fired >= s.tables.max_events:
        return 0
    _shift(s)
    s.time = s.horizon if length >= s.horizon - s.time else min(s.time + length, s.horizon)
    s.events, s.leaps, s.leapt = s.events + fired, s.leaps + 1, s.leapt + fired
    for channel in range(len(s.tallies)):
        s.tallies[channel] += s.leap_tallies[channel]
    if len(s.tables.dwellers):
        stepping.credit_halves(s, length)
    if length < longest:
        fire_critical(s, uniform(s.stream) * critical_rate)
    for pool in range(len(s.pools)):
        if outside_watch_range(s, pool):
            notice(s, pool)
    return 1


@routine
def leap(s: Leaping) -> int:
    """Take one leap. Returns 0 if single events would be quicker."""
    effort = s.batch.effort
    length = find_reach(s)
    for pool in range(len(s.pools)):
        s.flux[pool, DRIFT] = s.flux[pool, SPREAD] = s.flux[pool, TURNOVER] = 0.0
    rate, critical_rate, live = 0.0, 0.0, 1
    for place in range(s.tables.places):
        for channel in range(len(s.channels)):
            signed = measure_channel(s, channel, place)
            s.leap_rates[place * len(s.channels) + channel] = signed
            rate, critical_rate = rate + max(signed, 0.0), critical_rate - min(signed, 0.0)
            live += signed != 0
    live += (s.batch.effort - effort) // EFFORT_OF_AN_ENTRY
    s.batch.effort += 8 * len(s.leap_rates)
    most_firings = min(0.5 * (s.tables.max_events - s.events), 2.0**31)
    length = min(length, longest_leap(s), most_firings / rate)
    expected = min(length, 1.0 / critical_rate, first_pending(s) - s.time)
    pays = rate * s.stride_cost * expected >= s.firings_that_pay * live
    if s.failure or not pays or s.time + length == s.time:
        return 0
    length = min(length, s.horizon - s.time)
    while not (try_leap(s, length, critical_rate) or s.failure):
        length *= 0.5
    if s.tests_conditions and len(s.tables.tested):
        mark_dirty(s, 0)
    return 1


@routine
def advance(s: Leaping) -> int:
    """Pass the horizon, or leap. Returns 0 if single events would be quicker."""
    if s.time >= s.horizon:
        arrive(s)
        return 1
    leapt = 0
    if s.tables.epsilon * highest_count(s) >= CRITICAL_FIRINGS or not s.firings_that_pay:
        if takes_strides(s) and (s.refusals or not s.leap_tries % STRIDE_REVIEW):
            assign_roles(s, 1)
            s.stride_cost = min(stride_cost(s), 1.0)
        s.leap_tries += 1
        switch_netting(s, not s.tables.strides)  # leaps at the true rates keep the noise
        leapt, s.stale, s.edit_count = leap(s), 1, 0
        switch_netting(s, 1)
    s.refusals = 0 if leapt else max(s.refusals, stepping.MOST_DOUBLINGS * (s.stride_cost < 0.1))
    after_change(s)
    return leapt


@inline
def open_run(s: Leaping) -> None:
    s.refusals, s.leap_tries, s.stride_cost = 0, 0, 1.0
    for entry in range(len(s.owed)):
        s.owed[entry] = 0.0


@routine
def step(s: Leaping) -> int:
    if s.fresh:
        s.fresh = s.block.number = s.fallback_end = 0
        open_run(s)
    if stepping.is_in_fallback(s):
        return rejection.step(s)
    s.fallback_end = 0
    if not advance(s):
        stepping.start_fallback(s)
    return 0
