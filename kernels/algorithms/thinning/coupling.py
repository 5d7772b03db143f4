"""Coupled laws, which read other sites. To the rest of thinning, each is a rate constant.

That constant is the law's upper bound while counts stay in their outer windows, and a trial that
passes it is thinned by the law itself. Moving an outer window reworks every law that reads it, in
every neighbour. In a busy contact process the windows are left ajar, on 0 and 1, and none moves.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning.bounds import reweigh_entry
from thetasweep.kernels.algorithms.thinning.particle_list import is_listed_hop
from thetasweep.kernels.algorithms.thinning.state import CLOSED, WIDE_OPEN, Thinning
from thetasweep.kernels.algorithms.thinning.windows import CROWD, FIRST_SLACK, set_quiet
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
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose_outer
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.native.vectors import sqrt
from thetasweep.kernels.process.law_bounds import FIRINGS_IN_A_TICK
from thetasweep.kernels.process.rates import arc_weight, changes_nothing, hop_by_law, reaction_rate

HUB = 16  # with more edges than this, a site's sum is widened and not added up again
GROWTH = 0.6  # a window that is left gets this share of its width on each side
_ROUNDING = 2.0**-30  # of a sum: more than adding it in another order can change it


def _couples(tables: tb.Tables) -> int:
    return tables.couplings


@inline
def _bound_term(s: Thinning, gather: int, site: int) -> None:
    tables, species = s.tables, s.tables.gathers[gather, tb.GATHER_SPECIES]
    if species != NONE:
        cell = site * tables.species + species
        low, high = float(s.outer[cell, LOW]), float(s.outer[cell, HIGH])
    else:
        enclose_outer(s, tables.gathers[gather, tb.GATHER_TERM], site)
        low, high = s.lows[0], s.highs[0]
    s.gathered[gather, site, LOW], s.gathered[gather, site, HIGH] = low, high


@routine
def add_terms(s: Thinning, gather: int, site: int) -> None:
    """In the order of the true sum, so that rounding keeps that between the two."""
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
def _is_starved(s: Thinning, channel: int, site: int) -> bool:
    """Whether a channel lacks something to act on, so that its law is not read."""
    tables, base, starved = s.tables, site * s.tables.species, False
    if channel < tables.hop_channels:
        return s.cells[base + s.channels[channel, tb.READ_1], COUNT] == 0
    for at in row(tables.reactants, tables.terms[tables.terms[channel]], 3):
        count = s.cells[base + tables.reactants[at], COUNT]
        starved |= count < tables.reactants[at + 1] and not tables.reactants[at + 2]
    return starved


@inline
def _close(s: Thinning, site: int, species: int) -> None:
    """A count outside its window is about to get a new one, and its readers new bounds."""
    cell = site * s.tables.species + species
    if s.outer[cell, LOW] <= s.cells[cell, COUNT] <= s.outer[cell, HIGH]:
        s.outer[cell, LOW] = s.outer[cell, HIGH] = s.cells[cell, COUNT]
        set_quiet(s, cell)


@routine
def close_windows(s: Thinning, channel: int, site: int, across: int) -> None:
    """All that a law reads. The bounds of other laws still hold, and are left as they are."""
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
def bound_doubtful_law(s: Thinning, channel: int, place: int) -> float:
    """One that may be negative or not finite in the windows, which is an error only if it is met.

    Returns the high end, with the low in lows[0].
    """
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    close_windows(s, channel, site, across)
    program, value = tables.laws[channel], 0.0
    if not _is_starved(s, channel, site):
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
def _bound_in_time(s: Thinning, channel: int, site: int, value: float) -> float:
    """With its windows closed. The span is halved until the law is bounded over it."""
    program = s.tables.laws[channel]
    enclose_outer(s, program, site)
    while not s.highs[0] < INF and s.time + 0.5 * s.span > s.time:
        s.span *= 0.5
        s.span_end = min(s.span_end, s.time + s.span)
        enclose_outer(s, program, site)
    high = s.highs[0]
    if not high < INF:  # the span holds no time but its two ends
        high = max(value, evaluate(s, program, site, s.span_end))
        if not high * (s.span_end - s.time) < FIRINGS_IN_A_TICK:
            fail(s, st.BAD_VALUE, program, site, INF)
    s.lows[0] = 0.0
    return 0.0 if s.failure else max(high, 0.0)


@routine_if(_couples)
def bound_law(s: Thinning, channel: int, place: int) -> None:
    """Set a coupled channel's constant, and the low end of its law."""
    tables, low, high = s.tables, 0.0, 0.0
    weight = 0.0 if changes_nothing(s, place, channel) else arc_weight(s, channel, place)
    if weight:
        site, s.far = ends_of(s, place, channel)
        enclose_outer(s, tables.laws[channel], site)
        high = s.highs[0]
        if not (s.lows[0] >= 0 and high < INF):
            high = bound_doubtful_law(s, channel, place)
        low, high = weight * s.lows[0], weight * high
    slot = s.channels[channel, tb.RATE_AT] + place
    s.values[slot], s.values[slot + tables.places] = high, low
    s.searched = NONE  # so trials get new cards
    if s.keeps_cards:
        s.card_rates[place * len(s.channels) + channel] = high * s.scale
    if is_listed_hop(s, channel) and high * tables.directions > s.particle_rate:
        s.stale = 1


