"""The lookahead: the interval of time over which the bounds of rates that read the time hold."""

from thetasweep.kernels.algorithms.rejection.bounds.coupled_laws import bound_law
from thetasweep.kernels.algorithms.rejection.bounds.weights import entry_bound, reweigh
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.core.helpers import INF
from thetasweep.kernels.native.jit import inline, on_demand


@inline
def start_lookahead(s: Rejection, factor: float) -> None:
    s.lookahead = min(max(s.lookahead * factor, s.time * 2.0**-48, 1e-300), 1e300)
    s.lookahead_end = s.time + s.lookahead if s.tables.timed_channels else INF
    s.tuning.time_waste = 0


@on_demand
def renew_lookahead(s: Rejection, factor: float) -> None:
    """Scale the lookahead, start it now, and recompute the weights that read the time."""
    tables = s.tables
    start_lookahead(s, factor)
    for channel in range(len(s.channels) if tables.couplings else 0):
        is_read = tables.timed[channel] and tables.coupled[channel]
        for place in range(tables.places if is_read else 0):
            bound_law(s, channel, place)
    for channel in range(len(s.channels)):
        for place in range(tables.places if tables.timed[channel] else 0):
            reweigh(s, channel, place, entry_bound(s, channel, place))
