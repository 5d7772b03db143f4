"""The hot loop of thinning while the tree holds netted pairs.

It treats every entry as a pair, with no branch on its kind. A single channel is one whose partner
has no rate, and whose counts never reach Θ.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning import trials
from thetasweep.kernels.algorithms.thinning.pairs import netted_firings, strided_firings
from thetasweep.kernels.algorithms.thinning.state import CHANGE_3, DELTA_3, PARTNER, Thinning
from thetasweep.kernels.algorithms.thinning.tree_trials import NODE, WITHIN, search_ahead
from thetasweep.kernels.algorithms.thinning.trials import is_loud
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient
from thetasweep.kernels.core.space import ends_of, place_back
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, routine_if
from thetasweep.kernels.native.vectors import floor
from thetasweep.kernels.process.netting import balance, least, reaches, stride_length
from thetasweep.kernels.process.rates import plain_product, rate_constant


@inline
def _plain_firings(
    s: Thinning, channel: int, place: int, site: int, across: int, leftover: float, strides: bool
) -> int:
    """What a trial fires, if both sides of its pair are plain and nothing shortens its strides."""
    cells, channels, factors, partner = (
        s.cells,
        s.channels,
        s.pair_factors,
        s.pairs[channel, PARTNER],
    )
    here, there = site * s.tables.species, across * s.tables.species
    a = plain_product(
        channels,
        channel,
        cells[here + channels[channel, tb.READ_1], COUNT],
        cells[there + channels[channel, tb.READ_2], COUNT],
    ) * (rate_constant(s.values, channels, channel, place) * s.scale)
    back = rate_constant(s.values, channels, partner, place_back(s, place, across))
    b = plain_product(
        channels,
        partner,
        cells[there + channels[partner, tb.READ_1], COUNT],
        cells[here + channels[partner, tb.READ_2], COUNT],
    ) * (back * s.scale * factors[channel, 3])
    n = least(
        cells[here + channels[channel, tb.CHANGE_1], COUNT] * factors[channel, 0],
        cells[there + channels[channel, tb.CHANGE_2], COUNT] * factors[channel, 1],
    )
    n = least(n, cells[here + s.pairs[channel, CHANGE_3], COUNT] * factors[channel, 2])
    if strides:
        k = stride_length(n, s.inverse_theta, balance(a, b, s.tables.stride_share))
        return strided_firings(leftover, a, b, k)
    return netted_firings(leftover, a, b, reaches(n, s.values[s.tables.theta_slot]))


@inline
def _hop_firings(
    s: Thinning, channel: int, place: int, site: int, across: int, leftover: float
) -> int:
    """The same under the paper's rule if only hops are paired, which reads just two cells."""
    channels, species, partner = s.channels, s.tables.species, s.pairs[channel, PARTNER]
    here = s.cells[site * species + channels[channel, tb.READ_1], COUNT]
    there = s.cells[across * species + channels[channel, tb.READ_2], COUNT]
    a = rate_constant(s.values, channels, channel, place) * s.scale
    b = rate_constant(s.values, channels, partner, place_back(s, place, across)) * s.scale
    a, b = a * plain_product(channels, channel, here, there), b * s.pair_factors[channel, 3] * there
    return netted_firings(leftover, a, b, reaches(min(here, there), s.values[s.tables.theta_slot]))


@inline
def _run(s: Thinning, strides: bool, hops_only: bool) -> int:
    if not s.total:
        return trials.HORIZON
    if s.searched <= s.cursor:
        search_ahead(s)
    cells, channels, pairs, found, careful = s.cells, s.channels, s.pairs, s.found, s.careful
    time, horizon, mean_wait = s.time, min(s.horizon, s.span_end), s.scale / s.total
    cursor, end, first_entry = s.cursor, trials.last_trial(s, s.searched), s.first_entry
    waits, picks, total, species = s.waits, s.picks, float(s.total), s.tables.species
    patience, reason, entry = s.patience, trials.USED, 0
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = trials.HORIZON
            break
        entry, position = found[NODE, cursor] - first_entry, picks[cursor] * total
        leftover = position - floor(position) + found[WITHIN, cursor]
        time, cursor = then, cursor + 1
        place = quotient(entry, len(channels))
        channel = entry - place * len(channels)
        if channels[channel, tb.GENERAL] or (strides and len(careful) and careful[entry]):
            s.leftover, s.events, reason = leftover, s.events - 1, trials.UNDECIDED
            break
        site, across = ends_of(s, place, channel)
        if hops_only:
            firings = _hop_firings(s, channel, place, site, across, leftover)
        else:
            firings = _plain_firings(s, channel, place, site, across, leftover, strides)
        first = site * species + channels[channel, tb.CHANGE_1]
        second = across * species + channels[channel, tb.CHANGE_2]
        third = first if hops_only else site * species + pairs[channel, CHANGE_3]
        a = cells[first, COUNT] + firings * (channels[channel, tb.DELTA_1] & ~cells[first, HELD])
        b = cells[second, COUNT] + firings * (channels[channel, tb.DELTA_2] & ~cells[second, HELD])
        c = cells[third, COUNT] + firings * (pairs[channel, DELTA_3] & ~cells[third, HELD])
        # A change that the channel lacks is one of 0 to the first cell, so that is written last.
        if not hops_only:
            cells[third, COUNT] = c
        cells[second, COUNT], cells[first, COUNT] = b, a
        patience -= firings == 0
        if len(s.tallies):
            s.tallies[channel] += firings
        loud = is_loud(cells, first, a) or is_loud(cells, second, b)
        if loud or (not hops_only and is_loud(cells, third, c)) or patience == 0:
            s.source, s.target, s.third = first, second, third
            reason = trials.LOUD if patience else trials.IMPATIENT
            break
    s.events += (cursor - s.cursor) - (s.patience - patience)
    s.time, s.cursor, s.patience, s.entry = time, cursor, patience, entry
    return reason


@routine_if(lambda tables: tables.may_net and tables.strides)
def run_strided_trials(s: Thinning) -> int:
    return _run(s, True, False)


@routine_if(lambda tables: tables.may_net and not (tables.strides or tables.nets_only_hops))
def run_netted_trials(s: Thinning) -> int:
    return _run(s, False, False)


@routine_if(lambda tables: tables.may_net and not tables.strides and tables.nets_only_hops)
def run_netted_hops(s: Thinning) -> int:
    return _run(s, False, True)


@routine_if(lambda tables: tables.may_net)
def decide_plain_pair(s: Thinning, channel: int, place: int) -> int:
    """For a trial that the particle list has passed to the tree."""
    site, across = ends_of(s, place, channel)
    return _plain_firings(s, channel, place, site, across, s.leftover, s.tables.strides != 0)
