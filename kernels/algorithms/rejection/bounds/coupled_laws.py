"""Bounds of coupled laws, which read other sites. The strategies treat each as a rate constant.

That constant is the law's upper bound while counts stay in a second set of intervals,
`State.law_intervals`. A trial that passes the bound is then accepted or rejected by the law itself.
Moving one of these intervals recomputes every law that reads it, in every neighbour. In a busy
contact process each interval holds both 0 and 1, so none ever moves.
"""

from thetasweep.kernels.algorithms.rejection.bounds import fluctuation
from thetasweep.kernels.algorithms.rejection.bounds.particles import is_listed_hop
from thetasweep.kernels.algorithms.rejection.bounds.weights import reweigh_entry
from thetasweep.kernels.algorithms.rejection.state import FULL_RANGE, NO_WIDTH, Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, quotient, row, species_of
from thetasweep.kernels.core.space import (
    ends_of,
    inward_weight,
    links,
    neighbour,
    outward_weight,
    sides,
    site_beyond,
)
from thetasweep.kernels.core.state import AROUND, COUNT, HELD
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose_coupled
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import sqrt
from thetasweep.kernels.process.law_bounds import FIRINGS_IN_A_TICK
from thetasweep.kernels.process.rates import arc_weight, changes_nothing, hop_by_law, reaction_rate

HUB = 16  # with more edges than this, a site's sum is widened and not added up again
GROWTH = 0.6  # an interval that is left gets this share of its width on each side
_ROUNDING = 2.0**-30  # of a sum: more than adding it in another order can change it


@inline
def _bound_term(s: Rejection, gather: int, site: int) -> None:
    tables, species = s.tables, s.tables.gathers[gather, tb.GATHER_SPECIES]
    if species != NONE:
        pool = site * tables.species + species
        low, high = float(s.law_intervals[pool, LOW]), float(s.law_intervals[pool, HIGH])
    else:
        enclose_coupled(s, tables.gathers[gather, tb.GATHER_TERM], site)
        low, high = s.lows[0], s.highs[0]
    s.gathered[gather, site, LOW], s.gathered[gather, site, HIGH] = low, high


@routine
def add_terms(s: Rejection, gather: int, site: int) -> None:
    """Bound a sum of `neighbours`. The true sum's order is used, so rounding keeps it inside."""
    tables, gathered, low, high = s.tables, s.gathered, 0.0, 0.0
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        weight = inward_weight(tables, site, other, side)
        if weight:
            low += weight * gathered[gather, other, LOW]
            high += weight * gathered[gather, other, HIGH]
    gathered[gather, site, AROUND + LOW] = low if low == low else -INF
    gathered[gather, site, AROUND + HIGH] = high if high == high else INF
    s.batch.effort += len(sides(tables, site))


@inline
def _lacks_reactant(s: Rejection, channel: int, site: int) -> bool:
    """Whether a channel lacks something to act on, so that its law is not read."""
    tables, base, lacking = s.tables, site * s.tables.species, False
    if channel < tables.hop_channels:
        return s.pools[base + s.channels[channel, tb.READ_1], COUNT] == 0
    for at in row(tables.reactants, tables.terms[tables.terms[channel]], 3):
        count = s.pools[base + tables.reactants[at], COUNT]
        lacking |= count < tables.reactants[at + 1] and not tables.reactants[at + 2]
    return lacking


@inline
def _close(s: Rejection, site: int, species: int) -> None:
    """Shrink an interval to its count. One that its count has left is about to be moved anyway."""
    pool = site * s.tables.species + species
    if s.law_intervals[pool, LOW] <= s.pools[pool, COUNT] <= s.law_intervals[pool, HIGH]:
        s.law_intervals[pool, LOW] = s.law_intervals[pool, HIGH] = s.pools[pool, COUNT]
        fluctuation.set_fast_range(s, pool)


@routine
def close_intervals(s: Rejection, channel: int, site: int, across: int) -> None:
    """Shrink every interval that a law reads. The bounds of other laws still hold."""
    tables = s.tables
    for at in row(tables.near_reads, channel, 2):
        _close(s, site, tables.near_reads[at])
    for at in row(tables.far_reads, channel, 1):
        _close(s, across, tables.far_reads[at])
    for index in row(tables.law_gathers, channel, 1):
        gather = tables.law_gathers[index]
        for side in sides(tables, site):
            other = site_beyond(tables, site, side)
            for at in row(tables.gather_reads, gather, 1):
                _close(s, other, tables.gather_reads[at])
            _bound_term(s, gather, other)
        add_terms(s, gather, site)


