"""A user's `reduce` functions: calling them on a batch, and learning what they return."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.kernels.batch import Batch
from thetasweep.models.description.variables import REALISATION, SAMPLE, Coordinate, Variable, axis
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.schema import Reduction, agree
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import Caller, RunContext

if TYPE_CHECKING:
    import xarray as xr

TRIAL_REALISATIONS = 8  # or just one, if it takes more than TRIAL_SECONDS or TRIAL_BYTES
TRIAL_SECONDS = 0.1
TRIAL_BYTES = 2**23
SIGNATURE_LENGTH = 64
DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def reduced_values(
    context: RunContext, batch: Batch, counts: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    if batch.rows is None and len(counts) > 1:  # the points of a grid are given one at a time
        points = [{key: at[[n]] for key, at in batch.points.items()} for n in range(len(counts))]
        found = [
            dict(reduced_values(context, dataclasses.replace(batch, points=point), own[np.newaxis]))
            for point, own in zip(points, counts, strict=True)
        ]
        yield from ((name, np.concatenate([f[name] for f in found])) for name in context.reduced)
        return
    labelled = _labelled(context, batch, counts)
    for name, (variable, shape) in context.reduced.items():
        values = _call(context, name, labelled).values
        if values.shape[1:] != shape or not np.can_cast(values.dtype, variable.dtype, "same_kind"):
            raise RunError(
                f"reduce['{name}'] gave {variable.dtype} of shape {shape} for each realisation at "
                f"first, and now {values.dtype} of shape {values.shape[1:]}"
            )
        by_row = (len(values) // len(batch.realisations), len(batch.realisations), *shape)
        yield name, values.astype(variable.dtype).reshape(by_row)


def try_reducers(context: RunContext, caller: Caller, batches: Sequence[Batch]) -> list[Reduction]:
    """Call each function on a few realisations of the first of some points that does not fail."""
    simulator = context.simulator()
    for batch in batches:
        began = time.perf_counter()
        result = simulator.simulate(batch, caller.interrupted)
        if result.failures:
            continue
        is_small = result.variables["counts"].nbytes <= TRIAL_BYTES
        if is_small and time.perf_counter() - began < TRIAL_SECONDS:
            larger = dataclasses.replace(batch, realisations=range(TRIAL_REALISATIONS))
            if not (more := simulator.simulate(larger, caller.interrupted)).failures:
                batch, result = larger, more
        counts = _labelled(context, batch, result.variables["counts"])
        try:
            return [_describe(context, name, counts) for name in context.reduce]
        except RunError as error:
            raise StudyError(str(error)) from error.__cause__
    raise RunError(f"the first {len(batches)} points all failed: {result.failures[0].message}")


def describe_unsimulated(context: RunContext, batch: Batch) -> list[Reduction]:
    """Call each function on made-up counts, to learn what it returns without any simulation."""
    batch = dataclasses.replace(batch, realisations=range(2))
    shape = [len(c.values) for c in context.state if c.dims == (c.name,)]
    counts = _labelled(context, batch, np.random.default_rng(0).poisson(5, (1, 2, *shape)))
    try:
        return [_describe(context, name, counts) for name in context.reduce]
    except RunError as error:
        message = f"{error} (a lazy run first tries it on made-up counts)"
        raise StudyError(message) from error.__cause__


def _labelled(context: RunContext, batch: Batch, counts: np.ndarray) -> xr.DataArray:
    """Counts as a DataArray. Rows of samples are joined along `realisation`, to keep one layout."""
    import xarray as xr

    length = len(batch.realisations)
    numbers = np.arange(batch.realisations.start, batch.realisations.stop)
    coords: dict[str, object] = {c.name: (c.dims, c.values) for c in context.state}
    coords[REALISATION] = np.tile(numbers, len(counts))
    for key, values in batch.points.items():
        sampled = (REALISATION, np.repeat(values, length))
        coords[context.labels[key]] = values[0] if batch.rows is None else sampled
    if batch.rows is not None:
        coords[SAMPLE] = (REALISATION, np.repeat(batch.rows, length))
    dims = (REALISATION, *(c.name for c in context.state if c.dims == (c.name,)))
    # As 64-bit integers, so that a function may square them.
    wide = counts.reshape(-1, *counts.shape[2:]).astype(np.int64)
    wide.flags.writeable = False  # the next function gets the same array
    return xr.DataArray(wide, coords, dims, name="counts")


def _call(context: RunContext, name: str, counts: xr.DataArray) -> xr.DataArray:
    """The function's result, with `realisation` first."""
    import xarray as xr

    try:
        result = context.reduce[name](counts.copy(deep=False))
    except Exception as error:
        raise RunError(f"reduce['{name}'] raised {type(error).__name__}: {error}") from error
    if isinstance(result, list | np.ndarray) and np.ndim(result):
        own = [f"{name}_{n}" for n in range(1, np.ndim(result))]
        result = xr.DataArray(np.asarray(result), dims=(REALISATION, *own))
    is_kept = isinstance(result, xr.DataArray) and result.sizes.get(REALISATION) == len(counts)
    if is_kept and REALISATION in result.coords:
        is_kept = np.array_equal(result[REALISATION], counts[REALISATION])
    if not is_kept:
        raise RunError(
            f"reduce['{name}'] must return a DataArray or an array that keeps the dimension "
            "'realisation' as it was given; average over realisations afterwards"
        )
    return result.transpose(REALISATION, ...)


def _describe(context: RunContext, name: str, counts: xr.DataArray) -> Reduction:
    result = _call(context, name, counts)
    if result.dtype.kind not in DTYPES:
        raise RunError(f"reduce['{name}'] must return real numbers or booleans, not {result.dtype}")
    if not result.size:
        raise RunError(f"reduce['{name}'] returned an empty array")
    alone = [_call(context, name, counts[n : n + 1]).values for n in range(len(counts))]
    if not agree(np.concatenate(alone), result.values):
        raise RunError(
            f"reduce['{name}'] gives a realisation another value alone than among others, so its "
            "results would depend on the batches; it must treat each realisation by itself"
        )
    shared = {c.name: c.values for c in context.state}
    dims, coordinates = [], list[Coordinate]()
    for dim in map(str, result.dims[1:]):
        labels = result[dim].values
        if dim in shared and np.array_equal(labels, shared[dim]):
            dims.append(dim)
            continue
        dims.append(dim if dim.startswith(f"{name}_") else f"{name}_{dim}")
        dtype = None if labels.dtype.kind in DTYPES else str
        coordinates.append(axis(dims[-1], labels, dim, dtype))
    long_name = str(result.attrs.get("long_name", name))
    variable = Variable(name, tuple(dims), DTYPES[result.dtype.kind], long_name)
    # From the end of each realisation's values, because the start of a run says little.
    each = result.values.reshape(len(result), -1)[:, -(SIGNATURE_LENGTH // TRIAL_REALISATIONS) :]
    return Reduction(variable, coordinates, each.astype(float).ravel().tolist())
