"""Move all of a species' particles at once, each as the true walk would.

Along one axis, a particle tries a Poisson number of hops in a step. They are taken in rounds: those
that have tried r go on to another with the chance P(more than r) / P(r or more). A try goes either
way at equal odds, and fails at a wall or, where D varies, by its edge's share of the fastest rate.
The axes are taken one after another where that is exact. Otherwise each try picks its axis too.

A site's particles are the bits of a word, 32 at a time, and a vector holds 16 sites. So a few
random words toss every coin, and counting bits gives exact binomial numbers.
"""

import numpy as np

from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.sparse import walk_singly
from thetasweep.kernels.algorithms.splitting.state import Splitting
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import fail, first_lane, quotient
from thetasweep.kernels.core.streams import advance_32, load_state, store_state
from thetasweep.kernels.expressions.draws import binomial, poisson
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import (
    WIDTH,
    Vector,
    add_lanes,
    bits,
    count_ones,
    exp,
    load,
    select,
    store,
    truncate,
    unsigned,
)
from thetasweep.kernels.process.netting import least
from thetasweep.kernels.process.rates import rate_constant

DOWN, UP, TRIED, GIVEN = range(4)  # the ways, and then the other rows of `Splitting.high_counts`
MOST_COINS = 2048  # a higher count draws its binomial numbers one by one
UNSEEN = 1e-6  # the hops from held sites that the last rounds may leave out
SENT = 2
SPARSE = 4.0  # copies a site, below which each particle makes a draw of its own
ALL = 0xFFFFFFFF
# Those that may hop in a round: all particles, the walkers, or those that are waiting for an axis.
EVERYONE, WALKERS, WAITING = range(3)
Coins = tuple[Vector, ...]


@inline
def _toss(particles: Vector, chance: np.uint64, coins: Coins) -> tuple[Vector, Coins]:
    """Those that pass a chance, given in 64 bits: each takes the bit at its first heads."""
    (a, b, c, d), passed = coins, particles ^ particles
    while chance:
        for _ in range(3):
            heads, a, b, c, d = advance_32(a, b, c, d)
            passed = passed | (particles & heads & (np.int64(chance) >> 63))
            particles, chance = particles & (heads ^ ALL), chance << np.uint64(1)
        if not bits(particles != 0):
            break
    return passed, (a, b, c, d)


@inline
def _toss_each(particles: Vector, chances: Vector, coins: Coins) -> tuple[Vector, Coins]:
    """The same, with a chance of its own in each lane."""
    (a, b, c, d), digits = coins, unsigned(truncate(least(chances, 1.0 - 2.0**-31) * 2.0**31))
    passed = select(chances < 1.0, particles ^ particles, particles)
    particles = select(digits != 0, particles ^ passed, particles ^ particles)
    while bits(particles != 0):
        heads, a, b, c, d = advance_32(a, b, c, d)
        passed = passed | select(digits & 2**30 != 0, particles & heads, passed)
        particles, digits = particles & (heads ^ ALL), digits << 1
    return passed, (a, b, c, d)


@routine
def draw_high_counts(s: Splitting, hop: int, first_site: int, high: int, chance: float) -> None:
    """Fill the other rows of `high_counts` from its GIVEN counts, in the lanes of a mask."""
    species = s.channels[hop, tb.READ_1]
    for lane in range(WIDTH):
        s.high_counts[DOWN, lane] = s.high_counts[UP, lane] = s.high_counts[TRIED, lane] = 0
    while high:
        lane, high = first_lane(high), high & (high - 1)
        tried = binomial(s, s.high_counts[GIVEN, lane], chance)
        up = binomial(s, tried, 0.5)
        s.high_counts[TRIED, lane] = tried
        for way in range(2):
            rate = rate_constant(s.values, s.channels, hop + way, first_site + lane)
            share = rate / s.walks[species, sp.FASTEST]
            s.high_counts[way, lane] = binomial(s, up if way == UP else tried - up, share)


