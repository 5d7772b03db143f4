"""Results gathered in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.description.variables import Coordinate, Variable
from thetasweep.pipeline.dataset.coordinates import with_stops_marked
from thetasweep.pipeline.dataset.schema import Schema, attributes, fill_value
from thetasweep.pipeline.store.format.chunking import new_grid
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.units import Block, Outcome, Paused, Span, missing_work

if TYPE_CHECKING:
    import xarray as xr

_Labels = tuple[tuple[str, tuple[str, ...], tuple[int, ...], str], ...]
_SMALL = 2**16  # bytes of a coordinate
_last_empty: tuple[object, xr.Dataset] | None = None


def _empty_dataset(variables: _Labels, coordinates: Sequence[Coordinate]) -> xr.Dataset:
    """A dataset without values. The last is reused, as indexing it takes longer than a tiny run."""
    import xarray as xr

    global _last_empty
    key = None
    if all(c.dims == (c.name,) and c.values.nbytes <= _SMALL for c in coordinates):
        key = (
            variables,
            [(c.name, c.long_name, c.values.dtype, c.values.tolist()) for c in coordinates],
        )
    if (last := _last_empty) and last[0] == key:
        return last[1]
    empty = xr.Dataset(
        {
            name: (dims, np.broadcast_to(0, shape), {"long_name": long_name})
            for name, dims, shape, long_name in variables
        },
        {c.name: (c.dims, c.values, {"long_name": c.long_name}) for c in coordinates},
    )
    if key:
        _last_empty = key, empty
    return empty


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

    def finish(self, block: Block) -> None:
        ledger = self._ledgers.pop(block)
        for name, values in [*ledger.summaries(), ("done", ledger.done)]:
            self._view(name, block)[...] = values

    def flush(self, final: bool = False) -> None:
        for block in list(self._ledgers) if final else ():
            self.finish(block)

    def dataset(self) -> xr.Dataset:
        schema = self._schema
        codes = self._arrays["end_reason"]
        # Every string is as wide as the longest, so leave out the unused. A gap's index is -1.
        reasons = np.array([*schema.study.run.end_reasons[: codes.max() + 1], ""])
        arrays = {**self._arrays, "end_reason": reasons.take(codes)}
        labels = [(v.name, schema.dims(v), schema.shape(v), v.long_name) for v in schema.variables]
        dataset = _empty_dataset(tuple(labels), schema.coordinates).copy(data=arrays)
        dataset.attrs = attributes(schema.study)
        run = schema.study.run
        return with_stops_marked(dataset) if run.stops or run.max_events else dataset

    def _blank(self, variable: Variable) -> np.ndarray:
        dtype = "int16" if variable.dtype == "string" else variable.dtype
        return np.full(self._schema.shape(variable), fill_value(dtype), dtype)

    def _view(self, name: str, block: Block) -> np.ndarray:
        return self.grid.view(self._arrays[name], block)
