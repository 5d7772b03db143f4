"""Choose an algorithm for a model, compile what it needs, and run batches on it."""

from __future__ import annotations

import copy
import functools
import math
import threading
from collections.abc import Callable, Mapping

import numpy as np

from thetasweep.kernels.algorithms import ALGORITHMS
from thetasweep.kernels.algorithms.algorithm import Memory
from thetasweep.kernels.algorithms.coupled import why_uncoupled
from thetasweep.kernels.batch import Batch, BatchResult, Interrupted
from thetasweep.kernels.lowering.assemble import lower
from thetasweep.kernels.lowering.states import make_room_for_delays
from thetasweep.kernels.native.jit import link
from thetasweep.kernels.population.copies import population_bytes
from thetasweep.kernels.session import Session
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.model import Model

BUDGET = 2_000_000  # the effort of one call of a kernel: some tens of milliseconds
_SPARE_BYTES = 2**20


class Simulator:
    """Runs batches of one model. `swept` names what each batch's `points` hold."""

    def __init__(
        self,
        model: Model,
        run: Run,
        record: Record,
        swept: tuple[str, ...] = (),
        paired: bool = False,
    ) -> None:
        """If `paired`, each batch has two points, whose runs are coupled where they can be."""
        self._model = lowered = lower(model, run, record, swept)
        self.why_uncoupled = why_uncoupled(lowered) if paired else ""
        lowered.tables.paired = paired and not self.why_uncoupled
        self._step = 0
        self.algorithm = next(a for a in ALGORITHMS if run.method in a.methods and a.fits(lowered))
        self.width = 1 if record.population else self.algorithm.width  # a replica fills the lanes
        self._spare: list[Memory] = []  # small ones, for the next batches
        self._numbers: Mapping[str, float] = {}
        self._compiling = threading.Lock()

    def with_numbers(self, numbers: Mapping[str, float]) -> Simulator:
        """For other values of plain numbers among the parameters, which is quicker than a new one.

        The model must be well mixed and have no start from a store, as those read them too.
        """
        if numbers == self._numbers:
            return self
        changed = copy.copy(self)
        changed._model, changed._numbers = self._model.with_numbers(numbers), numbers
        changed._spare = []
        return changed

    @property
    def is_compiled(self) -> bool:
        return bool(self._step)

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache on disk."""
        with self._compiling:  # or each of a worker's threads would do it in turn
            if not self._step:
                link(self.algorithm.loop)
                self._step = link(self.algorithm.step(self._model))

    @functools.cached_property
    def state_bytes(self) -> float:
        """The memory that a batch takes while it runs, beside the tables and its outputs.

        It is read off a real state. That costs nothing, as zeros take no memory until written to.
        """
        try:
            memory = self._allocate()
        except MemoryError:
            return math.inf
        first, *others = memory[1]
        own = {name: part for name, part in first.parts().items() if isinstance(part, np.ndarray)}
        each = sum(array.nbytes for array in own.values())
        unfilled = own["pending"].nbytes * 7 // 8 if "pending" in own else 0  # few of them fill it
        size = each + len(others) * (each - unfilled) - self.algorithm.untouched_bytes(self._model)
        if size <= _SPARE_BYTES:
            self._spare.append(memory)
        return size + population_bytes(self._model.tables)

    def start(self, batch: Batch) -> Session:
        """Any number of threads may have a session at once."""
        self.compile()
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = self._allocate()
        return Session(self._model, self.algorithm, memory, self._step, BUDGET, batch)

    def simulate(self, batch: Batch, interrupted: Callable[[], bool] | None = None) -> BatchResult:
        """Run a batch to its end."""
        session = self.start(batch)
        while not (interrupted and interrupted()):
            if session.advance():
                if self.state_bytes <= _SPARE_BYTES and len(self._spare) < 2:
                    self._spare.append(session.release())
                return session.result()
        raise Interrupted

    def _allocate(self) -> Memory:
        memory = self.algorithm.allocate(self._model)
        make_room_for_delays(self._model, memory[1])
        return memory
