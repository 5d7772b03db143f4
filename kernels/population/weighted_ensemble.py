"""Resample a replica's copies, so that every step on the way to a rare target has as many.

This is the weighted ensemble of Huber and Kim (1996), with bins that follow the weights. The
*depth* of a copy is minus the logarithm of the weight that has at least its progress. Each unit of
depth gets the same number of copies, and the interval is such that a copy moves about one unit.
Neither choice can bias the weights, and neither depends on the scale of the progress.
"""

import numpy as np

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, inside, last_time
from thetasweep.kernels.core.state import PROGRESS, WEIGHT, Population, State
from thetasweep.kernels.core.streams import minus_log, uniform
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.lattice_sums import add_up
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import as_word
from thetasweep.kernels.population.copies import DIGITS, next_generation, save_copy
from thetasweep.models.description.outputs.rare import FIRST_LATE, WINDOWS

U = np.uint64
DENSITY = 32.0  # copies for each unit of depth
SMALLEST_BIN, DEEPEST_BIN = 2.0, 2.0  # in copies, and the most depth that one gets copies for
# In depth: the mean that is aimed at, and the most that counts. At a mean of 2, an event takes
# half the time, and ten times as many are needed.
MOVE, FARTHEST_MOVE = 1.1, 6.0
SHORTEST, LONGEST = 2.0**-20, 1 / 128  # intervals, as shares of the run
LIGHTEST = 1e-290
NEGLIGIBLE = 0.1  # of the weight that arrives in an interval: what is lighter is not split


@on_demand
def begin_ensemble(s: State) -> None:
    population = s.batch.population
    population.size, population.density, population.reached = int(DENSITY), DENSITY, 0.0
    population.end = population.interval = SHORTEST * last_time(s)
    for copy in range(population.size):
        population.table[0, copy, WEIGHT] = 1.0 / population.size
        population.table[0, copy, st.LAST_PROGRESS] = population.table[0, copy, st.LAST_DEPTH] = 0


@on_demand
def measure_copy(s: State) -> None:
    """Save it with its progress."""
    tables, population, most = s.tables, s.batch.population, -INF
    if len(tables.sums):
        add_up(s, 0)
    for site in range(tables.sites):
        if inside(tables, site):
            value = evaluate(s, tables.progress, site, s.time)
            if value != value:
                fail(s, st.BAD_VALUE, tables.progress, site, value)
            most = max(most, value)
            if not tables.programs[tables.progress, tb.BY_SITE]:
                break
    population.table[population.generation & 1, s.copy, PROGRESS] = most + 0.0
    save_copy(s)


@inline
def _arrive(s: State, time: float, weight: float) -> None:
    """A copy has reached the target. `rare_probability` is added up along the time at the end."""
    times, outputs, population = s.tables.times, s.outputs, s.batch.population
    low, high, run = 0, len(times) - 1, population.run
    window = min(int(WINDOWS * time / times[high]), WINDOWS - 1)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if times[middle] < time else (low, middle)
    outputs.rare_probability[run, low] += weight
    outputs.rare_arrivals[run, window] += weight
    outputs.rare_wait[run] += weight * time
    population.reached += weight


@on_demand
def sort_running(population: Population, running: int) -> int:
    """Order the copies in `order[0]` by falling progress. Returns the row that then holds them."""
    copies, order = population.table, population.order
    ranks, tally = population.ranks, population.tally
    side, differing, row = population.generation & 1, U(0), 0
    for place in range(running):
        copy = order[0, place]
        word = as_word(copies[side, copy, PROGRESS])
        # The complement of a word would set all the low bits that whole numbers leave at 0.
        ranks[copy] = word if word >> U(63) else (U(1) << U(63)) - word
        differing |= ranks[copy] ^ ranks[order[0, 0]]
    for shift in range(0, 64, 8):
        if differing >> U(shift) & U(DIGITS - 1):
            for digit in range(DIGITS):
                tally[digit] = 0
            for place in range(running):
                tally[ranks[order[row, place]] >> U(shift) & U(DIGITS - 1)] += 1
            total = 0
            for digit in range(DIGITS):
                tally[digit], total = total, total + tally[digit]
            for place in range(running):
                at = ranks[order[row, place]] >> U(shift) & U(DIGITS - 1)
                order[1 - row, tally[at]] = order[row, place]
                tally[at] += 1
            row = 1 - row
    return row


