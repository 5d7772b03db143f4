"""Cut time into segments, in each of which every forcing lies within narrow bounds.

A lane proposes firings at the upper bounds. Nearly all are below the lower bounds too, and so are
accepted without evaluating the law. That is exact for any segments.

A schedule follows from its origin and the parameters that the forcings read, so lanes share one
wherever those agree. It is written as far as some lane has come.
"""

from thetasweep.kernels.algorithms.direct.state import END, Lanes, state_of
from thetasweep.kernels.core.helpers import INF, first_lane
from thetasweep.kernels.core.state import State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import enclose
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import WIDTH, as_word
from thetasweep.kernels.process.law_bounds import FIRINGS_IN_A_TICK

SEGMENTS = 2048  # in one schedule; its successor begins where it ends
SCHEDULE, SEGMENT = range(2)  # the columns of `Lanes.positions`
# The columns of `Lanes.schedules`. The area under each forcing follows, and then the parameters.
WRITTEN, ORIGIN, GUESS, AREAS = range(4)
VARIATION = 0.04  # how far apart the bounds may be, as a share of the forcing
OF_MEAN = 0.5  # a forcing counts as at least this share of its mean, or it could never reach 0
NEGLIGIBLE = 2.0**-24  # of the time so far: an area between the bounds that is always allowed
TRIES = 80


@routine
def _variation(lanes: Lanes, s: State, schedule: int, segment: int) -> float:
    """Write the bounds over the lookahead. Returns their gap, as a share of what is allowed."""
    worst, length = 0.0, s.lookahead_end - s.time
    for index in range(len(s.tables.forcings)):
        program = s.tables.forcings[index]
        enclose(s, program, 0)
        low, high = s.lows[0], s.highs[0]
        if not high - low < INF:
            first, last = evaluate(s, program, 0, s.time), evaluate(s, program, 0, s.lookahead_end)
            if not (abs(first) < INF or abs(last) < INF):
                low = high = first  # so a lane fails here, unless it lacks the reactants
            elif s.time + 0.5 * length in (s.time, s.lookahead_end):
                low, high = min(first, last), max(first, last)  # no time lies between them
                high = high if (abs(first) + abs(last)) * length < FIRINGS_IN_A_TICK else INF
            else:
                worst = INF
        elif (high - low) * length > NEGLIGIBLE * s.lookahead_end:
            elapsed = s.lookahead_end - lanes.schedules[schedule, ORIGIN]
            mean = lanes.schedules[schedule, AREAS + index] / elapsed
            size = max(abs(low), abs(high), OF_MEAN * mean)
            worst = max(worst, (high - low) / (VARIATION * size))
        lanes.segments[schedule, segment, 1 + 2 * index] = low
        lanes.segments[schedule, segment, 2 + 2 * index] = high
    return worst


@routine
def _write_segment(lanes: Lanes, s: State, schedule: int) -> None:
    """Find about the longest that will do. Before a jump, it must end very near."""
    heads, now, segment = lanes.schedules, s.time, int(lanes.schedules[schedule, WRITTEN])
    s.time = lanes.segments[schedule, segment - 1, 0] if segment else heads[schedule, ORIGIN]
    good, bad, excess = s.time, INF, INF
    end = s.time + max(heads[schedule, GUESS], s.time * 2.0**-50)
    for tried in range(8 * TRIES):
        s.lookahead_end = end
        variation = _variation(lanes, s, schedule, segment)
        if variation <= 1:
            good = end
        else:
            bad, excess = end, variation
        if good > s.time and (tried >= TRIES or 0.5 <= variation <= 1 or excess < 4):
            break
        end = min(2.0 * good - s.time, 1e300) if bad == INF else 0.5 * (good + bad)
        if not good < end < bad or (good > s.time and bad - good < 2.0**-30 * bad):
            break
    s.lookahead_end = good if good > s.time else bad
    _variation(lanes, s, schedule, segment)
    lanes.segments[schedule, segment, 0] = s.lookahead_end
    for index in range(len(s.tables.forcings)):
        area = lanes.segments[schedule, segment, 1 + 2 * index] * (s.lookahead_end - s.time)
        heads[schedule, AREAS + index] += area if 0 < area < INF else 0.0
    heads[schedule, WRITTEN] = segment + 1
    heads[schedule, GUESS] = max(s.lookahead_end - s.time, 0.25 * heads[schedule, GUESS])
    s.time = now


@inline
def _has_parameters(lanes: Lanes, s: State, schedule: int) -> bool:
    same, first = True, AREAS + len(s.tables.forcings)
    for index in range(len(s.tables.forcing_reads)):
        value = s.values[s.tables.forcing_reads[index]]
        same &= as_word(lanes.schedules[schedule, first + index]) == as_word(value)
    return same


@routine
def _find_schedule(lanes: Lanes, lane: int, s: State, origin: float) -> int:
    """One that is there already, or else the shortest that no other lane is using, made afresh."""
    heads, used, spare = lanes.schedules, 0, -1
    for other in range(WIDTH):
        used |= (other != lane) << lanes.positions[other, SCHEDULE]
    for schedule in range(WIDTH):
        begun = heads[schedule, WRITTEN] > 0 and heads[schedule, ORIGIN] == origin
        if begun and _has_parameters(lanes, s, schedule):
            return schedule
        shortest = spare < 0 or heads[schedule, WRITTEN] < heads[spare, WRITTEN]
        if shortest and not used >> schedule & 1:
            spare = schedule
    heads[spare, WRITTEN], heads[spare, ORIGIN], heads[spare, GUESS] = 0.0, origin, 1.0
    forcings = len(s.tables.forcings)
    for index in range(forcings):
        heads[spare, AREAS + index] = 0.0
    for index in range(len(s.tables.forcing_reads)):
        heads[spare, AREAS + forcings + index] = s.values[s.tables.forcing_reads[index]]
    return spare


@inline
def _enter(lanes: Lanes, lane: int, schedule: int, segment: int) -> None:
    if segment == lanes.schedules[schedule, WRITTEN]:
        _write_segment(lanes, state_of(lanes, lane), schedule)
    lanes.positions[lane, SCHEDULE], lanes.positions[lane, SEGMENT] = schedule, segment
    lanes.clock[END, lane] = lanes.segments[schedule, segment, 0]
    for row in range(len(lanes.forcing)):
        lanes.forcing[row, lane] = lanes.segments[schedule, segment, 1 + row]


@on_demand
def join_schedule(lanes: Lanes, lane: int, s: State) -> None:
    """At the start of a run, and whenever a parameter may have changed."""
    if s.fresh or not _has_parameters(lanes, s, lanes.positions[lane, SCHEDULE]):
        _enter(lanes, lane, _find_schedule(lanes, lane, s, s.time), 0)
    while lanes.clock[END, lane] < s.time:  # after leaps
        pass_segments(lanes, 1 << lane)


@routine
def pass_segments(lanes: Lanes, ended: int) -> None:
    """Move each of these lanes on to its next segment."""
    while ended:
        lane, ended = first_lane(ended), ended & (ended - 1)
        schedule, segment = lanes.positions[lane, SCHEDULE], lanes.positions[lane, SEGMENT] + 1
        if segment == SEGMENTS:
            origin = lanes.clock[END, lane]
            schedule, segment = _find_schedule(lanes, lane, state_of(lanes, lane), origin), 0
        _enter(lanes, lane, schedule, segment)
