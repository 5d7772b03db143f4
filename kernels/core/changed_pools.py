"""List the pools that a run has changed, so that the next can start without visiting the rest.

That is possible where every run of a point has the same start, and nothing watches the counts.
"""

from thetasweep.kernels.core.helpers import species_of
from thetasweep.kernels.core.state import COUNT, HAS_CHANGED, KIND, START_COUNT, State
from thetasweep.kernels.native.jit import inline, on_demand, routine


@routine
def track_changes(s: State, is_fresh: int) -> None:
    """For an algorithm that will call `note_change` until it clears `undo_point`."""
    s.undo_point, s.changed_count = (s.point + 1) * (is_fresh and s.has_fixed_start), 0
    for species in range(len(s.start_totals)):
        s.start_totals[species] = 0
    for pool in range(len(s.pools) if s.undo_point else 0):
        s.pools[pool, START_COUNT], s.pools[pool, HAS_CHANGED] = s.pools[pool, COUNT], 0
        s.start_totals[species_of(s.pools[pool, KIND])] += s.pools[pool, COUNT]


@inline
def note_change(s: State, pool: int) -> None:
    if s.undo_point and not s.pools[pool, HAS_CHANGED]:
        s.changed[s.changed_count], s.pools[pool, HAS_CHANGED] = pool, 1
        s.changed_count += 1
        s.undo_point *= s.changed_count < len(s.changed)


@on_demand
def undo_changes(s: State) -> None:
    for index in range(s.changed_count):
        pool = s.changed[index]
        s.pools[pool, COUNT], s.pools[pool, HAS_CHANGED] = s.pools[pool, START_COUNT], 0
    s.batch.effort += 20 + s.changed_count
    s.changed_count = 0


@on_demand
def tracked_total(s: State, species: int) -> int:
    total = s.start_totals[species]
    for index in range(s.changed_count):
        pool = s.changed[index]
        change = s.pools[pool, COUNT] - s.pools[pool, START_COUNT]
        total += change * (species_of(s.pools[pool, KIND]) == species)
    s.batch.effort += s.changed_count
    return total
