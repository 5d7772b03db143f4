"""First passages to a low level, such as the arrival of a front, at their exact times.

Particles hop independently of each other. So those near a site that has yet to reach a level are
taken out of the bulk for a step, and hop one at a time by the direct method.
"""

from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.margins import RADIUS
from thetasweep.kernels.algorithms.splitting.state import Splitting
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, inside
from thetasweep.kernels.core.space import neighbour
from thetasweep.kernels.core.state import HELD
from thetasweep.kernels.core.streams import minus_log, uniform
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.process.rates import rate_constant

HIGHEST_LEVEL = 8  # above it, the few particles that come from further away would matter
MOST_TRACKED = 0.25  # of all hops; with more, single events are as quick
FEW_FIRINGS = 0.05  # in a step, at the level: reactions are seen only between its parts
STEPS_BEFORE = 10  # for the same reason, a species that is made is exact for so many steps' time
RENEWAL = 16  # steps after which the zone is drawn again


@inline
def _is_held(s: Splitting, site: int) -> bool:
    return s.pools[site * s.tables.species + s.tables.passage_species, HELD] != 0


@inline
def _draw_zone(s: Splitting) -> None:
    """List the sites within RADIUS of one that waits for a level, nearest first."""
    tables, marks, size = s.tables, s.tracked_counts, 0
    for site in range(tables.sites):
        waits = False
        for index in range(len(tables.levels)):
            waits |= s.outputs.first_passage[s.run, index, site] == INF
        marks[site] = waits and inside(tables, site) and not _is_held(s, site)
        s.zone[size], size = site, size + marks[site]
    first = 0
    for _ in range(RADIUS):
        last = size
        for index in range(first, last):
            for direction in range(tables.directions):
                other = s.zone[index] + tables.offsets[tables.site_kinds[s.zone[index]], direction]
                s.zone[size], size, marks[other] = other, size + 1 - marks[other], 1
        first = last
    s.zone_size = size


@on_demand
def can_track(s: Splitting) -> int:
    """Whether the next step, of `lapse`, may follow the passages so."""
    tables, species = s.tables, s.tables.passage_species
    walks, level = s.walks, 0
    for index in range(len(tables.levels)):
        level = max(level, tables.levels[index])
    is_low = tables.passage_sign > 0 and level <= HIGHEST_LEVEL
    if not (is_low and tables.species_table[species, tb.ARCS] == tb.NONE):
        return 0
    if (s.steps - s.first_step) % RENEWAL == 0:
        _draw_zone(s)
    gain = walks[species, sp.GROWTH] * (level - 1) + walks[species, sp.SUPPLY]
    is_fleeting = min(gain, walks[species, sp.LOSS] * level) * s.lapse > FEW_FIRINGS
    if is_fleeting or (gain and s.time < STEPS_BEFORE * s.lapse) or not walks[species, sp.LEAVING]:
        return 0
    copies = 0
    for index in range(s.zone_size):
        if s.bulk[species, s.zone[index]] and _is_held(s, s.zone[index]):
            return 0
        copies += s.bulk[species, s.zone[index]]
    hops = copies * walks[species, sp.LEAVING] * s.length
    return hops <= MOST_TRACKED * s.step_events and 2 * copies <= len(s.tracked)


@inline
def _add(s: Splitting, site: int, time: float) -> None:
    s.tracked_counts[site] += 1
    for index in range(len(s.tables.levels)):
        if s.tracked_counts[site] == s.tables.levels[index]:
            passage = (s.run, index, site)
            s.outputs.first_passage[passage] = min(s.outputs.first_passage[passage], time)


@on_demand
def walk_tracked(s: Splitting) -> None:
    """Take them out, and walk them through the step. Those that find no room stay in the bulk."""
    tables, species, tracked, size = s.tables, s.tables.passage_species, s.tracked, 0
    for site in range(tables.sites):
        s.tracked_counts[site] = 0
    for index in range(s.zone_size):
        site = s.zone[index]
        for _ in range(min(s.bulk[species, site], len(tracked) - size)):
            tracked[size], size = site, size + 1
            s.bulk[species, site] -= 1
            _add(s, site, s.time + 0.25 * s.lapse)  # if so, a reaction has just made it
    first, fastest, time = tables.hops[tables.hops[species]], s.walks[species, sp.FASTEST], s.time
    while size:
        time += minus_log(uniform(s.stream)) / (size * s.walks[species, sp.LEAVING])
        if time > s.time + s.lapse:
            break
        pick = uniform(s.stream) * size
        index = int(pick)
        site, way = tracked[index], (pick - index) * tables.directions
        hop = first + int(way)
        other = neighbour(s, site, hop)
        if other != site and way % 1.0 * fastest < rate_constant(s.values, s.channels, hop, site):
            s.tracked_counts[site] -= 1
            s.events += 1
            if _is_held(s, other):
                tracked[index], size = tracked[size - 1], size - 1
            else:
                tracked[index] = other
                _add(s, other, time)
    s.tracked_size = size


@inline
def return_tracked(s: Splitting) -> None:
    for index in range(s.tracked_size):
        s.bulk[s.tables.passage_species, s.tracked[index]] += 1
