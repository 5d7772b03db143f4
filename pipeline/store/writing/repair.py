"""Restoring the objects that an integrity check found missing or damaged.

Lost realisations are simulated again, but not added to their ledger, which lists them already. Each
object is written once and whole, so an interrupted repair does no new damage. No value is written
unless its realisation agrees with all that the store still holds of it.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.schema import Schema, agree
from thetasweep.pipeline.errors import Damage, list_faults
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.store.format.manifest import ROOT
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.store.integrity import BlockReport, IntegrityCheck
from thetasweep.pipeline.store.writing.chunks import Chunks, Corner
from thetasweep.pipeline.store.writing.commit import publish
from thetasweep.pipeline.store.writing.lock import Lock
from thetasweep.pipeline.units import Block, Outcome, Paused, Piece, Span, missing_work


class StoreFaults:
    def __init__(self, store: Store, verify: bool) -> None:
        check = IntegrityCheck(store, verify)
        self.blocks: list[BlockReport] = []  # those with faults
        self.is_finished = True  # whether the store will be, once they are repaired
        for found in check.blocks():
            will_be = found.ledger and not store.is_ragged and found.ledger.done.all()
            self.is_finished &= found.is_finished or bool(will_be)
            if found.faults:  # all their sums might not fit in memory
                self.blocks.append(replace(found, ledger=None))
        self.layout = check.layout()
        self.faults = [*self.layout, *(fault for block in self.blocks for fault in block.faults)]


def restore_layout(store: Store, schema: Schema, faults: Sequence[Damage], lock: Lock) -> Store:
    """Restore metadata and coordinates, from the schema of the store or of a larger study.

    An array that another program added under other labels is dropped from the dataset, since the
    restored labels would be wrong for it.
    """
    changed = {f.name.partition("/")[0] for f in faults if f.problem == Damage.RELABELLED}
    nodes = store.manifest.other_nodes.items()
    kept = {k: node for k, node in nodes if changed.isdisjoint(node.get("dimension_names") or ())}
    if len(kept) < len(nodes):
        store = replace(store, manifest=replace(store.manifest, other_nodes=kept))
        lock.check()
        store.backend.put(ROOT, store.manifest.documents()[ROOT])
    values = {coordinate.name: coordinate.values for coordinate in schema.coordinates}
    keys = {fault.name for fault in faults}
    arrays = dict(store.arrays)
    for array in store.arrays_of(Kind.COORDINATE):
        labels, origin = values[array.name][tuple(map(slice, array.shape))], (0,) * len(array.shape)
        if keys.intersection(array.keys_in(origin, array.shape)):
            lock.check()
            array.write(store.backend, origin, labels)
        arrays[array.name] = array.holding(labels)
    for key, data in replace(store.manifest, arrays=arrays).documents().items():
        if key in keys:
            lock.check()
            store.backend.put(key, data)
    return store


@dataclass
class _LostChunk:
    runs: int  # that it should hold
    pieces: list[Piece] = field(default_factory=list)


class _Plan:
    """What a block has lost, and the runs to simulate again (`redo`)."""

    def __init__(self, store: Store, found: BlockReport) -> None:
        self.found, self.keys, block = found, {fault.name for fault in found.faults}, found.block
        self.ledger: Ledger | None = None  # the new one, while it is built
        done, self.is_ledger_lost = found.done, True
        if store.ledger_key(block) not in self.keys:
            with contextlib.suppress(Damage):
                done, self.is_ledger_lost = store.ledger(block, found.done).done, False
        summaries = {array.name for array in store.arrays_of(Kind.SUMMARY)}
        has_sums = bool(summaries - {"sample_size", "cpu_time"})
        self.done, self.redo = done, done & (self.is_ledger_lost and has_sums)
        self.chunks: dict[tuple[str, Corner], _LostChunk] = {}
        for array in store.arrays_of(Kind.RESULT):
            for key, (rows, columns) in store.chunks(array, block, done.shape[1]):
                if key in self.keys:
                    self.redo[rows, columns] = done[rows, columns]
                    corner = (block.first_row + rows.start, columns.start)
                    self.chunks[array.name, corner] = _LostChunk(int(done[rows, columns].sum()))


class Repair:
    """Receives the runs that are simulated again, and writes the objects that were lost."""

    def __init__(self, store: Store, chunks: Chunks, lock: Lock, blocks: list[BlockReport]) -> None:
        self._store, self._chunks, self._lock = store, chunks, lock
        self._plans = {found.block: _Plan(store, found) for found in blocks}
        self.grid, self.paused = store.grid, list[Paused]()
        self.wanted = np.zeros(self.grid.shape, np.int64)
        self.earlier = np.broadcast_to(0, self.grid.shape)
        for block, plan in self._plans.items():
            self.grid.view(self.wanted, block)[...] = plan.redo.sum(axis=1)

    def restore_derived(self) -> None:
        """Repair the blocks that need no simulation."""
        for block in [block for block, plan in self._plans.items() if not plan.redo.any()]:
            self.finish(block)

    def refusal(self, reason: str) -> StudyError:
        faults = [fault for plan in self._plans.values() for fault in plan.found.faults]
        return StudyError(
            f"{self._store.backend.location} cannot be repaired, because {reason}.\n"
            f"{list_faults(faults)}\nRestore from a backup, repair it with the release and the "
            "kind of machine that wrote it, or start again with --overwrite (overwrite=True in "
            "Python)."
        )

    def work(self) -> Iterator[list[Span]]:
        for block, plan in list(self._plans.items()):
            if plan.is_ledger_lost:
                plan.ledger = Ledger(block, *plan.done.shape, is_ragged=self._store.is_ragged)
            yield list(missing_work(block, ~plan.redo))

    def add(self, block: Block, outcome: Outcome) -> None:
        plan = self._plans[block]
        if outcome.failures:
            raise self.refusal(f"a stored realisation now fails: {outcome.failures[0].message}")
        for part in outcome.parts:
            for piece in part.pieces:
                for corner, cut in self._chunks.cut(piece):
                    if chunk := plan.chunks.get((piece.variable, corner)):
                        chunk.pieces.append(replace(cut, values=cut.values.copy()))
                    else:
                        self._compare(corner, cut)
            if plan.ledger:
                plan.ledger.add(part)
        for (_, corner), chunk in plan.chunks.items():
            if chunk.pieces and sum(piece.span.runs for piece in chunk.pieces) == chunk.runs:
                self._lock.check()
                self._chunks.merge(corner, chunk.pieces, plan.done)
                chunk.pieces.clear()

    def decide(self, block: Block) -> None:
        """No point gains realisations."""

    def finish(self, block: Block) -> None:
        store, plan = self._store, self._plans[block]
        self._lock.check()
        published, keys = plan.found.done.copy(), plan.keys
        ledger = self._new_ledger(plan) if plan.is_ledger_lost else store.ledger(block)
        for array in store.arrays_of(Kind.RESULT, Kind.SUMMARY, Kind.DONE):
            for key, runs in store.chunks(array, block, published.shape[1]):
                if key in keys and not plan.done[runs].any():
                    store.backend.delete(key)  # it holds no finished run
        if store.is_ragged and store.verdict_key(block) in keys:
            store.backend.delete(store.verdict_key(block))  # the run will judge the point again
        publish(self._chunks, self._lock, ledger, published)
        del self._plans[block]

    def flush(self, final: bool = False) -> None:
        """Nothing is ready to be written that has not been."""

    def _new_ledger(self, plan: _Plan) -> Ledger:
        ledger = plan.ledger or self._store.new_ledger(plan.found.block)
        ledger.done = plan.done
        with contextlib.suppress(Damage):
            ledger.cpu_time = np.nan_to_num(self._store.summary("cpu_time", ledger.block))
        self._store.save(ledger)
        return ledger

    def _compare(self, corner: Corner, piece: Piece) -> None:
        stored, now = self._chunks.stored(corner, piece), self._chunks.encoded(piece)
        if not (agree(stored, now) if now.dtype.kind == "f" else np.array_equal(stored, now)):
            raise self.refusal(
                f"simulating its realisations again gives other values of {piece.variable} than "
                "those that it holds"
            )
