"""How far a store has come, read while a run may be writing it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thetasweep.pipeline.errors import PointFailure
from thetasweep.pipeline.grid import SAMPLE
from thetasweep.pipeline.lock import Claim, writer
from thetasweep.pipeline.reading import existing_store, storage_faults
from thetasweep.pipeline.storage import for_each, locate
from thetasweep.pipeline.store import Store
from thetasweep.pipeline.work import Block


@dataclass(frozen=True)
class Status:
    store: Store
    done: dict[tuple[int, ...], int]  # realisations at each place in the grid, over all samples
    cpu_time: float
    failures: list[PointFailure]
    writer: Claim | None

    @property
    def each(self) -> int:
        """The realisations that a place has when it is finished."""
        return self.store.grid.rows * self.store.realisations

    @property
    def is_finished(self) -> bool:
        return all(done == self.each for done in self.done.values())

    @cached_property
    def _axes(self) -> dict[str, np.ndarray]:
        return {dim: self.store.coordinate(dim) for dim in self.store.grid.dims if dim != SAMPLE}

    def labels(self, place: tuple[int, ...]) -> dict[str, float]:
        axes = self._axes.items()
        return {dim: float(axis[index]) for (dim, axis), index in zip(axes, place, strict=True)}


def read_status(path: str | os.PathLike[str]) -> Status:
    with storage_faults("read", path):
        store = existing_store(locate(path))
        done: dict[tuple[int, ...], int] = {}
        cpu_time, failed = 0.0, []

        def survey(block: Block) -> tuple[Block, int, float, list]:
            flags, grid = store.done(block), store.grid
            origin, shape = grid.index(*block), grid.extent(grid.rows_in(block))
            seconds = np.nansum(store.arrays["cpu_time"].read(store.storage, origin, shape))
            failures = [] if flags.all() else store.ledger(block).unresolved()
            return block, int(flags.sum()), float(seconds), failures

        for block, count, seconds, failures in for_each(store.storage, survey, store.grid.blocks()):
            done[block.place] = done.get(block.place, 0) + count
            cpu_time += seconds
            failed += [(block.place, failure) for failure in failures]
        status = Status(store, done, cpu_time, [], writer(store.storage))
        for place, failure in failed:
            row = {SAMPLE: failure.row} if SAMPLE in store.grid.dims else {}
            labels = {**row, **status.labels(place)}
            status.failures.append(PointFailure(labels, failure.realisation, failure.message))
        return status
