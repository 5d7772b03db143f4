"""The true rate of a channel, and the rate constants behind it."""

from __future__ import annotations

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, inside, row
from thetasweep.kernels.core.state import COUNT, HELD, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.process.netting import (
    all_reach_theta,
    exact_up_to,
    matched,
    may_net,
    net,
)


@inline
def falling(count: int, order: int) -> float:
    product = 1.0
    for taken in range(order):
        product *= count - taken
    return product


@inline
def plain_product(channels: np.ndarray, channel: int, a: int, b: int) -> int:
    """A plain channel's rate before netting, over its constant, if its cells hold a and b."""
    first = (a & channels[channel, tb.MASK_1]) + channels[channel, tb.ADD_1]
    return first * ((b & channels[channel, tb.MASK_2]) + channels[channel, tb.ADD_2])


@inline
def plain_rate(channels: np.ndarray, channel: int, constant: float, a: int, b: int) -> float:
    """The rate of a plain channel whose cells hold a and b. A netted one may be below 0."""
    first = (a & channels[channel, tb.MASK_1]) + channels[channel, tb.ADD_1]
    second = (b & channels[channel, tb.MASK_2]) + channels[channel, tb.ADD_2]
    return constant * ((first - matched(a, b, channels[channel, tb.EXACT_UP_TO])) * second)


@inline
def rate_constant(values: np.ndarray, channels: np.ndarray, channel: int, site: int) -> float:
    return values[channels[channel, tb.RATE_AT] + site * channels[channel, tb.RATE_STEP]]


@inline
def neighbour(s: State, site: int, channel: int) -> int:
    """The site that a hop goes to. For a reaction, or a hop into a wall, it is the same site."""
    return site + s.tables.offsets[s.tables.site_kinds[site], s.channels[channel, tb.DIRECTION]]


@inline
def terms(s: State, channel: int) -> range:
    """Where in `Tables.terms` the reactions are that a channel fires for."""
    first = s.tables.terms[channel]
    return range(first, s.tables.terms[channel + 1] if may_net(s) else first + 1)


@inline
def is_idle(s: State, site: int, channel: int) -> bool:
    """Whether a channel never fires here: it follows another, or it would change nothing."""
    tables, base = s.tables, site * s.tables.species
    if s.channels[channel, tb.DIRECTION] != tb.STAY:
        other, species = neighbour(s, site, channel), s.channels[channel, tb.READ_1]
        held = s.cells[base + species, HELD] & s.cells[other * tables.species + species, HELD]
        return other == site or held != 0
    held = -1
    for at in row(tables.changes, channel, 2):
        held &= s.cells[base + tables.changes[at], HELD]
    return held != 0 or (tables.opposing[channel] == tb.FOLLOWER and may_net(s))


@inline
def reaction_rate(s: State, reaction: int, site: int, time: float) -> float:
    tables, reactants = s.tables, s.tables.reactants
    factor, starved = 1.0, NONE
    for at in row(reactants, reaction, 3):
        count, order = s.cells[site * tables.species + reactants[at], COUNT], reactants[at + 1]
        if count < order:
            if not reactants[at + 2]:
                return 0.0
            starved = reactants[at]
        elif tables.reactions[reaction, tb.MASS_ACTION]:
            factor *= falling(count, order)
    slot = tables.reactions[reaction, tb.LAW_AT]
    if slot == NONE:
        rate = factor * evaluate(s, tables.reactions[reaction, tb.LAW], site, time)
    else:
        rate = factor * s.values[slot + site * tables.reactions[reaction, tb.LAW_STEP]]
    if not 0 <= rate < INF or (starved != NONE and rate > 0):
        if not s.failure:
            s.time = time
        fail(s, st.STARVED if 0 < rate < INF else st.BAD_PROPENSITY, reaction, site, rate)
        return 0.0
    return rate


