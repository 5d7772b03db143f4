"""The table that the page draws: a line for each cell of its map, posted a page at a time."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from thetasweep.pipeline.observer import Overview
from thetasweep.pipeline.units import Block, Span

MOST_CELLS = 2**17
PAGE_CELLS = 2**8
# `share` is -1 outside the run. The last five are the estimate at the cell's first point.
COLUMNS = ("share", "failed", "n", "value", "low", "high", "censored")


class Rows(NamedTuple):
    block: Block
    rows: np.ndarray


class Cells:
    """A cell is a point or, in a larger sweep, several in a row along its longest axes."""

    def __init__(self, overview: Overview) -> None:
        self._schema, self._grid = overview.schema, overview.grid
        shape, self._strides = list(self._grid.shape), [1] * len(self._grid.shape)
        while math.prod(shape) > MOST_CELLS:
            axis = shape.index(max(shape))
            shape[axis], self._strides[axis] = -(-shape[axis] // 2), self._strides[axis] * 2
        # The rows' axis comes last, so that a block's cells share a page.
        self._order = sorted(range(len(shape)), key=lambda axis: axis == self._grid.row_axis)
        self._steps = [
            math.prod(shape[later] for later in self._order[self._order.index(axis) + 1 :])
            for axis in range(len(shape))
        ]
        self.size = math.prod(shape)
        self._wanted, self._done = self._pooled(overview.wanted), self._pooled(overview.earlier)
        self._under_way = (np.zeros(0, int), np.zeros(0))
        self._table = np.zeros((self.size, len(COLUMNS)), "<f4")
        self._stale = np.zeros(-(-self.size // PAGE_CELLS), bool)
        self._touch(np.flatnonzero((self._done > 0) | (self._wanted == 0)))

    def outline(self) -> dict[str, Any]:
        axes: list[dict[str, Any]] = []
        sweep = self._schema.study.sweep.values()
        for name, values, stride in zip(self._schema.sweep_dims, sweep, self._strides, strict=True):
            labels = np.asarray(values if isinstance(values, tuple) else range(len(values)), "<f8")
            data = base64.b64encode(labels[::stride].tobytes()).decode()
            axes.append(
                {"name": name, "values": data, "stride": stride, "step": self._steps[len(axes)]}
            )
        return {"axes": axes, "columns": COLUMNS, "page": PAGE_CELLS, "points": self._grid.points}

    def locate(self, spans: Sequence[Span | Rows]) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each of their rows, and whether the row is the first point in it."""
        rows = np.concatenate([span.rows for span in spans])
        places = np.array([span.block.place for span in spans], int)
        places = np.repeat(places, [len(span.rows) for span in spans], axis=0)
        cells, rest = np.zeros_like(rows), np.zeros_like(rows)
        index = self._grid.index(tuple(places.T), rows)  # type: ignore[arg-type]
        for at, stride, step in zip(index, self._strides, self._steps, strict=True):
            cells += (at // stride if stride > 1 else at) * step
            rest += at % stride if stride > 1 else 0
        return cells, rest == 0

    def add_done(self, spans: Sequence[Span]) -> None:
        each, rows = zip(*((len(s.realisations), len(s.rows)) for s in spans), strict=True)
        cells = self.locate(spans)[0]
        np.add.at(self._done, cells, np.repeat(each, rows))
        self._touch(cells)

    def set_failed(self, cells: np.ndarray) -> None:
        self._table[cells, 1] = 1
        self._touch(cells)

    def set_under_way(self, shares: Iterable[tuple[int, float]]) -> None:
        """The cell and the share of each long realisation."""
        self._touch(self._under_way[0])
        pairs = np.array(list(shares)).reshape(-1, 2)
        self._under_way = pairs[:, 0].astype(int), pairs[:, 1]
        self._touch(self._under_way[0])

    def set_estimates(self, cells: np.ndarray, columns: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            self._table[cells, 2:] = columns.T
        self._touch(cells)

    def stale_pages(self) -> list[tuple[int, bytes]]:
        pages = np.flatnonzero(self._stale)
        cells = (pages[:, np.newaxis] * PAGE_CELLS + np.arange(PAGE_CELLS)).ravel()
        cells = cells[cells < self.size]
        done, wanted = self._done[cells], self._wanted[cells]
        worth, (begun, shares) = done.astype(float), self._under_way
        is_stale = self._stale[begun // PAGE_CELLS]
        np.add.at(worth, np.searchsorted(cells, begun[is_stale]), shares[is_stale])
        share = np.where(done >= wanted, 1, np.minimum(worth / np.maximum(wanted, 1), 0.9999))
        self._table[cells, 0] = np.where(wanted > 0, share, -1)
        return [
            (page, self._table[page * PAGE_CELLS : (page + 1) * PAGE_CELLS].tobytes())
            for page in pages.tolist()
        ]

    def mark(self, stale: bool) -> None:
        self._stale[:] = stale

    def _touch(self, cells: np.ndarray) -> None:
        self._stale[cells // PAGE_CELLS] = True

    def _pooled(self, counts: np.ndarray) -> np.ndarray:
        for axis, stride in enumerate(self._strides):
            if stride > 1:
                starts = np.arange(0, counts.shape[axis], stride)
                counts = np.add.reduceat(counts, starts, axis, np.int64)
        return counts.transpose(self._order).astype(np.int64).ravel()
