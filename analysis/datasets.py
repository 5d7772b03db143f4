"""What a dataset's dimensions and attributes say about its study."""

import functools
import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from thetasweep.models.description.precision import Precision
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.coordinates import IN_REGION
from thetasweep.pipeline.dataset.ragged import is_ragged

SPACE = ("x", "y", "z", "node")


def with_done(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with a `done`, which a selection may have dropped. It shows the sweep's axes."""
    if not isinstance(dataset, xr.Dataset):
        raise StudyError(
            f"expected a dataset, not a {type(dataset).__name__}: for one variable, write "
            'ds[["counts"]], and for a store, ts.open(path)'
        )
    if "done" in dataset:
        return dataset
    if "study" not in dataset.attrs:
        raise StudyError("this is not a whole thetasweep dataset: it has no `done`, and no study")
    names = map(parameter_of, study_table(dataset, "sweep"))
    labels = [f"param_{name}" if f"param_{name}" in dataset.coords else name for name in names]
    dims = [dim for dim in (*labels, "realisation") if dim in dataset.dims]
    return dataset.assign(done=(dims, np.ones([dataset.sizes[dim] for dim in dims], bool)))


def sweep_dims(dataset: xr.Dataset) -> list[str]:
    return [str(dim) for dim in dataset["done"].dims if dim != "realisation"]


def recorded_times(dataset: xr.Dataset) -> np.ndarray:
    times = study_table(dataset, "run").get("times")
    if times is None and "time" not in dataset.coords:
        raise StudyError("this dataset has lost its recorded times")
    return np.asarray(dataset["time"] if times is None else times, float)


def stop_names(dataset: xr.Dataset) -> list[str]:
    return [stop["name"] for stop in study_table(dataset, "run").get("stop", [])]


def runs_to_the_end(dataset: xr.Dataset) -> bool:
    """Whether the study is known to have no way of ending a realisation early."""
    run = study_table(dataset, "run")
    return bool(run) and not run.get("stop") and not run.get("max_events")


def precision_of(dataset: xr.Dataset) -> Precision | None:
    asked = study_table(dataset, "run").get("precision")
    return Precision(**asked) if asked else None


def is_rare(dataset: xr.Dataset) -> bool:
    return bool(study_table(dataset, "rare"))


def is_finished(dataset: xr.Dataset) -> bool:
    if not is_ragged(dataset):
        return bool(dataset["done"].all())
    most = study_table(dataset, "run").get("realisations", 0)
    return bool((dataset["precise"] | (dataset["sample_size"] >= most)).all())


def is_passage(dataset: xr.Dataset, name: Hashable) -> bool:
    if name == "end_time":
        return bool(stop_names(dataset))
    return name == "first_passage" or name in study_table(dataset, "record").get("first_time", ())


def is_path(dataset: xr.Dataset, name: Hashable) -> bool:
    return name in ("path_time", "path_counts") and "step" in dataset[name].dims


def lattice_axes(dataset: xr.Dataset) -> dict[str, tuple[int, str]] | None:
    """The number of sites and the kind of edge along each axis, or None if the study is lost."""
    if "study" not in dataset.attrs:
        return None
    lattice = study_table(dataset, "lattice")
    axes = zip(lattice.get("shape", ()), lattice.get("boundary", ()), strict=True)
    return dict(zip("xyz", axes, strict=False))


def regions(data: xr.Dataset | xr.DataArray, space: Sequence[Hashable]) -> list[str]:
    """The boolean coordinates over space, apart from those that mark walls and species' sites."""
    return [
        str(name)
        for name, values in data.coords.items()
        if values.dtype == bool
        and name not in ("inside", IN_REGION)
        and set() < set(values.dims) <= set(space)
    ]


def refuse_graph(data: xr.Dataset | xr.DataArray, what: str) -> None:
    if "node" in data.coords and data["node"].dtype.kind in "OTU":
        raise StudyError(f"{what} needs a lattice, and this data is on a graph")


def study_table(dataset: xr.Dataset, key: str) -> dict[str, Any]:
    """A table of the study, or an empty one if the dataset has lost its attributes."""
    return _parsed(dataset.attrs.get("study", "{}")).get(key, {})


@functools.lru_cache(maxsize=1)
def _parsed(study: str) -> dict[str, Any]:
    """With a graph or an image, a study may be many megabytes long."""
    return json.loads(study)
