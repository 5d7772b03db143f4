"""Netted pairs in the tree. A pair is one entry, weighted by a bound on its total rate.

That total changes far less with the counts than either side does. Which way a trial goes, and how
far, follows from its place within the weight.
"""

from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import general_bound
from thetasweep.kernels.algorithms.rejection.state import (
    BESIDE_LIST,
    CARRIED,
    CHANGE_3,
    DELTA_3,
    IN_LIST,
    IN_PAIRS,
    LEADER,
    PARTNER,
    ROLE,
    SINGLE,
    Rejection,
)
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, row, species_of
from thetasweep.kernels.core.space import changed_pool, ends_of, place_back
from thetasweep.kernels.core.state import COUNT, HELD, KIND
from thetasweep.kernels.expressions.intervals import HIGH, LOW
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import fabs, ones_if
from thetasweep.kernels.process.law_bounds import bound_terms
from thetasweep.kernels.process.netting import (
    all_reach_theta,
    balance,
    exact_up_to,
    least,
    mean_square,
    net,
    one_or_more,
    per_theta,
    reaches,
    stride_length,
)
from thetasweep.kernels.process.rates import (
    gross_rate,
    is_idle,
    plain_product,
    rate_constant,
    switch_netting,
)
from thetasweep.kernels.process.strides import least_cut, stride_now

_ROUNDING = 2.0**-40  # of a + b: more than a difference of the two can be out


@inline
def highest_exact(s: Rejection) -> int:
    """No pair is netted while one of its counts is at most this."""
    theta = s.values[s.tables.theta_slot]
    return exact_up_to(max(theta, 4.0) if s.tables.strides else theta)


@inline
def _describe(s: Rejection, channel: int) -> None:
    tables, channels = s.tables, s.channels
    partner, first = tables.opposing[channel], tables.changes[channel]
    if channel < tables.hop_channels and tables.species_table[tables.changes[first], tb.NETS]:
        partner = channel ^ 1
    role = SINGLE if partner < 0 or not s.nets else (LEADER if channel < partner else CARRIED)
    if partner == tb.FOLLOWER and s.nets:
        role, partner = CARRIED, channel
    changes, general = (tables.changes[channel + 1] - first) // 2, not tables.plain[channel]
    s.pairs[channel, ROLE], s.pairs[channel, PARTNER] = role, (partner if role else channel)
    third = first + 4 * (changes > 2)
    s.pairs[channel, CHANGE_3] = tables.changes[third]
    s.pairs[channel, DELTA_3] = tables.changes[third + 1] * (changes > 2)
    for place in range(3):
        change = tables.changes[first + 2 * place * (place < changes) + 1]
        s.pair_factors[channel, place] = (role == LEADER) / (change**2 if tables.strides else 1)
    s.pair_factors[channel, 3] = role == LEADER
    if role == LEADER:
        terms = max(len(row(tables.terms, channel, 1)), len(row(tables.terms, partner, 1)))
        general |= not tables.plain[partner] or terms > 1 or tables.coupled[partner] != 0
        s.paired = 1
    is_bundle = channels[channel, tb.DIRECTION] == tb.ALONG and role == SINGLE
    is_general = changes > 3 or is_bundle or tables.special[channel] | tables.coupled[channel] != 0
    channels[channel, tb.GENERAL] = general or (is_general and s.nets != 0)


@inline
def _rate_back(s: Rejection, channel: int, place: int) -> float:
    back = place_back(s, place, ends_of(s, place, channel)[1])
    return gross_rate(s, s.pairs[channel, PARTNER], back, s.time)


@on_demand
def stride_cost(s: Rejection) -> float:
    """Just now, as a share of the exact process's. Above 1, that runs in their place."""
    tables, hops, reactions, strided_hops, strided_reactions = s.tables, 0.0, 0.0, 0.0, 0.0
    for place in range(tables.places):
        for channel in range(len(s.channels)):
            if s.pairs[channel, ROLE] != CARRIED and not is_idle(s, place, channel):
                rate = strided = gross_rate(s, channel, place, s.time)
                if s.pairs[channel, ROLE]:
                    back = _rate_back(s, channel, place)
                    k = stride_now(s, channel, place, rate, back)
                    rate, strided = rate + back, (rate + back) / mean_square(k)
                if s.channels[channel, tb.DIRECTION] < tb.ALONG:
                    hops, strided_hops = hops + rate, strided_hops + strided
                else:
                    reactions, strided_reactions = reactions + rate, strided_reactions + strided
    listed, beside = s.plan.costs[IN_LIST] * hops, s.plan.costs[BESIDE_LIST]
    paired = s.plan.costs[IN_PAIRS]
    exact = min(hops + reactions, listed + beside * reactions)
    in_tree = paired * (strided_hops + strided_reactions)
    return min(in_tree, listed + beside * paired * strided_reactions) / exact if exact else 1.0


@on_demand
def assign_roles(s: Rejection, nets: int) -> None:
    switch_netting(s, nets)
    s.paired = 0
    for channel in range(len(s.channels)):
        _describe(s, channel)


