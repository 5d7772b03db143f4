"""Each pool's fluctuation interval, and the bound of a reaction channel over those intervals."""

from thetasweep.kernels.algorithms.rejection.state import FAST_HIGH, FAST_LOW, FULL_RANGE, Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import INF, row, species_of
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import MAX_COUNT, NONE, RATE_AT
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import sqrt
from thetasweep.kernels.process.law_bounds import bound_over_tick, bound_terms
from thetasweep.kernels.process.rates import gross_rate, is_idle

FIRST_WIDTH = 1.8  # times the fourth root of the count
STRIDING_WIDTH = 1.2  # times its square root
FEW_COPIES = 3  # below this count, an interval that has never been tuned has no width
UNTRIED = 0.0  # the width of such an interval
LEAST_WIDTH = 0.02  # the least width of any other: it is left some 80 times before it opens again
WIDE = 5
MANY_READERS = 8  # a species in more laws is a hub, whose interval is costly to move


@inline
def inner_range(s: Rejection, pool: int) -> tuple[int, int]:
    """A pool's interval. In a large tree a wide one's ends are left out: see `move_due`."""
    low, high = s.intervals[pool, LOW], s.intervals[pool, HIGH]
    early = (high - low > WIDE) & s.tuning.moves_early
    return low + (early & (low > 0)), high - early


@inline
def set_fast_range(s: Rejection, pool: int) -> None:
    """The range in which a count leaves none of its intervals, and nothing watches it."""
    pools, (low, high) = s.pools, inner_range(s, pool)
    pools[pool, FAST_LOW] = max(low, s.watch_range[pool, 0])
    pools[pool, FAST_HIGH] = min(high, s.watch_range[pool, 1])
    if len(s.law_intervals):
        pools[pool, FAST_LOW] = max(pools[pool, FAST_LOW], s.law_intervals[pool, LOW])
        pools[pool, FAST_HIGH] = min(pools[pool, FAST_HIGH], s.law_intervals[pool, HIGH])


@inline
def width_unit(s: Rejection, count: int) -> float:
    """The unit of `Tuning.widths`. Strides grow with the root of a count, so intervals must too."""
    return sqrt(count + 1.0) if s.tables.strides and s.paired else 1.0


@inline
def above_highest(s: Rejection, species: int) -> int:
    """A little above a species' highest count, so that it is seldom passed."""
    most = 1
    for pool in range(species, len(s.pools), s.tables.species):
        most = max(most, s.pools[pool, COUNT])
    return min(most + (most >> 2), MAX_COUNT)


@inline
def readers_of(s: Rejection, pool: int) -> int:
    return len(row(s.tables.exact_readers, species_of(s.pools[pool, st.KIND]), 1))


@inline
def first_width(s: Rejection, count: int) -> float:
    """A guess near where tuning ends. On a large lattice a pool has too few events to get there."""
    if count < FEW_COPIES:
        return UNTRIED
    is_striding = s.tables.strides and s.paired
    return STRIDING_WIDTH if is_striding else FIRST_WIDTH * sqrt(sqrt(count + 1.0))


@inline
def is_closed(s: Rejection, pool: int) -> bool:
    return s.intervals[pool, LOW] == s.intervals[pool, HIGH]


@inline
def set_interval(s: Rejection, pool: int, loose: bool) -> None:
    """Put an interval around the count: of the pool's tuned widths if `loose`, or else of none."""
    count, mask = s.pools[pool, COUNT], -int(loose) & ~s.pools[pool, st.HELD]
    unit, ceiling = width_unit(s, count), s.ceilings[species_of(s.pools[pool, st.KIND])]
    low = max(count - (int(s.tuning.widths[pool, LOW] * unit) & mask), 0)
    high = count + (int(s.tuning.widths[pool, HIGH] * unit) & mask)
    if s.plan.mode and mask and (count < FEW_COPIES or s.plan.mode == FULL_RANGE):
        low, high = 0, ceiling if s.plan.mode == FULL_RANGE else max(high, 1)
    s.intervals[pool, LOW], s.intervals[pool, HIGH] = low, min(high, ceiling)
    set_fast_range(s, pool)


@inline
def _keep_low_end(s: Rejection, channel: int, site: int, low: float) -> None:
    """It serves as the rate constant of a general channel, so most trials need not read the law."""
    if not (s.tables.plain[channel] or s.tables.coupled[channel]):
        s.values[s.channels[channel, RATE_AT] + site] = low
        if s.tree.keeps_rows:
            s.tree.rates[site * len(s.channels) + channel] = low * s.scale
        else:
            s.tree.searched = NONE  # so trials get new rows


@on_demand
def general_bound(s: Rejection, channel: int, site: int) -> float:
    """Bound any reaction channel, before netting.

    If the intervals hold a state where its rate may be negative or not finite, they shrink to the
    present counts. Such a state is then checked if it is ever reached, and not otherwise.
    """
    tables = s.tables
    if is_idle(s, site, channel):
        return 0.0
    high = bound_terms(s, channel, site)
    is_sound = s.lows[0] >= 0 and high < INF
    _keep_low_end(s, channel, site, s.lows[0] if is_sound else 0.0)
    if is_sound:
        return high
    for at in row(tables.reads, channel, 1):
        pool = site * tables.species + tables.reads[at]
        # A count outside its interval is about to get a new one, and this channel a new bound.
        if s.intervals[pool, LOW] <= s.pools[pool, COUNT] <= s.intervals[pool, HIGH]:
            set_interval(s, pool, False)
    rate = gross_rate(s, channel, site, s.time)
    while (tables.timed[channel] or tables.couplings) and not s.failure:
        high = bound_terms(s, channel, site)
        if high < INF:
            return high
        if s.time + 0.5 * s.lookahead == s.time:
            return bound_over_tick(s, channel, site)
        s.lookahead *= 0.5
        s.lookahead_end = min(s.lookahead_end, s.time + s.lookahead)
    return rate
