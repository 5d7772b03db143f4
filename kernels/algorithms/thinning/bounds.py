"""Lazy bounds: each entry's weight in the tree is at least its rate, for counts near the present.

Each cell has a window of counts, and rates that read the time have a span of it. Weights are
reworked only when a count leaves its window or the span runs out. The process is exact for any
windows; `tuning` says how their widths are tuned for speed.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import tree
from thetasweep.kernels.algorithms.thinning.particle_list import rebase
from thetasweep.kernels.algorithms.thinning.state import QUIET_HIGH, QUIET_LOW, Thinning
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    fail,
    quotient,
    row,
)
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.process.netting import (
    all_reach_theta,
    most_unmatched,
    net,
)
from thetasweep.kernels.process.rates import (
    channel_rate,
    falling,
    is_idle,
    neighbour,
    rate_constant,
    terms,
)

_MARGIN = 1.0 + 2.0**-40  # more than the rounding of a bound, and of the scale
_FIRINGS_IN_A_TICK = 2.0**-10  # the most that may be expected between two neighbouring floats


@inline
def set_quiet(s: Thinning, cell: int) -> None:
    cells, windows = s.cells, s.windows
    cells[cell, QUIET_LOW] = max(windows[cell, LOW], s.watch_range[cell, 0])
    cells[cell, QUIET_HIGH] = min(windows[cell, HIGH], s.watch_range[cell, 1])


@inline
def set_window(s: Thinning, cell: int, loose: bool) -> None:
    """Put a window around the count: as wide as the cell's slack if loose, or else just that."""
    count, mask = s.cells[cell, COUNT], -int(loose) & ~s.cells[cell, st.HELD]
    s.windows[cell, LOW] = max(count - (int(s.slack[cell, LOW]) & mask), 0)
    s.windows[cell, HIGH] = min(count + (int(s.slack[cell, HIGH]) & mask), tb.MAX_COUNT)
    set_quiet(s, cell)


@routine_if(lambda tables: (tables.reactions[:, tb.LAW_AT] == NONE).any())
def enclose_law(s: Thinning, program: int, site: int) -> None:
    enclose(s, program, site)


@inline
def _reaction_bounds(s: Thinning, reaction: int, site: int) -> tuple[float, float]:
    """The low end is negative if the reaction might fail somewhere in the windows."""
    tables, reactants = s.tables, s.tables.reactants
    low, high, may_starve = 1.0, 1.0, False
    for at in row(reactants, reaction, 3):
        cell, order = site * tables.species + reactants[at], reactants[at + 1]
        if reactants[at + 2]:
            may_starve |= s.windows[cell, LOW] < order
        elif s.windows[cell, HIGH] < order:
            return 0.0, 0.0
        elif s.windows[cell, LOW] < order:
            low = 0.0
        if tables.reactions[reaction, tb.MASS_ACTION]:
            low *= falling(s.windows[cell, LOW], order)
            high *= falling(s.windows[cell, HIGH], order)
    slot = tables.reactions[reaction, tb.LAW_AT]
    if slot == NONE:
        enclose_law(s, tables.reactions[reaction, tb.LAW], site)
        least, most = s.lows[0], s.highs[0]
    else:
        least = most = s.values[slot + site * tables.reactions[reaction, tb.LAW_STEP]]
    return (-INF if may_starve or not least >= 0 else low * least), high * max(most, 0.0)


@routine
def bound_terms(s: Thinning, channel: int, site: int) -> float:
    """Bound the sum of a channel's reactions: returns the high end, with the low in lows[0]."""
    low = high = 0.0
    for at in terms(s, channel):
        least, most = _reaction_bounds(s, s.tables.terms[at], site)
        low, high = low + least, high + most
    s.lows[0] = low
    return high


@routine
def bound_over_tick(s: Thinning, channel: int, site: int) -> float:
    """Bound a channel over a span that holds no time but its two ends.

    Intervals may fail across a jump, as of (-1)^floor(time), however short the span. A true pole
    differs in that firings fall within one tick of the clock.
    """
    now, end = s.time, s.span_end
    s.span_end = now
    before = bound_terms(s, channel, site)
    s.time = s.span_end = end
    after = bound_terms(s, channel, site)
    s.time = now
    if not (before + after) * (end - now) < _FIRINGS_IN_A_TICK:
        fail(s, st.UNBOUNDED, s.tables.terms[s.tables.terms[channel]], site, INF)
        return 0.0
    return max(before, after)


