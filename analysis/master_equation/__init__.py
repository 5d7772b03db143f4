"""The master equation of a study, solved at every point of its sweep."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr

from thetasweep.analysis.master_equation.limits import USUAL_STATES
from thetasweep.analysis.master_equation.point import Arrays, Question, solve_point, stacked
from thetasweep.analysis.mean_field.means import is_random
from thetasweep.api import Source, load
from thetasweep.models.description.event import Event
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.nodes import names
from thetasweep.models.model import Model
from thetasweep.models.parsing.convert import to_bool, to_float, to_names, whole
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema, attributes
from thetasweep.pipeline.errors import name_point
from thetasweep.pipeline.execution.executors import worker_count
from thetasweep.pipeline.starts import with_start
from thetasweep.pipeline.store.writing.solution import SOLUTION

if TYPE_CHECKING:
    import distributed

MOST_POOLS = 4096
_MEANINGS = {
    "probability": "probability of each count",
    "joint_probability": "joint probability of the totals",
    "count_mean": "mean of the copies",
    "count_variance": "variance of the copies",
    "reached": "chance that the stop has ended the run",
    "chance": "chance that the stop ever ends the run",
    "mean_time": "mean time until any stop",
    "error": "bound on the probability that is unaccounted for",
}


def master_equation(
    study: Source,
    *,
    steady: bool = False,
    joint: str | Iterable[str] = (),
    tolerance: float = 1e-8,
    max_states: int = USUAL_STATES,
    workers: int | None = None,
    client: distributed.Client | None = None,
) -> xr.Dataset:
    """The distribution of each count at the recorded times, with no sampling.

    study: a Study, or anything that `load` takes.
    steady: instead, give the distribution that it tends to, and the mean time until a stop.
    joint: species whose joint distribution to give too.
    tolerance: the most probability that may be unaccounted for.
    max_states: the most states that a point may need. It is refused beyond those.
    workers, client: how many threads share the points of a sweep; or a Dask cluster that does.
    """
    question = _question(load(study), steady, joint, tolerance, max_states)
    if workers is not None and client is not None:
        raise StudyError("give workers or client, but only one of them")
    study, threads = question.study, worker_count(workers)
    schema = Schema(study, realisations=range(1))
    places = [_place(schema, index) for index in np.ndindex(study.sweep.shape)]
    if len(places) == 1 and client is None:
        found = [_solve(question, *places[0])]
    else:
        # In a partial, the study is sent once, and Dask does not search it for collections.
        shared = dask.delayed(functools.partial(_solve, question), traverse=False)
        tasks = [dask.delayed(operator.call)(shared, *place) for place in places]
        found = dask.compute(*tasks, scheduler=client or "threads", num_workers=threads)
    return _dataset(schema, question, list(found))


def _solve(
    question: Question, point: Mapping[str, float], stored: np.ndarray | None, name: str
) -> Arrays:
    try:
        return solve_point(question, point, stored)
    except StudyError as error:
        raise StudyError(f"at {name}: {error}" if name else str(error)) from None


def _place(schema: Schema, index: tuple[int, ...]) -> tuple[dict[str, float], Any, str]:
    """A point's values, the stored counts that it starts from, and its name."""
    study, stored = schema.study, None
    point = study.sweep.point(index)
    if start := study.run.start:
        row = dict(zip(study.sweep, index, strict=True)).get(SAMPLE, -1)
        (place,) = start.places(study.model, study.run.theta, point, np.array([row]))
        stored = start.found.counts[place]
    return point, stored, name_point({schema.labels[key]: value for key, value in point.items()})


