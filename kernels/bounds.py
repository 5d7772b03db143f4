"""Lazy bounds: each entry's weight in the tree is at least its rate, for counts near the present.

Each cell has a window of counts, and rates that read the time have a span of it. Weights are
reworked only when a count leaves its window or the span runs out. Wide windows waste trials and
narrow ones are left often, so each cell's slack grows when it leaves and shrinks when it is blamed
for rejections. Slack sets the speed alone: the process is exact for any windows.
"""

from __future__ import annotations

from thetasweep.kernels import state as st
from thetasweep.kernels import tree
from thetasweep.kernels.common import INF, fail, quotient, row
from thetasweep.kernels.intervals import enclose
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.rates import (
    all_reach_theta,
    channel_rate,
    falling,
    is_idle,
    neighbour,
    rate_constant,
)
from thetasweep.kernels.state import COUNT, HIGH, LOW, NONE, State

PATIENCE = 96  # one rejection in so many is blamed on a cell
GROWTH = 1.05
SHRINKAGE = GROWTH**-6  # so slack settles where a cell leaves once in PATIENCE / 6 rejections
_MARGIN = 1.0 + 2.0**-40  # more than the rounding of a bound, and of the scale


@inline
def set_quiet(s: State, cell: int) -> None:
    cells = s.cells
    cells[cell, st.QUIET_LOW] = max(cells[cell, LOW], s.limits[cell, 0])
    cells[cell, st.QUIET_HIGH] = min(cells[cell, HIGH], s.limits[cell, 1])


@inline
def set_window(s: State, cell: int, slack: int) -> None:
    count = s.cells[cell, COUNT]
    slack &= ~s.cells[cell, st.HELD]
    s.cells[cell, LOW] = max(count - slack, 0)
    s.cells[cell, HIGH] = min(count + slack, st.MAX_COUNT)
    set_quiet(s, cell)


@inline
def _reaction_bounds(s: State, reaction: int, site: int) -> tuple[float, float]:
    """The low end is negative if the reaction might fail somewhere in the windows."""
    tables, reactants = s.tables, s.tables.reactants
    low, high, may_starve = 1.0, 1.0, False
    for at in row(reactants, reaction, 3):
        cell, order = site * tables.species + reactants[at], reactants[at + 1]
        if reactants[at + 2]:
            may_starve |= s.cells[cell, LOW] < order
        elif s.cells[cell, HIGH] < order:
            return 0.0, 0.0
        elif s.cells[cell, LOW] < order:
            low = 0.0
        if tables.reactions[reaction, st.MASS_ACTION]:
            low *= falling(s.cells[cell, LOW], order)
            high *= falling(s.cells[cell, HIGH], order)
    slot = tables.reactions[reaction, st.LAW_AT]
    if slot == NONE:
        enclose(s, tables.reactions[reaction, st.LAW], site)
        least, most = s.lows[0], s.highs[0]
    else:
        least = most = s.values[slot + site * tables.reactions[reaction, st.LAW_STEP]]
    return (-INF if may_starve or not least >= 0 else low * least), high * max(most, 0.0)


@routine
def bound_terms(s: State, channel: int, site: int) -> float:
    """Bound the sum of a channel's reactions: returns the high end, with the low in lows[0]."""
    low = high = 0.0
    for at in row(s.tables.terms, channel, 1):
        least, most = _reaction_bounds(s, s.tables.terms[at], site)
        low, high = low + least, high + most
    s.lows[0] = low
    return high


@routine
def general_bound(s: State, channel: int, site: int) -> float:
    """Bound any reaction channel.

    If the windows hold a state where its rate may be negative or not finite, they shrink to the
    present counts. Such a state is then checked if it is ever reached, and not otherwise.
    """
    tables = s.tables
    high = bound_terms(s, channel, site)
    if s.lows[0] >= 0 and high < INF:
        opposing = tables.opposing[channel]
        if opposing != NONE and all_reach_theta(s, site, channel, LOW):
            bound_terms(s, opposing, site)
            return max(high - max(s.lows[0], 0.0) / _MARGIN, 0.0)
        return high
    for at in row(tables.reads, channel, 1):
        cell = site * tables.species + tables.reads[at]
        # A count outside its window is about to get a new one, and this channel a new bound.
        if s.cells[cell, LOW] <= s.cells[cell, COUNT] <= s.cells[cell, HIGH]:
            set_window(s, cell, 0)
    rate = channel_rate(s, channel, site, s.time)
    while tables.timed[channel] and not s.failure:
        high = bound_terms(s, channel, site)
        if high < INF:
            return high
        s.span *= 0.5
        s.span_end = min(s.span_end, s.time + s.span)
        if s.span_end == s.time:
            fail(s, st.UNBOUNDED, tables.terms[tables.terms[channel]], site, high)
    return rate


