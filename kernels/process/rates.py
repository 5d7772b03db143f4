"""The true rate of a channel, and the rate constants behind it."""

from __future__ import annotations

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import INF, fail, inside, row
from thetasweep.kernels.core.state import COUNT, HELD, NONE, State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import ceil, ones_if


@inline
def falling(count: int, order: int) -> float:
    product = 1.0
    for taken in range(order):
        product *= count - taken
    return product


@inline
def matched(a: int, b: int, exact_up_to: int) -> int:
    """What netting takes from a hop's rate, in particles: b if both counts reach Θ, or else 0."""
    return b & ones_if((exact_up_to - a) & (exact_up_to - b) < 0)


@inline
def plain_rate(channels: np.ndarray, channel: int, constant: float, a: int, b: int) -> float:
    """The rate of a plain channel whose cells hold a and b. A netted one may be below 0."""
    first = (a & channels[channel, st.MASK_1]) + channels[channel, st.ADD_1]
    second = (b & channels[channel, st.MASK_2]) + channels[channel, st.ADD_2]
    return constant * ((first - matched(a, b, channels[channel, st.EXACT_UP_TO])) * second)


@inline
def rate_constant(values: np.ndarray, channels: np.ndarray, channel: int, site: int) -> float:
    return values[channels[channel, st.RATE_AT] + site * channels[channel, st.RATE_STEP]]


@inline
def neighbour(s: State, site: int, channel: int) -> int:
    """The site that a hop goes to. For a reaction, or a hop into a wall, it is the same site."""
    return site + s.tables.offsets[s.tables.site_kinds[site], s.channels[channel, st.DIRECTION]]


@inline
def may_net(s: State) -> bool:
    return s.values[s.tables.theta_slot] < INF


@inline
def terms(s: State, channel: int) -> range:
    """Where in `Tables.terms` the reactions are that a channel fires for."""
    first = s.tables.terms[channel]
    return range(first, s.tables.terms[channel + 1] if may_net(s) else first + 1)


@inline
def is_idle(s: State, site: int, channel: int) -> bool:
    """Whether a channel never fires here: it follows another, or it would change nothing."""
    tables, base = s.tables, site * s.tables.species
    if s.channels[channel, st.DIRECTION] != st.STAY:
        other, species = neighbour(s, site, channel), s.channels[channel, st.READ_1]
        held = s.cells[base + species, HELD] & s.cells[other * tables.species + species, HELD]
        return other == site or held != 0
    held = -1
    for at in row(tables.changes, channel, 2):
        held &= s.cells[base + tables.changes[at], HELD]
    return held != 0 or (tables.opposing[channel] == st.FOLLOWER and may_net(s))


@inline
def all_reach_theta(s: State, site: int, channel: int, counts: np.ndarray) -> bool:
    """Whether every count that a reaction channel changes is at least Θ.

    `counts` is the cells for the present counts, or the windows for their low ends.
    """
    tables, lowest = s.tables, st.MAX_COUNT
    for at in row(tables.changes, channel, 2):
        lowest = min(lowest, counts[site * tables.species + tables.changes[at], 0])
    return lowest >= s.values[tables.theta_slot]


@inline
def _reaction_rate(s: State, reaction: int, site: int, time: float) -> float:
    tables, reactants = s.tables, s.tables.reactants
    factor, starved = 1.0, NONE
    for at in row(reactants, reaction, 3):
        count, order = s.cells[site * tables.species + reactants[at], COUNT], reactants[at + 1]
        if count < order:
            if not reactants[at + 2]:
                return 0.0
            starved = reactants[at]
        elif tables.reactions[reaction, st.MASS_ACTION]:
            factor *= falling(count, order)
    slot = tables.reactions[reaction, st.LAW_AT]
    if slot == NONE:
        rate = factor * evaluate(s, tables.reactions[reaction, st.LAW], site, time)
    else:
        rate = factor * s.values[slot + site * tables.reactions[reaction, st.LAW_STEP]]
    if not 0 <= rate < INF or (starved != NONE and rate > 0):
        if not s.failure:
            s.time = time
        fail(s, st.STARVED if 0 < rate < INF else st.BAD_PROPENSITY, reaction, site, rate)
        return 0.0
    return rate


@routine
def gross_rate(s: State, channel: int, site: int, time: float) -> float:
    """A channel's rate before netting."""
    if s.channels[channel, st.DIRECTION] != st.STAY:
        count = s.cells[site * s.tables.species + s.channels[channel, st.READ_1], COUNT]
        return rate_constant(s.values, s.channels, channel, site) * count
    rate = 0.0
    for at in terms(s, channel):
        rate += _reaction_rate(s, s.tables.terms[at], site, time)
    return rate


@routine
def channel_rate(s: State, channel: int, site: int, time: float) -> float:
    tables, channels = s.tables, s.channels
    if is_idle(s, site, channel):
        return 0.0
    if channels[channel, st.DIRECTION] != st.STAY:
        species = channels[channel, st.READ_1]
        a = s.cells[site * tables.species + species, COUNT]
        b = s.cells[neighbour(s, site, channel) * tables.species + species, COUNT]
        constant = rate_constant(s.values, channels, channel, site)
        return max(plain_rate(channels, channel, constant, a, b), 0.0)
    rate, opposing = gross_rate(s, channel, site, time), tables.opposing[channel]
    if opposing >= 0 and all_reach_theta(s, site, channel, s.cells):
        return max(rate - gross_rate(s, opposing, site, time), 0.0)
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


@routine
def set_hop_rates(s: State, species: int) -> None:
    """D / h^2, and where D varies, its harmonic mean across each edge."""
    tables, values = s.tables, s.values
    program = tables.species_table[species, st.DIFFUSION]
    slot, by_site = tables.species_table[species, st.HOP_AT], tables.programs[program, st.BY_SITE]
    _tabulate(s, program, slot, tables.sites if by_site else 1, 1.0 / tables.spacing**2)
    up_to = float(st.MAX_COUNT)
    if tables.species_table[species, st.NETS]:
        up_to = min(up_to, ceil(values[tables.theta_slot]) - 1.0)
    s.exact_up_to[species] = int(up_to)
    for at in row(tables.hops, species, 1):
        channel = tables.hops[at]
        s.channels[channel, st.EXACT_UP_TO] = int(up_to)
        for site in range(tables.sites if by_site else 0):
            a, b = values[slot + site], values[slot + neighbour(s, site, channel)]
            values[s.channels[channel, st.RATE_AT] + site] = 2.0 / (1.0 / a + 1.0 / b)


@routine
def set_constants(s: State) -> None:
    """Work out Θ and every rate constant from the parameters."""
    tables = s.tables
    if tables.theta_input == NONE:
        s.values[tables.theta_slot] = evaluate(s, tables.theta, 0, s.time)
    if not s.values[tables.theta_slot] >= 0:
        fail(s, st.BAD_VALUE, tables.theta, 0, s.values[tables.theta_slot])
    for reaction in range(len(tables.reactions)):
        slot = tables.reactions[reaction, st.LAW_AT]
        if slot != NONE:
            sites = tables.sites if tables.reactions[reaction, st.LAW_STEP] else 1
            _tabulate(s, tables.reactions[reaction, st.LAW], slot, sites, 1.0)
    for species in range(tables.species):
        if tables.species_table[species, st.DIFFUSION] != NONE:
            set_hop_rates(s, species)