def _question(study: Study, steady: Any, joint: Any, tolerance: Any, max_states: Any) -> Question:
    model = study.model
    with under("steady"):
        steady = to_bool(steady)
    with under("joint"):
        joint = to_names(() if joint is None else joint)
        for name in set(joint) - set(model.species_names):
            raise unknown("species", name, model.species_names)
    with under("tolerance"):
        if not 1e-250 <= (tolerance := to_float(tolerance)) <= 0.1:
            raise StudyError(f"must be from 1e-250 to 0.1, and is {tolerance:g}")
    with under("max_states"):
        max_states = whole(1, 2**27)(max_states)
    if reason := _why_unsolvable(study):
        raise StudyError(f"the master equation cannot follow {reason}. Simulate it with ts.run")
    if study.rare:
        stops = {"target": study.rare.target, **study.run.stops}
        if len(stops) == len(study.run.stops):
            raise StudyError("the target of [rare] becomes the stop 'target'; rename your own")
        study = replace(study, run=replace(study.run, stops=stops), rare=None)
    if study.run.method != "ssa" or study.run.precision or study.data:
        study = replace(study, run=replace(study.run, method="ssa", precision=None), data=None)
    return Question(with_start(study, range(1)), steady, joint, tolerance, max_states)


def _why_unsolvable(study: Study) -> str:
    model = study.model
    if (pools := len(model.species) * model.inside().size) > MOST_POOLS:
        return f"{pools:,} counts at once, which have far too many states"
    if model.continuous:
        return f"{next(iter(model.continuous))!r} of [continuous], which has no list of states"
    if model.vary:
        return f"{next(iter(model.vary))!r}, which is drawn under [vary]; sweep it instead"
    if study.run.max_events:
        return "run.max_events, since it does not count events"
    for reaction in model.reactions:
        if reaction.delay is not None:
            return f"the delay of {reaction.label}; write it as a chain of stages"
        if any(map(model.reads_time, reaction.draw.values())):
            return f"the draw of {reaction.label}, which reads the time"
    for number, event in enumerate(model.events):
        if reason := _why_not(model, event):
            return f"events.{number}, {reason}"
    return ""


def _why_not(model: Model, event: Event) -> str:
    if event.when is not None:
        return "which is triggered by `when`"
    if event.delay is not None:
        return "which has a `delay`"
    for name, value in event.written_out.items():
        reads_counts = names(model.expand(value)).intersection(model.species_names)
        is_fixed = not (is_random(value) or reads_counts)
        if name not in model.species_names and (event.rate is not None or not is_fixed):
            return f"which makes the parameter {name} differ between realisations"
        if event.rate is not None and model.reads_time(value):
            return f"which comes at random times, and reads the time to set {name}"
    return ""


def _dataset(schema: Schema, question: Question, points: list[Arrays]) -> xr.Dataset:
    study, time = schema.study, () if question.steady else ("time",)
    pools = ("species", *study.model.space_dims)
    own = {
        "probability": (*pools, "copies"),
        "joint_probability": tuple(f"copies_{name}" for name in question.joint),
        "count_mean": pools,
        "count_variance": pools,
        "reached": ("stop",),
        "chance": ("stop",),
    }
    for name in set(schema.labels.values()) & {*_MEANINGS, "stop", *own["joint_probability"]}:
        raise StudyError(f"the solution has a variable called {name}; rename the swept parameter")
    variables, coordinates = {}, dict[str, Any]()
    for name in (name for name in _MEANINGS if name in points[0]):
        values, dims = stacked([p[name] for p in points]), (*time, *own.get(name, ()))
        values = values.reshape((*schema.sweep_shape, *values.shape[1:]))
        variables[name] = ((*schema.sweep_dims, *dims), values, {"long_name": _MEANINGS[name]})
        for dim, size in zip(reversed(dims), reversed(values.shape), strict=False):
            if dim.startswith("copies"):
                coordinates[dim] = (dim, np.arange(size), {"long_name": "copies"})
    if study.run.stops:
        coordinates["stop"] = ("stop", np.array(list(study.run.stops)), {"long_name": "stop"})
    known = {*schema.sweep_dims, *time, *pools}
    for c in (c for c in schema.coordinates if known.issuperset(c.dims)):
        coordinates[c.name] = (c.dims, c.values, {"long_name": c.long_name})
    labels = {key: value for key, value in attributes(study).items() if key != "seed"}
    labels |= {SOLUTION: "master equation", "tolerance": question.tolerance}
    return xr.Dataset(variables, coordinates, labels)
