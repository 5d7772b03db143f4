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
    RIDER,
    ROLE,
    Thinning,
)
from thetasweep.kernels.algorithms.thinning.windows import (
    CROWD,
    LEAST_SLACK,
    UNTRIED,
    first_slack,
    general_bound,
    set_window,
    slack_unit,
)
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    quotient,
    row,
)
from thetasweep.kernels.core.space import ends_of, links, neighbour, place_back
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.process.rates import (
    is_idle,
    plain_product,
    rate_constant,
)

_MARGIN = 1.0 + 2.0**-40  # more than the rounding of a bound, and of the scale


@inline
def _hop_bound(s: Thinning, channel: int, place: int, source: int, target: int) -> float:
    cells = s.cells
    idle = (source == target) | (cells[source, st.HELD] & cells[target, st.HELD] != 0)
    most = 0 if idle else s.windows[source, HIGH]
    return rate_constant(s.values, s.channels, channel, place) * most


@inline
def _reaction_bound(s: Thinning, channel: int, site: int) -> float:
    channels, base = s.channels, site * s.tables.species
    if s.pairs[channel, ROLE]:
        return 0.0 if s.pairs[channel, ROLE] == RIDER else pair_bound(s, channel, site)
    if channels[channel, tb.GENERAL]:
        return general_bound(s, channel, site)
    if s.cells[base + channels[channel, tb.CHANGE_1], st.HELD] and is_idle(s, site, channel):
        return 0.0
    a = s.windows[base + channels[channel, tb.READ_1], HIGH]
    b = s.windows[base + channels[channel, tb.READ_2], HIGH]
    return rate_constant(s.values, channels, channel, site) * plain_product(channels, channel, a, b)


@inline
def is_bundled(s: Thinning, hop: int) -> bool:
    """Whether all the links of a site share one entry, so that a hub costs no more than a leaf."""
    is_listed = s.channels[hop, tb.DIRECTION] == tb.ALONG
    return is_listed and not s.pairs[hop, ROLE] and not s.tables.coupled[hop]


@inline
def bundled_bound(s: Thinning, hop: int, place: int, site: int) -> float:
    """Of a site's whole bundle, or of the one link from it that is at `place`."""
    most = s.windows[site * s.tables.species + s.channels[hop, tb.READ_1], HIGH]
    return rate_constant(s.values, s.channels, hop, place) * most


@routine
def entry_bound(s: Thinning, channel: int, place: int) -> float:
    tables, species = s.tables, s.channels[channel, tb.READ_1]
    direction, is_site = s.channels[channel, tb.DIRECTION], place < s.tables.sites
    if is_bundled(s, channel):
        return bundled_bound(s, channel, place, place) if is_site else 0.0
    if (direction == tb.ALONG) == is_site:
        return 0.0
    if direction == tb.STAY:
        return _reaction_bound(s, channel, place)
    if s.pairs[channel, ROLE]:
        return pair_bound(s, channel, place)
    site, across = ends_of(s, place, channel)
    source, target = site * tables.species + species, across * tables.species + species
    return _hop_bound(s, channel, place, source, target)


@inline
def to_weight(bound: float, scale: float) -> int:
    """Rounded up, so that no rate is too small to have its share."""
    return int(min(bound * scale * _MARGIN, 2.0**32)) + (bound > 0)


@inline
def reweigh(s: Thinning, channel: int, place: int, bound: float) -> None:
    entry, weight = place * len(s.channels) + channel, to_weight(bound, s.scale)
    change = weight - s.weights[entry]
    if s.total + change > tree.MAX_TOTAL:
        s.stale = 1
    elif change:
        s.weights[entry] = weight
        s.total, s.searched = s.total + change, NONE
        tree.add(s.nodes, s.first_entry, entry, change)


@routine
def reweigh_entry(s: Thinning, channel: int, place: int) -> None:
    """Or its pair's, if it has one."""
    if s.pairs[channel, ROLE] == CARRIED:
        place, channel = (
            place_back(s, place, ends_of(s, place, channel)[1]),
            s.tables.leaders[channel],
        )
    reweigh(s, channel, place, entry_bound(s, channel, place))


@routine_if(lambda tables: tables.places > tables.sites)
def reweigh_links(s: Thinning, hop: int, site: int) -> None:
    """The entries of a site's listed edges, on which it is this hop that leaves the site."""
    tables = s.tables
    if is_bundled(s, hop):
        if not hop & 1:
            reweigh(s, hop, site, bundled_bound(s, hop, site, site))
        return
    for link in links(tables, site):
        if tables.link_arcs[link] & 1 == hop & 1:
            reweigh_entry(s, hop, tables.sites + (tables.link_arcs[link] >> 1))
    s.batch.effort += len(links(tables, site))


@inline
def _reweigh_edge(s: Thinning, hop: int, site: int) -> None:
    """A pair of hops on a lattice has its entry in the site that its leader leaves."""
    other = neighbour(s, site, hop)
    if s.channels[hop, tb.DIRECTION] == tb.ALONG:
        reweigh_links(s, hop, site)
    elif other != site:
        leader, home = (hop, site) if s.pairs[hop, ROLE] == LEADER else (hop ^ 1, other)
        reweigh(s, leader, home, pair_bound(s, leader, home))


@inline
def _scale_slack(s: Thinning, cell: int, end: int, factor: float) -> None:
    count = s.cells[cell, COUNT]
    if s.slack[cell, HIGH] == UNTRIED:
        s.slack[cell, LOW] = s.slack[cell, HIGH] = first_slack(s, count)
        return
    per_unit = 1.0 / slack_unit(s, count)
    slack = max(s.slack[cell, end] * factor, LEAST_SLACK * per_unit)
    s.slack[cell, end] = min(slack, (16.0 + count) * per_unit)
    # A falling count has to leave its window now and then, or its high end would lag far behind.
    high = s.slack[cell, HIGH]
    s.slack[cell, LOW] = min(s.slack[cell, LOW], 2.0 * high + min(per_unit, high))


@routine
def recentre(s: Thinning, cell: int, end: int, factor: float) -> None:
    """Scale the slack at one end, move the window to the count, and rework what reads it.

    A factor of 0 closes even a window that is ajar.
    """
    tables, stride = s.tables, s.tables.species
    if s.slack[cell, HIGH] != UNTRIED or s.cells[cell, COUNT] >= CROWD:
        _scale_slack(s, cell, end, factor)
    s.exits += 1
    set_window(s, cell, factor > 0 or not s.openness)
    site, readers = quotient(cell, stride), tables.readers if s.nets else tables.exact_readers
    species = cell - site * stride
    for at in row(readers, species, 1):
        if s.pairs[readers[at], ROLE] < CARRIED:
            reweigh(s, readers[at], site, _reaction_bound(s, readers[at], site))
    for at in row(tables.guarded_hops, species, 1):
        hop = tables.guarded_hops[at]
        if s.pairs[hop, ROLE] and not s.listed[s.channels[hop, tb.READ_1]]:
            _reweigh_edge(s, hop, site)
    if not s.listed[species]:
        for at in row(tables.hops, species, 1):
            hop = tables.hops[at]
            if s.pairs[hop, ROLE] or s.channels[hop, tb.DIRECTION] == tb.ALONG:
                _reweigh_edge(s, hop, site)
            else:
                across = neighbour(s, site, hop) * stride + species
                reweigh(s, hop, site, _hop_bound(s, hop, site, cell, across))
    elif s.exact_up_to[species] < tb.MAX_COUNT:
        rebase(s, cell)
    s.batch.effort += 8 + readers[species + 1] - readers[species]
