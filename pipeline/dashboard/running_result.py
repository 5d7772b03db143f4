"""The main result so far, from what tasks return and what the store holds.

Short realisations end first, so a mean of all that have ended would be biased. A point's
realisations are therefore counted in order: number 5 counts only once 0 to 4 have ended.
"""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models.description.outputs.at_times import Moments
from thetasweep.pipeline.dashboard.accumulators import Means, Statistics, Survivals
from thetasweep.pipeline.dashboard.measures import main_measure
from thetasweep.pipeline.dashboard.tiles import Rows, Tiles
from thetasweep.pipeline.observer import Overview
from thetasweep.pipeline.stopping import Estimate, StoppingRule
from thetasweep.pipeline.store.format import layout
from thetasweep.pipeline.store.format.moments import mean_and_variance
from thetasweep.pipeline.store.writing.chunks import Chunks
from thetasweep.pipeline.units import Block, Part, Piece, Span, missing_work

HELD_VALUES = 2**22  # that may wait to be counted; estimates stop where more had to be dropped
SMALL_VALUES, SMALL_PARTS = 2**12, 32  # parts of no more values are dealt with so many at a time
MOMENT_SUMS = [variable.name for variable in Moments.SUMS]


class _Waiting(NamedTuple):
    start: int  # the first realisation
    tiles: np.ndarray
    values: np.ndarray  # by pick, tile and realisation


