"""The tables of the continuous variables."""

from collections.abc import Iterator

import numpy as np

from thetasweep.kernels.lowering.lowered import LoweredModel, int_table
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.functions import FUNCTIONS
from thetasweep.models.expression.nodes import Call, Expression, Name, names, solved

MOST_WORK = 2e9  # of one run, in steps times instructions: about half a minute
_STEP_WORK = 30  # what a step costs beside its instructions


def lower_continuous(lowered: LoweredModel) -> None:
    model, tables, assembler = lowered.model, lowered.tables, lowered.assembler
    slots = {name: assembler.slots[name] for name in model.continuous}
    rows, pulses = [], list[Expression]()
    for name, variable in model.continuous.items():
        initial = lowered.add(variable.initial, f"the initial value of {name}")
        rate = model.expand(variable.rate)
        derivative, terms = (assembler.add(e, "a rate", slots) for e in (rate, _terms(rate)))
        rows.append((slots[name], initial, derivative, terms))
        pulses += _may_pulse(rate)
    pulse_rows = [(assembler.add(p, "a pulse"), bool(solved(p))) for p in dict.fromkeys(pulses)]
    tables.fill(continuous=int_table(rows, 4), pulses=int_table(pulse_rows, 2))
    if not rows:
        return
    from scipy.integrate import RK45  # it is slow to import

    programs = [assembler.programs[derivative] for _, _, derivative, _ in rows]
    tables.most_steps = int(MOST_WORK / (_STEP_WORK + sum(3 + p.end - p.begin for p in programs)))
    tables.fill(drives=[any(s in p.species for p in programs) for s in range(tables.species)])
    parts = [*RK45.A, RK45.B, [*RK45.C, 1], RK45.E, *RK45.P.T]
    tables.tableau = np.array([np.pad(part, (0, 7 - len(part))) for part in parts])


def _terms(node: Expression) -> Expression:
    """Its size, if nothing in it cancelled."""
    match node:
        case Call("add" | "sub", parts):
            return Call("add", tuple(map(_terms, parts)))
        case Call("mul" | "neg", parts):
            return joined("mul", list(map(_terms, parts)))
        case Call("div", (above, below)):
            return Call("div", (_terms(above), Call("abs", (below,))))
        case Call("if", (condition, *branches)):
            return Call("if", (condition, *map(_terms, branches)))
    return Call("abs", (node,))


def _may_pulse(node: Expression) -> Iterator[Expression]:
    """The parts that a step's stages could pass over: functions of time alone, and what jumps."""
    if not isinstance(node, Call) or "time" not in names(node):
        return
    if not solved(node) or (node.function in FUNCTIONS and FUNCTIONS[node.function].jumps):
        yield node
    for argument in node.arguments if solved(node) else ():
        yield from _may_pulse(argument)


def reads_time_itself(node: Expression) -> bool:
    """And not only through continuous variables."""
    if isinstance(node, Call) and not (node.function == "lookup" and solved(node)):
        return any(map(reads_time_itself, node.arguments))
    return node == Name("time")
