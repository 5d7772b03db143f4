"""What each expression of a model may read, and the checks that need no sweep."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from enum import Flag, auto
from typing import TYPE_CHECKING, NamedTuple

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.functions import DRAWS
from thetasweep.models.expression.nodes import (
    SITE_NAMES,
    Call,
    Expression,
    Name,
    Number,
    SiteArray,
    check_size,
    functions,
    names,
    walk,
)

if TYPE_CHECKING:
    from thetasweep.models.event import Event
    from thetasweep.models.model import Model, Reaction


class Reads(Flag):
    """What an expression may read besides parameters, `h` and `pi`."""

    PARAMETERS = 0
    SITES = auto()  # site names and arrays
    STATE = auto()  # species and observables
    SUMS = auto()
    TIME = auto()
    DRAWS = auto()


CONDITION = Reads.SITES | Reads.STATE | Reads.SUMS | Reads.TIME


class Use(NamedTuple):
    """An expression, the key that it stands under, and what it may read there."""

    key: str
    expression: Expression | None
    reads: Reads


def reaction_key(reaction: Reaction) -> str:
    return f"reactions[{reaction.label}]"


def model_uses(model: Model) -> Iterator[Use]:
    """Every expression of a model. Definitions come first, so that a fault is found at its root."""
    for name, value in model.parameters.items():
        yield Use(f"parameters.{name}", value, Reads.PARAMETERS)
    for name, value in model.vary.items():
        yield Use(f"vary.{name}", value, Reads.DRAWS)
    for name, given in model.inputs.items():
        yield Use(f"inputs.{name}", given if isinstance(given, Expression) else None, Reads.TIME)
    for name, value in model.observables.items():
        yield Use(f"observables.{name}", value, CONDITION)
    for name, value in model.derived.items():
        yield Use(f"derived.{name}", value, Reads.SITES | Reads.STATE | Reads.TIME)
    if model.lattice:
        yield Use("lattice.mask", model.lattice.mask, Reads.SITES)
    for species in model.species:
        key = f"species.{species.name}"
        yield Use(f"{key}.initial", species.initial, Reads.SITES | Reads.DRAWS)
        yield Use(f"{key}.total", species.total, Reads.DRAWS)
        yield Use(f"{key}.where", species.where, Reads.SITES)
        yield Use(f"{key}.diffusion", species.diffusion, Reads.SITES)
        for index, hold in enumerate(species.hold):
            yield Use(f"{key}.hold.{index}.where", hold.where, Reads.SITES)
            yield Use(f"{key}.hold.{index}.count", hold.count, Reads.SITES)
    law = Reads.SITES | Reads.STATE | Reads.TIME
    for reaction in model.reactions:
        key = reaction_key(reaction)
        yield Use(f"{key}.rate", reaction.rate, law)
        yield Use(f"{key}.propensity", reaction.propensity, law)
        yield Use(f"{key}.delay", reaction.delay, law | Reads.DRAWS)
        for name, value in reaction.draw.items():
            yield Use(f"{key}.draw.{name}", value, law | Reads.DRAWS)
    for index, event in enumerate(model.events):
        key = f"events.{index}"
        yield Use(f"{key}.when", event.when, CONDITION)
        yield from (Use(f"{key}.{k}", time, Reads.PARAMETERS) for k, time in event.moments.items())
        yield Use(f"{key}.rate", event.rate, law)
        yield Use(f"{key}.where", event.where, Reads.SITES)
        yield Use(f"{key}.delay", event.delay, CONDITION | Reads.DRAWS)
        for table, values in (("draw", event.draw), ("set", event.written_out)):
            for name, value in values.items():
                yield Use(f"{key}.{table}.{name}", value, CONDITION | Reads.DRAWS)


def check_model(model: Model) -> None:
    _check_sizes(model)
    _check_definitions(model)
    for use in model_uses(model):
        check_use(model, use)
    with under("parameters"):
        model.parameter_order()
    species = set(model.species_names)
    for reaction in model.reactions:
        if reaction.draw:
            with under(reaction_key(reaction)):
                _check_draws(model, reaction.draw)
        for name in (*reaction.reactants, *reaction.products, *reaction.drawn):
            if name not in species:
                with under(reaction_key(reaction)):
                    raise _not_a_species(model, name)
    for index, event in enumerate(model.events):
        with under("events", index):
            _check_event(model, event)
    if model.lattice and model.lattice.mask is not None:
        with under("lattice", "mask"):
            forbid(model.lattice.mask, model.followers(model.vary), "[vary]")
            if not model.inside().any():
                raise StudyError("is false in every site, which leaves only walls")


def forbid(expression: Expression, parameters: set[str], cause: str) -> None:
    if read := names(expression) & parameters:
        raise StudyError(f"must be fixed, but reads {min(read)!r}, which changes with {cause}")


def _not_a_species(model: Model, name: str) -> StudyError:
    if name in model.own_names:
        return StudyError(f"{name!r} is not a species; an equation takes species and whole numbers")
    if name.lower() in ("ø", "φ", "null", "none", "nothing", "empty"):
        return StudyError(f"unknown species {name!r}; for nothing, write 0 or leave the side empty")
    return unknown("species", name, model.species_names)


def _check_sizes(model: Model) -> None:
    limits.require(len(model.parameters) + len(model.vary), limits.PARAMETERS, "parameters")
    limits.require(len(model.events), limits.EVENTS, "events")
    sites = math.prod(model.shape)
    hops = 2 * len(model.shape) * sum(s.diffusion != Number(0.0) for s in model.species)
    with under("lattice", "shape"):
        limits.require(
            sites * (len(model.reactions) + hops),
            limits.CHANNELS,
            "ways to fire, which is sites × (reactions + 2 × axes × diffusing species)",
        )
        limits.require(sites * len(model.species), limits.CHANNELS, "counts (sites × species)")


def _check_definitions(model: Model) -> None:
    kinds = dict.fromkeys(model.species_names, "a species")
    for table, kind in (
        ("parameters", "a parameter"),
        ("vary", "a parameter"),
        ("inputs", "an input"),
        ("observables", ""),
    ):
        for name in getattr(model, table):
            if kinds.setdefault(name, kind) != kind:
                with under(table, name):
                    raise StudyError(f"{name!r} is already the name of {kinds[name]}")
    if model.inputs and "time" in model.own_names:
        with under("inputs"):
            raise StudyError(
                f"need the clock, but `time` is the name of {kinds['time'] or 'an observable'}"
            )
    for name, value in model.vary.items():
        if name in names(value) and name not in model.parameters:
            with under("vary", name):
                raise StudyError(f"reads {name!r} itself, so give that a value under [parameters]")


def _check_draws(model: Model, draws: Collection[str]) -> None:
    for name in draws:
        if name in model.own_names or name in _built_ins(model):
            with under("draw", name):
                raise StudyError(f"{name!r} is already a name in this model; rename the draw")


def _is_everywhere_at_once(model: Model, event: Event) -> bool:
    if event.when is None:
        return not event.independent
    return model.is_lattice_wide(event.when)


def _check_event(model: Model, event: Event) -> None:
    _check_draws(model, event.draw)
    for node in (node for value in event.set.values() if event.draw for node in walk(value)):
        if isinstance(node, Call) and node.function == "sum" and names(node) & event.draw.keys():
            raise StudyError("a sum cannot read a draw; take it outside")
    if unused := set(event.draw).difference(*map(names, event.set.values())):
        raise StudyError(f"`set` does not use the draw {min(unused)!r}")
    if (
        model.lattice
        and event.rate
        and not (event.independent or model.is_lattice_wide(event.rate))
    ):
        with under("rate"):
            raise StudyError(
                "has one value for the whole lattice; to give each site its own rate and its own "
                "times, write independent = true"
            )
    if model.lattice and event.delay and not model.is_lattice_wide(event.delay):
        with under("delay"):
            raise StudyError("has one value for the whole lattice, so it cannot read a site")
    parameters = [name for name in event.set if name not in model.species_names]
    for name in parameters:
        with under("set"):
            if name not in model.parameter_reads:
                options = (*model.species_names, *model.parameter_reads)
                raise unknown("species or parameter", name, options)
        with under("set", name):
            if model.lattice and not _is_everywhere_at_once(model, event):
                raise StudyError(
                    "on a lattice, only an event with `at`, or another that fires in all sites at "
                    "once, may set a parameter"
                )
            if model.lattice and not model.is_lattice_wide(event.written_out[name]):
                raise StudyError(
                    "a parameter has one value, but this has one in each site; use sum(...)"
                )
    if event.where is not None and parameters and len(parameters) == len(event.set):
        with under("where"):
            raise StudyError("a parameter is set in every site, so `where` would do nothing")


def check_use(model: Model, use: Use) -> None:
    """Refuse an expression that reads something unknown, or that has no meaning in its place."""
    if use.expression is None:
        return
    expanded = model.expand(use.expression)
    with under(use.key):
        for node in walk(use.expression):
            match node:
                case Name(name):
                    _check_name(model, name, use.reads)
                case SiteArray():
                    _check_array(model, node, use.reads)
                case Number(math.inf) if "inf" in model.own_names and use.key != "run.theta":
                    raise StudyError("inf means infinity; write `inf` in backticks for your own")
                case Call(function) if function in DRAWS and Reads.DRAWS not in use.reads:
                    raise StudyError(
                        f"{function}(...) is a random draw, which only `initial`, `total`, "
                        "[vary], a `draw`, a `delay` and the values that events set may use"
                    )
        check_size(expanded)
        for node in walk(expanded):
            if isinstance(node, Call) and node.function == "sum":
                _check_sum(model, node.arguments[0], use.reads)


def _built_ins(model: Model) -> list[str]:
    axes = "xyz"[: len(model.shape)]
    return ["h", "pi", "time", *axes, *("i" + axis for axis in axes)]


def _check_name(model: Model, name: str, reads: Reads) -> None:
    if name in model.parameter_reads:
        return
    if name in model.inputs:
        if Reads.TIME not in reads:
            raise StudyError(f"cannot read the input {name!r}, which changes during a run")
    elif name in model.own_names:
        if Reads.STATE not in reads:
            kind = "observable" if name in model.observables else "species"
            raise StudyError(f"cannot read the {kind} {name!r}, which changes during a run")
    elif name == "time":
        if Reads.TIME not in reads:
            raise StudyError(
                "cannot read `time`, since it does not follow the clock; for a function of time, "
                "use [inputs], and for something that happens at a time, an event with `at`"
            )
    elif name in model.derived:
        raise StudyError(f"{name!r} is set by a rule and only recorded; write out its formula")
    elif name in SITE_NAMES:
        if name not in _built_ins(model):
            lacks = (
                f"the lattice has no {name[-1]} axis" if model.lattice else "there is no lattice"
            )
            raise StudyError(f"unknown name {name!r}: {lacks}")
        if Reads.SITES not in reads:
            raise StudyError(f"has one value for the whole lattice, so it cannot read {name!r}")
    elif name not in ("h", "pi"):
        meant = {"t": "time", "π": "pi", "Inf": "inf", "infinity": "inf", "e": "exp(1)"}
        if name in meant and name.swapcase() not in model.own_names:
            raise StudyError(f"unknown name {name!r}; did you mean {meant[name]!r}?")
        state = (*model.species_names, *model.observables) if Reads.STATE in reads else ()
        built_ins = [own for own in _built_ins(model) if own != "time" or Reads.TIME in reads]
        raise unknown("name", name, (*model.parameter_reads, *state, *model.inputs, *built_ins))


def _check_array(model: Model, array: SiteArray, reads: Reads) -> None:
    if Reads.SITES not in reads or model.lattice is None:
        raise StudyError(
            "expected one value, not a list or an array; several values go under [sweep], and "
            "[forward, back] goes with <->"
        )
    if array.values.shape != model.shape:
        raise StudyError(
            f"an array needs one value for each site, but its shape is {array.values.shape} and "
            f"the lattice's is {model.shape}"
        )


def _check_sum(model: Model, argument: Expression, reads: Reads) -> None:
    if Reads.SUMS not in reads and (model.lattice or Reads.STATE not in reads):
        raise StudyError(
            "cannot read a sum over the lattice, which only observables, conditions and the values "
            "that events set can"
        )
    if "sum" in functions(argument):
        raise StudyError("a sum cannot hold another sum, or an observable that has one")
    if not functions(argument).isdisjoint(DRAWS):
        raise StudyError("a sum cannot hold a random draw; take it outside")
    if "time" in names(argument) - model.own_names:
        raise StudyError("a sum cannot read `time` or an input; take it outside")
