"""Triggers that read the time. Where their moments are fixed, they become timed events."""

from itertools import count

from thetasweep.models.description.event import Event
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.functions import COMPARISONS
from thetasweep.models.expression.nodes import Call, Expression, Number, names, substitute
from thetasweep.models.sbml.algebra import ONE, ZERO, Product, add, call, signed_terms
from thetasweep.models.sbml.source.mathml import TIME
from thetasweep.models.sbml.translation.parameters import Parameters

NEVER = Number(1e300)

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_NEGATED = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class TimeTriggers:
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._passed: dict[Expression, list[str]] = {}  # hidden parameters, by their moment
        self._numbers = count(1)

    def switches(self) -> list[Event]:
        """The events that set the hidden parameters.

        Those of one moment are set together, or a trigger could change twice between them.
        """
        return [
            Event(dict.fromkeys(passed, ONE), at=call("max", moment, ZERO))
            for moment, passed in self._passed.items()
        ]

    def reads_time(self, expression: Expression) -> bool:
        return not self._parameters.time_names.isdisjoint(names(expression))

    def moment(self, trigger: Expression, at_start: bool) -> Expression | None:
        """When a trigger fires, if it holds in one interval of time and reads no state."""
        opens: list[Expression] = []
        closes: list[tuple[str, Expression]] = []
        conditions: list[Expression] = []
        for part in _conjuncts(trigger):
            if self._parameters.is_constant(part):
                conditions.append(part)
                continue
            comparison = self._solved(part)
            if comparison is None or comparison[0] == "ne":
                return None
            function, moment = comparison
            if function in ("ge", "gt", "eq"):
                opens.append(moment)
            if function in ("le", "lt", "eq"):
                closes.append(("lt" if function == "lt" else "le", moment))
        opening = joined("max", opens, NEVER)
        conditions += [call("ge", opening, ZERO), *(call(f, opening, end) for f, end in closes)]
        holds_at_start = substitute(trigger, dict.fromkeys(self._parameters.time_names, ZERO))
        later = call("if", joined("and", conditions), opening, NEVER)
        at = call("if", holds_at_start, ZERO if at_start else NEVER, later)
        return at if names(at) else Number(self._parameters.value(at))

    def switched(self, trigger: Expression, at_start: bool) -> Expression:
        """The trigger with a hidden parameter in place of each comparison with the time.

        If some comparison has no fixed moment, the trigger goes on reading the time.
        """
        is_fixed = self._is_fixed(trigger)
        return self._switch(trigger) if is_fixed else self.unswitched(trigger, at_start)

    def unswitched(self, node: Expression, at_start: bool) -> Expression:
        """The trigger, still reading the time, but with `time > x` true from x itself."""
        match node:
            case Call("and" | "or" as function, arguments):
                return call(function, *(self.unswitched(part, at_start) for part in arguments))
            case Call("gt", (time, moment)) | Call("lt", (moment, time)) if (
                time == TIME and self.reads_time(time)
            ):
                reached = call("ge", time, moment)
                if at_start:
                    return reached
                return call("or", node, call("and", reached, call("gt", time, ZERO)))
        return node

    def _is_fixed(self, node: Expression) -> bool:
        if (comparison := self._solved(node)) and comparison[0] not in ("eq", "ne"):
            return True
        if isinstance(node, Call):
            return all(map(self._is_fixed, node.arguments))
        return not self.reads_time(node)

    def _switch(self, node: Expression) -> Expression:
        if not isinstance(node, Call):
            return node
        node = call(node.function, *map(self._switch, node.arguments))
        comparison = self._solved(node)
        if comparison is None or comparison[0] in ("eq", "ne"):
            return node
        function, moment = comparison
        after = function in ("ge", "gt")
        at_start = call(function if after else _NEGATED[function], ZERO, moment)
        passed = self._parameters.define(f"events.clock.passed_{next(self._numbers)}", at_start)
        self._passed.setdefault(moment, []).append(passed.name)
        return passed if after else call("not", passed)

    def _solved(self, node: Expression) -> tuple[str, Expression] | None:
        """A comparison that is linear in the time, as `time <function> moment`."""
        match node:
            case Call("not", (argument,)) if inner := self._solved(argument):
                return _NEGATED[inner[0]], inner[1]
            case Call(function, (left, right)) if function in COMPARISONS:
                if self.reads_time(left):
                    return self._isolate(function, left, right)
                if self.reads_time(right):
                    return self._isolate(_MIRRORED[function], right, left)
        return None

    def _isolate(
        self, function: str, left: Expression, right: Expression
    ) -> tuple[str, Expression] | None:
        if not self._parameters.is_constant(right):
            return None
        if left == TIME:
            return function, right
        plus, minus = signed_terms(left)
        timed = [term for term in (*plus, *minus) if self.reads_time(term)]
        if len(timed) != 1:
            return None
        if timed[0] in minus:
            function, right, plus, minus = _MIRRORED[function], call("neg", right), minus, plus
        if len(plus) + len(minus) > 1 or timed[0] != left:
            others = [call("neg", term) for term in plus if term != timed[0]]
            return self._isolate(function, timed[0], add(right, *minus, *others))
        product = Product.of(left)
        inner = [factor for factor in product.above if self.reads_time(factor)]
        if len(inner) != 1 or inner[0] == left:
            return None
        slope = Product(tuple(f for f in product.above if f != inner[0]), product.below)
        factor = slope.expression()
        if not (self._parameters.is_constant(factor) and self._parameters.value(factor) > 0):
            return None
        moment = Product((right, *slope.below), slope.above).expression()
        return self._isolate(function, inner[0], moment)


def _conjuncts(expression: Expression) -> list[Expression]:
    if isinstance(expression, Call) and expression.function == "and":
        return [part for argument in expression.arguments for part in _conjuncts(argument)]
    return [expression]
