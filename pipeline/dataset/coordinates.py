"""The labels of a dataset's dimensions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from thetasweep.models.expression.evaluate import site_values
from thetasweep.models.study import Study
from thetasweep.models.sweep import Sweep, parameter_of
from thetasweep.models.variables import KEPT_REALISATION, REALISATION, SAMPLE, Coordinate, axis


def state_coordinates(study: Study) -> Iterator[Coordinate]:
    """Time, species and space. A dataset has these whatever it records."""
    model = study.model
    yield axis("time", study.run.times, "time", float)
    yield axis("species", study.record.species, "species", str)
    positions = site_values(model.lattice)
    for name in model.space_dims:
        yield axis(name, positions[name].ravel(), name)
    if model.lattice and model.lattice.mask is not None:
        yield Coordinate(
            "inside", model.space_dims, model.inside(), "whether the site is not a wall"
        )


def record_coordinates(study: Study, realisations: range) -> Iterator[Coordinate]:
    yield axis(REALISATION, np.arange(realisations.start, realisations.stop), "realisation")
    if first := study.record.kept_realisations:
        kept = np.arange(realisations.start, min(realisations.stop, first))
        yield axis(KEPT_REALISATION, kept, "realisation")
    times = np.array(study.run.times)
    for output in study.record.outputs(study.model):
        yield from output.coordinates(study.model, times)


def sweep_coordinates(sweep: Sweep, labels: Mapping[str, str]) -> Iterator[Coordinate]:
    """`labels` gives the dataset's name for each swept key."""
    for dimension, values in sweep.items():
        if dimension == SAMPLE:
            yield axis(SAMPLE, np.arange(len(values)), "row of the table of samples")
        for key, column in sweep.along(dimension).items():
            name = "Θ" if key == "theta" else parameter_of(key)
            yield Coordinate(labels[key], (labels.get(dimension, SAMPLE),), column, name)
