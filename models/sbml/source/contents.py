"""What a file says, in plain dataclasses whose formulas still read SBML's own symbols."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import libsbml

from thetasweep.models import limits
from thetasweep.models.checks.consistency import AXES, DATASET_NAMES
from thetasweep.models.errors import StudyError, unknown
from thetasweep.models.expression.nodes import Call, Expression, Name, Number
from thetasweep.models.parsing.convert import to_float
from thetasweep.models.sbml.algebra import ONE, ZERO, call, divide, multiply
from thetasweep.models.sbml.source import bioscrape, units
from thetasweep.models.sbml.source.mathml import Translator
from thetasweep.models.sbml.source.refusals import label, within

MAX_EVENTS = 1_000

Sides = tuple[list[tuple[str, Expression]], list[tuple[str, Expression]]]


@dataclass(frozen=True)
class SpeciesElement:
    compartment: str
    concentration: bool  # what its symbol means in a formula; otherwise an amount
    amount: Expression | None  # at the start
    fixed: bool  # a boundary or constant species
    copies: float | None  # in one unit of its amount; None if the file does not say
    conversion: Expression  # from the extent of a reaction to its amount


@dataclass(frozen=True)
class ReactionElement:
    name: str
    reactants: list[tuple[str, Expression]]
    products: list[tuple[str, Expression]]
    reversible: bool
    delay: Expression | None = None
    later: Sides = ([], [])  # the reactants and products when the delay ends


@dataclass(frozen=True)
class EventElement:
    label: str
    trigger: Expression
    assignments: dict[str, Expression]
    at_start: bool
    persistent: bool
    values_from_trigger: bool
    priority: Expression | None
    delay: Expression | None


@dataclass
class Contents:
    # Every symbol's value at the start, unless a rule sets it; None where the file gives none.
    starts: dict[str, Expression | None] = field(default_factory=dict)
    rules: dict[str, Expression] = field(default_factory=dict)
    rates: dict[str, Expression] = field(default_factory=dict)  # of the symbols with a rate rule
    laws: dict[str, Expression] = field(default_factory=dict)  # by reaction
    litres: dict[str, float | None] = field(default_factory=dict)  # by compartment
    species: dict[str, SpeciesElement] = field(default_factory=dict)
    reactions: list[ReactionElement] = field(default_factory=list)
    events: list[EventElement] = field(default_factory=list)
    extent_copies: float | None = None


def read_contents(
    model: libsbml.Model, copies: float | None, placeholders: Collection[str]
) -> Contents:
    """`copies`, if given, replaces the file's units of substance."""
    limits.require(model.getNumSpecies(), limits.SPECIES, "species")
    limits.require(model.getNumReactions(), limits.REACTIONS, "reactions")
    limits.require(model.getNumParameters(), limits.PARAMETERS, "parameters")
    limits.require(model.getNumEvents(), MAX_EVENTS, "events")
    return _Reader(model, copies, placeholders).read()


def _value(is_set: bool, value: float) -> Expression | None:
    return Number(value) if is_set and not math.isnan(value) else None


