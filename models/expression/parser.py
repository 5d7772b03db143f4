"""Text to expression trees and back."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, suggestion
from thetasweep.models.expression.functions import ARITY, COMPARISONS, FOLDS
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, check_size
from thetasweep.models.names import NAME, normalise

_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _NEGATE, _POWER, _ATOM = range(9)
_INFIX = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    "<": ("lt", _COMPARE),
    "<=": ("le", _COMPARE),
    ">": ("gt", _COMPARE),
    ">=": ("ge", _COMPARE),
    "==": ("eq", _COMPARE),
    "!=": ("ne", _COMPARE),
    "+": ("add", _ADD),
    "-": ("sub", _ADD),
    "*": ("mul", _MULTIPLY),
    "/": ("div", _MULTIPLY),
    "%": ("mod", _MULTIPLY),
    "^": ("pow", _POWER),
}
_SYMBOLS = {function: (symbol, level) for symbol, (function, level) in _INFIX.items()}
_FUNCTIONS = [name for name in ARITY if name not in (*_SYMBOLS, "neg", "not")]
_KEYWORDS = ("and", "or", "not", "inf")
_SPELLINGS = {
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    "**": "^",
    "÷": "/",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "∞": "inf",
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|`(?P<quoted>{NAME})`|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_ADVICE = {
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not'",
    "[": "write a species' name with no brackets, and group with ( )",
}
_COMMA_ADVICE = "write numbers with a decimal point and no comma, as in 0.5 or 1000"


class _Token(NamedTuple):
    kind: str  # "number", "name", "end", or the operator or keyword itself
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        word = match[kind]
        if kind == "symbol" or (kind == "name" and word in _KEYWORDS):
            kind = _SPELLINGS.get(word, word)
        tokens.append(_Token("name" if kind == "quoted" else kind, word, match.start()))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing. `depth` counts the calls of `expression` that are under way."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.pending = _tokens(text)[::-1]
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def take(self, kind: str) -> bool:
        found = self.next.kind == kind
        if found:
            self.pending.pop()
        return found

    def error(self, cause: str) -> StudyError:
        return StudyError(f"cannot read {shown(self.text)}: {cause}")

    def unexpected(self, wanted: str) -> StudyError:
        kind, text, start = self.next
        if kind == "end":
            return self.error(f"it ends where {wanted} should follow")
        advice = _ADVICE.get(kind, f"expected {wanted}")
        if re.search(r"[0-9][,'’\s][0-9]", self.text[max(start - 2, 0) : start + 2]):
            advice = _COMMA_ADVICE
        elif kind in ("name", "number", "("):
            advice = "an operator is missing before it; write a product with *, and no units"
        return self.error(f"unexpected {shown(text)} at character {start + 1}; {advice}")

    def expression(self, floor: int = _OR) -> Expression:
        """Read on for as long as the operators bind at least as tightly as `floor`."""
        self.depth += 1
        # A level of the tree takes two calls at most: one for its operator, one for its brackets.
        if self.depth > 2 * limits.EXPRESSION_DEPTH:
            raise self.error(f"it is nested too deeply; the limit is {limits.EXPRESSION_DEPTH}")
        left = self.operand(floor)
        while self.next.kind in _INFIX and _INFIX[self.next.kind][1] >= floor:
            left = self.operation(left)
        self.depth -= 1
        return left

    def operation(self, left: Expression) -> Expression:
        symbol = self.next.kind
        function, level = _INFIX[symbol]
        if level == _COMPARE:
            return self.comparisons(left)
        arguments = [left]
        while (function in FOLDS or len(arguments) == 1) and self.take(symbol):
            arguments.append(self.expression(_NEGATE if level == _POWER else level + 1))
        return Call(function, tuple(arguments))

    def comparisons(self, left: Expression) -> Expression:
        """`a < b < c` means `a < b and b < c`, as in mathematics."""
        links: list[Expression] = []
        while _INFIX.get(self.next.kind, ("",))[0] in COMPARISONS:
            function = _INFIX[self.pending.pop().kind][0]
            right = self.expression(_ADD)
            links.append(Call(function, (left, right)))
            left = right
        return links[0] if len(links) == 1 else Call("and", tuple(links))

    def operand(self, floor: int) -> Expression:
        token = self.next
        if floor <= _NOT and self.take("not"):
            return Call("not", (self.expression(_NOT),))
        if self.take("+"):
            return self.expression(_NEGATE)
        if self.take("-"):
            literal = self.next.kind in ("number", "inf")
            value = self.expression(_NEGATE)
            if literal and isinstance(value, Number):
                return Number(-value.value)
            return Call("neg", (value,))
        if self.take("inf"):
            return Number(math.inf)
        if self.take("number"):
            number = float(token.text.replace("−", "-"))
            if math.isinf(number):
                raise self.error(f"{shown(token.text)} is too large a number")
            return Number(number)
        if self.take("name"):
            return self.call(token.text) if self.take("(") else Name(token.text)
        if self.take("("):
            inner = self.expression()
            if not self.take(")"):
                raise self.unexpected("')'")
            return inner
        raise self.unexpected("a number, a name or '('")

    def call(self, function: str) -> Expression:
        if function not in _FUNCTIONS:
            advice = suggestion("log" if function == "ln" else function, _FUNCTIONS)
            advice = "; write a power with ^" if function == "pow" else advice
            raise self.error(f"unknown function {shown(function)}{advice}")
        arguments = [self.expression()]
        while self.take(","):
            arguments.append(self.expression())
        if not self.take(")"):
            raise self.unexpected("')'")
        wanted, given = ARITY[function], len(arguments)
        if given < wanted or (given > wanted and function not in FOLDS):
            count = f"{wanted} or more" if function in FOLDS else str(wanted)
            cause = f"{function} takes {count} argument{'s' * (wanted > 1)}, not {given}"
            comma = given > wanted and re.search("[0-9],[0-9]", self.text)
            raise self.error(f"{cause}; {_COMMA_ADVICE}" if comma else cause)
        return Call(function, tuple(arguments))


def parse_expression(text: str) -> Expression:
    """The tree that `text` spells, or a StudyError. Its names are not looked up."""
    limits.require(len(text), limits.EXPRESSION_CHARACTERS, "characters in an expression")
    parser = _Parser(normalise(text))
    expression = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    check_size(expression)
    return expression


def unparse(expression: Expression) -> str:
    """Text that parses back to the same tree. A SiteArray has none, and shows as `<array>`."""
    return _text(expression, _OR)


def _text(node: Expression, floor: int) -> str:
    text, level = _text_and_level(node)
    return text if level >= floor else f"({text})"


def _text_and_level(node: Expression) -> tuple[str, int]:
    match node:
        case Number(value):
            return repr(value).removesuffix(".0"), _NEGATE if value < 0 else _ATOM
        case Name(name):
            return f"`{name}`" if name in _KEYWORDS or name.lower().endswith(
                ".npy"
            ) else name, _ATOM
        case Call("neg", (Number() as number,)):
            return f"-({unparse(number)})", _NEGATE
        case Call("neg", (argument,)):
            return "-" + _text(argument, _POWER), _NEGATE
        case Call("not", (argument,)):
            return "not " + _text(argument, _NOT), _NOT
        case Call("pow", (base, exponent)):
            return f"{_text(base, _ATOM)}^{_text(exponent, _NEGATE)}", _POWER
        case Call(function, (first, *rest)) if function in _SYMBOLS:
            symbol, level = _SYMBOLS[function]
            # Without brackets, these would merge with the first argument into one node.
            merges = level == _COMPARE or (
                function in FOLDS and isinstance(first, Call) and first.function == function
            )
            parts = [_text(first, level + merges), *(_text(a, level + 1) for a in rest)]
            return f" {symbol} ".join(parts), level
        case Call(function, arguments):
            return f"{function}({', '.join(map(unparse, arguments))})", _ATOM
    return "<array>", _ATOM
