"""Putting pieces of results into a store's arrays.

A *tile* is the cells that one chunk spans. A task that covers a whole tile writes it: those bytes
can never change, so it does not matter who writes them, when or how often. Every other piece goes
to the client, the only one that ever rewrites a chunk.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from thetasweep.pipeline.arrays import Array
from thetasweep.pipeline.grid import Grid
from thetasweep.pipeline.storage import Storage
from thetasweep.pipeline.work import Piece, Work

Corner = tuple[int, int]  # a tile's first row and first realisation


@dataclass(frozen=True)
class Tiles:
    storage: Storage
    grid: Grid
    arrays: Mapping[str, Array]
    end_reasons: tuple[str, ...]  # a piece of `end_reason` holds indices into these

    def shape(self, variable: str) -> tuple[int, int]:
        """The rows and realisations of one tile."""
        chunks, axis = self.arrays[variable].chunks, self.grid.sample_axis
        return 1 if axis is None else chunks[axis], chunks[len(self.grid.dims)]

    def cut(self, piece: Piece) -> Iterator[tuple[Corner, Piece]]:
        """The part of a piece that lies in each tile."""
        height, length = self.shape(piece.variable)
        work, first = piece.work, piece.work.realisations.start
        for row in range(int(work.rows[0]) // height * height, int(work.rows[-1]) + 1, height):
            rows = slice(*np.searchsorted(work.rows, [row, row + height]))
            if rows.start == rows.stop:
                continue
            for start in range(first // length * length, work.realisations.stop, length):
                span = slice(max(start - first, 0), start + length - first)
                part = Work(work.block, work.rows[rows], work.realisations[span])
                yield (row, start), Piece(piece.variable, part, piece.values[rows, span])

    def write_whole(self, piece: Piece) -> list[Piece]:
        """Write the tiles that a piece covers, and return what is left of it."""
        height, length = self.shape(piece.variable)
        left = []
        for corner, part in self.cut(piece):
            if part.work.cells == height * length:
                self.write(piece.variable, part.work.block.place, corner, self._stored(part))
            else:
                left.append(Piece(part.variable, part.work, part.values.copy()))
        return left

    def merge(self, corner: Corner, pieces: Sequence[Piece]) -> None:
        """Add pieces of one variable to the tile that they all lie in."""
        variable, place = pieces[0].variable, pieces[0].work.block.place
        height, length = self.shape(variable)
        length = min(length, self.arrays[variable].shape[len(self.grid.dims)] - corner[1])
        tile = self.read(variable, place, corner, (height, length))
        for piece in pieces:
            span = piece.work.realisations
            columns = slice(span.start - corner[1], span.stop - corner[1])
            tile[piece.work.rows - corner[0], columns] = self._stored(piece)
        self.write(variable, place, corner, tile)

    def read(
        self, variable: str, place: tuple[int, ...], corner: Corner, shape: tuple[int, int]
    ) -> np.ndarray:
        array = self.arrays[variable]
        own = array.shape[len(self.grid.dims) + 1 :]
        origin = (*self.grid.index(place, corner[0]), corner[1], *(0 for _ in own))
        values = array.read(self.storage, origin, (*self.grid.extent(shape[0]), shape[1], *own))
        return values.reshape(*shape, *own)

    def write(
        self, variable: str, place: tuple[int, ...], corner: tuple[int, ...], values: np.ndarray
    ) -> None:
        """Write values whose first axis is the row. A summary's corner is its row alone."""
        origin = (*self.grid.index(place, corner[0]), *corner[1:])
        values = values.reshape((*self.grid.extent(len(values)), *values.shape[1:]))
        origin += (0,) * (values.ndim - len(origin))
        self.arrays[variable].write(self.storage, origin, values)

    def _stored(self, piece: Piece) -> np.ndarray:
        if piece.variable == "end_reason":
            return np.array(self.end_reasons, object)[piece.values]
        return piece.values
