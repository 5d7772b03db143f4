"""The bootstrap filter of Gordon, Salmond and Smith (1993). Its particles are a replica's copies.

Generation 0 draws their starts, and each later one takes them to the next recorded time. The mean
weights multiply to an unbiased estimate of the likelihood.
"""

import math

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail
from thetasweep.kernels.core.state import COUNT, PARENT, WEIGHT, State
from thetasweep.kernels.core.streams import uniform
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.lattice_sums import add_up
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import exp, floor, log
from thetasweep.kernels.population.copies import next_generation, save_copy

POISSON, BINOMIAL, NORMAL, LOGNORMAL, NEGATIVE_BINOMIAL = range(5)  # as in OBSERVATIONS
_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)
_AS_POISSON = 1e10  # a size beyond which the difference of two log-gammas has lost its digits


@inline
def _times_log(count: float, logarithm: float) -> float:
    return count * logarithm if count else 0.0


@routine
def log_density(kind: int, y: float, a: float, b: float) -> float:
    """Less any term in y alone, which `Tables.log_constants` has. Bad arguments give NaN."""
    if kind in (NORMAL, LOGNORMAL):
        gap = (y if kind == NORMAL else log(y)) - a
        if b == 0 and gap == gap and gap != 0:
            return -INF
        return -0.5 * (gap / b) ** 2 - log(b) - _LOG_ROOT_2_PI if b < INF else math.nan
    if not 0 <= a < INF:
        return math.nan
    if kind == BINOMIAL:
        trials = floor(a + 0.5)
        if y > trials or not 0 <= b <= 1:
            return -INF if 0 <= b <= 1 else math.nan
        ways = math.lgamma(trials + 1.0) - math.lgamma(trials - y + 1.0)
        return ways + _times_log(y, log(b)) + _times_log(trials - y, math.log1p(-b))
    if kind == POISSON or b > _AS_POISSON:
        return _times_log(y, log(a)) - a
    ways = math.lgamma(y + b) - math.lgamma(b)
    return ways + _times_log(y, log(a / (a + b))) - b * math.log1p(a / b) if b > 0 else math.nan


@on_demand
def weigh_particle(s: State) -> None:
    """Save it with the logarithm of its weight, and its `marks`."""
    tables, population = s.tables, s.batch.population
    marks, side, row = population.marks, population.generation & 1, population.generation - 1
    parent, weight = int(population.table[side, s.copy, PARENT]), 0.0
    if len(tables.sums):
        add_up(s, 0)
    for index in range(len(tables.increases)):
        now = before = evaluate(s, tables.increases[index, 0], 0, s.time)
        if row >= 0:
            before = marks[1 - side, parent, index]
        s.values[tables.increases[index, 1]] = now - before
        marks[side, s.copy, index] = now if row < 0 or tables.is_row[row] else before
    at = len(tables.increases)
    for index in range(len(tables.quantities)):
        marks[side, s.copy, at + index] = evaluate(s, tables.quantities[index, 0], 0, s.time)
    for index in range(len(tables.recorded)):
        total = 0
        for pool in range(tables.recorded[index], len(s.pools), tables.species):
            total += s.pools[pool, COUNT]
        marks[side, s.copy, at + len(tables.quantities) + index] = total
    for column in range(len(tables.observations) if row >= 0 else 0):
        y, second = tables.observed[row, column], tables.observations[column, tb.SECOND]
        if y == y:
            a = evaluate(s, tables.observations[column, tb.FIRST], 0, s.time)
            b = 0.0 if second == NONE else evaluate(s, second, 0, s.time)
            weight += log_density(tables.observations[column, tb.KIND], y, a, b)
            if not weight < INF and not s.failure:
                s.lows[0] = b
                fail(s, st.BAD_OBSERVATION, column, 0, a)
    population.table[side, s.copy, WEIGHT] = weight
    save_copy(s)


@inline
def _record_means(s: State, row: int, total: float) -> None:
    tables, population, outputs = s.tables, s.batch.population, s.outputs
    side, run, quantities = population.generation & 1, population.run, len(tables.quantities)
    observables = quantities - len(tables.observations)
    for index in range(quantities + len(tables.recorded)):
        mean = 0.0
        for copy in range(population.size):
            weight = population.table[side, copy, WEIGHT]
            if weight:
                mean += weight * population.marks[side, copy, len(tables.increases) + index]
        if index < observables:
            outputs.quantities[run, row, index] = mean / total
        elif index < quantities:
            outputs.filtered_observation[run, row, index - observables] = mean / total
        else:
            outputs.filtered_mean[run, row, index - quantities] = mean / total


@on_demand
def resample_particles(s: State) -> None:
    """Systematically, so equal weights give each particle one child."""
    batch, population, times = s.batch, s.batch.population, s.tables.times
    copies, side, row = population.table, population.generation & 1, population.generation - 1
    size, top, total, squares, last = population.size, -INF, 0.0, 0.0, 0
    for copy in range(size):
        top = max(top, copies[side, copy, WEIGHT])
    for copy in range(size if top > -INF else 0):
        copies[side, copy, WEIGHT] = weight = exp(copies[side, copy, WEIGHT] - top)
        total, squares, last = total + weight, squares + weight * weight, copy if weight else last
    batch.effort += 4 * size
    if row >= 0:
        effective = total * total / squares if total else 0.0
        gain = top + log(total / size) + s.tables.log_constants[row]
        s.outputs.log_likelihood[population.run] += gain
        s.outputs.effective_particles[population.run, row] = effective
        if total:
            _record_means(s, row, total)
    if not total or row == len(times) - 1:
        next_generation(s, INF)
        return
    each, parent = total / size, 0
    ahead = uniform(population.stream) * each - copies[side, 0, WEIGHT]
    for child in range(size):
        while ahead >= 0 and parent < last:
            parent += 1
            ahead -= copies[side, parent, WEIGHT]
        copies[1 - side, child, PARENT], ahead = parent, ahead + each
    next_generation(s, times[row + 1])
