"""Write the vector step of `lanes` for one model. It is the only source that is generated.

It is translated from bytecode, so it holds numbered registers and no name or number of the user's,
and models of one structure share it.
"""

from __future__ import annotations

import functools
import itertools

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.lowering.assemble import LoweredModel

MAX_REACTIONS = 40  # beyond these, thinning is quicker to run, or to compile
MAX_SPECIES = 32
MAX_INSTRUCTIONS = 600

_TRUTH = "select({}, 1.0, 0.0)"
_SPELLINGS = {
    op.IF: "select({a} != 0.0, {b}, {c})",
    op.ADD: "{a} + {b}",
    op.SUB: "{a} - {b}",
    op.MUL: "{a} * {b}",
    op.DIV: "{a} / {b}",
    op.MOD: "{a} % {b} + select(({a} % {b} != 0.0) & (({a} < 0.0) ^ ({b} < 0.0)), {b}, 0.0)",
    op.MIN: "select(({a} < {b}) | ({a} != {a}), {a}, {b})",
    op.MAX: "select(({a} > {b}) | ({a} != {a}), {a}, {b})",
    op.AND: _TRUTH.format("({a} != 0.0) & ({b} != 0.0)"),
    op.OR: _TRUTH.format("({a} != 0.0) | ({b} != 0.0)"),
    op.NOT: _TRUTH.format("{a} == 0.0"),
    **{
        code: _TRUTH.format(f"{{a}} {sign} {{b}}")
        for code, sign in zip(
            op.opcodes("lt le gt ge eq ne"), "< <= > >= == !=".split(), strict=True
        )
    },
    **{
        code: f"c{code}" + ("({a})" if function.arity == 1 else "({a}, {b})")
        for code, function in op.C_FUNCTIONS.items()
    },
}

_TEMPLATE = """\
from thetasweep.kernels.algorithms.direct.lanes import (
    CHOICE, EVENTS, HORIZON, MAX_EVENTS, NEXT, TIME, Lanes,
)
from thetasweep.kernels.core.streams import advance, minus_log, to_uniform
from thetasweep.kernels.native.jit import routine
from thetasweep.kernels.native.vectors import bits, c_function, load, select, store
from thetasweep.kernels.process.netting import net, reaches

{functions}


@routine
def step(lanes: Lanes) -> int:
    clock, counts, values, stream = lanes.clock, lanes.counts, lanes.values, lanes.stream
    lows, highs, truth = lanes.lows, lanes.highs, lanes.truth
    live, steps_left = lanes.live, lanes.steps_left
    then, choice = load(clock, (NEXT, 0)), load(clock, (CHOICE, 0))
    horizon, events = load(clock, (HORIZON, 0)), load(clock, (EVENTS, 0))
    a, b = load(stream, (0, 0)), load(stream, (1, 0))
    c, d = load(stream, (2, 0)), load(stream, (3, 0))
    {loads}
    while True:
        time = then
        events = select(choice >= 0.0, events + 1.0, events)
        alarmed = events >= load(clock, (MAX_EVENTS, 0))
        broken = alarmed ^ alarmed
        {body}
        word, a, b, c, d = advance(a, b, c, d)
        then = time + minus_log(to_uniform(word)) / total
        word, a, b, c, d = advance(a, b, c, d)
        pick = to_uniform(word) * total
        {choose}
        broken = broken | (total * 0.0 != 0.0)
        waiting = bits(alarmed | broken | (then > horizon)) & live
        steps_left -= 1
        if waiting or steps_left <= 0:
            break
    {stores}
    store(clock, (TIME, 0), time)
    store(clock, (NEXT, 0), then)
    store(clock, (CHOICE, 0), choice)
    store(clock, (EVENTS, 0), events)
    store(stream, (0, 0), a)
    store(stream, (1, 0), b)
    store(stream, (2, 0), c)
    store(stream, (3, 0), d)
    lanes.alarmed, lanes.broken, lanes.steps_left = bits(alarmed), bits(broken), steps_left
    return waiting
"""


def fits_lanes(model: LoweredModel) -> bool:
    laws = [model.assembler.programs[row[tb.LAW]] for row in model.tables.reactions]
    return (
        model.well_mixed
        and not model.tables.timed_channels
        and not len(model.tables.holds)
        and not model.assembler.arrays
        and len(model.network.channels) > 0
        and len(laws) <= MAX_REACTIONS
        and model.tables.species <= MAX_SPECIES
        and sum(law.end - law.begin for law in laws) <= MAX_INSTRUCTIONS
        and all(n <= 8 for terms in model.network.reactants for _, n, _ in terms)
    )