@routine
def pair_up(s: Rejection) -> None:
    """Give each channel its role. Until some count reaches Θ, all run as in the exact process."""
    tables, up_to, reached = s.tables, highest_exact(s), False
    for pool in range(len(s.pools) if up_to < tb.MAX_COUNT else 0):
        is_nettable = tables.nettable[species_of(s.pools[pool, KIND])] != 0
        reached |= s.pools[pool, COUNT] > up_to and is_nettable
    for species in range(tables.species):
        waits = tables.nettable[species] and not reached
        s.ceilings[species] = up_to if waits else tb.MAX_COUNT
    s.inverse_theta = per_theta(s.values[tables.theta_slot])
    if tables.may_net:
        assign_roles(s, reached)
    if s.paired and tables.strides and stride_cost(s) > 1:
        assign_roles(s, False)


@inline
def _plain_side(s: Rejection, channel: int, place: int, site: int, across: int, end: int) -> float:
    channels, species = s.channels, s.tables.species
    if end == LOW and s.tables.coupled[channel]:
        place += s.tables.places
    a = s.intervals[site * species + channels[channel, tb.READ_1], end]
    b = s.intervals[across * species + channels[channel, tb.READ_2], end]
    constant = rate_constant(s.values, channels, channel, place)
    return constant * plain_product(channels, channel, a, b)


@inline
def _general_side(s: Rejection, channel: int, site: int) -> tuple[float, float]:
    high = bound_terms(s, channel, site)
    if not (s.lows[0] >= 0 and high < INF):
        high = general_bound(s, channel, site)
        return (0.0 if s.tables.timed[channel] or s.tables.couplings else high), high
    return s.lows[0], high


@on_demand
def pair_bound(s: Rejection, channel: int, place: int) -> float:
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    partner, back = s.pairs[channel, PARTNER], place_back(s, place, across)
    first = site * tables.species + s.channels[channel, tb.CHANGE_1]
    is_hop = channel < tables.hop_channels
    may_be_idle = is_hop or s.pools[first, HELD]
    if s.pairs[channel, ROLE] == CARRIED or (may_be_idle and is_idle(s, place, channel)):
        return 0.0
    if s.channels[channel, tb.GENERAL] and not is_hop:
        a_low, a_high = _general_side(s, channel, site)
        b_low, b_high = _general_side(s, partner, site)
    else:
        a_low = _plain_side(s, channel, place, site, across, LOW)
        a_high = _plain_side(s, channel, place, site, across, HIGH)
        b_low = _plain_side(s, partner, back, across, site, LOW)
        b_high = _plain_side(s, partner, back, across, site, HIGH)
    n_low = n_high = INF
    for at in row(tables.changes, channel, 2):
        change, pool = tables.changes[at + 1], changed_pool(s, at, site, across)
        square = change * change if tables.strides else 1
        n_low = min(n_low, s.intervals[pool, LOW] / square)
        n_high = min(n_high, s.intervals[pool, HIGH] / square)
    theta, gross = s.values[tables.theta_slot], a_high + b_high
    if not tables.strides:
        netted = max(a_high - b_low, b_high - a_low) + _ROUNDING * gross
        if reaches(n_low, theta):
            return min(netted, gross) if a_high != b_low or b_high != a_low else 0.0
        if is_hop:  # while one end is below Θ, its hops are few
            forth = rate_constant(s.values, s.channels, channel, place)
            few = max(forth, rate_constant(s.values, s.channels, partner, back)) * highest_exact(s)
            return min(max(a_high, b_high) + few, gross)
        return gross
    share = tables.stride_share
    limit = least(balance(a_high, b_low, share), least(balance(a_low, b_high, share), INF))
    k = stride_length(n_low, s.inverse_theta, limit * (1.0 - _ROUNDING))
    if len(s.may_shorten):
        longest = stride_length(n_high, s.inverse_theta, INF)
        cut = least_cut(s, channel, place, longest)
        s.may_shorten[place * len(s.channels) + channel], k = cut < longest, min(k, cut)
    return gross / mean_square(k)


@inline
def strided_firings(leftover: float, a: float, b: float, k: float) -> int:
    """What a trial fires, at this place within a pair's rates: so many firings, negative if back.

    These are `stride_rates` multiplied out, which spares a division. The shorter strides have the
    middle half.
    """
    mean, square = one_or_more(k - 0.5), mean_square(k)
    place, noise, drift = leftover * (4.0 * mean * square), (a + b) * mean, (a - b) * square
    forward = noise + drift
    back, short = ones_if(place >= 2.0 * forward), ones_if(fabs(place - forward - noise) < noise)
    return ((max(int(k) + short, 1) ^ back) - back) & ones_if(place < 4.0 * noise)


@inline
def netted_firings(leftover: float, a: float, b: float, reached: bool) -> int:
    """What a trial fires under the paper's rule: 1, -1 or 0."""
    a, b = net(a, b, reached)
    return (1 | ones_if(leftover >= a)) & ones_if(leftover < a + b)


@on_demand
def general_firings(s: Rejection, channel: int, place: int) -> int:
    """What the last trial fires, for any pair."""
    a, b = gross_rate(s, channel, place, s.time), _rate_back(s, channel, place)
    if s.tables.strides:
        k = stride_now(s, channel, place, a, b)
        return strided_firings(s.trial.leftover, a * s.scale, b * s.scale, k)
    reached = all_reach_theta(s, place, channel)
    return netted_firings(s.trial.leftover, a * s.scale, b * s.scale, reached)
