"""Begin a realisation: its parameters, its random stream and its initial counts."""

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import (
    INF,
    fail,
    in_region,
    inside,
    pack_kind,
    quotient,
    to_count,
)
from thetasweep.kernels.core.state import COUNT, HELD, State
from thetasweep.kernels.core.streams import GOLDEN, mix, seed_word
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.draws import binomial
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import as_word, floor
from thetasweep.kernels.process.constants import set_constants

U = np.uint64


@inline
def _define(s: State, parameter: int) -> float:
    table = s.tables.parameters
    value = 0.0
    if table[parameter, tb.INPUT] != NONE:
        value = s.batch.inputs[s.point, table[parameter, tb.INPUT]]
    elif table[parameter, tb.DEFINITION] != NONE:
        value = evaluate(s, table[parameter, tb.DEFINITION], 0, 0.0)
    s.values[table[parameter, tb.SLOT]] = value
    is_given = table[parameter, tb.INPUT] != NONE or table[parameter, tb.VARY] != NONE
    s.follows[parameter] = not is_given and table[parameter, tb.DEFINITION] != NONE
    return value


@inline
def _add_to_key(key: np.ndarray, name: np.uint64, value: float) -> None:
    """Adding makes the key the same for any order of parameters. -0 is 0, and all NaNs are one."""
    word = as_word(value + 0.0) if value == value else U(1)
    key[0] += mix(mix(word) + name)
    key[1] += mix(mix(word ^ name) + GOLDEN)


@routine
def set_parameters(s: State, realisation: int) -> None:
    """Key the stream by the seed, Θ, the parameters, the row and the realisation; then vary."""
    tables, batch, key = s.tables, s.batch, s.key
    key[0], key[1] = batch.seed[0], batch.seed[1]
    for parameter in range(len(tables.parameters)):
        _add_to_key(key, tables.name_hashes[parameter], _define(s, parameter))
    if tables.theta_input == NONE:
        s.values[tables.theta_slot] = evaluate(s, tables.theta, 0, 0.0)
    else:
        s.values[tables.theta_slot] = batch.inputs[s.point, tables.theta_input]
    _add_to_key(key, U(1), s.values[tables.theta_slot])
    _add_to_key(key, U(2), float(batch.rows[s.point]))
    if tables.common_streams:
        key[0], key[1] = batch.seed[0], batch.seed[1]
    _add_to_key(key, U(3), float(realisation))
    for word in range(4):
        s.stream[word] = seed_word(key, word)
    for parameter in range(len(tables.parameters) if len(tables.varied) else 0):
        _define(s, parameter)
        program = tables.parameters[parameter, tb.VARY]
        if program != NONE:
            value = evaluate(s, program, 0, 0.0)
            s.values[tables.parameters[parameter, tb.SLOT]] = value
            if not abs(value) < INF:
                fail(s, st.BAD_VALUE, program, 0, value)
    for index in range(len(tables.varied)):
        s.outputs.varied[s.run, index] = s.values[tables.varied[index]]


@routine
def selects(s: State, where: int, site: int) -> int:
    """Whether a `where`, or the lack of one, selects a site. It never selects a wall."""
    return inside(s.tables, site) and (where == NONE or evaluate(s, where, site, 0.0) != 0)


@on_demand
def place_holds(s: State) -> None:
    """Settle which hold each pool has. Where two overlap, the later wins."""
    tables = s.tables
    for pool in range(len(s.holders)):
        s.holders[pool] = NONE
    for hold in range(len(tables.holds)):
        for site in range(tables.sites):
            species = tables.holds[hold, 0]
            if in_region(tables, species, site) and selects(s, tables.holds[hold, 1], site):
                pool = site * tables.species + species
                s.holders[pool], s.pools[pool, HELD] = hold, -1


@routine
def apply_holds(s: State) -> None:
    """Give held pools their counts."""
    for pool in range(len(s.holders)):
        if s.holders[pool] != NONE:
            program, site = s.tables.holds[s.holders[pool], 2], quotient(pool, s.tables.species)
            nearest = floor(evaluate(s, program, site, 0.0) + 0.5)
            s.pools[pool, COUNT] = to_count(s, nearest, program, site)


@inline
def _room(s: State, species: int, site: int) -> float:
    """A site's share of a total, against the others'."""
    shares = s.tables.species_table[species, tb.SHARES]
    return 1.0 if shares == NONE else s.tables.site_arrays[shares, site]


@on_demand
def scatter(s: State, species: int) -> None:
    """Share a total among the free sites, multinomially: each takes a binomial part of the rest."""
    tables = s.tables
    program = tables.species_table[species, tb.TOTAL]
    total, room, first, last = evaluate(s, program, 0, 0.0), 0.0, tables.sites, NONE
    left = floor(total + 0.5)
    if not 0 <= left <= 2.0**53:
        fail(s, st.BAD_VALUE, program, 0, total)
        return
    for site in range(tables.sites):
        pool, where = site * tables.species + species, tables.species_table[species, tb.TOTAL_WHERE]
        if _room(s, species, site) and not s.pools[pool, HELD] and selects(s, where, site):
            room, last, s.pools[pool, COUNT] = room + _room(s, species, site), site, NONE
            first = min(first, site)
    for site in range(first, last + 1):
        if s.pools[site * tables.species + species, COUNT] == NONE:  # so marked above
            own = _room(s, species, site)
            share = binomial(s, left, own / room if site < last and own < room else 1.0)
            s.pools[site * tables.species + species, COUNT] = to_count(s, share, program, site)
            left, room = left - share, room - own
    if left > 0:
        fail(s, st.NO_ROOM, species, 0, left)


@routine
def set_start(s: State, realisation: int) -> None:
    """Once the parameters are set."""
    tables, pools = s.tables, s.pools
    for site in range(tables.sites):
        for species in range(tables.species):
            pool = site * tables.species + species
            pools[pool, COUNT] = 0
            pools[pool, HELD] = 0 if in_region(tables, species, site) else -1
            pools[pool, st.KIND] = pack_kind(tables.site_kinds[site], species)
    if len(tables.holds):
        place_holds(s)
    set_constants(s)
    if len(tables.holds):
        apply_holds(s)
    for species in range(tables.species):
        program, amount = tables.species_table[species, tb.INITIAL], INF
        for site in range(0 if program == NONE else tables.sites):
            if not pools[site * tables.species + species, HELD]:
                if amount == INF or tables.programs[program, tb.BY_SITE]:
                    amount = evaluate(s, program, site, 0.0)
                pools[site * tables.species + species, COUNT] = to_count(s, amount, program, site)
        if tables.species_table[species, tb.TOTAL] != NONE:
            scatter(s, species)
    for index in range(len(tables.started)):
        place, stored = s.batch.start_places[s.point], realisation % tables.stored_realisations
        for site in range(tables.sites):
            pool = site * tables.species + tables.started[index]
            if not pools[pool, HELD]:
                pools[pool, COUNT] = tables.starts[place, stored, index, site]
    s.batch.effort += 20 + len(pools)
