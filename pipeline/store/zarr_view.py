"""A store as zarr-python is shown it: with checked metadata, and each chunk checked when read.

Zarr alone would read a missing chunk as its fill value, and would not notice a replaced one.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import numpy as np
from zarr.abc import store as abc
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.store.format.layout import PRIVATE_ATTRIBUTES, Store, find
from thetasweep.pipeline.store.format.manifest import ROOT, root_document
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.units import Block


class ZarrView(abc.Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Store, gaps: Mapping[Block, np.ndarray]) -> None:
        """`gaps` holds `done` for each block that is unfinished."""
        super().__init__(read_only=True)
        self._store, self._gaps = store, gaps

    def __eq__(self, other: object) -> bool:
        return self is other

    def _root(self) -> bytes:
        manifest = self._store.manifest
        nodes = {name: array.metadata() for name, array in manifest.arrays.items()}
        for node in nodes.values():
            del node["codecs"][1:]  # checking a chunk decompresses it
        attributes = {**manifest.other_attributes, **manifest.attributes}
        labels = [a.name for a in self._store.arrays_of(Kind.COORDINATE) if a.dims != (a.name,)]
        attributes["coordinates"] = " ".join(labels)
        for name in PRIVATE_ATTRIBUTES:
            attributes.pop(name, None)
        return root_document(attributes, {**nodes, **manifest.fitting_nodes()})

    def _read(self, key: str) -> bytes | None:
        store = self._store
        folder, _, name = key.partition("/")
        if not name:
            return self._root() if key == ROOT else None
        array = store.arrays.get(folder)
        try:
            if array is None:
                return store.backend.get(key)
            if array.kind is Kind.COORDINATE:
                return array.load(store.backend, key)
            block, runs = store.runs(array, key)
            done = self._gaps.get(block)
            if done is None:
                done = np.broadcast_to(True, (store.grid.rows_in(block), store.realisations))
            return array.load(store.backend, key, done[runs])
        except Damage:
            with contextlib.suppress(OSError):
                self._check_is_current(key)
            raise
        except OSError as error:
            raise StudyError(
                f"cannot read {store.backend.location}/{key}: {error.strerror or error}"
            ) from error

    def _check_is_current(self, key: str) -> None:
        backend = self._store.backend
        if (now := find(backend)) is None or now.id != self._store.id:
            raise StudyError(
                f"cannot read {key}: {backend.location} has been replaced or removed since this "
                "dataset was opened. To keep a dataset, call its .load() before that, or give "
                "each run a store of its own"
            ) from None

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: Any = None
    ) -> Buffer | None:
        if (data := await asyncio.to_thread(self._read, key)) is None:
            return None
        # Zarr's own store cuts out the range, which it asks for in arrays that others have added.
        whole = MemoryStore({key: prototype.buffer.from_bytes(data)})
        return await whole.get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return self._read(key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """The root describes every array, so Zarr has no need to find anything else."""
        if ROOT.startswith(prefix):
            yield ROOT

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list_prefix(prefix)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
