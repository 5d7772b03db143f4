"""What has been delayed: a binary heap, in order of time, turn and place.

A reaction's gain has the turn GAIN, a pool for its place, and copies for its value. An event has a
turn of its own each time that it is delayed, and an entry for each site and assignment.
"""

import numpy as np

from thetasweep.kernels.core.helpers import INF, fail, last_time
from thetasweep.kernels.core.state import BAD_VALUE, TOO_MANY_PENDING, State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand

TIME, TURN, PLACE, VALUE = range(4)
GAIN = 0.0


@inline
def _precedes(heap: np.ndarray, a: int, time: float, turn: float, place: float) -> bool:
    if heap[a, TIME] != time:
        return heap[a, TIME] < time
    return (heap[a, TURN], heap[a, PLACE]) <= (turn, place)


@inline
def _move(heap: np.ndarray, source: int, target: int) -> None:
    for column in range(4):
        heap[target, column] = heap[source, column]


@inline
def _rise(heap: np.ndarray, at: int, time: float, turn: float, place: float, value: float) -> None:
    while at and not _precedes(heap, (at - 1) >> 1, time, turn, place):
        _move(heap, (at - 1) >> 1, at)
        at = (at - 1) >> 1
    heap[at, TIME], heap[at, TURN], heap[at, PLACE], heap[at, VALUE] = time, turn, place, value


@inline
def end_of_delay(s: State, program: int, site: int) -> float:
    delay = evaluate(s, program, site, s.time)
    if not 0 <= delay < INF:
        fail(s, BAD_VALUE, program, site, delay)
        return INF
    return s.time + delay


@on_demand
def put_off(s: State, time: float, turn: float, place: float, value: float) -> None:
    """What would come after the last recorded time is not kept."""
    if time > last_time(s):
        return
    if s.pending_count == len(s.pending):
        fail(s, TOO_MANY_PENDING, 0, 0, 0.0)
        return
    _rise(s.pending, s.pending_count, time, turn, place, value)
    s.pending_count += 1
    s.next_event, s.horizon = min(s.next_event, time), min(s.horizon, time)


@on_demand
def take_first(s: State) -> float:
    """Returns its value. The gap sinks to a leaf, and the last entry rises from there."""
    heap, last, at, value = s.pending, s.pending_count - 1, 0, s.pending[0, VALUE]
    s.pending_count = last
    while 2 * at + 2 < last + 1:
        left, right = 2 * at + 1, 2 * at + 2
        first = _precedes(heap, left, heap[right, TIME], heap[right, TURN], heap[right, PLACE])
        child = right - first if right < last else left
        _move(heap, child, at)
        at = child
    _rise(heap, at, heap[last, TIME], heap[last, TURN], heap[last, PLACE], heap[last, VALUE])
    return value


@inline
def first_pending(s: State) -> float:
    return s.pending[0, TIME] if s.pending_count else INF
