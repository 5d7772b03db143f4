"""How far a store has come, read while a run may be writing it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thetasweep.pipeline.errors import Damage, PointFailure
from thetasweep.pipeline.grid import SAMPLE
from thetasweep.pipeline.store.backend import for_each, locate
from thetasweep.pipeline.store.extend import stored_axes
from thetasweep.pipeline.store.layout import Store
from thetasweep.pipeline.store.lock import Claim, holder
from thetasweep.pipeline.store.open import existing_store, storage_faults
from thetasweep.pipeline.store.survey import Survey
from thetasweep.pipeline.units import Block


@dataclass(frozen=True)
class Status:
    store: Store
    done: dict[tuple[int, ...], int]  # realisations at each place in the grid, over all samples
    cpu_time: float
    failures: list[PointFailure]
    holder: Claim | None
    faults: list[Damage]

    @property
    def each(self) -> int:
        """The realisations that a place has when it is finished."""
        return self.store.grid.rows * self.store.realisations

    @property
    def is_finished(self) -> bool:
        return not self.faults and all(done == self.each for done in self.done.values())

    @cached_property
    def _axes(self) -> dict[str, np.ndarray]:
        if self.store.attributes:
            return stored_axes(self.store)
        return {dim: self.store.coordinate(dim) for dim in self.store.axes}

    def labels(self, place: tuple[int, ...]) -> dict[str, float]:
        axes = self._axes.items()
        return {dim: float(axis[index]) for (dim, axis), index in zip(axes, place, strict=True)}


def read_status(path: str | os.PathLike[str], verify: bool = False) -> Status:
    """With `verify` every object is read, and not just looked for."""
    with storage_faults("read", path):
        store = existing_store(locate(path))
        done: dict[tuple[int, ...], int] = {}
        failed = []
        survey = Survey(store, verify)
        faults, claim = survey.layout(), holder(store.backend)

        def seconds(block: Block) -> float:
            try:
                return float(np.nansum(store.summary("cpu_time", block)))
            except Damage as fault:
                faults.append(fault)
                return 0.0

        for found in survey.blocks():
            place = found.block.place
            done[place] = done.get(place, 0) + int(found.done.sum())
            # In the middle of a commit, `done` is behind its ledger.
            faults += [f for f in found.faults if not (claim and f.name.startswith("done/"))]
            if found.ledger:
                failed += [(place, failure) for failure in found.ledger.unresolved()]
        cpu_time = sum(for_each(store.backend, seconds, store.grid.blocks()))
        faults = list({fault.name: fault for fault in faults}.values())
        status = Status(store, done, cpu_time, [], claim, faults)
        for place, failure in failed:
            row = {SAMPLE: failure.row} if SAMPLE in store.grid.dims else {}
            labels = {**row, **status.labels(place)}
            status.failures.append(PointFailure(labels, failure.realisation, failure.message))
        return status
