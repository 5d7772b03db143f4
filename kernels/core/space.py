"""Where a channel fires, and what lies next to a site."""

from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import DIRECTION, Tables
from thetasweep.kernels.native.jit import inline


@inline
def neighbour(s: State, site: int, channel: int) -> int:
    """The site that a hop on a lattice goes to. For any other channel, or a wall, it is `site`."""
    return site + s.tables.offsets[s.tables.site_kinds[site], s.channels[channel, DIRECTION]]


@inline
def ends_of(s: State, place: int, channel: int) -> tuple[int, int]:
    """The site that a channel takes from, and the one that it gives to."""
    edge = place - s.tables.sites
    if edge < 0:
        return place, neighbour(s, place, channel)
    return s.tables.ends[edge, channel & 1], s.tables.ends[edge, ~channel & 1]


@inline
def changed_pool(s: State, at: int, site: int, across: int) -> int:
    """The pool of an item of `Tables.changes`. A hop's gain is `across` its edge."""
    changes = s.tables.changes
    return (across if changes[at + 1] > 0 else site) * s.tables.species + changes[at]


@inline
def place_back(s: State, place: int, across: int) -> int:
    """The place of the channel that undoes one in this place."""
    return across if place < s.tables.sites else place


@inline
def links(tables: Tables, site: int) -> range:
    return range(tables.first_link[site], tables.first_link[site + 1])


@inline
def sides(tables: Tables, site: int) -> range:
    """The edges that `neighbours` adds over: a lattice's directions, or a graph's links."""
    return range(tables.directions) if tables.directions else links(tables, site)


@inline
def site_beyond(tables: Tables, site: int, side: int) -> int:
    """It is `site` itself if there is none."""
    if tables.directions:
        return site + tables.offsets[tables.site_kinds[site], side]
    return tables.link_sites[side]


@inline
def inward_weight(tables: Tables, site: int, other: int, side: int) -> float:
    return tables.link_weights[side] if len(tables.link_weights) else 1.0 * (other != site)


@inline
def outward_weight(tables: Tables, site: int, other: int, side: int) -> float:
    if len(tables.link_weights):
        return tables.arc_weights[0, tables.link_arcs[side]]
    return 1.0 * (other != site)
