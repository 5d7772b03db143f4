"""What a dataset's dimensions and attributes say about its study."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr

from thetasweep.models.errors import StudyError


def sweep_dims(dataset: xr.Dataset) -> list[str]:
    if "done" not in dataset:
        raise StudyError("this is not a whole thetasweep dataset: it has no variable `done`")
    return [str(dim) for dim in dataset["done"].dims if dim != "realisation"]


def run_table(dataset: xr.Dataset) -> dict[str, Any]:
    """The study's [run] table, or an empty one if the dataset has lost its attributes."""
    return json.loads(dataset.attrs.get("study", "{}")).get("run", {})


def recorded_times(dataset: xr.Dataset) -> np.ndarray:
    times = run_table(dataset).get("times")
    if times is None and "time" not in dataset.coords:
        raise StudyError("this dataset has lost its recorded times")
    return np.asarray(dataset["time"] if times is None else times, float)


def stop_names(dataset: xr.Dataset) -> list[str]:
    stop = run_table(dataset).get("stop", {})
    return ["stop"] if isinstance(stop, str) or isinstance(stop.get("when"), str) else list(stop)


def first_time_names(dataset: xr.Dataset) -> list[str]:
    return list(
        json.loads(dataset.attrs.get("study", "{}")).get("record", {}).get("first_time", {})
    )
