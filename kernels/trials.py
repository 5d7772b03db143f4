"""The hot loop of thinning: trial after trial, until one needs more than a count changed."""

from __future__ import annotations

import numpy as np

from thetasweep.kernels import state as st
from thetasweep.kernels import tree
from thetasweep.kernels.common import quotient
from thetasweep.kernels.jit import inline, routine
from thetasweep.kernels.rates import plain_rate, rate_constant
from thetasweep.kernels.state import COUNT, HELD, QUIET_HIGH, QUIET_LOW, State
from thetasweep.kernels.streams import advance, minus_log, to_uniform
from thetasweep.kernels.vectors import WIDTH, load, prefetch, store

BLOCK = 128  # trials whose random numbers are drawn together
LARGE = 2**14  # with more cells than this, memory is fetched a block ahead

# Why the loop ended.
(
    BLOCK_USED,
    HORIZON,  # the next trial comes after it, and has not been used
    LOUD,  # `source` or `target` has left its quiet range
    IMPATIENT,  # `entry` was rejected, and is to be blamed
    UNDECIDED,  # `entry` is general: it fires if its weighted rate exceeds `leftover`
    ACCEPTED,  # `entry` is involved, and is to be fired
    AWKWARD,  # item `entry` of the particle list might hop from `source` to `target`
) = range(7)


@routine
def draw_block(s: State) -> None:
    """Draw each trial's exponential wait and uniform pick."""
    words = s.block_stream
    a, b, c, d = load(words, 0), load(words, WIDTH), load(words, 2 * WIDTH), load(words, 3 * WIDTH)
    for at in range(0, BLOCK, WIDTH):
        word, a, b, c, d = advance(a, b, c, d)
        store(s.waits, at, minus_log(to_uniform(word)))
        word, a, b, c, d = advance(a, b, c, d)
        store(s.picks, at, to_uniform(word))
    store(words, 0, a)
    store(words, WIDTH, b)
    store(words, 2 * WIDTH, c)
    store(words, 3 * WIDTH, d)
    s.cursor = 0
    s.blocks += 1
    s.work.effort += BLOCK


@inline
def _is_loud(cells: np.ndarray, cell: int, count: int) -> bool:
    return (count < cells[cell, QUIET_LOW]) | (count > cells[cell, QUIET_HIGH])


