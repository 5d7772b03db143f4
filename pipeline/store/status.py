"""How far a store has come, read while a run may be writing it."""

import os
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thetasweep.models.description.precision import Precision
from thetasweep.models.description.variables import SAMPLE
from thetasweep.pipeline.errors import PointFailure, noting
from thetasweep.pipeline.store.backend import for_each, locate
from thetasweep.pipeline.store.format.checkpoints import Checkpoints
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.manifest import parse
from thetasweep.pipeline.store.integrity import IntegrityCheck
from thetasweep.pipeline.store.open import existing_store, storage_faults
from thetasweep.pipeline.store.writing.extend import stored_axes
from thetasweep.pipeline.store.writing.lock import holder
from thetasweep.pipeline.units import Block


class SavedRun(NamedTuple):
    """A long realisation, at its last checkpoint."""

    point: dict[str, float]
    realisation: int
    time: float
    share: float


class Verdict(NamedTuple):
    done: int
    is_precise: bool | None  # None until the point has ended


class Status:
    def __init__(self, store: Store, verify: bool) -> None:
        self.store, grid, check = store, store.grid, IntegrityCheck(store, verify)
        self.faults, self.holder = check.layout(), holder(store.backend)
        self.failures: list[PointFailure] = []
        self.verdicts: dict[Block, Verdict] = {}  # for each point of a ragged store
        done: Counter[tuple[int, ...]] = Counter()
        for found in check.blocks():
            place, first_row = found.block
            counts = [found.done.sum()] if grid.is_sampled else found.done.sum(axis=1)
            for row, count in enumerate(counts, first_row):
                done[grid.grid_index(place, row)] += int(count)
            if store.is_ragged:
                self.verdicts[found.block] = Verdict(int(found.done.sum()), found.is_precise)
            # In the middle of a commit, `done` is behind its ledger.
            may_lag = ("done/",) if self.holder else ()
            self.faults += [fault for fault in found.faults if not fault.name.startswith(may_lag)]
            for f in found.ledger.unresolved() if found.ledger else ():
                point = self.point(place, f.row)
                self.failures.append(PointFailure(point, f.realisation, f.message))
        self.done = dict(sorted(done.items()))  # at each place in the grid, over all samples
        self.cpu_time = sum(for_each(store.backend, self._seconds, grid.blocks()))
        self.faults = list({fault.name: fault for fault in self.faults}.values())
        self.saved = [
            SavedRun(self.point(paused.block.place, row), realisation, time, share)
            for paused in filter(None, Checkpoints(store.backend, store.id).listed().values())
            for row, realisation, time, share in paused.stage.positions
        ]

    def _seconds(self, block: Block) -> float:
        with noting(self.faults):
            return float(np.nansum(self.store.summary("cpu_time", block)))
        return 0.0

    @property
    def each(self) -> int:
        """The realisations that a place has when it is finished."""
        grid = self.store.grid
        return (grid.rows if grid.is_sampled else 1) * self.store.realisations

    @property
    def is_finished(self) -> bool:
        if self.verdicts:
            return not self.faults and all(v.is_precise is not None for v in self.verdicts.values())
        return not self.faults and all(done == self.each for done in self.done.values())

    @property
    def precision(self) -> Precision | None:
        asked = parse(self.store.attributes.get("study")).get("run", {}).get("precision")
        return Precision(**asked) if asked else None

    def points_that_are(self, precise: bool | None) -> list[tuple[dict[str, float], int]]:
        """Each with the realisations that it has. None picks those that have not ended."""
        found = self.verdicts.items()
        return [(self.point(*block), v.done) for block, v in found if v.is_precise is precise]

    @cached_property
    def _axes(self) -> dict[str, np.ndarray]:
        if self.store.attributes:
            return stored_axes(self.store)
        return {dim: self.store.coordinate(dim) for dim in self.store.axes}

    def labels(self, place: tuple[int, ...]) -> dict[str, float]:
        axes = self._axes.items()
        return {dim: float(axis[index]) for (dim, axis), index in zip(axes, place, strict=True)}

    def point(self, place: tuple[int, ...], row: int) -> dict[str, float]:
        grid = self.store.grid
        sample: dict[str, float] = {SAMPLE: row} if grid.is_sampled else {}
        return {**sample, **self.labels(grid.grid_index(place, row))}


def read_status(path: str | os.PathLike[str], verify: bool = False) -> Status:
    """With `verify` every object is read, and not just looked for."""
    with storage_faults("read", path):
        return Status(existing_store(locate(path)), verify)
