"""Results on their way into a store.

The client commits a block in three steps, and may be killed at any moment between or within them:

1. the chunks of its values, which mean nothing until
2. its ledger lists them; then
3. what derives from the ledger, and `done` last of all.

A later run trusts the ledger, redoes what it does not list, and repeats step 3 if `done` lags.
"""

import functools
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from thetasweep.pipeline import units
from thetasweep.pipeline.stopping import Decision
from thetasweep.pipeline.store.backend import for_each
from thetasweep.pipeline.store.format.checkpoints import FOLDER, Checkpoints, name_of
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.store.writing.chunks import Chunks, Corner
from thetasweep.pipeline.store.writing.lock import Lock
from thetasweep.pipeline.units import Block, Outcome, Paused, Piece, RunKey, Span, count_runs

COMMIT_SECONDS = 1.0  # the least time between commits of a block in progress
COMMIT_SHARE = 0.02  # and the most of the client's time that they may take
HELD_BYTES = 2**25  # of values that wait for a commit
# A commit mostly waits for the disk, so several go at once if a block's summaries hold few values.
SMALL_COMMITS, SMALL_SUMMARIES = 4, 2**16


@dataclass
class OpenBlock:
    ledger: Ledger
    published: np.ndarray  # `done` as it stands in the store
    pieces: dict[tuple[str, Corner], list[Piece]] = field(default_factory=dict)
    spent: list[RunKey] = field(default_factory=list)  # checkpoints to remove after the commit
    changed: bool = False


