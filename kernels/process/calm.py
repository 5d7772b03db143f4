"""Find, for each species, a range of counts in which none of its conditions holds in any site.

A count that moves within its range needs no test. Where conditions read sums too, the range holds
while each sum stays in a window, and only the sites outside it are tested when a sum changes.
"""

from __future__ import annotations

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import row
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, routine, routine_if

SUM_ROOM = 0.125  # how far a sum may move, as a share of itself


@routine
def _none_holds(s: State, species: int, low: int, high: int) -> int:
    """It borrows the windows of the first site."""
    kept, calm = (s.windows[species, LOW], s.windows[species, HIGH]), True
    s.windows[species, LOW], s.windows[species, HIGH] = low, high
    s.loose_sums = len(s.tables.sums)
    for at in row(s.tables.calming, species, 1):
        enclose(s, s.tables.conditions[s.tables.calming[at], tb.WHEN], 0)
        calm &= s.lows[0] == 0 == s.highs[0]
    s.windows[species, LOW], s.windows[species, HIGH] = kept
    s.loose_sums = 0
    return calm


@routine
def _farthest(s: State, species: int, start: int, limit: int) -> int:
    """How far towards a limit it is calm, from a count at which it is."""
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


@routine_if(lambda tables: len(tables.calming) > tables.calming[0] and tables.sites > 1)
def find_calm(s: State, species: int) -> None:
    """Around the mean count."""
    total, sites = 0, s.tables.sites
    for site in range(sites):
        total += s.cells[site * s.tables.species + species, COUNT]
    mean = (total + sites // 2) // sites
    if _none_holds(s, species, mean, mean):
        s.calm[species, LOW] = _farthest(s, species, mean, 0)
        s.calm[species, HIGH] = _farthest(s, species, mean, tb.MAX_COUNT)


@inline
def renew_calm(s: State, only_beside_sums: bool) -> None:
    tables = s.tables
    for index in range(len(tables.sums)):
        value = s.values[tables.sums[index, tb.SUM_SLOT]]
        s.sum_windows[index, LOW] = value - SUM_ROOM * abs(value)
        s.sum_windows[index, HIGH] = value + SUM_ROOM * abs(value)
    for species in range(tables.species):
        if tables.beside_sums[species] or not only_beside_sums:
            s.calm[species, LOW], s.calm[species, HIGH] = 1, 0
            if len(row(tables.calming, species, 1)) and tables.sites > 1:
                find_calm(s, species)


@inline
def sums_have_left(s: State) -> bool:
    left = False
    for index in range(len(s.tables.sums)):
        value = s.values[s.tables.sums[index, tb.SUM_SLOT]]
        within = s.sum_windows[index, LOW] <= value <= s.sum_windows[index, HIGH]
        left |= s.tables.sums[index, tb.LIVE] != 0 and not within
    return left


@inline
def is_calm(s: State, species: int, count: int) -> bool:
    return s.calm[species, LOW] <= count <= s.calm[species, HIGH]


@inline
def mark_near(s: State, site: int) -> None:
    if not s.is_near[site]:
        s.is_near[site], s.near[s.near_count] = 1, site
        s.near_count += 1


@inline
def is_site_calm(s: State, site: int) -> bool:
    calm = True
    for species in range(s.tables.species):
        count = s.cells[site * s.tables.species + species, COUNT]
        calm &= not s.tables.beside_sums[species] or is_calm(s, species, count)
    return calm
