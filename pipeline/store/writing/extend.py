"""Comparing a study with the one in its store, which it may repeat, extend or be part of."""

import contextlib
import json
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from thetasweep.models.description.sweep import Samples
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.parsing.arrays import encode
from thetasweep.models.space.regions import ImageRegion
from thetasweep.models.study import Study
from thetasweep.models.study_file.load import load_stored
from thetasweep.pipeline.dataset.schema import Schema, agree
from thetasweep.pipeline.errors import Damage, listed
from thetasweep.pipeline.fingerprint import BYTECODE
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.manifest import ROOT, parse
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.store.writing.streams import may_net, other_numbers, other_process

MOST_LISTED = 8  # differences in one message
ROUNDING = 2e-11  # relative: a range on a log scale is written to 12 digits
ABSENT = object()


def refusal(store: Store, reasons: Sequence[str]) -> StudyError:
    return StudyError(
        f"this study cannot go on in {store.backend.location}:\n{listed(reasons, MOST_LISTED)}\n"
        "A store can gain realisations or precision, sweep values and rows of samples, and nothing "
        "else. Choose another store, or replace this one with --overwrite (overwrite=True in "
        "Python)."
    )


def check_same_study(store: Store, study: Study, reduced: Sequence[str]) -> None:
    swept, document = study.sweep.parameters, json.loads(store.attributes["study"])
    # A study stored without the key has the paper's rule. With no netting, either will do.
    run = document["run"]
    run["noise"] = run.get("noise", "drop") if may_net(document) else study.run.noise
    before, now = _fixed_part(document, swept), _fixed_part(study.to_dict(samples=False), swept)
    if before != now:
        before = _fixed_part(_as_written_today(document, study), swept)
    reasons = list(_differences("", before, now))
    stored = sorted(_signatures(store))
    if stored != sorted(reduced):
        reasons += _differences("reduce", ", ".join(stored) or ABSENT, ", ".join(reduced) or ABSENT)
    if reasons:
        raise refusal(store, reasons)


def _as_written_today(document: dict[str, Any], study: Study) -> dict[str, Any]:
    """A stored study with the keys that have been added since, at their defaults.

    Its table of samples is not part of it, so that of `study` stands in.
    """
    samples = study.sweep.get(SAMPLE)
    columns = document["sweep"].get(SAMPLE, {}).get("columns")
    table = None
    if columns and isinstance(samples, Samples) and set(columns) == set(samples.columns):
        table = {name: samples.columns[name][:1] for name in columns}
    with contextlib.suppress(StudyError):
        return load_stored(document, table).to_dict(samples=False)
    return document


def check_can_add(store: Store) -> None:
    if reason := other_process(store):
        raise refusal(store, [reason])


def check_streams_are_certain(store: Store) -> None:
    version = store.attributes["stream_version"]
    root = parse(store.backend.get(ROOT)).get("attributes")
    if isinstance(root, dict) and root.get("stream_version", version) != version:
        raise Damage(store.backend.location, ROOT, "names other random streams than the manifest")


def check_same_arrays(store: Store, schema: Schema) -> None:
    """Refuse a missing array, or a `reduce` function whose fingerprint or trial values differ.

    The values matter because a function may read a file. If the random numbers have changed, only
    their shape and labels are compared. A store that has no fingerprint for this version of Python
    adopts that of the first function that passes.
    """
    if unlisted := {variable.name for variable in schema.variables} - set(store.arrays):
        raise refusal(store, [f"its zarr.json does not list {name}" for name in sorted(unlisted)])
    stored = _signatures(store)
    digests = parse(store.attributes.get("reduce_code")).get(BYTECODE, {})
    for reduction in schema.reductions:
        variable, own = reduction.variable, len(schema.sweep_dims) + 1
        array = store.arrays[variable.name]
        before, now = np.array(stored[variable.name], float), np.array(reduction.signature)
        common = min(len(before), len(now))
        if not (
            (array.dims, array.dtype) == (schema.dims(variable), variable.dtype)
            and array.shape[own:] == schema.shape(variable)[own:]
            and all(_has_labels(store, c.name, c.values) for c in reduction.coordinates)
            and (other_numbers(store) or agree(before[:common], now[:common]))
        ):
            raise refusal(store, [f"reduce['{variable.name}'] now gives other results"])
        if digests.get(variable.name, reduction.fingerprint) != reduction.fingerprint:
            changed = f"reduce['{variable.name}'] has other code, or reads other values"
            raise refusal(store, [changed])


def union(store: Store, study: Study) -> Study:
    """The smallest study that holds both. New sweep values come after the stored ones."""
    stored = json.loads(store.attributes["study"])["sweep"]
    sweep: dict[str, Any] = {}
    for key, dim in zip(stored, store.grid.dims, strict=True):
        values = study.sweep[key]
        if isinstance(values, Samples):
            columns = Samples({name: values.columns[name] for name in stored[key]["columns"]})
            sweep[key] = _longer_table(store, columns)
        else:
            axis = stored_axes(store)[dim].tolist()
            sweep[key] = tuple(dict.fromkeys([*axis, *_as_on(axis, values)]))
    realisations = max(study.run.realisations, 0 if store.is_ragged else store.realisations)
    return replace(study, run=replace(study.run, realisations=realisations), sweep=sweep)


def stored_axes(store: Store) -> dict[str, np.ndarray]:
    """The values along each axis of the grid, by the store's study."""
    sweep = json.loads(store.attributes["study"])["sweep"]
    axes = zip(store.grid.dims, sweep.values(), strict=True)
    return {dim: np.array(values, float) for dim, values in axes if dim != SAMPLE}