@routine
def bound_doubtful_law(s: Rejection, channel: int, place: int) -> float:
    """Bound a law that may be negative or not finite somewhere in the intervals.

    That is an error only if the state is reached. Returns the high end, with the low in lows[0].
    """
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    close_intervals(s, channel, site, across)
    program, value = tables.laws[channel], 0.0
    if not _lacks_reactant(s, channel, site):
        if channel < tables.hop_channels:
            hop_by_law(s, channel, place, s.time)
        else:
            reaction_rate(s, tables.terms[tables.terms[channel]], site, s.time)
        value = evaluate(s, program, site, s.time)
        if tables.programs[program, tb.TIMED] and not s.failure:
            return _bound_in_time(s, channel, site, value)
    s.lows[0] = value = 0.0 if s.failure else value
    return value


@inline
def _bound_in_time(s: Rejection, channel: int, site: int, value: float) -> float:
    """Halve the lookahead until a law, whose intervals are closed, is bounded over it."""
    program = s.tables.laws[channel]
    enclose_coupled(s, program, site)
    while not s.highs[0] < INF and s.time + 0.5 * s.lookahead > s.time:
        s.lookahead *= 0.5
        s.lookahead_end = min(s.lookahead_end, s.time + s.lookahead)
        enclose_coupled(s, program, site)
    high = s.highs[0]
    if not high < INF:  # no float lies between now and the lookahead's end
        high = max(value, evaluate(s, program, site, s.lookahead_end))
        if not high * (s.lookahead_end - s.time) < FIRINGS_IN_A_TICK:
            fail(s, st.BAD_VALUE, program, site, INF)
    s.lows[0] = 0.0
    return 0.0 if s.failure else max(high, 0.0)


@on_demand
def bound_law(s: Rejection, channel: int, place: int) -> None:
    """Set a coupled channel's constant, and the low end of its law."""
    tables, low, high = s.tables, 0.0, 0.0
    weight = 0.0 if changes_nothing(s, place, channel) else arc_weight(s, channel, place)
    if weight:
        site, s.far = ends_of(s, place, channel)
        enclose_coupled(s, tables.laws[channel], site)
        high = s.highs[0]
        if not (s.lows[0] >= 0 and high < INF):
            high = bound_doubtful_law(s, channel, place)
        low, high = weight * s.lows[0], weight * high
    slot = s.channels[channel, tb.RATE_AT] + place
    s.values[slot], s.values[slot + tables.places] = high, low
    s.tree.searched = NONE  # so trials get new rows
    if s.tree.keeps_rows:
        s.tree.rates[place * len(s.channels) + channel] = high * s.scale
    if is_listed_hop(s, channel) and high * tables.directions > s.list.rate:
        s.stale = 1


@routine
def rework(s: Rejection, channel: int, place: int) -> None:
    bound_law(s, channel, place)
    if not is_listed_hop(s, channel):
        reweigh_entry(s, channel, place)


@routine
def rework_in_site(s: Rejection, channel: int, site: int, arriving: int) -> None:
    """A channel's entries that take from a site, or else those that give to it."""
    tables = s.tables
    if s.channels[channel, tb.DIRECTION] == tb.ALONG:
        for link in links(tables, site):
            if (tables.link_arcs[link] ^ arriving) & 1 == channel & 1:
                rework(s, channel, tables.sites + (tables.link_arcs[link] >> 1))
    else:
        rework(s, channel, neighbour(s, site, channel ^ 1) if arriving else site)


@inline
def _widen_sum(s: Rejection, gather: int, site: int, fall: float, rise: float) -> None:
    """Widen a hub's sum without adding it up again. `tighten_for_law` narrows it later."""
    low, high = s.gathered[gather, site, AROUND + LOW], s.gathered[gather, site, AROUND + HIGH]
    lower = low - fall - _ROUNDING * (abs(low) + fall) if fall > 0 else low
    higher = high + rise + _ROUNDING * (abs(high) + rise) if rise > 0 else high
    if lower <= 0 < low:  # a sum that may be 0 can make the law undefined
        add_terms(s, gather, site)
    elif lower < low or higher > high:
        s.gathered[gather, site, AROUND + LOW] = lower
        s.gathered[gather, site, AROUND + HIGH] = higher


@inline
def _pass_on(s: Rejection, gather: int, site: int) -> None:
    """Bring a site's term up to date, and all the sums that it is in."""
    tables, gathered = s.tables, s.gathered
    low, high = gathered[gather, site, LOW], gathered[gather, site, HIGH]
    _bound_term(s, gather, site)
    fall, rise = low - gathered[gather, site, LOW], gathered[gather, site, HIGH] - high
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        weight = outward_weight(tables, site, other, side)
        if len(sides(tables, other)) > HUB and abs(fall + rise) < INF:
            _widen_sum(s, gather, other, weight * fall, weight * rise)
        elif weight:
            add_terms(s, gather, other)


@inline
def _rework_around(s: Rejection, gather: int, site: int) -> None:
    tables = s.tables
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        if outward_weight(tables, site, other, side):
            for at in row(tables.gather_readers, gather, 1):
                rework_in_site(s, tables.gather_readers[at], other, False)