def _references(reaction: libsbml.Reaction) -> list[libsbml.SpeciesReference]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class _Reader:
    def __init__(
        self, model: libsbml.Model, copies: float | None, placeholders: Collection[str]
    ) -> None:
        self.model, self.copies, self.placeholders = model, copies, placeholders
        self.translate = Translator(model)
        self.contents = Contents()
        self.assigned: dict[str, Expression] = {}
        self.species_ids = {species.getId() for species in model.getListOfSpecies()}
        self.names = self._names()
        for name in placeholders:
            if name not in self.species_ids:
                with within("sbml_placeholders"):
                    raise unknown("species", name, sorted(self.species_ids))

    def read(self) -> Contents:
        model, contents = self.model, self.contents
        for rule in sorted(model.getListOfRules(), key=libsbml.Rule.isRate):
            into = self.assigned if bioscrape.applies_only_at_start(rule) else contents.rules
            into = contents.rates if rule.isRate() else into
            self._define("rule", rule.getVariable(), rule.getMath(), into)
        for item in model.getListOfInitialAssignments():
            self._define("initial assignment", item.getSymbol(), item.getMath(), self.assigned)
        for item in model.getListOfCompartments():
            name = self._start(item.getId(), _value(item.isSetSize(), item.getSize()))
            contents.litres[name] = units.litres(model, item)
        for item in model.getListOfParameters():
            self._start(item.getId(), _value(item.isSetValue(), item.getValue()))
        for kind, items, read in (
            ("species", model.getListOfSpecies(), self._species),
            ("reaction", model.getListOfReactions(), self._reaction),
            ("event", model.getListOfEvents(), self._event),
        ):
            for item in items:
                with within(f"{kind} {label(item)}"):
                    read(item)
        if self.copies is None and any(s.conversion != ONE for s in contents.species.values()):
            contents.extent_copies = units.declared_copies(model, model.getExtentUnits())
        return contents

    def _names(self) -> dict[str, str]:
        """Our name for each id. It differs if the id would hide `time`, or clash in a dataset."""
        model = self.model
        reactions = list(model.getListOfReactions())
        names: dict[str, str] = {}
        for element in (
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *reactions,
            *(r for reaction in reactions for r in _references(reaction) if r.isSetId()),
        ):
            if element.getId() in names:
                raise StudyError(f"the id '{element.getId()}' is used twice")
            names[element.getId()] = element.getId()
        if "time" in names and "sbml/symbols/time" in model.toSBML():
            while names["time"] in ("time", *(names.keys() - {"time"})):
                names["time"] += "_"
        taken = set(DATASET_NAMES) - set(AXES)
        for rule in (r for r in model.getListOfRules() if r.isRate() and r.getVariable() in names):
            identifier = rule.getVariable()
            name = "v" * identifier.startswith("_") + identifier
            while name.casefold() in taken or (name != identifier and name in names.values()):
                name += "_"
            names[identifier] = name
            taken.add(name.casefold())
        return names

    def _name(self, identifier: str) -> str:
        if identifier in self.placeholders:
            raise StudyError(
                f"it uses '{identifier}', which therefore cannot be in sbml_placeholders"
            )
        if identifier not in self.names:
            raise unknown("id", identifier, self.names)
        return self.names[identifier]

    def _math(self, node: libsbml.ASTNode, local: Mapping[str, str] | None = None) -> Expression:
        formula = self.translate(node, lambda n: Name((local or {}).get(n) or self._name(n)))
        return self._without_inf(formula)

    def _math_of(self, element: libsbml.SBase | None) -> Expression | None:
        """The formula of an element that may be absent, or have none."""
        return None if element is None or not element.isSetMath() else self._math(element.getMath())

    def _without_inf(self, formula: Expression) -> Expression:
        """Where `inf` is one of the file's ids, infinity is written 1 / 0."""
        match formula if "inf" in self.names else None:
            case Number(math.inf):
                return divide(ONE, ZERO)
            case Call(function, arguments):
                return Call(function, tuple(map(self._without_inf, arguments)))
        return formula

    def _define(
        self, kind: str, identifier: str, node: libsbml.ASTNode | None, into: dict[str, Expression]
    ) -> None:
        if node is None:
            return
        with within(f"the {kind} for '{identifier}'"):
            name = self._name(identifier)
            if name in self.contents.rules or name in into:
                raise StudyError("another rule or initial assignment sets the same symbol")
            into[name] = self._math(node)

    def _start(self, identifier: str, value: Expression | None) -> str:
        name = self._name(identifier)
        if name not in self.contents.rules:
            self.contents.starts[name] = self.assigned.get(name, value and self._without_inf(value))
        return name

    def _species(self, species: libsbml.Species) -> None:
        if species.getId() in self.placeholders:
            return
        name, compartment = self._name(species.getId()), self._name(species.getCompartment())
        if compartment not in self.contents.litres:
            raise StudyError(f"'{compartment}' is not a compartment")
        point = self.model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble()
        concentration = not (species.getHasOnlySubstanceUnits() or point == 0)
        size = Name(compartment) if concentration else ONE
        value = self.assigned.get(name)
        amount = _value(species.isSetInitialAmount(), species.getInitialAmount())
        density = _value(species.isSetInitialConcentration(), species.getInitialConcentration())
        if value is not None:
            amount = multiply(value, size)
        elif amount is not None:
            value = divide(amount, size)
        elif density is not None:
            amount = multiply(density, Name(compartment))
            value = density if concentration else amount
        elif name not in self.contents.rules:
            raise StudyError("it has no initial amount, concentration or assignment")
        self._start(species.getId(), value)
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        unit = units.substance_unit(self.model, species)
        self.contents.species[name] = SpeciesElement(
            compartment,
            concentration,
            amount=None if name in self.contents.rules or name in self.contents.rates else amount,
            fixed=species.getBoundaryCondition() or species.getConstant(),
            copies=self.copies or units.declared_copies(self.model, unit),
            conversion=Name(self._name(factor)) if factor else ONE,
        )

    def _reaction(self, reaction: libsbml.Reaction) -> None:
        name, law = self._name(reaction.getId()), reaction.getKineticLaw()
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            local[parameter.getId()] = full = f"{name}.{parameter.getId()}"
            if full in self.contents.starts:
                raise StudyError(f"the local parameter '{parameter.getId()}' is given twice")
            value = _value(parameter.isSetValue(), parameter.getValue())
            self.contents.starts[full] = value and self._without_inf(value)
        self.contents.laws[name] = self._math(law.getMath(), local)
        reactants, products = (
            [self._term(r) for r in side if r.getSpecies() not in self.placeholders]
            for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        element = ReactionElement(name, reactants, products, reaction.getReversible())
        if settings := bioscrape.delay_settings(reaction):
            with within("its bioscrape delay"):
                lost, gained = (self._listed(settings.get(k)) for k in ("reactants", "products"))
                element = replace(element, delay=self._delay(settings, local), later=(lost, gained))
        self.contents.reactions.append(element)

    def _listed(self, text: str | None) -> list[tuple[str, Expression]]:
        listed = [s for s in (text or "").split(",") if s and s not in self.placeholders]
        for species in set(listed) - self.species_ids:
            raise unknown("species", species, sorted(self.species_ids))
        return [(self._name(species), ONE) for species in listed]

    def _delay(self, settings: Mapping[str, str], local: Mapping[str, str]) -> Expression | None:
        def argument(word: str) -> Expression:
            if word.isidentifier():
                return Name(local.get(word) or self._name(word))
            return Number(to_float(word))

        arguments = [argument(settings[key]) for key in bioscrape.DELAYS[settings["type"]]]
        match settings["type"]:
            case "gaussian":  # bioscrape takes a negative delay for none
                return call("max", call("normal", *arguments), ZERO)
            case "gamma":
                return call("gamma", *arguments)
        return arguments[0] if arguments else None

    def _term(self, reference: libsbml.SpeciesReference) -> tuple[str, Expression]:
        species = reference.getSpecies()
        if species not in self.species_ids:
            raise unknown("species", species, sorted(self.species_ids))
        number = _value(True, reference.getStoichiometry() / reference.getDenominator())
        if reference.isSetStoichiometryMath():
            number = self._math_of(reference.getStoichiometryMath())
        elif reference.isSetId():
            name = self._start(reference.getId(), number)
            if self.contents.starts.get(name, ONE) is not None:
                number = Name(name)
        if number is None:
            raise StudyError(f"the stoichiometry of '{species}' is not given")
        return self._name(species), number

    def _event(self, event: libsbml.Event) -> None:
        trigger, assignments = event.getTrigger(), {}
        for item in event.getListOfEventAssignments():
            name = self._name(item.getVariable())
            if name not in self.contents.starts or name in assignments:
                raise StudyError(f"it cannot set '{name}', which is already set in another way")
            if item.isSetMath():
                assignments[name] = self._math(item.getMath())
        for name, own in self.contents.species.items():  # a new volume leaves an amount as it is
            if name in self.contents.rates and own.concentration and own.compartment in assignments:
                amount = multiply(Name(name), Name(own.compartment))
                assignments.setdefault(name, divide(amount, assignments[own.compartment]))
        if trigger is None or not trigger.isSetMath() or not assignments:
            return  # SBML gives such an event no effect
        delay = self._math_of(event.getDelay())
        element = EventElement(
            f"event {label(event)}",
            self._math(trigger.getMath()),
            assignments,
            at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            values_from_trigger=event.getUseValuesFromTriggerTime(),
            priority=self._math_of(event.getPriority()),
            delay=None if delay == ZERO else delay,
        )
        self.contents.events.append(element)
