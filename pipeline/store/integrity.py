"""Finding the objects of a store that are missing or damaged. It changes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from thetasweep.pipeline.errors import Damage, noting
from thetasweep.pipeline.store.backend import for_each
from thetasweep.pipeline.store.format.layout import LEDGERS, Store
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.store.format.manifest import MANIFEST, ROOT, parse
from thetasweep.pipeline.store.format.zarr_array import Array, Kind
from thetasweep.pipeline.units import Block, resized


@dataclass
class BlockReport:
    block: Block
    done: np.ndarray  # as published, and false where that cannot be read
    ledger: Ledger | None = None  # if it was read, and is intact
    faults: list[Damage] = field(default_factory=list)
    is_finished: bool = False  # as published
    is_precise: bool | None = None  # in a ragged store, once it is finished


class IntegrityCheck:
    """Finds missing objects from listings of the folders or, with `verify`, reads every object.

    A run may be writing meanwhile. So `done` is read before the ledger, and the ledger before the
    chunks, which is the reverse of the order of writing.
    """

    def __init__(self, store: Store, verify: bool = False) -> None:
        self._store = store.needing_trailers() if verify else store
        self._backend, self._verify = store.backend, verify
        folders = ["", LEDGERS, MANIFEST.rpartition("/")[0], *store.arrays]
        listings = for_each(self._backend, self._backend.children, folders)
        self._listed = dict(zip(folders, map(set, listings), strict=True))

    def layout(self) -> list[Damage]:
        """The faults in the metadata and the coordinates."""
        faults: list[Damage] = []
        documents = self._store.manifest.documents()

        def check_document(key: str) -> None:
            data = self._backend.get(key)
            if data is None:
                faults.append(Damage(self._backend.location, key, Damage.MISSING))
            elif data != documents[key] and not self._is_rewritten(key, data):
                faults.append(Damage(self._backend.location, key, "is damaged, or was changed"))

        def check_labels(chunk: tuple[Array, str]) -> None:
            with noting(faults):
                chunk[0].load(self._backend, chunk[1])

        list(for_each(self._backend, check_document, filter(self._is_suspect, documents)))
        chunks = (
            (array, key)
            for array in self._store.arrays_of(Kind.COORDINATE)
            for key in array.keys_in((0,) * len(array.shape), array.shape)
            if self._is_suspect(key) or array.name in self._store.axes
        )
        list(for_each(self._backend, check_labels, chunks))
        return sorted(faults, key=lambda fault: fault.name)

    def blocks(self) -> Iterator[BlockReport]:
        return for_each(self._backend, self._block, self._store.grid.blocks())

    def _block(self, block: Block) -> BlockReport:
        store, faults = self._store, list[Damage]()
        found = BlockReport(block, store.done(block, faults), None, faults)
        found.is_finished = bool(found.done.all())
        if store.is_ragged:
            with noting(faults):
                found.is_precise = store.verdict(block, found.done)
            found.is_finished = found.is_precise is not None
        if not found.is_finished or self._is_suspect(store.ledger_key(block)):
            with noting(faults):
                found.ledger = store.ledger(block, found.done)
        finished = found.ledger.done if found.ledger else found.done
        realisations = max(finished.shape[1], found.done.shape[1])
        finished, found.done = resized(finished, realisations), resized(found.done, realisations)
        if not np.array_equal(finished, found.done):
            known = {fault.name for fault in faults}
            for key, runs in store.chunks(store.arrays["done"], block, realisations):
                if key not in known and (finished[runs] != found.done[runs]).any():
                    problem = Damage.BEHIND if self._is_listed(key) else Damage.MISSING
                    faults.append(Damage(self._backend.location, key, problem))
        for kind, done in ((Kind.RESULT, finished), (Kind.SUMMARY, found.done)):
            for array in store.arrays_of(kind) if self._verify or done.any() else ():
                for key, runs in store.chunks(array, block, realisations):
                    if done[runs].any() if not self._is_listed(key) else self._verify:
                        with noting(faults):
                            array.load(self._backend, key, done[runs])
        if self._verify and found.ledger and not store.id:
            with noting(faults):
                ledger, found.ledger = found.ledger, None
                store.check_summaries(ledger, found.done)
                found.ledger = ledger
        found.faults = list({fault.name: fault for fault in faults}.values())
        return found

    def _is_listed(self, key: str) -> bool:
        folder, _, name = key.rpartition("/")
        return name in self._listed[folder]

    def _is_suspect(self, key: str) -> bool:
        return self._verify or not self._is_listed(key)

    def _is_rewritten(self, key: str, data: bytes) -> bool:
        """Whether zarr-python has written an array's metadata again, with the same meaning."""
        array, node = self._store.arrays.get(key.removesuffix(f"/{ROOT}")), parse(data)
        return bool(array and "storage_transformers" in node and array.is_described_by(node))
