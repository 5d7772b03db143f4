"""Running realisations through the pipeline, a few at a time, to get the observables' values."""

import json
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from thetasweep.calibration.functions import Function
from thetasweep.calibration.methods import EXACT, SSA, Approximation
from thetasweep.calibration.saved import Increment, SavedValues
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.dataset.selection import Selection
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.run import run_in_memory

Observable = Selection | Function

INCREMENT_BYTES = 2**26  # of the dataset from which the observables are taken
INCREMENT_SECONDS = 20.0  # roughly the most that an interruption loses
FIRST_INCREMENT = 2
GROWTH = 16  # an increment is at most this many times the last one, whose cost is known


@dataclass(eq=False)
class Ensemble:
    """The realisations so far of one candidate, or of the exact process, at one point."""

    approximation: Approximation
    increments: list[Increment] = field(default_factory=list)
    failure: str = ""

    @property
    def size(self) -> int:
        return sum(increment.values.shape[1] for increment in self.increments)

    def values(self, observable: int, size: int) -> np.ndarray:
        parts = [increment.values[observable] for increment in self.increments]
        return np.concatenate([[], *parts])[:size]

    def first_increments(self, size: int) -> list[Increment]:
        """The fewest increments that hold the first `size` realisations."""
        starts = np.cumsum([0, *(increment.values.shape[1] for increment in self.increments)])
        return self.increments[: np.searchsorted(starts, size)]


class Clock:
    """The time that is left. It starts after the first increment, which waits for the compiler."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._began = seconds, math.inf

    def start(self) -> None:
        self._began = min(self._began, time.monotonic())

    @property
    def spent(self) -> float:
        return max(time.monotonic() - self._began, 0.0)

    def share(self, points: int) -> float:
        """The deadline for the next point, as a value of `spent`, if `points` are still to do."""
        return self.spent + (self._seconds - self.spent) / points


def simulate(
    study: Study, thetas: Sequence[float], realisations: range, executor: Executor, notes: Progress
) -> list[xr.Dataset]:
    """A dataset for each Θ of a study of one point, without the sweep's dimensions."""
    study = replace(study, sweep={**study.sweep, "theta": tuple(thetas)})
    dataset = run_in_memory(study, executor, realisations=realisations, progress=notes)
    point = dict.fromkeys(dataset["cpu_time"].dims, 0)
    return [dataset.isel({**point, "theta": index}) for index in range(len(thetas))]


@dataclass
class Sampler:
    """Grows the ensembles of a study of one point."""

    study: Study
    observables: Sequence[Observable]
    executor: Executor
    saved: SavedValues | None
    notes: Progress
    clock: Clock
    deadline: float

    def __post_init__(self) -> None:
        self._families: dict[Approximation, Study] = {}
        schema = Schema(self.study, realisations=range(1))
        self._bytes = 128 + sum(map(schema.item_bytes, schema.results))
        self._identity = json.dumps([self.study.to_dict(), [o.identity for o in self.observables]])
        self._last = (0, 0.0)  # the last increment's size, and its seconds a realisation

    def grow(self, growing: Sequence[Ensemble], size: int) -> int:
        """Bring all to `size` realisations, if time allows. Returns the size that all have."""
        while True:
            ensembles = [ensemble for ensemble in growing if not ensemble.failure]
            for ensemble in ensembles:
                self._restore(ensemble, size)
            sizes = [min(ensemble.size, size) for ensemble in ensembles]
            start = min(sizes, default=size)
            if start == size or self.clock.spent >= self.deadline:
                return start
            behind = [e for e, n in zip(ensembles, sizes, strict=True) if n == start]
            stop = min(n for n in [*sizes, size] if n > start)
            realisations = range(start, min(stop, start + self._increment_size(len(behind))))
            began = time.monotonic()
            for family in dict.fromkeys(e.approximation.family for e in behind):
                self._run([e for e in behind if e.approximation.family == family], realisations)
            self._last = (len(realisations), (time.monotonic() - began) / len(realisations))
            self.clock.start()

    def _increment_size(self, ensembles: int) -> int:
        slots, (last, cost) = self.executor.workers().slots, self._last
        seconds = min(INCREMENT_SECONDS, self.deadline - self.clock.spent)
        wanted = min(GROWTH * last, seconds / cost) if last else 0
        fitting = max(INCREMENT_BYTES // (self._bytes * ensembles), 1)
        return int(min(max(wanted, slots, FIRST_INCREMENT), fitting))

    def _restore(self, ensemble: Ensemble, size: int) -> None:
        while self.saved and ensemble.size < size:
            increment = self.saved.get(self._name(ensemble), ensemble.size)
            if increment is None:
                return
            ensemble.increments.append(increment)

    def _name(self, ensemble: Ensemble) -> str:
        return f"{json.dumps(ensemble.approximation.settings)} {self._identity}"

    def _study_of(self, family: Approximation) -> Study:
        """The study for a family of candidates. Methods with steps get another seed.

        Random streams differ by Θ but not by method, and a candidate must be independent of the
        exact process. Candidates need not be independent of each other, since their risks are
        simply added.
        """
        if family not in self._families:
            study = family.applied_to(self.study)
            assert study.run.seed is not None
            seed = study.run.seed ^ (family.method != SSA)
            self._families[family] = replace(study, run=replace(study.run, seed=seed))
        return self._families[family]

    def _run(self, ensembles: list[Ensemble], realisations: range) -> None:
        """A candidate that fails is set aside, and the others are left to be run again."""
        study = self._study_of(ensembles[0].approximation.family)
        thetas = [e.approximation.theta for e in ensembles]
        try:
            datasets = simulate(study, thetas, realisations, self.executor, self.notes)
        except RunError as error:
            for failure in error.failures:
                ensembles[thetas.index(failure.point["theta"])].failure = failure.message
            if not error.failures or any(e.failure for e in ensembles if e.approximation == EXACT):
                raise
            return
        for ensemble, dataset in zip(ensembles, datasets, strict=True):
            values = np.array([observable(dataset) for observable in self.observables])
            cpu_time, events = float(dataset["cpu_time"]), float(dataset["events"].values.sum())
            increment = Increment(values, cpu_time, events)
            if self.saved:
                self.saved.put(self._name(ensemble), realisations.start, increment)
            ensemble.increments.append(increment)
