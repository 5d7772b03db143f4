"""Choose an algorithm for a model, compile what it needs, and run batches on it."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

from thetasweep.kernels.algorithms import ALGORITHMS
from thetasweep.kernels.batch import Batch, BatchResult, Failure, Interrupted
from thetasweep.kernels.core.state import FAILED, FINISHED, PAUSED, State
from thetasweep.kernels.explain import explain, explain_rounding
from thetasweep.kernels.lowering.assemble import LoweredModel
from thetasweep.kernels.lowering.buffers import collect, new_batch_state, new_outputs
from thetasweep.kernels.native.jit import link
from thetasweep.models.model import Model
from thetasweep.models.study import Record, Run

BUDGET = 2_000_000  # the effort of one call of a kernel: some tens of milliseconds


class Simulator:
    """Runs batches of one model. `swept` names what each batch's `points` hold."""

    def __init__(self, model: Model, run: Run, record: Record, swept: tuple[str, ...] = ()) -> None:
        self._model = lowered = LoweredModel(model, run, record, swept)
        self._record, self._swept, self._step = record, swept, 0
        self.algorithm = next(a for a in ALGORITHMS if run.method in a.methods and a.fits(lowered))
        self.width = self.algorithm.width

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache on disk."""
        if not self._step:
            link(self.algorithm.loop, self._model.tables)
            self._step = link(self.algorithm.step(self._model), self._model.tables)

    @functools.cached_property
    def state_bytes(self) -> float:
        """The memory that a batch takes while it runs, beside the tables and its outputs.

        It is read off a real state. That costs nothing, as zeros take no memory until written to.
        """
        try:
            _, states = self.algorithm.allocate(self._model)
        except MemoryError:
            return math.inf
        shared = self._model.tables.arrays()
        own = {at: a for state in states for at, a in state.arrays().items() if at not in shared}
        return sum(a.nbytes for a in own.values()) - self.algorithm.untouched_bytes(self._model)

    def simulate(self, batch: Batch, interrupted: Callable[[], bool] | None = None) -> BatchResult:
        """Run a batch. Any number of threads may do so at once."""
        self.compile()
        started = time.thread_time()
        model, record = self._model, self._record
        progress = new_batch_state(model, self._swept, batch)
        outputs = new_outputs(model, record, batch, len(progress.failed))
        memory, states = self.algorithm.allocate(model)
        for state in states:
            state.batch, state.outputs = progress, outputs
        failures: list[Failure] = []
        outcome = PAUSED
        while outcome != FINISHED:
            if interrupted and interrupted():
                raise Interrupted
            progress.effort, progress.budget = 0, BUDGET
            outcome = self.algorithm.loop(memory, self._step)
            if outcome == FAILED:
                failures.append(self._take_failure(next(s for s in states if s.failure)))
        warnings, cpu_time = explain_rounding(model, progress), time.thread_time() - started
        counts = record.counts or batch.all_counts
        return collect(model, record, progress, outputs, failures, warnings, cpu_time, counts)

    def _take_failure(self, s: State) -> Failure:
        """Report a failed realisation, and give up its point."""
        realisation = s.batch.first_realisation + s.run % s.batch.realisations
        failure = Failure(s.point, realisation, explain(self._model, s))
        s.batch.failed[s.point] = 1
        s.active = s.failure = 0
        return failure