@inline
def _leave(s: Splitting, hop: int, chance: float, who: int, varied: bool) -> None:
    """Take the particles that hop out of their sites. `hop` is the downward channel of the axis."""
    species, direction = s.channels[hop, tb.READ_1], s.channels[hop, tb.DIRECTION]
    bulk, walkers, moved, ways, margin = s.bulk, s.walkers, s.moved, s.ways, s.margin
    coins = load_state(s.coins)
    none, digits = coins[0] ^ coins[0], np.uint64(min(chance, 1.0 - 2.0**-53) * 2.0**64)
    hops, per_rate = none, 1.0 / s.walks[species, sp.FASTEST]
    for at in range(0, len(walkers), WIDTH):
        counts = load(bulk, (species, at))
        left = counts if who == EVERYONE else load(walkers, at)
        if who == WAITING:
            left = load(s.waiting, at)
        tried = down = up = none
        high = bits(left > MOST_COINS)
        if high:
            store(s.high_counts, (GIVEN, 0), left)
            draw_high_counts(s, hop, at, high, chance)
            down, up = load(s.high_counts, (DOWN, 0)), load(s.high_counts, (UP, 0))
            tried, left = load(s.high_counts, (TRIED, 0)), select(left > MOST_COINS, none, left)
        while bits(left != 0):
            taken = select(left < 32, left, none + 32)
            going, left = select(left < 32, (none + 1 << (left & 31)) - 1, none + ALL), left - taken
            if chance < 1.0:
                going, coins = _toss(going, digits, coins)
                taken = count_ones(going)
            heads, a, b, c, d = advance_32(coins[0], coins[1], coins[2], coins[3])
            rising, coins, tried = going & heads, (a, b, c, d), tried + taken
            if varied:
                shares = load(s.values, s.channels[hop, tb.RATE_AT] + at) * per_rate
                falling, coins = _toss_each(going ^ rising, shares, coins)
                shares = load(s.values, s.channels[hop + 1, tb.RATE_AT] + at) * per_rate
                rising, coins = _toss_each(rising, shares, coins)
                down, up = down + count_ones(falling), up + count_ones(rising)
            else:
                rising = count_ones(rising)
                down, up = down + (taken - rising), up + rising
        open_ways = load(ways, (species, at)) >> direction
        down, up = down & (none - (open_ways & 1)), up & (none - (open_ways >> 1 & 1))
        store(moved, (DOWN, margin + at), down)
        store(moved, (UP, margin + at), up)
        store(bulk, (species, at), counts - down - up)
        if who == WAITING:
            store(s.waiting, at, load(s.waiting, at) - tried)
            tried = tried + load(walkers, at)
        store(walkers, at, tried - down - up)
        if high:
            s.events += add_lanes(down + up)
        else:
            hops = hops + down + up
    s.events += add_lanes(hops)
    store_state(s.coins, coins)


@on_demand
def leave_where_rates_vary(s: Splitting, hop: int, chance: float, who: int) -> None:
    _leave(s, hop, chance, who, True)


@inline
def _cross_wrap_edges(s: Splitting, species: int, axis: int) -> None:
    for wrap_edge in range(len(s.wrap_edges)):
        for way in range(2 if s.wrap_edges[wrap_edge, 0] == axis else 0):
            source = s.margin + s.wrap_edges[wrap_edge, 2 - way]
            target = s.wrap_edges[wrap_edge, 1 + way]
            s.bulk[species, target] += s.moved[way, source]
            s.walkers[target] += s.moved[way, source]
            s.moved[way, source] = 0


@inline
def _arrive(s: Splitting, species: int, axis: int) -> bool:
    """Returns whether any particle may hop again."""
    bulk, walkers, moved, step = s.bulk, s.walkers, s.moved, 1
    for later in range(axis + 1, 3):
        step *= s.tables.shape[later]
    above, below = s.margin + step, s.margin - step
    walking = highest = load(walkers, 0) & 0
    for at in range(0, len(walkers), WIDTH):
        arrived = load(moved, (DOWN, above + at)) + load(moved, (UP, below + at))
        counts, active = load(bulk, (species, at)) + arrived, load(walkers, at) + arrived
        store(bulk, (species, at), counts)
        store(walkers, at, active)
        walking, highest = walking | active, highest | counts
    s.overflowing = bits(highest > tb.MAX_COUNT)
    return bits(walking != 0) != 0


