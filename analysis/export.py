"""A dataset as tidy CSV or as NetCDF, written one block at a time."""

import contextlib
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from thetasweep.analysis.datasets import is_path, precision_of
from thetasweep.analysis.files import FileNames, make_folder, whole_file
from thetasweep.analysis.hdf5_file import DeferredErrorFile
from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.dates import DATE_UNITS, DATES, date_text
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP

BLOCK = 1 << 19  # values in memory at once
_LEAST_CHUNK = 1 << 12  # realisations, in NetCDF
_RUNS = ("realisation", "kept_realisation")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def export_csv(
    dataset: xr.Dataset, out: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Write a table for each variable into the folder `out`, and return their paths.

    A table has a row for each value and a column for each of its labels. If the dataset has one
    variable, `out` may instead be a file that ends in .csv.
    """
    out, names = Path(out), FileNames()
    if out.suffix.lower() != ".csv":
        paths = {name: out / f"{names.reserve(name)}.csv" for name in dataset.data_vars}
    elif len(dataset.data_vars) == 1:
        paths = dict.fromkeys(dataset.data_vars, out)
    else:
        raise StudyError(
            f"one CSV file holds one variable: choose one of {', '.join(map(str, dataset))}, "
            f"or give a folder instead of {out}"
        )
    _prepare(list(paths.values()), overwrite)
    with contextlib.ExitStack() as tables:  # none takes its name until all are written
        for name, path in paths.items():
            data, temporary = _to_tabulate(dataset, name), tables.enter_context(whole_file(path))
            _write_table(data, _blocks_of(dataset, name), temporary)
    return list(paths.values())


def export_netcdf(
    dataset: xr.Dataset, out: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write the dataset, with its labels and attributes, to the NetCDF-4 file `out`."""
    import h5netcdf

    out = Path(out)
    _prepare([out], overwrite)
    dataset = dataset.rename(_netcdf_names(dataset))
    with whole_file(out) as temporary, DeferredErrorFile(temporary) as raw:
        with h5netcdf.File(raw, "w") as file:
            file.dimensions = dict(dataset.sizes)
            file.attrs.update(_netcdf_attributes(dataset.attrs))
            for name in dataset.variables:
                _write_variable(file, dataset, name, raw.check)
        raw.check()
    return out


def _to_tabulate(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable with the labels for its table: a path gains its times, and stops are left out."""
    dataset = dataset.drop_vars(ENDED_BY_STOP, errors="ignore")
    if name == "path_counts" and is_path(dataset, name) and "path_time" in dataset:
        return dataset[name].assign_coords(path_time=dataset["path_time"])
    return dataset[name]


def _prepare(paths: Sequence[Path], overwrite: bool) -> None:
    """Refuse before anything is written."""
    for path in paths:
        if path.is_dir():
            raise StudyError(f"{path} is a folder: choose another name")
        if os.path.lexists(path) and not overwrite:
            raise StudyError(
                f"{path} exists: choose another place, or replace it with --overwrite "
                "(overwrite=True in Python)"
            )
    for folder in {path.parent for path in paths}:
        make_folder(folder)


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Slices of at most BLOCK values that cover an array in row-major order."""
    steps = [max(1, BLOCK // max(1, math.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    axes = list(zip(shape, steps, strict=True))
    for corner in itertools.product(*(range(0, size, step) for size, step in axes)):
        yield tuple(slice(i, min(i + step, n)) for i, (n, step) in zip(corner, axes, strict=True))


def _sizes(dataset: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """How many realisations each point has, if a variable is padded beyond those."""
    if not (precision_of(dataset) and "sample_size" in dataset.variables):
        return None
    sizes, dims = dataset.variables["sample_size"], dataset.variables[name].dims
    return sizes if dims[: sizes.ndim + 1] in ((*sizes.dims, dim) for dim in _RUNS) else None


def _blocks_of(dataset: xr.Dataset, name: Hashable) -> Iterator[tuple[slice, ...]]:
    """Blocks that cover a variable, but not the realisations that a point did not need."""
    shape, sizes = dataset.variables[name].shape, _sizes(dataset, name)
    if sizes is None:
        yield from _blocks(shape)
        return
    # A selection may have put them in any order, so each has the least label from there on.
    labels = dataset[dataset.variables[name].dims[sizes.ndim]].values
    least = np.minimum.accumulate(labels[::-1])[::-1]
    for point, size in np.ndenumerate(sizes.values):
        for block in _blocks((int(np.searchsorted(least, size)), *shape[len(point) + 1 :])):
            yield (*(slice(n, n + 1) for n in point), *block)


def _is_text(data: xr.DataArray) -> bool:
    return data.dtype.kind in "OUT"


def _as_text(value: object) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    text = value if isinstance(value, str) else ""
    return "'" + text if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _write_table(data: xr.DataArray, blocks: Iterable[tuple[slice, ...]], path: Path) -> None:
    dated = {name: c for name, c in data.coords.items() if c.dtype.kind == "M"}
    data = data.assign_coords({n: (c.dims, date_text(c.values)) for n, c in dated.items()})
    columns = list(dict.fromkeys([*data.dims, *data.coords, data.name]))
    labels = (label for c in data.coords.values() if _is_text(c) for label in c.data.flat)
    texts = [*map(str, columns), *labels]
    # Excel reads UTF-8 only after a byte-order mark, which some other readers mishandle.
    plain = all(str(text).isascii() for text in texts) and not _is_text(data)
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        pd.DataFrame(columns=[_as_text(str(c)) for c in columns]).to_csv(file, index=False)
        for block in blocks:
            piece = data[block].compute()
            at = {d: np.arange(s.start, s.stop) for d, s in zip(data.dims, block, strict=True)}
            piece = piece.assign_coords({d: at[d] for d in data.dims if d not in data.coords})
            table = {c: _column(piece if c == data.name else piece[c], piece) for c in columns}
            rows = pd.DataFrame(table)
            if "step" in data.dims and data.name in ("path_time", "path_counts"):
                rows = rows[rows[data.name] >= 0]  # the rest is padding
            rows.to_csv(file, index=False, header=False)


def _column(label: xr.DataArray, piece: xr.DataArray) -> np.ndarray:
    variable = label.variable.to_base_variable()
    if _is_text(label):
        variable = variable.copy(data=np.vectorize(_as_text, [object])(label.values))
    elif label is not piece:  # a label repeats down the table, so format it once
        variable = variable.copy(data=label.values.astype(str).astype(object))
    return variable.set_dims(dict(piece.sizes)).values.ravel()


def _netcdf_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """New names for those that NetCDF forbids."""
    taken = {str(name) for name in (*dataset.variables, *dataset.dims)}
    names = FileNames(taken)
    forbidden = sorted(name for name in taken if not re.fullmatch(r"\w[^/\s]*", name))
    return {name: names.reserve(name) for name in forbidden}


def _netcdf_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(key): value if type(value) in (str, int, float) else json.dumps(value, default=str)
        for key, value in attributes.items()
    }


def _write_variable(
    file: Any, dataset: xr.Dataset, name: Hashable, check: Callable[[], None]
) -> None:
    import h5py

    data, is_coordinate = dataset[name], name in dataset.coords
    attributes = _netcdf_attributes(data.attrs)
    options: dict[str, Any] = {"dtype": data.dtype}
    if _is_text(data):
        options["dtype"] = h5py.string_dtype()
    elif data.dtype == bool:
        options["dtype"], attributes["dtype"] = np.dtype("int8"), "bool"  # as xarray reads it
    elif data.dtype.kind == "M":
        data, options["dtype"] = data.astype(DATES), np.dtype("int64")
        attributes |= DATE_UNITS
    if data.size > 1000 and not _is_text(data):
        first = next(_blocks(data.shape))
        options |= {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        options["chunks"] = tuple(s.stop for s in first)
    if (sizes := _sizes(dataset, name)) is not None:  # a chunk that is never written takes no room
        shortest = min(max(int(sizes.min()), _LEAST_CHUNK), data.shape[sizes.ndim])
        first = next(_blocks((shortest, *data.shape[sizes.ndim + 1 :])))
        options["chunks"] = (*(1,) * sizes.ndim, *(s.stop for s in first))
        options["fillvalue"] = np.nan if data.dtype.kind == "f" else None
    if not is_coordinate and (labels := [str(c) for c in data.coords if c not in data.dims]):
        attributes["coordinates"] = " ".join(labels)
    target = file.create_variable(str(data.name), data.dims, **options)
    target.attrs.update(attributes)
    for block in _blocks_of(dataset, name):
        values = data.variable[block].values
        if _is_text(data):
            values = np.vectorize(lambda v: v if isinstance(v, str) else "", [object])(values)
        target[block or ...] = values.astype(options["dtype"])
        check()