@routine
def rework(s: Thinning, channel: int, place: int) -> None:
    bound_law(s, channel, place)
    if not is_listed_hop(s, channel):
        reweigh_entry(s, channel, place)


@routine
def rework_in_site(s: Thinning, channel: int, site: int, arriving: int) -> None:
    """A channel's entries that take from a site, or else those that give to it."""
    tables = s.tables
    if s.channels[channel, tb.DIRECTION] == tb.ALONG:
        for link in links(tables, site):
            if (tables.link_arcs[link] ^ arriving) & 1 == channel & 1:
                rework(s, channel, tables.sites + (tables.link_arcs[link] >> 1))
    else:
        rework(s, channel, neighbour(s, site, channel ^ 1) if arriving else site)


@inline
def _widen_sum(s: Thinning, gather: int, site: int, fall: float, rise: float) -> None:
    """What a hub's sum has to spare is taken back when it is blamed."""
    low, high = s.gathered[gather, site, AROUND + LOW], s.gathered[gather, site, AROUND + HIGH]
    lower = low - fall - _ROUNDING * (abs(low) + fall) if fall > 0 else low
    higher = high + rise + _ROUNDING * (abs(high) + rise) if rise > 0 else high
    if lower <= 0 < low:  # which may cast doubt on the law
        add_terms(s, gather, site)
    elif lower < low or higher > high:
        s.gathered[gather, site, AROUND + LOW] = lower
        s.gathered[gather, site, AROUND + HIGH] = higher


@inline
def _pass_on(s: Thinning, gather: int, site: int) -> None:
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
def _rework_around(s: Thinning, gather: int, site: int) -> None:
    tables = s.tables
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        if outward_weight(tables, site, other, side):
            for at in row(tables.gather_readers, gather, 1):
                rework_in_site(s, tables.gather_readers[at], other, False)


@routine
def move_outer(s: Thinning, cell: int, low: int, high: int) -> None:
    tables, site = s.tables, quotient(cell, s.tables.species)
    species = cell - site * tables.species
    s.outer[cell, LOW], s.outer[cell, HIGH] = low, high
    set_quiet(s, cell)
    for at in row(tables.gathers_of, species, 1):
        _pass_on(s, tables.gathers_of[at], site)
    for at in row(tables.gathers_of, species, 1):
        _rework_around(s, tables.gathers_of[at], site)
    for at in row(tables.near_readers, species, 1):
        rework_in_site(s, tables.near_readers[at], site, False)
    for at in row(tables.far_readers, species, 1):
        rework_in_site(s, tables.far_readers[at], site, True)