@inline
def _fill_bin(
    population: Population, row: int, first: int, stop: int, weight: float, count: int, depth: float
) -> float:
    """Draw children of equal weight, by systematic resampling. Returns how far the copies moved."""
    copies, side, moved = population.table, population.generation & 1, 0.0
    each, end = weight / count, population.size + count
    ahead = uniform(population.stream) * each
    for place in range(first, stop):
        copy = population.order[row, place]
        moved += min(abs(depth - copies[side, copy, st.LAST_DEPTH]), FARTHEST_MOVE)
        ahead -= copies[side, copy, WEIGHT]
        while population.size < end and (ahead < 0 or place == stop - 1):
            child = population.size
            copies[1 - side, child, WEIGHT], copies[1 - side, child, st.PARENT] = each, copy
            copies[1 - side, child, st.LAST_PROGRESS] = copies[side, copy, PROGRESS]
            copies[1 - side, child, st.LAST_DEPTH] = depth
            copies[1 - side, child, st.LOWEST] = copies[side, copy, st.LOWEST]
            copies[1 - side, child, st.HIGHEST] = copies[side, copy, st.HIGHEST]
            population.size, ahead = child + 1, ahead + each
    return moved


@on_demand
def resample(population: Population, row: int, running: int, longest_step: float) -> float:
    """Make the next generation. Returns the mean move in depth.

    No bin spans a gap that is wider than any copy's step, since the weight on either side of it
    would then wander, and never be restored.
    """
    copies, order, side = population.table, population.order, population.generation & 1
    above = max(NEGLIGIBLE * population.reached * population.interval / population.end, LIGHTEST)
    population.size, first, weight, moved = 0, 0, 0.0, 0.0
    for place in range(running):
        weight += copies[side, order[row, place], WEIGHT]
        room, is_last = population.room - population.size, place == running - 1
        if not is_last:
            own = copies[side, order[row, place], PROGRESS]
            next_one = copies[side, order[row, place + 1], PROGRESS]
            is_small = population.density * weight < SMALLEST_BIN * above
            if own == next_one or room < 2 or (is_small and own - next_one <= longest_step):
                continue
        share = above / (above + weight)
        span = min(minus_log(min(share, 1 - 1e-9)), DEEPEST_BIN)
        count = int(population.density * max(span, 0.5 * is_last) + 0.5)
        count = max(min(count, room // 2), 1)
        depth = minus_log(min(above + 0.5 * weight, 1 - 1e-9))
        moved += _fill_bin(population, row, first, place + 1, weight, count, depth)
        first, above, weight = place + 1, above + weight, 0.0
    fitting = population.density * 0.5 * population.room / population.size
    population.density = max(min(DENSITY, fitting), 0.25)
    return moved / running


@inline
def _close_replica(s: State, row: int, running: int, weight: float) -> None:
    population, outputs, times = s.batch.population, s.outputs, s.tables.times
    copies, side, run = population.table, population.generation & 1, population.run
    last = last_time(s)
    for index in range(1, len(times)):
        outputs.rare_probability[run, index] += outputs.rare_probability[run, index - 1]
    for window in range(FIRST_LATE, WINDOWS):
        outputs.rare_flux[run] += outputs.rare_arrivals[run, window]
    outputs.rare_flux[run] /= last * (1 - FIRST_LATE / WINDOWS)
    median, left = 0.0, 0.5 * weight
    for place in range(running):
        copy = population.order[row, place]
        median = copies[side, copy, PROGRESS] if left > 0 else median
        left -= copies[side, copy, WEIGHT]
    for place in range(running):
        copy = population.order[row, place]
        if not copies[side, copy, st.LOWEST] <= median <= copies[side, copy, st.HIGHEST]:
            outputs.rare_apart[run] += copies[side, copy, WEIGHT] / weight
    next_generation(s, INF)


@on_demand
def end_generation(s: State) -> None:
    """Sums are taken in the order of the copies, and not in that in which they finished."""
    population = s.batch.population
    copies, side, last = population.table, population.generation & 1, last_time(s)
    running, weight, longest_step = 0, 0.0, 0.0
    is_early = population.start < last * FIRST_LATE / WINDOWS
    for copy in range(population.size):
        own, progress = copies[side, copy, WEIGHT], copies[side, copy, PROGRESS]
        if copies[side, copy, st.ENDED] == st.FIRST_STOP:
            _arrive(s, copies[side, copy, st.END_TIME], own)
        elif copies[side, copy, st.ENDED] > st.FIRST_STOP:
            s.outputs.rare_stopped[population.run] += own
        else:
            population.order[0, running], running, weight = copy, running + 1, weight + own
            longest_step = max(longest_step, abs(progress - copies[side, copy, st.LAST_PROGRESS]))
            low, high = copies[side, copy, st.LOWEST], copies[side, copy, st.HIGHEST]
            copies[side, copy, st.LOWEST] = progress if is_early else min(low, progress)
            copies[side, copy, st.HIGHEST] = progress if is_early else max(high, progress)
    s.batch.effort += 4 * population.size
    row = sort_running(population, running)
    if population.end >= last or weight < LIGHTEST:
        _close_replica(s, row, running, weight)
        return
    moved = resample(population, row, running, longest_step)
    factor = 2.0 if moved < 0.25 * MOVE else 0.75 + 0.25 * MOVE / moved
    population.interval = min(max(factor * population.interval, SHORTEST * last), LONGEST * last)
    next_generation(s, min(population.end + population.interval, last))
