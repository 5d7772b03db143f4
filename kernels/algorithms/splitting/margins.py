"""Whether a step might carry a count across a level that is watched. If so, it is not taken.

Each count gets an interval that it is almost sure to stay in. That runs from the least to the most
within a few sites, widened by what reactions may add or take, and by the noise of both.
"""

from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.state import LEAVING, Splitting
from thetasweep.kernels.algorithms.stepping import enclose_sum, may_change_anywhere
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, in_region, row
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import exp, sqrt
from thetasweep.kernels.process.netting import per_theta, takes_strides
from thetasweep.kernels.process.watch import is_finished

RADIUS = 3  # sites; few particles go further in a step
DEVIATIONS = 5.0
MOST_RISE = 2.0  # the most by which rates may have risen since they were measured


@inline
def _widened(
    s: Splitting, species: int, low: float, high: float, sites: int, hopping: float
) -> tuple[float, float]:
    """Of a count over so many sites, of which the share `hopping` may be exchanged."""
    walks, time = s.walks, MOST_RISE * s.lapse
    gain = time * (walks[species, sp.GROWTH] * high + walks[species, sp.SUPPLY] * sites)
    loss, jump = time * walks[species, sp.LOSS], s.largest_changes[species] + 0.0
    if takes_strides(s) and s.tables.nettable[species]:
        jump += sqrt(high * per_theta(s.values[s.tables.theta_slot]))
    rise, fall = high * hopping + jump * gain, low * (hopping + jump * min(loss, 1.0))
    above = gain + DEVIATIONS * sqrt(rise) + 2.0 * jump * (rise > 0)
    below = DEVIATIONS * sqrt(fall) + 2.0 * jump * (fall > 0)
    return max(low * exp(-loss) - below, 0.0), high + above


@inline
def _spread_extremes(s: Splitting, species: int) -> None:
    """Each interval takes in those of its neighbours."""
    tables, intervals, extremes = s.tables, s.intervals, s.extremes
    for site in range(tables.sites):
        pool = site * tables.species + species
        low, high = intervals[pool, LOW], intervals[pool, HIGH]
        for direction in range(tables.directions):
            other = pool + tables.pool_offsets[tables.site_kinds[site], direction]
            low, high = min(low, intervals[other, LOW]), max(high, intervals[other, HIGH])
        extremes[site, LOW], extremes[site, HIGH] = low, high
    for site in range(tables.sites):
        pool = site * tables.species + species
        intervals[pool, LOW], intervals[pool, HIGH] = extremes[site, LOW], extremes[site, HIGH]


@routine
def open_intervals(s: Splitting, species: int) -> None:
    tables, intervals, least, most = s.tables, s.intervals, tb.MAX_COUNT, 0
    for site in range(tables.sites):
        pool = site * tables.species + species
        intervals[pool, LOW], intervals[pool, HIGH] = tb.MAX_COUNT, 0
        if in_region(tables, species, site):
            intervals[pool, LOW] = intervals[pool, HIGH] = count = s.pools[pool, COUNT]
            least, most = min(least, count), max(most, count)
    hops = s.walks[species, LEAVING] * s.lapse
    on_surface = tables.species_table[species, tb.ARCS] != tb.NONE
    for _ in range(RADIUS if hops and not on_surface else 0):
        _spread_extremes(s, species)
    gathering = 1.0 if tables.species_table[species, tb.EVEN] else 1.0 + hops
    for site in range(tables.sites):
        pool = site * tables.species + species
        low, high = (least, most) if on_surface else (intervals[pool, LOW], intervals[pool, HIGH])
        bottom, top = low / gathering**2, high * gathering
        lowest, highest = _widened(s, species, bottom, top, 1, min(2.0 * hops, 1.0))
        intervals[pool, LOW], intervals[pool, HIGH] = lowest, min(highest, tb.MAX_COUNT)
        if s.pools[pool, HELD]:
            intervals[pool, LOW] = intervals[pool, HIGH] = s.pools[pool, COUNT]
    s.batch.effort += 2 * tables.sites


@on_demand
def bound_sums(s: Splitting) -> None:
    """Hops leave a species' total alone, unless it is held somewhere."""
    tables = s.tables
    for index in range(len(tables.sums)):
        if tables.sums[index, tb.LIVE] and not (tables.sums[index, tb.PLAIN] and not s.held_count):
            enclose_sum(s, index)
    for species in range(0 if s.held_count else tables.species):
        for at in row(tables.sums_of, species, 1):
            index = tables.sums_of[at]
            if tables.sums[index, tb.PLAIN]:
                total = s.values[tables.sums[index, tb.SUM_SLOT]]
                low, high = _widened(s, species, total, total, tables.sites, 0.0)
                s.sum_ranges[index, LOW], s.sum_ranges[index, HIGH] = low, high


@inline
def _may_pass(s: Splitting) -> bool:
    tables, found = s.tables, False
    for index in range(len(tables.levels)):
        for site in range(tables.sites):
            if s.outputs.first_passage[s.run, index, site] == INF:
                pool = site * tables.species + tables.passage_species
                found |= s.intervals[pool, LOW] <= tables.levels[index] <= s.intervals[pool, HIGH]
    return found


@on_demand
def is_near_level(s: Splitting) -> int:
    """For a step of `lapse`, from `pools`. The low levels that `tracking` follows do not count."""
    tables, pending = s.tables, len(s.tables.levels) > 0 and not s.is_tracking
    for index in range(len(tables.tested)):
        pending |= not is_finished(s, tables.tested[index])
    if not pending:
        return 0
    for species in range(tables.species):
        if s.is_read[species]:
            open_intervals(s, species)
    if len(tables.sums):
        bound_sums(s)
    s.lookahead_end = s.time + s.lapse
    for index in range(len(tables.tested)):
        if may_change_anywhere(s, tables.tested[index]):
            return 1
    return not s.is_tracking and _may_pass(s)