@inline
def run_trials(s: State) -> int:
    """Trials come at the rate of the tree's total plus the particle list's; each picks a part.

    A trial in the tree fires if its place within the entry's weight is below the true rate.
    Whether it does is unpredictable, so the changes are masked and not branched around.
    """
    cells, channels, values, particles = s.cells, s.channels, s.values, s.particles
    offsets, species, waits, picks = s.tables.offsets, s.tables.species, s.waits, s.picks
    nodes, first_entry, scale, total = s.nodes, s.first_entry, s.scale, float(s.total)
    stretch, exact_up_to, last_item = s.stretch, s.exact_up_to, s.particle_count - 1
    whole = total + s.particle_count * (s.particle_rate * scale)
    mean_wait, items_per_weight = scale / whole, 1.0 / (s.particle_rate * scale)
    time, horizon, cursor, fired = s.time, min(s.horizon, s.span_end), s.cursor, 0
    end = min(BLOCK, cursor + (s.tables.max_events - s.events))
    patience, entry, source, target, reason = s.patience, 0, 0, 0, BLOCK_USED
    while cursor < end:
        then = time + waits[cursor] * mean_wait
        if then > horizon:
            reason = HORIZON
            break
        time, position = then, picks[cursor] * whole
        cursor += 1
        if position >= total:
            position = (position - total) * items_per_weight
            entry = min(int(position), last_item)
            source = particles[entry]
            kind = cells[source, st.KIND]
            direction = min(int((position - entry) * stretch[kind >> 16]), st.STAY)
            target = source + offsets[kind & 0xFFFF, direction] * species
            a, b = cells[source, COUNT], cells[target, COUNT]
            odd = cells[source, st.GHOSTS] | cells[source, HELD] | cells[target, HELD]
            if (odd != 0) | (min(a, b) > exact_up_to[kind >> 16]):
                reason = AWKWARD
                break
            moved = int(source != target)
            particles[entry], cells[source, COUNT], cells[target, COUNT] = (
                target,
                a - moved,
                b + moved,
            )
            fired += moved
            if (a - moved < cells[source, QUIET_LOW]) | (b + moved > cells[target, QUIET_HIGH]):
                reason = LOUD
                break
            continue
        entry, within = tree.find(nodes, first_entry, int(position))
        leftover = position - (int(position) - within)
        site = quotient(entry, len(channels))
        channel, base = entry - site * len(channels), site * species
        if channels[channel, st.GENERAL]:
            s.leftover, reason = leftover, UNDECIDED
            break
        kind = cells[base, st.KIND]
        across = base + offsets[kind, channels[channel, st.DIRECTION]] * species
        a = cells[base + channels[channel, st.READ_1], COUNT]
        b = cells[across + channels[channel, st.READ_2], COUNT]
        constant = rate_constant(values, channels, channel, site) * scale
        accepted = -int(leftover < plain_rate(channels, channel, constant, a, b))
        if accepted & channels[channel, st.INVOLVED]:
            reason = ACCEPTED
            break
        source, target = (
            base + channels[channel, st.CHANGE_1],
            across + channels[channel, st.CHANGE_2],
        )
        a = cells[source, COUNT] + (channels[channel, st.DELTA_1] & accepted & ~cells[source, HELD])
        cells[source, COUNT] = a
        b = cells[target, COUNT] + (channels[channel, st.DELTA_2] & accepted & ~cells[target, HELD])
        cells[target, COUNT] = b
        fired -= accepted
        patience -= 1 + accepted
        if _is_loud(cells, source, a) | _is_loud(cells, target, b) | (patience == 0):
            reason = LOUD if patience else IMPATIENT
            break
    s.time, s.cursor, s.patience = time, cursor, patience
    s.entry, s.source, s.target = entry, source, target
    s.events += fired
    return reason


@routine
def fetch_ahead(s: State) -> None:
    """Ask for the memory that the block's trials will probably touch, a step at a time for all.

    One trial's loads depend on each other, so on a large lattice it would wait for each in turn.
    Here the waits of the whole block overlap.
    """
    tables, cells, guesses = s.tables, s.cells, s.guesses
    weight = s.particle_rate * s.scale
    whole = s.total + s.particle_count * weight
    in_tree, in_list = 0, BLOCK
    for trial in range(BLOCK if whole > 0 else 0):
        position = s.picks[trial] * whole
        if position < s.total:
            guesses[in_tree, 0], guesses[in_tree, 1] = 0, int(position)
            in_tree += 1
        else:
            in_list -= 1
            guesses[in_list, 0] = min(int((position - s.total) / weight), s.particle_count - 1)
            prefetch(s.particles, guesses[in_list, 0])
    while in_tree and guesses[0, 0] < s.first_entry:
        for index in range(in_tree):
            node, within = tree.descend(s.nodes, guesses[index, 0], guesses[index, 1])
            guesses[index, 0], guesses[index, 1] = node, within
            prefetch(s.nodes, (min(node, len(s.nodes) - 1), 0))
    for index in range(in_tree):
        site = quotient(guesses[index, 0] - s.first_entry, len(s.channels))
        guesses[index, 0] = site * tables.species
    for index in range(in_list, BLOCK):
        guesses[index, 0] = s.particles[guesses[index, 0]]
    for index in range(BLOCK if whole > 0 else 0):
        cell, step = guesses[index, 0], tables.species
        prefetch(cells, (cell, 0))
        for axis in range(2, -1, -1):
            if tables.shape[axis] > 1:
                prefetch(cells, (max(cell - step, 0), 0))
                prefetch(cells, (min(cell + step, len(cells) - 1), 0))
                step *= tables.shape[axis]
