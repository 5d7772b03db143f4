"""Choose an algorithm for a model, compile what it needs, and run batches on it."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable

from thetasweep.kernels.algorithms import ALGORITHMS
from thetasweep.kernels.batch import Batch, BatchResult, Interrupted
from thetasweep.kernels.lowering.assemble import LoweredModel
from thetasweep.kernels.native.jit import link
from thetasweep.kernels.session import Session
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
        self._compiling = threading.Lock()

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache on disk."""
        with self._compiling:  # or each of a worker's threads would do it in turn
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
        spare = (
            sum(s.pending.nbytes for s in states[1:] if s.pending is not None) * 7 // 8
        )  # few fill it
        untouched = self.algorithm.untouched_bytes(self._model) + spare
        return sum(a.nbytes for a in own.values()) - untouched

    def start(self, batch: Batch) -> Session:
        """Any number of threads may have a session at once."""
        self.compile()
        return Session(
            self._model, self._record, self._swept, self.algorithm, self._step, BUDGET, batch
        )

    def simulate(self, batch: Batch, interrupted: Callable[[], bool] | None = None) -> BatchResult:
        """Run a batch to its end."""
        session = self.start(batch)
        while not (interrupted and interrupted()):
            if session.advance():
                return session.result()
        raise Interrupted
