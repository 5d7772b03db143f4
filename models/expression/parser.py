"""Text to expression trees."""

import math
import re
from typing import NamedTuple

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, suggestion
from thetasweep.models.expression import syntax
from thetasweep.models.expression.functions import ARITY, COMPARISONS, FOLDS
from thetasweep.models.expression.nodes import Call, Expression, Name, NodeTest, Number, check_size
from thetasweep.models.names import NAME, normalise

_FUNCTIONS = [name for name in ARITY if name not in (*syntax.SYMBOLS, "neg", "not")]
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
_TEXT = r""""[^"]*"|'[^']*'|“[^“”"]*”|‘[^‘’"]*’"""
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|`(?P<quoted>{NAME})`|(?P<text>{_TEXT})|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_DATE = re.compile(r"(?<![\w.])(1[5-9]|2[01])\d\d-(0\d|1[0-2])-[0-3]\d(?![\d.])")
_ADVICE = {
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not'",
    "text": 'text can only name a node of a graph, as in name == "Ayr"',
    "[": "write a species' name with no brackets, and group with ( )",
}
_COMMA_ADVICE = "write numbers with a decimal point and no comma, as in 0.5 or 1000"


class _Token(NamedTuple):
    kind: str  # "number", "name", "text", "end", or the operator or keyword itself
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        word = match[kind]
        if kind == "symbol" or (kind == "name" and word in syntax.KEYWORDS):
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

    def expression(self, floor: int = syntax.OR) -> Expression:
        """Read on for as long as the operators bind at least as tightly as `floor`."""
        self.depth += 1
        # A level of the tree takes two calls at most: one for its operator, one for its brackets.
        if self.depth > 2 * limits.EXPRESSION_DEPTH:
            raise self.error(f"it is nested too deeply; the limit is {limits.EXPRESSION_DEPTH}")
        left = self.operand(floor)
        while self.next.kind in syntax.INFIX and syntax.INFIX[self.next.kind][1] >= floor:
            left = self.operation(left)
        self.depth -= 1
        return left

    def operation(self, left: Expression) -> Expression:
        symbol = self.next.kind
        function, level = syntax.INFIX[symbol]
        if level == syntax.COMPARE:
            return self.comparisons(left)
        arguments = [left]
        while (function in FOLDS or len(arguments) == 1) and self.take(symbol):
            arguments.append(self.expression(syntax.NEGATE if level == syntax.POWER else level + 1))
        return Call(function, tuple(arguments))

    def comparisons(self, left: Expression) -> Expression:
        """`a < b < c` means `a < b and b < c`, as in mathematics."""
        links: list[Expression] = []
        while syntax.INFIX.get(self.next.kind, ("",))[0] in COMPARISONS:
            function = syntax.INFIX[self.pending.pop().kind][0]
            right = self.expression(syntax.ADD)
            links.append(Call(function, (left, right)))
            left = right
        return links[0] if len(links) == 1 else Call("and", tuple(links))

    def operand(self, floor: int) -> Expression:
        token = self.next
        if floor <= syntax.NOT and self.take("not"):
            return Call("not", (self.expression(syntax.NOT),))
        if floor <= syntax.COMPARE and (test := self.node_test()):
            return test
        if self.take("+"):
            return self.expression(syntax.NEGATE)
        if self.take("-"):
            literal = self.next.kind in ("number", "inf")
            value = self.expression(syntax.NEGATE)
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

    def node_test(self) -> Expression | None:
        """`name == "Ayr"` or `name != "Ayr"`, either way round."""
        if len(self.pending) < 4 or self.pending[-2].kind not in ("==", "!="):
            return None
        name, text = sorted((self.pending[-1], self.pending[-3]))
        if (name.kind, name.text, text.kind) != ("name", "name", "text"):
            return None
        test, is_equal = NodeTest.of(text.text[1:-1].strip()), self.pending[-2].kind == "=="
        del self.pending[-3:]
        if self.next.kind in syntax.INFIX and syntax.INFIX[self.next.kind][1] >= syntax.COMPARE:
            raise self.error(f"put brackets round {test}")
        return test if is_equal else Call("not", (test,))

    def call(self, function: str) -> Expression:
        function = "neighbours" if function == "neighbors" else function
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
    if date := _DATE.search(re.sub(_TEXT, "", text)):
        raise parser.error(
            f"{date[0]} would be a subtraction. Only run.origin, run.times and an event's `at` "
            "take dates; elsewhere, give the days since run.origin"
        )
    expression = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    check_size(expression)
    return expression
