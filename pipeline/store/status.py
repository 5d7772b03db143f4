"""How far a store has come, read while a run may be writing it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thetasweep.models.description.precision import Precision
from thetasweep.models.description.variables import SAMPLE
from thetasweep.pipeline.errors import Damage, PointFailure
from thetasweep.pipeline.store.backend import for_each, locate
from thetasweep.pipeline.store.format.checkpoints import Checkpoints
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.manifest import parse
from thetasweep.pipeline.store.integrity import IntegrityCheck
from thetasweep.pipeline.store.open import existing_store, storage_faults
from thetasweep.pipeline.store.writing.extend import stored_axes
from thetasweep.pipeline.store.writing.lock import Claim, holder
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


@dataclass(frozen=True)
class Status:
    store: Store
    done: dict[tuple[int, ...], int]  # realisations at each place in the grid, over all samples
    cpu_time: float
    failures: list[PointFailure]
    holder: Claim | None
    faults: list[Damage]
    saved: list[SavedRun]
    verdicts: dict[Block, Verdict]  # for each point of a ragged store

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
        store = existing_store(locate(path))
        done: dict[tuple[int, ...], int] = {}
        failed, verdicts = [], {}
        check = IntegrityCheck(store, verify)
        faults, claim = check.layout(), holder(store.backend)

        def seconds(block: Block) -> float:
            try:
                return float(np.nansum(store.summary("cpu_time", block)))
            except Damage as fault:
                faults.append(fault)
                return 0.0

        for found in check.blocks():
            place, first_row = found.block
            counts = [found.done.sum()] if store.grid.is_sampled else found.done.sum(axis=1)
            for row, count in enumerate(counts, first_row):
                index = store.grid.grid_index(place, row)
                done[index] = done.get(index, 0) + int(count)
            if store.is_ragged:
                verdicts[found.block] = Verdict(int(found.done.sum()), found.is_precise)
            # In the middle of a commit, `done` is behind its ledger.
            faults += [f for f in found.faults if not (claim and f.name.startswith("done/"))]
            if found.ledger:
                failed += [(place, failure) for failure in found.ledger.unresolved()]
        cpu_time = sum(for_each(store.backend, seconds, store.grid.blocks()))
        faults = list({fault.name: fault for fault in faults}.values())
        done = dict(sorted(done.items()))
        status = Status(store, done, cpu_time, [], claim, faults, [], verdicts)
        for place, failure in failed:
            point = status.point(place, failure.row)
            status.failures.append(PointFailure(point, failure.realisation, failure.message))
        for paused in filter(None, Checkpoints(store.backend, store.id).listed().values()):
            for row, realisation, time, share in paused.stage.positions:
                point = status.point(paused.block.place, row)
                status.saved.append(SavedRun(point, realisation, time, share))
        return status
