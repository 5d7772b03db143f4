"""What each expression of a model may read, such as species, the time or random draws."""

import math
from collections.abc import Iterator
from enum import Flag, auto
from typing import NamedTuple

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.functions import DRAWS, SPATIAL
from thetasweep.models.expression.nodes import (
    SITE_NAMES,
    STEP_NAMES,
    Call,
    Expression,
    Name,
    NodeTest,
    Number,
    SiteArray,
    check_size,
    functions,
    names,
    solved,
    walk,
)


class Reads(Flag):
    """What an expression may read besides parameters, `h` and `pi`."""

    PARAMETERS = 0
    SITES = auto()  # site names and arrays
    STATE = auto()  # species and observables
    SUMS = auto()
    TIME = auto()
    DRAWS = auto()
    NEIGHBOURS = auto()
    FAR_SITE = auto()  # `to`, and the step's names
    INCREASES = auto()


CONDITION = Reads.SITES | Reads.STATE | Reads.SUMS | Reads.TIME
OBSERVATION = CONDITION | Reads.NEIGHBOURS | Reads.INCREASES


class Use(NamedTuple):
    """An expression, the key that it stands under, and what it may read there."""

    key: str
    expression: Expression | None
    reads: Reads


def reaction_key(reaction: Reaction) -> str:
    return f"reactions[{reaction.label}]"


def model_uses(model: ModelDescription) -> Iterator[Use]:
    """Every expression of a model. Definitions come first, so that a fault is found at its root."""
    for name, value in model.parameters.items():
        yield Use(f"parameters.{name}", value, Reads.PARAMETERS)
    for name, value in model.vary.items():
        yield Use(f"vary.{name}", value, Reads.DRAWS)
    for name, given in model.inputs.items():
        yield Use(f"inputs.{name}", given if isinstance(given, Expression) else None, Reads.TIME)
    for name, value in model.observables.items():
        yield Use(f"observables.{name}", value, CONDITION | Reads.NEIGHBOURS)
    for name, variable in model.continuous.items():
        yield Use(f"continuous.{name}.initial", variable.initial, Reads.DRAWS)
        yield Use(f"continuous.{name}.rate", variable.rate, CONDITION & ~Reads.SITES)
    for name, value in model.derived.items():
        yield Use(f"derived.{name}", value, Reads.SITES | Reads.STATE | Reads.TIME)
    for name, region in model.regions.items():
        if isinstance(region, Expression):
            yield Use(f"regions.{name}", region, Reads.SITES)
    law = Reads.SITES | Reads.STATE | Reads.TIME
    rate = law | Reads.NEIGHBOURS
    if model.lattice:
        yield Use("lattice.mask", model.lattice.mask, Reads.SITES)
    for species in model.species:
        key = f"species.{species.name}"
        yield Use(f"{key}.initial", species.initial, Reads.SITES | Reads.DRAWS)
        yield Use(f"{key}.total", species.total, Reads.DRAWS)
        yield Use(f"{key}.where", species.where, Reads.SITES)
        yield Use(f"{key}.diffusion", species.diffusion, Reads.SITES)
        yield Use(f"{key}.region", species.region, Reads.SITES)
        yield from (Use(f"{key}.drift", speed, Reads.SITES) for speed in species.drift)
        yield Use(f"{key}.hop", species.hop, rate | Reads.FAR_SITE)
        for index, hold in enumerate(species.hold):
            yield Use(f"{key}.hold.{index}.where", hold.where, Reads.SITES)
            yield Use(f"{key}.hold.{index}.count", hold.count, Reads.SITES)
    for index, transport in enumerate(model.transport):
        for value in transport.permeability:
            yield Use(f"transport.{index}.permeability", value, Reads.PARAMETERS)
    for reaction in model.reactions:
        key = reaction_key(reaction)
        yield Use(f"{key}.rate", reaction.rate, rate)
        yield Use(f"{key}.propensity", reaction.propensity, rate)
        yield Use(f"{key}.where", reaction.where, Reads.SITES)
        yield Use(f"{key}.delay", reaction.delay, law | Reads.DRAWS)
        for name, value in reaction.draw.items():
            yield Use(f"{key}.draw.{name}", value, law | Reads.DRAWS)
    for index, event in enumerate(model.events):
        key = f"events.{index}"
        yield Use(f"{key}.when", event.when, CONDITION)
        for part, time in event.time_expressions.items():
            yield Use(f"{key}.{part}", time, Reads.PARAMETERS)
        yield Use(f"{key}.rate", event.rate, rate)
        yield Use(f"{key}.where", event.where, Reads.SITES)
        yield Use(f"{key}.delay", event.delay, CONDITION | Reads.DRAWS)
        for table, values in (("draw", event.draw), ("set", event.written_out)):
            for name, value in values.items():
                yield Use(f"{key}.{table}.{name}", value, CONDITION | Reads.DRAWS)


