"""Opening a store as a dataset, with NaN where work is not done."""

from __future__ import annotations

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.description.variables import KEPT_REALISATION, REALISATION
from thetasweep.models.errors import StudyError, warn
from thetasweep.pipeline.dataset.coordinates import with_stops_marked
from thetasweep.pipeline.dataset.ragged import is_ragged, with_padding
from thetasweep.pipeline.errors import list_faults
from thetasweep.pipeline.store.backend import Backend, for_each, locate
from thetasweep.pipeline.store.format.layout import Store, find
from thetasweep.pipeline.store.format.manifest import ROOT, SavedByXarray, parse
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.store.integrity import IntegrityCheck
from thetasweep.pipeline.units import Block, leading

if TYPE_CHECKING:
    import xarray as xr

READ_BYTES = 2**26  # for each Dask chunk, which joins several of the store's


def open(path: str | os.PathLike[str], partial: bool = False) -> xr.Dataset:
    """Open a store lazily, with each axis that has grown in increasing order.

    An unfinished store is refused, unless `partial` is true: then every gap is NaN, and `done`
    says where they are. That works while a run is still writing. Each chunk is checked when it is
    read, and one that is missing or damaged raises StudyError.
    """
    with storage_faults("read", path):
        backend = locate(path)
        try:
            store = existing_store(backend)
        except SavedByXarray:
            store = None
        if store is None:
            dataset = _lazy(_opened(backend, {}))
            if "done" not in dataset or is_ragged(dataset):
                return dataset
        else:
            if not store.attributes:
                warn(lost_attributes(store))
            gaps = store.gaps()
            dataset = lazy_dataset(store, gaps).sortby(store.grown_axes())
            if not gaps:
                return dataset
        if partial:
            return masked(dataset)
        if store and store.is_ragged:
            state = f"{len(gaps):,} of {store.grid.points:,} points have not ended"
        elif (done := dataset["done"].compute(scheduler="sync")).all():
            return dataset
        else:
            state = f"{int(done.sum()):,} of {done.size:,} realisations are done"
        reports = IntegrityCheck(store).blocks() if store else ()
        faults = [fault for found in reports for fault in found.faults]
    raise StudyError(
        f"{backend.location} is unfinished: {state}. Run its study again to finish it, or open it "
        "with partial=True (--partial)" + (f"\n{list_faults(faults)}" if faults else "")
    )


def lost_attributes(store: Store) -> str:
    return (
        f"another program has replaced the attributes in {store.backend.location}/{ROOT}, which "
        "alone recorded the store's study; it can be read, but not run on"
    )


@contextlib.contextmanager
def storage_faults(verb: str, location: object) -> Iterator[None]:
    """Report a store that cannot be reached as bad input."""
    if not isinstance(location, str | os.PathLike):
        raise StudyError(f"a store is named by a path or an s3:// address, not {location!r}")
    try:
        yield
    except OSError as error:
        where = re.sub(r"//[^/]*@", "//", str(location))  # no password in a message
        raise StudyError(f"cannot {verb} the store {where}: {error.strerror or error}") from error


def existing_store(backend: Backend) -> Store:
    store = find(backend)
    if store is None:
        raise StudyError(f"there is no store at {backend.location}")
    return store


def lazy_dataset(store: Store, gaps: Mapping[Block, np.ndarray]) -> xr.Dataset:
    """The store's dataset. Outside the unfinished runs in `gaps`, a missing chunk is an error."""
    return _ragged_dataset(store) if store.is_ragged else _lazy(_opened(store, gaps))


def _ragged_dataset(store: Store) -> xr.Dataset:
    """Short runs end first, so a point shows only those before the first that is not done."""
    grid, shown = store.grid, {}
    sizes, taken = np.zeros(grid.shape, np.int64), np.zeros(grid.shape, np.int64)
    precise = np.zeros(grid.shape, bool)

    def read(block: Block) -> None:
        done, index = store.done(block), grid.index(*block)
        sizes[index], taken[index] = min(leading(done), store.realisations), done.sum()
        precise[index] = done.size <= store.realisations and store.verdict(block, done)
        shown[block] = np.broadcast_to(True, (1, sizes[index]))

    list(for_each(store.backend, read, grid.blocks()))
    stored = _opened(store, shown)
    results = [array.name for array in store.arrays_of(Kind.RESULT)]
    sources = {name: stored.variables[name].__getitem__ for name in results}
    dataset = _lazy(stored.drop_vars([*results, "done"]))
    for name, values in (("sample_size", taken), ("precise", precise)):
        dataset[name] = stored.variables[name].to_base_variable().copy(data=values)
    dataset = with_padding(dataset, stored, sources, sizes, _may_end_early(stored))
    return dataset.drop_encoding()


def _opened(place: Store | Backend, gaps: Mapping[Block, np.ndarray]) -> xr.Dataset:
    """A store, or else whatever xarray has saved in a backend."""
    import xarray as xr

    from thetasweep.pipeline.store.zarr_view import ZarrView

    source = ZarrView(place, gaps) if isinstance(place, Store) else place.for_zarr()
    is_ours = isinstance(source, ZarrView)
    dates = xr.coders.CFDatetimeCoder(time_unit="ms")  # nanoseconds span too few centuries
    return xr.open_zarr(
        source, chunks=None, consolidated=is_ours, zarr_format=3, decode_times=dates
    )


def _may_end_early(dataset: xr.Dataset) -> bool:
    run = parse(dataset.attrs.get("study")).get("run")  # a store may have lost its study
    return bool(not run or run.get("stop") or run.get("max_events"))


def _lazy(dataset: xr.Dataset) -> xr.Dataset:
    from dask.array.core import normalize_chunks

    token = uuid.uuid4().hex  # the same store may hold more by the next time that it is opened
    lazy = {}
    for name, array in dataset.data_vars.items():
        variable = array.variable
        stored = variable.encoding.get("chunks") or variable.shape
        sizes = normalize_chunks("auto", variable.shape, READ_BYTES, np.dtype(float), stored)
        chunks = dict(zip(variable.dims, sizes, strict=True))
        lazy[name] = variable.chunk(chunks, name=f"{name}-{token}")
    # Without the store's encoding, a selection can be saved anywhere in any chunks.
    dataset = dataset.assign(lazy).drop_encoding()
    dataset.attrs.pop("reduce", None)
    if _may_end_early(dataset) and "end_reason" in dataset and "done" in dataset:
        return with_stops_marked(dataset)
    return dataset


def masked(dataset: xr.Dataset) -> xr.Dataset:
    """NaN in every gap, or the dataset itself if it has none.

    `done` is read now, and the values later. A value is stored before its `done`, so the mask
    stays true while a run goes on.
    """
    import xarray as xr

    if is_ragged(dataset):
        return dataset
    done = dataset["done"].variable.compute(scheduler="sync")
    if done.all():
        return dataset
    masks = {REALISATION: done}
    if kept := dataset.sizes.get(KEPT_REALISATION):
        dims = (*done.dims[:-1], KEPT_REALISATION)
        masks[KEPT_REALISATION] = xr.Variable(dims, done.values[..., :kept])
    begun = done.any(REALISATION)
    variables = {"done": done}
    for name, array in dataset.drop_vars("done").data_vars.items():
        if not set(begun.dims) <= set(array.dims):  # another program has added it
            continue
        mask = next((mask for dim, mask in masks.items() if dim in array.dims), begun)
        hidden = array.variable.astype(object if array.dtype.kind in "OTU" else float).where(mask)
        hidden.attrs = array.attrs
        variables[str(name)] = hidden
    return dataset.assign(variables)
