"""A store as a whole: finding, creating, growing and clearing one.

docs/contributing/stores.md has the format.

The manifest holds the metadata of every array. It is written after them and in one step, so it
alone says whether a store exists and how large it is.
"""

from __future__ import annotations

import json
import re
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models.description.variables import PRECISE, SAMPLE, SAMPLE_SIZE
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.schema import Schema, attributes
from thetasweep.pipeline.errors import Damage, noting
from thetasweep.pipeline.fingerprint import BYTECODE
from thetasweep.pipeline.store.backend import PRIVATE, Backend, delete_matching, for_each
from thetasweep.pipeline.store.format import checkpoints, chunking, manifest, trailer
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.store.format.manifest import MANIFEST, ROOT, Manifest, Unreadable
from thetasweep.pipeline.store.format.zarr_array import Array, Kind, stored_dtype
from thetasweep.pipeline.units import Block, Grid, resized

LEDGERS = f"{PRIVATE}/ledgers"
PRIVATE_ATTRIBUTES = ("reduce", "reduce_code", "grown", "store_id")  # no dataset shows these
CHUNK = re.compile(r"c(\.\d+)*(\.npz\.zst)?")

Runs = tuple[slice, slice]  # some rows and realisations of a block


@dataclass(frozen=True)
class Store:
    backend: Backend
    manifest: Manifest

    @property
    def attributes(self) -> Mapping[str, Any]:
        return self.manifest.attributes

    @property
    def arrays(self) -> Mapping[str, Array]:
        return self.manifest.arrays

    @property
    def id(self) -> str:
        """Drawn when the store is created. A store of thetasweep 0.1.0 has none."""
        return self.arrays["done"].store_id

    def needing_trailers(self) -> Store:
        """This store, set to refuse any results that have no checksum trailer."""
        arrays = {
            name: replace(array, needs_trailer=bool(self.id) and array.kind is not Kind.COORDINATE)
            for name, array in self.arrays.items()
        }
        return Store(self.backend, replace(self.manifest, arrays=arrays))

    def arrays_of(self, *kinds: Kind) -> list[Array]:
        return [array for array in self.arrays.values() if array.kind in kinds]

    @property
    def axes(self) -> list[str]:
        return [dim for dim in self.grid.dims if dim != SAMPLE]

    def grown_axes(self) -> list[str]:
        """The axes that have gained values. If the store does not say, any that is out of order."""
        if "grown" in self.attributes:
            return self.attributes["grown"].split()
        axes = {dim: self.coordinate(dim) for dim in self.axes}
        return [dim for dim, values in axes.items() if len(set(values[1:] > values[:-1])) > 1]

    @cached_property
    def grid(self) -> Grid:
        """A block is the points in one chunk of `cpu_time`."""
        array = self.arrays["cpu_time"]
        for axis, (dim, rows) in enumerate(zip(array.dims, array.chunks, strict=True)):
            if dim == SAMPLE or rows > 1:
                return Grid(array.dims, array.shape, axis, rows)
        return Grid(array.dims, array.shape)

    @property
    def realisations(self) -> int:
        return self.arrays["done"].shape[-1]

    @cached_property
    def is_ragged(self) -> bool:
        """Whether it runs to a precision. A block is then one point, with its own realisations."""
        return bool(self.arrays_of(Kind.VERDICT))

    def stops_as(self, study: str) -> bool:
        """Whether its points end as they would in a study, given in its stored form."""
        if not self.is_ragged:
            return True
        ours, theirs = (json.loads(text)["run"] for text in (self.attributes["study"], study))
        return all(ours[key] == theirs[key] for key in ("precision", "realisations"))

    def coordinate(self, name: str) -> np.ndarray:
        array = self.arrays[name]
        return array.read(self.backend, (0,) * len(array.shape), array.shape)

    def chunks(self, array: Array, block: Block, realisations: int) -> Iterator[tuple[str, Runs]]:
        """The key of each chunk in a block with so many realisations, and the runs it covers."""
        origin, shape = self._region(array, block)
        if array.kind in (Kind.RESULT, Kind.DONE):
            along = len(self.grid.dims)
            shape = (*shape[:along], min(shape[along], realisations), *shape[along + 1 :])
        for key in array.keys_in(origin, shape):
            yield key, self.runs(array, key)[1]

    def runs(self, array: Array, key: str) -> tuple[Block, Runs]:
        """Where one of a variable's chunks lies."""
        origin, axis, along = array.origin(key), self.grid.row_axis, len(self.grid.dims)
        place = tuple(index for n, index in enumerate(origin[:along]) if n != axis)
        row, height = (0, 1) if axis is None else (origin[axis], array.chunks[axis])
        inner, columns = row % self.grid.block_rows, slice(None)
        if array.kind in (Kind.RESULT, Kind.DONE):
            start = origin[along]
            columns = slice(start, min(start + array.chunks[along], array.shape[along]))
        return Block(place, row - inner), (slice(inner, inner + height), columns)

    def done(self, block: Block, faults: list[Damage] | None = None) -> np.ndarray:
        """What readers are told is finished, by row and realisation. The ledger may be ahead.

        Given a list of faults, a damaged chunk is added to it and counts as unfinished.
        """
        if self.is_ragged:
            return self._ragged_done(block, faults)
        array = self.arrays["done"]
        done = np.zeros((self.grid.rows_in(block), self.realisations), bool)
        for key, runs in self.chunks(array, block, self.realisations):
            with noting(faults):
                if data := array.load(self.backend, key):
                    chunk = np.frombuffer(data, bool).reshape(-1, array.chunks[-1])
                    done[runs] = chunk[tuple(map(slice, done[runs].shape))]
        return done

    def _ragged_done(self, block: Block, faults: list[Damage] | None) -> np.ndarray:
        """Up to the last realisation that is done. The chunks are written in order."""
        array, flags = self.arrays["done"], bytearray()
        for key in array.keys_along(self.grid.index(*block)):
            data: bytes | None = bytes(array.chunks[-1])  # if it is damaged
            with noting(faults):
                data = array.load(self.backend, key)
            if data is None:
                break
            flags += data
        return np.frombuffer(flags.rstrip(b"\0"), bool)[np.newaxis]

    def verdict(self, block: Block, done: np.ndarray) -> bool | None:
        """Whether a point of a ragged store is precise, or None unless it has ended with `done`."""
        data = self.arrays[PRECISE.name].load(self.backend, self.verdict_key(block))
        has_ended = data and done.all() and self.summary(SAMPLE_SIZE.name, block)[0] == done.size
        return data == b"\1" if has_ended else None

    def verdict_key(self, block: Block) -> str:
        return next(self.chunks(self.arrays[PRECISE.name], block, 0))[0]

    def gaps(self) -> dict[Block, np.ndarray]:
        """`done`, for each block that is unfinished."""

        def read(block: Block) -> tuple[Block, np.ndarray, bool]:
            done = self.done(block)
            is_unfinished = self.verdict(block, done) is None if self.is_ragged else not done.all()
            return block, done, is_unfinished

        found = for_each(self.backend, read, self.grid.blocks())
        return {block: done for block, done, is_unfinished in found if is_unfinished}

    def summary(self, name: str, block: Block) -> np.ndarray:
        """A block's values of a variable that derives from the ledger, with the row first."""
        array = self.arrays[name]
        values = array.read(self.backend, *self._region(array, block))
        return values.reshape(self.grid.rows_in(block), *array.shape[len(self.grid.dims) :])

    def new_ledger(self, block: Block) -> Ledger:
        realisations = 0 if self.is_ragged else self.realisations
        return Ledger(block, self.grid.rows_in(block), realisations, is_ragged=self.is_ragged)

    def ledger(self, block: Block, published: np.ndarray | None = None) -> Ledger:
        """A block's ledger, which must list all that was `published` as done."""
        ledger = self.new_ledger(block)
        key, runs = self.ledger_key(block), 0 if published is None else int(published.sum())
        needs_trailer = self.arrays["done"].needs_trailer
        if found := trailer.get(self.backend, key, self.id, runs, needs_trailer):
            try:
                ledger.restore(found[0])
            except (*manifest.MALFORMED, EOFError, zipfile.BadZipFile):
                raise Damage(self.backend.location, key) from None
        if published is not None and (published & ~resized(ledger.done, published.shape[1])).any():
            raise Damage(self.backend.location, key, "is out of date")
        return ledger

    def check_summaries(self, ledger: Ledger, published: np.ndarray) -> None:
        """Check that a ledger without a trailer is this block's, against what derives from it."""
        if not (published.any() and np.array_equal(published, ledger.done)):
            return
        for name, values in ledger.summaries():
            try:
                stored = self.summary(name, ledger.block)
            except Damage:
                continue
            is_blank = np.array_equal(stored, self.arrays[name].blank(stored.shape), True)
            if not (is_blank or np.allclose(stored, values, 1e-12, 0, equal_nan=True)):
                key = self.ledger_key(ledger.block)
                raise Damage(self.backend.location, key, f"disagrees with its chunks of {name}")

    def save(self, ledger: Ledger) -> None:
        key, runs = self.ledger_key(ledger.block), int(np.count_nonzero(ledger.done))
        trailer.put(self.backend, key, ledger.to_bytes(), self.id, runs)

    def ledger_key(self, block: Block) -> str:
        index = self.grid.index(block.place, block.first_row // self.grid.block_rows)
        return f"{LEDGERS}/{'.'.join(['c', *map(str, index)])}.npz.zst"

    def _region(self, array: Array, block: Block) -> tuple[tuple[int, ...], tuple[int, ...]]:
        own = array.shape[len(self.grid.dims) :]
        origin = (*self.grid.index(*block), *(0 for _ in own))
        return origin, (*self.grid.extent(self.grid.rows_in(block)), *own)


def find(backend: Backend) -> Store | None:
    """The store at a place, or None if one may be made there. Anything else is refused."""
    if found := manifest.read(backend):
        return Store(backend, found)
    if backend.children(LEDGERS) and not manifest.is_being_cleared(backend):
        if found := manifest.read(backend):  # a run has created it meanwhile
            return Store(backend, found)
        raise Unreadable(backend, f"holds results but has lost its {ROOT}")
    return None


def lay_out(backend: Backend, schema: Schema, old: Store | None = None) -> Store:
    """Grow `old` to a larger schema, or else create a store in place of whatever one is there."""
    store = _design(backend, schema, old)
    before = old.arrays if old else {}
    if old is None:
        _clear(backend, list(store.arrays))
    elif not old.stops_as(store.attributes["study"]):
        delete_matching(backend, PRECISE.name, CHUNK)  # each point must be judged again
    elif (
        before == store.arrays
        and all(old.attributes.get(k) == store.attributes.get(k) for k in ("title", "reduce_code"))
        and not manifest.is_root_behind(backend, old.manifest)
    ):
        return old
    coordinates = {coordinate.name: coordinate.values for coordinate in schema.coordinates}
    documents = store.manifest.documents()

    def write(array: Array) -> None:
        key = f"{array.name}/{ROOT}"
        backend.put(key, documents[key])
        if array.name in coordinates and array != before.get(array.name):
            array.write(backend, (0,) * len(array.shape), coordinates[array.name])

    list(for_each(backend, write, store.arrays.values()))
    for key in (MANIFEST, ROOT):
        backend.put(key, documents[key])
    return store


def _design(backend: Backend, schema: Schema, old: Store | None) -> Store:
    grid = old.grid if old else chunking.new_grid(schema)
    store_id = old.id if old else secrets.token_hex(trailer.ID_LENGTH // 2)
    arrays = []
    for v in schema.variables:
        chunks = old.arrays[v.name].chunks if old else chunking.variable_chunks(schema, grid, v)
        dims, shape = schema.dims(v), schema.shape(v)
        arrays.append(Array(v.name, dims, shape, chunks, v.dtype, v.long_name, store_id))
    for c in schema.coordinates:
        chunks = old.arrays[c.name].chunks if old else chunking.coordinate_chunks(grid, c)
        dtype = stored_dtype(c.values)
        array = Array(c.name, c.dims, c.values.shape, chunks, dtype, c.long_name, store_id)
        arrays.append(array.holding(c.values))
    attrs = attributes(schema.study) | {"grown": ""}
    if grid.row_axis is not None and not grid.is_sampled:
        attrs["format_version"] = manifest.SHARED_FILES_FORMAT
    if schema.study.run.precision:
        attrs["format_version"] = manifest.RAGGED_FORMAT
    if old:
        attrs["stream_version"] = old.attributes["stream_version"]
        longer = [dim for dim in old.axes if old.arrays[dim].shape[0] < schema.sizes[dim]]
        attrs["grown"] = " ".join(dict.fromkeys([*old.grown_axes(), *longer]))
    if store_id:
        attrs["store_id"] = store_id
    if others := [c.name for c in schema.coordinates if c.dims != (c.name,)]:
        attrs["coordinates"] = " ".join(others)
    if schema.reductions:
        signatures = {r.variable.name: list(map(repr, r.signature)) for r in schema.reductions}
        attrs["reduce"] = old.attributes["reduce"] if old else json.dumps(signatures)
        digests = {r.variable.name: r.fingerprint for r in schema.reductions}
        known = manifest.parse(old.attributes.get("reduce_code") if old else None)
        attrs["reduce_code"] = json.dumps({BYTECODE: digests} | known, sort_keys=True)
    named = {array.name: array for array in arrays}
    if old is None:
        return Store(backend, Manifest(attrs, named))
    return Store(backend, replace(old.manifest, attributes=attrs, arrays=named, is_kept=True))


def _clear(backend: Backend, wanted: list[str]) -> None:
    """Make way for new arrays. Only the store's own arrays and ledgers are removed."""
    own = manifest.own_names(backend)
    taken = {name.casefold(): name for name in backend.children() if name not in own}
    for name in filter(None, (taken.get(name.casefold()) for name in wanted)):
        files = backend.children(name)
        holds_array = any(file in (ROOT, ".zarray") or CHUNK.fullmatch(file) for file in files)
        if holds_array or backend.get(name) is not None:
            raise StudyError(
                f"{backend.location}/{name} is not part of the store, and this study needs the "
                "name; move it away. Nothing was changed"
            )
    manifest.begin_clearing(backend, {*own, *wanted})
    backend.delete(ROOT)
    for folder in (LEDGERS, *own):
        remove_array(backend, folder)
    delete_matching(backend, checkpoints.FOLDER, checkpoints.FILE)
    backend.prune(checkpoints.FOLDER)


def remove_array(backend: Backend, folder: str) -> None:
    delete_matching(backend, folder, CHUNK)
    backend.delete(f"{folder}/{ROOT}")
    backend.prune(folder)
