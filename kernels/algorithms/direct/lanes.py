"""The direct method for small well-mixed models, with 16 realisations in the lanes of a vector.

`codegen` writes the step for a model. The step runs until a lane must record, test a condition or
end. This module does that, through the lane's own State. A lane has its own stream and reads no
other lane, so a realisation is the same whichever lane it gets. A lane that finishes takes up the
next run.
"""

from thetasweep.kernels.algorithms.direct import state as ln
from thetasweep.kernels.algorithms.direct.schedule import join_schedule
from thetasweep.kernels.algorithms.direct.state import Lanes
from thetasweep.kernels.algorithms.direct.swapping import swap_copies
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, check_clock, fail, first_lane, highest_count, row
from thetasweep.kernels.core.state import COUNT, RUNNING, State
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.lifecycle import after_change, arrive, begin, begin_partner, finish
from thetasweep.kernels.native.jit import call_address, inline, on_demand, routine
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.kernels.process import watch
from thetasweep.kernels.process.continuous import SHORTEST, check_pace, end_step, restart
from thetasweep.kernels.process.event_queue import first_event_time
from thetasweep.kernels.process.netting import (
    all_reach_theta,
    mean_square,
    net,
    per_theta,
    stride_length,
    stride_rates,
    takes_strides,
)
from thetasweep.kernels.process.pending import first_pending
from thetasweep.kernels.process.rates import reaction_rate

AT_PAUSE = -1  # an outcome: some lane has come to its `pause_at`
STRETCH = 2**14  # steps between checks of the counts and clocks


@inline
def _to_state(lanes: Lanes, lane: int, s: State) -> None:
    s.time, s.events = lanes.clock[ln.TIME, lane], int(lanes.clock[ln.EVENTS, lane])
    for species in range(len(s.pools)):
        count = lanes.counts[species, lane]
        if count > tb.MAX_COUNT:
            fail(s, st.OVERFLOW, species, 0, count)
        s.pools[species, COUNT] = int(min(count, tb.MAX_COUNT))
    for index in range(len(lanes.tallies)):
        s.tallies[s.tables.counted[index]] += int(lanes.tallies[index, lane])
        lanes.tallies[index, lane] = 0.0


@on_demand
def solve_in_state(lanes: Lanes, lane: int, s: State) -> None:
    """Have the State solve again from the start of the lane's last step."""
    count, step = len(s.solution), lanes.clock[ln.STEP, lane]
    s.culprit = int(lanes.clock[ln.CULPRIT, lane])
    s.tries, lanes.clock[ln.TRIES, lane] = s.tries + int(lanes.clock[ln.TRIES, lane]), 0.0
    s.span += s.time - s.solved_from
    restart(s)
    for index in range(count):
        slot = s.tables.continuous[index, tb.SLOT]
        s.values[slot] = lanes.solution[count + index, lane]
        s.solution[index, st.PEAK] = lanes.solution[2 * count + index, lane]
    s.next_step = max(step, lanes.clock[ln.NEXT, lane] - s.time)
    check_pace(s)


@on_demand
def solve_in_lane(lanes: Lanes, lane: int, s: State) -> None:
    end_step(s)
    for index in range(len(s.solution)):
        value = s.values[s.tables.continuous[index, tb.SLOT]]
        lanes.solution[index, lane] = lanes.solution[len(s.solution) + index, lane] = value
        lanes.solution[2 * len(s.solution) + index, lane] = s.solution[index, st.PEAK]
    lanes.clock[ln.STEP, lane] = s.next_step
    lanes.clock[ln.HAZARD, lane] = lanes.clock[ln.TRIES, lane] = 0.0


