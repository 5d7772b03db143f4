"""Solve for the continuous variables, one step ahead, by the pair of Dormand and Prince (1980).

A step holds the counts fixed, and leaves each variable as a polynomial in the time. Rates and
conditions that read it are then functions of time like any others. The step's end is a horizon, and
a change of anything that the equations read ends it early.
"""

import math

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, last_time
from thetasweep.kernels.core.state import PEAK, SLOPES, START, State
from thetasweep.kernels.core.tables import SLOT
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import enclose_in_time
from thetasweep.kernels.expressions.polynomials import LEAST_SHARE, value_at
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import c_function

TOLERANCE, ROUNDING, TINY, HUGE = 1e-9, 2.0**-52, 1e-30, 1e300
STAGES = 7
# The rows of `Tables.tableau` that follow those of the stages. The polynomial's four come last.
NODES, ERROR, POLYNOMIAL = range(STAGES, STAGES + 3)
SHORTEST = 2.0**-50  # of the time. Such a step is taken whatever its error, as across a jump
# Of the run: the shortest step that is taken to look for a pulse, in a part of an equation that
# reads a variable, and in one that has no bounds.
SHORTEST_WINDOW, UNBOUNDED_WINDOW = 1e-6, 1e-4
FEW_TRIES = 2**14  # after which the pace is judged
PATIENCE, HOPELESS = 64, 1e5  # it may be too slow for this part of the most steps, unless by far
_pow = c_function("pow")


@on_demand
def restart(s: State) -> None:
    """Forget the step. The registers hold the values of now."""
    s.solved_from = s.solved_until = s.time
    s.next_step = max(last_time(s), TINY) * 2.0**-10
    for index in range(len(s.solution)):
        for column in range(PEAK + 1):
            s.solution[index, column] = 0.0


@on_demand
def start_variables(s: State) -> None:
    for index in range(len(s.solution)):
        program, slot = s.tables.continuous[index, tb.INITIALLY], s.tables.continuous[index, SLOT]
        s.values[slot] = evaluate(s, program, 0, 0.0)
    s.tries, s.slow_tries, s.span = 0, 0, 0.0
    restart(s)


@on_demand
def end_step(s: State) -> None:
    """Put the values of now in the registers."""
    for index in range(len(s.solution)):
        s.values[s.tables.continuous[index, SLOT]] = value_at(s, index, s.time)
    s.span += s.time - s.solved_from
    s.solved_from = s.solved_until = s.time


@inline
def _combine(s: State, index: int, row: int, stages: int) -> float:
    total = 0.0
    for stage in range(stages):
        total += s.tables.tableau[row, stage] * s.solution[index, SLOPES + stage]
    return total


@inline
def _try_step(s: State, length: float) -> float:
    """Leave its polynomials, and return its error over what is allowed. The worst is `culprit`."""
    tables, solution, worst = s.tables, s.solution, 0.0
    for stage in range(1, STAGES):
        for index in range(len(solution)):
            gain = length * _combine(s, index, stage, stage)
            s.values[tables.continuous[index, SLOT]] = solution[index, START] + gain
        time = min(s.time + length * tables.tableau[NODES, stage], s.solved_until)
        for index in range(len(solution)):
            program = tables.continuous[index, tb.DERIVATIVE]
            solution[index, SLOPES + stage] = evaluate(s, program, 0, time)
    for index in range(len(solution)):
        slot, start = tables.continuous[index, SLOT], solution[index, START]
        size = max(abs(start), abs(s.values[slot]), LEAST_SHARE * solution[index, PEAK], TINY)
        error = abs(length * _combine(s, index, ERROR, STAGES)) / (TOLERANCE * size)
        if error > 1:  # no step is short enough to remove what rounding leaves of large terms
            noise = ROUNDING * length * evaluate(s, tables.continuous[index, tb.TERMS], 0, s.time)
            error /= 1.0 + (noise / (TOLERANCE * size) if noise < INF else 0.0)
        if not error <= worst:
            worst, s.culprit = error if error == error else INF, index
        for power in range(4):
            solution[index, power] = length * _combine(s, index, POLYNOMIAL + power, STAGES)
    for index in range(len(solution)):
        s.values[tables.continuous[index, SLOT]] = solution[index, START]
    return worst


@inline
def _misses_a_pulse(s: State, length: float) -> bool:
    """Whether a part of an equation ranges much further within the step than its stages saw."""
    for index in range(len(s.tables.pulses)):
        program, low, high = s.tables.pulses[index, 0], INF, -INF
        if s.tables.pulses[index, 1] and length < SHORTEST_WINDOW * last_time(s):
            continue
        for stage in range(4):
            value = evaluate(s, program, 0, s.time + (0.0, 0.3, 0.8, 1.0)[stage] * length)
            low, high = min(low, value), max(high, value)
        enclose_in_time(s, program, 0, s.time, s.solved_until)
        width = s.highs[0] - s.lows[0]
        is_trusted = width < INF or length > UNBOUNDED_WINDOW * last_time(s)
        if is_trusted and 4.0 * (high - low) + 1e-3 * max(high, -low) < width:
            return True
    return False


@inline
def check_pace(s: State) -> None:
    """Fail if the rest of the run would take too many steps like the latest."""
    if s.tries > FEW_TRIES:
        most = s.tables.most_steps
        excess = s.tries * (last_time(s) - s.time) / (max(s.span, 0.0) * most)
        s.slow_tries = s.slow_tries + s.tries if excess > 1 else 0
        if excess > HOPELESS or s.slow_tries * PATIENCE > most:
            fail(s, st.STIFF, s.culprit, 0, s.span / s.tries)
        s.tries, s.span = 0, 0.0


@on_demand
def take_step(s: State) -> None:
    """From now, after `end_step`."""
    tables, solution = s.tables, s.solution
    s.retimed = not s.tests_conditions
    for index in range(len(solution)):
        solution[index, START] = start = s.values[tables.continuous[index, SLOT]]
        solution[index, PEAK] = max(solution[index, PEAK], abs(start))
        slope = evaluate(s, tables.continuous[index, tb.DERIVATIVE], 0, s.time)
        solution[index, SLOPES] = slope
        if not (abs(start) < HUGE and abs(slope) < INF):
            fail(s, st.RUNAWAY, index, 0, slope)
    if s.time >= last_time(s):  # the equations may mean nothing beyond it
        s.solved_until, s.per_step = INF, 0.0
        return
    shortest = SHORTEST * max(s.time, SHORTEST * last_time(s), TINY)
    while not s.failure:
        s.solved_until = min(s.time + max(s.next_step, shortest), last_time(s))
        length = s.solved_until - s.time
        s.per_step, is_forced = 1.0 / length, s.next_step <= shortest
        error = _try_step(s, length)
        factor = min(max(0.9 * _pow(error, -0.2), 0.2), 5.0)
        if error <= 1 and len(tables.pulses) and _misses_a_pulse(s, length):
            error, factor = 2.0, 0.4
        s.next_step = factor * length
        if error <= 1 or (is_forced and error < INF):
            break
        s.tries += 1
        if is_forced:
            grows = length * abs(solution[s.culprit, SLOPES]) > 0.01 * solution[s.culprit, PEAK]
            fail(s, st.RUNAWAY, s.culprit, 0, INF if grows else math.nan)
    check_pace(s)
