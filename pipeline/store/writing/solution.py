"""Saving a solution of the master equation. It is written whole, as a plain Zarr group."""

import xarray as xr
from dask.array.core import normalize_chunks

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.store.backend import PRIVATE, Backend
from thetasweep.pipeline.store.format.layout import remove_array
from thetasweep.pipeline.store.format.manifest import ROOT, parse, root_document, to_json
from thetasweep.pipeline.store.format.zarr_array import Array, stored_dtype

SOLUTION = "solution"  # the attribute that marks a dataset as one
CHUNK_BYTES = 2**23


def replaced_arrays(backend: Backend, overwrite: bool) -> list[str]:
    """Those of the solution that is there. A place that holds anything else is refused."""
    present, root = set(backend.children()) - {".DS_Store"}, parse(backend.get(ROOT))
    if present and SOLUTION not in root.get("attributes", ()):
        raise StudyError(
            f"{backend.location} holds something that is not a solution; it was left as it is"
        )
    if present and not overwrite:
        raise StudyError(f"{backend.location} holds a solution; replace it with --overwrite")
    return sorted(present & set(root.get("consolidated_metadata", {}).get("metadata", ())))


def save(dataset: xr.Dataset, backend: Backend, overwrite: bool) -> None:
    """Until the last write, the root lacks the attributes by which the solution would open."""
    arrays, old = [], replaced_arrays(backend, overwrite)
    for name, v in dataset.variables.items():
        chunks = tuple(c[0] or 1 for c in normalize_chunks("auto", v.shape, CHUNK_BYTES, float))
        dims, dtype = tuple(map(str, v.dims)), stored_dtype(v)
        arrays.append(Array(str(name), dims, v.shape, chunks, dtype, v.attrs["long_name"]))
    nodes = {array.name: array.metadata() for array in arrays}
    backend.put(ROOT, root_document({SOLUTION: "unfinished"}, dict.fromkeys(old) | nodes))
    for name in old:
        remove_array(backend, name)
    for array in arrays:
        backend.put(f"{array.name}/{ROOT}", to_json(nodes[array.name]))
        array.write(backend, (0,) * len(array.shape), dataset[array.name].values)
    others = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    backend.put(ROOT, root_document(dataset.attrs | {"coordinates": others}, nodes))
    for folder in (f"{PRIVATE}/scratch", PRIVATE):
        backend.prune(folder)
