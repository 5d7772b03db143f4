"""Results on their way into a store.

The client commits a block in three steps, and may be killed at any moment between or within them:

1. the chunks of its values, which mean nothing until
2. its ledger lists them; then
3. what derives from the ledger, and `done` last of all.

A later run trusts the ledger, redoes what it does not list, and repeats step 3 if `done` lags.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from thetasweep.pipeline.grid import SAMPLE
from thetasweep.pipeline.store.backend import for_each
from thetasweep.pipeline.store.layout import Store
from thetasweep.pipeline.store.ledger import Ledger
from thetasweep.pipeline.store.lock import Lock
from thetasweep.pipeline.store.tiles import Corner, Tiles
from thetasweep.pipeline.units import Block, Outcome, Piece, Span, missing_work

COMMIT_SECONDS = 1.0  # the least time between commits of a block in progress
COMMIT_SHARE = 0.02  # and the most of the client's time that they may take
HELD_BYTES = 2**25  # of values that wait for a commit


@dataclass
class _OpenBlock:
    ledger: Ledger
    published: np.ndarray  # `done` as it stands in the store
    pieces: dict[tuple[str, Corner], list[Piece]] = field(default_factory=dict)
    changed: bool = False


class StoreWriter:
    def __init__(
        self,
        store: Store,
        tiles: Tiles,
        lock: Lock,
        indices: Sequence[Sequence[int]],
        realisations: int,
        is_new: bool,
    ) -> None:
        """The run is for the first `realisations` at the given indices of each sweep axis."""
        self._store, self._tiles, self._lock = store, tiles, lock
        self._realisations, self._is_new = realisations, is_new
        self._rows = len(dict(zip(store.grid.dims, indices, strict=True)).get(SAMPLE, [0]))
        self._open: dict[Block, _OpenBlock] = {}
        self._held = 0
        self._next_commit = time.monotonic() + COMMIT_SECONDS
        self._pool = ThreadPoolExecutor(store.backend.concurrency, "thetasweep-commit")
        self._commits: deque[Future] = deque()

        self.wanted = self.missing = 0
        self._todo: list[Block] = []
        for block, wanted, missing in for_each(
            store.backend, self._survey, store.grid.blocks(indices)
        ):
            self.wanted += wanted
            self.missing += missing
            if missing:
                self._todo.append(block)

    def work(self) -> Iterator[list[Span]]:
        for ledger in for_each(self._store.backend, self._ledger, self._todo):
            self._open[ledger.block] = _OpenBlock(ledger, ledger.done.copy())
            yield list(missing_work(ledger.block, self._wanted(ledger)))

    def add(self, block: Block, outcome: Outcome) -> None:
        entry = self._open[block]
        for part in outcome.parts:
            for piece in part.pieces:
                for corner, cut in self._tiles.cut(piece):
                    entry.pieces.setdefault((piece.variable, corner), []).append(cut)
                self._held += piece.values.nbytes
            entry.ledger.add(part)
        entry.ledger.failures.update({failure.row: failure for failure in outcome.failures})
        entry.changed |= bool(outcome.parts or outcome.failures)

    def finish(self, block: Block) -> None:
        entry = self._open.pop(block)
        self._held -= sum(p.values.nbytes for pieces in entry.pieces.values() for p in pieces)
        self._commits.append(self._pool.submit(self._commit, entry))
        self._wait(2 * self._store.backend.concurrency)

    def checkpoint(self, final: bool = False) -> None:
        began = time.monotonic()
        if not (final or began > self._next_commit or self._held > HELD_BYTES):
            return
        try:
            changed = [entry for entry in self._open.values() if entry.changed]
            self._commits.extend(self._pool.submit(self._commit, entry) for entry in changed)
            self._wait(0)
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

    def _survey(self, block: Block) -> tuple[Block, int, int]:
        """Count a block's wanted and missing runs, and complete a commit that was cut short."""
        if self._is_new:
            ledger = self._ledger(block)
        else:
            published = self._store.done(block)
            ledger = self._store.ledger(block, published)
            if not np.array_equal(published, ledger.done):
                publish(self._tiles, self._lock, ledger, published)
            elif not self._store.id and not self._wanted(ledger).all():
                self._store.check_summaries(ledger, published)
        wanted = self._wanted(ledger)
        return block, wanted.size, wanted.size - int(np.count_nonzero(wanted))

    def _ledger(self, block: Block) -> Ledger:
        if self._is_new:
            return Ledger(block, self._store.grid.rows_in(block), self._store.realisations)
        return self._store.ledger(block)

    def _wanted(self, ledger: Ledger) -> np.ndarray:
        return ledger.done[: self._rows - ledger.block.first_row, : self._realisations]

    def _commit(self, entry: _OpenBlock) -> None:
        for (_, corner), pieces in entry.pieces.items():
            self._lock.check()
            self._tiles.merge(corner, pieces, entry.ledger.done)
        entry.pieces.clear()
        self._lock.check()
        self._store.save(entry.ledger)
        publish(self._tiles, self._lock, entry.ledger, entry.published)
        entry.changed = False


def publish(tiles: Tiles, lock: Lock, ledger: Ledger, published: np.ndarray) -> None:
    """Write what derives from a ledger. `published` is `done` as it stands, and is kept so."""
    (place, first_row), done = ledger.block, ledger.done
    for name, values in ledger.summaries():
        lock.check()
        tiles.write(name, place, (first_row,), values, int(np.count_nonzero(done)))
    height, length = tiles.shape("done")
    for row in range(0, done.shape[0], height):
        for start in range(0, done.shape[1], length):
            tile = np.s_[row : row + height, start : start + length]
            if not np.array_equal(done[tile], published[tile]):
                lock.check()
                tiles.write("done", place, (first_row + row, start), done[tile])
                published[tile] = done[tile]
