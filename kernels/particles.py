"""The particle list: while hops are mostly exact and outnumber reactions, they need no tree.

Every particle of a listed species is one item, its cell. A hop is a uniform draw of an item and a
direction, thinned if its species diffuses more slowly than the fastest, or its edge is netted.

A reaction that removes a particle does not search for it. It leaves a ghost in the cell. Particles
in a cell are interchangeable, so an item drawn from a cell with n particles and g ghosts is a ghost
with probability g / (n + g); it is then dropped, and nothing fires. Each real particle therefore
still hops at exactly its rate.
"""

from __future__ import annotations

from thetasweep.kernels import state as st
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.state import COUNT, GHOSTS, HELD, NONE, State
from thetasweep.kernels.streams import uniform

HOPS_PER_REACTION = 3.0  # with fewer, the tree alone is quicker
NETTED_SHARE = 0.15  # a species with more of its particles in netted sites stays in the tree
SLOWEST_SHARE = 0.25  # so does one that diffuses this much more slowly than the fastest


def capacity(cells: int) -> int:
    """The most items that a list may hold. Memory is used only as far as it fills."""
    return min(max(2**22, 32 * cells), 2**28)


@inline
def _census(s: State, species: int) -> tuple[int, int]:
    """A species' particles, and how many of them are in sites that reach Θ."""
    particles = netted = 0
    for cell in range(species, len(s.cells), s.tables.species):
        particles += s.cells[cell, COUNT]
        netted += s.cells[cell, COUNT] * (s.cells[cell, COUNT] > s.exact_up_to[species])
    return particles, netted


@inline
def _hop_rate(s: State, species: int) -> float:
    """A particle's rate over all directions, or 0 if it has no one rate."""
    table = s.tables.species_table
    program = table[species, st.DIFFUSION]
    if program == NONE or s.tables.programs[program, st.BY_SITE]:
        return 0.0
    return s.tables.directions * s.values[table[species, st.HOP_AT]]


@routine
def choose_listed(s: State, reaction_rate: float) -> None:
    """Decide from the present state which species to list, and list them."""
    tables, fastest = s.tables, 0.0
    for species in range(tables.species):
        s.listed[species] = _hop_rate(s, species) > 0
        if s.listed[species]:
            particles, netted = _census(s, species)
            s.listed[species] = netted <= NETTED_SHARE * particles
            if s.listed[species] and particles:
                fastest = max(fastest, _hop_rate(s, species))
    size, hops = 0, 0.0
    for species in range(tables.species):
        rate = _hop_rate(s, species)
        if s.listed[species] and 0 < SLOWEST_SHARE * fastest <= rate <= fastest:
            particles = _census(s, species)[0]
            size, hops = size + particles, hops + particles * rate
            s.stretch[species] = tables.directions * (fastest / rate)
        else:
            s.listed[species] = 0
    if hops < HOPS_PER_REACTION * reaction_rate or size > 0.75 * len(s.particles):
        for species in range(tables.species):
            s.listed[species] = 0
    s.particle_count, s.particle_rate = 0, fastest
    for cell in range(len(s.cells)):
        s.cells[cell, GHOSTS] = 0
        relist(s, cell, s.cells[cell, COUNT])


@inline
def relist(s: State, cell: int, change: int) -> None:
    """Follow a change in a count that was not a listed hop."""
    if not s.listed[s.cells[cell, st.KIND] >> 16]:
        return
    new = max(change - s.cells[cell, GHOSTS], 0)
    s.cells[cell, GHOSTS] += new - change
    if s.particle_count + new > len(s.particles):
        s.stale = 1
        return
    for item in range(s.particle_count, s.particle_count + new):
        s.particles[item] = cell
    s.particle_count += new


@inline
def _drop(s: State, item: int) -> None:
    s.particle_count -= 1
    s.particles[item] = s.particles[s.particle_count]


@inline
def try_awkward_hop(s: State, item: int, source: int, target: int) -> bool:
    """A drawn hop that meets a ghost, a held cell or netting. Returns whether it fired."""
    cells = s.cells
    a, b, ghosts = cells[source, COUNT], cells[target, COUNT], cells[source, GHOSTS]
    if ghosts and uniform(s.stream) * (a + ghosts) < ghosts:
        cells[source, GHOSTS] -= 1
        _drop(s, item)
        return False
    if source == target or cells[source, HELD] & cells[target, HELD]:
        return False
    if min(a, b) > s.exact_up_to[cells[source, st.KIND] >> 16] and uniform(s.stream) * a >= a - b:
        return False
    cells[source, COUNT] -= 1 & ~cells[source, HELD]
    cells[target, COUNT] += 1 & ~cells[target, HELD]
    if cells[source, HELD]:
        relist(s, target, 1)
    elif cells[target, HELD]:
        _drop(s, item)
    else:
        s.particles[item] = target
    return True
