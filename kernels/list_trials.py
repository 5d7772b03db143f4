"""The hot loop of thinning while hops are drawn from the particle list."""

from __future__ import annotations

from thetasweep.kernels import blocks, tree
from thetasweep.kernels import state as st
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.state import COUNT, HELD, NONE, State
from thetasweep.kernels.vectors import prefetch

LARGE = 2**14  # with more cells than this, memory is fetched a block ahead


@inline
def _run(s: State, netting: bool) -> int:
    """Trials come at the rate of the tree plus that of the list, and each picks its part.

    One uniform number gives, by its successive fractions, the item, the direction and whether a
    netted hop fires.
    """
    cells, particles, waits, picks = s.cells, s.particles, s.waits, s.picks
    offsets, stretch, items = s.tables.cell_offsets, s.stretch, float(s.particle_count)
    item_weight = s.particle_rate * s.scale
    whole = items + s.total / item_weight
    time, horizon, mean_wait = s.time, min(s.horizon, s.span_end), 1.0 / (whole * s.particle_rate)
    cursor, end, patience = s.cursor, blocks.last_trial(s, blocks.BLOCK), s.patience
    fired, reason = 0, blocks.USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = blocks.HORIZON
            break
        time, position = then, picks[cursor] * whole
        cursor += 1
        if position >= items:
            position = (position - items) * item_weight
            place = min(int(position), s.total - 1)
            s.entry, within = tree.find(s.nodes, s.first_entry, place)
            s.leftover, reason = position - (place - within), blocks.UNDECIDED
            break
        item = int(position)
        source = particles[item]
        kind = cells[source, st.KIND]
        position = (position - item) * stretch[kind >> 16]
        direction = min(int(position), st.STAY)
        step = offsets[kind & 0xFFFF, direction]
        target = source + step
        if cells[source, st.GHOSTS] | cells[source, HELD] | cells[target, HELD]:
            s.entry, s.source, s.target, reason = item, source, target, blocks.AWKWARD
            break
        a, b, moves = cells[source, COUNT], cells[target, COUNT], int(step != 0)
        if netting:
            matched = min(a, b) & -int(min(a, b) > cells[source, st.EXACT_COUNTS])
            rank = (position - direction) * (a - cells[source, st.BASE])
            refused = moves & int(rank >= a - matched)
            moves, patience = moves - refused, patience - refused
        a, b, fired = a - moves, b + moves, fired + moves
        particles[item], cells[source, COUNT], cells[target, COUNT] = source + step * moves, a, b
        loud = (a < cells[source, st.QUIET_LOW]) | (b > cells[target, st.QUIET_HIGH])
        if loud | (netting & (patience == 0)):
            s.entry, s.source, s.target = NONE, source, target
            reason = blocks.LOUD if loud else blocks.IMPATIENT
            break
    s.time, s.cursor, s.patience = time, cursor, patience
    s.events += fired
    return reason


@routine
def run_list_trials(s: State) -> int:
    """Run trials until one needs more than its counts changed, and return the reason."""
    if s.values[s.tables.theta_slot] < st.MAX_COUNT + 1:
        return _run(s, True)
    return _run(s, False)


@routine
def fetch_ahead(s: State) -> None:
    """Ask for the memory that the block's hops will probably touch, a step at a time for all.

    One trial's loads depend on each other, so on a large lattice it would wait for each in turn.
    Here the waits of the whole block overlap.
    """
    tables, cells, particles, guesses = s.tables, s.cells, s.particles, s.found
    whole = s.particle_count + s.total / (s.particle_rate * s.scale)
    for trial in range(blocks.BLOCK):
        position = s.picks[trial] * whole
        item = min(int(position), s.particle_count - 1)
        guesses[trial, 0] = item
        guesses[trial, 1] = min(int((position - item) * tables.directions), st.STAY)
        prefetch(particles, item)
    usual = tables.usual_kind
    for trial in range(blocks.BLOCK):
        cell = particles[guesses[trial, 0]]
        across = cell + tables.cell_offsets[usual, guesses[trial, 1]]
        prefetch(cells, (cell, 0))
        prefetch(cells, (min(max(across, 0), len(cells) - 1), 0))
