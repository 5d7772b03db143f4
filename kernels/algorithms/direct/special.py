"""Fire a reaction with a draw or a delay in some lanes, without leaving the step."""

from thetasweep.kernels.algorithms.direct.state import HORIZON, TIME, Lanes, state_of
from thetasweep.kernels.core.helpers import first_lane, row
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import MAX_COUNT
from thetasweep.kernels.native.jit import routine
from thetasweep.kernels.process.firing import prepare_firing


@routine
def fire_special(lanes: Lanes, chosen: int, channel: int) -> None:
    """The step has stored the time, and the counts that the channel reads or changes."""
    tables = lanes.first.tables
    while chosen:
        lane, chosen = first_lane(chosen), chosen & (chosen - 1)
        s = state_of(lanes, lane)
        s.time = lanes.clock[TIME, lane]
        for at in row(tables.draw_reads, channel, 1):
            species = tables.draw_reads[at]
            s.pools[species, COUNT] = int(min(lanes.counts[species, lane], MAX_COUNT))
        prepare_firing(s, channel, 0)
        for at in row(tables.changes, channel, 2):
            lanes.counts[tables.changes[at], lane] += s.firing[at]
        lanes.clock[HORIZON, lane] = -1.0 if s.failure else s.horizon
