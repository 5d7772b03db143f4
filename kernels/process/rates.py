"""The true rate of a channel."""

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, row
from thetasweep.kernels.core.space import ends_of, place_back
from thetasweep.kernels.core.state import COUNT, HELD, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import enclose_in_time
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.netting import all_reach_theta, exact_up_to, may_net, net

_SOLVER_ERROR = 1e-7  # of a continuous variable, at most


@inline
def falling(count: int, order: int) -> float:
    product = 1.0
    for taken in range(order):
        product *= count - taken
    return product


@inline
def plain_product(channels: np.ndarray, channel: int, a: int, b: int) -> int:
    """A plain channel's rate before netting, over its constant, if its pools hold a and b."""
    first = (a & channels[channel, tb.MASK_1]) + channels[channel, tb.ADD_1]
    return first * ((b & channels[channel, tb.MASK_2]) + channels[channel, tb.ADD_2])


@inline
def product_at(s: State, channel: int, here: int, there: int) -> int:
    """`plain_product` at the counts of now, given the first pool of each of its two sites."""
    a = s.pools[here + s.channels[channel, tb.READ_1], COUNT]
    b = s.pools[there + s.channels[channel, tb.READ_2], COUNT]
    return plain_product(s.channels, channel, a, b)


@inline
def rate_constant(values: np.ndarray, channels: np.ndarray, channel: int, place: int) -> float:
    return values[channels[channel, tb.RATE_AT] + place * channels[channel, tb.RATE_STEP]]


@inline
def terms(s: State, channel: int) -> range:
    """Where in `Tables.terms` the reactions are that a channel fires for."""
    first = s.tables.terms[channel]
    return range(first, s.tables.terms[channel + 1] if may_net(s) else first + 1)


@inline
def changes_nothing(s: State, place: int, channel: int) -> bool:
    tables, direction = s.tables, s.channels[channel, tb.DIRECTION]
    if (direction == tb.ALONG) != (place >= tables.sites):
        return True
    if direction != tb.STAY:
        (site, other), species = ends_of(s, place, channel), s.channels[channel, tb.READ_1]
        held = s.pools[site * tables.species + species, HELD]
        return other == site or held & s.pools[other * tables.species + species, HELD] != 0
    held = -1
    for at in row(tables.changes, channel, 2):
        held &= s.pools[place * tables.species + tables.changes[at], HELD]
    return held != 0


@inline
def is_idle(s: State, place: int, channel: int) -> bool:
    """Whether a channel never fires here: it follows another, or it would change nothing."""
    follows = s.tables.opposing[channel] == tb.FOLLOWER and may_net(s)
    return follows or changes_nothing(s, place, channel)


@on_demand
def may_be_zero(s: State, reaction: int, site: int, time: float) -> int:
    """Whether the solver's own error can explain a law that is negative, or not a number."""
    s.slack = _SOLVER_ERROR
    enclose_in_time(s, s.tables.reactions[reaction, tb.LAW], site, time, time)
    s.slack = 0.0
    return 0 <= s.highs[0] < INF


@inline
def reaction_rate(s: State, reaction: int, site: int, time: float) -> float:
    tables, reactants = s.tables, s.tables.reactants
    factor, lacking = 1.0, NONE
    for at in row(reactants, reaction, 3):
        count, order = s.pools[site * tables.species + reactants[at], COUNT], reactants[at + 1]
        if count < order:
            if not reactants[at + 2]:
                return 0.0
            lacking = reactants[at]
        elif tables.reactions[reaction, tb.MASS_ACTION]:
            factor *= falling(count, order)
    slot = tables.reactions[reaction, tb.LAW_AT]
    if slot == NONE or tables.reactions[reaction, tb.COUPLED]:
        rate = factor * evaluate(s, tables.reactions[reaction, tb.LAW], site, time)
    else:
        rate = factor * s.values[slot + site * tables.reactions[reaction, tb.LAW_STEP]]
    if not 0 <= rate < INF or (lacking != NONE and rate > 0):
        if len(s.solution) and not rate > 0 and may_be_zero(s, reaction, site, time):
            return 0.0
        if not s.failure:
            s.time = time
        fail(s, st.NO_REACTANT if 0 < rate < INF else st.BAD_PROPENSITY, reaction, site, rate)
        return 0.0
    return rate


@inline
def arc_weight(s: State, channel: int, place: int) -> float:
    """Of a hop along an explicit edge. Any other channel's is 1."""
    tables, edge = s.tables, place - s.tables.sites
    if edge < 0:
        return 1.0
    arcs = tables.species_table[s.channels[channel, tb.READ_1], tb.ARCS]
    return tables.arc_weights[arcs, 2 * edge + (channel & 1)]


@on_demand
def hop_by_law(s: State, channel: int, place: int, time: float) -> float:
    """One particle's rate."""
    site, s.far = ends_of(s, place, channel)
    weight = arc_weight(s, channel, place)
    if s.far == site or not weight:
        return 0.0
    rate = weight * evaluate(s, s.tables.laws[channel], site, time)
    if 0 <= rate < INF:
        return rate
    if not s.failure:
        s.time = time
    fail(s, st.BAD_VALUE, s.tables.laws[channel], site, rate)
    return 0.0


@on_demand
def gross_rate(s: State, channel: int, place: int, time: float) -> float:
    """A channel's rate before netting."""
    if s.channels[channel, tb.DIRECTION] != tb.STAY:
        site, _ = ends_of(s, place, channel)
        count = s.pools[site * s.tables.species + s.channels[channel, tb.READ_1], COUNT]
        if count and s.tables.coupled[channel]:
            return hop_by_law(s, channel, place, time) * count
        return rate_constant(s.values, s.channels, channel, place) * count
    rate, channels, base = 0.0, s.channels, place * s.tables.species
    if s.tables.plain[channel] and not (s.tables.coupled[channel] or s.nets):  # a short cut
        constant = rate_constant(s.values, channels, channel, place)
        plain = constant * product_at(s, channel, base, base)
        if plain < INF:
            return plain
    for at in terms(s, channel):
        rate += reaction_rate(s, s.tables.terms[at], place, time)
    return rate


@routine
def channel_rate(s: State, channel: int, place: int, time: float) -> float:
    """A channel's rate after the paper's netting. Strides are left to the algorithms."""
    tables = s.tables
    if is_idle(s, place, channel):
        return 0.0
    rate, opposing = gross_rate(s, channel, place, time), tables.opposing[channel]
    species = s.channels[channel, tb.READ_1]
    if channel < tables.hop_channels and tables.species_table[species, tb.NETS]:
        opposing = channel ^ 1
    if opposing >= 0 and may_net(s) and not tables.strides and all_reach_theta(s, place, channel):
        back = place_back(s, place, ends_of(s, place, channel)[1])
        return net(rate, gross_rate(s, opposing, back, time), True)[0]
    return rate


@routine
def switch_netting(s: State, on: int) -> None:
    """Apply Θ, or do not: an algorithm may spare itself the work while no count reaches it."""
    tables, theta = s.tables, s.values[s.tables.theta_slot]
    s.nets = on and theta < INF
    for species in range(tables.species):
        drops = s.nets and tables.species_table[species, tb.NETS] and not tables.strides
        s.exact_up_to[species] = exact_up_to(theta if drops else INF)