class RunningResult:
    """The run's loop calls `offer`. The reporter's thread calls everything else."""

    def __init__(self, overview: Overview, chunks: Chunks | None, tiles: Tiles) -> None:
        self.measure = measure = main_measure(overview.schema)
        self._overview, self._chunks, self._tiles = overview, chunks, tiles
        run, self.realisations = overview.schema.study.run, int(overview.wanted.max())
        self._sums: Means | Survivals | Statistics
        if run.precision:  # a store may hold more than the limit
            self.realisations = max(run.realisations, self.realisations)
            self._sums = Statistics(StoppingRule(run.precision, self.realisations, False))
            self._had_ended = np.asarray(overview.wanted == overview.earlier)
        elif measure.is_censored_early:
            self._sums = Survivals(tiles.size, self.realisations)
        else:
            self._sums = Means(tiles.size, measure.is_whole, measure.is_passage)
        self.most = int(min(self._sums.most, self.realisations))
        self._taken, self._changed = np.zeros(tiles.size, int), np.zeros(tiles.size, bool)
        self._waiting: list[_Waiting] = []
        self._small: deque[tuple[Span, list[Piece]]] = deque()
        self._jobs: deque[Iterator[None]] = deque()  # each yields between its steps
        self.is_behind = False
        self._offered = self._used = 0  # values; each thread adds to its own count
        if overview.earlier.any() and measure.picks:
            self._jobs.append(self._read_earlier())
        elif overview.earlier.any():
            self._read_moments()  # now, since the run is about to add to them

    def offer(self, part: Part) -> None:
        span, picks = part.span, self.measure.picks
        if not picks:
            sums = self._element(part.sums)
            self._jobs.append(self._merge_later(span, sums))
        elif span.realisations.start < self.most and self._offered - self._used < HELD_VALUES:
            pieces = [piece for piece in part.pieces if piece.variable in picks]
            is_whole = sum(piece.span.runs == span.runs for piece in pieces) == len(picks)
            if is_whole and (size := _size(pieces)) <= SMALL_VALUES:
                self._offered += size
                self._small.append((span, pieces))
                return
            pieces = [Piece(p.variable, p.span, picks[p.variable](p.values)) for p in pieces]
            self._offered += _size(pieces)
            self._jobs.append(self._gather(span, pieces))

    def end_point(self, block: Block, is_precise: bool, estimate: Estimate | None = None) -> None:
        """A point of a run to a precision has ended. By default, all its values were counted."""
        assert isinstance(self._sums, Statistics)
        self._tiles.set_verdict(block, is_precise)
        tiles, shown = self._tiles.locate_point(block)
        if shown.all():
            columns = np.array([estimate]).T if estimate else self._sums.columns(tiles)
            self._tiles.set_estimates(tiles, columns)
            self._taken[tiles], self._changed[tiles] = self.most, False
            self._sums.forget(tiles.item())

    def work(self, may_go_on: Callable[[], bool]) -> None:
        alike: dict[range, list[tuple[Span, list[Piece]]]] = {}
        for _ in range(len(self._small)):
            span, pieces = self._small.popleft()
            alike.setdefault(span.realisations, []).append((span, pieces))
        self._jobs.extend(map(self._gather_small, alike.values()))
        with np.errstate(all="ignore"):
            while self._jobs and may_go_on():
                if next(self._jobs[0], "ended"):
                    self._jobs.popleft()
            if self._changed.any():
                waiting, self._waiting = self._waiting, []
                for item in sorted(waiting, key=lambda item: item.start):
                    self._used += item.values.size
                    self._admit(item)
            self.is_behind = bool(self._jobs)
            if (changed := np.flatnonzero(self._changed)).size:
                self._tiles.set_estimates(changed, self._sums.columns(changed))
                self._changed[changed] = False

    @functools.cached_property
    def _store(self) -> layout.Store:
        store = self._chunks and layout.find(self._chunks.backend)
        if not store:
            raise OSError("the store is gone")
        return store

    def _begun_blocks(self) -> Iterator[Block]:
        grid, earlier = self._overview.grid, self._overview.earlier
        return (block for block in grid.blocks() if grid.view(earlier, block).any())

    def _read_earlier(self) -> Iterator[None]:
        assert self._chunks
        length = max(self._chunks.shape(name)[1] for name in self.measure.picks)
        room = len(self._overview.schema.realisations)  # a store may grow while it is read
        for block in self._begun_blocks():
            done = self._store.done(block)[:, : min(self.most, room)]
            for start in range(0, done.shape[1], length):
                in_chunk = done[:, start : start + length]
                # One reading serves all rows, though they may have come unequally far.
                if (rows := np.flatnonzero(in_chunk.any(axis=1))).size:
                    realisations = range(start, start + in_chunk.shape[1])
                    span = Span(block, block.first_row + rows, realisations)
                    values = yield from self._values(span, [])
                    for part in missing_work(Block(block.place, 0), ~in_chunk[rows]):
                        found = values[:, part.rows, part.columns]
                        self._take([span.only(part.rows)], start + part.columns.start, found)
            index = self._overview.grid.index(*block)
            if isinstance(self._sums, Statistics) and self._had_ended[index]:
                self.end_point(block, bool(self._store.verdict(block, done)))

    def _gather(self, span: Span, pieces: list[Piece]) -> Iterator[None]:
        values = yield from self._values(span, pieces)
        self._used += _size(pieces)
        self._take([span], span.realisations.start, values)

    def _gather_small(self, parts: list[tuple[Span, list[Piece]]]) -> Iterator[None]:
        """Count many small parts at once. They must hold all values of the same realisations."""
        while parts:
            spans, held = zip(*parts[:SMALL_PARTS], strict=True)
            del parts[:SMALL_PARTS]
            pieces = [piece for some in held for piece in some]
            values = [
                pick(np.concatenate([piece.values for piece in pieces if piece.variable == name]))
                for name, pick in self.measure.picks.items()
            ]
            self._used += _size(pieces)
            self._take(spans, spans[0].realisations.start, np.array(values, float))
            yield

    def _values(self, span: Span, pieces: list[Piece]) -> Generator[None, None, np.ndarray]:
        """A span's values by pick, row and realisation, from the pieces or else from the store."""
        picks = self.measure.picks
        values = np.full((len(picks), len(span.rows), len(span.realisations)), np.nan)
        for target, (name, pick) in zip(values, picks.items(), strict=True):
            given = [piece for piece in pieces if piece.variable == name]
            for piece in given:
                target[_within(span, piece.span)] = piece.values
            if self._chunks and sum(piece.span.runs for piece in given) < span.runs:
                firsts = {piece.span.first for piece in given}
                for corner, piece in self._chunks.cut(Piece(name, span, target)):
                    if piece.span.first not in firsts:
                        target[_within(span, piece.span)] = pick(self._chunks.stored(corner, piece))
                        yield
        return values

    def _take(self, spans: Sequence[Span], start: int, values: np.ndarray) -> None:
        tiles, shown = self._tiles.locate(spans)
        if not shown.all():
            tiles, values = tiles[shown], values[:, shown]
        self._admit(_Waiting(start, tiles, values[:, :, : self.most - start]))

    def _admit(self, item: _Waiting) -> None:
        """Count the values that are next in order, and keep later ones waiting."""
        skips = np.maximum(self._taken[item.tiles] - item.start, -1)
        for skip in (kinds := set(skips.tolist())):
            alike = skips == skip if len(kinds) > 1 else slice(None)
            part = _Waiting(item.start, item.tiles[alike], item.values[:, alike])
            if skip < 0:
                self._waiting.append(part)
                self._used -= part.values.size
            elif skip < part.values.shape[2]:
                self._add(part.tiles, part.values[:, :, skip:])

    def _add(self, tiles: np.ndarray, values: np.ndarray) -> None:
        numbers, censored = values[0], None
        if self.measure.is_passage:
            ended, stopped, *passage = values
            censored = stopped == 0
            if passage:  # after a stop it stays inf
                censored &= passage[0] == np.inf
                numbers = np.where(censored, ended, passage[0])
        self._sums.add(tiles, numbers, censored)
        self._taken[tiles] += values.shape[2]
        self._changed[tiles] = True

    def _element(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        index: tuple[Any, ...] = (slice(None), *self.measure.moment)
        return {name: sums[name][index].copy() for name in MOMENT_SUMS}

    def _read_moments(self) -> None:
        for block in self._begun_blocks():
            ledger = self._store.ledger(block)
            rows = block.first_row + np.arange(len(ledger.done))
            self._merge(block, rows, ledger.done.sum(axis=1), self._element(ledger.sums))

    def _merge_later(self, span: Span, sums: dict[str, np.ndarray]) -> Iterator[None]:
        self._merge(span.block, span.rows, np.full(len(span.rows), len(span.realisations)), sums)
        yield from ()

    def _merge(
        self, block: Block, rows: np.ndarray, n: np.ndarray, sums: dict[str, np.ndarray]
    ) -> None:
        assert isinstance(self._sums, Means)
        tiles, shown = self._tiles.locate([Rows(block, rows)])
        shown &= n > 0
        mean, variance = mean_and_variance(sums, n)
        squares = np.nan_to_num(variance) * (n - 1)
        self._sums.merge(tiles[shown], n[shown], mean[shown], squares[shown])
        self._changed[tiles[shown]] = True


def _size(pieces: list[Piece]) -> int:
    return sum(piece.values.size for piece in pieces)


def _within(span: Span, part: Span) -> tuple[np.ndarray, slice]:
    start = part.realisations.start - span.realisations.start
    return np.searchsorted(span.rows, part.rows), slice(start, start + len(part.realisations))
