"""The direct method for small well-mixed models, with 16 realisations in the lanes of a vector.

`codegen` writes the step for a model. It runs until some lane needs attention, and this
module gives it, through the lane's own State. A lane has its own stream and reads no other lane, so
a realisation is the same whichever lane it gets. A lane that finishes takes up the next run.
"""

from typing import Annotated

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    check_clock,
    fail,
)
from thetasweep.kernels.core.state import COUNT, RUNNING, State
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.native.jit import call_address, inline, routine
from thetasweep.kernels.native.structs import ANY, Ints, Layout, Longs, Struct, sibling
from thetasweep.kernels.native.vectors import WIDTH, count_ones
from thetasweep.kernels.process.events import TRUE, is_settled
from thetasweep.kernels.process.lifecycle import after_change, arrive, begin, finish
from thetasweep.kernels.process.rates import channel_rate
from thetasweep.kernels.process.watch import mark_dirty, notice, outside_watch_range

Rows = Annotated[np.ndarray, Layout("float64", (ANY, WIDTH))]

# The rows of `Lanes.clock`. A lane's next firing is drawn ahead: channel CHOICE, at time NEXT.
TIME, NEXT, CHOICE, HORIZON, EVENTS, MAX_EVENTS = range(6)
NO_CHOICE = -1.0
IGNORED = 2.0  # in `Lanes.truth`, beside 0 and 1: the condition raises no more alarms
STRETCH = 2**14  # steps between checks of the counts and clocks


class Lanes(Struct):
    first: State
    states: Longs  # addresses
    steps_left: int
    live: int  # masks of lanes: those with a run,
    alarmed: int  # those whose last firing must be noticed,
    broken: int  # and those with a propensity that is not valid
    clock: Rows
    stream: Annotated[np.ndarray, Layout("uint64", (4, WIDTH))]
    counts: Rows
    lows: Rows
    highs: Rows
    truth: Rows
    values: Rows
    slots: Ints  # the register behind each row of `values`


@inline
def _to_state(lanes: Lanes, lane: int, s: State) -> None:
    s.time, s.events = lanes.clock[TIME, lane], int(lanes.clock[EVENTS, lane])
    for species in range(len(s.cells)):
        count = lanes.counts[species, lane]
        if count > tb.MAX_COUNT:
            fail(s, st.OVERFLOW, species, 0, count)
        s.cells[species, COUNT] = int(min(count, tb.MAX_COUNT))


@routine
def to_lane(lanes: Lanes, lane: int, s: State) -> None:
    """Copy in what the lane watches for and, if it has been edited, the state itself."""
    if s.stale or s.edit_count:
        for index in range(len(lanes.slots)):
            lanes.values[index, lane] = s.values[lanes.slots[index]]
        for species in range(len(s.cells)):
            lanes.counts[species, lane] = s.cells[species, COUNT]
        lanes.clock[NEXT, lane], lanes.clock[CHOICE, lane] = s.time, NO_CHOICE
        lanes.clock[TIME, lane], lanes.clock[EVENTS, lane] = s.time, s.events
        s.stale = s.edit_count = 0
    lanes.clock[HORIZON, lane] = s.horizon
    for species in range(len(s.cells)):
        lanes.lows[species, lane] = s.watch_range[species, 0]
        lanes.highs[species, lane] = s.watch_range[species, 1]
    for condition in range(len(lanes.truth)):
        truth = 1.0 if s.truth[condition, 0] & TRUE else 0.0
        lanes.truth[condition, lane] = IGNORED if is_settled(s, condition) else truth


@routine
def attend(lanes: Lanes, lane: int, s: State) -> None:
    """Notice the lane's last firing, then pass any horizons that come before its next."""
    _to_state(lanes, lane, s)
    if lanes.alarmed >> lane & 1:
        for species in range(len(s.cells)):
            if outside_watch_range(s, species):
                notice(s, species)
        if len(lanes.truth):
            mark_dirty(s, 0)
        after_change(s)
    if s.ended == RUNNING and not (s.stale or s.edit_count) and lanes.broken >> lane & 1:
        for channel in range(len(s.channels)):
            channel_rate(s, channel, 0, s.time)  # names the reaction, unless the sum overflowed
        fail(s, st.STALLED, 0, 0, INF)
    while s.ended == RUNNING and not (s.stale or s.edit_count or s.failure):
        if lanes.clock[NEXT, lane] <= s.horizon:
            break
        s.stale = arrive(s)
    s.batch.effort += 8


@routine
def refill(lanes: Lanes, lane: int, s: State) -> None:
    """Finish the lane's run if it has ended, and take up the next."""
    if s.active and not s.failure and s.ended != RUNNING:
        finish(s)
    if not s.active and begin(s):
        for word in range(4):
            lanes.stream[word, lane] = seed_word(s.key, 4 + word)
    running = s.active and not s.failure and s.ended == RUNNING
    lanes.live = lanes.live & ~(1 << lane) | (1 << lane if running else 0)
    if running:
        to_lane(lanes, lane, s)


@routine
def review(lanes: Lanes) -> int:
    """Look over every lane for failures and idleness. Returns FAILED, FINISHED or PAUSED."""
    outcome = st.FINISHED
    for lane in range(WIDTH):
        s = sibling(lanes.first, lanes.states[lane])
        if s.active and s.batch.failed[s.point]:
            s.active = s.failure = 0
        if s.active and lanes.live >> lane & 1:
            _to_state(lanes, lane, s)
            check_clock(s, s.events)
        else:
            refill(lanes, lane, s)
        if s.failure:
            return st.FAILED
        if s.active:
            outcome = st.PAUSED
    return outcome


@routine
def run_lanes(lanes: Lanes, step: int) -> int:
    batch = lanes.first.batch
    while True:
        outcome = review(lanes)
        if outcome != st.PAUSED or batch.effort >= batch.budget:
            return outcome
        lanes.steps_left, busy = STRETCH, lanes.live
        while lanes.steps_left > 0 and busy and lanes.live == busy and batch.effort < batch.budget:
            waiting = call_address(step, lanes)
            while waiting:
                lane = count_ones((waiting & -waiting) - 1)
                waiting &= waiting - 1
                s = sibling(lanes.first, lanes.states[lane])
                attend(lanes, lane, s)
                refill(lanes, lane, s)
        batch.effort += (STRETCH - lanes.steps_left) * (4 + len(lanes.first.channels))
