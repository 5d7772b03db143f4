"""The speed of one front. `models.process.front` states the rule, and its words are used here.

`State.profile` holds the level at each ix, and `line` the same from `front_goal` backwards.
`front_way` is the step along x towards the goal. `front_mass` is that of the last recorded time,
or NaN if it had no front.
"""

import math

from thetasweep.kernels.core.state import COUNT, HELD, RUNNING, State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.models.process.front import DEVIATIONS, EMPTY, FULL, GAP, POPULATION

UNCHOSEN, MET = 0, 2  # in `front_way`, beside -1 and 1


@inline
def _take_profile(s: State, behind: float) -> None:
    tables, across = s.tables, s.tables.shape[1] * s.tables.shape[2]
    for ix in range(len(s.profile)):
        copies, sites = 0.0, 0.0
        for site in range(ix * across, (ix + 1) * across):
            pool = site * tables.species + tables.wave_species
            if not s.pools[pool, HELD] or 2.0 * s.pools[pool, COUNT] >= behind:
                copies, sites = copies + s.pools[pool, COUNT], sites + 1.0
        s.profile[ix] = copies / (sites * behind)


@inline
def _level(s: State, ix: int) -> float:
    if s.tables.wave_wraps:
        return s.profile[ix % len(s.profile)]
    return s.profile[ix] if 0 <= ix < len(s.profile) else math.nan


@inline
def _choose(s: State) -> int:
    """Set the goal of the front that has the most room, and return its way."""
    most, chosen = 0, UNCHOSEN
    for way in range(1, -2, -2):
        for ix in range(len(s.profile)):
            room = 0
            while s.profile[ix] >= 0.5 and _level(s, ix + way * (room + 1)) < 0.5:
                room += 1
            if _level(s, ix + way * (room + 1)) >= 0.5:
                room >>= 1
            if room > most:
                most, chosen, s.front_goal = room, way, ix + way * room
    return chosen


@inline
def _lay_line(s: State, way: int) -> int:
    """Returns its length."""
    for length in range(len(s.line)):
        s.line[length] = _level(s, s.front_goal - way * length)
        if math.isnan(s.line[length]):
            return length
    return len(s.line)


@routine
def mass(s: State, start: int, stop: int) -> float:
    total = 0.0
    for at in range(start, stop):
        total += s.line[at]
    return total


@inline
def _stretch(s: State, start: int, stop: int, sign: float, level: float, enough: float) -> tuple:
    """As `stretch` in tests/support/front.py."""
    excess, first = 0.0, start
    for at in range(start, stop):
        excess += sign * (s.line[at] - level)
        if excess >= enough:
            return first, True
        if excess <= 0:
            excess, first = 0.0, at + 1
    return first, False


@inline
def _is_full(s: State, front: int, copies: float) -> bool:
    middle, rear = (front + s.front_rear) >> 1, s.front_rear
    width = rear - middle
    allowed = FULL * width + DEVIATIONS * math.sqrt(abs(width) / copies)
    return front < rear and abs(mass(s, middle, rear) - width) <= allowed


@inline
def _advance(s: State, copies: float) -> float:
    """In sites, since the last recorded time."""
    way = _choose(s) if s.front_way == UNCHOSEN else s.front_way
    before, s.front_mass, enough = s.front_mass, math.nan, 1.0 + GAP / copies
    length = _lay_line(s, way) if abs(way) == 1 else 0
    front, is_found = _stretch(s, 0, length, 1.0, 0.5, 1.0 + POPULATION / copies)
    if not is_found:
        return math.nan
    if front >> 1 < enough or mass(s, 0, front >> 1) > EMPTY * (front >> 1):
        s.front_way = UNCHOSEN if s.front_way == UNCHOSEN else MET
        return math.nan
    s.front_way, advance = way, math.nan
    back, has_gap = _stretch(s, front, length, -1.0, 0.25, enough)
    if s.front_rear <= (back if has_gap else length) and _is_full(s, front, copies):
        advance = mass(s, 0, s.front_rear) - before
    rear = length if back == length else (front + back + 1) >> 1
    s.front_rear = min(rear, s.front_rear) if front < s.front_rear else rear
    if _is_full(s, front, copies):
        s.front_mass = mass(s, 0, s.front_rear)
    return advance


@on_demand
def record_speed(s: State, time_index: int) -> None:
    tables = s.tables
    if time_index == 0:
        s.front_way, s.front_rear = UNCHOSEN, 0
    behind = evaluate(s, tables.wave_behind, 0, s.time)
    _take_profile(s, behind)
    distance = tables.spacing * _advance(s, behind * tables.wave_across)
    if time_index > 0:
        stopped = s.ended != RUNNING and s.time < tables.times[time_index]
        lapse = tables.times[time_index] - tables.times[time_index - 1]
        s.outputs.wave_speed[s.run, time_index - 1] = math.nan if stopped else distance / lapse
