"""Lazy bounds: each entry's weight in the tree is at least its rate, for counts near the present.

Each cell has a window of counts, and rates that read the time have a span of it. Weights are
reworked only when a count leaves its window or the span runs out. The process is exact for any
windows; `tuning` says how their widths are tuned for speed.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import tree
from thetasweep.kernels.algorithms.thinning.pairs import pair_bound
from thetasweep.kernels.algorithms.thinning.particle_list import rebase
from thetasweep.kernels.algorithms.thinning.state import (
    CARRIED,
    LEADER,
    ROLE,
    Thinning,
)
from thetasweep.kernels.algorithms.thinning.windows import (
    CLOSED,
    CROWD,
    UNTRIED,
    first_slack,
    general_bound,
    set_window,
    slack_unit,
)
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    quotient,
    row,
)
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.process.rates import (
    is_idle,
    neighbour,
    rate_constant,
)

_MARGIN = 1.0 + 2.0**-40  # more than the rounding of a bound, and of the scale


@inline
def _hop_bound(s: Thinning, channel: int, site: int, source: int, target: int) -> float:
    cells = s.cells
    idle = (source == target) | (cells[source, st.HELD] & cells[target, st.HELD] != 0)
    most = 0 if idle else s.windows[source, HIGH]
    return rate_constant(s.values, s.channels, channel, site) * most


@inline
def _reaction_bound(s: Thinning, channel: int, site: int) -> float:
    channels, base = s.channels, site * s.tables.species
    if s.pairs[channel, ROLE]:
        return pair_bound(s, channel, site)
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
    if s.pairs[channel, ROLE]:
        return pair_bound(s, channel, site)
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
    elif change:
        s.weights[entry] = weight
        s.total, s.searched = s.total + change, NONE
        tree.add(s.nodes, s.first_entry, entry, change)


@inline
def _reweigh_edge(s: Thinning, hop: int, site: int) -> None:
    """A pair of hops has its entry in the site that its leader leaves."""
    other = neighbour(s, site, hop)
    if other != site:
        leader, home = (hop, site) if s.pairs[hop, ROLE] == LEADER else (hop ^ 1, other)
        reweigh(s, leader, home, pair_bound(s, leader, home))


@inline
def _scale_slack(s: Thinning, cell: int, end: int, factor: float) -> None:
    count = s.cells[cell, COUNT]
    if s.slack[cell, HIGH] == UNTRIED:
        s.slack[cell, LOW] = s.slack[cell, HIGH] = first_slack(s, count)
        return
    per_unit = 1.0 / slack_unit(s, count)
    slack = max(s.slack[cell, end] * factor, CLOSED * per_unit)
    s.slack[cell, end] = min(slack, (16.0 + count) * per_unit)
    # A falling count has to leave its window now and then, or its high end would lag far behind.
    high = s.slack[cell, HIGH]
    s.slack[cell, LOW] = min(s.slack[cell, LOW], 2.0 * high + min(per_unit, high))


@routine
def recentre(s: Thinning, cell: int, end: int, factor: float) -> None:
    """Scale the slack at one end, move the window to the count, and rework what reads it."""
    tables, stride = s.tables, s.tables.species
    if s.slack[cell, HIGH] != UNTRIED or s.cells[cell, COUNT] >= CROWD:
        _scale_slack(s, cell, end, factor)
    s.exits += 1
    set_window(s, cell, True)
    site, readers = quotient(cell, stride), tables.readers if s.nets else tables.exact_readers
    species = cell - site * stride
    for at in row(readers, species, 1):
        if s.pairs[readers[at], ROLE] != CARRIED:
            reweigh(s, readers[at], site, _reaction_bound(s, readers[at], site))
    for at in row(tables.guarded_hops, species, 1):
        hop = tables.guarded_hops[at]
        if s.pairs[hop, ROLE] and not s.listed[s.channels[hop, tb.READ_1]]:
            _reweigh_edge(s, hop, site)
    if not s.listed[species]:
        for at in row(tables.hops, species, 1):
            hop = tables.hops[at]
            if s.pairs[hop, ROLE]:
                _reweigh_edge(s, hop, site)
            else:
                across = neighbour(s, site, hop) * stride + species
                reweigh(s, hop, site, _hop_bound(s, hop, site, cell, across))
    elif s.exact_up_to[species] < tb.MAX_COUNT:
        rebase(s, cell)
    s.batch.effort += 8 + readers[species + 1] - readers[species]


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