@inline
def _to_watch(lanes: Lanes, lane: int, s: State) -> bool:
    """Copy in what the lane watches for. Returns whether a level that shortened strides is gone."""
    freed = False
    for species in range(len(s.pools)):
        lanes.lows[species, lane] = s.watch_range[species, 0]
        lanes.highs[species, lane] = s.watch_range[species, 1]
    for index in range(len(lanes.truth)):
        condition, truth = s.tables.tested[index], ln.IGNORED
        if watch.is_tested(s, condition, 0):
            truth = 1.0 if s.truth[condition, 0] & watch.TRUE else 0.0
        freed |= truth == ln.IGNORED != lanes.truth[index, lane]
        lanes.truth[index, lane] = truth
    if len(s.next_level):
        freed |= lanes.clock[ln.LEVEL, lane] != s.next_level[0]
        lanes.clock[ln.LEVEL, lane] = s.next_level[0]
    return freed and takes_strides(s)


@routine
def to_lane(lanes: Lanes, lane: int, s: State) -> None:
    """Copy in what the lane watches for and, if it has been edited, the state itself."""
    if _to_watch(lanes, lane, s) or s.stale or s.edit_count:
        for index in range(len(lanes.slots)):
            lanes.values[index, lane] = s.values[lanes.slots[index]]
        for species in range(len(s.pools)):
            lanes.counts[species, lane] = s.pools[species, COUNT]
        for index in range(len(lanes.tallies)):
            lanes.tallies[index, lane] = 0.0  # an idle lane goes on counting
        lanes.clock[ln.NEXT, lane], lanes.clock[ln.CHOICE, lane] = s.time, ln.NO_CHOICE
        lanes.clock[ln.TIME, lane], lanes.clock[ln.EVENTS, lane] = s.time, s.events
        if len(lanes.forcing):
            join_schedule(lanes, lane, s)
        if len(s.solution):
            solve_in_lane(lanes, lane, s)
        lanes.clock[ln.MAX_EVENTS, lane] = min(s.tables.max_events, s.pause_at)
        s.stale = s.edit_count = s.fresh = 0
    if len(s.solution):  # the lane itself sees when a comparison may turn
        s.next_event = min(first_event_time(s), first_pending(s))
        s.horizon = min(s.next_event, s.next_time)
    lanes.clock[ln.HORIZON, lane] = s.horizon


@inline
def _side_rate(s: State, channel: int, time: float) -> float:
    rate = 0.0
    for at in row(s.tables.terms, channel, 1):
        rate += reaction_rate(s, s.tables.terms[at], 0, time)
    return rate


@on_demand
def accept_or_reject(lanes: Lanes, lane: int, s: State) -> None:
    """Reject the next firing, unless the rate at its exact time allows it."""
    channel, time = int(lanes.clock[ln.CHOICE, lane]), lanes.clock[ln.NEXT, lane]
    rate, opposing = _side_rate(s, channel, time), s.tables.opposing[channel]
    if opposing >= 0 and s.nets:
        other = _side_rate(s, opposing, time)
        if s.tables.strides:
            rate = stride_rates(rate, other, lanes.clock[ln.LENGTH, lane])[0]
        else:
            rate = net(rate, other, all_reach_theta(s, 0, channel))[0]
    if lanes.clock[ln.LEFTOVER, lane] >= rate:
        lanes.clock[ln.CHOICE, lane] = ln.NO_CHOICE


@routine
def attend(lanes: Lanes, lane: int, s: State) -> None:
    """Notice the lane's last firing, then pass any horizons that come before its next."""
    _to_state(lanes, lane, s)
    if len(s.solution):
        solve_in_state(lanes, lane, s)
        watch.mark_dirty(s, 0)
    if lanes.flagged >> lane & 1 or len(s.solution):
        for species in range(len(s.pools)):
            if watch.outside_watch_range(s, species):
                watch.notice(s, species)
        if len(lanes.truth):
            watch.mark_dirty(s, 0)
        after_change(s)
        s.stale |= s.events >= s.pause_at
    if s.ended == RUNNING and not (s.stale or s.edit_count) and lanes.broken >> lane & 1:
        for channel in range(len(s.channels)):  # this names the reaction, unless the sum overflowed
            reaction_rate(s, s.tables.terms[s.tables.terms[channel]], 0, s.time)
        for reaction in range(len(s.tables.reactions)):
            forcing = s.tables.forced[reaction]
            if forcing != tb.NONE and lanes.forcing[2 * forcing + 1, lane] == INF:
                fail(s, st.UNBOUNDED, reaction, 0, INF)
        if not len(s.solution):
            fail(s, st.STALLED, 0, 0, INF)
        elif lanes.clock[ln.STEP, lane] < SHORTEST * s.time:  # the State takes that step, or fails
            s.time, s.stale = min(s.horizon, s.time * (1.0 + SHORTEST)), 1
    while s.ended == RUNNING and not (s.stale or s.edit_count or s.failure):
        if lanes.clock[ln.NEXT, lane] <= s.horizon:
            if lanes.doubtful >> lane & 1 and len(lanes.forcing):
                accept_or_reject(lanes, lane, s)
            break
        s.stale = arrive(s)
    s.batch.effort += 8


