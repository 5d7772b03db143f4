"""The units that a sweep is cut into.

A *run* is one realisation at one point. A point is an index into each axis of the grid and, if
the study has samples, a row of their table; without samples there is a single row, 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """The points that share one ledger: consecutive rows at one place in the grid."""

    place: tuple[int, ...]  # an index into each sweep axis but `sample`
    first_row: int


@dataclass(frozen=True, eq=False)
class Span:
    """The same realisations at some rows of one block."""

    block: Block
    rows: np.ndarray  # increasing, and counted from the start of the table
    realisations: range

    @property
    def runs(self) -> int:
        return len(self.rows) * len(self.realisations)

    @property
    def columns(self) -> slice:
        return slice(self.realisations.start, self.realisations.stop)

    def split(self, runs: int) -> tuple[Span, list[Span]]:
        """A first part of at most so many runs, and the rest in order."""
        if runs >= self.runs:
            return self, []
        length = len(self.realisations)
        whole_rows = runs // length
        if whole_rows:
            return self.only(slice(whole_rows)), [self.only(slice(whole_rows, None))]
        rest = [Span(self.block, self.rows[:1], self.realisations[runs:])]
        if len(self.rows) > 1:
            rest.append(self.only(slice(1, None)))
        return Span(self.block, self.rows[:1], self.realisations[:runs]), rest

    def only(self, rows: slice | np.ndarray) -> Span:
        """Some of the rows, picked by position."""
        return Span(self.block, self.rows[rows], self.realisations)


@dataclass(frozen=True, eq=False)
class Piece:
    """One variable's values for some work: by row, then realisation, then its own axes."""

    variable: str
    span: Span
    values: np.ndarray


def without_rows(spans: list[Span], rows: list[int]) -> list[Span]:
    kept = (span.only(~np.isin(span.rows, rows)) for span in spans)
    return [span for span in kept if span.runs]


def missing_work(block: Block, done: np.ndarray) -> Iterator[Span]:
    """Rectangles that cover every unfinished run of a block's `done` (row, realisation) once."""
    if not done.any():
        yield Span(block, block.first_row + np.arange(len(done)), range(done.shape[1]))
        return
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(~done.all(axis=1)).tolist():
        alike.setdefault(done[row].tobytes(), []).append(row)
    for rows in alike.values():
        edges = np.flatnonzero(np.diff(done[rows[0]], prepend=True, append=True))
        for start, stop in edges.reshape(-1, 2).tolist():
            yield Span(block, block.first_row + np.array(rows), range(start, stop))


@dataclass(frozen=True)
class RowFailure:
    row: int
    realisation: int
    message: str


@dataclass(frozen=True)
class Part:
    """What one batch adds to a block."""

    span: Span
    pieces: list[Piece]  # the values that the task has not written itself
    sums: dict[str, np.ndarray]
    cpu_time: np.ndarray  # for each row


@dataclass
class Outcome:
    parts: list[Part] = field(default_factory=list)
    failures: list[RowFailure] = field(default_factory=list)
    left: list[Span] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    runs: int = 0  # how many were tried
    cost: float = 0.0  # seconds for each run of the largest batch
