"""A study as plain JSON values. Every store holds one, so every release must read this form.

Defaults are written out, so that the meaning does not depend on them. A field added later
is marked IF_SET, and left out at its default, so a study without it keeps its stored form.
"""

import datetime
import functools
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.outputs.base import Output
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.run import Run
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import Samples
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    Name,
    Number,
    SiteArray,
    names,
    unparse,
)
from thetasweep.models.parsing.arrays import encode
from thetasweep.models.parsing.dates import DATES, date_text
from thetasweep.models.parsing.fields import IF_SET


def study_to_dict(study: StudyDescription, samples: bool) -> dict[str, Any]:
    model = study.model
    document = {
        "title": study.title,
        "parameters": to_plain(model.parameters),
        "vary": to_plain(model.vary),
        "inputs": to_plain(model.inputs) or None,
        "lattice": to_plain(model.lattice),
        "graph": None if model.graph is None else model.graph.to_plain(),
        "regions": to_plain(model.regions) or None,
        "species": {species.name: _table(species, "name") for species in model.species},
        "continuous": to_plain(model.continuous) or None,
        "reactions": [_reaction(reaction) for reaction in model.reactions],
        "transport": to_plain(model.transport) or None,
        "events": to_plain(model.events),
        "observables": to_plain(model.observables),
        "derived": to_plain(model.derived),
        "run": _run(study.run),
        "sweep": {
            key: _samples(values, samples) if isinstance(values, Samples) else to_plain(values)
            for key, values in study.sweep.items()
        },
        "record": _table(study.record, "counts_realisations", "population"),
        "rare": to_plain(study.rare),
        "data": to_plain(study.data),
    }
    if study.record.counts_realisations is not None:
        document["record"]["counts"] = {"realisations": study.record.counts_realisations}
    return {key: value for key, value in document.items() if value is not None}


def _reaction(reaction: Reaction) -> dict[str, Any]:
    return {"equation": reaction.equation, **_table(reaction, "reactants", "products", "drawn")}


def _run(run: Run) -> dict[str, Any]:
    stops = [{"name": name, **_table(stop)} for name, stop in run.stops.items()]
    return {**_table(run, "stops"), "stop": stops}


def _samples(samples: Samples, rows: bool) -> dict[str, Any]:
    if not rows:
        return {"columns": list(samples.columns)}
    return {"table": to_plain(samples.columns)}


@functools.cache
def _keys(kind: type) -> list[tuple[str, str, Any]]:
    """For each field: its name, its stored key, and the value at which it is left out."""
    spelt = {"start": "from"} if issubclass(kind, Output) else {}
    return [
        (f.name, spelt.get(f.name, f.name), f.default if f.metadata == IF_SET else None)
        for f in fields(kind)
        if f.init
    ]


def _table(instance: Any, *left_out: str) -> dict[str, Any]:
    return {
        key: to_plain(value)
        for name, key, unset in _keys(instance.__class__)
        if name not in left_out and (value := getattr(instance, name)) is not None
        if unset is None or value != unset
    }


def to_plain(value: Any) -> Any:
    """A part of a study as JSON values."""
    if isinstance(value, (str, int)):
        return value
    if isinstance(value, Number):
        value = value.value
    if isinstance(value, float):
        if math.isinf(value):
            return str(value)
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.datetime) or (
        isinstance(value, np.ndarray) and value.dtype == DATES
    ):
        return date_text(value)
    if isinstance(value, np.ndarray) and value.dtype == float and np.isnan(value).any():
        return ["NA" if math.isnan(item) else to_plain(item) for item in value.tolist()]
    if isinstance(value, SiteArray | np.ndarray):
        return encode(value.values if isinstance(value, SiteArray) else value)
    if isinstance(value, InputTable):
        return _table(value, "table") | {"table": to_plain(value.table)}
    if isinstance(value, Name | Call):
        return _expression(value)
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [to_plain(item) for item in value]
    return _table(value) if is_dataclass(value) else value


def _expression(expression: Expression) -> str | dict[str, Any]:
    """An expression's text, or a table of the text and the arrays that it holds."""
    arrays: dict[SiteArray, str] = {}
    taken = names(expression)

    def name_arrays(node: Expression) -> Expression:
        if isinstance(node, Call):
            return Call(node.function, tuple(map(name_arrays, node.arguments)))
        if isinstance(node, SiteArray):
            name = f"array{len(arrays)}"
            while name in taken:
                name += "_"
            return Name(arrays.setdefault(node, name))
        return node

    text = unparse(name_arrays(expression))
    if not arrays:
        return text
    return {"expression": text, "arrays": {name: encode(a.values) for a, name in arrays.items()}}
