"""Bounds of a program's value, for counts in their intervals and times in the lookahead.

Rounding is monotonic, so an operation applied to the ends of its arguments' intervals bounds what
`interpreter` computes between them. The margin in `rejection.bounds.weights` covers the last place
of exp or pow.
"""

import math

import numpy as np

from thetasweep.kernels.core.helpers import INF
from thetasweep.kernels.core.state import AROUND, COUNT, State
from thetasweep.kernels.core.tables import BEGIN, END, RESULT, SUM_SLOT
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.expressions.curves import enclose_curve
from thetasweep.kernels.expressions.interpreter import apply, site_value
from thetasweep.kernels.expressions.polynomials import enclose_variable
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.structs import fault_unless
from thetasweep.kernels.native.vectors import floor
from thetasweep.models.expression.functions import FUNCTIONS, Rule

Interval = tuple[float, float]
NAN = math.nan
LOW, HIGH = 0, 1

_HANDLED = (
    *(Rule.MONOTONIC, Rule.FROM_ZERO, Rule.VALLEY, Rule.SINE, Rule.COSINE, Rule.QUOTIENT),
    *(Rule.REMAINDER, Rule.POWER, Rule.ORDER, Rule.EQUALITY, Rule.LOGIC),
)
_RULES = tuple(FUNCTIONS[name].rule if name in FUNCTIONS else Rule.NONE for name in op.OPERATIONS)
_require_rule = fault_unless("an operation has no rule for intervals")


@inline
def _read(s: State, register: int) -> Interval:
    if register < op.TEMPORARIES:
        return s.lows[register], s.highs[register]
    for index in range(s.loose_sums):
        if s.tables.sums[index, SUM_SLOT] == register:
            return s.sum_intervals[index, LOW], s.sum_intervals[index, HIGH]
    return s.values[register], s.values[register]


@inline
def _corners(operation: int, a0: float, a1: float, b0: float, b1: float) -> Interval:
    """For an operation that is monotonic in each argument while the other is fixed."""
    low, high = INF, -INF
    for corner in range(0, 2 if b0 == b1 else 4, 2 if a0 == a1 else 1):
        value = apply(operation, a1 if corner & 1 else a0, b1 if corner & 2 else b0)
        if value != value:
            return NAN, NAN
        low, high = min(low, value), max(high, value)
    return low, high


@inline
def _truth(low: float, high: float) -> Interval:
    return (0.0 if low <= 0 <= high else 1.0), (0.0 if low == 0 and high == 0 else 1.0)


@inline
def _reaches(low: float, high: float, phase: float) -> bool:
    """Whether the interval may hold phase + 2 pi k. It errs towards yes."""
    margin = 1e-9 + 1e-14 * max(abs(low), abs(high))
    turns = floor((high + margin - phase) / (2 * math.pi))
    return phase + 2 * math.pi * turns >= low - margin


@inline
def _bound(operation: int, a0: float, a1: float, b0: float, b1: float) -> Interval:
    """The interval of one operation. A low end of NaN says that the value may be NaN."""
    rule = _RULES[operation]
    _require_rule(rule in _HANDLED)
    if rule == Rule.LOGIC:
        (a0, a1), (b0, b1) = _truth(a0, a1), _truth(b0, b1)
    low, high = _corners(operation, a0, a1, b0, b1)
    if a0 == a1 and b0 == b1:
        return low, high
    if low != low and rule in (Rule.REMAINDER, Rule.SINE, Rule.COSINE):
        return NAN, NAN
    if rule == Rule.QUOTIENT and b0 <= 0 <= b1:
        return NAN, NAN
    if rule == Rule.REMAINDER:
        if b0 == b1 and a1 - a0 < abs(b0) and apply(op.MOD, a0, b0) < apply(op.MOD, a1, b0):
            return low, high
        return (NAN, NAN) if b0 <= 0 <= b1 else (min(b0, 0.0), max(b1, 0.0))
    if rule == Rule.POWER and a0 < 0:
        if b0 != b1 or b0 != floor(b0):
            known = b0 == b1 and a0 > -INF
            return NAN, (_corners(op.POW, 0.0, max(a1, 0.0), b0, b1)[1] if known else NAN)
        if a1 >= 0:
            return (NAN, NAN) if b0 < 0 else (min(low, 0.0), high)
    if rule == Rule.EQUALITY and a0 <= b1 and b0 <= a1:
        return 0.0, 1.0
    if rule == Rule.FROM_ZERO and a0 < 0:
        return NAN, apply(operation, a1, a1)
    if rule in (Rule.SINE, Rule.COSINE):
        peak = math.pi / 2 if rule == Rule.SINE else 0.0
        low = -1.0 if _reaches(a0, a1, peak + math.pi) else low
        high = 1.0 if _reaches(a0, a1, peak) else high
    if rule == Rule.VALLEY and a0 <= 0 <= a1:
        low = apply(operation, 0.0, 0.0)
    return low, high