def forbid(expression: Expression, parameters: set[str], cause: str) -> None:
    """Refuse an expression that must be fixed, if it reads parameters that change with `cause`."""
    if read := names(expression) & parameters:
        raise StudyError(f"must be fixed, but reads {min(read)!r}, which changes with {cause}")


def check_use(model: ModelDescription, use: Use) -> None:
    """Refuse an expression that reads something unknown, or that has no meaning in its place."""
    if use.expression is None:
        return
    expanded = model.written_out(use.expression)
    with under(use.key):
        for node in walk(use.expression):
            match node:
                case NodeTest():
                    _check_node_test(model, node, use.reads)
                case Name(name):
                    _check_name(model, name, use.reads)
                case SiteArray():
                    _check_array(model, node, use.reads)
                case Number(math.inf) if "inf" in model.own_names and use.key != "run.theta":
                    raise StudyError("inf means infinity; write `inf` in backticks for your own")
                case Call("increase", (term,)) if Reads.INCREASES in use.reads:
                    if "increase" in functions(term):
                        raise StudyError("increase(...) cannot hold another")
                case Call("increase"):
                    raise StudyError("increase(...) has a meaning only in data.observe")
                case Call("negative_binomial"):
                    raise StudyError(
                        "negative_binomial(...) can only be a whole entry of data.observe; to "
                        "draw from it, write poisson(gamma(size, mean / size))"
                    )
                case Call(function) if function in DRAWS and Reads.DRAWS not in use.reads:
                    raise StudyError(
                        f"{function}(...) is a random draw, which only `initial`, `total`, "
                        "[vary], a `draw`, a `delay` and the values that events set may use"
                    )
        check_size(expanded)
        if Reads.INCREASES in use.reads and model.shape and not model.is_lattice_wide(expanded):
            raise StudyError(
                f"has a value in each site, but a column has one for the whole {space_kind(model)};"
                " write sum(...), with a condition as a factor to choose sites"
            )
        for node in walk(expanded):
            if use.key.endswith(".when") and isinstance(node, Call) and node.function == "eq":
                for name in sorted(solved(node)):
                    raise StudyError(f"{name} is continuous, so test it with <= or >=, and not ==")
            if isinstance(node, Call) and node.function == "sum":
                _check_sum(model, node.arguments[0], use.reads)
            elif isinstance(node, Call) and node.function in SPATIAL:
                _check_spatial(model, node, use.reads)


def built_ins(model: ModelDescription) -> list[str]:
    axes = "xyz"[: len(model.shape)] if model.lattice else ""
    return ["h", "pi", "time", *axes, *("i" + axis for axis in axes)]


def _check_node_test(model: ModelDescription, test: NodeTest, reads: Reads) -> None:
    if model.graph is None:
        raise StudyError(f"{test} needs a [graph]")
    if Reads.SITES not in reads:
        raise StudyError(f"has one value for the whole graph, so it cannot test {test}")
    model.graph.is_named(test.node)


