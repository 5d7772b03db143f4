"""Save the state of a copy, and go on from a saved one.

The process has no memory beyond that state, so a waiting time that was drawn may be dropped. Each
copy has a stream of its own in each generation, and so the same path whichever lane it gets.
"""

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, last_time
from thetasweep.kernels.core.state import COUNT, RUNNING, Population, State
from thetasweep.kernels.core.streams import GOLDEN, mix, seed_word
from thetasweep.kernels.core.tables import NONE, Tables
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.memory import sparse_zeros
from thetasweep.kernels.process.continuous import end_step, restart
from thetasweep.kernels.process.events import follow_parameters, watch_afresh
from thetasweep.kernels.process.watch import TRUE, edit, notice

FEWEST_COPIES, MOST_COPIES = 256, 2**15  # that there is room for
GENERATION_BYTES = 2**27  # which sets that room, for a large state
PENDING_VALUES = 2**24  # of a whole generation
DIGITS = 256  # of the radix sort


def _extras_each(tables: Tables) -> int:
    """What `exchange_extras` saves of a copy, beside its pending changes."""
    size = 2 + 2 * len(tables.parameters) + len(tables.conditions) * (tables.sites + 4)
    return size * tables.has_extras


def room_for_copies(tables: Tables) -> int:
    each = 4 * tables.sites * tables.species + 8 * _extras_each(tables)
    return min(max(GENERATION_BYTES // each, FEWEST_COPIES), MOST_COPIES)


def _sizes(tables: Tables) -> tuple[int, int, int, int]:
    """The most copies, the counts and marks of each, and the extras of all."""
    marks = len(tables.increases) + len(tables.quantities) + len(tables.recorded)
    extras = tables.most_copies * _extras_each(tables) + PENDING_VALUES * bool(tables.max_pending)
    marks *= tables.progress == NONE
    return tables.most_copies, tables.sites * tables.species, marks, extras


def population_bytes(tables: Tables) -> int:
    copies, pools, marks, extras = _sizes(tables)
    return 2 * (copies * (4 * pools + 8 * marks + 88) + 8 * extras) if copies else 0


def new_population(tables: Tables) -> Population:
    copies, pools, marks, extras = _sizes(tables)
    if not copies:
        return Population()
    return Population(
        key=np.zeros(2, np.uint64),
        stream=np.zeros(4, np.uint64),
        table=sparse_zeros((2, copies, 10), np.float64),
        counts=sparse_zeros((2, copies, pools), np.int32),
        extras=sparse_zeros((2, extras), np.float64),
        marks=np.zeros((2, copies, marks)),
        order=np.zeros((2, copies), np.int32),
        ranks=np.zeros(copies, np.uint64),
        tally=np.zeros(DIGITS, np.int32),
        room=copies,
        extras_room=extras,
        extras_each=_extras_each(tables),
    )


@inline
def own_stream(s: State) -> None:
    population = s.batch.population
    number = np.uint64(population.generation * max(MOST_COPIES, population.room) + s.copy + 1)
    s.key[0], s.key[1] = mix(population.key[0] + GOLDEN * number), population.key[1]
    s.next_time = population.end
    if s.tables.has_extras or s.tables.takes_steps or len(s.firing) or not population.generation:
        for word in range(4):
            s.stream[word] = seed_word(s.key, word)


@inline
def next_generation(s: State, end: float) -> None:
    """It runs until `end`. If that is infinite, the replica is over."""
    population = s.batch.population
    if end == INF:
        s.outputs.end_time[population.run] = last_time(s)
        s.outputs.end_reason[population.run], population.size = st.END_OF_TIME, 0
        return
    population.start, population.end = population.end, end
    population.generation += 1
    population.begun = population.finished = population.extras_used = 0
    s.batch.generations += 1


@on_demand
def join_replica(s: State) -> None:
    """The state has the replica's parameters and key. Each first copy draws a start of its own."""
    population, s.replica = s.batch.population, s.run + 1
    if not (population.generation or s.copy):
        population.key[0], population.key[1] = s.key[0], s.key[1]
        for word in range(4):
            population.stream[word] = seed_word(s.key, 4 + word)
    own_stream(s)


@inline
def _exchange(extras: np.ndarray, side: int, at: int, value: float, saves: int) -> float:
    if saves:
        extras[side, at] = value
    return extras[side, at]


@on_demand
def exchange_extras(s: State, side: int, at: int, saves: int) -> int:
    """Save or load all but the counts. Returns where that ends, or NONE if a parameter changed."""
    tables, extras, changed = s.tables, s.batch.population.extras, False
    s.turns = int(_exchange(extras, side, at, s.turns, saves))
    s.pending_count, at = int(_exchange(extras, side, at + 1, s.pending_count, saves)), at + 2
    for parameter in range(len(tables.parameters)):
        slot = tables.parameters[parameter, tb.SLOT]
        value = _exchange(extras, side, at, s.values[slot], saves)
        changed |= value != s.values[slot]
        s.values[slot] = value
        s.follows[parameter] = int(_exchange(extras, side, at + 1, s.follows[parameter], saves))
        at += 2
    for row in range(len(tables.conditions)):
        s.overall[row] = int(_exchange(extras, side, at, s.overall[row], saves))
        s.passed[row] = int(_exchange(extras, side, at + 1, s.passed[row], saves))
        s.event_times[row] = _exchange(extras, side, at + 2, s.event_times[row], saves)
        if row < len(s.event_queue):
            s.event_queue[row] = int(_exchange(extras, side, at + 3, s.event_queue[row], saves))
        for site in range(tables.sites):
            truth = s.truth[row, site]
            s.truth[row, site] = int(_exchange(extras, side, at + 4 + site, truth, saves))
        at += 4 + tables.sites
    for row in range(s.pending_count):
        for column in range(4):
            s.pending[row, column] = _exchange(extras, side, at, s.pending[row, column], saves)
            at += 1
    return NONE if changed and not saves else at


@inline
def save_copy(s: State) -> None:
    population = s.batch.population
    side, tables = population.generation & 1, s.tables
    for pool in range(len(s.pools)):
        population.counts[side, s.copy, pool] = s.pools[pool, COUNT]
    if len(s.solution):
        end_step(s)
    if tables.has_extras:
        at = population.extras_used
        if at + population.extras_each + 4 * s.pending_count > population.extras_room:
            fail(s, st.FULL_POPULATION, 0, 0, 0.0)
            return
        population.table[side, s.copy, st.EXTRAS] = at
        population.extras_used = exchange_extras(s, side, at, 1)


@on_demand
def load_copy(s: State) -> None:
    """Take the state that the copy's parent ended with. Call `after_change` next."""
    population, tables = s.batch.population, s.tables
    side = population.generation & 1
    parent = int(population.table[side, s.copy, st.PARENT])
    for pool in range(len(s.pools)):
        if s.pools[pool, COUNT] != population.counts[1 - side, parent, pool]:
            edit(s, pool, population.counts[1 - side, parent, pool])
    own_stream(s)
    was_stopped = s.ended >= st.FIRST_STOP
    s.time, s.mark_time, s.ended, s.halts_after = population.start, -INF, RUNNING, NONE
    if len(s.solution):
        restart(s)
    if not (tables.has_extras or was_stopped or s.stale):
        for index in range(s.edit_count):
            notice(s, s.edits[index, 0])
    elif tables.watches:
        _load_conditions(s, int(population.table[1 - side, parent, st.EXTRAS]))
    if population.table[1 - side, parent, st.ENDED] >= st.FIRST_STOP:  # it keeps its last state
        s.ended = int(population.table[1 - side, parent, st.ENDED])
        s.time = population.table[1 - side, parent, st.END_TIME]
    # Lanes, which test conditions themselves, must begin their streams and schedules again.
    s.fresh |= s.tests_conditions | tables.takes_steps
    s.stale |= s.fresh != 0 or tables.timed_channels != 0


@inline
def _load_conditions(s: State, extras: int) -> None:
    tables, side = s.tables, s.batch.population.generation & 1
    if not tables.has_extras:  # so every condition is a stop, and is false
        for condition in range(len(tables.conditions)):
            s.overall[condition] = 0
            for site in range(tables.sites):
                s.truth[condition, site] &= ~TRUE
    elif exchange_extras(s, 1 - side, extras, 0) == NONE:
        follow_parameters(s)
        return
    watch_afresh(s)