@routine
def general_bound(s: Thinning, channel: int, site: int) -> float:
    """Bound any reaction channel.

    If the windows hold a state where its rate may be negative or not finite, they shrink to the
    present counts. Such a state is then checked if it is ever reached, and not otherwise.
    """
    tables = s.tables
    if is_idle(s, site, channel):
        return 0.0
    high = bound_terms(s, channel, site)
    if s.lows[0] >= 0 and high < INF:
        opposing = tables.opposing[channel]
        if opposing >= 0 and all_reach_theta(s, site, channel, s.windows, LOW):
            bound_terms(s, opposing, site)
            return net(high, max(s.lows[0], 0.0) / _MARGIN, True)[0]
        return high
    for at in row(tables.reads, channel, 1):
        cell = site * tables.species + tables.reads[at]
        # A count outside its window is about to get a new one, and this channel a new bound.
        if s.windows[cell, LOW] <= s.cells[cell, COUNT] <= s.windows[cell, HIGH]:
            set_window(s, cell, False)
    rate = channel_rate(s, channel, site, s.time)
    while tables.timed[channel] and not s.failure:
        high = bound_terms(s, channel, site)
        if high < INF:
            return high
        if s.time + 0.5 * s.span == s.time:
            return bound_over_tick(s, channel, site)
        s.span *= 0.5
        s.span_end = min(s.span_end, s.time + s.span)
    return rate


@inline
def _hop_bound(s: Thinning, channel: int, site: int, source: int, target: int) -> float:
    cells, windows, up_to = s.cells, s.windows, s.channels[channel, tb.EXACT_UP_TO]
    most = most_unmatched(windows[source, LOW], windows[source, HIGH], windows[target, LOW], up_to)
    idle = (source == target) | (cells[source, st.HELD] & cells[target, st.HELD] != 0)
    return rate_constant(s.values, s.channels, channel, site) * (0 if idle else most)


@inline
def _reaction_bound(s: Thinning, channel: int, site: int) -> float:
    channels, base = s.channels, site * s.tables.species
    if channels[channel, tb.GENERAL]:
        return general_bound(s, channel, site)
    if s.cells[base + channels[channel, tb.CHANGE_1], st.HELD] and is_idle(s, site, channel):
        return 0.0
    a = s.windows[base + channels[channel, tb.READ_1], HIGH] & channels[channel, tb.MASK_1]
    b = s.windows[base + channels[channel, tb.READ_2], HIGH] & channels[channel, tb.MASK_2]
    most = (a + channels[channel, tb.ADD_1]) * (b + channels[channel, tb.ADD_2])
    return rate_constant(s.values, channels, channel, site) * most


@routine
def entry_bound(s: Thinning, channel: int, site: int) -> float:
    if s.channels[channel, tb.DIRECTION] == tb.STAY:
        return _reaction_bound(s, channel, site)
    species, stride = s.channels[channel, tb.READ_1], s.tables.species
    target = neighbour(s, site, channel) * stride + species
    return _hop_bound(s, channel, site, site * stride + species, target)


@inline
def to_weight(bound: float, scale: float) -> int:
    """Rounded up, so that no rate is too small to have its share."""
    return int(min(bound * scale * _MARGIN, 2.0**32)) + (bound > 0)


@inline
def reweigh(s: Thinning, channel: int, site: int, bound: float) -> None:
    entry, weight = site * len(s.channels) + channel, to_weight(bound, s.scale)
    change = weight - s.weights[entry]
    if s.total + change > tree.MAX_TOTAL:
        s.stale = 1
    else:
        s.weights[entry] = weight
        s.total, s.searched = s.total + change, NONE
        tree.add(s.nodes, s.first_entry, entry, change)


@routine
def recentre(s: Thinning, cell: int, end: int, factor: float) -> None:
    """Scale the slack at one end, move the window to the count, and rework what reads it."""
    tables, stride = s.tables, s.tables.species
    s.slack[cell, end] = min(max(s.slack[cell, end] * factor, 0.5), 16.0 + s.cells[cell, COUNT])
    # A falling count has to leave its window now and then, or its high end would lag far behind.
    s.slack[cell, LOW] = min(s.slack[cell, LOW], 1.0 + 2.0 * s.slack[cell, HIGH])
    set_window(s, cell, True)
    site = quotient(cell, stride)
    species = cell - site * stride
    for at in row(tables.readers, species, 1):
        reweigh(s, tables.readers[at], site, _reaction_bound(s, tables.readers[at], site))
    if not s.listed[species]:
        for at in row(tables.hops, species, 1):
            hop = tables.hops[at]
            other = neighbour(s, site, hop)
            across = other * stride + species
            reweigh(s, hop, site, _hop_bound(s, hop, site, cell, across))
            if s.exact_up_to[species] < tb.MAX_COUNT and other != site:
                reweigh(s, hop ^ 1, other, _hop_bound(s, hop ^ 1, other, across, cell))
    elif s.exact_up_to[species] < tb.MAX_COUNT:
        rebase(s, cell)
    s.batch.effort += 8 + tables.readers[species + 1] - tables.readers[species]


@inline
def start_span(s: Thinning, factor: float) -> None:
    s.span = min(max(s.span * factor, s.time * 2.0**-48, 1e-300), 1e300)
    s.span_end, s.span_waste = (s.time + s.span if s.tables.timed_channels else INF), 0


@routine
def renew_span(s: Thinning, factor: float) -> None:
    """Scale the span, start it now, and rework the weights that read the time."""
    start_span(s, factor)
    for channel in range(len(s.channels)):
        for site in range(s.tables.sites if s.tables.timed[channel] else 0):
            reweigh(s, channel, site, entry_bound(s, channel, site))
