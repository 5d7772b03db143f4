"""A continuous variable within the solver's present step, where it is a quartic in the time.

Its value at the step's start is in its register, as a parameter's is.
"""

from thetasweep.kernels.core.state import PEAK, State
from thetasweep.kernels.core.tables import SLOT, Tables
from thetasweep.kernels.native.jit import inline, on_demand

LEAST_SHARE = 1e-12  # of a variable's peak: the error of a smaller value is held to this


@inline
def _gain(s: State, index: int, x: float) -> float:
    c = s.solution
    return x * (c[index, 0] + x * (c[index, 1] + x * (c[index, 2] + x * c[index, 3])))


@inline
def start_of(s: State, tables: Tables, index: int) -> float:
    return s.values[tables.continuous[index, SLOT]]


@inline
def value_at(s: State, index: int, time: float) -> float:
    return start_of(s, s.tables, index) + _gain(s, index, (time - s.solved_from) * s.per_step)


@on_demand
def enclose_variable(s: State, index: int, first: float, last: float, register: int) -> None:
    """By its coefficients in Bernstein's basis. The interval is cut short at the step's end."""
    c, x = s.solution, (first - s.solved_from) * s.per_step
    end = (min(last, s.solved_until, 1e300) - s.solved_from) * s.per_step
    width, at_first, at_last = end - x, _gain(s, index, x), _gain(s, index, end)
    c2, c3, c4 = c[index, 1], c[index, 2], c[index, 3]
    slope = width * (c[index, 0] + x * (2.0 * c2 + x * (3.0 * c3 + x * 4.0 * c4)))
    bend = width * width * (c2 + x * (3.0 * c3 + x * 6.0 * c4))
    twist = width * width * width * (c3 + x * 4.0 * c4)
    u, v, w = 0.25 * slope, 0.5 * slope + bend / 6.0, 0.75 * slope + 0.5 * bend + 0.25 * twist
    start = start_of(s, s.tables, index)
    slack = s.slack * max(abs(start + at_first), LEAST_SHARE * c[index, PEAK])
    s.lows[register] = start + min(at_first, at_last, at_first + min(u, v, w)) - slack
    s.highs[register] = start + max(at_first, at_last, at_first + max(u, v, w)) + slack
