"""Read the counts that a study starts from, out of another study's store."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models import limits
from thetasweep.models.description.start import Start, StoredCounts
from thetasweep.models.description.variables import KEPT_REALISATION, REALISATION, SAMPLE
from thetasweep.models.errors import StudyError, StudyWarning, shown, under, unknown, warn
from thetasweep.models.model import Model
from thetasweep.models.parsing.convert import set_fields
from thetasweep.models.space.node_names import nearest
from thetasweep.models.study import Study
from thetasweep.models.study_file.load import load_stored
from thetasweep.pipeline.dataset.ragged import is_ragged
from thetasweep.pipeline.store import open as reading

if TYPE_CHECKING:
    import xarray as xr


class ReusedStarts(StudyWarning):
    """There are more realisations than stored starts."""


def with_start(study: Study, realisations: range | None = None) -> Study:
    """The study with its start read, checked at every point, and given its digest."""
    start = study.run.start
    if start is None:
        return study
    with under("run", "start"):
        if start.stored is None:
            start = _read(start, study.model)
        rows = np.arange(len(study.sweep.get(SAMPLE, [0])))
        samples = rows if SAMPLE in study.sweep else None
        for place in np.ndindex(*(len(v) for k, v in study.sweep.items() if k != SAMPLE)):
            start.places(study.model, study.run.theta, study.sweep.points(place, rows), samples)
    wanted, held = realisations or range(study.run.realisations), start.found.counts.shape[1]
    if held in wanted and study.run.precision:
        raise StudyError(
            f"run.precision needs independent realisations, and run.start has only {held:,} to "
            f"start from in {start.store}; give the store more, or set run.realisations = {held}"
        )
    if held in wanted:
        warn(
            f"run.start: {start.store} holds {held:,} realisations, so later ones here reuse "
            "their starts. Those that share one are not independent, and confidence intervals will "
            "be too narrow; give the store more realisations",
            ReusedStarts,
        )
    return replace(study, run=replace(study.run, start=start))


def _read(start: Start, model: Model) -> Start:
    dataset = reading.open(start.store)
    earlier = _study_of(dataset, start.store)
    for key in start.point:
        if key not in earlier.sweep.columns:
            raise unknown("key of the store's sweep", key, earlier.sweep.columns)
    sites = _matching_sites(earlier.model, model, start.store)
    species = _shared_species(earlier, model, start.store)
    times = np.array(earlier.run.times)
    time_index = len(times) - 1 if start.time is None else int(np.abs(times - start.time).argmin())
    if start.time is not None and not math.isclose(times[time_index], start.time, rel_tol=1e-12):
        raise StudyError(
            f"{start.store} has no record at time {start.time:.15g}; the nearest is "
            f"{times[time_index]:.15g}"
        )
    chosen = dataset["counts"].isel(time=time_index).sel(species=list(species))
    axes = zip(dataset["done"].dims, earlier.sweep.values(), strict=False)  # in the study's order
    chosen = chosen.sel({dim: list(values) for dim, values in axes if isinstance(values, tuple)})
    along = KEPT_REALISATION if KEPT_REALISATION in chosen.dims else REALISATION
    if is_ragged(dataset):  # only so many exist at every point
        chosen = chosen.isel({along: slice(int(dataset["sample_size"].min()))})
    limits.require(chosen.size, limits.START_COUNTS, "counts to start from")
    counts = np.ascontiguousarray(chosen.compute(scheduler="sync").values, "<i4")
    counts = counts.reshape(math.prod(earlier.sweep.shape), chosen.sizes[along], len(species), -1)
    if sites is not None:
        counts = counts.take(sites, axis=-1)
    _check_regions(counts, species, model, start.store)

    labels = [species, counts.shape, {k: c.tolist() for k, (_, c) in earlier.sweep.columns.items()}]
    hashed = hashlib.sha256(json.dumps(labels).encode())
    hashed.update(counts.data)
    digest = hashed.hexdigest()[:32]
    if start.digest not in (None, digest):
        raise StudyError(f"{start.store} has changed since this study first started from it")
    if lost := list(_other_state(earlier.model, model)):
        warn(f"run.start: only counts carry over from {start.store}, and not {'; '.join(lost)}")
    ends = dataset["end_time"].isel({REALISATION: slice(counts.shape[1])})
    if early := int((ends < times[time_index]).sum().compute(scheduler="sync")):
        warn(
            f"run.start: {early:,} realisations in {start.store} ended before time "
            f"{times[time_index]:g}, so they give the counts at which they stopped"
        )
    found = replace(start, time=float(times[time_index]), digest=digest)
    set_fields(found, stored=StoredCounts(counts, species, earlier.sweep))
    return found


def _study_of(dataset: xr.Dataset, store: str) -> Study:
    if "study" not in dataset.attrs or "counts" not in dataset:
        raise StudyError(f"{store} holds no counts to start from; run its study with counts = true")
    document = json.loads(dataset.attrs["study"])
    samples = None
    if SAMPLE in document["sweep"]:
        sampled = (c for c in dataset.coords.values() if c.dims == (SAMPLE,))
        columns = {c.attrs.get("long_name"): c for c in sampled}
        samples = {
            key: columns["Θ" if key == "theta" else key.removeprefix("parameters.")].values
            for key in document["sweep"][SAMPLE]["columns"]
        }
    return load_stored(document, samples)


def _matching_sites(earlier: Model, model: Model, store: str) -> list[int] | None:
    """Where each node of a graph is in the store. A lattice must be the same."""
    if earlier.graph is not None and model.graph is not None:
        stored = {name: index for index, name in enumerate(earlier.graph.names)}
        if lacking := [name for name in model.graph.names if name not in stored]:
            hint = nearest(lacking[0], earlier.graph.names)
            raise StudyError(f"{store} has no node {shown(lacking[0])}{hint}")
        if extra := stored.keys() - set(model.graph.names):
            raise StudyError(f"{store} has the node {shown(min(extra))}, which this graph lacks")
        return [stored[name] for name in model.graph.names]
    theirs, ours = (
        "a graph" if m.graph else " × ".join(map(str, m.shape)) or "well mixed"
        for m in (earlier, model)
    )
    if theirs != ours:
        raise StudyError(f"{store} has another shape: it is {theirs}, and this model is {ours}")
    if not np.array_equal(earlier.inside(), model.inside()):
        raise StudyError(f"{store} has another shape: its walls are in other sites")
    return None


def _check_regions(counts: np.ndarray, species: tuple[str, ...], model: Model, store: str) -> None:
    for index, name in enumerate(species):
        if name in model.species_regions:
            outside = counts[:, :, index].any(axis=(0, 1)) & ~model.sites_of(name).ravel()
            if outside.any():
                site = model.space.name_of(np.unravel_index(outside.argmax(), model.shape))
                raise StudyError(
                    f"{store} has copies of {name} outside the region that it has here, at {site}"
                )


def _shared_species(earlier: Study, model: Model, store: str) -> tuple[str, ...]:
    shared = tuple(name for name in model.species_names if name in earlier.model.species_names)
    if not shared:
        raise StudyError(f"{store} has none of this model's species")
    if missing := [name for name in shared if name not in earlier.record.species]:
        raise StudyError(f"{store} did not record {missing[0]}; add it to record.species there")
    return shared


def _other_state(earlier: Model, model: Model) -> Iterator[str]:
    if dropped := [name for name in earlier.species_names if name not in model.species_names]:
        yield f"the species that this model lacks ({', '.join(dropped[:5])})"
    if earlier.vary:
        yield f"the values drawn under [vary] ({', '.join(list(earlier.vary)[:5])})"
    changed = {name for event in earlier.events for name in event.set} - {*earlier.species_names}
    if changed:
        yield f"the parameters that its events set ({', '.join(sorted(changed)[:5])})"
    if earlier.continuous:
        yield f"its continuous variables ({', '.join(list(earlier.continuous)[:5])})"
    if earlier.has_delays:
        yield "what its delays had pending"