@routine
def gross_rate(s: State, channel: int, site: int, time: float) -> float:
    """A channel's rate before netting."""
    if s.channels[channel, tb.DIRECTION] != tb.STAY:
        count = s.cells[site * s.tables.species + s.channels[channel, tb.READ_1], COUNT]
        return rate_constant(s.values, s.channels, channel, site) * count
    rate = 0.0
    for at in terms(s, channel):
        rate += reaction_rate(s, s.tables.terms[at], site, time)
    return rate


@routine
def channel_rate(s: State, channel: int, site: int, time: float) -> float:
    """A channel's rate after the paper's netting. Strides are left to the algorithms."""
    tables, channels = s.tables, s.channels
    if is_idle(s, site, channel):
        return 0.0
    if channels[channel, tb.DIRECTION] != tb.STAY:
        species = channels[channel, tb.READ_1]
        a = s.cells[site * tables.species + species, COUNT]
        b = s.cells[neighbour(s, site, channel) * tables.species + species, COUNT]
        constant = rate_constant(s.values, channels, channel, site)
        return max(plain_rate(channels, channel, constant, a, b), 0.0)
    rate, opposing = gross_rate(s, channel, site, time), tables.opposing[channel]
    drops = opposing >= 0 and may_net(s) and not tables.strides
    if drops and all_reach_theta(s, site, channel, s.cells, COUNT):
        return net(rate, gross_rate(s, opposing, site, time), True)[0]
    return rate


@inline
def _tabulate(s: State, program: int, slot: int, sites: int, factor: float) -> None:
    for site in range(sites):
        value = 0.0
        if sites == 1 or inside(s.tables, site):
            value = evaluate(s, program, site, s.time)
        if not 0 <= value < INF:
            fail(s, st.BAD_VALUE, program, site, value)
        s.values[slot + site] = value * factor


@routine_if(lambda tables: tables.hop_channels)
def set_hop_rates(s: State, species: int) -> None:
    """D / h^2, and where D varies, its harmonic mean across each edge."""
    tables, values = s.tables, s.values
    program = tables.species_table[species, tb.DIFFUSION]
    slot, by_site = tables.species_table[species, tb.HOP_AT], tables.programs[program, tb.BY_SITE]
    _tabulate(s, program, slot, tables.sites if by_site else 1, 1.0 / tables.spacing**2)
    for at in row(tables.hops, species, 1):
        channel = tables.hops[at]
        for site in range(tables.sites if by_site else 0):
            a, b = values[slot + site], values[slot + neighbour(s, site, channel)]
            values[s.channels[channel, tb.RATE_AT] + site] = 2.0 / (1.0 / a + 1.0 / b)


@routine
def switch_netting(s: State, on: int) -> None:
    """Apply Θ, or do not: an algorithm may spare itself the work while no count reaches it."""
    tables, theta = s.tables, s.values[s.tables.theta_slot]
    s.nets = on and theta < INF
    for species in range(tables.species):
        drops = s.nets and tables.species_table[species, tb.NETS] and not tables.strides
        s.exact_up_to[species] = exact_up_to(theta if drops else INF)
        for at in row(tables.hops, species, 1):
            s.channels[tables.hops[at], tb.EXACT_UP_TO] = s.exact_up_to[species]


@routine
def set_constants(s: State) -> None:
    """Work out Θ and every rate constant from the parameters."""
    tables = s.tables
    if tables.theta_input == NONE:
        s.values[tables.theta_slot] = evaluate(s, tables.theta, 0, s.time)
    if not s.values[tables.theta_slot] >= 0:
        fail(s, st.BAD_VALUE, tables.theta, 0, s.values[tables.theta_slot])
    for reaction in range(len(tables.reactions)):
        slot = tables.reactions[reaction, tb.LAW_AT]
        if slot != NONE:
            sites = tables.sites if tables.reactions[reaction, tb.LAW_STEP] else 1
            _tabulate(s, tables.reactions[reaction, tb.LAW], slot, sites, 1.0)
    for species in range(tables.species):
        if tables.species_table[species, tb.DIFFUSION] != NONE:
            set_hop_rates(s, species)
    switch_netting(s, 1)
