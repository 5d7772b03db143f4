"""Results gathered in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.variables import Variable
from thetasweep.pipeline.dataset.schema import Schema, attributes
from thetasweep.pipeline.dataset.variables import fill_value
from thetasweep.pipeline.store.chunking import new_grid
from thetasweep.pipeline.store.ledger import Ledger
from thetasweep.pipeline.units import Block, Outcome, Paused, Span, missing_work

if TYPE_CHECKING:
    import xarray as xr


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
        import xarray as xr

        schema = self._schema
        codes = self._arrays["end_reason"]
        # Every string is as wide as the longest, so leave out the unused. A gap's index is -1.
        reasons = np.array([*schema.study.run.end_reasons[: codes.max() + 1], ""])
        arrays = {**self._arrays, "end_reason": reasons.take(codes)}
        return xr.Dataset(
            {
                v.name: (schema.dims(v), arrays[v.name], {"long_name": v.long_name})
                for v in schema.variables
            },
            {c.name: (c.dims, c.values, {"long_name": c.long_name}) for c in schema.coordinates},
            attributes(schema.study),
        )

    def _blank(self, variable: Variable) -> np.ndarray:
        dtype = "int16" if variable.dtype == "string" else variable.dtype
        return np.full(self._schema.shape(variable), fill_value(dtype), dtype)

    def _view(self, name: str, block: Block) -> np.ndarray:
        return self.grid.view(self._arrays[name], block)
