"""MathML as expression trees, with function definitions written out."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from itertools import pairwise

import libsbml

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.nodes import Call, Expression, Name, Number
from thetasweep.models.sbml.algebra import ONE, ZERO, call

# Both limits apply once function definitions and rules are written out.
MAX_NODES = 10_000  # in one formula
MAX_TOTAL_NODES = 200_000  # in the file
MAX_DEPTH = 80
_TOO_LARGE = f"the formula expands past the limit of {MAX_NODES:,} terms"
_TOO_DEEP = f"the formula is nested deeper than the limit of {MAX_DEPTH} levels"

TIME = Name("time")

Lookup = Callable[[str], Expression]

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # the value that SBML fixes
}
_FOLDS = {
    libsbml.AST_PLUS: ("add", ZERO),
    libsbml.AST_TIMES: ("mul", ONE),
    libsbml.AST_LOGICAL_AND: ("and", ONE),
    libsbml.AST_LOGICAL_OR: ("or", ZERO),
    libsbml.AST_FUNCTION_MIN: ("min", Number(math.inf)),
    libsbml.AST_FUNCTION_MAX: ("max", Number(-math.inf)),
}
_COMPARISONS = {
    libsbml.AST_RELATIONAL_LT: "lt",
    libsbml.AST_RELATIONAL_LEQ: "le",
    libsbml.AST_RELATIONAL_GT: "gt",
    libsbml.AST_RELATIONAL_GEQ: "ge",
    libsbml.AST_RELATIONAL_EQ: "eq",
    libsbml.AST_RELATIONAL_NEQ: "ne",
}


def _cosh(x: Expression) -> Expression:
    return call("div", call("add", call("exp", x), call("exp", call("neg", x))), Number(2.0))


def _sinh(x: Expression) -> Expression:
    return call("mul", call("tanh", x), _cosh(x))


def _log(base: Expression, x: Expression) -> Expression:
    if base == Number(10.0):
        return call("log10", x)
    return call("div", call("log", x), call("log", base))


def _root(degree: Expression, x: Expression) -> Expression:
    return call("sqrt", x) if degree == Number(2.0) else call("pow", x, call("div", ONE, degree))


def _quotient(a: Expression, b: Expression) -> Expression:
    """Rounds towards 0."""
    ratio = call("div", a, b)
    return call("if", call("lt", ratio, ZERO), call("ceil", ratio), call("floor", ratio))


# By libsbml's type and the number of arguments: our function, or how to write it through ours.
_FUNCTIONS: dict[tuple[int, int], str | Callable[..., Expression]] = {
    (libsbml.AST_MINUS, 1): "neg",
    (libsbml.AST_MINUS, 2): "sub",
    (libsbml.AST_DIVIDE, 2): "div",
    (libsbml.AST_POWER, 2): "pow",
    (libsbml.AST_FUNCTION_POWER, 2): "pow",
    (libsbml.AST_FUNCTION_ROOT, 1): "sqrt",
    (libsbml.AST_FUNCTION_ROOT, 2): _root,
    (libsbml.AST_FUNCTION_EXP, 1): "exp",
    (libsbml.AST_FUNCTION_LN, 1): "log",
    (libsbml.AST_FUNCTION_LOG, 1): "log10",
    (libsbml.AST_FUNCTION_LOG, 2): _log,
    (libsbml.AST_FUNCTION_ABS, 1): "abs",
    (libsbml.AST_FUNCTION_FLOOR, 1): "floor",
    (libsbml.AST_FUNCTION_CEILING, 1): "ceil",
    (libsbml.AST_FUNCTION_QUOTIENT, 2): _quotient,
    (libsbml.AST_FUNCTION_REM, 2): lambda a, b: call("sub", a, call("mul", b, _quotient(a, b))),
    (libsbml.AST_FUNCTION_SIN, 1): "sin",
    (libsbml.AST_FUNCTION_COS, 1): "cos",
    (libsbml.AST_FUNCTION_TAN, 1): lambda x: call("div", call("sin", x), call("cos", x)),
    (libsbml.AST_FUNCTION_COT, 1): lambda x: call("div", call("cos", x), call("sin", x)),
    (libsbml.AST_FUNCTION_SEC, 1): lambda x: call("div", ONE, call("cos", x)),
    (libsbml.AST_FUNCTION_CSC, 1): lambda x: call("div", ONE, call("sin", x)),
    (libsbml.AST_FUNCTION_SINH, 1): _sinh,
    (libsbml.AST_FUNCTION_COSH, 1): _cosh,
    (libsbml.AST_FUNCTION_TANH, 1): "tanh",
    (libsbml.AST_FUNCTION_COTH, 1): lambda x: call("div", ONE, call("tanh", x)),
    (libsbml.AST_FUNCTION_SECH, 1): lambda x: call("div", ONE, _cosh(x)),
    (libsbml.AST_FUNCTION_CSCH, 1): lambda x: call("div", ONE, _sinh(x)),
    (libsbml.AST_LOGICAL_NOT, 1): "not",
    (libsbml.AST_LOGICAL_IMPLIES, 2): lambda a, b: call("or", call("not", a), b),
}
# Some tools write a dummy function, and say in an annotation what it really is.
_STAND_IN = re.compile(r"sbml\.org/annotations/distribution|wiki/Derivative")
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class Budget:
    """Bounds the work that one file can cause, by counting the terms of its formulas."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, nodes: int) -> None:
        self._spent += nodes
        if self._spent > MAX_TOTAL_NODES:
            raise StudyError(
                f"the file's formulas expand past the limit of {MAX_TOTAL_NODES:,} terms"
            )

    def admit(self, expression: Expression) -> Expression:
        """Branches are shared, so a tree that was quick to build can still be vast."""
        level, nodes = [expression], 1
        for _ in range(MAX_DEPTH):
            branches = [node.arguments for node in level if isinstance(node, Call)]
            nodes += sum(map(len, branches))
            if nodes > MAX_NODES:
                raise StudyError(_TOO_LARGE)
            if not branches:
                self.spend(nodes)
                return expression
            level = [argument for arguments in branches for argument in arguments]
        raise StudyError(_TOO_DEEP)