class StoreWriter:
    def __init__(
        self,
        store: Store,
        chunks: Chunks,
        lock: Lock,
        indices: Sequence[Sequence[int]],
        realisations: int,
        is_new: bool,
    ) -> None:
        """The run is for the first `realisations` at the given indices of each sweep axis."""
        self.store, self._chunks, self._lock = store, chunks, lock
        self._realisations, self._is_new = realisations, is_new
        self.grid = grid = store.grid
        self._is_wanted = np.zeros(grid.rows, bool)  # by row
        self._is_wanted[0 if grid.row_axis is None else np.asarray(indices[grid.row_axis])] = True
        self.checkpoints = Checkpoints(store.backend, store.id)
        self._open: dict[Block, OpenBlock] = {}
        self._held = 0
        self._next_commit = time.monotonic() + COMMIT_SECONDS
        values = sum(math.prod(array.chunks) for array in store.arrays_of(Kind.SUMMARY))
        self._threads = max(store.backend.concurrency, SMALL_COMMITS * (values <= SMALL_SUMMARIES))
        self._pool = ThreadPoolExecutor(self._threads, "thetasweep-commit")
        self._commits: deque[Future] = deque()

        self.wanted = np.zeros(grid.shape, np.min_scalar_type(realisations))
        self.earlier = np.zeros_like(self.wanted)
        blocks = for_each(store.backend, self._inspect, grid.blocks(indices))
        self._todo = [block for block, has_gaps in blocks if has_gaps]
        kept, self.discarded = self._tidy()
        self.paused = [paused for paused in kept if self._wants(paused)]

    def work(self) -> Iterator[list[Span | Paused]]:
        begun: dict[Block, list[Paused]] = {}
        for paused in self.paused:
            begun.setdefault(paused.block, []).append(paused)
        for ledger in for_each(self.store.backend, self._ledger, self._todo):
            self._open[ledger.block] = OpenBlock(ledger, ledger.done.copy())
            unwanted = ~self._rows(ledger.block)[:, np.newaxis]
            settled = ledger.done[:, : self._realisations] | unwanted
            spans = list(units.missing_work(ledger.block, settled))
            resumed = []
            for paused in begun.get(ledger.block, ()):
                rest = units.without(spans, paused.spans)
                if count_runs(rest) + paused.runs == count_runs(spans):  # or else two overlap
                    spans = rest
                    resumed.append(paused)
            yield [*resumed, *spans]

    def add(self, block: Block, outcome: Outcome) -> None:
        entry = self._open[block]
        for part in outcome.parts:
            for piece in part.pieces:
                for corner, cut in self._chunks.cut(piece):
                    entry.pieces.setdefault((piece.variable, corner), []).append(cut)
                self._held += piece.values.nbytes
            entry.ledger.add(part)
        entry.ledger.failures.update({failure.row: failure for failure in outcome.failures})
        entry.spent += [outcome.spent] if outcome.spent else []
        entry.changed |= bool(outcome.parts or outcome.failures)

    def decide(self, block: Block) -> tuple[Decision, list[Span]] | None:
        return None

    def finish(self, block: Block) -> None:
        entry = self._open.pop(block)
        self._held -= sum(p.values.nbytes for pieces in entry.pieces.values() for p in pieces)
        self._commits.append(self._pool.submit(self._commit, entry))
        self._wait(2 * self._threads)

    def flush(self, final: bool = False) -> None:
        began = time.monotonic()
        if not (final or began > self._next_commit or self._held > HELD_BYTES):
            return
        try:
            changed = [entry for entry in self._open.values() if entry.changed]
            self._commits.extend(self._pool.submit(self._commit, entry) for entry in changed)
            self._wait(0)
            if final:
                self._tidy()
        finally:
            if final:
                self._pool.shutdown()
        self._held = 0
        now = time.monotonic()
        self._next_commit = now + max(COMMIT_SECONDS, (now - began) / COMMIT_SHARE)

    def _wait(self, most: int) -> None:
        """Until at most so many commits are under way. After a fault, until none is."""
        while len(self._commits) > most or (self._commits and self._commits[0].done()):
            if error := self._commits.popleft().exception():
                while self._commits:
                    self._commits.popleft().exception()
                raise error

    def _inspect(self, block: Block) -> tuple[Block, bool]:
        """See whether a block has gaps, and complete a commit that was cut short."""
        rows, wanted = self._rows(block), self.grid.view(self.wanted, block)
        wanted[rows] = self._realisations
        if self._is_new:
            return block, True
        published = self.store.done(block)
        ledger = self.store.ledger(block, published)
        done = ledger.done[rows, : self._realisations]
        self.grid.view(self.earlier, block)[rows] = done.sum(axis=1)
        if not np.array_equal(published, ledger.done):
            publish(self._chunks, self._lock, ledger, published)
        elif not self.store.id and not done.all():
            self.store.check_summaries(ledger, published)
        return block, not done.all()

    def _tidy(self) -> tuple[list[Paused], int]:
        """Remove useless checkpoints. Returns the others, and the number that were invalid."""
        kept, invalid = [], 0
        done = functools.lru_cache(1)(lambda block: self.store.ledger(block).done)
        for name, paused in self.checkpoints.listed().items():
            if paused and not any(
                done(span.block)[span.rows - span.block.first_row, span.columns].any()
                for span in paused.spans
            ):
                kept.append(paused)
                continue
            invalid += paused is None
            self._lock.check()
            self.checkpoints.remove(name)
        self.store.backend.prune(FOLDER)
        return kept, invalid

    def _wants(self, paused: Paused) -> bool:
        wanted = self.grid.view(self.wanted, paused.block)
        return all(
            (wanted[span.rows - span.block.first_row] >= span.realisations.stop).all()
            for span in paused.spans
        )

    def _ledger(self, block: Block) -> Ledger:
        return self.store.new_ledger(block) if self._is_new else self.store.ledger(block)

    def _rows(self, block: Block) -> np.ndarray:
        """Which of a block's rows are wanted."""
        return self._is_wanted[block.first_row : block.first_row + self.grid.block_rows]

    def _commit(self, entry: OpenBlock) -> None:
        for (_, corner), pieces in entry.pieces.items():
            self._lock.check()
            self._chunks.merge(corner, pieces, entry.ledger.done)
        entry.pieces.clear()
        self._lock.check()
        self.store.save(entry.ledger)
        while entry.spent:
            self.checkpoints.remove(name_of(entry.spent.pop()))
        publish(self._chunks, self._lock, entry.ledger, entry.published)
        entry.published = entry.ledger.done.copy()
        entry.changed = False


def publish(chunks: Chunks, lock: Lock, ledger: Ledger, published: np.ndarray) -> None:
    """Write the variables that derive from a ledger. `published` is the stored `done`."""
    (place, first_row), done = ledger.block, ledger.done
    published = units.resized(published, done.shape[1])
    # Readers of a ragged block stop at the first chunk that is missing, so none is skipped.
    unwritten = range(units.extent(published), units.extent(done)) if ledger.is_ragged else range(0)
    for name, values in ledger.summaries():
        lock.check()
        chunks.write(name, place, (first_row,), values, int(np.count_nonzero(done)))
    height, length = chunks.shape("done")
    for row in range(0, done.shape[0], height):
        for start in range(0, done.shape[1], length):
            region = np.s_[row : row + height, start : start + length]
            if start in unwritten or not np.array_equal(done[region], published[region]):
                lock.check()
                chunks.write("done", place, (first_row + row, start), done[region])
