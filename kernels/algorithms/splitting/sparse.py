"""Move a species of few particles along one axis, each by a draw of its own.

That takes one pass, where `hops` takes a round for each try of the particle that tries most.
"""

from thetasweep.kernels.algorithms.splitting.state import SPARSE_ROOM, TAILS, Splitting
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.streams import advance_32, load_state, store_state
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import WIDTH, bits, count_ones, load, select, store

SITE, TRIES, COINS, STEPS = range(4)  # the rows of `Splitting.sparse_moves`
MOST_TRIES = 31  # a word holds their coins, and the chance of more is below that of one word


@inline
def _draw(s: Splitting, species: int, particles: int) -> None:
    """How many hops each tries, a coin for each, and where those lead if none is blocked."""
    coins, sparse_moves, walks = s.coins, s.sparse_moves, s.walks
    a, b, c, d = load_state(coins)
    for at in range(0, particles, WIDTH):
        word, a, b, c, d = advance_32(a, b, c, d)
        tries = word ^ word
        for tried in range(1, MOST_TRIES + 1):
            again = word < int(min(walks[species, TAILS + tried] * 2.0**32 + 0.5, 2.0**32 - 1.0))
            tries = select(again, tries + 1, tries)
            if tried & 3 == 2 and tried > 2 and not bits(again):
                break
        word, a, b, c, d = advance_32(a, b, c, d)
        word = word & (((tries ^ tries) + 1 << tries) - 1)
        store(sparse_moves, (TRIES, at), tries)
        store(sparse_moves, (COINS, at), word)
        store(sparse_moves, (STEPS, at), (count_ones(word) << 1) - tries)
    store_state(coins, (a, b, c, d))


@routine
def land(s: Splitting, hop: int, particles: int) -> None:
    """Add the listed particles to `walkers`, where their walks end."""
    tables, sparse_moves, landed = s.tables, s.sparse_moves, s.walkers
    direction = s.channels[hop, tb.DIRECTION]
    _draw(s, s.channels[hop, tb.READ_1], particles)
    clearance, axis, stride, hops = s.clearance, direction >> 1, 1, 0
    for later in range(axis + 1, 3):
        stride *= tables.shape[later]
    for index in range(particles):
        site, tries = sparse_moves[SITE, index], sparse_moves[TRIES, index]
        if tries <= clearance[axis, site]:
            site, hops = site + sparse_moves[STEPS, index] * stride, hops + tries
        else:
            for tried in range(tries):
                way = direction + (sparse_moves[COINS, index] >> tried & 1)
                step = tables.offsets[tables.site_kinds[site], way]
                site, hops = site + step, hops + (step != 0)
        landed[site] += 1
    s.events += hops


@routine
def walk_singly(s: Splitting, hop: int) -> None:
    """For a species with one rate and no holds, once its `walks` have been tabulated."""
    species, bulk, sparse_moves = s.channels[hop, tb.READ_1], s.bulk, s.sparse_moves
    landed = s.walkers
    none, particles = load(landed, 0) & 0, 0
    for at in range(0, len(landed), WIDTH):
        store(landed, at, none)
    for site in range(s.tables.sites):
        left = bulk[species, site]
        while True:
            store(sparse_moves, (SITE, particles), none + site)
            particles, left = particles + min(left, WIDTH), left - WIDTH
            if particles > SPARSE_ROOM:
                land(s, hop, particles)
                particles = 0
            if left <= 0:
                break
    land(s, hop, particles)
    highest = none
    for at in range(0, len(landed), WIDTH):
        store(bulk, (species, at), load(landed, at))
        highest = highest | load(landed, at)
    s.overflowing = bits(highest > tb.MAX_COUNT)
