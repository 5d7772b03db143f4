"""The rate constants of reactions and hops, which change only with the parameters."""

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, in_region, inside, row
from thetasweep.kernels.core.space import links, neighbour
from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import ones_if
from thetasweep.kernels.process.rates import (
    changes_nothing,
    hop_by_law,
    rate_constant,
    switch_netting,
)


@inline
def _checked(s: State, program: int, site: int) -> float:
    value = evaluate(s, program, site, s.time)
    if not 0 <= value < INF:
        fail(s, st.BAD_VALUE, program, site, value)
    return value


@routine
def tabulate(s: State, program: int, slot: int, factor: float) -> None:
    sites = s.tables.sites if s.tables.programs[program, tb.BY_SITE] else 1
    for site in range(sites):
        wanted = sites == 1 or inside(s.tables, site)
        s.values[slot + site] = _checked(s, program, site) * factor if wanted else 0.0


@on_demand
def set_diffusion(s: State, species: int) -> None:
    """D / h^2, and where D varies, its harmonic mean across each edge."""
    tables, values = s.tables, s.values
    program = tables.species_table[species, tb.DIFFUSION]
    slot, by_site = tables.species_table[species, tb.HOP_AT], tables.programs[program, tb.BY_SITE]
    tabulate(s, program, slot, 1.0 / tables.spacing**2)
    for at in row(tables.hops, species, 1):
        channel = tables.hops[at]
        for site in range(tables.sites if by_site else 0):
            a, b = values[slot + site], values[slot + neighbour(s, site, channel)]
            values[s.channels[channel, tb.RATE_AT] + site] = 2.0 / (1.0 / a + 1.0 / b)


@inline
def _bundle(s: State, species: int, hop: int) -> None:
    """Give the first hop, in each site, the rate of all its links, and keep their running sums."""
    tables, slot = s.tables, s.tables.species_table[species, tb.HOP_AT]
    for site in range(tables.sites):
        total, alike = 0.0, True
        for link in links(tables, site):
            arc = tables.link_arcs[link]
            rate = rate_constant(s.values, s.channels, hop + (arc & 1), tables.sites + (arc >> 1))
            total += rate
            s.values[slot + link] = total
            alike &= rate == s.values[slot + tables.first_link[site]]
        s.values[s.channels[hop, tb.RATE_AT] + site] = total
        s.alike[species, site] = alike


@on_demand
def set_movement(s: State, species: int) -> None:
    """The constants of a species that hops by a law. Those of a coupled one are left alone."""
    tables, first = s.tables, s.tables.hops[s.tables.hops[species]]
    program = tables.species_table[species, tb.DIFFUSION]
    for site in range(0 if program == NONE else tables.sites):
        if in_region(tables, species, site):
            _checked(s, program, site)
    if tables.coupled[first]:
        return
    has_links = s.channels[first, tb.DIRECTION] == tb.ALONG
    for at in row(tables.hops, species, 1):
        hop = tables.hops[at]
        for place in range(tables.sites, tables.places) if has_links else range(tables.sites):
            rate = 0.0 if changes_nothing(s, place, hop) else hop_by_law(s, hop, place, s.time)
            s.values[s.channels[hop, tb.RATE_AT] + place] = rate
    if has_links:
        _bundle(s, species, first)


@inline
def pick_link(s: State, species: int, site: int, share: float) -> int:
    """The site that a particle hops to, given a uniform number."""
    tables, slot = s.tables, s.tables.species_table[species, tb.HOP_AT]
    low, high = tables.first_link[site], tables.first_link[site + 1] - 1
    if s.alike[species, site]:
        return tables.link_sites[min(low + int(share * (high + 1 - low)), high)]
    position = share * s.values[slot + high]
    while low < high:
        middle = (low + high) >> 1
        passed = ones_if(s.values[slot + middle] <= position)
        low, high = low + ((middle + 1 - low) & passed), middle + ((high - middle) & passed)
    return tables.link_sites[low]


@on_demand
def check_requirements(s: State) -> None:
    """Fail at the first that is not met, in the site where its breach is greatest."""
    tables = s.tables
    for index in range(len(tables.requirements)):
        program, worst, place = tables.requirements[index], 0.0, 0
        for site in range(tables.sites):
            if inside(tables, site):
                breach = evaluate(s, program, site, s.time)
                if breach > worst:
                    worst, place = breach, site
                if not tables.programs[program, tb.BY_SITE]:
                    break
        if worst:
            fail(s, st.UNMET, index, place, worst)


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
        if slot != NONE and not tables.reactions[reaction, tb.COUPLED]:
            tabulate(s, tables.reactions[reaction, tb.LAW], slot, 1.0)
    for species in range(tables.species):
        if len(row(tables.hops, species, 1)):
            if tables.laws[tables.hops[tables.hops[species]]] == NONE:
                set_diffusion(s, species)
            else:
                set_movement(s, species)
    if len(tables.requirements):
        check_requirements(s)
    switch_netting(s, 1)