@routine
def take_round(s: Splitting, hop: int, chance: float, who: int) -> int:
    """Returns whether any particle may hop again."""
    species, axis = s.channels[hop, tb.READ_1], s.channels[hop, tb.DIRECTION] >> 1
    if s.channels[hop, tb.RATE_STEP]:
        leave_where_rates_vary(s, hop, chance, who)
    else:
        _leave(s, hop, chance, who, False)
    if len(s.wrap_edges):
        _cross_wrap_edges(s, species, axis)
    return _arrive(s, species, axis)


@on_demand
def refill_held(s: Splitting, species: int, tried: int) -> int:
    """A held site swallows what arrives, and sends out Poisson numbers that have tried so often.

    Returns SENT if it did, or else whether later rounds still might.
    """
    mean, sent = 0.0, 0
    for index in range(s.held_count):
        pool = s.held_pools[index]
        site = quotient(pool, s.tables.species)
        if pool - site * s.tables.species == species:
            s.bulk[species, site] = count = s.pools[pool, st.COUNT]
            own = count * s.walks[species, sp.TAILS + tried]
            s.walkers[site], mean = poisson(s, own) if count else 0, mean + own
            sent |= s.walkers[site]
    return SENT if sent else mean >= UNSEEN


@inline
def _tabulate(s: Splitting, species: int, mean: float) -> None:
    """The tails of a Poisson distribution, added from the far end."""
    walks, term = s.walks, exp(-mean)
    for hops in range(sp.ROUNDS):
        walks[species, sp.TAILS + hops], term = term, term * mean / (hops + 1)
    for hops in range(sp.ROUNDS - 2, -1, -1):
        walks[species, sp.TAILS + hops] += walks[species, sp.TAILS + hops + 1]
    walks[species, sp.TABULATED] = mean


@inline
def _take_any_axis(s: Splitting, hop: int, axes: int, chance: float) -> int:
    walking = 0
    for at in range(0, len(s.walkers), WIDTH):
        store(s.waiting, at, load(s.walkers, at))
        store(s.walkers, at, load(s.walkers, at) & 0)
    for axis in range(axes):
        walking = take_round(s, hop + 2 * axis, chance / (axes - axis * chance), WAITING)
    return walking


@routine
def walk(s: Splitting, hop: int, axes: int, mean: float) -> None:
    """Move a species along so many axes from a hop's on, with this mean number of tries in all."""
    species, is_simple = s.channels[hop, tb.READ_1], axes == 1 and not s.held_count
    if s.walks[species, sp.TABULATED] != mean:
        _tabulate(s, species, mean)
    if is_simple and s.walks[species, sp.DENSITY] < SPARSE and not s.channels[hop, tb.RATE_STEP]:
        walk_singly(s, hop)
        return
    for at in range(0, 0 if is_simple else len(s.walkers), WIDTH):
        store(s.walkers, at, load(s.bulk, (species, at)))
    walking = 1
    for tried in range(sp.ROUNDS - 1):
        sending = refill_held(s, species, tried) if s.held_count else 0
        if not (walking or sending):
            break
        if not (walking or sending == SENT):
            continue
        chance = s.walks[species, sp.TAILS + tried + 1] / s.walks[species, sp.TAILS + tried]
        if axes > 1:
            walking = _take_any_axis(s, hop, axes, chance)
        else:
            walking = take_round(s, hop, chance, EVERYONE if is_simple and not tried else WALKERS)


@routine
def check_overflow(s: Splitting, species: int) -> None:
    for site in range(s.tables.sites):
        if s.bulk[species, site] > tb.MAX_COUNT:
            fail(s, st.OVERFLOW, species, site, 0.0)
