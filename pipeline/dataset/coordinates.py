"""The labels of a dataset's dimensions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from thetasweep.models.expression.evaluate import site_values
from thetasweep.models.study import Study
from thetasweep.models.sweep import Samples
from thetasweep.pipeline.dataset.variables import KEPT_REALISATION, REALISATION, space_dims
from thetasweep.pipeline.grid import SAMPLE


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    long_name: str


def axis(name: str, values: object, long_name: str, dtype: object = None) -> Coordinate:
    return Coordinate(name, (name,), np.asarray(values, dtype), long_name)  # type: ignore[call-overload]


def state_coordinates(study: Study) -> Iterator[Coordinate]:
    """Time, species and space. A dataset has these whatever it records."""
    yield axis("time", study.run.times, "time", float)
    yield axis("species", study.record.species, "species", str)
    lattice = study.model.lattice
    if lattice is None:
        return
    positions = site_values(lattice)
    for name in space_dims(study):
        yield axis(name, positions[name].ravel(), name)
    if lattice.mask is not None:
        inside = np.asarray(study.model.inside(), bool)
        yield Coordinate("inside", space_dims(study), inside, "whether the site is not a wall")


def record_coordinates(study: Study, realisations: range) -> Iterator[Coordinate]:
    record = study.record
    yield axis(REALISATION, np.arange(realisations.start, realisations.stop), "realisation")
    if record.counts and record.counts_realisations is not None:
        kept = np.arange(realisations.start, min(realisations.stop, record.counts_realisations))
        yield axis(KEPT_REALISATION, kept, "realisation")
    if record.histogram:
        yield axis("histogram_time", record.histogram.times, "time", float)
        yield axis("copies", np.arange(record.histogram.max + 1), "copies")
    if record.first_passage:
        yield axis("level", record.first_passage.levels, "level, in copies", np.int64)
    if record.wave_speed:
        yield axis("interval", study.run.times[1:], "time at the end of the interval", float)
    if record.occupancy:
        for species, most in zip(record.occupancy.of, record.occupancy.max, strict=True):
            yield axis(f"copies_{species}", np.arange(most + 1), f"copies of {species}")
    if study.model.derived:
        yield axis("quantity", list(study.model.derived), "quantity", str)


def sweep_coordinates(study: Study, labels: Mapping[str, str]) -> Iterator[Coordinate]:
    """`labels` gives the dataset's name for each swept key."""
    for key, values in study.sweep.items():
        if isinstance(values, Samples):
            yield axis(SAMPLE, np.arange(len(values)), "row of the table of samples")
            for name, column in values.columns.items():
                yield Coordinate(labels[name], (SAMPLE,), column, _long_name(name))
        else:
            yield axis(labels[key], values, _long_name(key), float)


def _long_name(key: str) -> str:
    return "Θ" if key == "theta" else key.removeprefix("parameters.")
