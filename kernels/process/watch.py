"""What to do about a count that has left its watch range: passages, sums and dwell times.

The range is as wide as it can be without anything being missed, so most changes are never
noticed. Noticing reads the state and draws nothing, so what is recorded cannot alter a path.
"""

from thetasweep.kernels.core.helpers import INF, inside, quotient, row
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.core.tables import MAX_COUNT
from thetasweep.kernels.expressions.lattice_sums import update_sum
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.outputs.dwell import credit
from thetasweep.kernels.process.continuous import end_step
from thetasweep.kernels.process.false_ranges import in_false_range, mark_near

# The bits of `State.watched`: what needs every change of a pool.
FOR_CONDITION, FOR_SUM, FOR_DWELL, FOR_EQUATION = 1, 2, 4, 8
SELECTED, TRUE, PENDING = 1, 2, 4  # the bits of `State.truth` and `State.overall`


@inline
def mark_dirty(s: State, site: int) -> None:
    if not s.is_dirty[site]:
        s.is_dirty[site] = 1
        s.dirty[s.dirty_count] = site
        s.dirty_count += 1


@routine
def mark_all_dirty(s: State) -> None:
    for site in range(s.tables.sites):
        mark_dirty(s, site)
    s.batch.effort += s.tables.sites


@inline
def is_finished(s: State, condition: int) -> bool:
    """Whether a condition needs no more tests, being a first time that has come."""
    return condition < s.tables.first_stop and s.outputs.first_times[s.run, condition] < INF


@inline
def is_tested(s: State, condition: int, site: int) -> bool:
    return s.truth[condition, site] & SELECTED != 0 and not is_finished(s, condition)


@inline
def edit(s: State, pool: int, count: int) -> None:
    """Set a count other than by a firing, and list the change for the algorithm."""
    if s.edit_count < len(s.edits):
        s.edits[s.edit_count, 0], s.edits[s.edit_count, 1] = pool, count - s.pools[pool, COUNT]
        s.edit_count += 1
    else:
        s.stale = 1
    s.pools[pool, COUNT] = count


@inline
def outside_watch_range(s: State, pool: int) -> bool:
    return not s.watch_range[pool, 0] <= s.pools[pool, COUNT] <= s.watch_range[pool, 1]


@routine
def notice(s: State, pool: int) -> None:
    """Record what a pool's count causes, and set its watch range. Call it after a whole firing."""
    tables, count = s.tables, s.pools[pool, COUNT]
    site = quotient(pool, tables.species)
    species = pool - site * tables.species
    low, high = 0, MAX_COUNT
    for index in range(len(tables.levels) if species == tables.passage_species else 0):
        level = tables.levels[index]
        if s.outputs.first_passage[s.run, index, site] == INF:
            if tables.passage_sign * (count - level) >= 0:
                s.outputs.first_passage[s.run, index, site] = s.time
            elif tables.passage_sign > 0:
                high = min(high, level - 1)
            else:
                low = max(low, level + 1)
    if len(s.next_level) and species == tables.passage_species:
        s.next_level[site] = high + 1 if high < MAX_COUNT else (low - 1 if low else INF)
    if tables.watches and s.watched[pool] and inside(tables, site):
        is_false = in_false_range(s, species, count)
        if s.watched[pool] == FOR_CONDITION and is_false and not tables.beside_sums[species]:
            low, high = max(low, s.false_ranges[species, 0]), min(high, s.false_ranges[species, 1])
        else:
            low = high = count
        if s.watched[pool] & FOR_CONDITION:
            if not (is_false and in_false_range(s, species, s.watch_range[pool, 0])):
                mark_dirty(s, site)
            if not is_false and tables.beside_sums[species]:
                mark_near(s, site)
        if s.watched[pool] & FOR_EQUATION:
            end_step(s)
            mark_dirty(s, site)
        if s.watched[pool] & FOR_DWELL:
            credit(s, site)
        for at in row(tables.sums_of, species, 1):
            update_sum(s, tables.sums_of[at], site, count)
    s.watch_range[pool, 0], s.watch_range[pool, 1] = low, high