class Translator:
    """Translates the formulas of one model."""

    def __init__(self, model: libsbml.Model) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        notes = {name: f.getAnnotationString() for name, f in self._definitions.items()}
        self._stand_ins = {name for name, note in notes.items() if _STAND_IN.search(note)}
        self._calling: list[str] = []
        self._budget, self._visits = Budget(), Budget()
        self._visits_left = 0

    def __call__(self, node: libsbml.ASTNode, lookup: Lookup) -> Expression:
        self._visits_left = 2 * MAX_NODES  # each argument is visited where it is given and used
        try:
            return self._budget.admit(self._translate(node, lookup))
        except RecursionError:
            raise StudyError(_TOO_DEEP) from None

    def _translate(self, node: libsbml.ASTNode, lookup: Lookup) -> Expression:
        self._visits.spend(1)
        self._visits_left -= 1
        if self._visits_left < 0:
            raise StudyError(_TOO_LARGE)
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return lookup(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind in _CONSTANTS:
            return Number(_CONSTANTS[kind])
        if node.isNumber():
            return Number(_number(node))
        arguments = [self._translate(child, lookup) for child in _operands(node, kind)]
        if kind == libsbml.AST_FUNCTION:
            return self._apply(node.getName(), arguments)
        return _operation(node, kind, arguments)

    def _apply(self, name: str, arguments: list[Expression]) -> Expression:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise StudyError(f"the function '{name}' is not defined")
        if name in self._calling:
            raise StudyError(f"the function '{name}' calls itself")
        if name in self._stand_ins:
            raise StudyError(
                f"the function '{name}' is not supported: its annotation makes it stand for "
                "a derivative or a random draw"
            )
        count = definition.getNumArguments()
        if count != len(arguments):
            raise StudyError(f"the function '{name}' takes {count} arguments, not {len(arguments)}")
        bound = {definition.getArgument(i).getName(): a for i, a in enumerate(arguments)}

        def lookup(word: str) -> Expression:
            if word not in bound:
                raise StudyError(f"the function '{name}' reads '{word}', which is not its argument")
            return bound[word]

        self._calling.append(name)
        body = self._translate(definition.getBody(), lookup)
        self._calling.pop()
        return body


def _number(node: libsbml.ASTNode) -> float:
    value = float(node.getValue())
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(value):
        # libsbml multiplies by a power of ten, which can miss the nearest float.
        return float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())) if value else 0.0
    return value


def _operands(node: libsbml.ASTNode, kind: int) -> list[libsbml.ASTNode]:
    """The children, undoing the way in which libsbml nests a long sum to the left."""
    later: list[libsbml.ASTNode] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in _FOLDS or not children or children[0].getType() != kind:
            return children + later
        node, later = children[0], children[1:] + later


def _operation(node: libsbml.ASTNode, kind: int, arguments: list[Expression]) -> Expression:
    if kind in _FOLDS:
        function, empty = _FOLDS[kind]
        return joined(function, arguments, empty)
    if kind in _COMPARISONS:
        pairs = pairwise(arguments)
        return joined("and", [call(_COMPARISONS[kind], a, b) for a, b in pairs], ONE)
    if kind == libsbml.AST_LOGICAL_XOR:
        true = joined("add", [call("ne", a, ZERO) for a in arguments], ZERO)
        return call("mod", true, Number(2.0))
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        return _piecewise(arguments)
    written = _FUNCTIONS.get((kind, len(arguments)))
    if written is None:
        name = _SYMBOLS.get(kind) or node.getName() or node.getOperatorName()
        if any(kind == known for known, _ in _FUNCTIONS):
            raise StudyError(f"'{name}' cannot take {len(arguments)} arguments")
        raise StudyError(f"the function '{name}' is not supported")
    return call(written, *arguments) if isinstance(written, str) else written(*arguments)


def _piecewise(arguments: list[Expression]) -> Expression:
    """Where no piece applies and there is no `otherwise`, the value is undefined: NaN."""
    result = arguments[-1] if len(arguments) % 2 else call("div", ZERO, ZERO)
    for index in reversed(range(0, len(arguments) - 1, 2)):
        result = call("if", arguments[index + 1], arguments[index], result)
    return result