@inline
def _enclose(
    s: State, program: int, site: int, intervals: np.ndarray, first: float, last: float, still: bool
) -> None:
    tables, code = s.tables, s.tables.code
    doubtful = False
    for line in range(tables.programs[program, BEGIN], tables.programs[program, END]):
        operation, a, is_nan = code[line, 0], code[line, 2], False
        if operation == op.SPECIES:
            pool = (s.far if code[line, 3] else site) * tables.species + a
            low, high = float(intervals[pool, LOW]), float(intervals[pool, HIGH])
            if still:
                low = high = float(s.pools[pool, COUNT])
        elif operation < op.TIME:
            low = high = site_value(s, operation, a, s.far if code[line, 3] else site)
        elif operation == op.TIME:
            low, high = first, last
        elif operation == op.GATHER:
            low, high = s.gathered[a, site, AROUND + LOW], s.gathered[a, site, AROUND + HIGH]
            doubtful |= low == -INF
        elif operation < op.GATHER:
            if operation == op.CURVE:
                enclose_curve(s, a, first, last, code[line, 1])
            else:
                enclose_variable(s, a, first, last, code[line, 1])
            low, high = s.lows[code[line, 1]], s.highs[code[line, 1]]
        else:
            (a0, a1), (b0, b1) = _read(s, a), _read(s, code[line, 3])
            is_usual = a0 >= 0 and b0 >= 0 and a1 + b1 < INF  # for short cuts
            if operation == op.IF:
                (always, ever), (c0, c1) = _truth(a0, a1), _read(s, code[line, 4])
                low = min(b0 if ever else INF, INF if always else c0)
                high = max(b1 if ever else -INF, -INF if always else c1)
                if still and ((ever and b0 != b0) or (not always and c0 != c0)):
                    low = high = NAN
            elif operation == op.MUL and is_usual:
                low, high = a0 * b0, a1 * b1
            elif operation == op.ADD and is_usual:
                low, high = a0 + b0, a1 + b1
            elif operation == op.DIV and is_usual and b0 > 0:
                low, high = a0 / b1, a1 / b0
            elif operation == op.MUL and a == code[line, 3] and a0 <= 0 <= a1:  # a square
                low, high = 0.0, max(a0 * a0, a1 * a1)
            elif doubtful and _RULES[operation] in (Rule.ORDER, Rule.EQUALITY, Rule.LOGIC):
                low, high = 0.0, 1.0  # an argument may be NaN, which no interval holds
            else:
                low, high = _bound(operation, a0, a1, b0, b1)
                if still and low != low:
                    spreads = _RULES[operation] != Rule.POWER and (a0 != a0 or b0 != b0)
                    is_nan = spreads or (a0 == a1 and b0 == b1)
        if not (low <= high or is_nan):
            doubtful, low, high = True, -INF, (high if high == high else INF)
        s.lows[code[line, 1]], s.highs[code[line, 1]] = low, high
        s.batch.effort += 2
    low, s.highs[0] = _read(s, tables.programs[program, RESULT])
    s.lows[0] = -INF if doubtful else low


@on_demand
def enclose_over(s: State, program: int, site: int, law_intervals: int) -> None:
    intervals = s.law_intervals if law_intervals else s.intervals
    _enclose(s, program, site, intervals, s.time, s.lookahead_end, False)


@inline
def enclose(s: State, program: int, site: int) -> None:
    """Leave the interval in lows[0] and highs[0]. If any value may be NaN, the low end is -inf."""
    enclose_over(s, program, site, False)


@inline
def enclose_coupled(s: State, program: int, site: int) -> None:
    """As `enclose`, over `State.law_intervals`."""
    enclose_over(s, program, site, True)


@on_demand
def enclose_in_time(s: State, program: int, site: int, first: float, last: float) -> None:
    """Bound a comparison over times, at the present counts. One of NaN throughout is constant."""
    _enclose(s, program, site, s.intervals, first, last, True)
