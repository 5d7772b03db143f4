"""Small SBML files for tests, written as text so that they can also be wrong."""

import libsbml
import numpy as np

from thetasweep.models.description.model import parameter_values
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.parsing.equation import parse_equation

AVOGADRO = 6.02214076e23


def math(formula):
    node = libsbml.parseL3Formula(formula)
    assert node is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(node).partition("?>")[2]


def tag(element, content="", /, **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{element}{written}>{content}</{element}>\n"


def listed(name, items):
    return tag(f"listOf{name}", "".join(items)) if items else ""


def species(name, amount=None, *, concentration=None, **attributes):
    """Its symbol means an amount, unless it starts from a concentration."""
    defaults = {
        "compartment": "cell",
        "hasOnlySubstanceUnits": concentration is None,
        "boundaryCondition": False,
        "constant": False,
    }
    start = {"initialAmount": amount, "initialConcentration": concentration}
    return tag("species", id=name, **start, **(defaults | attributes))


def reaction(equation, law, *, id="r", local=None, fast=False, sides=None):
    reactants, products, reversible = parse_equation(equation)
    sides = sides or "".join(
        listed(
            side,
            [tag("speciesReference", species=s, stoichiometry=n, constant=True) for s, n in terms],
        )
        for side, terms in (("Reactants", reactants.items()), ("Products", products.items()))
    )
    values = [tag("localParameter", id=k, value=v) for k, v in (local or {}).items()]
    kinetics = tag("kineticLaw", math(law) + listed("LocalParameters", values)) if law else ""
    return tag("reaction", sides + kinetics, id=id, reversible=reversible, fast=fast)


def event(
    trigger, sets, *, id="e", initial=False, persistent=True, early=True, priority=None, delay=None
):
    parts = [tag("trigger", math(trigger), initialValue=initial, persistent=persistent)]
    parts += [tag(k, math(v)) for k, v in (("priority", priority), ("delay", delay)) if v]
    assignments = [tag("eventAssignment", math(str(v)), variable=k) for k, v in sets.items()]
    content = "".join(parts) + listed("EventAssignments", assignments)
    return tag("event", content, id=id, useValuesFromTriggerTime=early)


def unit(name, kind, *, scale=0, exponent=1, multiplier=1):
    part = tag("unit", kind=kind, scale=scale, exponent=exponent, multiplier=multiplier)
    return tag("unitDefinition", listed("Units", [part]), id=name)


def document(
    amounts,
    reactions=(),
    *,
    parameters=None,
    compartments=None,
    functions=None,
    assignments=None,
    rules=None,
    events=(),
    units=(),
    extra="",
    version=1,
    **attributes,
):
    """Level 3. `amounts` maps species to their copies, or lists `species` elements."""
    if isinstance(amounts, dict):
        amounts = [species(name, amount) for name, amount in amounts.items()]
    sizes = [
        tag("compartment", id=name, size=size, spatialDimensions=3, constant=False)
        for name, size in (compartments or {"cell": 1}).items()
    ]
    lists = {
        "FunctionDefinitions": [
            tag("functionDefinition", math(v), id=k) for k, v in (functions or {}).items()
        ],
        "UnitDefinitions": units,
        "Compartments": sizes,
        "Species": amounts,
        "Parameters": [
            tag("parameter", id=k, value=v, constant=False) for k, v in (parameters or {}).items()
        ],
        "InitialAssignments": [
            tag("initialAssignment", math(v), symbol=k) for k, v in (assignments or {}).items()
        ],
        "Rules": [tag("assignmentRule", math(v), variable=k) for k, v in (rules or {}).items()],
        "Reactions": reactions,
        "Events": events,
    }
    content = "".join(listed(name, items) for name, items in lists.items()) + extra
    model = tag("model", content, **({"substanceUnits": "item"} | attributes))
    namespace = f"http://www.sbml.org/sbml/level3/version{version}/core"
    text = tag("sbml", model, xmlns=namespace, level=3, version=version)
    text = text.replace(' fast="false"', "") if version == 2 else text
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + text


def value(model, expression, **values):
    """An expression of a model, with these counts and with these parameters overridden."""
    swept = {name: v for name, v in values.items() if name in model.parameters}
    return evaluate(expression, {**values, **parameter_values(model, swept)})[()]


def starts(model, **overrides):
    return {s.name: value(model, s.total or s.initial, **overrides) for s in model.species}


def propensities(model, **values):
    """What each reaction's law gives in one site."""

    def one(reaction):
        if reaction.rate is None:
            return value(model, reaction.propensity, **values)
        falling = [values[s] - k for s, n in reaction.reactants.items() for k in range(n)]
        return value(model, reaction.rate, **values) * np.prod(falling, dtype=float)

    return [one(reaction) for reaction in model.reactions]
