"""Move a run between `pools`, which the rest of a kernel reads, and the arrays that steps use."""

from thetasweep.kernels.algorithms.splitting.state import CONSTANT, FREE, Splitting
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.core.streams import minus_log, seed_word, uniform
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import site_value
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import WIDTH

_FIRST_WORD = 4 + 4 * WIDTH  # of the key's expansion; those before seed the other streams


@inline
def _open_ways(s: Splitting, site: int, species: int) -> int:
    tables, ways = s.tables, 0
    pool = site * tables.species + species
    for direction in range(tables.directions):
        step = tables.pool_offsets[tables.site_kinds[site], direction]
        ways |= (step != 0 and not s.pools[pool, HELD] & s.pools[pool + step, HELD]) << direction
    return ways


@inline
def _by_site(s: Splitting, kind: int, index: int, site: int) -> float:
    if kind == FREE:
        return 1.0 + s.pools[site * s.tables.species + index, HELD]
    return s.values[index + site] if kind == CONSTANT else site_value(s, kind, index, site)


@routine
def prepare(s: Splitting) -> None:
    """What lasts a whole run. A budget has no memory, so it may wait while single events fire."""
    for word in range(4):
        for lane in range(WIDTH):
            index = _FIRST_WORD + 2 * (word * WIDTH + lane)
            s.coins[word, lane] = seed_word(s.key, index)
            s.lane_stream[word, lane] = seed_word(s.key, index + 1)
    s.held_count = 0
    for site in range(s.tables.sites):
        s.budgets[site] = minus_log(uniform(s.stream))
        for species in range(s.tables.species):
            s.ways[species, site] = _open_ways(s, site, species)
            pool = site * s.tables.species + species
            if len(s.holders) and s.holders[pool] != NONE:
                s.held_pools[s.held_count], s.held_count = pool, s.held_count + 1


@routine
def to_bulk(s: Splitting) -> None:
    for row in range(len(s.slots)):
        for lane in range(WIDTH):
            s.registers[row, lane] = s.values[s.slots[row]]
    for site in range(s.tables.sites):
        for species in range(s.tables.species):
            s.bulk[species, site] = s.pools[site * s.tables.species + species, COUNT]
        for row in range(len(s.by_site)):
            s.by_site[row, site] = _by_site(s, s.site_sources[row, 0], s.site_sources[row, 1], site)
    s.in_bulk, s.stale, s.edit_count = 1, 0, 0
    s.batch.effort += len(s.pools)


@routine
def to_pools(s: Splitting) -> None:
    pools, bulk, species = s.pools, s.bulk, s.tables.species
    for site in range(s.tables.sites):
        for index in range(species):
            pools[site * species + index, COUNT] = bulk[index, site]
    s.batch.effort += len(pools) >> 2