def indices_in(whole: Study, study: Study) -> list[Sequence[int]]:
    """Where a study's values lie along each of the axes of a study that holds it."""
    indices: list[Sequence[int]] = []
    for key, axis in whole.sweep.items():
        values = study.sweep[key]
        if isinstance(values, Samples) or isinstance(axis, Samples):
            indices.append(range(len(values)))
        else:
            position = {value: index for index, value in enumerate(axis)}
            indices.append([position[value] for value in _as_on(axis, values)])
    return indices


def _as_on(axis: Sequence[float], values: Sequence[float]) -> list[float]:
    """The values, each replaced by one of the axis's if they differ only by rounding.

    Values that one study lists apart stay apart.
    """
    free, known = sorted(set(axis) - set(values)), set(axis)
    finite = [value for value in (*axis, *values) if math.isfinite(value)]
    # A range that passes through 0 misses it by the rounding of its ends.
    near_zero = 1e-14 * min(-min([0, *finite]), max([0, *finite]))
    found = list(values)
    for index, value in enumerate(values):
        if free and value not in known:
            after = bisect_left(free, value)
            near = min(free[max(after - 1, 0) : after + 1], key=lambda other: abs(other - value))
            if math.isclose(near, value, rel_tol=ROUNDING, abs_tol=near_zero):
                found[index] = free.pop(bisect_left(free, near))
    return found


def _longer_table(store: Store, samples: Samples) -> Samples:
    """The longer of the stored and the given table of samples. It must begin with the shorter.

    That is because a row's number is part of its random stream.
    """
    arrays = store.arrays_of(Kind.COORDINATE)
    names = {a.long_name: a.name for a in arrays if a.dims == (SAMPLE,) and a.name != SAMPLE}
    stored = {
        key: _column(store, names["Θ" if key == "theta" else key.removeprefix("parameters.")], now)
        for key, now in samples.columns.items()
    }
    rows = min(len(samples), store.grid.rows)
    for key, column in samples.columns.items():
        changed = column[:rows] != stored[key][:rows]
        if changed.any():
            row = int(changed.argmax())
            before, now = float(stored[key][row]), float(column[row])
            raise refusal(store, list(_differences(f"{key} in sample {row}", before, now)))
    return samples if len(samples) >= store.grid.rows else Samples(stored)


def _column(store: Store, name: str, given: np.ndarray) -> np.ndarray:
    """A stored column of samples. If it is lost, the given one, if the checksums match."""
    try:
        return store.coordinate(name)
    except Damage as fault:
        array, given = store.arrays[name], given[: store.grid.rows]
        if array.labels == array.holding(given).labels:
            return given
        why = "this is not the whole table that it was run with"
        if not array.labels:
            why = "nothing else in the store says which table of samples it was run with"
        raise StudyError(
            f"{fault.location}/{fault.name} {fault.problem}, and cannot be restored: {why}"
        ) from None


def _has_labels(store: Store, name: str, values: np.ndarray) -> bool:
    array = store.arrays[name]
    with contextlib.suppress(Damage):
        return np.array_equal(store.coordinate(name), values)
    return not array.labels or array.labels == array.holding(values).labels


def _signatures(store: Store) -> dict[str, list[str]]:
    return json.loads(store.attributes.get("reduce", "{}"))


def _fixed_part(document: dict[str, Any], swept: set[str]) -> dict[str, Any]:
    """What must stay the same: all but the title, the sizes, and values that the sweep hides."""
    sweep = document["sweep"]
    columns = sweep.get(SAMPLE, {}).get("columns", [])
    hidden = ["realisations", *(["theta"] if "theta" in [*sweep, *columns] else [])]
    hidden += ["origin"] * (document["run"].get("origin") == 0)
    run = {key: value for key, value in document["run"].items() if key not in hidden}
    if "start" in run:  # it is known by its digest, so it may be moved
        run["start"] = {key: value for key, value in run["start"].items() if key != "store"}
    if "precision" in run:
        run["precision"] = {"observable": run["precision"]["observable"]}
    return {
        **{key: value for key, value in document.items() if key != "title"},
        "parameters": {k: v for k, v in document["parameters"].items() if k not in swept},
        "run": run,
        "regions": {name: _sites(region) for name, region in document.get("regions", {}).items()},
        "sweep": {key: sorted(columns) if key == SAMPLE else "swept" for key in sweep},
        # These orders reach the random numbers or the labels.
        "order of": {key: list(document[key]) for key in ("species", "vary", "derived")},
    }


def _sites(region: Any) -> Any:
    """An image counts only by the pixels that are chosen."""
    if isinstance(region, dict) and "image" in region:
        return {"image": encode(ImageRegion(region["image"], region.get("label")).chosen)}
    return region


def _differences(key: str, before: Any, now: Any) -> Iterator[str]:
    if before == now:
        return
    if key in ("graph.nodes", "graph.edges"):
        yield f"the graph has other {key.partition('.')[2]} here than in the store"
    elif _is_array(before) and _is_array(now):
        yield f"{key} has other values"
    elif isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            inner = f"{key}{' ' if key == 'order of' else '.'}{name}" if key else name
            if key != "order of" or sorted(before[name]) == sorted(now[name]):
                yield from _differences(inner, before.get(name, ABSENT), now.get(name, ABSENT))
    elif _are_tables(before) and _are_tables(now):
        yield from _differences(key, dict(enumerate(before)), dict(enumerate(now)))
    else:
        was, becomes = ("absent" if value is ABSENT else shown(value) for value in (before, now))
        if key == "run.start.digest":
            yield "the store that it starts from has changed, or is another"
        elif was == becomes:
            yield f"{key} has other values"
        else:
            yield f"{key} is {was} in the store, and {becomes} here"


def _is_array(value: Any) -> bool:
    return isinstance(value, dict) and {"shape", "base64"} <= value.keys()


def _are_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)
