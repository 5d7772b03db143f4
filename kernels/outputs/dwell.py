"""The time that sites spend at their counts: time averages and occupancy."""

import math

from thetasweep.kernels.core.helpers import in_region
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.native.jit import on_demand


@on_demand
def credit(s: State, site: int) -> None:
    """Add the time since a site was last seen to the counts that it had, and note its new ones."""
    tables, outputs, seen = s.tables, s.outputs, s.dwell_counts
    averaged = len(tables.averaged)
    spent = s.time - max(s.dwell_since[site], tables.average_start)
    for index in range(averaged if spent > 0 else 0):
        outputs.time_average[s.run, tables.averaged[index], site] += spent * seen[site, index]
    spent = s.time - max(s.dwell_since[site], tables.occupancy_start)
    if len(tables.occupancy_bins) and spent > 0:
        place = 0
        for axis in range(len(tables.occupancy_bins)):
            spent *= in_region(tables, tables.dwellers[averaged + axis], site)
            bins = tables.occupancy_bins[axis]
            place = place * bins + max(0, min(seen[site, averaged + axis], bins - 1))
        outputs.occupancy[s.run, place] += spent
    s.dwell_since[site] = s.time
    for index in range(len(tables.dwellers)):
        seen[site, index] = s.pools[site * tables.species + tables.dwellers[index], COUNT]


@on_demand
def close_dwell(s: State) -> None:
    tables = s.tables
    length = s.time - tables.average_start
    for site in range(tables.sites):
        credit(s, site)
        for index in range(len(tables.averaged)):
            place = (s.run, tables.averaged[index], site)
            s.outputs.time_average[place] /= length if length > 0 else math.nan
