"""Allocate a batch's outputs, and label what a kernel leaves in them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult, Failure
from thetasweep.kernels.core.state import BatchState, Outputs
from thetasweep.kernels.lowering.assemble import LoweredModel, hash_words
from thetasweep.models.study import Record


def new_batch_state(model: LoweredModel, swept: Sequence[str], batch: Batch) -> BatchState:
    inputs = (
        np.array([batch.points[key] for key in swept], np.float64).T if swept else np.zeros((1, 0))
    )
    return BatchState(
        seed=hash_words(str(batch.seed), 2),
        inputs=np.ascontiguousarray(inputs),
        rows=np.full(len(inputs), -1) if batch.rows is None else np.array(batch.rows, np.int64),
        first_realisation=batch.realisations.start,
        realisations=len(batch.realisations),
        runs=len(inputs) * len(batch.realisations),
        failed=np.zeros(len(inputs), np.uint8),
        rounding=np.zeros((len(model.tables.assignments), 2)),
    )


def new_outputs(model: LoweredModel, record: Record, batch: Batch, points: int) -> Outputs:
    """An output that is not recorded has no rows."""
    tables, realisations, times = model.tables, batch.realisations, len(model.tables.times)
    runs, width = points * len(realisations), len(record.species) * tables.sites
    kept = len(realisations) if record.counts or batch.all_counts else 0
    if record.counts_realisations is not None and not batch.all_counts:
        kept = min(kept, max(record.counts_realisations - realisations.start, 0))
    summed = (points * record.moments, times, width)
    bins = record.histogram.max + 1 if record.histogram else 0
    histograms = len(record.histogram.times) if record.histogram else 0
    time_average = np.full(
        (runs * bool(record.time_average), len(record.species), tables.sites), np.nan
    )
    time_average[:, tables.averaged] = 0.0
    return Outputs(
        events=np.zeros(runs, np.int64),
        end_time=np.zeros(runs),
        end_reason=np.zeros(runs, np.int16),
        kept=kept,
        counts=np.zeros((points * kept, times, width), np.int32),
        totals=np.zeros((runs * record.totals, times, len(record.species)), np.int64),
        count_sum=np.zeros(summed, np.int64),
        square_low=np.zeros(summed, np.uint64),
        square_high=np.zeros(summed, np.uint64),
        bins=bins,
        histogram=np.zeros((points, histograms, width, bins), np.int64),
        first_passage=np.full((runs, len(tables.levels), tables.sites), np.inf),
        wave_speed=np.zeros((runs * bool(record.wave_speed), times - 1)),
        quantities=np.zeros((runs, times, model.columns)),
        first_times=np.full((runs, len(record.first_time)), np.inf),
        varied=np.zeros((runs, len(tables.varied))),
        time_average=time_average,
        occupancy=np.zeros(
            (runs * bool(record.occupancy), math.prod(tables.occupancy_bins.tolist()))
        ),
    )


def collect(
    model: LoweredModel,
    record: Record,
    batch: BatchState,
    outputs: Outputs,
    failures: list[Failure],
    warnings: dict[str, str],
    cpu_time: float,
    counts: bool,
) -> BatchResult:
    tables, space = model.tables, model.model.shape
    points, times, species = len(batch.failed), len(tables.times), len(record.species)

    def shaped(array: np.ndarray, *axes: int) -> np.ndarray:
        return array.reshape(points, batch.realisations, *axes)

    variables = {
        name: shaped(getattr(outputs, name)) for name in ("events", "end_time", "end_reason")
    }
    if counts:
        variables["counts"] = outputs.counts.reshape(points, outputs.kept, times, species, *space)
    optional = {
        "totals": (times, species),
        "first_passage": (len(tables.levels), *space),
        "wave_speed": (times - 1,),
        "time_average": (species, *space),
        "occupancy": tables.occupancy_bins.tolist(),
    }
    for name, axes in optional.items():
        if getattr(record, name):
            variables[name] = shaped(getattr(outputs, name), *axes)
    observables, column = {}, 0
    for name, sites in model.observable_shapes.items():
        end = column + math.prod(sites)
        observables[name], column = shaped(outputs.quantities[:, :, column:end], times, *sites), end
    if model.model.derived:
        variables["derived"] = shaped(
            outputs.quantities[:, :, column:], times, len(model.model.derived), *space
        )
    names = ("count_sum", "square_low", "square_high") if record.moments else ()
    sums = {name: getattr(outputs, name).reshape(points, times, species, *space) for name in names}
    if record.histogram:
        sums["histogram"] = outputs.histogram.reshape(
            *outputs.histogram.shape[:2], species, *space, outputs.bins
        )
    first_times = {
        name: shaped(outputs.first_times[:, i]) for i, name in enumerate(record.first_time)
    }
    varied = {name: shaped(outputs.varied[:, i]) for i, name in enumerate(model.model.vary)}
    return BatchResult(
        variables, observables, first_times, varied, sums, failures, cpu_time, warnings
    )