@routine
def move_law_interval(s: Rejection, pool: int, low: int, high: int) -> None:
    tables, site = s.tables, quotient(pool, s.tables.species)
    species = pool - site * tables.species
    s.law_intervals[pool, LOW], s.law_intervals[pool, HIGH] = low, high
    fluctuation.set_fast_range(s, pool)
    for at in row(tables.gathers_of, species, 1):
        _pass_on(s, tables.gathers_of[at], site)
    for at in row(tables.gathers_of, species, 1):
        _rework_around(s, tables.gathers_of[at], site)
    for at in row(tables.near_readers, species, 1):
        rework_in_site(s, tables.near_readers[at], site, False)
    for at in row(tables.far_readers, species, 1):
        rework_in_site(s, tables.far_readers[at], site, True)


@inline
def _interval(count: int, margin: int, zero_one: bool) -> tuple[int, int]:
    if count < fluctuation.FEW_COPIES:
        return (0, max(count, 1)) if zero_one else (count, count)
    return count - margin, min(count + margin, tb.MAX_COUNT)


@on_demand
def follow_for_laws(s: Rejection, pool: int) -> None:
    """Move a law interval that its count has left. A hub's goes on holding both 0 and 1."""
    count, width = s.pools[pool, COUNT], s.law_intervals[pool, HIGH] - s.law_intervals[pool, LOW]
    is_hub = len(sides(s.tables, quotient(pool, s.tables.species))) > HUB
    margin = min(int(GROWTH * width) + 1, count >> 1)
    low, high = _interval(count, margin, s.plan.mode != NO_WIDTH or is_hub)
    move_law_interval(s, pool, low, high)


@inline
def _set_law_interval(s: Rejection, pool: int) -> None:
    """At a rebuild. A high count keeps the interval that it has tuned."""
    count, low, high = s.pools[pool, COUNT], s.law_intervals[pool, LOW], s.law_intervals[pool, HIGH]
    if not s.tables.read_by_coupled[species_of(s.pools[pool, st.KIND])]:
        low, high = 0, tb.MAX_COUNT
    elif s.pools[pool, HELD]:
        low = high = count
    elif s.plan.mode == FULL_RANGE:
        low, high = 0, s.ceilings[species_of(s.pools[pool, st.KIND])]
    elif count < fluctuation.FEW_COPIES or not low <= count <= high:
        margin = int(fluctuation.FIRST_WIDTH * sqrt(sqrt(count + 1.0)))
        low, high = _interval(count, margin, s.plan.mode != NO_WIDTH)
    s.law_intervals[pool, LOW], s.law_intervals[pool, HIGH] = low, high
    fluctuation.set_fast_range(s, pool)


@on_demand
def bound_all_laws(s: Rejection) -> None:
    tables = s.tables
    for pool in range(len(s.pools)):
        _set_law_interval(s, pool)
    for gather in range(len(s.gathered)):
        for site in range(tables.sites):
            _bound_term(s, gather, site)
        for site in range(tables.sites):
            add_terms(s, gather, site)
    for channel in range(len(s.channels)):
        for place in range(tables.places if tables.coupled[channel] else 0):
            bound_law(s, channel, place)


@routine
def tighten_law_interval(s: Rejection, site: int, species: int) -> int:
    """Halve an interval's margins. Returns whether it moved. A hub's is costly, and seldom does."""
    tables, pool = s.tables, site * s.tables.species + species
    count, low, high = s.pools[pool, COUNT], s.law_intervals[pool, LOW], s.law_intervals[pool, HIGH]
    edges, (least, most) = len(sides(tables, site)), _interval(count, 0, s.plan.mode != NO_WIDTH)
    least, most = min(least, count - ((count - low) >> 1)), max(most, count + ((high - count) >> 1))
    if (least <= low and most >= high) or (edges > HUB and uniform(s.stream) * edges > HUB):
        return 0
    move_law_interval(s, pool, least, most)
    return 1


@on_demand
def tighten_for_law(s: Rejection, channel: int, place: int) -> None:
    """Tighten what a law reads in its own sites, and in one neighbour for each of its sums."""
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    if _lacks_reactant(s, channel, site):
        return
    for at in row(tables.near_reads, channel, 2):
        if tables.near_reads[at + 1]:
            tighten_law_interval(s, site, tables.near_reads[at])
    for at in row(tables.far_reads, channel, 1):
        tighten_law_interval(s, across, tables.far_reads[at])
    edges = sides(tables, site)
    for index in row(tables.law_gathers, channel, 1):
        gather, first, moved = tables.law_gathers[index], int(uniform(s.stream) * len(edges)), 0
        for turn in range(min(len(edges), HUB)):
            side = edges.start + (first + turn) % len(edges)
            other = site_beyond(tables, site, side)
            for at in row(tables.gather_reads, gather, 1):
                if inward_weight(tables, site, other, side):
                    moved |= tighten_law_interval(s, other, tables.gather_reads[at])
            if moved:
                break
        add_terms(s, gather, site)
    rework(s, channel, place)
