"""A species' false range: counts at which each of its conditions is false in every site.

A count that moves within that range needs no test. Where conditions read sums too, the range is
valid while each sum stays in an interval. Only the sites outside it, the near ones, are tested when
a sum changes.
"""

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import row
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, on_demand, routine

SUM_ROOM = 0.125  # how far a sum may move, as a share of itself


@routine
def _none_holds(s: State, species: int, low: int, high: int) -> int:
    """Whether all are false for these counts. It borrows the intervals of the first site."""
    kept, is_false = (s.intervals[species, LOW], s.intervals[species, HIGH]), True
    s.intervals[species, LOW], s.intervals[species, HIGH] = low, high
    s.loose_sums = len(s.tables.sums)
    for at in row(s.tables.range_conditions, species, 1):
        enclose(s, s.tables.conditions[s.tables.range_conditions[at], tb.WHEN], 0)
        is_false &= s.lows[0] == 0 == s.highs[0]
    s.intervals[species, LOW], s.intervals[species, HIGH] = kept
    s.loose_sums = 0
    return is_false


@routine
def _farthest(s: State, species: int, start: int, limit: int) -> int:
    """How far towards a limit the conditions stay false, from a count at which they are."""
    good, bad, step = start, limit, 1
    if _none_holds(s, species, min(start, limit), max(start, limit)):
        return limit
    while abs(bad - good) > 1:
        step = min(2 * step, abs(bad - good) >> 1)
        count = good + (step if bad > good else -step)
        if _none_holds(s, species, min(good, count), max(good, count)):
            good = count
        else:
            bad = count
    return good


@on_demand
def find_false_range(s: State, species: int) -> None:
    """Find the range around the mean count."""
    total, sites = 0, s.tables.sites
    for site in range(sites):
        total += s.pools[site * s.tables.species + species, COUNT]
    mean = (total + sites // 2) // sites
    if _none_holds(s, species, mean, mean):
        s.false_ranges[species, LOW] = _farthest(s, species, mean, 0)
        s.false_ranges[species, HIGH] = _farthest(s, species, mean, tb.MAX_COUNT)


@inline
def renew_false_ranges(s: State, only_beside_sums: bool) -> None:
    tables = s.tables
    for index in range(len(tables.sums)):
        value = s.values[tables.sums[index, tb.SUM_SLOT]]
        s.sum_intervals[index, LOW] = value - SUM_ROOM * abs(value)
        s.sum_intervals[index, HIGH] = value + SUM_ROOM * abs(value)
    for species in range(tables.species):
        if tables.beside_sums[species] or not only_beside_sums:
            s.false_ranges[species, LOW], s.false_ranges[species, HIGH] = 1, 0
            if len(row(tables.range_conditions, species, 1)) and tables.sites > 1:
                find_false_range(s, species)


@inline
def sums_have_left(s: State) -> bool:
    left = False
    for index in range(len(s.tables.sums)):
        value = s.values[s.tables.sums[index, tb.SUM_SLOT]]
        within = s.sum_intervals[index, LOW] <= value <= s.sum_intervals[index, HIGH]
        left |= s.tables.sums[index, tb.LIVE] != 0 and not within
    return left


@inline
def in_false_range(s: State, species: int, count: int) -> bool:
    return s.false_ranges[species, LOW] <= count <= s.false_ranges[species, HIGH]


@inline
def mark_near(s: State, site: int) -> None:
    if not s.is_near[site]:
        s.is_near[site], s.near[s.near_count] = 1, site
        s.near_count += 1


@inline
def is_site_in_false_ranges(s: State, site: int) -> bool:
    is_false = True
    for species in range(s.tables.species):
        count = s.pools[site * s.tables.species + species, COUNT]
        is_false &= not s.tables.beside_sums[species] or in_false_range(s, species, count)
    return is_false
