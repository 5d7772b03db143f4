"""Run a program of `bytecode` in one site."""

from thetasweep.kernels.core.helpers import quotient
from thetasweep.kernels.core.space import inward_weight, sides, site_beyond
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.core.tables import BEGIN, END, GATHER_SPECIES, GATHER_TERM, NONE, RESULT
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.expressions.curves import look_up
from thetasweep.kernels.expressions.draws import draw
from thetasweep.kernels.expressions.polynomials import value_at
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.structs import fault_unless
from thetasweep.kernels.native.vectors import c_switch

_C_OPCODES = tuple(op.C_FUNCTIONS)
_call_c = c_switch({code: (f.c_name, f.arity) for code, f in op.C_FUNCTIONS.items()})
_require_known = fault_unless("an opcode is unknown")


@routine
def apply(operation: int, a: float, b: float) -> float:
    """Any of the language's FUNCTIONS. `lowering.source` writes the same ones for vectors."""
    if operation == op.ADD:
        return a + b
    if operation == op.SUB:
        return a - b
    if operation == op.MUL:
        return a * b
    if operation == op.DIV:
        return a / b
    if operation == op.MOD:
        return a % b
    if operation == op.MIN:
        return a if a < b or a != a else b
    if operation == op.MAX:
        return a if a > b or a != a else b
    if operation == op.AND:
        return 1.0 if a != 0 and b != 0 else 0.0
    if operation == op.OR:
        return 1.0 if a != 0 or b != 0 else 0.0
    if operation == op.LT:
        return 1.0 if a < b else 0.0
    if operation == op.LE:
        return 1.0 if a <= b else 0.0
    if operation == op.GT:
        return 1.0 if a > b else 0.0
    if operation == op.GE:
        return 1.0 if a >= b else 0.0
    if operation == op.EQ:
        return 1.0 if a == b else 0.0
    if operation == op.NE:
        return 1.0 if a != b else 0.0
    if operation == op.NOT:
        return 1.0 if a == 0 else 0.0
    _require_known(operation in _C_OPCODES)
    return _call_c(operation, a, b)


@inline
def site_value(s: State, operation: int, index: int, site: int) -> float:
    """The INDEX of a site along an axis, or its value in an ARRAY."""
    if operation == op.ARRAY:
        return s.tables.site_arrays[index, site]
    shape = s.tables.shape
    for axis in range(2, index, -1):
        site = quotient(site, shape[axis])
    return float(site - shape[index] * quotient(site, shape[index]))


@on_demand
def gather(s: State, index: int, site: int) -> float:
    """The value of one `neighbours`."""
    tables, total, species = s.tables, 0.0, s.tables.gathers[index, GATHER_SPECIES]
    for side in sides(tables, site):
        other = site_beyond(tables, site, side)
        weight = inward_weight(tables, site, other, side)
        if species != NONE:
            total += weight * s.pools[other * tables.species + species, COUNT]
        elif weight:
            total += weight * evaluate(s, tables.gathers[index, GATHER_TERM], other, 0.0)
    s.batch.effort += len(sides(tables, site))
    return total


@routine
def evaluate(s: State, program: int, site: int, time: float) -> float:
    tables, values = s.tables, s.values
    code, begin, end = tables.code, tables.programs[program, BEGIN], tables.programs[program, END]
    for line in range(begin, end):
        operation, a, b = code[line, 0], code[line, 2], code[line, 3]
        if operation == op.SPECIES:
            value = float(s.pools[(s.far if b else site) * tables.species + a, COUNT])
        elif operation == op.MUL:
            value = values[a] * values[b]
        elif operation == op.ADD:
            value = values[a] + values[b]
        elif operation == op.SUB:
            value = values[a] - values[b]
        elif operation == op.DIV:
            value = values[a] / values[b]
        elif operation < op.TIME:
            value = site_value(s, operation, a, s.far if b else site)
        elif operation == op.TIME:
            value = time
        elif operation == op.CURVE:
            value = look_up(s, a, time)
        elif operation == op.VARIABLE:
            value = value_at(s, a, time)
        elif operation == op.GATHER:
            value = gather(s, a, site)
        elif operation == op.IF:
            value = values[b] if values[a] != 0 else values[code[line, 4]]
        elif operation < op.FIRST_DRAW:
            value = apply(operation, values[a], values[b])
        else:
            value = draw(s, operation, values[a], values[b])
        values[code[line, 1]] = value
    s.batch.effort += 1 + end - begin
    return values[tables.programs[program, RESULT]]
