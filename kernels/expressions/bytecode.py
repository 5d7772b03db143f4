"""Expressions as programs for a small register machine, whose registers are `State.values`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.curves import pack
from thetasweep.models.expression.evaluate import decimal_ratio
from thetasweep.models.expression.functions import DRAWS, FOLDS, FUNCTIONS
from thetasweep.models.expression.nodes import (
    SITE_NAMES,
    Call,
    Curve,
    Expression,
    Name,
    Number,
    SiteArray,
    Solution,
    walk,
)
from thetasweep.models.process.guards import STRIDE

# An instruction is (operation, result, a, b, c). The last four are registers, except that the
# operations before IF take a plain index as a. The first three read `State.far` if b is 1.
OPERATIONS = (*"species index array time curve variable gather if".split(), *FUNCTIONS, *DRAWS)
SPECIES, INDEX, ARRAY, TIME, CURVE, VARIABLE, GATHER, IF = range(8)
FIRST_DRAW = len(OPERATIONS) - len(DRAWS)
C_FUNCTIONS = {OPERATIONS.index(name): f for name, f in FUNCTIONS.items() if f.c_name}


def opcodes(names: str) -> Iterator[int]:
    return map(OPERATIONS.index, names.split())


ADD, SUB, MUL, DIV, MOD, POW, MIN, MAX = opcodes("add sub mul div mod pow min max")
AND, OR, NOT, LT, LE, GT, GE, EQ, NE = opcodes("and or not lt le gt ge eq ne")

TEMPORARIES = 1024  # the first registers; more than the deepest expression allowed needs
IN_A_GATHER = TEMPORARIES // 2  # its term runs in the middle of another program, from here up
STRIDE_REGISTER = TEMPORARIES - 1  # what a guard's STRIDE reads


@dataclass(frozen=True)
class Program:
    begin: int
    end: int
    result: int
    operations: frozenset[int]
    species: frozenset[int]  # those that it reads in its own site
    far_species: frozenset[int]
    gathers: frozenset[int]
    variables: frozenset[int]  # the continuous ones
    sums: frozenset[int]
    by_site: bool  # whether two sites may give different values
    timed: bool
    meaning: str  # how a message names it


class Assembler:
    """Collects a model's programs and the registers that they use."""

    def __init__(
        self, species: Sequence[str], parameters: Sequence[str], spacing: float, mixed: bool
    ) -> None:
        self.values = [0.0] * TEMPORARIES
        self.code: list[tuple[int, ...]] = []
        self.programs: list[Program] = []
        self.arrays: dict[SiteArray, int] = {}
        self.gathers: dict[Expression, int] = {}  # what `neighbours` adds -> its program
        self.curves: dict[Curve, int] = {}  # where each begins in `Tables.curves`
        self.packed: list[np.ndarray] = []
        self.sums: dict[Expression, int] = {}  # what is summed -> its register
        self.variables: dict[str, int] = {}
        self.increases: dict[Expression, int] = {}  # likewise
        self.species = {name: index for index, name in enumerate(species)}
        self.slots: Mapping[str, int] = {name: self.register() for name in parameters}
        self._spacing, self._mixed = spacing, mixed
        self._sums_read: set[int] = set()
        self._drawn: Mapping[str, int] = {}
        self._far = False

    def register(self, value: float = 0.0) -> int:
        """A new register. Equal numbers do not share one, so code does not depend on values."""
        self.values.append(value)
        return len(self.values) - 1

    def add(
        self, expression: Expression | None, meaning: str, drawn: Mapping[str, int] | None = None
    ) -> int:
        """Assemble an expression and return its program's number. `drawn` names more registers."""
        if expression is None:
            return NONE
        for node in walk(expression):
            match node:
                case Call("neighbours", (term,)) if term not in self.gathers:
                    self.gathers[term] = self._program(term, meaning, IN_A_GATHER)
        self._drawn = drawn or {}
        return self._program(expression, meaning, 0)

    def array(self, array: SiteArray) -> int:
        """Its row of `Tables.site_arrays`."""
        return self.arrays.setdefault(array, len(self.arrays))

    def _program(self, expression: Expression, meaning: str, free: int) -> int:
        begin, self._sums_read = len(self.code), set()
        result = self._emit(expression, free)
        code = self.code[begin:]
        operations = frozenset(instruction[0] for instruction in code)
        program = Program(
            begin,
            len(self.code),
            result,
            operations,
            species=frozenset(a for op, _, a, far, _ in code if op == SPECIES and not far),
            far_species=frozenset(a for op, _, a, far, _ in code if op == SPECIES and far),
            gathers=frozenset(a for op, _, a, *_ in code if op == GATHER),
            variables=frozenset(a for op, _, a, *_ in code if op == VARIABLE),
            sums=frozenset(self._sums_read),
            by_site=any(
                op in (SPECIES, INDEX, ARRAY, GATHER) or op >= FIRST_DRAW for op in operations
            ),
            timed=not operations.isdisjoint((TIME, CURVE, VARIABLE)),
            meaning=meaning,
        )
        self.programs.append(program)
        return len(self.programs) - 1

    def _instruct(self, operation: int, result: int, a: int = 0, b: int = 0, c: int = 0) -> int:
        assert result < STRIDE_REGISTER
        self.code.append((operation, result, a, b, c))
        return result

    def _emit(self, node: Expression, free: int) -> int:
        """Emit code that uses the temporaries from `free` up, and return the result's register."""
        match node:
            case Number(value):
                return self.register(value)
            case Name(name):
                return self._name(name, free)
            case SiteArray():
                return self._instruct(ARRAY, free, self.array(node), self._far)
            case Call("neighbours", (term,)):
                return self._instruct(GATHER, free, list(self.gathers).index(term))
            case Call("increase", (term,)):
                return self.increases.setdefault(term, self.register())
            case Call("to", (term,)):
                self._far = True
                result, self._far = self._emit(term, free), False
                return result
            case Call("lookup", (_, Solution(name))):
                if name in self._drawn:  # in an equation, where the solver sets its register
                    return self._drawn[name]
                return self._instruct(VARIABLE, free, self.variables[name])
            case Call("lookup", (_, Curve() as curve)):
                if curve not in self.curves:
                    self.curves[curve] = sum(map(len, self.packed))
                    self.packed.append(pack(curve))
                return self._instruct(CURVE, free, self.curves[curve])
        assert isinstance(node, Call)
        return self._call(node, free)

    def _name(self, name: str, free: int) -> int:
        if name in self.species:
            return self._instruct(SPECIES, free, self.species[name], self._far)
        if name in self.slots:
            return self.slots[name]
        if name in self._drawn:
            return self._drawn[name]
        if name == STRIDE.name:
            return STRIDE_REGISTER
        if name == "time":
            return self._instruct(TIME, free)
        if name not in SITE_NAMES:
            return self.register({"h": self._spacing, "pi": math.pi}[name])
        if self._mixed:
            return self.register(0.0)
        self._instruct(INDEX, free, "xyz".index(name[-1]), self._far)
        if len(name) == 1:
            for operation, number in zip((MUL, DIV), decimal_ratio(self._spacing), strict=True):
                self._instruct(operation, free, free, self.register(number))
        return free

    def _call(self, node: Call, free: int) -> int:
        first = node.arguments[0]
        if node.function == "sum":
            return self._emit(first, free) if self._mixed else self._sum(first)
        if node.function == "neg":
            return self._instruct(MUL, free, self.register(-1.0), self._emit(first, free))
        result = self._emit(first, free)
        if node.function == "pow" and node.arguments[1] == Number(2.0):
            return self._instruct(MUL, free, result, result)
        operation = OPERATIONS.index(node.function)
        if node.function in FOLDS:
            for argument in node.arguments[1:]:
                result = self._instruct(operation, free, result, self._emit(argument, free + 1))
            return result
        others = [self._emit(a, free + 1 + i) for i, a in enumerate(node.arguments[1:])]
        return self._instruct(operation, free, result, *(others or [result]))

    def _sum(self, term: Expression) -> int:
        if term not in self.sums:
            self.sums[term] = self.register()
        self._sums_read.add(list(self.sums).index(term))
        return self.sums[term]
