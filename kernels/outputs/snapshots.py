"""Write the state at a recorded time into the batch's outputs."""

import numpy as np

from thetasweep.kernels.core.changed_pools import tracked_total
from thetasweep.kernels.core.helpers import inside
from thetasweep.kernels.core.state import COUNT, RUNNING, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.lattice_sums import add_up
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.outputs.front import record_speed


@inline
def _record_species(s: State, time_index: int, index: int) -> None:
    tables, outputs = s.tables, s.outputs
    species, total = tables.recorded[index], 0
    realisation = s.run - s.point * s.batch.realisations
    histogram = tables.histogram_index[time_index]
    by_site = realisation < outputs.kept or len(outputs.count_sum) or histogram != NONE
    if s.undo_point and 8 * s.changed_count < tables.sites and not by_site:
        if len(outputs.totals):
            outputs.totals[s.run, time_index, index] = tracked_total(s, species)
        return
    s.batch.effort += tables.sites
    for site in range(tables.sites):
        count, column = s.pools[site * tables.species + species, COUNT], index * tables.sites + site
        total += count
        if realisation < outputs.kept:
            outputs.counts[s.point * outputs.kept + realisation, time_index, column] = count
        if len(outputs.count_sum):
            at, square = (s.point, time_index, column), np.uint64(count * count)
            outputs.count_sum[at] += count
            outputs.square_low[at] += square
            outputs.square_high[at] += np.uint64(outputs.square_low[at] < square)
        if histogram != NONE:
            outputs.histogram[s.point, histogram, column, min(count, outputs.bins - 1)] += 1
    if len(outputs.totals):
        outputs.totals[s.run, time_index, index] = total


@inline
def _record_quantities(s: State, time_index: int) -> None:
    tables, table = s.tables, s.tables.quantities
    time = tables.times[time_index] if s.ended == RUNNING else s.time
    if len(tables.sums):
        add_up(s, 0)
    for quantity in range(len(table)):
        program, column, columns = table[quantity, 0], table[quantity, 1], table[quantity, 2]
        for site in range(columns):
            if columns == 1 or inside(tables, site):
                value = evaluate(s, program, site, time)
                s.outputs.quantities[s.run, time_index, column + site] = value


@routine
def record(s: State) -> None:
    """Record the counts as those of the next recorded time."""
    tables, time_index = s.tables, s.next_record
    for index in range(len(tables.recorded)):
        _record_species(s, time_index, index)
    for index in range(len(tables.counted)):
        s.outputs.firings[s.run, time_index, index] = s.tallies[tables.counted[index]]
    if tables.wave_species != NONE:
        record_speed(s, time_index)
    if len(tables.quantities):
        _record_quantities(s, time_index)
    s.next_record += 1
    s.batch.effort += 1
