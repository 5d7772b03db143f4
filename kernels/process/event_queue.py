"""The events that have times: a binary heap, in order of their next time and then of the file."""

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, row
from thetasweep.kernels.core.state import BAD_VALUE, State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import c_function, floor
from thetasweep.models.description.event import DECIMAL_TOLERANCE, STOP_FACTOR

_log10 = c_function("log10")
_POWERS = tuple(10.0**power for power in range(24))


@inline
def _next_time(s: State, condition: int) -> float:
    """For a repeat, this is `models.description.event.repeats`."""
    first, passed = s.tables.moments[condition], s.passed[condition]
    if s.tables.conditions[condition, tb.AT] == tb.LISTED:
        is_left = first + passed < s.tables.moments[condition + 1]
        return s.moments[first + passed] if is_left else INF
    time = s.moments[first] + passed * s.moments[first + 1]
    if 1e-8 <= time < 1e14:
        scale = _POWERS[14 - int(floor(_log10(time)))]
        short = floor(time * scale + 0.5) / scale
        time = short if abs(short - time) <= DECIMAL_TOLERANCE * time else time
    return time if time <= s.moments[first + 2] * STOP_FACTOR else INF


@routine
def _sink(s: State, at: int) -> None:
    heap, times, event = s.event_queue, s.event_times, s.event_queue[at]
    while 2 * at + 1 < len(heap):
        child, other = 2 * at + 1, min(2 * at + 2, len(heap) - 1)
        child += (times[heap[other]], heap[other]) < (times[heap[child]], heap[child])
        if (times[event], event) < (times[heap[child]], heap[child]):
            break
        heap[at], at = heap[child], child
    heap[at] = event


@on_demand
def fill_event_queue(s: State) -> None:
    programs = s.tables.moments
    for index in range(len(s.event_queue)):
        condition = s.event_queue[index]
        for at in row(programs, condition, 1):
            time = s.moments[at] = evaluate(s, programs[at], 0, 0.0)
            if at == programs[condition]:
                sound = time >= 0
            elif s.tables.conditions[condition, tb.AT] == tb.LISTED:
                sound = time > s.moments[at - 1] or time == INF
            else:
                sound = 0 < time < INF if at == programs[condition] + 1 else time >= 0
            if not sound:
                fail(s, BAD_VALUE, programs[at], 0, time)
        s.passed[condition] = 0
        s.event_times[condition] = _next_time(s, condition)
    for at in range(len(s.event_queue) // 2 - 1, -1, -1):
        _sink(s, at)


@on_demand
def pass_first(s: State) -> None:
    """Give the first event its next time."""
    condition = s.event_queue[0]
    s.passed[condition] += 1
    s.event_times[condition] = _next_time(s, condition)
    _sink(s, 0)


@inline
def first_event_time(s: State) -> float:
    return s.event_times[s.event_queue[0]] if len(s.event_queue) else INF
