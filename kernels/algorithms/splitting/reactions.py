"""Fire a step's reactions exactly, each site by itself. `codegen` writes the rest of this.

A site holds an exponential budget, which its total rate drains. One pass over the lattice finds the
sites whose budget runs out within the step. Those are put in the lanes of a vector, 16 at a time,
and follow the direct method to the end of the step.
"""

from thetasweep.kernels.algorithms.splitting.state import BUDGET, LEFT, Splitting
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, first_lane
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import WIDTH, count_ones
from thetasweep.kernels.process.rates import channel_rate


@inline
def enqueue(s: Splitting, first_site: int, due: int) -> None:
    queue, queued = s.queue, s.queued
    while due:
        queue[queued], queued, due = first_site + first_lane(due), queued + 1, due & (due - 1)
    s.queued = queued


@inline
def fill_lanes(s: Splitting, species: int, rows: int) -> None:
    """The numbers of species and of rows of `by_site` are constants, so the loops unroll."""
    lanes, counts, bulk = min(s.queued - s.served, WIDTH), s.lane_counts, s.bulk
    clock = s.lane_clock
    for lane in range(lanes):
        site = s.queue[s.served + lane]
        for index in range(species):
            counts[index, lane] = bulk[index, site]
        for row in range(rows):
            s.lane_sites[row, lane] = s.by_site[row, site]
        clock[LEFT, lane], clock[BUDGET, lane] = s.reacting_for, s.budgets[site]
    s.live = (1 << lanes) - 1


@inline
def empty_lanes(s: Splitting, species: int) -> None:
    counts, bulk = s.lane_counts, s.bulk
    for lane in range(count_ones(s.live)):
        site = s.queue[s.served + lane]
        for index in range(species):
            bulk[index, site] = int(counts[index, lane])
        s.budgets[site] = s.lane_clock[BUDGET, lane]


@routine
def explain_lanes(s: Splitting, broken: int) -> None:
    """Fail, for the first lane in a mask whose count or rate is not valid."""
    lane, s.time = first_lane(broken), s.reacting_at
    site = s.queue[s.served + lane]
    for species in range(s.tables.species):
        count = s.lane_counts[species, lane]
        if count > tb.MAX_COUNT:
            fail(s, st.OVERFLOW, species, site, count)
        s.pools[site * s.tables.species + species, st.COUNT] = int(min(count, tb.MAX_COUNT))
    for channel in range(s.tables.hop_channels, len(s.channels)):
        channel_rate(s, channel, site, s.time)
    fail(s, st.STALLED, 0, site, INF)
