"""A store as a whole: finding, creating, growing and clearing one. docs/dataset.md has the format.

The root zarr.json holds the metadata of every array. It is written last and in one step, so it
alone says whether a store exists and how large it is.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.pipeline import chunking
from thetasweep.pipeline.arrays import COMPRESSOR, Array, decompress
from thetasweep.pipeline.grid import SAMPLE, Grid
from thetasweep.pipeline.ledger import Ledger
from thetasweep.pipeline.schema import FORMAT_VERSION, Schema, attributes
from thetasweep.pipeline.storage import PRIVATE, SCRATCH, Storage, for_each
from thetasweep.pipeline.work import Block

ROOT = "zarr.json"
LEDGERS = f"{PRIVATE}/ledgers"
GROUP = {"zarr_format": 3, "node_type": "group"}


@dataclass(frozen=True)
class Store:
    storage: Storage
    attributes: Mapping[str, Any]
    arrays: Mapping[str, Array]

    @cached_property
    def grid(self) -> Grid:
        """A block is the points in one chunk of `cpu_time`."""
        array = self.arrays["cpu_time"]
        rows = array.chunks[array.dims.index(SAMPLE)] if SAMPLE in array.dims else 1
        return Grid(array.dims, array.shape, rows)

    @property
    def realisations(self) -> int:
        return self.arrays["done"].shape[-1]

    def coordinate(self, name: str) -> np.ndarray:
        array = self.arrays[name]
        return array.read(self.storage, (0,) * len(array.shape), array.shape)

    def done(self, block: Block) -> np.ndarray:
        """What readers are told is finished, by row and realisation. The ledger may be ahead."""
        rows, grid = self.grid.rows_in(block), self.grid
        origin = (*grid.index(*block), 0)
        values = self.arrays["done"].read(
            self.storage, origin, (*grid.extent(rows), self.realisations)
        )
        return values.reshape(rows, self.realisations)

    def is_finished(self) -> bool:
        return all(done.all() for done in for_each(self.storage, self.done, self.grid.blocks()))

    def ledger(self, block: Block) -> Ledger:
        ledger = Ledger(block, self.grid.rows_in(block), self.realisations)
        key = self._ledger_key(block)
        if (data := self.storage.get(key)) is not None:
            ledger.restore(decompress(data, f"{self.storage.location}/{key}"))
        return ledger

    def save(self, ledger: Ledger) -> None:
        self.storage.put(self._ledger_key(ledger.block), COMPRESSOR.encode(ledger.to_bytes()))

    def _ledger_key(self, block: Block) -> str:
        index = self.grid.index(block.place, block.first_row // self.grid.block_rows)
        return f"{LEDGERS}/{'.'.join(['c', *map(str, index)])}.npz.zst"


def find(storage: Storage) -> Store | None:
    """The store at a place, or None if one may be made there. Anything else is refused."""
    root = _read_root(storage)
    if root is None:
        return None
    if is_copy(storage):
        raise StudyError(
            f"{storage.location} was saved from a dataset and has no ledgers, so it can be opened "
            "but not run on; it was left as it is"
        )
    if not root.get("consolidated_metadata"):
        raise StudyError(f"another program has rewritten the zarr.json of {storage.location}")
    listed = root["consolidated_metadata"]["metadata"].items()
    arrays = {n: Array.from_metadata(n, node) for n, node in listed if node["node_type"] == "array"}
    return Store(storage, root["attributes"], arrays)


def is_copy(storage: Storage) -> bool:
    """Whether a place holds one of our datasets, but as xarray saves it."""
    return storage.get(f"{PRIVATE}/{ROOT}") is None and _read_root(storage) is not None


def _read_root(storage: Storage) -> dict[str, Any] | None:
    data = storage.get(ROOT)
    if data is None:
        names = set(storage.children()) - {".DS_Store"}
        if not names or PRIVATE in names:  # empty, or a run is creating it or was killed then
            return None
    try:
        root = json.loads(data or "")
        version, _ = root["attributes"]["format_version"], root["attributes"]["stream_version"]
        newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{storage.location} holds something that is not a thetasweep store; "
            "it was left as it is"
        ) from None
    if newer:
        raise StudyError(
            f"{storage.location} is a store of format {version}, and this release of thetasweep "
            f"reads formats up to {FORMAT_VERSION}; upgrade thetasweep"
        )
    return root


def lay_out(storage: Storage, schema: Schema, old: Store | None = None) -> Store:
    """Create a store, or grow `old` to a larger schema. Until the last write, nothing shows."""
    store = _design(storage, schema, old)
    if old is None:
        storage.put(f"{PRIVATE}/{ROOT}", _json(GROUP))
    before = old.arrays if old else {}
    if old and before == store.arrays and old.attributes["title"] == schema.study.title:
        return old
    coordinates = {coordinate.name: coordinate.values for coordinate in schema.coordinates}

    def write(array: Array) -> None:
        storage.put(f"{array.name}/{ROOT}", _json(array.metadata()))
        if array.name in coordinates and array != before.get(array.name):
            array.write(storage, (0,) * len(array.shape), coordinates[array.name])

    list(for_each(storage, write, store.arrays.values()))
    metadata = {name: array.metadata() for name, array in store.arrays.items()}
    inline = {"kind": "inline", "must_understand": False, "metadata": metadata}
    storage.put(
        ROOT, _json({**GROUP, "attributes": store.attributes, "consolidated_metadata": inline})
    )
    return store


def _design(storage: Storage, schema: Schema, old: Store | None) -> Store:
    grid = chunking.new_grid(schema)
    arrays = []
    for v in schema.variables:
        chunks = old.arrays[v.name].chunks if old else chunking.variable_chunks(schema, grid, v)
        arrays.append(Array(v.name, schema.dims(v), schema.shape(v), chunks, v.dtype, v.long_name))
    for c in schema.coordinates:
        chunks = old.arrays[c.name].chunks if old else chunking.coordinate_chunks(grid, c)
        dtype = "string" if c.values.dtype.kind in "OTU" else c.values.dtype.name
        arrays.append(Array(c.name, c.dims, c.values.shape, chunks, dtype, c.long_name))
    attrs = attributes(schema.study)
    if others := [c.name for c in schema.coordinates if c.dims != (c.name,)]:
        attrs["coordinates"] = " ".join(others)
    if schema.reductions:
        signatures = {r.variable.name: list(map(repr, r.signature)) for r in schema.reductions}
        attrs["reduce"] = old.attributes["reduce"] if old else json.dumps(signatures)
    return Store(storage, attrs, {**(old.arrays if old else {}), **{a.name: a for a in arrays}})


def clear(storage: Storage) -> None:
    """Remove a store's arrays and ledgers. Other files that its user put there stay."""
    storage.delete(ROOT)
    for name in storage.children():
        if name != PRIVATE and storage.get(f"{name}/{ROOT}") is not None:
            _empty(storage, name)
    _empty(storage, LEDGERS)


def has_ledgers(storage: Storage) -> bool:
    return bool(storage.children(LEDGERS))


def drop_drafts(storage: Storage) -> None:
    """Remove the half-written files that a killed run left."""
    for name in storage.children(SCRATCH):
        storage.delete(f"{SCRATCH}/{name}")


def _empty(storage: Storage, folder: str) -> None:
    chunks = (f"{folder}/{n}" for n in storage.children(folder) if n.partition(".")[0] == "c")
    list(for_each(storage, storage.delete, chunks))
    storage.delete(f"{folder}/{ROOT}")  # last, so that a folder with chunks is known for ours
    storage.prune(folder)


def _json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, allow_nan=False, indent=1).encode()
