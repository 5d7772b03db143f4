"""Results gathered in memory."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from thetasweep.models.description.variables import PRECISE, SAMPLE_SIZE, Variable
from thetasweep.pipeline.dataset.coordinates import with_stops_marked
from thetasweep.pipeline.dataset.ragged import with_padding
from thetasweep.pipeline.dataset.schema import Schema, attributes, fill_value
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.stopping import Decision, PointValues, StoppingRule
from thetasweep.pipeline.store.format.chunking import new_grid
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.units import Block, Outcome, Paused, Piece, Span, leading, missing_work

if TYPE_CHECKING:
    import xarray as xr

_SMALL = 2**16  # bytes of a coordinate
_PADDED_BYTES = 2**26  # a larger result of a run to a precision is padded only as it is read
_last_empty: tuple[object, xr.Dataset] | None = None


def empty_dataset(schema: Schema) -> xr.Dataset:
    """A dataset without values. The last is reused, as indexing it takes longer than a tiny run."""
    import xarray as xr

    global _last_empty
    variables = [(v.name, schema.dims(v), schema.shape(v), v.long_name) for v in schema.variables]
    key, coordinates = None, schema.coordinates
    if all(c.dims == (c.name,) and c.values.nbytes <= _SMALL for c in coordinates):
        labels = [(c.name, c.long_name, c.values.dtype, c.values.tolist()) for c in coordinates]
        key = variables, labels
    if (last := _last_empty) and last[0] == key:
        return last[1]
    data = {
        name: (dims, np.broadcast_to(0, shape), {"long_name": long_name})
        for name, dims, shape, long_name in variables
    }
    coords = {c.name: (c.dims, c.values, {"long_name": c.long_name}) for c in coordinates}
    empty = xr.Dataset(data, coords)
    if key:
        _last_empty = key, empty
    return empty


def filled_dataset(schema: Schema, arrays: dict[str, Any]) -> xr.Dataset:
    dataset = empty_dataset(schema).copy(data=arrays)
    dataset.attrs = attributes(schema.study)
    return with_stops_marked(dataset) if len(schema.end_reasons) > 1 else dataset


class MemoryResults:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self.grid = new_grid(schema)
        self._ledgers: dict[Block, Ledger] = {}
        self._arrays = {variable.name: self._blank(variable) for variable in schema.variables}
        self.wanted = np.broadcast_to(len(schema.realisations), self.grid.shape)
        self.earlier = np.broadcast_to(0, self.grid.shape)
        self.paused: list[Paused] = []

    def work(self) -> Iterator[list[Span]]:
        for block in self.grid.blocks():
            ledger = Ledger(block, self.grid.rows_in(block), len(self._schema.realisations))
            self._ledgers[block] = ledger
            yield list(missing_work(block, ledger.done))

    def add(self, block: Block, outcome: Outcome) -> None:
        for part in outcome.parts:
            for piece in part.pieces:
                rows = piece.span.rows - block.first_row
                self._view(piece.variable, block)[rows, piece.span.columns] = piece.values
            self._ledgers[block].add(part)

    def decide(self, block: Block) -> tuple[Decision, list[Span]] | None:
        return None

    def finish(self, block: Block) -> None:
        ledger = self._ledgers.pop(block)
        for name, values in [*ledger.summaries(), ("done", ledger.done)]:
            self._view(name, block)[...] = values

    def flush(self, final: bool = False) -> None:
        for block in list(self._ledgers) if final else ():
            self.finish(block)

    def dataset(self) -> xr.Dataset:
        codes = self._arrays["end_reason"]
        # Every string is as wide as the longest, so leave out the unused. A gap's index is -1.
        reasons = np.array([*self._schema.study.run.end_reasons[: codes.max() + 1], ""])
        return filled_dataset(self._schema, {**self._arrays, "end_reason": reasons.take(codes)})

    def _blank(self, variable: Variable) -> np.ndarray:
        dtype = "int16" if variable.dtype == "string" else variable.dtype
        return np.full(self._schema.shape(variable), fill_value(dtype), dtype)

    def _view(self, name: str, block: Block) -> np.ndarray:
        return self.grid.view(self._arrays[name], block)


class RaggedResults(MemoryResults):
    """For a run to a precision. Each point keeps its pieces as they came."""

    def __init__(self, schema: Schema, rule: StoppingRule) -> None:
        super().__init__(schema)
        self._rule, self.wanted = rule, self.wanted.copy()
        self._values: dict[Block, PointValues] = {}
        self._pieces: dict[tuple[str, tuple[int, ...]], list[Piece]] = {}  # by variable and point
        self._sizes, self._bytes = np.zeros(self.grid.shape, np.int64), 0

    def work(self) -> Iterator[list[Span]]:
        for block in self.grid.blocks():
            self._ledgers[block] = Ledger(block, 1, 0, is_ragged=True)
            self._values[block] = PointValues(self._rule)
            yield self._next(block)[1]

    def add(self, block: Block, outcome: Outcome) -> None:
        for part in outcome.parts:
            for piece in part.pieces:
                own = Piece(piece.variable, piece.span, piece.values.copy())  # not its whole batch
                self._pieces.setdefault((piece.variable, self.grid.index(*block)), []).append(own)
                self._bytes += own.values.nbytes
            self._values[block].add(part)
            self._ledgers[block].add(part)

    def decide(self, block: Block) -> tuple[Decision, list[Span]] | None:
        return self._next(block) if self._ledgers[block].done.all() else None

    def _next(self, block: Block) -> tuple[Decision, list[Span]]:
        ledger = self._ledgers[block]
        decision = self._values[block].decide(ledger.done)
        if decision.is_precise is not None:
            self._view(PRECISE.name, block)[...] = decision.is_precise
            return decision, []
        if ledger.done.size:
            memory.check_growth(self._schema, decision.size - ledger.done.size)
        ledger.resize(decision.size)
        return decision, list(missing_work(block, ledger.done))

    def finish(self, block: Block) -> None:
        del self._values[block]
        ledger = self._ledgers.pop(block)
        self._sizes[self.grid.index(*block)] = leading(ledger.done)
        for name, values in ledger.summaries():
            self._view(name, block)[...] = values

    def dataset(self) -> xr.Dataset:
        study, sizes = self._schema.study, self._sizes
        schema = Schema(study, self._schema.reductions, range(max(int(sizes.max()), 1)))
        empty, names = empty_dataset(schema), [variable.name for variable in schema.summaries]
        summaries = {name: empty[name].variable.copy(data=self._arrays[name]) for name in names}
        summaries[SAMPLE_SIZE.name] = summaries[SAMPLE_SIZE.name].clip(min=0)
        dataset = empty.assign(summaries).assign_attrs(attributes(study))
        sources = {v.name: functools.partial(self._read, v.name) for v in schema.results}
        padded = self._bytes * sizes.size * int(sizes.max()) / max(int(sizes.sum()), 1)
        may_end_early = len(schema.end_reasons) > 1
        return with_padding(dataset, empty, sources, sizes, may_end_early, padded > _PADDED_BYTES)

    def _read(self, name: str, key: tuple[Any, ...]) -> np.ndarray:
        axes = len(self.grid.dims)
        wanted, parts = key[axes], []
        for piece in sorted(self._pieces[name, key[:axes]], key=lambda p: p.span.columns.start):
            first = piece.span.columns.start
            columns = slice(max(wanted.start - first, 0), max(wanted.stop - first, 0))
            parts.append(piece.values[0][(columns, *key[axes + 1 :])])
        values = np.concatenate(parts)
        if name == "end_reason":
            return np.array(self._schema.study.run.end_reasons, object)[values]
        return values

    def _blank(self, variable: Variable) -> np.ndarray:
        return np.empty(0) if variable.along else super()._blank(variable)
