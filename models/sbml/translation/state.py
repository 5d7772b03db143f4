"""Species as counts, and what each of the file's symbols means during a run."""

import math

from thetasweep.models import limits
from thetasweep.models.description.continuous import Continuous
from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Expression, Name, Number, names, substitute
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.process.rounding import nearest
from thetasweep.models.sbml.algebra import ONE, ZERO, call, divide, multiply
from thetasweep.models.sbml.source.refusals import within
from thetasweep.models.sbml.source.units import SET_UNITS
from thetasweep.models.sbml.translation.parameters import Parameters
from thetasweep.models.sbml.translation.scale import Scale


def is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) <= 1e-9 * abs(value)


class State:
    """In the expressions made here, a counted species stands for copies in the file's volume.

    `Scale` turns them into expressions of a site.
    """

    def __init__(self, parameters: Parameters, scale: Scale) -> None:
        self.parameters, self.scale = parameters, scale
        self.contents = contents = parameters.contents
        self.starts = {  # in the simulated volume
            name: self._simulated(name, parameters.start(species.amount))
            for name, species in contents.species.items()
            if species.amount is not None
        }
        self.ordinary = {name for name in self.starts if not contents.species[name].fixed}
        self.counted = {name for name in self.starts if name in self.ordinary or self._fits(name)}
        self._now: dict[str, Expression] = {k: Name(v) for k, v in parameters.current.items()}

        self._now |= {name: Name(name) for name in contents.rates}
        formulas = {**contents.rules, **contents.laws}
        reads = {name: names(formulas[name]) for name in formulas if name not in self._now}
        reads.update({name: names(self.size(name)) for name in self.starts})
        for name in in_order(reads):
            with within(f"{'reaction' if name in contents.laws else 'the value of'} '{name}'"):
                formula = formulas.get(name)
                self._now[name] = self.now(formula) if formula else self._symbol(name)

    def now(self, formula: Expression) -> Expression:
        """One of the file's formulas, with its rules written out."""
        return self.parameters.budget.admit(substitute(formula, self._now))

    def law(self, reaction: str) -> Expression:
        return self._now[reaction]

    def unit(self, species: str) -> float:
        """The copies in one unit of a species' amount."""
        return self.contents.species[species].copies or 1.0

    def site_copies(self, species: str, value: Expression) -> Expression:
        """The copies in one site, where the species' symbol has this value."""
        factor = self.unit(species) * self.scale.share
        amount = multiply(value, self.now(self.size(species)))
        if isinstance(amount, Number):
            return Number(amount.value * factor)
        return self.scale.local(multiply(amount, Number(factor)), self.counted)

    def species(self) -> tuple[Species, ...]:
        return tuple(self._species(name) for name in self.starts if name in self.counted)

    def continuous(self) -> dict[str, Continuous]:
        """In the file's own units."""
        variables = {}
        for name, rate in self.contents.rates.items():
            with within(f"the rate rule for '{name}'"):
                local = self.scale.local(self.now(rate), self.counted)
                variables[name] = Continuous(local, self.parameters.start(Name(name)))
        return variables

    def derived(self) -> dict[str, Expression]:
        """What is recorded as a float: species in copies, and the rest in the file's units."""
        contents = self.contents
        derived = {
            name: self.site_copies(name, self._now[name])
            for name in contents.species
            if name not in self.counted and name not in contents.rates
        }
        for name in contents.rules:
            if name in self.parameters.changing and name not in contents.species:
                derived[name] = self.scale.local(self._now[name], self.counted)
        return derived

    def size(self, name: str) -> Expression:
        species = self.contents.species[name]
        return Name(species.compartment) if species.concentration else ONE

    def _simulated(self, name: str, amount: Expression) -> Expression:
        factor = self.unit(name) * self.scale.size
        if isinstance(amount, Number):
            copies = amount.value * factor
            return ZERO if -0.5 <= copies < 0 else Number(copies)
        return multiply(amount, Number(factor))

    def _in_site(self, name: str) -> Expression:
        start, sites = self.starts[name], self.scale.sites
        if isinstance(start, Number):
            return Number(start.value / sites)
        return divide(start, Number(float(sites)))

    def _fits(self, name: str) -> bool:
        """Whether a count can hold every value that a fixed species takes."""
        values = [self.parameters.value(self._in_site(name))]
        for event in self.contents.events if name in self.parameters.set_by_events else ():
            match event.assignments.get(name, ZERO):
                case Number(value) if value == 0 or self.size(name) == ONE:
                    values.append(value * self.unit(name) * self.scale.share)
                case _:
                    return False
        if name in self.parameters.set_by_events and not isinstance(self.starts[name], Number):
            return False
        return all(is_whole(value) and 0 <= value <= limits.COPIES for value in values)

    def _symbol(self, name: str) -> Expression:
        """What a species' symbol means. A fixed species that no count can hold is a parameter."""
        parameters = self.parameters
        if name not in self.counted:
            size, volume = self.now(self.size(name)), parameters.start(self.size(name))
            given = parameters.define(name, parameters.start(Name(name)))
            if parameters.is_constant(size):
                return given
            if name in parameters.set_by_events:
                raise StudyError(
                    "an event cannot set a boundary concentration in a changing volume"
                )
            return divide(multiply(given, volume), size)  # its amount stays as it began
        copies: Expression = Name(name)
        if name not in self.ordinary and not isinstance(true := self._in_site(name), Number):
            # A sweep may start it at a fraction of a copy, which the laws must still see.
            rest = divide(call("sub", true, nearest(true)), Number(self.scale.share))
            remainder = parameters.define(f"{name}.remainder", rest)
            copies = call("max", call("add", copies, remainder), ZERO)
        return divide(copies, multiply(Number(self.unit(name)), self.now(self.size(name))))

    def _species(self, name: str) -> Species:
        if self.scale.divided and name in self.ordinary:
            return Species(name, total=self.starts[name])
        return Species(name, initial=self._in_site(name))


def start_problem(state: State, stated: bool) -> str | None:
    """Why the starting counts cannot be meant. `stated` says that the study gave the unit."""
    elements = state.contents.species
    copies = {name: state.parameters.value(start) for name, start in state.starts.items()}
    for name, value in copies.items():
        if not -0.5 <= value < math.inf:
            raise StudyError(f"the species '{name}' starts at {value:g} copies")
    copies = {name: value for name, value in copies.items() if name in state.ordinary and value > 0}
    for name, value in copies.items():
        if elements[name].copies is None and not is_whole(value / state.scale.size):
            raise StudyError(
                f"the file gives no unit for '{name}', and {value / state.scale.size:g} is not a "
                f"whole number of copies: {SET_UNITS}; for concentrations, also set sbml_volume, "
                "in litres"
            )
    if not copies:
        return None
    most = max(copies, key=copies.__getitem__)
    if copies[most] > limits.COPIES * state.scale.sites:
        return (
            f"'{most}' would start at {copies[most]:.3g} copies, and a site holds at most "
            f"{limits.COPIES:,}"
        )
    if copies[most] < 0.5 and not (stated and state.unit(most) * state.scale.size == 1):
        return f"every species would start at 0 copies ('{most}' has the most, {copies[most]:.3g})"
    return None
