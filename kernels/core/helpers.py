"""Small steps that every part of a kernel takes."""

import math

import numpy as np

from thetasweep.kernels.core.state import BAD_VALUE, COUNT, HELD, STALLED, State
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.core.tables import MAX_COUNT, NONE, REGION, Tables
from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.vectors import count_ones
from thetasweep.models.process.rounding import ABSOLUTE_ERROR, RELATIVE_ERROR

INF = math.inf
_CLOCK_STEPS = 2**17


@inline
def row(ragged: np.ndarray, index: int, step: int) -> range:
    """Where the items of one row of a ragged table start, if each is `step` numbers long."""
    return range(ragged[index], ragged[index + 1], step)


@inline
def quotient(a: int, b: int) -> int:
    """a // b for 32-bit numbers that are not negative, which is much the quicker division."""
    return np.int64(np.uint32(a) // np.uint32(b))  # type: ignore[return-value]


@inline
def inside(tables: Tables, site: int) -> bool:
    return tables.site_kinds[site] != 0


@inline
def in_region(tables: Tables, species: int, site: int) -> bool:
    """Whether a species may be in a site."""
    region = tables.species_table[species, REGION]
    return inside(tables, site) and (region == NONE or tables.site_arrays[region, site] != 0)


@inline
def highest_count(s: State) -> int:
    """Of the pools that are not held."""
    most = 0
    for pool in range(len(s.pools)):
        most = max(most, s.pools[pool, COUNT] & ~s.pools[pool, HELD])
    return most


@inline
def last_time(s: State) -> float:
    return s.tables.times[len(s.tables.times) - 1]


@inline
def pack_kind(site_kind: int, species: int) -> int:
    """A pool's KIND: both in one number, so that a hop needs one load and no division."""
    return site_kind + (species << 16)


@inline
def site_kind_of(kind: int) -> int:
    return kind & 0xFFFF


@inline
def species_of(kind: int) -> int:
    return kind >> 16


@inline
def fail(s: State, failure: int, failure_index: int, site: int, value: float) -> None:
    """End the realisation with an error. The first cause is the one that is reported."""
    if not s.failure:
        s.failure, s.failure_index, s.failure_site = failure, failure_index, site
        s.failure_value = value


@inline
def to_count(s: State, value: float, program: int, site: int) -> int:
    """Round a program's value to a count, as the plain simulator's `round_at_random` does."""
    if not -0.5 <= value < MAX_COUNT + 0.5:
        fail(s, BAD_VALUE, program, site, value)
        return 0
    nearest = int(value + 0.5)
    if 0 < value < MAX_COUNT and abs(value - nearest) > ABSOLUTE_ERROR + RELATIVE_ERROR * value:
        return int(value) + (uniform(s.stream) < value - int(value))
    return nearest


@inline
def check_clock(s: State, steps: int) -> None:
    """Fail once the mean step has fallen to a few units in the last place of the time."""
    taken = steps - s.mark_steps
    if taken >= _CLOCK_STEPS:
        if s.time - s.mark_time <= taken * s.time * 2.0**-50:
            fail(s, STALLED, 0, 0, 0.0)
        s.mark_time, s.mark_steps = s.time, steps


@inline
def first_lane(mask: int) -> int:
    """The lowest bit that is set."""
    return count_ones((mask & -mask) - 1)
