"""How far the time and each count may move in one leap.

Within the reach no propensity changes by more than epsilon of itself, no count by more than epsilon
of itself, no count crosses Θ, and no stop or event changes its mind. For mass action that follows
from the order. Any other law is bounded by interval arithmetic, so it may be as steep as it likes.

A subject is what must stay steady: a channel, or `len(channels)` plus a condition.
"""

from __future__ import annotations

import numpy as np

from thetasweep.kernels.algorithms.leaping.state import Leaping
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row, species_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.process.law_bounds import bound_terms
from thetasweep.kernels.process.netting import (
    room_beside_theta,
)
from thetasweep.kernels.process.rates import gross_rate, is_idle, terms
from thetasweep.kernels.process.watch import SELECTED

TIMES_SHARE = 0.5  # of epsilon, which the time alone may use up
SHRINKAGE = 0.4  # the least that one try leaves of a reach


@inline
def _open_window(s: Leaping, cell: int, reach: int) -> None:
    count = s.cells[cell, COUNT]
    s.windows[cell, LOW], s.windows[cell, HIGH] = count - reach, min(count + reach, tb.MAX_COUNT)


@routine
def swing(s: Leaping, subject: int, site: int, rate: float) -> float:
    """The most that a subject may change in the windows and the span, as a share of its `rate`."""
    if subject >= len(s.channels):
        enclose(s, s.tables.conditions[subject - len(s.channels), tb.WHEN], site)
        return INF if s.lows[0] <= 0 <= s.highs[0] and s.lows[0] < s.highs[0] else 0.0
    high = bound_terms(s, subject, site)
    if not (s.lows[0] >= 0 and high < INF):
        return INF
    return 0.0 if high == s.lows[0] else max(high - rate, rate - s.lows[0]) / rate


@routine
def shorten_span(s: Leaping, channel: int, site: int) -> None:
    """Halve the span until the time alone leaves a channel steady."""
    rate = gross_rate(s, channel, site, s.time)
    while s.span_end > s.time and swing(s, channel, site, rate) > TIMES_SHARE * s.tables.epsilon:
        length = s.span_end - s.time
        s.span_end = s.time + (0.5 * length if length > 2.0**-40 * s.horizon else 0.0)


@inline
def narrow(s: Leaping, subject: int, site: int, rate: float, reads: np.ndarray, index: int) -> None:
    """Narrow the reach of the species in a row of `reads` until a subject is steady.

    Their windows open one at a time, each with an equal share of epsilon. So a wall in one count
    does not hold back the others. The windows are closed before and after.
    """
    base, unopened = site * s.tables.species, 0
    for at in row(reads, index, 1):
        unopened += s.reach[base + reads[at]] > 0
    used = swing(s, subject, site, rate) if unopened > 1 else 0.0
    for at in row(reads, index, 1):
        cell = base + reads[at]
        if s.reach[cell]:
            allowed, unopened = used + (s.tables.epsilon - used) / unopened, unopened - 1
            while s.reach[cell]:
                _open_window(s, cell, s.reach[cell])
                change = swing(s, subject, site, rate)
                if change <= allowed:
                    used = change
                    break
                # In proportion, which suits a smooth law; the limit suits a wall.
                factor = 0.95 * (allowed - used) / (change - used)
                s.reach[cell] = int(s.reach[cell] * (factor if factor > SHRINKAGE else SHRINKAGE))
            _open_window(s, cell, s.reach[cell])
    for at in row(reads, index, 1):
        _open_window(s, base + reads[at], 0)


@inline
def _has_law(s: Leaping, channel: int) -> bool:
    """Whether a channel is more than mass action with constant rates."""
    found = False
    for at in terms(s, channel):
        found |= s.tables.reactions[s.tables.terms[at], tb.LAW_AT] == NONE
    return found


@inline
def _widest_reach(s: Leaping, cell: int) -> int:
    tables, count = s.tables, s.cells[cell, COUNT]
    order = tables.orders[species_of(s.cells[cell, st.KIND])]
    share = tables.epsilon if order == 1 else (1.0 + tables.epsilon) ** (1.0 / order) - 1.0
    to_theta = room_beside_theta(count, s.values[tables.theta_slot] if s.nets else INF)
    return int(min(share * max(count + 1.0 - order, 0.0), to_theta)) & ~s.cells[cell, HELD]


@routine
def find_reach(s: Leaping) -> float:
    """Set each cell's reach, and return that of the time."""
    tables, channels = s.tables, len(s.channels)
    for cell in range(len(s.cells)):
        s.reach[cell] = _widest_reach(s, cell)
        _open_window(s, cell, 0)
    s.span_end = s.time + tables.times[len(tables.times) - 1]
    for channel in range(channels if tables.timed_channels else 0):
        for site in range(tables.sites if tables.timed[channel] else 0):
            if not is_idle(s, site, channel):
                shorten_span(s, channel, site)
    for channel in range(tables.hop_channels, channels):
        for site in range(tables.sites if _has_law(s, channel) else 0):
            if not is_idle(s, site, channel):
                narrow(
                    s, channel, site, gross_rate(s, channel, site, s.time), tables.reads, channel
                )
    for index in range(len(tables.tested)):
        condition = tables.tested[index]
        for site in range(tables.sites if condition >= tables.first_stop else 0):
            if s.truth[condition, site] & SELECTED:
                narrow(s, channels + condition, site, 0.0, tables.condition_reads, condition)
    return s.span_end - s.time
