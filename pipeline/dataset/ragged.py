"""The dataset of a run to a precision, in which each point has its own number of realisations.

Its variables are padded to the largest number, but only as they are read, so the padding is never
held whole.
"""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from thetasweep.models.description.variables import PRECISE, REALISATION, SAMPLE_SIZE
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP, STOP_MEANING, is_stop

if TYPE_CHECKING:
    import xarray as xr

CHUNK_BYTES = 2**24

Source = Callable[[tuple[Any, ...]], Any]  # takes a point's index, then a slice of each other axis


def is_ragged(dataset: xr.Dataset) -> bool:
    """Whether it is of a run to a precision, and still says how each point ended."""
    precise = dataset.variables.get(PRECISE.name)
    is_ours = precise is not None and precise.attrs.get("long_name") == PRECISE.long_name
    return is_ours and SAMPLE_SIZE.name in dataset


def with_padding(
    dataset: xr.Dataset,
    like: xr.Dataset,
    sources: Mapping[str, Source],
    sizes: np.ndarray,
    may_end_early: bool,
    is_lazy: bool = True,
) -> xr.Dataset:
    """Add `done`, and a variable for each source that is NaN beyond each point's size.

    `like` has their dimensions, attributes and order.
    """

    def padded(name: str, source: Source, dtype: type) -> xr.Variable:
        variable = like.variables[name]
        read = functools.partial(_region, source, sizes, dtype)
        whole = tuple(slice(0, size) for size in variable.shape)
        values = _lazy(name, read, variable.shape, sizes.ndim, dtype) if is_lazy else read(whole)
        return type(variable)(variable.dims, values, variable.attrs)

    variables = {
        name: padded(name, source, object if name == "end_reason" else float)
        for name, source in sources.items()
    }
    variables["done"] = padded("done", _is_done, bool)
    if "histogram" in dataset.data_vars and not sizes.all():
        variables["histogram"] = (runs := dataset.variables["histogram"]).where(runs >= 0)
    rest = {name: dataset.variables[name] for name in dataset.data_vars} | variables
    dataset = dataset.drop_vars(dataset.data_vars).assign({n: rest[n] for n in like.data_vars})
    if may_end_early:
        stopped = padded("done", functools.partial(_is_stop, sources["end_reason"]), bool)
        stopped.attrs = {"long_name": STOP_MEANING}
        dataset = dataset.assign_coords({ENDED_BY_STOP: stopped})
    return dataset.isel({REALISATION: slice(max(int(sizes.max()), 1))})


def _lazy(name: str, read: Source, shape: tuple[int, ...], axes: int, dtype: type) -> Any:
    """A chunk holds whole points if it can. The first `axes` are the sweep's."""
    import dask.array as da

    split = functools.partial(da.core.normalize_chunks, limit=CHUNK_BYTES, dtype=np.dtype(float))
    is_small = 8 * math.prod(shape[axes + 1 :]) <= CHUNK_BYTES
    own = split(("auto", *[-1 if is_small else "auto"] * len(shape[axes + 1 :])), shape[axes:])
    chunks = split((*["auto"] * axes, *own), shape)
    chunk = functools.partial(_chunk, read, [np.cumsum([0, *axis]).tolist() for axis in chunks])
    meta: np.ndarray = np.empty((0,) * len(shape), dtype)
    return da.map_blocks(chunk, chunks=chunks, meta=meta, name=f"{name}-{uuid.uuid4().hex}")


def _chunk(read: Source, edges: list[list[int]], block_id: tuple[int, ...]) -> np.ndarray:
    return read(tuple(slice(*ends[n : n + 2]) for ends, n in zip(edges, block_id, strict=True)))


def _is_done(key: tuple[Any, ...]) -> bool:
    return True


def _is_stop(reasons: Source, key: tuple[Any, ...]) -> np.ndarray:
    return is_stop(np.asarray(reasons(key)))


def _region(source: Source, sizes: np.ndarray, dtype: type, key: tuple[slice, ...]) -> np.ndarray:
    shape = tuple(part.stop - part.start for part in key)
    region: np.ndarray = np.full(shape, False if dtype is bool else np.nan, dtype)
    columns, *own = key[sizes.ndim :]
    for inner in np.ndindex(shape[: sizes.ndim]):
        point = tuple(part.start + n for part, n in zip(key, inner, strict=False))
        if (stop := min(columns.stop, int(sizes[point]))) > columns.start:
            values = source((*point, slice(columns.start, stop), *own))
            region[(*inner, slice(stop - columns.start))] = values
    return region
