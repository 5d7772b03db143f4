"""The particle list: while hops far outnumber reactions, they need no tree.

Each particle of a listed species is one item, its cell. A hop is a uniform draw of an item and a
direction, thinned if its species diffuses more slowly than the fastest.

Netting thins it too, and would waste most draws at high counts. But while the windows of a cell and
its neighbours all lie at or above some base that reaches Θ, no hop from it is faster than those of
its count less that base. So only the particles above the base are listed.

Listed hops never stride: they are exact.

A reaction of the first order may ride on the list: it too is a draw of an item. Then a hop at low
counts changes no weight in the tree.

When a particle leaves the list other than by its own hop, no item is sought. The cell gains a
ghost. Its items are interchangeable, so one drawn from a cell with m listed particles and g ghosts
is a ghost with probability g / (m + g). It is then dropped, and nothing fires. Each listed particle
therefore still hops at exactly its rate.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning.state import (
    BASE,
    EXACT_UP_TO,
    GHOSTS,
    Thinning,
)
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import quotient, site_kind_of, species_of
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.expressions.intervals import LOW
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.process.netting import (
    is_netted,
    matched,
)
from thetasweep.kernels.process.rates import hop_by_law, rate_constant

RECENT = 2  # the items at the end of the list that are searched, before a ghost is made


def capacity(cells: int) -> int:
    """The most items that a list may hold. Memory is used only as far as it fills."""
    return min(max(2**22, 32 * cells), 2**28)


@inline
def is_listed(s: Thinning, cell: int) -> bool:
    return s.listed[species_of(s.cells[cell, st.KIND])] != 0


@inline
def is_listed_hop(s: Thinning, channel: int) -> bool:
    return channel < s.tables.hop_channels and s.listed[s.channels[channel, tb.READ_1]] != 0


@inline
def beside(s: Thinning, cell: int, direction: int) -> int:
    """The same species' cell in a neighbour, or the cell itself if there is none."""
    return cell + s.tables.cell_offsets[site_kind_of(s.cells[cell, st.KIND]), direction]


@inline
def base_of(s: Thinning, cell: int) -> int:
    base, up_to = s.windows[cell, LOW], s.cells[cell, EXACT_UP_TO]
    for direction in range(s.tables.directions if is_netted(base, up_to) else 0):
        base = min(base, s.windows[beside(s, cell, direction), LOW])
    return base if is_netted(base, up_to) else 0


@inline
def _drop(s: Thinning, item: int) -> None:
    s.particle_count -= 1
    s.particles[item] = s.particles[s.particle_count]


@inline
def relist(s: Thinning, cell: int, change: int) -> None:
    """Follow a change in a listed cell's particles above its base, other than by a hop."""
    for item in range(
        max(s.particle_count - RECENT, 0) if change == -1 else s.particle_count, s.particle_count
    ):
        if s.particles[item] == cell:  # as when a pair that has just parted binds again
            _drop(s, item)
            return
    new = max(change - s.cells[cell, GHOSTS], 0)
    s.cells[cell, GHOSTS] += new - change
    if s.particle_count + new > len(s.particles):
        s.stale = 1
        return
    for item in range(s.particle_count, s.particle_count + new):
        s.particles[item] = cell
    s.particle_count += new


@routine
def rebase(s: Thinning, cell: int) -> None:
    """Follow a change in the low end of a listed cell's window."""
    for direction in range(-1, s.tables.directions):
        other = cell if direction < 0 else beside(s, cell, direction)
        base = base_of(s, other)
        relist(s, other, s.cells[other, BASE] - base)
        s.cells[other, BASE] = base


@inline
def edge_share(s: Thinning, cell: int, direction: int, time: float) -> float:
    """The rate of a hop, as a share of the rate at which the list proposes it."""
    tables, species = s.tables, species_of(s.cells[cell, st.KIND])
    hop, site = tables.hops[tables.hops[species]] + direction, quotient(cell, tables.species)
    rate = rate_constant(s.values, s.channels, hop, site)
    if tables.coupled[hop] and rate > s.values[s.channels[hop, tb.RATE_AT] + tables.places + site]:
        rate = hop_by_law(s, hop, site, time)
    return rate * tables.directions / s.particle_rate


@routine
def fill_list(s: Thinning) -> None:
    cells, stride, s.particle_count = s.cells, s.tables.species, 0
    for species in range(stride):
        for cell in range(species, len(cells) if s.listed[species] else 0, stride):
            cells[cell, BASE], cells[cell, GHOSTS] = base_of(s, cell), 0
            relist(s, cell, cells[cell, COUNT] - cells[cell, BASE])


@inline
def is_ghost(s: Thinning, item: int, cell: int) -> bool:
    """If it is, it is dropped."""
    ghosts, listed = s.cells[cell, GHOSTS], s.cells[cell, COUNT] - s.cells[cell, BASE]
    if ghosts and uniform(s.stream) * (listed + ghosts) < ghosts:
        s.cells[cell, GHOSTS] -= 1
        _drop(s, item)
        return True
    return False


@inline
def try_awkward_hop(s: Thinning, item: int, source: int, target: int, direction: int) -> bool:
    """Any drawn hop, even one that meets a ghost or a held cell. Returns whether it fired."""
    cells = s.cells
    a, b = cells[source, COUNT], cells[target, COUNT]
    listed = a - cells[source, BASE]
    if is_ghost(s, item, source) or source == target or cells[source, HELD] & cells[target, HELD]:
        return False
    if s.thinned:
        net, share = (
            a - matched(a, b, cells[source, EXACT_UP_TO]),
            edge_share(s, source, direction, s.time),
        )
        if uniform(s.stream) * listed >= net * share:
            s.patience -= 1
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
