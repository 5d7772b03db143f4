"""Expressions as trees of allowed nodes. A user's text never reaches `eval` or generated source."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError
from thetasweep.models.expression import syntax
from thetasweep.models.expression.functions import FOLDS

SITE_NAMES = ("ix", "iy", "iz", "x", "y", "z")
STEP_NAMES = ("dx", "dy", "dz")  # in a hop's law: its step along each axis, which is -1, 0 or 1


class _Node:
    """Shows as people write it."""

    def __str__(self) -> str:
        return unparse(self)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"<expression {self}>"


@dataclass(frozen=True, repr=False)
class Number(_Node):
    value: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value) + 0.0)  # -0.0 becomes 0.0


@dataclass(frozen=True, repr=False)
class Name(_Node):
    """A name of the user's, or else one of SITE_NAMES, STEP_NAMES, `h`, `pi` and `time`."""

    name: str


class NodeTest(Name):
    """The condition `name == "Ayr"`. It reads like a column of a graph that has that for a name."""

    @classmethod
    def of(cls, node: str) -> NodeTest:
        quote = "'" if '"' in node else '"'
        return cls(f"name == {quote}{node}{quote}")

    @property
    def node(self) -> str:
        return self.name.removeprefix("name == ")[1:-1]


@dataclass(frozen=True, repr=False)
class Call(_Node):
    function: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class SiteArray:
    """One value for each site: a read-only float64 array of the lattice's shape."""

    values: np.ndarray

    def __post_init__(self) -> None:
        values = np.array(self.values, dtype=np.float64, order="C")
        if np.isnan(values).any():
            raise StudyError("the array holds NaN; give every site a number, walls too")
        values += 0.0
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    def __repr__(self) -> str:
        return f"<array {' × '.join(map(str, self.values.shape))}>"

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return SiteArray, (self.values,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SiteArray) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.shape)


@dataclass(frozen=True, eq=False)
class Curve:
    """Values at increasing times. It stands only in `lookup(time, curve)`, for an input's table."""

    times: np.ndarray
    values: np.ndarray
    linear: bool  # or else each value holds until the next time

    def __repr__(self) -> str:
        return f"<table of {len(self.times):,} rows>"

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Curve)
            and self.linear == other.linear
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash(len(self.times))

    def at(self, time: np.ndarray) -> np.ndarray:
        """Outside its times, it holds the value at the nearer end."""
        if self.linear:
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    def between(self, first: float, last: float) -> tuple[float, float]:
        """The least and the most."""
        rows = slice(*np.searchsorted(self.times, [first, last], "right"))
        values = np.concatenate([self.at(np.array([first, last])), self.values[rows]])
        return values.min(), values.max()


@dataclass(frozen=True)
class Solution:
    """A continuous variable. It stands only in `lookup(time, solution)`, so it reads the time."""

    name: str


Expression = Number | Name | Call | SiteArray | Curve | Solution


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node of an expression, parents first."""
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.arguments))


def names(expression: Expression) -> set[str]:
    return {node.name for node in walk(expression) if isinstance(node, Name)}


def solved(expression: Expression) -> set[str]:
    """The continuous variables that an expression reads, once it is written out."""
    return {node.name for node in walk(expression) if isinstance(node, Solution)}


def functions(expression: Expression) -> set[str]:
    return {node.function for node in walk(expression) if isinstance(node, Call)}


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    """Replace names by expressions, once: the replacements are not searched in turn."""
    match expression:
        case Name(name):
            return replacements.get(name, expression)
        case Call(function, arguments):
            return Call(function, tuple(substitute(a, replacements) for a in arguments))
    return expression


def check_size(expression: Expression) -> None:
    """Refuse a tree too deep to recurse over, or too large to compile."""
    level, nodes = [expression], 0
    for _ in range(limits.EXPRESSION_DEPTH):
        level = [a for node in level if isinstance(node, Call) for a in node.arguments]
        if not level:
            return
        nodes += len(level)
        limits.require(nodes, limits.EXPRESSION_NODES, "or more terms in an expression")
    raise StudyError(f"the expression is nested too deeply; the limit is {limits.EXPRESSION_DEPTH}")


def unparse(expression: Expression) -> str:
    """Text that parses back to the same tree. A SiteArray has none, and shows as `<array>`."""
    return _text(expression, syntax.OR)


def _text(node: Expression, floor: int) -> str:
    text, level = _text_and_level(node)
    return text if level >= floor else f"({text})"


def _text_and_level(node: Expression) -> tuple[str, int]:
    match node:
        case Number(value):
            return repr(value).removesuffix(".0"), syntax.NEGATE if value < 0 else syntax.ATOM
        case NodeTest(name):
            return name, syntax.COMPARE
        case Name(name):
            needs_quotes = name in syntax.KEYWORDS or name.lower().endswith(".npy")
            return f"`{name}`" if needs_quotes else name, syntax.ATOM
        case Call("neg", (Number() as number,)):
            return f"-({unparse(number)})", syntax.NEGATE
        case Call("neg", (argument,)):
            return "-" + _text(argument, syntax.POWER), syntax.NEGATE
        case Call("lookup", (_, Solution(name))):
            return name, syntax.ATOM
        case Call("not", (argument,)):
            return "not " + _text(argument, syntax.NOT), syntax.NOT
        case Call("pow", (base, exponent)):
            return f"{_text(base, syntax.ATOM)}^{_text(exponent, syntax.NEGATE)}", syntax.POWER
        case Call(function, (first, *rest)) if function in syntax.SYMBOLS:
            symbol, level = syntax.SYMBOLS[function]
            # Without brackets, these would merge with the first argument into one node.
            merges = level == syntax.COMPARE or (
                function in FOLDS and isinstance(first, Call) and first.function == function
            )
            parts = [_text(first, level + merges), *(_text(a, level + 1) for a in rest)]
            return f" {symbol} ".join(parts), level
        case Call(function, arguments):
            return f"{function}({', '.join(map(unparse, arguments))})", syntax.ATOM
    return "<array>", syntax.ATOM
