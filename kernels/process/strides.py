"""How near a level or a wall shortens the strides of a pair, in one state or across intervals."""

from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.space import ends_of
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.bytecode import STRIDE_REGISTER
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import floor
from thetasweep.kernels.process.netting import (
    balance,
    least,
    per_theta,
    room_to_level,
    stride_length,
)
from thetasweep.kernels.process.watch import is_tested


@inline
def is_guarded(s: State, channel: int) -> bool:
    return s.tables.guards[channel] < s.tables.guards[channel + 1]


@inline
def _binds(s: State, at: int, site: int) -> bool:
    condition = s.tables.guards[at + 1]
    return condition == NONE or is_tested(s, condition, site)


@on_demand
def is_clear(s: State, channel: int, site: int, k: float) -> int:
    s.values[STRIDE_REGISTER] = k
    for at in row(s.tables.guards, channel, 2):
        if _binds(s, at, site) and evaluate(s, s.tables.guards[at], site, s.time) == 0:
            return 0
    return 1


@on_demand
def stays_clear(s: State, channel: int, site: int, k: float) -> int:
    """Whether strides up to this length are clear, throughout the intervals and the lookahead."""
    s.lows[STRIDE_REGISTER], s.highs[STRIDE_REGISTER] = 2.0, k
    for at in row(s.tables.guards, channel, 2):
        if _binds(s, at, site):
            enclose(s, s.tables.guards[at], site)
            if not s.lows[0] > 0:
                return 0
    return 1


@on_demand
def stride_now(s: State, channel: int, place: int, a: float, b: float) -> float:
    """The whole of the plain simulator's `stride_length`, for the first channel of a pair."""
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    n, limit = INF, balance(a, b, tables.stride_share)
    for at in row(tables.changes, channel, 2):
        species, change = tables.changes[at], tables.changes[at + 1]
        end = across if change > 0 else site
        count = float(s.pools[end * tables.species + species, COUNT])
        n = min(n, count / (change * change))
        if species == tables.passage_species:
            limit = least(limit, room_to_level(count, s.next_level[end], abs(change)))
    k = stride_length(n, per_theta(s.values[tables.theta_slot]), limit)
    while k > 1 and is_guarded(s, channel):
        if is_clear(s, channel, site, k) and (across == site or is_clear(s, channel, across, k)):
            break
        k = floor(0.5 * k)
    return k


@on_demand
def least_cut(s: State, channel: int, place: int, longest: float) -> float:
    """The shortest that a level or a guard may make a stride, anywhere in the intervals.

    It is `longest`, the most that the counts allow there, if none of them can bind.
    """
    tables, (site, across), cut = s.tables, ends_of(s, place, channel), longest
    for at in row(tables.changes, channel, 2):
        species, change = tables.changes[at], tables.changes[at + 1]
        end = across if change > 0 else site
        if species == tables.passage_species:
            pool, level = end * tables.species + species, s.next_level[end]
            nearest = min(max(level, s.intervals[pool, LOW]), s.intervals[pool, HIGH])
            cut = min(cut, floor(room_to_level(nearest, level, abs(change))))
    k = longest
    while k > 1 and is_guarded(s, channel):
        is_clear_here = stays_clear(s, channel, site, k)
        if is_clear_here and (across == site or stays_clear(s, channel, across, k)):
            break
        k = floor(0.5 * k)
    # Halving stops at the latest when it has come to k or below.
    return max(cut if k == longest else min(cut, floor(0.5 * (k + 1.0))), 1.0)
