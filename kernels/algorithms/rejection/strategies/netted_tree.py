"""The tree's strategy while it holds netted pairs.

Every entry is treated as a pair, with no branch on its kind. A single channel is a pair whose
partner has no rate, and whose counts never reach Θ.
"""

from thetasweep.kernels.algorithms.rejection.bounds.pairs import netted_firings, strided_firings
from thetasweep.kernels.algorithms.rejection.state import CHANGE_3, DELTA_3, PARTNER, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import trials
from thetasweep.kernels.algorithms.rejection.strategies.tree import NODE, WITHIN, search_ahead
from thetasweep.kernels.algorithms.rejection.strategies.trials import is_out_of_range
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient
from thetasweep.kernels.core.space import ends_of, place_back
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import floor
from thetasweep.kernels.process.netting import balance, least, reaches, stride_length
from thetasweep.kernels.process.rates import plain_product, product_at, rate_constant


@inline
def _plain_firings(
    s: Rejection, channel: int, place: int, site: int, across: int, leftover: float, strides: bool
) -> int:
    """What a trial fires, if both sides of its pair are plain and nothing shortens its strides."""
    pools, channels, factors = s.pools, s.channels, s.pair_factors
    partner = s.pairs[channel, PARTNER]
    here, there = site * s.tables.species, across * s.tables.species
    forth = rate_constant(s.values, channels, channel, place)
    a = product_at(s, channel, here, there) * (forth * s.scale)
    back = rate_constant(s.values, channels, partner, place_back(s, place, across))
    b = product_at(s, partner, there, here) * (back * s.scale * factors[channel, 3])
    n = pools[there + channels[channel, tb.CHANGE_2], COUNT] * factors[channel, 1]
    n = least(pools[here + channels[channel, tb.CHANGE_1], COUNT] * factors[channel, 0], n)
    n = least(n, pools[here + s.pairs[channel, CHANGE_3], COUNT] * factors[channel, 2])
    if strides:
        k = stride_length(n, s.inverse_theta, balance(a, b, s.tables.stride_share))
        return strided_firings(leftover, a, b, k)
    return netted_firings(leftover, a, b, reaches(n, s.values[s.tables.theta_slot]))


@inline
def _hop_firings(
    s: Rejection, channel: int, place: int, site: int, across: int, leftover: float
) -> int:
    """What a trial fires under the paper's rule, if only hops are paired. It reads two pools."""
    channels, species, partner = s.channels, s.tables.species, s.pairs[channel, PARTNER]
    here = s.pools[site * species + channels[channel, tb.READ_1], COUNT]
    there = s.pools[across * species + channels[channel, tb.READ_2], COUNT]
    a = rate_constant(s.values, channels, channel, place) * s.scale
    b = rate_constant(s.values, channels, partner, place_back(s, place, across)) * s.scale
    a, b = a * plain_product(channels, channel, here, there), b * s.pair_factors[channel, 3] * there
    return netted_firings(leftover, a, b, reaches(min(here, there), s.values[s.tables.theta_slot]))


@inline
def _run(s: Rejection, strides: bool, hops_only: bool) -> int:
    if not s.tree.total:
        return trials.HORIZON
    if s.tree.searched <= s.block.cursor:
        search_ahead(s)
    pools, channels, pairs = s.pools, s.channels, s.pairs
    found, careful = s.tree.found, s.may_shorten
    time, horizon, mean_wait = s.time, min(s.horizon, s.lookahead_end), s.scale / s.tree.total
    cursor, end = s.block.cursor, trials.last_trial(s, s.tree.searched)
    first_entry = s.tree.first_entry
    waits, picks, total = s.block.waits, s.block.picks, float(s.tree.total)
    species = s.tables.species
    countdown, reason, entry = s.tuning.countdown, trials.USED, 0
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
            s.trial.leftover, s.events, reason = leftover, s.events - 1, trials.UNDECIDED
            break
        site, across = ends_of(s, place, channel)
        if hops_only:
            firings = _hop_firings(s, channel, place, site, across, leftover)
        else:
            firings = _plain_firings(s, channel, place, site, across, leftover, strides)
        first = site * species + channels[channel, tb.CHANGE_1]
        second = across * species + channels[channel, tb.CHANGE_2]
        third = first if hops_only else site * species + pairs[channel, CHANGE_3]
        a = pools[first, COUNT] + firings * (channels[channel, tb.DELTA_1] & ~pools[first, HELD])
        b = pools[second, COUNT] + firings * (channels[channel, tb.DELTA_2] & ~pools[second, HELD])
        c = pools[third, COUNT] + firings * (pairs[channel, DELTA_3] & ~pools[third, HELD])
        # A change that the channel lacks is one of 0 to the first pool, so that is written last.
        if not hops_only:
            pools[third, COUNT] = c
        pools[second, COUNT], pools[first, COUNT] = b, a
        countdown -= firings == 0
        if len(s.tallies):
            s.tallies[channel] += firings
        out_of_range = is_out_of_range(pools, first, a) or is_out_of_range(pools, second, b)
        if out_of_range or (not hops_only and is_out_of_range(pools, third, c)) or countdown == 0:
            s.trial.source, s.trial.target, s.trial.third = first, second, third
            reason = trials.OUT_OF_RANGE if countdown else trials.TUNE
            break
    s.events += (cursor - s.block.cursor) - (s.tuning.countdown - countdown)
    s.time, s.block.cursor, s.tuning.countdown, s.trial.entry = time, cursor, countdown, entry
    return reason


@on_demand
def run_strided_trials(s: Rejection) -> int:
    return _run(s, True, False)


@on_demand
def run_netted_trials(s: Rejection) -> int:
    return _run(s, False, False)


@on_demand
def run_netted_hops(s: Rejection) -> int:
    return _run(s, False, True)


@inline
def run_trials(s: Rejection) -> int:
    if s.tables.strides:
        return run_strided_trials(s)
    return run_netted_hops(s) if s.tables.nets_only_hops else run_netted_trials(s)


@on_demand
def decide_plain_pair(s: Rejection, channel: int, place: int) -> int:
    """What a trial fires that the particle list has passed to the tree."""
    site, across = ends_of(s, place, channel)
    return _plain_firings(s, channel, place, site, across, s.trial.leftover, s.tables.strides != 0)