@inline
def _window(count: int, margin: int, ajar: bool) -> tuple[int, int]:
    if count < CROWD:
        return (0, max(count, 1)) if ajar else (count, count)
    return count - margin, min(count + margin, tb.MAX_COUNT)


@routine_if(_couples)
def follow_outwardly(s: Thinning, cell: int) -> None:
    """Move an outer window that its count has left. A hub's stays ajar until it is blamed."""
    count, width = s.cells[cell, COUNT], s.outer[cell, HIGH] - s.outer[cell, LOW]
    is_hub = len(sides(s.tables, quotient(cell, s.tables.species))) > HUB
    low, high = _window(
        count, min(int(GROWTH * width) + 1, count >> 1), s.openness != CLOSED or is_hub
    )
    move_outer(s, cell, low, high)


@inline
def _open_outer(s: Thinning, cell: int) -> None:
    """A high count keeps the window that it has tuned."""
    count, low, high = s.cells[cell, COUNT], s.outer[cell, LOW], s.outer[cell, HIGH]
    if not s.tables.outwardly_read[species_of(s.cells[cell, st.KIND])]:
        low, high = 0, tb.MAX_COUNT
    elif s.cells[cell, HELD]:
        low = high = count
    elif s.openness == WIDE_OPEN:
        low, high = 0, s.ceilings[species_of(s.cells[cell, st.KIND])]
    elif count < CROWD or not low <= count <= high:
        low, high = _window(count, int(FIRST_SLACK * sqrt(sqrt(count + 1.0))), s.openness != CLOSED)
    s.outer[cell, LOW], s.outer[cell, HIGH] = low, high
    set_quiet(s, cell)


@routine_if(_couples)
def bound_all_laws(s: Thinning) -> None:
    tables = s.tables
    for cell in range(len(s.cells)):
        _open_outer(s, cell)
    for gather in range(len(s.gathered)):
        for site in range(tables.sites):
            _bound_term(s, gather, site)
        for site in range(tables.sites):
            add_terms(s, gather, site)
    for channel in range(len(s.channels)):
        for place in range(tables.places if tables.coupled[channel] else 0):
            bound_law(s, channel, place)


@routine
def tighten_outer(s: Thinning, site: int, species: int) -> int:
    """Halve a window's margins. Returns whether it had any. A hub's is dear, and seldom moved."""
    tables, cell = s.tables, site * s.tables.species + species
    count, low, high = s.cells[cell, COUNT], s.outer[cell, LOW], s.outer[cell, HIGH]
    edges, (least, most) = len(sides(tables, site)), _window(count, 0, s.openness != CLOSED)
    least, most = min(least, count - ((count - low) >> 1)), max(most, count + ((high - count) >> 1))
    if (least <= low and most >= high) or (edges > HUB and uniform(s.stream) * edges > HUB):
        return 0
    move_outer(s, cell, least, most)
    return 1


@routine_if(_couples)
def blame_law(s: Thinning, channel: int, place: int) -> None:
    """Tighten what a law reads in its own sites, and in one neighbour for each of its sums."""
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    if _is_starved(s, channel, site):
        return
    for at in row(tables.near_reads, channel, 2):
        if tables.near_reads[at + 1]:
            tighten_outer(s, site, tables.near_reads[at])
    for at in row(tables.far_reads, channel, 1):
        tighten_outer(s, across, tables.far_reads[at])
    edges = sides(tables, site)
    for index in row(tables.law_gathers, channel, 1):
        gather, first, moved = tables.law_gathers[index], int(uniform(s.stream) * len(edges)), 0
        for turn in range(min(len(edges), HUB)):
            side = edges.start + (first + turn) % len(edges)
            other = site_beyond(tables, site, side)
            for at in row(tables.gather_reads, gather, 1):
                if inward_weight(tables, site, other, side):
                    moved |= tighten_outer(s, other, tables.gather_reads[at])
            if moved:
                break
        add_terms(s, gather, site)
    rework(s, channel, place)