@routine
def resume(lanes: Lanes, lane: int, s: State, is_new: int) -> None:
    if is_new:
        for word in range(4):
            lanes.stream[word, lane] = seed_word(s.key, 4 + word)
        most, s.has_paused = highest_count(s), 0
        s.pause_at = (s.events + lanes.first_pause) * (most < lanes.leaps_from)
        longest = stride_length(float(most), per_theta(s.values[s.tables.theta_slot]), INF)
        may_pay = lanes.worthwhile * mean_square(longest) >= 1
        lanes.clock[ln.REVIEW, lane] = 0.0 if may_pay else 4 * ln.SHORTEST_WAIT
        lanes.clock[ln.WAIT, lane] = ln.SHORTEST_WAIT
    running = s.active and not s.failure and s.ended == RUNNING and s.events < s.pause_at
    lanes.live = lanes.live & ~(1 << lane) | (1 << lane if running else 0)
    lanes.clock[ln.LIVE, lane] = 1.0 if running else 0.0
    if running:
        to_lane(lanes, lane, s)


@routine
def refill(lanes: Lanes, lane: int, s: State) -> None:
    """Finish the lane's run if it has ended, and take up the next. A pair begins together."""
    if s.active and not s.failure and s.ended != RUNNING:
        finish(s)
    partner, paired = ln.state_of(lanes, lane ^ 1), s.tables.paired
    is_new = not (s.active or (paired and partner.active)) and begin(s) != 0
    resume(lanes, lane, s, is_new)
    if is_new and paired:
        begin_partner(partner, s)
        resume(lanes, lane ^ 1, partner, 1)


@routine
def review(lanes: Lanes) -> int:
    """Check every lane for failures and idleness. Returns what `run_lanes` would, or AT_PAUSE."""
    outcome = st.FINISHED
    for lane in range(WIDTH):
        s = ln.state_of(lanes, lane)
        if s.active and s.batch.failed[s.point]:
            s.active = s.failure = 0
        if s.active and lanes.live >> lane & 1:
            _to_state(lanes, lane, s)
            check_clock(s, s.events)
            if len(s.solution):
                solve_in_state(lanes, lane, s)
        else:
            refill(lanes, lane, s)
        if s.failure:
            return st.FAILED
        if s.active and outcome != AT_PAUSE:
            outcome = st.PAUSED if s.ended != RUNNING or s.events < s.pause_at else AT_PAUSE
    return outcome


@routine
def run_lanes(lanes: Lanes, step: int) -> int:
    batch = lanes.first.batch
    while True:
        generations = batch.generations  # a new one has work for the lanes that are idle
        outcome = review(lanes)
        if outcome != st.PAUSED or batch.effort >= batch.budget:
            return outcome
        lanes.steps_left, busy = STRETCH, lanes.live
        while lanes.steps_left > 0 and busy and lanes.live == busy and batch.effort < batch.budget:
            if batch.generations != generations:
                break
            waiting = call_address(step, lanes)
            if lanes.first.tables.swaps_copies:
                waiting ^= swap_copies(lanes, waiting & ~(lanes.flagged | lanes.broken))
            while waiting:
                lane = first_lane(waiting)
                waiting &= waiting - 1
                s = ln.state_of(lanes, lane)
                attend(lanes, lane, s)
                refill(lanes, lane, s)
        batch.effort += (STRETCH - lanes.steps_left) * (4 + len(lanes.first.channels))
