"""Give lanes the next copies of a population, where a copy is nothing but its counts.

It has the effect of `attend` and `refill`, far more quickly.
"""

from thetasweep.kernels.algorithms.direct import state as ln
from thetasweep.kernels.algorithms.direct.state import Lanes
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import INF, first_lane
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.core.tables import MAX_COUNT
from thetasweep.kernels.native.jit import on_demand
from thetasweep.kernels.population.copies import own_stream


@on_demand
def swap_copies(lanes: Lanes, ended: int) -> int:
    """Of the lanes whose copies have come to the end of the interval, returns those it served."""
    population, tables, served = lanes.first.batch.population, lanes.first.tables, 0
    copies, counts, side = population.table, population.counts, population.generation & 1
    while ended and population.generation and population.begun < population.size:
        lane, ended = first_lane(ended), ended & (ended - 1)
        s, most = ln.state_of(lanes, lane), 0.0
        for species in range(tables.species):
            most = max(most, lanes.counts[species, lane])
        progress = lanes.clock[ln.PROGRESS, lane]
        if most > MAX_COUNT or progress != progress:
            continue
        copies[side, s.copy, st.ENDED], copies[side, s.copy, st.PROGRESS] = st.END_OF_TIME, progress
        parent = int(copies[side, population.begun, st.PARENT])
        for species in range(tables.species):
            counts[side, s.copy, species] = int(lanes.counts[species, lane])
            lanes.counts[species, lane] = counts[1 - side, parent, species]
        s.copy, s.mark_time = population.begun, -INF
        own_stream(s)
        for word in range(4):
            lanes.stream[word, lane] = seed_word(s.key, 4 + word)
        lanes.clock[ln.TIME, lane] = lanes.clock[ln.NEXT, lane] = population.start
        lanes.clock[ln.CHOICE, lane] = ln.NO_CHOICE
        population.begun, population.finished = population.begun + 1, population.finished + 1
        served |= 1 << lane
    return served
