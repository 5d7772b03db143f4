"""The labels of a dataset's dimensions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from thetasweep.models.description import variables
from thetasweep.models.description.sweep import Sweep, parameter_of
from thetasweep.models.description.variables import REALISATION, SAMPLE, Coordinate, axis
from thetasweep.models.expression.nodes import Name
from thetasweep.models.parsing.dates import dates_at
from thetasweep.models.space.lattice import site_values
from thetasweep.models.study import Study

if TYPE_CHECKING:
    import xarray as xr

IN_REGION, AREA_NAME, ENDED_BY_STOP = "in_region", "area_name", "ended_by_stop"
STOP_MEANING = "whether a stop ended the realisation"


def state_coordinates(study: Study) -> Iterator[Coordinate]:
    """Time, species and space. A dataset has these whatever it records."""
    model = study.model
    yield axis("time", study.run.times, "time", float)
    if origin := study.run.origin:
        dates = dates_at(study.run.times, origin)
        yield Coordinate(variables.DATE, ("time",), dates, variables.DATE_MEANING)
    yield axis("species", study.record.species, "species", str)
    if model.graph is not None:
        yield axis("node", model.graph.names, "node", str)
    else:
        positions = site_values(model.lattice)
        for name in model.space_dims:
            yield axis(name, positions[name].ravel(), name)
    if model.lattice and model.lattice.mask is not None:
        meaning = "whether the site is not a wall"
        yield Coordinate("inside", model.space_dims, model.inside(), meaning)


def site_coordinates(study: Study, label: Callable[[str, str], str]) -> Iterator[Coordinate]:
    """Regions, areas and the columns of a graph's nodes. `label` finds each one a free name."""
    model, species = study.model, study.record.species
    dims, inside, areas = model.space_dims, model.inside(), {}
    for name in sorted(model.columns):
        yield Coordinate(label(name, "node"), dims, model.columns[name].copy(), name)
    for name in sorted(model.regions):
        sites = inside & model.space.sites(Name(name))
        yield Coordinate(label(name, "region"), dims, sites, f"whether the site is in {name}")
    for name in sorted(model.regions):
        if model.space.surface_of(Name(name)) == name:
            areas[name] = label(f"{name}_area", "region")
            area = inside * model.space.geometry.surface(name).area
            yield Coordinate(areas[name], dims, area, f"area of {name} in the site")
    if not model.species_regions.keys().isdisjoint(species):
        sites = np.stack([model.sites_of(name) for name in species])
        yield Coordinate(IN_REGION, ("species", *dims), sites, "whether the species may be there")
    if any(surfaces := [areas.get(model.surface_of(name) or "", "") for name in species]):
        meaning = "the coordinate with the area of the species' surface"
        yield Coordinate(AREA_NAME, ("species",), np.array(surfaces), meaning)


def record_coordinates(study: Study, realisations: range) -> Iterator[Coordinate]:
    yield axis(REALISATION, np.arange(realisations.start, realisations.stop), "realisation")
    if first := study.record.kept_realisations:
        kept = np.arange(realisations.start, min(realisations.stop, first))
        yield axis(variables.KEPT_REALISATION, kept, "realisation")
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


def is_stop(reasons: Any) -> Any:
    return (reasons != "time") & (reasons != "max_events")


def with_stops_marked(dataset: xr.Dataset) -> xr.Dataset:
    """Add a coordinate that says whether a stop ended each realisation.

    With it, `end_time` alone tells a stop from censoring. It follows from `end_reason`, so no store
    holds it.
    """
    stopped = is_stop(dataset.variables["end_reason"]) & dataset.variables["done"]
    stopped.attrs = {"long_name": STOP_MEANING}
    return dataset.assign_coords({ENDED_BY_STOP: stopped})
