"""The mean field of a study: its rate equations, solved at every point of its sweep."""

import math

import numpy as np
import xarray as xr

from thetasweep.analysis.mean_field.equations import RateEquations
from thetasweep.analysis.mean_field.flows import tested_for_equality
from thetasweep.analysis.mean_field.means import is_random, mean_of
from thetasweep.analysis.mean_field.solver import solve
from thetasweep.api import Source, load
from thetasweep.models.description.event import Event
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.models.model import Model
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.starts import with_start

MOST_VALUES = 1 << 28


def mean_field(study: Source, falling: bool = False) -> xr.Dataset:
    """Solve a study's rate equations: `counts`, labelled as in a run, with no `realisation`.

    `2 A -> B` goes at `rate * A^2`, or with `falling=True` at `rate * A * (A - 1)`. Θ and stops are
    ignored, and a random start, a burst or a draw in an event is replaced by its mean.
    """
    study = load(study)
    model = study.model
    _refuse_what_has_no_mean_field(model)
    study = with_start(study, range(1))
    schema = Schema(study, realisations=range(1))
    dims = (*schema.sweep_dims, "time", "species", *model.space_dims)
    coordinates = {c.name: (c.dims, c.values) for c in schema.coordinates if {*c.dims} <= {*dims}}
    shape = tuple(schema.sizes[dim] for dim in dims)
    if math.prod(shape) > MOST_VALUES:
        raise StudyError(
            f"the mean field would hold {math.prod(shape):,} values, and the limit is "
            f"{MOST_VALUES:,}: use fewer points, times or species"
        )
    kept, axis = len(study.record.species), dims.index("species")
    counts = np.empty((*shape[:axis], kept + len(model.continuous), *shape[axis + 1 :]))
    rows = [*model.species_names, *model.continuous]
    recorded = [rows.index(name) for name in (*study.record.species, *model.continuous)]
    solved: dict[tuple[float, ...], tuple[int, ...]] = {}
    for index in np.ndindex(study.sweep.shape):
        point = study.sweep.point(index)
        place = 0
        if start := study.run.start:
            row = dict(zip(study.sweep, index, strict=True)).get(SAMPLE, -1)
            (place,) = start.places(model, study.run.theta, point, np.array([row]))
        point.pop("theta", None)
        if (same := solved.setdefault((place, *point.values()), index)) != index:
            counts[index] = counts[same]
            continue
        with np.errstate(all="ignore"):
            equations = RateEquations(model, point, study.run.times[-1], falling)
            if start:
                equations.start_from(start.found.species, start.found.counts[place].mean(axis=0))
            counts[index] = solve(equations, study.run.times, recorded)
    counts, others = np.split(counts, [kept], axis)
    variables = {}
    if kept:
        variables["counts"] = dims, counts, {"long_name": "copies in the mean field"}
    for name, values in zip(model.continuous, np.moveaxis(others, axis, 0), strict=True):
        at_one_site = values.reshape(*shape[:axis], -1)[..., 0]
        variables[name] = dims[:axis], at_one_site, {"long_name": name}
    return xr.Dataset(variables, coordinates, {"title": study.title})


def _refuse_what_has_no_mean_field(model: Model) -> None:
    if model.vary:
        raise StudyError(
            f"{next(iter(model.vary))!r} is drawn under [vary], so each realisation has its own "
            "rate equations: for a mean field, give it a value under [parameters] or sweep it"
        )
    for reaction in model.reactions:
        if reaction.delay is not None:
            raise StudyError(
                f"the mean field cannot follow the delay of {reaction.label}: write it as a chain "
                "of stages, or take the mean of a run"
            )
    for number, event in enumerate(model.events):
        if reason := _why_it_has_no_mean(model, event):
            raise StudyError(f"the mean field cannot follow events.{number}: {reason}")
        if event.when and (tested := tested_for_equality(model, model.expand(event.when))):
            raise StudyError(
                f"an event tests {tested} with == or !=, but in the mean field it is not a whole "
                "number: write the condition with <= or >="
            )


def _why_it_has_no_mean(model: Model, event: Event) -> str:
    if event.rate is not None:
        return "it comes at random times, by its `rate`"
    if event.delay is not None and is_random(event.delay):
        return "its `delay` is random"
    for name, value in event.written_out.items():
        if name in model.parameters and is_random(value):
            return f"it gives the parameter {name} a random draw"
        if mean_of(event.set[name], event.draw) is None:
            return f"the mean that it gives {name} is known only for sums and multiples of draws"
    return ""
