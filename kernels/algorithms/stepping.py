"""What leaping and splitting share. Both take steps, and fall back on exact events if they must.

A step must not pass the level of a condition unseen. So each algorithm sets an interval around
every count, which holds it throughout the step, and asks whether a condition may change within
those.
"""

from typing import TypeVar

import numpy as np

from thetasweep.kernels.algorithms.rejection.allocation import new_rejection
from thetasweep.kernels.algorithms.rejection.state import BLOCK, Rejection
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import inside
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.structs import FloatTable
from thetasweep.kernels.outputs.dwell import credit
from thetasweep.kernels.process.watch import is_tested

MOST_DOUBLINGS = 5


class Stepping(Rejection):
    fallback_end: int  # the block of trials at which the fallback to exact events ends, or 0
    refusals: int  # tries in a row at which no step was taken
    sum_ranges: FloatTable  # by sum: an interval that holds it throughout the step


S = TypeVar("S", bound=Stepping)


def new_stepping(model: LoweredModel, kind: type[S]) -> S:
    state = new_rejection(model, kind)
    state.sum_ranges = np.zeros((len(model.tables.sums), 2))
    return state


@inline
def refuse_steps(s: Stepping, shortest: int) -> int:
    """The length of the exact fallback that follows. Each refusal in a row doubles it."""
    s.refusals += 1
    return shortest << min(s.refusals - 1, MOST_DOUBLINGS)


@inline
def start_fallback(s: Stepping) -> None:
    s.fallback_end = s.block.number + refuse_steps(s, 4 + len(s.tree.weights) // 4)


@inline
def is_in_fallback(s: Stepping) -> bool:
    """A block of trials that has been begun is finished."""
    return s.block.number < s.fallback_end or (s.fallback_end != 0 and s.block.cursor < BLOCK)


@on_demand
def enclose_sum(s: Stepping, index: int) -> None:
    """Set a sum's range from the intervals."""
    low = high = 0.0
    for site in range(s.tables.sites):
        if inside(s.tables, site):
            enclose(s, s.tables.sums[index, tb.SUM_TERM], site)
            low, high = low + s.lows[0], high + s.highs[0]
    s.sum_ranges[index, LOW], s.sum_ranges[index, HIGH] = low, high


@inline
def _swap_sums(s: Stepping) -> None:
    intervals, ranges = s.sum_intervals, s.sum_ranges
    for index in range(len(ranges)):
        for end in range(2):
            intervals[index, end], ranges[index, end] = ranges[index, end], intervals[index, end]


@routine
def may_change(s: Stepping, condition: int, site: int) -> int:
    """Whether a condition may be both true and false, within the intervals and the lookahead."""
    _swap_sums(s)
    s.loose_sums = len(s.sum_ranges)
    enclose(s, s.tables.conditions[condition, tb.WHEN], site)
    s.loose_sums = 0
    _swap_sums(s)
    return s.lows[0] <= 0 <= s.highs[0] and s.lows[0] < s.highs[0]


@routine
def may_change_anywhere(s: Stepping, condition: int) -> int:
    for site in range(s.tables.sites):
        if is_tested(s, condition, site):
            if may_change(s, condition, site):
                return 1
            if s.tables.conditions[condition, tb.SCOPE] == tb.WIDE:
                break
    return 0


@on_demand
def credit_halves(s: Stepping, length: float) -> None:
    """The counts before a step that has just ended hold for its first half, and these after."""
    now = s.time
    s.time -= 0.5 * length
    for site in range(s.tables.sites):
        credit(s, site)
    s.time = now