def _check_name(model: ModelDescription, name: str, reads: Reads) -> None:
    if name in model.parameter_reads:
        return
    if name in model.inputs or name in model.continuous:
        if Reads.TIME not in reads:
            kind = "input" if name in model.inputs else "continuous variable"
            raise StudyError(f"cannot read the {kind} {name!r}, which changes during a run")
    elif name in model.own_names:
        if Reads.STATE not in reads:
            kind = "observable" if name in model.observables else "species"
            raise StudyError(f"cannot read the {kind} {name!r}, which changes during a run")
    elif name == "time":
        if Reads.TIME not in reads:
            raise StudyError(
                "cannot read `time`, since it is not updated as time passes; for a function of "
                "time, use [inputs], and for something that happens at a time, an event with `at`"
            )
    elif name in model.derived:
        raise StudyError(f"{name!r} is set by a rule and only recorded; write out its formula")
    elif name in (*model.regions, *model.columns, *SITE_NAMES):
        if name not in (*model.regions, *model.columns, *built_ins(model)):
            raise StudyError(f"unknown name {name!r}: {_lack_of_axis(model, name)}")
        if Reads.SITES not in reads:
            raise StudyError(
                f"has one value for the whole {space_kind(model)}, so it cannot read {name!r}"
            )
    elif name in STEP_NAMES and Reads.FAR_SITE in reads:
        if name[-1] not in built_ins(model):
            raise StudyError(f"unknown name {name!r}: {_lack_of_axis(model, name)}")
    elif name not in ("h", "pi"):
        if model.graph is not None and (reason := model.graph.left_out.get(name)):
            raise StudyError(f"cannot read the nodes' column {name!r}: {reason}")
        if model.graph is not None and name == "name":
            raise StudyError('a node\'s name can only be compared with text, as in name == "Ayr"')
        if name in STEP_NAMES and any(species.hop is not None for species in model.species):
            raise StudyError(f"{name!r} is the step of a hop, so only `hop` may read it")
        meant = {"t": "time", "π": "pi", "Inf": "inf", "infinity": "inf", "e": "exp(1)"}
        if name in meant and name.swapcase() not in model.own_names:
            raise StudyError(f"unknown name {name!r}; did you mean {meant[name]!r}?")
        state = (*model.species_names, *model.observables) if Reads.STATE in reads else ()
        own = [word for word in built_ins(model) if word != "time" or Reads.TIME in reads]
        own += model.continuous
        own += [*model.regions, *model.columns] if Reads.SITES in reads else []
        raise unknown("name", name, (*model.parameter_reads, *state, *model.inputs, *own))


def space_kind(model: ModelDescription) -> str:
    """What messages call a model's space."""
    return "lattice" if model.graph is None else "graph"


def _lack_of_axis(model: ModelDescription, name: str) -> str:
    if model.graph is not None:
        return "a graph has no axes, and expressions read the columns of its nodes"
    return f"the lattice has no {name[-1]} axis" if model.lattice else "there is no lattice"


def _check_array(model: ModelDescription, array: SiteArray, reads: Reads) -> None:
    if Reads.SITES not in reads or not model.shape:
        raise StudyError(
            "expected one value, not a list or an array; several values go under [sweep], and "
            "[forward, back] goes with <->"
        )
    if array.values.shape != model.shape:
        raise StudyError(
            f"an array needs one value for each site, but its shape is {array.values.shape} and "
            f"the {space_kind(model)}'s is {model.shape}"
        )


def _check_sum(model: ModelDescription, argument: Expression, reads: Reads) -> None:
    if Reads.SUMS not in reads and (model.shape or Reads.STATE not in reads):
        raise StudyError(
            "cannot read a sum over the lattice, which only observables, conditions and the values "
            "that events set can"
        )
    if "sum" in functions(argument):
        raise StudyError("a sum cannot hold another sum, or an observable that has one")
    if "increase" in functions(argument):
        raise StudyError("a sum cannot hold increase(...); write increase(sum(...))")
    if not functions(argument).isdisjoint(DRAWS):
        raise StudyError("a sum cannot hold a random draw; take it outside")
    if "time" in names(argument) - model.own_names:
        raise StudyError("a sum cannot read `time`, an input or [continuous]; take it outside")


def _check_spatial(model: ModelDescription, call: Call, reads: Reads) -> None:
    function, (argument,) = call.function, call.arguments
    if not model.shape:
        raise StudyError(f"{function}(...) needs a [lattice] or a [graph]")
    if function == "area":
        if not (isinstance(argument, Name) and argument.name in model.regions):
            raise StudyError(f"{call} needs the name of a surface, from [regions]")
        return
    if function == "to" and Reads.FAR_SITE not in reads:
        raise StudyError("to(...) reads the far end of a hop, so only `hop` may use it")
    if Reads.NEIGHBOURS not in reads:
        raise StudyError(
            "cannot read neighbours(...), which only rates, propensities, `hop` and observables can"
        )
    read = names(argument) - model.own_names - {*model.regions, *model.columns}
    inner = functions(argument) & {"to", "neighbours", "sum", "increase", *DRAWS}
    if held := [f"{name}(...)" for name in inner] or read.intersection(STEP_NAMES):
        raise StudyError(f"{function}(...) cannot hold {min(held)}; take it outside")
    if function == "neighbours" and "time" in read:
        raise StudyError("neighbours(...) cannot read `time` or an input; take it outside")