@inline
def _hop_bound(s: State, channel: int, site: int, source: int, target: int) -> float:
    cells, most = s.cells, s.cells[source, HIGH]
    netted = min(cells[source, LOW], cells[target, LOW]) > s.channels[channel, st.EXACT_UP_TO]
    most = max(most - cells[target, LOW], 0) if netted else most
    idle = (source == target) | (cells[source, st.HELD] & cells[target, st.HELD] != 0)
    return rate_constant(s.values, s.channels, channel, site) * (0 if idle else most)


@inline
def _reaction_bound(s: State, channel: int, site: int) -> float:
    channels, base = s.channels, site * s.tables.species
    if s.cells[base + channels[channel, st.CHANGE_1], st.HELD] and is_idle(s, site, channel):
        return 0.0
    if channels[channel, st.GENERAL]:
        return general_bound(s, channel, site)
    a = s.cells[base + channels[channel, st.READ_1], HIGH] & channels[channel, st.MASK_1]
    b = s.cells[base + channels[channel, st.READ_2], HIGH] & channels[channel, st.MASK_2]
    most = (a + channels[channel, st.ADD_1]) * (b + channels[channel, st.ADD_2])
    return rate_constant(s.values, channels, channel, site) * most


@routine
def entry_bound(s: State, channel: int, site: int) -> float:
    if s.channels[channel, st.DIRECTION] == st.STAY:
        return _reaction_bound(s, channel, site)
    species, stride = s.channels[channel, st.READ_1], s.tables.species
    if s.listed[species]:
        return 0.0
    target = neighbour(s, site, channel) * stride + species
    return _hop_bound(s, channel, site, site * stride + species, target)


@inline
def to_weight(bound: float, scale: float) -> int:
    """Rounded up, so that no rate is too small to have its share."""
    return int(min(bound * scale * _MARGIN, 2.0**32)) + (bound > 0)


@inline
def reweigh(s: State, channel: int, site: int, bound: float) -> None:
    entry, weight = site * len(s.channels) + channel, to_weight(bound, s.scale)
    change = weight - s.weights[entry]
    if s.total + change > tree.MAX_TOTAL:
        s.stale = 1
    else:
        s.weights[entry] = weight
        s.total += change
        tree.add(s.nodes, s.first_entry, entry, change)


@routine
def recentre(s: State, cell: int, factor: float) -> None:
    """Scale a cell's slack, centre its window, and rework the weights that read it."""
    tables, stride = s.tables, s.tables.species
    s.slack[cell] = min(max(s.slack[cell] * factor, 0.5), 16.0 + s.cells[cell, COUNT])
    set_window(s, cell, int(s.slack[cell]))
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
            if s.exact_up_to[species] < st.MAX_COUNT and other != site:
                reweigh(s, hop ^ 1, other, _hop_bound(s, hop ^ 1, other, across, cell))
    s.work.effort += 8 + tables.readers[species + 1] - tables.readers[species]


@inline
def start_span(s: State, factor: float) -> None:
    s.span = min(max(s.span * factor, s.time * 2.0**-48, 1e-300), 1e300)
    s.span_end, s.span_waste = (s.time + s.span if s.tables.timed_channels else INF), 0


@routine
def renew_span(s: State, factor: float) -> None:
    """Scale the span, start it now, and rework the weights that read the time."""
    start_span(s, factor)
    for channel in range(len(s.channels)):
        for site in range(s.tables.sites if s.tables.timed[channel] else 0):
            reweigh(s, channel, site, entry_bound(s, channel, site))


@inline
def _looseness(s: State, cell: int) -> float:
    return (s.cells[cell, HIGH] - s.cells[cell, LOW]) / (s.cells[cell, COUNT] + 0.5)


@routine
def blame(s: State, entry: int) -> None:
    """Tighten what most likely made a trial of this entry fail."""
    tables = s.tables
    site = quotient(entry, len(s.channels))
    channel = entry - site * len(s.channels)
    loosest, looseness = NONE, 0.0
    for at in row(tables.reads, channel, 1):
        cell = site * tables.species + tables.reads[at]
        if _looseness(s, cell) > looseness:
            loosest, looseness = cell, _looseness(s, cell)
        across = cell + (neighbour(s, site, channel) - site) * tables.species
        may_net = (
            min(s.cells[cell, HIGH], s.cells[across, HIGH]) > s.channels[channel, st.EXACT_UP_TO]
        )
        if may_net and _looseness(s, across) > looseness:
            loosest, looseness = across, _looseness(s, across)
    if loosest != NONE:
        recentre(s, loosest, SHRINKAGE)
    if tables.timed[channel]:
        s.span_waste += PATIENCE
        if s.span_waste > PATIENCE + 32 * tables.timed_channels * tables.sites:
            renew_span(s, 0.5)
    # Rounding up wastes trials too, once the rates have fallen far below the scale.
    s.waste += PATIENCE
    if s.waste > 4 * len(s.weights) and s.total < min(2**26, 64 * len(s.weights)):
        s.stale = 1
