"""Bounds of a channel's reactions, for counts in their intervals and times in the lookahead."""

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, row
from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.process.rates import falling, terms

FIRINGS_IN_A_TICK = 2.0**-10  # the most that may be expected between two neighbouring floats


@inline
def _reaction_bounds(s: State, reaction: int, site: int) -> tuple[float, float]:
    """The low end is negative if the reaction might fail somewhere in the intervals."""
    tables, reactants = s.tables, s.tables.reactants
    low, high, may_lack = 1.0, 1.0, False
    for at in row(reactants, reaction, 3):
        pool, order = site * tables.species + reactants[at], reactants[at + 1]
        if reactants[at + 2]:
            may_lack |= s.intervals[pool, LOW] < order
        elif s.intervals[pool, HIGH] < order:
            return 0.0, 0.0
        elif s.intervals[pool, LOW] < order:
            low = 0.0
        if tables.reactions[reaction, tb.MASS_ACTION]:
            low *= falling(s.intervals[pool, LOW], order)
            high *= falling(s.intervals[pool, HIGH], order)
    slot = tables.reactions[reaction, tb.LAW_AT]
    if slot == NONE:
        enclose(s, tables.reactions[reaction, tb.LAW], site)
        least, most = s.lows[0], s.highs[0]
    elif tables.reactions[reaction, tb.COUPLED]:
        least, most = s.values[slot + tables.places + site], s.values[slot + site]
    else:
        least = most = s.values[slot + site * tables.reactions[reaction, tb.LAW_STEP]]
    return (-INF if may_lack or not least >= 0 else low * least), high * max(most, 0.0)


@routine
def bound_terms(s: State, channel: int, site: int) -> float:
    """Bound the sum of a channel's reactions: returns the high end, with the low in lows[0]."""
    low = high = 0.0
    for at in terms(s, channel):
        least, most = _reaction_bounds(s, s.tables.terms[at], site)
        low, high = low + least, high + most
    s.lows[0] = low
    return high


@routine
def bound_over_tick(s: State, channel: int, site: int) -> float:
    """Bound a channel over a lookahead of one tick: the gap between two neighbouring floats.

    Interval arithmetic may fail across a jump, as of (-1)^floor(time), however short the lookahead.
    A true pole differs in that firings fall within one tick.
    """
    now, end = s.time, s.lookahead_end
    s.lookahead_end = now
    before = bound_terms(s, channel, site)
    s.time = s.lookahead_end = end
    after = bound_terms(s, channel, site)
    s.time = now
    if not (before + after) * (end - now) < FIRINGS_IN_A_TICK:
        fail(s, st.UNBOUNDED, s.tables.terms[s.tables.terms[channel]], site, INF)
        return 0.0
    return max(before, after)
