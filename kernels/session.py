"""A batch in progress. Between two advances it can be cut short, inspected, saved or restored."""

from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from thetasweep.kernels import snapshot
from thetasweep.kernels.algorithms.algorithm import Algorithm, Memory
from thetasweep.kernels.batch import Batch, BatchResult, Failure
from thetasweep.kernels.core.state import FAILED, FINISHED, State
from thetasweep.kernels.explain import explain, explain_warnings
from thetasweep.kernels.lowering.buffers import collect, new_batch_state, new_outputs
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.native.jit import simulating_time
from thetasweep.kernels.native.structs import Floats, Struct


class UnderWay(NamedTuple):
    run: int
    time: float
    share: float  # of the way to the last time or to `max_events`; a stop may come sooner


class CpuTimes(Struct):
    """By point."""

    cpu_time: Floats
    shared: Floats  # the events and runs that `cpu_time` has been shared out over


class Session:
    def __init__(
        self,
        model: LoweredModel,
        algorithm: Algorithm,
        memory: Memory,
        step: int,
        budget: int,
        batch: Batch,
    ) -> None:
        started, self._budget = simulating_time(), budget
        self._model, self._algorithm, self._step = model, algorithm, step
        self._counts = model.record.counts or batch.all_counts
        self._batch = new_batch_state(model, batch)
        points = len(self._batch.failed)
        self._outputs = new_outputs(model, batch, points)
        self._memory, self._states = memory
        for state in self._states:
            state.batch, state.outputs = self._batch, self._outputs
        self._failures: list[Failure] = []
        self._times = CpuTimes(cpu_time=np.zeros(points), shared=np.zeros(points))
        self._unshared = simulating_time() - started

    @property
    def runs(self) -> int:
        """How many it will do, counted point by point from the first."""
        return self._batch.runs

    @property
    def cpu_time(self) -> np.ndarray:
        """By point. Those that shared an advance share its time in proportion to their events."""
        return self._times.cpu_time

    def advance(self) -> bool:
        """Simulate for a moment. True once it has finished. Pauses never change a path."""
        started, batch = simulating_time(), self._batch
        first = min([batch.next_run, *(s.run for s in self._states if s.active)])
        batch.effort, batch.budget = 0, self._budget
        outcome = self._algorithm.loop(self._memory, self._step)
        if outcome == FAILED:
            self._take_failure(next(s for s in self._states if s.failure))
        self._share_time(first // batch.realisations, simulating_time() - started)
        return outcome == FINISHED

    def stop_at(self, runs: int = 0) -> None:
        """Do only so many runs, or those that have begun if they are more."""
        self._batch.runs = min(self._batch.runs, max(self._batch.next_run, runs))

    def under_way(self) -> list[UnderWay]:
        tables = self._model.tables
        end, most = float(tables.times[-1]) or 1.0, tables.max_events
        running = {s.run: s for s in self._states if s.active}  # copies share a run
        return sorted(
            UnderWay(s.run, s.time, min(max(s.time / end, s.events / most), 1.0))
            for s in running.values()
        )

    def worth(self) -> float:
        """The runs that have ended, and the shares of those under way."""
        begun = min(self._batch.next_run, self.runs)
        return begun - sum(1 - run.share for run in self.under_way())

    def snapshot(self, label: str = "") -> bytes:
        failures = [astuple(failure) for failure in self._failures]
        return snapshot.save(self._roots(), self._subject(label), failures)

    def restore(self, data: bytes, label: str = "") -> bool:
        """Go on from a snapshot, if it is sound and of the same model, runs and label."""
        failures = snapshot.restore(self._roots(), self._subject(label), data)
        if failures is not None:
            self._failures = [Failure(*failure) for failure in failures]
        return failures is not None

    def result(self) -> BatchResult:
        """Only the first `runs` runs mean anything, and only they are in the sums."""
        warnings = explain_warnings(self._model, self._batch, self._outputs)
        cpu_time = float(self.cpu_time.sum())
        return collect(
            self._model,
            self._batch,
            self._outputs,
            self._failures,
            warnings,
            cpu_time,
            self._counts,
        )

    def release(self) -> Memory:
        """Its memory, for another batch, once it has finished."""
        for state in self._states:  # these are numbered within a batch
            state.replica = state.undo_point = 0
        return self._memory, self._states

    def _roots(self) -> list[Struct]:
        return [self._memory, *self._states, self._times]

    def _subject(self, label: str) -> str:
        model, batch = self._model, self._batch
        names = label, self._algorithm.name, batch.first_realisation, batch.realisations, self.runs
        inputs = batch.seed, batch.inputs, batch.rows
        return snapshot.digest(repr(names), model.tables, model.channels, model.values, *inputs)

    def _share_time(self, first: int, seconds: float) -> None:
        """Share out the time of an advance, which touched no point before the first."""
        times, each = self._times, self._batch.realisations
        stop = max(-(-min(self._batch.next_run, self.runs) // each), 1)
        first = min(first, stop - 1)
        seconds, self._unshared = seconds + self._unshared, 0.0
        if len(times.shared) == 1 or self._model.tables.paired:
            times.cpu_time[0] += seconds
            return
        effort = self._outputs.events.reshape(-1, each)[first:stop].sum(axis=1) + float(each)
        for state in (s for s in self._states if s.active):
            effort[state.point - first] += state.events
        fresh = np.maximum(effort - times.shared[first:stop], 1e-9)
        times.cpu_time[first:stop] += seconds * fresh / fresh.sum()
        times.shared[first:stop] = effort

    def _take_failure(self, s: State) -> None:
        """Report a failed realisation, and give up its point."""
        realisation = s.batch.first_realisation + s.run % s.batch.realisations
        self._failures.append(Failure(s.point, realisation, explain(self._model, s)))
        s.batch.failed[slice(None) if self._model.tables.paired else s.point] = 1
        s.active = s.failure = 0
