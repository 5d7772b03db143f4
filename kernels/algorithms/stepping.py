"""What leaping and splitting share. Both take steps in time, and single events where they cannot.

A step must not pass the level of a condition unseen. So each algorithm sets a window around every
count, which holds it throughout the step, and asks whether a condition may change within those.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from thetasweep.kernels.algorithms.thinning.allocation import new_thinning
from thetasweep.kernels.algorithms.thinning.state import BLOCK, Thinning
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import inside
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.lowering.assemble import LoweredModel
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.native.structs import FloatTable
from thetasweep.kernels.outputs.dwell import credit
from thetasweep.kernels.process.watch import is_tested

MOST_DOUBLINGS = 5


class Stepping(Thinning):
    spell_end: int  # the value of `draws` at which the present spell of single events ends, or 0
    refusals: int  # tries in a row at which no step was taken
    sum_ranges: FloatTable  # by sum: an interval that holds it throughout the step


S = TypeVar("S", bound=Stepping)


def new_stepping(model: LoweredModel, kind: type[S]) -> S:
    state = new_thinning(model, kind)
    state.sum_ranges = np.zeros((len(model.tables.sums), 2))
    return state


@inline
def refuse_steps(s: Stepping, shortest: int) -> int:
    """The length of the spell that follows, which each refusal in a row doubles."""
    s.refusals += 1
    return shortest << min(s.refusals - 1, MOST_DOUBLINGS)


@inline
def start_spell(s: Stepping) -> None:
    s.spell_end = s.draws + refuse_steps(s, 4 + len(s.weights) // 4)


@inline
def is_in_spell(s: Stepping) -> bool:
    """A block of trials that has been begun is finished."""
    return s.draws < s.spell_end or (s.spell_end != 0 and s.cursor < BLOCK)


@routine_if(lambda tables: len(tables.sums))
def enclose_sum(s: Stepping, index: int) -> None:
    """Set a sum's range from the windows."""
    low = high = 0.0
    for site in range(s.tables.sites):
        if inside(s.tables, site):
            enclose(s, s.tables.sums[index, tb.SUM_TERM], site)
            low, high = low + s.lows[0], high + s.highs[0]
    s.sum_ranges[index, LOW], s.sum_ranges[index, HIGH] = low, high


@inline
def _swap_sums(s: Stepping) -> None:
    windows, ranges = s.sum_windows, s.sum_ranges
    for index in range(len(ranges)):
        for end in range(2):
            windows[index, end], ranges[index, end] = ranges[index, end], windows[index, end]


@routine
def may_change(s: Stepping, condition: int, site: int) -> int:
    """Whether a condition may be both true and false, within the windows, ranges and span."""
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


@routine_if(lambda tables: len(tables.dwellers))
def credit_halves(s: Stepping, length: float) -> None:
    """The counts before a step that has just ended hold for its first half, and these after."""
    now = s.time
    s.time -= 0.5 * length
    for site in range(s.tables.sites):
        credit(s, site)
    s.time = now
