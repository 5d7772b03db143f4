"""From the tables of a study file to a description, with any SBML model merged in."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from thetasweep.models import limits
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.reaction import REACTION_KEYS, Reaction
from thetasweep.models.description.record import OUTPUTS, Record
from thetasweep.models.description.run import Run
from thetasweep.models.description.species import Species, species_tables
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import to_samples
from thetasweep.models.errors import StudyError, shown, under, warn
from thetasweep.models.expression.nodes import Call, Expression, SiteArray
from thetasweep.models.model import Model
from thetasweep.models.parsing.convert import (
    Convert,
    converters,
    each,
    field_names,
    instance_of,
    to_bool,
    to_float,
    to_list,
    to_names,
    to_table,
    to_text,
)
from thetasweep.models.parsing.ranges import is_range
from thetasweep.models.space.lattice import Lattice
from thetasweep.models.study_file.fixed_numbers import Constants

# The keywords of `read_sbml`, each of which is the key sbml_<keyword>.
_SBML_OPTIONS: dict[str, Convert[Any]] = {
    "units": to_text,
    "volume": to_float,
    "placeholders": to_names,
    "per_site": to_bool,
    "negative": to_text,
}
_SBML_KEYS = ("sbml", *(f"sbml_{keyword}" for keyword in _SBML_OPTIONS))
_MODEL_KEYS = field_names(Model)
_KEYS = ("title", *_MODEL_KEYS, "run", "sweep", "record", "rare", "data", *_SBML_KEYS)
_RUN_KEYS = [key.replace("stops", "stop") for key in field_names(Run)]
_RECORD_KEYS = [k for k in field_names(Record) if k not in ("counts_realisations", "population")]
# The numbers that the dataclasses hold as numbers, and not as expressions.
_FIXED = (
    *(f"run.{key}" for key in ("times", "realisations", "seed", "epsilon", "max_events")),
    *("run.max_pending", "run.start.time", "run.precision.absolute", "data.particles"),
    *(f"record.{key}.{number}" for key, output in OUTPUTS.items() for number in output.NUMBERS),
)


class Built(NamedTuple):
    """A description, and what the checks need to know of where it came from."""

    study: StudyDescription
    fixed: dict[str, str]  # each parameter that went into a fixed number, and that number's key
    imported: ModelDescription | None  # from SBML


def build(document: dict[str, Any]) -> Built:
    """The document is changed in place."""
    _check_keys(document)
    parameters, vary = _part(document, "parameters", {}), _part(document, "vary", {})
    # The lattice comes first, since an SBML model is divided among its sites.
    table = document.get("lattice")
    early = Constants(parameters, vary, table.get("spacing", 1) if isinstance(table, dict) else 1)
    for key in ("lattice.spacing", "lattice.shape", "sbml_volume"):
        early.resolve(document, key)
    space = {key: _part(document, key, None) for key in ("lattice", "graph")}
    space["regions"] = _part(document, "regions", {})
    imported = _read_sbml(document, space, early) if "sbml" in document else None
    model = _model(document, parameters, space, imported)

    late = Constants(model.parameters, vary, model.spacing)
    try:
        study = _study(document, model, late)
    except StudyError:
        Model.checked(model)  # if a parameter is at fault, name it, and not the key that reads it
        raise
    return Built(study, late.used | early.used, imported)


def _part(document: dict[str, Any], key: str, default: Any) -> Any:
    """A table of the model, converted before the model can be made."""
    with under(key):
        return converters(ModelDescription)[key](document.get(key, default))


def _study(
    document: dict[str, Any], model: ModelDescription, constants: Constants
) -> StudyDescription:
    for key in _FIXED:
        constants.resolve(document, key)
    with under("sweep"):
        sweep = _sweep(to_table(document.get("sweep", {})), model, constants)
    with under("run"):
        run = instance_of(Run, {"stop": "stops"})(to_table(document.get("run", {}), _RUN_KEYS))
    with under("record"):
        outputs = to_table(document.get("record", {}), _RECORD_KEYS)
        # Counts are kept unless an output is asked for, or they are turned off.
        if all(value is False for key, value in outputs.items() if key != "species"):
            outputs.setdefault("counts", True)
        record = Record(**outputs)
    title, rare, data = document.get("title", ""), document.get("rare"), document.get("data")
    return StudyDescription(model, run, record, sweep, title, rare, data)


def _check_keys(document: dict[str, Any]) -> None:
    sections = {**dict.fromkeys(_RECORD_KEYS, "record"), **dict.fromkeys(_RUN_KEYS, "run")}
    for key in document:
        if key not in _KEYS and key in sections:
            raise StudyError(f"the key {key!r} belongs under [{sections[key]}]")
    to_table(document, _KEYS)
    for section, table in document.items():
        for key in _SBML_KEYS if isinstance(table, dict) else ():
            if key in table:
                with under(section):
                    raise StudyError(f"{key!r} belongs at the top of the file, above any [table]")
        if section in _SBML_KEYS and "sbml" not in document:
            raise StudyError(f'{section!r} has no use without sbml = "model.xml"')


def _read_sbml(
    document: dict[str, Any], space: dict[str, Any], constants: Constants
) -> ModelDescription:
    from thetasweep.models.sbml.reader import describe_sbml

    path = document["sbml"]
    if not isinstance(path, Path | str):
        raise StudyError(f"expected a file's path or a model's text, not {shown(path)}").at("sbml")
    lattice, graph = space["lattice"], space["graph"]
    if graph is not None and lattice is None:  # only the number of sites matters
        lattice = Lattice(graph.size)
    elif lattice and lattice.mask is not None:
        # The SBML model does not have the study's parameters, so it is given the mask's values.
        # They can be found only once the space has been checked, which making a Model does.
        conditions = (c for c in space["regions"].values() if isinstance(c, Expression))
        parameters = constants.definitions_of(Call("and", (lattice.mask, *conditions)))
        inside = Model((Species("_"),), parameters=parameters, **space).inside()
        lattice = replace(lattice, mask=SiteArray(inside))
    options = {}
    for keyword, convert in _SBML_OPTIONS.items():
        if (key := f"sbml_{keyword}") in document:
            with under(key):
                options[keyword] = convert(document[key])
    tables = species_tables(document.get("species", {}))
    overridden = [name for name, table in tables.items() if {"initial", "total"} & set(table)]
    for key in ("parameters", "sweep", "vary", "continuous"):
        overridden += document.get(key, {})
    return describe_sbml(path, lattice=lattice, overridden=overridden, **options)


def _model(
    document: dict[str, Any],
    parameters: Mapping[str, Expression],
    space: dict[str, Any],
    imported: ModelDescription | None,
) -> ModelDescription:
    with under("reactions"):
        tables = to_list(document.get("reactions", []))
        limits.require(len(tables), limits.REACTIONS, "reactions")
        reactions = _all_reactions(tables, imported)
    parts = {"events": _part(document, "events", []), "parameters": parameters}
    for key in ("observables", "derived", "vary", "inputs", "continuous"):
        with under(key):
            parts[key] = to_table(document.get(key, {}))
    if imported:
        for name, table in parts["continuous"].items():
            if name in imported.continuous and isinstance(table, dict):
                parts["continuous"][name] = vars(imported.continuous[name]) | table
        for key, own in parts.items():
            base = getattr(imported, key)
            parts[key] = base + own if isinstance(base, tuple) else {**base, **own}
    species = _species(document.get("species", {}), imported.species if imported else ())
    return ModelDescription(
        species, reactions, transport=document.get("transport", ()), **space, **parts
    )


def _species(tables: Any, imported: tuple[Species, ...]) -> tuple[Species, ...]:
    species = {s.name: s for s in imported}
    for name, table in species_tables(tables).items():
        if name in species:
            start: dict[str, Any] = {"total": None, "where": None} if "initial" in table else {}
            start = {"initial": None} if "total" in table else start
            species[name] = replace(species[name], **{**start, **table})
        else:
            species[name] = Species(name, **table)
    return tuple(species.values())


def _all_reactions(tables: list[Any], imported: ModelDescription | None) -> tuple[Reaction, ...]:
    """A table with a name and no equation changes an imported reaction."""
    base = imported.reactions if imported else ()

    def read(table: Any) -> tuple[Reaction, ...]:
        nonlocal base
        if imported and isinstance(table, dict) and "name" in table and "equation" not in table:
            from thetasweep.models.sbml.translation.laws import confine, replace_law

            if not {"name"} < table.keys() <= {"name", "propensity", "where"}:
                raise StudyError(
                    "give a `name` and a `propensity` alone to replace an imported reaction's "
                    "law, a `name` and a `where` to confine it, or an `equation` to add a reaction"
                )
            name = to_text(table["name"])
            if "propensity" in table:
                base = replace_law(base, name, table["propensity"])
            if "where" in table:
                base = confine(base, name, table["where"])
            return ()
        added = _reactions(table)
        if any(reaction.name == added[0].name for reaction in base):
            warn(
                f"the reaction {added[0].label} is added beside the imported one of that name; to "
                "replace that one's law, leave out `equation`"
            )
        return added

    own = each(read)(tables)
    return (*base, *(reaction for pair in own for reaction in pair))


def _reactions(value: Any) -> tuple[Reaction, ...]:
    if isinstance(value, Reaction):
        return (value,)
    table = to_table(value, REACTION_KEYS)
    if "equation" not in table:
        raise StudyError("the key 'equation' is missing")
    return Reaction.from_equation(**table)


def _sweep(table: dict[str, Any], model: ModelDescription, constants: Constants) -> dict[str, Any]:
    keys = {"theta", *model.parameters, *(f"parameters.{name}" for name in model.parameters)}
    for key, value in table.items():
        with under(key):
            if key == "sample":
                if key in model.parameters and (isinstance(value, list) or is_range(value)):
                    raise StudyError(
                        'is a table; to sweep the parameter, write "parameters.sample"'
                    )
                table[key] = to_samples(value, keys)
            elif key in ("net", "method", "epsilon", "seed") and key not in model.parameters:
                raise StudyError(
                    "only theta and the names under [parameters] can be swept; make one run for "
                    f"each value, with --set run.{key}=..."
                )
            else:
                table[key] = constants.values(value, f"sweep.{key}")
    return table
