"""The units that a sweep is cut into.

A *run* is one realisation at one point. One axis of the sweep is chosen for the *rows*: the table
of samples if there is one, or else the longest axis of a large grid. A small grid has a single row,
0. A point is known by its row, and by its `place`, which is its index on the other axes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thetasweep.models.description.sweep import Sweep
from thetasweep.models.description.variables import SAMPLE

if TYPE_CHECKING:
    from thetasweep.kernels.session import Session

Index = tuple[int, ...]  # a number for each axis


class Block(NamedTuple):
    """The points that share one ledger: consecutive rows at one place in the grid."""

    place: tuple[int, ...]  # an index into each sweep axis but that of the rows
    first_row: int


class RunKey(NamedTuple):
    block: Block
    row: int
    realisation: int


@dataclass(frozen=True, eq=False)
class Span:
    """The same realisations at some rows of one block."""

    block: Block
    rows: np.ndarray  # increasing, and counted from the start of their axis
    realisations: range

    @property
    def runs(self) -> int:
        return len(self.rows) * len(self.realisations)

    @property
    def columns(self) -> slice:
        return slice(self.realisations.start, self.realisations.stop)

    @property
    def first(self) -> RunKey:
        return RunKey(self.block, int(self.rows[0]), self.realisations.start)

    def head(self, runs: int) -> list[Span]:
        """The spans that hold its first `runs` runs: some whole rows, then part of the next."""
        rows, more = divmod(runs, len(self.realisations))
        last = Span(self.block, self.rows[rows : rows + 1], self.realisations[:more])
        return [span for span in (self.only(slice(rows)), last) if span.runs]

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


@dataclass(frozen=True)
class Grid:
    """The sweep dimensions of a dataset, cut into blocks."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    row_axis: int | None = None
    block_rows: int = 1

    @property
    def is_sampled(self) -> bool:
        return SAMPLE in self.dims

    @property
    def rows(self) -> int:
        return 1 if self.row_axis is None else self.shape[self.row_axis]

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def rows_in(self, block: Block) -> int:
        return min(self.block_rows, self.rows - block.first_row)

    def index(self, place: tuple[int, ...], row: int) -> tuple[int, ...]:
        """A point's index into the sweep dimensions."""
        axis = self.row_axis
        return place if axis is None else (*place[:axis], row, *place[axis:])

    def grid_index(self, place: tuple[int, ...], row: int) -> tuple[int, ...]:
        """The same, without `sample`."""
        return place if self.is_sampled else self.index(place, row)

    def extent(self, rows: int) -> tuple[int, ...]:
        """The shape, along the sweep dimensions, of so many rows at one place."""
        return tuple(rows if axis == self.row_axis else 1 for axis in range(len(self.dims)))

    def blocks(self, indices: Sequence[Sequence[int]] | None = None) -> Iterator[Block]:
        """Every block, or those that hold the given indices of each axis."""
        axes = list(map(range, self.shape) if indices is None else indices)
        rows = [0] if self.row_axis is None else axes.pop(self.row_axis)
        numbers = np.unique(np.asarray(rows) // self.block_rows).tolist()
        for place in itertools.product(*axes):
            yield from (Block(place, number * self.block_rows) for number in numbers)

    def view(self, array: np.ndarray, block: Block) -> np.ndarray:
        """A block's part of an array that starts with the sweep dimensions, by row."""
        index: list[int | slice | None] = [*block.place]
        if self.row_axis is None:
            index.append(np.newaxis)
        else:
            index.insert(self.row_axis, slice(block.first_row, block.first_row + self.block_rows))
        return array[tuple(index)]

    def values(self, sweep: Sweep, span: Span) -> dict[str, np.ndarray]:
        """The value of each swept key at each of a span's rows."""
        index = self.index(span.block.place, 0)
        at = {
            dim: span.rows if axis == self.row_axis else np.full(len(span.rows), index[axis])
            for axis, dim in enumerate(sweep)
        }
        return {key: column[at[dim]] for key, (dim, column) in sweep.columns.items()}


@dataclass(frozen=True, eq=False)
class Piece:
    """One variable's values in a span: by row, then realisation, then the variable's own axes."""

    variable: str
    span: Span
    values: np.ndarray


def without_rows(spans: list[Span], rows: list[int]) -> list[Span]:
    kept = (span.only(~np.isin(span.rows, rows)) for span in spans)
    return [span for span in kept if span.runs]


def without(spans: list[Span], others: list[Span]) -> list[Span]:
    """The runs of some spans that are not among those of others in the same block."""
    for other in others:
        spans = [left for span in spans for left in _less(span, other) if left.runs]
    return spans


def _less(span: Span, other: Span) -> list[Span]:
    mine, theirs = span.realisations, other.realisations
    if mine.start >= theirs.stop or theirs.start >= mine.stop:
        return [span]
    shared = np.isin(span.rows, other.rows)
    sides = range(mine.start, theirs.start), range(theirs.stop, mine.stop)
    return [*(Span(span.block, span.rows[shared], side) for side in sides), span.only(~shared)]


def count_runs(spans: Sequence[Span | Paused]) -> int:
    return sum(span.runs for span in spans)


def leading(done: np.ndarray) -> int:
    """How many realisations of one point are done before the first that is not."""
    return done.size if done.all() else int(done.argmin())


def extent(done: np.ndarray) -> int:
    """One more than the number of the last that is done."""
    return done.size - int(done.ravel()[::-1].argmax()) if done.any() else 0


def resized(done: np.ndarray, realisations: int) -> np.ndarray:
    """A block's `done`, cut or padded to so many realisations."""
    if done.shape[1] >= realisations:
        return done[:, :realisations]
    return np.pad(done, ((0, 0), (0, realisations - done.shape[1])))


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


class Position(NamedTuple):
    """How far a long run has come."""

    row: int
    realisation: int
    time: float
    share: float


class Stage(NamedTuple):
    """How far a batch has come."""

    worth: float  # the runs that have ended, plus the fraction done of each under way
    positions: Sequence[Position]

    def to_plain(self) -> list[Any]:
        return [self.worth, list(map(list, self.positions))]

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> Stage:
        return cls(plain[0], [Position(*position) for position in plain[1]])


@dataclass(frozen=True, eq=False)
class Paused:
    """A batch that has begun. It cannot be divided, because its runs add to the same sums."""

    span: Span
    runs: int  # the batch holds only the first so many runs of the span
    stage: Stage
    state: bytes | None = None  # a snapshot, unless it is in the store or was too large to send
    session: Session | None = None  # instead, the batch itself, if it stays in this process

    @property
    def block(self) -> Block:
        return self.span.block

    @property
    def first(self) -> RunKey:
        return self.span.first

    @property
    def spans(self) -> list[Span]:
        return self.span.head(self.runs)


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
    events: np.ndarray  # likewise


@dataclass
class Outcome:
    """What became of the work that a task was given in one block."""

    parts: list[Part] = field(default_factory=list)
    failures: list[RowFailure] = field(default_factory=list)
    left: list[Span] = field(default_factory=list)
    paused: Paused | None = None
    spent: RunKey | None = None  # names a checkpoint that is not needed once this is committed
    warnings: dict[str, str] = field(default_factory=dict)
    runs: int = 0  # how many were tried
    cost: float = 0.0  # seconds for each run of the largest batch
