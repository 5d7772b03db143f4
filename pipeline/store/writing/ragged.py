"""Results on their way into a store whose points each run to a precision.

The store's dimension `realisation` grows before any point needs more of it. A point's chunk of
`precise` is written after its last commit, and is all that marks it as ended. A run that finds no
such chunk reads the point's values, and decides afresh.
"""

from collections.abc import Callable, Sequence

import numpy as np

from thetasweep.models.description.variables import OBSERVED, PRECISE
from thetasweep.pipeline.stopping import Decision, PointValues, StoppingRule
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.store.writing.chunks import Chunks
from thetasweep.pipeline.store.writing.commit import OpenBlock, StoreWriter, publish
from thetasweep.pipeline.store.writing.lock import Lock
from thetasweep.pipeline.units import Block, Outcome, Span, missing_work, resized


class RaggedWriter(StoreWriter):
    def __init__(
        self,
        store: Store,
        chunks: Chunks,
        lock: Lock,
        indices: Sequence[Sequence[int]],
        is_new: bool,
        rule: StoppingRule,
        grow: Callable[[Store, int], Store],
    ) -> None:
        """`grow` gives a store so many realisations."""
        self._rule, self._grow = rule, grow
        self._values: dict[Block, PointValues] = {}
        self._verdicts: dict[Block, Decision] = {}  # that wait for their commit
        super().__init__(store, chunks, lock, indices, max(rule.most, store.realisations), is_new)
        self._make_room(int(self.wanted.max()))

    def add(self, block: Block, outcome: Outcome) -> None:
        super().add(block, outcome)
        for part in outcome.parts:
            self._values[block].add(part)

    def decide(self, block: Block) -> tuple[Decision, list[Span]] | None:
        ledger = self._open[block].ledger
        if not ledger.done.all():  # the point has failed
            return None
        decision = self._values[block].decide(ledger.done)
        if decision.is_precise is not None:
            self._verdicts[block] = decision
            return decision, []
        self._make_room(decision.size)
        ledger.resize(decision.size)
        return decision, list(missing_work(block, ledger.done))

    def finish(self, block: Block) -> None:
        del self._values[block]
        super().finish(block)

    def _make_room(self, realisations: int) -> None:
        if realisations > self.store.realisations:
            self._lock.check()
            self.store = self._grow(self.store, realisations)
            self._chunks = Chunks(self.store, self._chunks.end_reasons)

    def _inspect(self, block: Block) -> tuple[Block, bool]:
        index, store = self.grid.index(*block), self.store
        published = np.zeros((1, 0), bool) if self._is_new else store.done(block)
        if published.size and store.verdict(block, published) is not None:
            self.wanted[index] = self.earlier[index] = published.size
            return block, False
        ledger = store.new_ledger(block) if self._is_new else store.ledger(block, published)
        if not np.array_equal(resized(published, ledger.done.shape[1]), ledger.done):
            publish(self._chunks, self._lock, ledger, published)
        decision = self._stored_values(ledger).decide(ledger.done)
        self.wanted[index], self.earlier[index] = decision.size, ledger.done.sum()
        if decision.is_precise is not None:
            self._write_verdict(block, decision)
        return block, decision.is_precise is None

    def _ledger(self, block: Block) -> Ledger:
        ledger = super()._ledger(block)
        self._values[block] = values = self._stored_values(ledger)
        ledger.resize(values.decide(ledger.done).size)
        return ledger

    def _stored_values(self, ledger: Ledger) -> PointValues:
        array, done = self.store.arrays[OBSERVED.name], ledger.done
        values = np.full(done.shape[1], np.nan)
        for key, runs in self.store.chunks(array, ledger.block, done.shape[1]):
            if done[runs].any() and (data := array.load(self.store.backend, key, done[runs])):
                values[runs[1]] = np.frombuffer(data, "<f8")[: done[runs].size]
        return PointValues(self._rule, values)

    def _commit(self, entry: OpenBlock) -> None:
        super()._commit(entry)
        if decision := self._verdicts.pop(entry.ledger.block, None):
            self._write_verdict(entry.ledger.block, decision)

    def _write_verdict(self, block: Block, decision: Decision) -> None:
        self._lock.check()
        verdict = np.array([decision.is_precise])
        self._chunks.write(PRECISE.name, block.place, (block.first_row,), verdict, decision.size)
