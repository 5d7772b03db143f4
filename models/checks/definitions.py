"""The checks of a model that need no sweep."""

from collections.abc import Collection

from thetasweep.models import limits
from thetasweep.models.checks.scope import (
    built_ins,
    check_use,
    model_uses,
    reaction_key,
    space_kind,
)
from thetasweep.models.checks.spatial import check_layout, check_size_of_space, check_space
from thetasweep.models.description.event import Event
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.nodes import Call, names, walk
from thetasweep.models.expression.ordering import in_order


def check_model(model: ModelDescription) -> None:
    if not (model.species or model.continuous):
        raise StudyError("a model needs at least one species").at("species")
    limits.require(len(model.continuous), limits.CONTINUOUS, "continuous variables")
    limits.require(len(model.parameters) + len(model.vary), limits.PARAMETERS, "parameters")
    limits.require(len(model.events), limits.EVENTS, "events")
    check_size_of_space(model)
    _check_definitions(model)
    check_layout(model)
    for use in model_uses(model):
        check_use(model, use)
    with under("parameters"):
        in_order(model.parameter_reads)  # which refuses a circle
    species = set(model.species_names)
    for reaction in model.reactions:
        if reaction.draw:
            with under(reaction_key(reaction)):
                _check_draws(model, reaction.draw)
        for name in (*reaction.reactants, *reaction.products, *reaction.drawn):
            if name not in species:
                raise _not_a_species(model, name).at(reaction_key(reaction))
    for index, event in enumerate(model.events):
        with under("events", index):
            _check_event(model, event)
    for name, variable in model.continuous.items() if model.shape else ():
        if read := names(model.written_out(variable.rate)).intersection(species):
            raise StudyError(
                f"reads the count of {min(read)}, but on a {space_kind(model)} a continuous "
                "variable may read no counts"
            ).at("continuous", name)
    check_space(model)


def _not_a_species(model: ModelDescription, name: str) -> StudyError:
    if name in model.own_names:
        return StudyError(f"{name!r} is not a species; an equation takes species and whole numbers")
    if name.lower() in ("ø", "φ", "null", "none", "nothing", "empty"):
        return StudyError(f"unknown species {name!r}; for nothing, write 0 or leave the side empty")
    return unknown("species", name, model.species_names)


def _check_definitions(model: ModelDescription) -> None:
    kinds = dict.fromkeys(model.species_names, "a species")
    for table, kind in (
        ("parameters", "a parameter"),
        ("vary", "a parameter"),
        ("inputs", "an input"),
        ("continuous", "a continuous variable"),
        ("observables", ""),
    ):
        for name in getattr(model, table):
            if kinds.setdefault(name, kind) != kind:
                raise StudyError(f"{name!r} is already the name of {kinds[name]}").at(table, name)
    if (model.inputs or model.continuous) and "time" in model.own_names:
        raise StudyError(
            f"read the time, but `time` is the name of {kinds['time'] or 'an observable'}"
        ).at("inputs" if model.inputs else "continuous")
    for name, value in model.vary.items():
        if name in names(value) and name not in model.parameters:
            with under("vary", name):
                raise StudyError(f"reads {name!r} itself, so give that a value under [parameters]")


def _check_draws(model: ModelDescription, draws: Collection[str]) -> None:
    for name in draws:
        if name in model.own_names or name in (*built_ins(model), *model.regions, *model.columns):
            with under("draw", name):
                raise StudyError(f"{name!r} is already a name in this model; rename the draw")


def _is_everywhere_at_once(model: ModelDescription, event: Event) -> bool:
    if event.when is None:
        return not event.independent
    return model.is_lattice_wide(event.when)


def _check_event(model: ModelDescription, event: Event) -> None:
    _check_draws(model, event.draw)
    for node in (node for value in event.set.values() if event.draw for node in walk(value)):
        if isinstance(node, Call) and node.function == "sum" and names(node) & event.draw.keys():
            raise StudyError("a sum cannot read a draw; take it outside")
    if unused := set(event.draw).difference(*map(names, event.set.values())):
        raise StudyError(f"`set` does not use the draw {min(unused)!r}")
    if model.shape and event.rate and not (event.independent or model.is_lattice_wide(event.rate)):
        raise StudyError(
            f"has one value for the whole {space_kind(model)}; to give each site its own rate "
            "and its own times, write independent = true"
        ).at("rate")
    if model.shape and event.delay and not model.is_lattice_wide(event.delay):
        raise StudyError(
            f"has one value for the whole {space_kind(model)}, so it cannot read a site"
        ).at("delay")
    parameters = [name for name in event.set if name not in model.species_names]
    for name in parameters:
        if name not in (options := (*model.parameter_reads, *model.continuous)):
            raise unknown("species or parameter", name, (*model.species_names, *options)).at("set")
        with under("set", name):
            if model.shape and not _is_everywhere_at_once(model, event):
                raise StudyError(
                    f"on a {space_kind(model)}, only an event with `at`, or another that fires in "
                    "all sites at once, may set a parameter"
                )
            if model.shape and not model.is_lattice_wide(event.written_out[name]):
                raise StudyError(
                    "a parameter has one value, but this has one in each site; use sum(...)"
                )
    if event.where is not None and parameters and len(parameters) == len(event.set):
        with under("where"):
            raise StudyError("a parameter is set in every site, so `where` would do nothing")
