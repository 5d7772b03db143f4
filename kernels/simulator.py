"""Choose an algorithm for a model, compile what it needs, and run batches on it."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

from thetasweep.kernels.algorithms.direct import lanes
from thetasweep.kernels.algorithms.direct.codegen import fits_lanes, write_step
from thetasweep.kernels.algorithms.leaping import step as leaping
from thetasweep.kernels.algorithms.thinning import step as thinning
from thetasweep.kernels.batch import Batch, BatchResult, Failure, Interrupted
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.state import State, Work
from thetasweep.kernels.explain import explain
from thetasweep.kernels.lowering import buffers as memory
from thetasweep.kernels.lowering.assemble import Assembled
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.kernels.process import lifecycle
from thetasweep.models.model import Model
from thetasweep.models.study import Record, Run

BUDGET = 2_000_000  # the effort of one call of a kernel: some tens of milliseconds


class Simulator:
    """Runs batches of one model. `swept` names what each batch's `points` hold."""

    def __init__(self, model: Model, run: Run, record: Record, swept: tuple[str, ...] = ()) -> None:
        self._model, self._record, self._swept = Assembled(model, run, record, swept), record, swept
        if run.method == "tau":
            self.algorithm = "leaping"
        else:
            self.algorithm = "lanes" if fits_lanes(self._model) else "thinning"
        self._model.tables.fill(in_lanes=self.algorithm == "lanes", leaps=run.method == "tau")
        self.width = WIDTH if self.algorithm == "lanes" else 1
        self._step, self._slots = 0, list[int]()

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache on disk."""
        if self._step:
            return
        tables = self._model.tables
        if self.algorithm == "lanes":
            source, self._slots = write_step(self._model)
            jit.link(lanes.run_lanes, tables)
            self._step = jit.link(jit.generated(source), tables)
        else:
            step = leaping.step if self.algorithm == "leaping" else thinning.step
            jit.link(lifecycle.run_in_turn, tables)
            self._step = jit.link(step, tables)

    @functools.cached_property
    def state_bytes(self) -> float:
        """The memory that a batch takes while it runs, beside the tables and its outputs.

        It is read off a real state. That costs nothing, as zeros take no memory until written to.
        """
        try:
            states, _ = self._open(Work())
        except MemoryError:
            return math.inf
        return memory.expected_bytes(self._model, states)

    def simulate(self, batch: Batch, interrupted: Callable[[], bool] | None = None) -> BatchResult:
        """Run a batch. Any number of threads may do so at once."""
        self.compile()
        started = time.thread_time()
        model, record = self._model, self._record
        work = memory.new_work(model, record, self._swept, batch)
        states, resume = self._open(work)
        failures: list[Failure] = []
        outcome = st.PAUSED
        while outcome != st.FINISHED:
            if interrupted and interrupted():
                raise Interrupted
            work.effort, work.budget = 0, BUDGET
            outcome = resume()
            if outcome == st.FAILED:
                failures.append(self._take_failure(next(s for s in states if s.failure)))
        cpu_time = time.thread_time() - started
        return memory.collect(
            model, record, work, failures, cpu_time, record.counts or batch.all_counts
        )

    def _open(self, work: Work) -> tuple[list[State], Callable[[], int]]:
        """The states that will do the work, and the call that takes them through one budget."""
        if self.algorithm == "lanes":
            states = [memory.new_state(self._model) for _ in range(WIDTH)]
            for state in states:
                state.work = work
            vectors = memory.new_lanes(self._model, states, self._step, self._slots)
            return states, lambda: lanes.run_lanes(vectors)
        only = memory.new_serial_state(self._model, leaps=self.algorithm == "leaping")
        only.work = work
        return [only], lambda: lifecycle.run_in_turn(only, self._step)

    def _take_failure(self, s: State) -> Failure:
        """Report a failed realisation, and give up its point."""
        realisation = s.work.first_realisation + s.job % s.work.realisations
        failure = Failure(s.point, realisation, explain(self._model, s))
        s.work.failed[s.point] = 1
        s.active = s.failure = 0
        return failure
