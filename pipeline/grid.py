"""The points of a sweep, and where each lies in an array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thetasweep.models.sweep import Sweep
from thetasweep.models.variables import SAMPLE
from thetasweep.pipeline.units import Block, Span


def swept_keys(sweep: Sweep) -> tuple[str, ...]:
    return tuple(sweep.columns)


def point_values(sweep: Sweep, work: Span) -> dict[str, np.ndarray]:
    return sweep.points(work.block.place, work.rows)


@dataclass(frozen=True)
class Grid:
    """The sweep dimensions of a dataset, cut into blocks."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    block_rows: int = 1

    @property
    def sample_axis(self) -> int | None:
        return self.dims.index(SAMPLE) if SAMPLE in self.dims else None

    @property
    def rows(self) -> int:
        return 1 if self.sample_axis is None else self.shape[self.sample_axis]

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def rows_in(self, block: Block) -> int:
        return min(self.block_rows, self.rows - block.first_row)

    def index(self, place: tuple[int, ...], row: int) -> tuple[int, ...]:
        """A point's index into the sweep dimensions."""
        axis = self.sample_axis
        return place if axis is None else (*place[:axis], row, *place[axis:])

    def extent(self, rows: int) -> tuple[int, ...]:
        """The shape, along the sweep dimensions, of so many rows at one place."""
        return tuple(rows if dim == SAMPLE else 1 for dim in self.dims)

    def blocks(self, indices: Sequence[Sequence[int]] | None = None) -> Iterator[Block]:
        """Every block, or those that hold the given indices of each axis."""
        axes = list(map(range, self.shape)) if indices is None else indices
        rows = 1 if self.sample_axis is None else len(axes[self.sample_axis])
        places = (axis for dim, axis in zip(self.dims, axes, strict=True) if dim != SAMPLE)
        for place in itertools.product(*places):
            for first_row in range(0, rows, self.block_rows):
                yield Block(place, first_row)
