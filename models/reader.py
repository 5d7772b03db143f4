"""A study from a TOML file, an SBML file or a dict."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from thetasweep.models import limits
from thetasweep.models.coerce import (
    each,
    field_names,
    instance_of,
    named,
    optional,
    put,
    to_bool,
    to_expression,
    to_float,
    to_list,
    to_names,
    to_table,
    to_text,
)
from thetasweep.models.constants import Constants
from thetasweep.models.document import Origin, Overrides, override, parse_overrides, tidy
from thetasweep.models.errors import StudyError, in_file, shown, under
from thetasweep.models.expression import Expression, SiteArray
from thetasweep.models.misspelt import check_overrides, require_active, require_read
from thetasweep.models.model import Event, Lattice, Model, Reaction, Species
from thetasweep.models.names import to_name
from thetasweep.models.study import Record, Run, Study
from thetasweep.models.sweep import swept_parameters, to_samples
from thetasweep.models.text_file import read_text, require_file
from thetasweep.models.toml_text import parse_toml

# How a bare SBML file is run, since it says nothing of that.
SBML_RUN = {"times": {"start": 0, "stop": 100, "step": 1}, "realisations": 16}

_SBML_KEYS = ("sbml", "sbml_units", "sbml_volume", "sbml_placeholders", "sbml_per_site")
_MODEL_KEYS = field_names(Model)
_KEYS = ("title", *_MODEL_KEYS, "run", "sweep", "record", *_SBML_KEYS)
_RUN_KEYS = [key.replace("stops", "stop") for key in field_names(Run)]
_RECORD_KEYS = [key for key in field_names(Record) if key != "counts_realisations"]
_REACTION_KEYS = ("equation", "rate", "propensity", "net", "name", "suspects")
_SPECIES_KEYS = field_names(Species)[1:]
# The numbers that the dataclasses hold as numbers, and not as expressions.
_FIXED = (
    *(f"run.{key}" for key in ("times", "realisations", "seed", "epsilon", "max_events")),
    *(f"record.{key}" for key in ("histogram", "first_passage.levels", "occupancy.max")),
    *(f"record.counts.{key}" for key in ("realisations", "realizations")),
    *(f"record.{of}.{key}" for of in ("occupancy", "time_average") for key in ("from", "start")),
)


def load_study(
    source: str | os.PathLike[str] | Mapping[str, Any] | Study,
    overrides: Overrides = (),
    *,
    samples: Any = None,
) -> Study:
    """Read and check a study.

    `source` is the path of a TOML or SBML file, a dict shaped like a study file, or a Study.
    `overrides` are strings such as "run.realisations=64", or a mapping of dotted keys to values.
    `samples` is a DataFrame, a mapping of columns or a CSV file's path, and becomes `sweep.sample`.
    """
    changes = parse_overrides(overrides)
    if isinstance(samples, str | os.PathLike):
        changes["sweep.sample"] = samples  # read later, when the parameters are known
    elif samples is not None:
        with under("samples"):
            changes["sweep.sample"] = to_samples(samples)
    if isinstance(source, Study) and not changes:
        return source
    document, file = _origin(source)
    with in_file(file):
        changed = override(document, changes)
        study, fixing = _build(tidy(changed, Path.cwd()))
        check_overrides(study, fixing, document, changes)
    put(study, origin=Origin(changed, file))
    return study


def _origin(source: Any) -> Origin:
    if isinstance(source, Study):
        return source.origin or Origin(source.to_dict(), "")
    if isinstance(source, Mapping):
        return Origin(tidy(source, Path.cwd()), "")
    if not isinstance(source, str | os.PathLike):
        raise StudyError(f"expected a study's path, a dict or a Study, not {shown(source)}")
    if "\n" in str(source):
        raise StudyError("expected a study's path; to load TOML text, pass tomllib.loads(text)")
    path = Path(os.path.expanduser(source))
    with in_file(str(path)):
        if path.suffix.lower() in (".xml", ".sbml"):
            require_file(path)
            document = {"title": path.stem, "sbml": path.name, "run": SBML_RUN}
        else:
            document = parse_toml(read_text(path, limits.FILE_BYTES))
        return Origin(tidy(document, path.absolute().parent), str(path))


def _build(document: dict[str, Any]) -> tuple[Study, set[str]]:
    """The study, and the parameters that went into its fixed numbers."""
    _check_keys(document)
    with under("parameters"):
        parameters = named(to_expression)(document.get("parameters", {}))
    with under("vary"):
        vary = named(to_expression)(document.get("vary", {}))
    # The lattice comes first, since an SBML model is divided among its sites.
    table = document.get("lattice")
    early = Constants(parameters, vary, table.get("spacing", 1) if isinstance(table, dict) else 1)
    for key in ("lattice.spacing", "lattice.shape", "sbml_volume"):
        early.resolve(document, key)
    with under("lattice"):
        lattice = optional(instance_of(Lattice))(table)
    imported = _read_sbml(document, lattice, early) if "sbml" in document else None
    model = _model(document, parameters, lattice, imported)

    late = Constants(model.parameters, vary, lattice.spacing if lattice else 1)
    for key in _FIXED:
        late.resolve(document, key)
    with under("sweep"):
        sweep = _sweep(to_table(document.get("sweep", {})), model, late)
    with under("run"):
        run = instance_of(Run, {"stop": "stops"})(to_table(document.get("run", {}), _RUN_KEYS))
    with under("record"):
        record = _record(to_table(document.get("record", {}), _RECORD_KEYS))
    study = Study(model, run, record, sweep, document.get("title", ""))
    for constants in (early, late):
        constants.forbid(swept_parameters(study.sweep))
    fixing = {*early.used, *late.used}
    if imported:
        for name in parameters:
            require_read(study, fixing, name, imported.parameters)
        for name in document.get("species", {}):
            require_active(study, to_name(name), imported.species_names)
    return study, fixing


def _check_keys(document: dict[str, Any]) -> None:
    homes = {**dict.fromkeys(_RECORD_KEYS, "record"), **dict.fromkeys(_RUN_KEYS, "run")}
    for key in document:
        if key not in _KEYS and key in homes:
            raise StudyError(f"the key {key!r} belongs under [{homes[key]}]")
    to_table(document, _KEYS)
    for section, table in document.items():
        for key in _SBML_KEYS if isinstance(table, dict) else ():
            if key in table:
                with under(section):
                    raise StudyError(f"{key!r} belongs at the top of the file, above any [table]")
        if section in _SBML_KEYS and "sbml" not in document:
            raise StudyError(f'{section!r} has no use without sbml = "model.xml"')


def _read_sbml(document: dict[str, Any], lattice: Lattice | None, constants: Constants) -> Model:
    from thetasweep.models.sbml import read_sbml

    path = document["sbml"]
    if not isinstance(path, Path):
        with under("sbml"):
            raise StudyError(f"expected a file's path, not {shown(path)}")
    if lattice and lattice.mask is not None:
        # The SBML model does not have the study's parameters, so it is given the mask's values.
        parameters = constants.behind(lattice.mask)
        inside = Model((Species("_"),), parameters=parameters, lattice=lattice).inside()
        lattice = replace(lattice, mask=SiteArray(inside))
    options: dict[str, Any] = {}
    for key, convert, default in (
        ("units", optional(to_text), None),
        ("volume", optional(to_float), None),
        ("placeholders", to_names, ()),
        ("per_site", to_bool, False),
    ):
        with under(f"sbml_{key}"):
            options[key] = convert(document.get(f"sbml_{key}", default))
    return read_sbml(path, lattice=lattice, **options)


def _model(
    document: dict[str, Any],
    parameters: Mapping[str, Expression],
    lattice: Lattice | None,
    imported: Model | None,
) -> Model:
    with under("reactions"):
        tables = to_list(document.get("reactions", []))
        limits.require(len(tables), limits.REACTIONS, "reactions")
        reactions = tuple(r for pair in each(_reactions)(tables) for r in pair)
    with under("events"):
        events = each(instance_of(Event))(document.get("events", []))
    parts: dict[str, Any] = {"reactions": reactions, "events": events, "parameters": parameters}
    for key in ("observables", "derived", "vary"):
        with under(key):
            parts[key] = to_table(document.get(key, {}))
    if imported:
        for key, own in parts.items():
            base = getattr(imported, key)
            parts[key] = base + own if isinstance(base, tuple) else {**base, **own}
    species = _species(document.get("species", {}), imported.species if imported else ())
    return Model(species, lattice=lattice, **parts)


def _species(tables: Any, imported: tuple[Species, ...]) -> tuple[Species, ...]:
    species = {s.name: s for s in imported}
    with under("species"):
        limits.require(len(to_table(tables)), limits.SPECIES, "species")
        tables = named(_species_table)(tables)
    for name, table in tables.items():
        if name in species:
            start: dict[str, Any] = {"total": None, "where": None} if "initial" in table else {}
            start = {"initial": None} if "total" in table else start
            species[name] = replace(species[name], **{**start, **table})
        else:
            species[name] = Species(name, **table)
    return tuple(species.values())


def _species_table(value: Any) -> dict[str, Any]:
    """`A = 5` is short for `A = { initial = 5 }`."""
    return to_table(value, _SPECIES_KEYS) if isinstance(value, Mapping) else {"initial": value}


def _reactions(value: Any) -> tuple[Reaction, ...]:
    if isinstance(value, Reaction):
        return (value,)
    table = to_table(value, _REACTION_KEYS)
    if "equation" not in table:
        raise StudyError("the key 'equation' is missing")
    return Reaction.from_equation(**table)


def _sweep(table: dict[str, Any], model: Model, constants: Constants) -> dict[str, Any]:
    keys = {"theta", *model.parameters, *(f"parameters.{name}" for name in model.parameters)}
    for key, value in table.items():
        with under(key):
            if key == "sample":
                table[key] = to_samples(value, keys)
            elif key in ("net", "method", "epsilon", "seed") and key not in model.parameters:
                raise StudyError(
                    "only theta and the names under [parameters] can be swept; make one run for "
                    f"each value, with --set run.{key}=..."
                )
            else:
                table[key] = constants.values(value, f"sweep.{key}")
    return table


def _record(table: dict[str, Any]) -> Record:
    """Counts are kept unless an output is asked for, or they are turned off."""
    if all(value is False for key, value in table.items() if key != "species"):
        table.setdefault("counts", True)
    return Record(**table)
