"""Putting pieces of results into the chunks of a store's arrays.

A task that has all the runs of a chunk writes it. Those bytes can never change, so it does not
matter who writes them, when or how often. Every other piece goes to the client, which alone
rewrites chunks. The several chunks of one very large run are treated here as one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from thetasweep.models.description.variables import OBSERVED, PRECISE
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.units import Index, Piece, Span

Corner = tuple[int, int]  # a chunk's first row and first realisation


class Chunks:
    def __init__(self, store: Store, end_reasons: tuple[str, ...]) -> None:
        """A piece of `end_reason` holds indices into `end_reasons`."""
        self.backend, self.grid, self.end_reasons = store.backend, store.grid, end_reasons
        self.arrays = {a.name: a for a in store.arrays.values() if a.kind is not Kind.COORDINATE}

    def shape(self, variable: str) -> tuple[int, int]:
        """The rows and realisations of one chunk."""
        chunks, axis = self.arrays[variable].chunks, self.grid.row_axis
        return 1 if axis is None else chunks[axis], chunks[len(self.grid.dims)]

    def cut(self, piece: Piece) -> Iterator[tuple[Corner, Piece]]:
        """The part of a piece that lies in each chunk."""
        height, length = self.shape(piece.variable)
        span, first = piece.span, piece.span.realisations.start
        for row in range(int(span.rows[0]) // height * height, int(span.rows[-1]) + 1, height):
            rows = slice(*np.searchsorted(span.rows, [row, row + height]))
            if rows.start == rows.stop:
                continue
            for start in range(first // length * length, span.realisations.stop, length):
                columns = slice(max(start - first, 0), start + length - first)
                part = Span(span.block, span.rows[rows], span.realisations[columns])
                yield (row, start), Piece(piece.variable, part, piece.values[rows, columns])

    def may_cover(self, piece: Piece) -> bool:
        return piece.span.runs >= math.prod(self.shape(piece.variable))

    def write_whole(self, piece: Piece) -> list[Piece]:
        """Write the chunks that a piece covers, and return what is left of it."""
        if piece.variable == OBSERVED.name and PRECISE.name in self.arrays:
            return [piece]  # the client decides by it
        height, length = self.shape(piece.variable)
        left = []
        for corner, part in self.cut(piece):
            if part.span.runs == height * length:
                place = part.span.block.place
                self.write(piece.variable, place, corner, self.encoded(part), part.span.runs)
            else:
                left.append(Piece(part.variable, part.span, part.values.copy()))
        return left

    def merge(self, corner: Corner, pieces: Sequence[Piece], done: np.ndarray) -> None:
        """Add pieces of one variable to the chunk that they all lie in.

        `done` is that of their block, with the pieces in it.
        """
        variable, block = pieces[0].variable, pieces[0].span.block
        height, length = self._extent(variable, corner)
        row = corner[0] - block.first_row
        earlier = done[row : row + height, corner[1] : corner[1] + length].copy()
        runs = int(earlier.sum())
        for piece in pieces:
            earlier[_within(corner, piece)] = False
        chunk = self._read(variable, block.place, corner, earlier)
        for piece in pieces:
            chunk[_within(corner, piece)] = self.encoded(piece)
        self.write(variable, block.place, corner, chunk, runs)

    def stored(self, corner: Corner, piece: Piece) -> np.ndarray:
        """What a chunk holds at the runs of a piece that lies in it."""
        return self._read(piece.variable, piece.span.block.place, corner)[_within(corner, piece)]

    def write(
        self, variable: str, place: Index, corner: Index, values: np.ndarray, runs: int = 0
    ) -> None:
        """Write values whose first axis is the row. A summary's corner is its row alone."""
        origin = (*self.grid.index(place, corner[0]), *corner[1:])
        values = values.reshape((*self.grid.extent(len(values)), *values.shape[1:]))
        origin += (0,) * (values.ndim - len(origin))
        self.arrays[variable].write(self.backend, origin, values, runs)

    def encoded(self, piece: Piece) -> np.ndarray:
        if piece.variable == "end_reason":
            return np.array(self.end_reasons, object)[piece.values]
        return piece.values

    def _extent(self, variable: str, corner: Corner) -> tuple[int, int]:
        height, length = self.shape(variable)
        return height, min(length, self.arrays[variable].shape[len(self.grid.dims)] - corner[1])

    def _read(
        self, variable: str, place: Index, corner: Corner, done: np.ndarray | None = None
    ) -> np.ndarray:
        array, (height, length) = self.arrays[variable], self._extent(variable, corner)
        own = array.shape[len(self.grid.dims) + 1 :]
        if done is not None and not done.any():
            return array.blank((height, length, *own))
        origin = (*self.grid.index(place, corner[0]), corner[1], *(0 for _ in own))
        values = array.read(self.backend, origin, (*self.grid.extent(height), length, *own), done)
        return values.reshape(height, length, *own)


def _within(corner: Corner, piece: Piece) -> tuple[np.ndarray, slice]:
    numbers = piece.span.realisations
    return piece.span.rows - corner[0], slice(numbers.start - corner[1], numbers.stop - corner[1])