class _Writer:
    def __init__(self, model: LoweredModel) -> None:
        self.model, self.tables = model, model.tables
        self.channels = {
            i: c for i, c in enumerate(model.network.channels) if c.opposing != tb.FOLLOWER
        }
        self.lines: list[str] = []
        self.slots: list[int] = []

    def register(self, slot: int) -> str:
        if slot < op.TEMPORARIES:
            return f"t{slot}"
        if slot not in self.slots:
            self.slots.append(slot)
        return f"v{self.slots.index(slot)}"

    def program(self, number: int) -> str:
        """Write a program's lines and return the name of its result."""
        program = self.model.assembler.programs[number]
        for operation, result, *operands in self.model.assembler.code[program.begin : program.end]:
            if operation == op.SPECIES:
                self.lines.append(f"t{result} = n{operands[0]}")
            else:
                a, b, c = map(self.register, operands)
                self.lines.append(f"t{result} = " + _SPELLINGS[operation].format(a=a, b=b, c=c))
        return self.register(program.result)

    def fire(self) -> None:
        for index, channel in self.channels.items():
            self.lines.append(f"chosen = choice == {index}.0")
            self.lines += [f"n{s} = select(chosen, n{s} + {n}.0, n{s})" for s, n in channel.changes]

    def alarms(self) -> None:
        for s in sorted({self.tables.passage_species, *self.tables.dwellers} - {tb.NONE}):
            outside = f"(n{s} < load(lows, ({s}, 0))) | (n{s} > load(highs, ({s}, 0)))"
            self.lines.append(f"alarmed = alarmed | {outside}")
        for index, when in enumerate(self.tables.conditions[:, tb.WHEN]):
            if when != tb.NONE:
                now = _TRUTH.format(f"{self.program(when)} != 0.0")
                self.lines.append(f"alarmed = alarmed | ({now} + load(truth, ({index}, 0)) == 1.0)")

    def reaction(self, index: int) -> None:
        law, slot, _, mass_action = self.tables.reactions[index]
        reactants, name = self.model.network.reactants[index], f"r{index}"
        rate = self.program(law) if slot == tb.NONE else self.register(slot)
        if mass_action:
            factors = [
                f"(n{s} - {k}.0)" if k else f"n{s}" for s, n, _ in reactants for k in range(n)
            ]
            rate = " * ".join([rate, *factors])
        self.lines.append(f"{name} = {rate}")
        if mass_action and slot != tb.NONE:
            return  # a checked constant times a product that is 0 without its reactants
        for s, n, suspect in sorted(reactants, key=lambda reactant: reactant[2]):
            if suspect:
                self.lines.append(f"broken = broken | ((n{s} < {n}.0) & ({name} != 0.0))")
            else:
                self.lines.append(f"{name} = select(n{s} >= {n}.0, {name}, 0.0)")
        self.lines.append(f"broken = broken | ({name} < 0.0)")

    def rates(self) -> None:
        for index, channel in self.channels.items():
            for reaction in channel.terms:
                self.reaction(reaction)
            self.lines.append(f"p{index} = " + " + ".join(f"r{r}" for r in channel.terms))
        for index, channel in self.channels.items():
            if channel.opposing > index:
                pair, theta = (
                    f"p{index}, p{channel.opposing}",
                    self.register(self.tables.theta_slot),
                )
                reached = " & ".join(f"reaches(n{s}, {theta})" for s, _ in channel.changes)
                self.lines.append(f"{pair} = net({pair}, {reached})")
        self.lines += [f"p{j} = p{i} + p{j}" for i, j in itertools.pairwise(self.channels)]
        # Adding 0 turns -0, which a falling factorial can give, into a total that waits for ever.
        self.lines.append(f"total = p{max(self.channels)} + 0.0")


@functools.lru_cache(maxsize=4)
def write_step(model: LoweredModel) -> tuple[str, list[int]]:
    """The source, and the registers that the rows of `Lanes.values` must hold."""
    writer = _Writer(model)
    writer.fire()
    writer.alarms()
    writer.rates()
    species, (*others, last) = range(model.tables.species), writer.channels
    loads = [f"n{s} = load(counts, ({s}, 0))" for s in species]
    loads += [f"v{row} = load(values, ({row}, 0))" for row in range(len(writer.slots))]
    choose = [f"choice = select(pick < p{last}, {last}.0, -1.0)"]
    choose += [f"choice = select(pick < p{i}, {i}.0, choice)" for i in reversed(others)]
    source = _TEMPLATE.format(
        functions="\n".join(f"c{i} = c_function({f.c_name!r})" for i, f in op.C_FUNCTIONS.items()),
        loads="\n    ".join(loads),
        body="\n        ".join(writer.lines),
        choose="\n        ".join(choose),
        stores="\n    ".join(f"store(counts, ({s}, 0), n{s})" for s in species),
    )
    return source, writer.slots
