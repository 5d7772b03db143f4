"""The model's parameters, and every symbol's value at the start in terms of them."""

from collections.abc import Iterator

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Expression, Name, Number, names, substitute
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.sbml.algebra import ZERO
from thetasweep.models.sbml.source.contents import Contents
from thetasweep.models.sbml.source.mathml import TIME, Budget
from thetasweep.models.sbml.source.refusals import within


class Parameters:
    """Sizes, parameters and rules that never change stay symbolic, so that each can be swept."""

    def __init__(self, contents: Contents, volume: float | None) -> None:
        self.contents = contents
        self.budget = Budget()
        self.definitions: dict[str, Expression] = {}
        self.values: dict[str, float] = {}  # as the file has them
        self.set_by_events = {name for event in contents.events for name in event.assignments}
        self.time_names = {TIME.name} - {*contents.starts, *contents.rules, *contents.laws}
        self.changing = self._changing()
        self._starts: dict[str, Expression] = dict.fromkeys(self.time_names, ZERO)

        formulas = {**self._given(volume), **contents.rules, **contents.laws}
        reads = {name: names(formula) for name, formula in formulas.items()}
        roots = {name for name in formulas if name in contents.starts or name not in self.changing}
        roots.update(contents.litres.keys() & formulas.keys())
        order = in_order(reads, roots)
        for name in order:
            with within(f"the value of '{name}'"):
                self._add(name, self.start(formulas[name]))
        self.start_reads = {name: reads[name] for name in order}
        read_at_start = set(contents.litres).union(*self.start_reads.values())
        # A parameter follows those that it reads, and a starting value must not. So an event sets
        # a copy of such a parameter, and the laws read the copy.
        self.current = {name: name for name in self.definitions}
        for name in sorted(self.set_by_events & read_at_start & self.definitions.keys()):
            self.current[name] = self.define(f"{name}.now", Name(name)).name

    def start(self, formula: Expression) -> Expression:
        """A formula's value at time 0, in terms of parameters."""
        return self.budget.admit(substitute(formula, self._starts))

    def define(self, name: str, expression: Expression) -> Name:
        self.definitions[name] = expression
        self.values[name] = self.value(expression)
        return Name(name)

    def value(self, expression: Expression) -> float:
        if isinstance(expression, Number):
            return expression.value
        return float(evaluate(expression, self.values))

    def is_constant(self, expression: Expression) -> bool:
        """Whether one of our own expressions keeps its value throughout a run."""
        return all(
            name in self.definitions and name.removesuffix(".now") not in self.set_by_events
            for name in names(expression)
        )

    def _add(self, name: str, start: Expression) -> None:
        contents = self.contents
        is_formula = name in contents.laws or (name in contents.rules and name in self.changing)
        if is_formula or name in contents.species or name in contents.rates:
            self._starts[name] = start
        else:
            self.define(name, start)

    def _changing(self) -> set[str]:
        """The symbols that are not parameters of fixed value."""
        contents = self.contents
        changing = {*self.time_names, *contents.species, *contents.laws, *self.set_by_events}
        changing.update(contents.rates)
        reads = {name: names(rule) for name, rule in contents.rules.items()}
        for name in in_order(reads):
            if not changing.isdisjoint(reads[name]):
                changing.add(name)
        return changing

    def _given(self, volume: float | None) -> dict[str, Expression]:
        """The starting values. A symbol may lack one only if nothing needs it."""
        contents = self.contents
        given = {name: start for name, start in contents.starts.items() if start is not None}
        needed = self.set_by_events.union(contents.rates, *map(names, _formulas(contents)))
        for name in sorted(needed & contents.starts.keys() - given.keys()):
            if name not in contents.litres:
                raise StudyError(f"the parameter '{name}' has no value")
            litres = contents.litres[name]
            if not litres or len(contents.litres) > 1:
                raise StudyError(f"the compartment '{name}' has no size: give it one in the file")
            if volume is None:
                raise StudyError(
                    f"the compartment '{name}' has no size: set sbml_volume, in litres"
                )
            given[name] = Number(volume / litres)
        return given


def _formulas(contents: Contents) -> Iterator[Expression]:
    yield from (start for start in contents.starts.values() if start is not None)
    yield from contents.rules.values()
    yield from contents.rates.values()
    yield from contents.laws.values()
    for species in contents.species.values():
        yield species.conversion
        if species.concentration:
            yield Name(species.compartment)
        if species.amount is not None:
            yield species.amount
    yield from (reaction.delay for reaction in contents.reactions if reaction.delay)
    for event in contents.events:
        yield from filter(None, (event.trigger, event.delay))
        yield from event.assignments.values()
