"""Numbers that fix a dataset's shape, which a file may give as expressions of fixed parameters."""

from collections.abc import Collection, Mapping
from typing import Any

from thetasweep.models.errors import StudyError, shown, under, unknown
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import DRAWS, SPATIAL
from thetasweep.models.expression.nodes import Expression, SiteArray, functions, names, walk
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.parsing.convert import to_expression, to_float
from thetasweep.models.parsing.dates import is_date


class Constants:
    """Evaluates such expressions, and notes which parameters they read."""

    def __init__(
        self, parameters: Mapping[str, Expression], varied: Collection[str], spacing: Any
    ) -> None:
        with under("lattice", "spacing"):
            self.definitions = {"h": to_expression(spacing), **parameters}
        self.reads = {name: names(value) for name, value in self.definitions.items()}
        self.varied = varied
        self.used: dict[str, str] = {}  # each parameter that was read, and a key that read it

    def resolve(self, table: Any, key: str, *within: str) -> None:
        """Replace the expressions under a dotted key of the table by their values, in place."""
        first, _, rest = key.partition(".")
        if isinstance(table, dict) and first in table:
            if rest:
                self.resolve(table[first], rest, *within, first)
            else:
                with under(*within, first):
                    table[first] = self.values(table[first], ".".join((*within, first)))

    def values(self, value: Any, key: str) -> Any:
        if isinstance(value, str) and not is_date(value):
            return to_float(self.evaluate(parse_expression(value), key))
        if isinstance(value, list | tuple):
            return [self.values(v, key) if isinstance(v, str) else v for v in value]
        if isinstance(value, dict):
            return {k: v if k == "scale" else self.values(v, key) for k, v in value.items()}
        return value

    def evaluate(self, expression: Expression, key: str) -> Any:
        values: dict[str, Any] = {}
        for name, definition in self.definitions_of(expression).items():
            values[name] = self._value(definition, values)
            self.used.setdefault(name, key)
        return self._value(expression, values)

    def definitions_of(self, expression: Expression) -> dict[str, Expression]:
        """The definitions that an expression needs, dependencies first."""
        return {name: self.definitions[name] for name in in_order(self.reads, names(expression))}

    def _value(self, expression: Expression, values: dict[str, Any]) -> Any:
        for name in sorted(names(expression)):
            if name in self.varied:
                raise StudyError(f"must be fixed, but reads {name!r}, which changes with [vary]")
            if name not in values and name != "pi":
                raise unknown("parameter", name, self.definitions)
        if called := functions(expression) & {"sum", *DRAWS, *SPATIAL}:
            raise StudyError(f"must be fixed, so it cannot use {shown(min(called))}")
        if any(isinstance(node, SiteArray) for node in walk(expression)):
            raise StudyError("expected one value, not an array")
        return evaluate(expression, values)
