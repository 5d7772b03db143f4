"""The table behind the dashboard's map: a row for each tile, posted in pages of PAGE_TILES."""

import base64
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models.description.variables import SAMPLE
from thetasweep.pipeline.observer import Overview
from thetasweep.pipeline.units import Block, Span

MOST_TILES = 2**17
PAGE_TILES = 2**8
MOST_SAMPLE_VALUES = 2**20  # that are sent; further columns of the samples are left out
# `share` is -1 outside the run. From `n` on, they are of the tile's first point. `verdict` is 1 if
# that has reached its precision, and -1 if it has ended without.
COLUMNS = ("share", "failed", "n", "value", "low", "high", "censored", "verdict")


class Rows(NamedTuple):
    block: Block
    rows: np.ndarray


class Tiles:
    """A tile is one point or, in a very large sweep, several neighbours along its longest axes."""

    def __init__(self, overview: Overview) -> None:
        self._schema, self._grid = overview.schema, overview.grid
        shape, self._strides = list(self._grid.shape), [1] * len(self._grid.shape)
        while math.prod(shape) > MOST_TILES:
            axis = shape.index(max(shape))
            shape[axis], self._strides[axis] = -(-shape[axis] // 2), self._strides[axis] * 2
        # The rows' axis comes last, so that a block's tiles share a page.
        self._order = sorted(range(len(shape)), key=lambda axis: axis == self._grid.row_axis)
        self._steps = [
            math.prod(shape[later] for later in self._order[self._order.index(axis) + 1 :])
            for axis in range(len(shape))
        ]
        self.size = math.prod(shape)
        self._wanted, self._done = self._pooled(overview.wanted), self._pooled(overview.earlier)
        self._under_way = (np.zeros(0, int), np.zeros(0))
        self.verdicts: Counter[bool] = Counter()  # of points, by whether they are precise
        self._table = np.zeros((self.size, len(COLUMNS)), "<f4")
        self._stale = np.zeros(-(-self.size // PAGE_TILES), bool)
        self._touch(np.flatnonzero((self._done > 0) | (self._wanted == 0)))

    def outline(self) -> dict[str, Any]:
        axes: list[dict[str, Any]] = []
        schema, sweep = self._schema, self._schema.study.sweep
        for key, name, stride in zip(sweep, schema.sweep_dims, self._strides, strict=True):
            columns = {schema.labels[k]: v[::stride] for k, v in sweep.along(key).items()}
            values = np.arange(0, len(sweep[key]), stride) if key == SAMPLE else columns.pop(name)
            sent = list(columns)[: MOST_SAMPLE_VALUES // len(values)]
            axis = {"name": name, "values": _encoded(values), "stride": stride}
            parameters = [[label, _encoded(columns[label])] for label in sent]
            step, unsent = self._steps[len(axes)], len(columns) - len(sent)
            axes.append(axis | {"step": step, "parameters": parameters, "unsent": unsent})
        return {"axes": axes, "columns": COLUMNS, "page": PAGE_TILES, "points": self._grid.points}

    def locate(self, spans: Sequence[Span | Rows]) -> tuple[np.ndarray, np.ndarray]:
        """The tile of each row of the spans, and whether the row is that tile's first point."""
        rows = np.concatenate([span.rows for span in spans])
        places = np.array([span.block.place for span in spans], int)
        places = np.repeat(places, [len(span.rows) for span in spans], axis=0)
        tiles, rest = np.zeros_like(rows), np.zeros_like(rows)
        index = self._grid.index(tuple(places.T), rows)  # type: ignore[arg-type]
        for at, stride, step in zip(index, self._strides, self._steps, strict=True):
            tiles += (at // stride if stride > 1 else at) * step
            rest += at % stride if stride > 1 else 0
        return tiles, rest == 0

    def add_done(self, spans: Sequence[Span]) -> None:
        each, rows = zip(*((len(s.realisations), len(s.rows)) for s in spans), strict=True)
        tiles = self.locate(spans)[0]
        np.add.at(self._done, tiles, np.repeat(each, rows))
        self._touch(tiles)

    def locate_point(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For a run to a precision, in which a block is one point."""
        return self.locate([Rows(block, np.array([block.first_row]))])

    def add_wanted(self, block: Block, change: int) -> None:
        tiles = self.locate_point(block)[0]
        self._wanted[tiles] += change
        self._touch(tiles)

    def set_verdict(self, block: Block, is_precise: bool) -> None:
        tiles, is_first = self.locate_point(block)
        self._table[tiles[is_first], -1] = 1 if is_precise else -1
        self.verdicts[is_precise] += 1
        self._touch(tiles)

    def set_failed(self, tiles: np.ndarray) -> None:
        self._table[tiles, 1] = 1
        self._touch(tiles)

    def set_under_way(self, shares: Iterable[tuple[int, float]]) -> None:
        """`shares` gives the tile of each long realisation, and the fraction of it that is done."""
        self._touch(self._under_way[0])
        pairs = np.array(list(shares)).reshape(-1, 2)
        self._under_way = pairs[:, 0].astype(int), pairs[:, 1]
        self._touch(self._under_way[0])

    def set_estimates(self, tiles: np.ndarray, columns: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            self._table[tiles, 2:-1] = columns.T
        self._touch(tiles)

    def stale_pages(self) -> list[tuple[int, bytes]]:
        pages = np.flatnonzero(self._stale)
        tiles = (pages[:, np.newaxis] * PAGE_TILES + np.arange(PAGE_TILES)).ravel()
        tiles = tiles[tiles < self.size]
        done, wanted = self._done[tiles], self._wanted[tiles]
        worth, (begun, shares) = done.astype(float), self._under_way
        is_stale = self._stale[begun // PAGE_TILES]
        np.add.at(worth, np.searchsorted(tiles, begun[is_stale]), shares[is_stale])
        share = np.where(done >= wanted, 1, np.minimum(worth / np.maximum(wanted, 1), 0.9999))
        self._table[tiles, 0] = np.where(wanted > 0, share, -1)
        return [
            (page, self._table[page * PAGE_TILES : (page + 1) * PAGE_TILES].tobytes())
            for page in pages.tolist()
        ]

    def mark(self, stale: bool) -> None:
        self._stale[:] = stale

    def _touch(self, tiles: np.ndarray) -> None:
        self._stale[tiles // PAGE_TILES] = True

    def _pooled(self, counts: np.ndarray) -> np.ndarray:
        for axis, stride in enumerate(self._strides):
            if stride > 1:
                starts = np.arange(0, counts.shape[axis], stride)
                counts = np.add.reduceat(counts, starts, axis, np.int64)
        return counts.transpose(self._order).astype(np.int64).ravel()


def _encoded(values: np.ndarray) -> str:
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()
