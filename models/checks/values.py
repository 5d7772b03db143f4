"""Checks of every value that can be known before running, at each point and in each site."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from thetasweep.models import limits
from thetasweep.models.checks.checker import EVERYWHERE, NUMBER, Checker, Constraint, both, negation
from thetasweep.models.checks.confinement import check_products, refuse_shells
from thetasweep.models.checks.consistency import conditions, study_uses
from thetasweep.models.checks.scope import reaction_key
from thetasweep.models.description.event import Event, Repeat
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.functions import DRAWS, OBSERVATIONS
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.process.movement import movements
from thetasweep.models.process.requirements import of_drift

_FINITE = Constraint(np.isfinite, "be finite")
_THRESHOLD = Constraint(lambda v: v >= 0, "be 0 or more")
_AMOUNT = Constraint(lambda v: (v >= 0) & (v < math.inf), "be finite and not negative")
_POSITIVE = Constraint(lambda v: (v > 0) & (v < math.inf), "be finite and above 0")
_ORDERED = Constraint(lambda v: ~(v < 0), "be 0 or more")  # two times that never come differ by NaN
_LATER = Constraint(lambda v: ~(v <= 0), "be above 0, since times must increase")
_PROBABILITY = Constraint(lambda v: (v >= 0) & (v <= 1), "be from 0 to 1")
_DRAW_RULES = {
    "poisson": (_AMOUNT,),
    "binomial": (_AMOUNT, _PROBABILITY),
    "uniform": (_FINITE, _FINITE),
    "normal": (_FINITE, _AMOUNT),
    "lognormal": (_FINITE, _AMOUNT),
    "exponential": (_AMOUNT,),
    "gamma": (_POSITIVE, _POSITIVE),
    "geometric": (_AMOUNT,),
    "negative_binomial": (_AMOUNT, Constraint(lambda v: v > 0, "be above 0")),
}


def _copies(sites: int = 1) -> Constraint:
    top = limits.COPIES * sites
    # What rounds to 0, such as a difference that should be 0, is no negative count.
    return Constraint(lambda v: (v >= -0.5) & (v < top + 0.5), f"be from 0 to {top:,} copies")


def check_values(study: StudyDescription) -> None:
    checker, model = Checker(study), study.model
    _check_theta(study, checker)
    for species in model.species:
        _check_species(species, checker)
    for name, variable in model.continuous.items():
        checker.require(f"continuous.{name}.initial", variable.initial, _FINITE)
        checker.require(f"continuous.{name}.rate", variable.rate, _FINITE)
    for reaction in model.reactions:
        rule = _AMOUNT._replace(if_negative=reaction.if_negative)
        key = reaction_key(reaction)
        sites = both(reaction.where, *map(model.species_regions.get, reaction.reactants))
        checker.require_sites(f"{key}.where", reaction.where)
        if confined := [name for name in reaction.reactants if name in model.species_regions]:
            checker.require_sites(key, sites, _no_shared_site(model, confined, reaction.where))
        checker.require(f"{key}.rate", reaction.rate, rule, sites)
        checker.require(f"{key}.propensity", reaction.propensity, rule, sites)
        checker.require(f"{key}.delay", reaction.delay, _AMOUNT, sites)
        for name, value in reaction.draw.items():
            checker.require(f"{key}.draw.{name}", value, _copies(), sites)
    for index, transport in enumerate(model.transport):
        for value in transport.permeability:
            checker.require(f"transport.{index}.permeability", value, _AMOUNT)
    check_products(model, checker)
    # What an event reads may have been changed by an earlier one.
    changed = model.changed_by_events
    for index, event in enumerate(model.events):
        _check_event_times(f"events.{index}", event, checker, study.run.times[-1])
        checker.require(f"events.{index}.rate", event.rate, _AMOUNT, both(event.where))
        checker.require(f"events.{index}.delay", event.delay, _AMOUNT)
        checker.require_sites(f"events.{index}.where", event.where)
        for name, value in event.written_out.items():
            if region := model.species_regions.get(name):
                fault = f"selects no site in the region of {name}"
                checker.require_sites(f"events.{index}.where", event.where, fault, within=region)
            if names(model.expand(value)).isdisjoint(changed):
                rule = _copies() if name in model.species_names else NUMBER
                sites = both(event.where, model.species_regions.get(name))
                checker.require(f"events.{index}.set.{name}", value, rule, sites)
    for key, condition in conditions(study):
        checker.require_sites(f"{key}.where", condition.where)
    if study.record.wave_speed:
        checker.require("record.wave_speed.behind", study.record.wave_speed.behind, _POSITIVE)
    for column, distribution in study.data.observe.items() if study.data else ():
        _check_arguments(f"data.observe.{column}", distribution, EVERYWHERE, checker)
    _check_parameters_and_draws(study, checker)
    refuse_shells(checker)


def _no_shared_site(model: ModelDescription, reactants: list[str], where: Expression | None) -> str:
    parts = [f"the region of {name}" for name in reactants] + ["`where`"] * (where is not None)
    is_on_surface = any(map(model.surface_of, reactants))
    is_on_surface |= where is not None and model.space.surface_of(where) is not None
    reason = " (a surface lies in the outermost sites of the region that it bounds)" * is_on_surface
    return f"can never fire, since {' and '.join(parts)} share no site{reason}"


def _check_event_times(key: str, event: Event, checker: Checker, end: float) -> None:
    for part, time in event.time_expressions.items():
        if not (isinstance(time, Number) and time.value > 0):
            rule = _POSITIVE if part == "at.step" else _THRESHOLD
            checker.require(f"{key}.{part}", time, rule)
    if isinstance(at := event.at, Repeat):
        duration = Call("sub", (Call("min", (at.stop, Number(end))), at.start))
        few = Constraint(lambda v: ~(v > limits.REPEATS), f"be at most {limits.REPEATS:,}")
        checker.require(f"{key}.at (the number of repeats)", Call("div", (duration, at.step)), few)
        checker.require(f"{key}.at (stop - start)", Call("sub", (at.stop, at.start)), _ORDERED)
    for index, (a, b) in enumerate(pairwise(at if isinstance(at, tuple) else ()), 1):
        if not (isinstance(a, Number) and isinstance(b, Number) and a.value < b.value):
            checker.require(f"{key}.at.{index} (less the time before)", Call("sub", (b, a)), _LATER)


def _check_theta(study: StudyDescription, checker: Checker) -> None:
    checker.require("run.theta", study.run.theta, _THRESHOLD)
    if "theta" in checker.columns and (lowest := checker.columns["theta"][1].min()) < 0:
        raise StudyError(f"must {_THRESHOLD.demand}, but is {lowest:g}").at("sweep", "theta")


def _check_species(species: Species, checker: Checker) -> None:
    key = f"species.{species.name}"
    region = species.region
    none = "selects no site" + ("" if region is None else f" in the region of {species.name}")
    checker.require(f"{key}.diffusion", species.diffusion, _AMOUNT, both(region))
    for speed in species.drift:
        checker.require(f"{key}.drift", speed, _FINITE, both(region))
    for requirement in of_drift(checker.model, species):  # for the spacing that suits every point
        checker.require_met(requirement)
    if species.hop is not None and species.name in movements(checker.model):
        checker.require_hops(f"{key}.hop", species.name, _AMOUNT)
    unheld = [] if region is None else [region]  # and not by a hold further down, which wins
    for index, hold in reversed(list(enumerate(species.hold))):
        checker.require_sites(f"{key}.hold.{index}.where", hold.where, none, within=region)
        held = both(hold.where, *unheld)
        checker.require(f"{key}.hold.{index}.count", hold.count, _copies(), held)
        unheld.append(negation(hold.where))
    checker.require(f"{key}.initial", species.initial, _copies(), both(*unheld))
    if species.total is not None:
        checker.require(f"{key}.total", species.total, _copies(int(checker.inside.sum())))
        checker.require_sites(f"{key}.where", species.where, none, within=region)
        nothing = Call("lt", (species.total, Number(0.5)))
        unless = nothing if checker.knowable(nothing) else None
        fault = "has no free site to scatter over, since all are held"
        checker.require_sites(f"{key}.total", both(species.where, *unheld), fault, unless)


def _check_parameters_and_draws(study: StudyDescription, checker: Checker) -> None:
    """A NaN that a condition reads would make it quietly false."""
    for key, expression, _ in study_uses(study):
        if expression is None or isinstance(expression, Number) or key.startswith("parameters."):
            continue
        for name in sorted(n for n in names(expression) if n in study.model.parameters):
            checker.require(f"parameters.{name}", Name(name), NUMBER)
        for draw, taken in _draws(expression, EVERYWHERE):
            _check_arguments(key, draw, taken, checker)


def _check_arguments(key: str, draw: Call, taken: Expression, checker: Checker) -> None:
    roles, rules = (DRAWS | OBSERVATIONS)[draw.function], _DRAW_RULES[draw.function]
    for role, argument, rule in zip(roles, draw.arguments, rules, strict=True):
        checker.require(f"{key} (the {role} of {draw.function})", argument, rule, taken)
    if draw.function == "uniform":
        width = Call("sub", draw.arguments[::-1])
        checker.require(f"{key} (high - low of uniform)", width, _AMOUNT, taken)


def _draws(node: Expression, taken: Expression) -> Iterator[tuple[Call, Expression]]:
    """Each draw, and the condition under which an `if` uses it."""
    if not isinstance(node, Call):
        return
    if node.function in DRAWS:
        yield node, taken
    branches = [taken] * len(node.arguments)
    if node.function == "if":
        branches[1:] = both(taken, node.arguments[0]), both(taken, negation(node.arguments[0]))
    for argument, branch in zip(node.arguments, branches, strict=True):
        yield from _draws(argument, branch)
