"""Choose an algorithm for a model, compile what it needs, and run batches on it."""

from __future__ import annotations

import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

from thetasweep.kernels import (
    blocks,
    bounds,
    bytecode,
    conditions,
    draws,
    dwell,
    interpreter,
    intervals,
    jit,
    lanes,
    leaping,
    lifecycle,
    list_trials,
    memory,
    particles,
    rates,
    reach,
    recording,
    slack,
    start,
    sums,
    thinning,
    tree_trials,
    watch,
)
from thetasweep.kernels import state as st
from thetasweep.kernels.batch import Batch, BatchResult, Failure, Interrupted
from thetasweep.kernels.failures import explain
from thetasweep.kernels.lanes_source import fits_lanes, write_step
from thetasweep.kernels.state import State, Work
from thetasweep.kernels.tables import Assembled
from thetasweep.kernels.vectors import WIDTH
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
        self._model.tables.in_lanes = self.algorithm == "lanes"
        self.width = WIDTH if self.algorithm == "lanes" else 1
        self._step, self._slots = 0, list[int]()

    def _modules(self) -> list[ModuleType]:
        """The modules whose routines this model can reach."""
        tables, assembler = self._model.tables, self._model.assembler
        serial, leaps = self.algorithm != "lanes", self.algorithm == "leaping"
        drawn = any(instruction[0] >= bytecode.POISSON for instruction in assembler.code)
        needs: dict[ModuleType, Any] = {
            draws: leaps or drawn or (tables.species_table[:, st.TOTAL] != st.NONE).any(),
            conditions: tables.watches,
            sums: len(tables.sums),
            dwell: len(tables.dwellers),
            lanes: not serial,
            **dict.fromkeys((blocks, bounds, slack, particles, tree_trials, thinning), serial),
            list_trials: tables.hop_channels,
            intervals: leaps or (serial and (tables.reactions[:, st.LAW_AT] == st.NONE).any()),
            leaping: leaps,
            reach: leaps,
        }
        core = [interpreter, rates, start, watch, recording, lifecycle]
        return core + [module for module, needed in needs.items() if needed]

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache on disk."""
        if self._step:
            return
        jit.load(*self._modules())
        if self.algorithm == "lanes":
            source, self._slots = write_step(self._model)
            self._step = jit.load_generated(source)
        else:
            step: Any = leaping.step if self.algorithm == "leaping" else thinning.step
            self._step = step.compile()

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
