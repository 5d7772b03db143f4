"""Allocate a batch's outputs, and label what a kernel leaves in them."""

import math
import typing
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult, Failure
from thetasweep.kernels.core.state import BatchState, Outputs
from thetasweep.kernels.lowering.lowered import LoweredModel, hash_words
from thetasweep.kernels.population.copies import new_population
from thetasweep.models.description.outputs.at_times import Derived
from thetasweep.models.description.record import Record
from thetasweep.models.description.variables import SPACE, Variable, in_space

_FIELDS = typing.get_type_hints(Outputs, include_extras=True)


def new_batch_state(model: LoweredModel, batch: Batch) -> BatchState:
    columns = np.array([batch.points[key] for key in model.swept], np.float64)
    inputs = columns.T if model.swept else np.zeros((1, 0))
    start, places = model.run.start, np.zeros(0, np.int64)
    if start:
        places = start.places(model.model, model.run.theta, batch.points, batch.rows)
    return BatchState(
        # The start joins the seed, so a branch never repeats the numbers that led to it.
        seed=hash_words(f"{batch.seed} {start.digest}" if start else str(batch.seed), 2),
        start_places=places,
        population=new_population(model.tables),
        inputs=np.ascontiguousarray(inputs),
        rows=np.full(len(inputs), -1) if batch.rows is None else np.array(batch.rows, np.int64),
        first_realisation=batch.realisations.start,
        realisations=len(batch.realisations),
        runs=(1 if model.tables.paired else len(inputs)) * len(batch.realisations),
        failed=np.zeros(len(inputs), np.uint8),
    )


def _buffers(
    lowered: LoweredModel, record: Record, counts: bool
) -> Iterator[tuple[Variable, dict[str, int]]]:
    """What has a field of its own in `Outputs`, with the sizes of its dimensions."""
    model, tables = lowered.model, lowered.tables
    sizes = dict(zip(model.space_dims, model.shape, strict=True))
    sizes |= {"time": len(tables.times), "species": len(record.species), SPACE: tables.sites}
    if counts and not record.counts:
        record = replace(record, counts=True)
    for output in record.outputs(model):
        if not isinstance(output, Derived):  # which is among the quantities
            sizes |= {c.name: len(c.values) for c in output.coordinates(model, tables.times)}
            yield from ((variable, sizes) for variable in output.SUMS or output.variables())


def new_outputs(model: LoweredModel, batch: Batch, points: int) -> Outputs:
    """A buffer has a row for each run or, for a sum, each point; and none if it is not recorded.

    Space is one axis. Where a field has too few axes, that one (or else the last) takes in those
    before it.
    """
    tables, record, realisations = model.tables, model.record, batch.realisations
    runs = points * len(realisations)
    kept = len(realisations) if record.counts or batch.all_counts else 0
    if record.counts_realisations is not None and not batch.all_counts:
        kept = min(kept, max(record.counts_realisations - realisations.start, 0))
    with_paths = record.path.realisations if record.path else 0
    paths = len(range(realisations.start, min(realisations.stop, with_paths)))
    few = {"counts": kept, "path_time": paths, "path_counts": paths}
    outputs = Outputs(
        paths=paths,
        kept=kept,
        bins=record.histogram.max + 1 if record.histogram else 0,
        quantities=np.full(
            (runs, len(tables.times), model.columns), np.nan if tables.most_copies else 0.0
        ),
        first_times=np.full((runs, len(record.first_time)), np.inf),
        varied=np.zeros((runs, len(tables.varied))),
    )
    for variable, sizes in _buffers(model, record, batch.all_counts):
        (layout,) = _FIELDS[variable.name].__metadata__
        rows = points * few.get(variable.name, len(realisations) if variable.along else 1)
        shape = [rows, *(sizes[dim] for dim in variable.dims)]
        end = variable.dims.index(SPACE) + 2 if SPACE in variable.dims else len(shape)
        merged = slice(end - 1 - (len(shape) - len(layout.shape)), end)
        shape[merged] = [math.prod(shape[merged])]
        array = np.zeros(shape, np.int16 if variable.dtype == "string" else variable.dtype)
        if variable.initial:
            array.fill(variable.initial)
        setattr(outputs, variable.name, array)
    if record.time_average:
        outputs.time_average[:, tables.averaged] = 0.0
    return outputs


def collect(
    model: LoweredModel,
    batch: BatchState,
    outputs: Outputs,
    failures: list[Failure],
    warnings: dict[str, str],
    cpu_time: float,
    counts: bool,
) -> BatchResult:
    record, points, times = model.record, len(batch.failed), len(model.tables.times)

    def shaped(array: np.ndarray, *axes: int) -> np.ndarray:
        return array.reshape(points, len(array) // points, *axes)

    variables, sums = {}, {}
    for variable, sizes in _buffers(model, record, counts):
        array = getattr(outputs, variable.name)
        axes = [sizes[dim] for dim in in_space(variable.dims, model.model.space_dims)]
        if variable.along:
            variables[variable.name] = shaped(array, *axes)
        else:
            sums[variable.name] = array.reshape(points, *axes)
    observables, column = {}, 0
    for name, sites in model.observable_shapes.items():
        end = column + math.prod(sites)
        observables[name], column = shaped(outputs.quantities[:, :, column:end], times, *sites), end
    if (derived := model.model.derived) and not record.population:
        rest = outputs.quantities[:, :, column:]
        variables["derived"] = shaped(rest, times, len(derived), *model.model.shape)
    first_times = {
        name: shaped(outputs.first_times[:, i]) for i, name in enumerate(record.first_time)
    }
    varied = {name: shaped(outputs.varied[:, i]) for i, name in enumerate(model.model.vary)}
    if record.occupancy:
        overflows = record.occupancy.overflows(variables["occupancy"])
        overflows[[failure.point for failure in failures]] = False
        failures = list(failures)
        for point in np.flatnonzero(overflows.any(axis=1)).tolist():
            first = int(overflows[point].argmax())
            message = record.occupancy.overflow(variables["occupancy"][point, first])
            failures.append(Failure(point, batch.first_realisation + first, message))
    return BatchResult(
        variables, observables, first_times, varied, sums, failures, cpu_time, warnings
    )
