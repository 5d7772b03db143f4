"""Write a small model's reactions as source, without a branch, for vectors and scalars alike.

It is translated from bytecode, so it holds numbered registers and no name or number of the user's,
and models of one structure share it. In it, n3 is a count, v3 a register of `State.values`, t3 a
temporary, r3 a reaction's rate, p3 a channel's, and k3 the length of its strides.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.lowering.channels import Channel
from thetasweep.kernels.lowering.lowered import LoweredModel

MAX_REACTIONS = 40  # beyond these, the rejection SSA is quicker to run, or to compile
MAX_SPECIES = 32
MAX_INSTRUCTIONS = 600
MAX_ORDER = 8

TRUTH = "select({}, 1.0, 0.0)"
_SPELLINGS = {
    op.IF: "select({a} != 0.0, {b}, {c})",
    op.ADD: "{a} + {b}",
    op.SUB: "{a} - {b}",
    op.MUL: "{a} * {b}",
    op.DIV: "{a} / {b}",
    op.MOD: "remainder({a}, {b}) + select((remainder({a}, {b}) != 0.0) & "
    "(({a} < 0.0) ^ ({b} < 0.0)), {b}, 0.0)",
    op.MIN: "select(({a} < {b}) | ({a} != {a}), {a}, {b})",
    op.MAX: "select(({a} > {b}) | ({a} != {a}), {a}, {b})",
    op.AND: TRUTH.format("({a} != 0.0) & ({b} != 0.0)"),
    op.OR: TRUTH.format("({a} != 0.0) | ({b} != 0.0)"),
    op.NOT: TRUTH.format("{a} == 0.0"),
    **{
        code: TRUTH.format(f"{{a}} {sign} {{b}}")
        for code, sign in zip(
            op.opcodes("lt le gt ge eq ne"), "< <= > >= == !=".split(), strict=True
        )
    },
    **{
        code: f"c{code}" + ("({a})" if function.arity == 1 else "({a}, {b})")
        for code, function in op.C_FUNCTIONS.items()
    },
}

PRELUDE = """\
from thetasweep.kernels.core.streams import *
from thetasweep.kernels.native.jit import on_demand, routine
from thetasweep.kernels.native.vectors import *
from thetasweep.kernels.process.netting import *
""" + "".join(f"c{code} = c_function({f.c_name!r})\n" for code, f in op.C_FUNCTIONS.items())


def is_small(model: LoweredModel) -> bool:
    def length(programs: Iterable[int]) -> int:
        return sum(
            model.assembler.programs[p].end - model.assembler.programs[p].begin for p in programs
        )

    guards = (program for found in model.guards for program, _ in found)
    return (
        len(model.tables.reactions) <= MAX_REACTIONS
        and model.tables.species <= MAX_SPECIES
        and len(model.tables.continuous) <= MAX_SPECIES
        and length([*model.tables.reactions[:, tb.LAW], *model.tables.continuous[:, tb.DERIVATIVE]])
        <= MAX_INSTRUCTIONS
        and length(guards) <= 4 * MAX_INSTRUCTIONS
        and all(n <= MAX_ORDER for terms in model.network.reactants for _, n, _ in terms)
    )


def indented(lines: Iterable[str], levels: int = 1) -> str:
    """For a place in a template that is itself indented so far."""
    return ("\n" + "    " * levels).join(lines)


class Writer:
    """Its methods yield lines. They read `broken`, `live` and, for strides, `level`."""

    def __init__(self, model: LoweredModel) -> None:
        self.model, self.tables = model, model.tables
        self.channels = {
            index: channel
            for index, channel in enumerate(model.network.channels)
            if channel.terms and channel.opposing != tb.FOLLOWER
        }
        self.pairs = {i: c for i, c in self.channels.items() if c.opposing > i}
        self.strides = bool(model.tables.strides and self.pairs)
        self.slots: list[int] = []  # the register behind each of v0, v1, ...

    def register(self, slot: int) -> str:
        if slot < op.TEMPORARIES:
            return f"t{slot}"
        if slot not in self.slots:
            self.slots.append(slot)
        return f"v{self.slots.index(slot)}"

    def leaf(self, operation: int, index: int) -> str:
        """An operation that reads the state, the site or the time."""
        assert operation == op.SPECIES
        return f"n{index}"

    def constant(self, reaction: int) -> str:
        """The rate constant of mass action."""
        return self.register(self.tables.reactions[reaction, tb.LAW_AT])

    def is_waived(self, condition: int) -> str:
        """Where a condition's guard does not bind."""
        raise NotImplementedError

    def program(self, number: int, result: str) -> Iterator[str]:
        program = self.model.assembler.programs[number]
        for operation, to, *operands in self.model.assembler.code[program.begin : program.end]:
            if operation < op.IF:
                yield f"t{to} = {self.leaf(operation, operands[0])}"
            else:
                a, b, c = map(self.register, operands)
                yield f"t{to} = " + _SPELLINGS[operation].format(a=a, b=b, c=c)
        yield f"{result} = {self.register(program.result)}"

    def law(self, reaction: int, program: int) -> Iterator[str]:
        """Set r to a program's value, times the counts of mass action, and 0 without reactants."""
        slot, mass_action = self.tables.reactions[reaction, [tb.LAW_AT, tb.MASS_ACTION]]
        reactants, name = self.model.network.reactants[reaction], f"r{reaction}"
        if slot == tb.NONE:
            yield from self.program(program, name)
        factors = [f"(n{s} - {k}.0)" if k else f"n{s}" for s, n, _ in reactants for k in range(n)]
        first = name if slot == tb.NONE else self.constant(reaction)
        yield f"{name} = " + " * ".join([first, *(factors if mass_action else [])])
        if slot == tb.NONE:
            for s, n, suspect in sorted(reactants, key=lambda reactant: reactant[2]):
                if suspect:
                    yield f"broken = broken | ((n{s} < {n}.0) & ({name} != 0.0))"
                else:
                    yield f"{name} = select(n{s} >= {n}.0, {name}, 0.0)"

    def reaction(self, index: int) -> Iterator[str]:
        yield from self.law(index, self.tables.reactions[index, tb.LAW])
        if self.tables.reactions[index, tb.LAW_AT] == tb.NONE:  # constants have been checked
            yield f"broken = broken | (r{index} < 0.0)"

    def gross_rates(self) -> Iterator[str]:
        for index, channel in self.channels.items():
            for reaction in channel.terms:
                yield from self.reaction(reaction)
            yield f"p{index} = " + " + ".join(f"r{r}" for r in channel.terms)

    def sides(self, index: int) -> list[str]:
        """The rates that the rule of netting is applied to, two at a time."""
        return [f"p{index}, p{self.channels[index].opposing}"]

    def netting(self, index: int, channel: Channel) -> Iterator[str]:
        theta = self.register(self.tables.theta_slot)
        if self.strides:
            yield from self._strides(index, channel, theta)
            return
        reached = " & ".join(f"reaches(n{s}, {theta})" for s, _ in channel.changes)
        yield from (f"{sides} = net({sides}, {reached})" for sides in self.sides(index))

    def net_pairs(self) -> Iterator[str]:
        for index, channel in self.pairs.items() if self.tables.may_net or self.strides else ():
            yield from self.netting(index, channel)

    def if_striding(self, copies: str) -> str:
        """The n of the rule, or 0 where no strides are wanted."""
        return copies

    def _strides(self, index: int, channel: Channel, theta: str) -> Iterator[str]:
        def nested(terms: list[str]) -> str:
            return terms[0] if len(terms) == 1 else f"least({terms[0]}, {nested(terms[1:])})"

        k, passage = f"k{index}", self.tables.passage_species
        counts = [f"n{s} / {n * n}.0" if abs(n) > 1 else f"n{s}" for s, n in channel.changes]
        limits = [f"balance({sides}, {self.tables.stride_share})" for sides in self.sides(index)]
        limits += [
            f"room_to_level(n{s}, level, {abs(n)}.0)" for s, n in channel.changes if s == passage
        ]
        yield f"n = {self.if_striding(nested(counts))}"
        yield f"{k} = select(n < 0.0, n, 1.0)"
        yield f"if bits(may_stride(n, per_theta({theta}))) & live:"
        yield f"    {k} = stride_length(n, per_theta({theta}), {nested(limits)})"
        if self.model.guards[index]:
            yield "    while True:"
            yield from (f"        {line}" for line in self._guards(index, k))
        yield from (f"    {sides} = stride_rates({sides}, {k})" for sides in self.sides(index))

    def _guards(self, index: int, k: str) -> Iterator[str]:
        yield f"t{op.STRIDE_REGISTER}, blocked = {k}, {k} < 0.0"
        for program, condition in self.model.guards[index]:
            yield from self.program(program, "clear")
            if condition != tb.NONE:
                yield f"clear = select({self.is_waived(condition)}, 1.0, clear)"
            yield "blocked = blocked | (clear == 0.0)"
        yield f"blocked = blocked & ({k} > 1.0)"
        yield "if not bits(blocked) & live:"
        yield "    break"
        yield f"{k} = select(blocked, floor(0.5 * {k}), {k})"

    def tried(self, index: int) -> str:
        """The rate at which a channel is picked."""
        return f"p{index}"

    def rates(self) -> Iterator[str]:
        """Set s3 to the sum of the channels' rates up to p3, and `total` to the last."""
        yield from self.gross_rates()
        yield from self.net_pairs()
        yield f"s{min(self.channels)} = {self.tried(min(self.channels))}"
        yield from (f"s{j} = s{i} + {self.tried(j)}" for i, j in itertools.pairwise(self.channels))
        # Adding 0 turns -0, which a falling factorial can give, into a total that waits for ever.
        yield f"total = s{max(self.channels)} + 0.0"
        yield "broken = broken | (total * 0.0 != 0.0)"

    def choose(self) -> Iterator[str]:
        """From the random `word`, set `choice` to a channel or -1, and a stride's `size`."""
        *others, last = self.channels
        yield "pick = to_uniform(word) * total"
        yield f"choice = select(pick < s{last}, {last}.0, -1.0)"
        yield from (f"choice = select(pick < s{i}, {i}.0, choice)" for i in reversed(others))
        if self.counted:
            yield from self._choose_term()
        if self.strides:
            yield "size = length = select(pick < 0.0, pick, 1.0)"
            yield from self.choose_size()

    def choose_size(self) -> Iterator[str]:
        for i, pair in self.pairs.items():
            yield f"chosen = (choice == {i}.0) | (choice == {pair.opposing}.0)"
            yield f"length = select(chosen, k{i}, length)"
        yield "size = select((length > 1.0) & is_odd(word), length - 1.0, length)"

    @functools.cached_property
    def counted(self) -> dict[int, int]:
        """For each counted reaction, the channel that fires for it."""
        firing = {r: index for index, channel in self.channels.items() for r in channel.terms}
        reactions = (self.model.network.channels[own].terms[0] for own in self.tables.counted)
        return {reaction: firing[reaction] for reaction in reactions}

    def _choose_term(self) -> Iterator[str]:
        """Where a counted reaction shares its channel, the pick's place within that tells which."""
        yield "term = select(pick < 0.0, pick, -1.0)"
        before = "0.0"
        for index, channel in self.channels.items():
            if len(channel.terms) > 1 and index in self.counted.values():
                for place, reaction in enumerate(channel.terms):
                    earlier = " + ".join(f"r{r}" for r in channel.terms[:place]) or "0.0"
                    passed = f"(choice == {index}.0) & (pick >= {before} + ({earlier}))"
                    yield f"term = select({passed}, {reaction}.0, term)"
            before = f"s{index}"

    def tally(self, place: int) -> Iterator[str]:
        """Count a firing of one of `Tables.counted`, where `chosen`."""
        raise NotImplementedError

    def change(self, species: int, copies: int) -> str:
        return f"{copies}.0 * size" if self.strides else f"{copies}.0"

    def fire(self) -> Iterator[str]:
        """Any channel but those with a draw or a delay."""
        for index, channel in self.channels.items():
            if self.tables.special[index]:
                continue
            yield f"chosen = choice == {index}.0"
            for s, copies in channel.changes:
                yield f"n{s} = select(chosen, n{s} + {self.change(s, copies)}, n{s})"
        for place, (reaction, index) in enumerate(self.counted.items()):
            yield f"chosen = choice == {index}.0"
            if len(self.channels[index].terms) > 1:
                yield f"chosen = chosen & (term == {reaction}.0)"
            yield from self.tally(place)
