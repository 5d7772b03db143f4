"""What a worker does: simulate for about a set time, then return the results and what is left.

The cost of a point is not known beforehand. So a task starts with a small batch, makes each next
one larger, and stops when its time is up. A batch that overruns starts no more runs. If those under
way are long, the batch is paused and returned, so that the task's other work can go elsewhere. A
task that has no other work continues for as long as it takes.
"""

from __future__ import annotations

import functools
import math
import time
import uuid
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from thetasweep.kernels.batch import Interrupted
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.execution.long_runs import Checkpointer
from thetasweep.pipeline.execution.unit import Portion, simulate
from thetasweep.pipeline.store.backend import SCRATCH
from thetasweep.pipeline.units import Outcome, Part, Paused, Span, without, without_rows

if TYPE_CHECKING:
    from thetasweep.kernels.session import Session

CUT_AT, PAUSE_AT = 1.25, 2.0  # times a task's set time
OVERDUE = 1.25  # times a batch's age when it was due to be saved: short runs end by then, unsaved


def largest_batch(measured: int) -> int:
    """The most runs for a batch, after `measured` were timed. A few give only a rough cost."""
    return measured * (16 if measured < 16 else 128)


@dataclass(frozen=True)
class Task:
    portions: list[Portion]
    first_runs: int  # the size of the first batch
    seconds: float
    # It runs in the caller's thread, so it pauses even a batch that is all that it holds.
    is_inline: bool = False


def prepare(context: RunContext, caller: Caller) -> int:
    """Compile, and return the simulator's width: how many runs it can do in the time of one."""
    return context.simulator().width


def check_store(context: RunContext, caller: Caller) -> None:
    if context.backend:
        _check_claim(context)
        trial = f"{SCRATCH}/{uuid.uuid4().hex}"
        context.backend.put(trial, b"")  # the store may be read-only here
        context.backend.delete(trial)


def run_task(context: RunContext, caller: Caller, task: Task) -> list[Outcome]:
    """An outcome for each portion."""
    _check_claim(context)
    runner = _TaskRunner(context, caller, task)
    return [runner.work_on(portion) for portion in task.portions]


class _TaskRunner:
    def __init__(self, context: RunContext, caller: Caller, task: Task) -> None:
        self._context, self._caller, self._seconds = context, caller, task.seconds
        self._simulator = context.simulator()
        self._held = sum(portion.work.runs for portion in task.portions)
        self._size = max(task.first_runs, self._simulator.width)  # of the next batch
        self._is_inline, self._tried = task.is_inline, 0
        self._began = self._batch_began = time.perf_counter()
        self._worth = (0.0, 0.0)  # of the last batch, at its start and its end
        self._largest = 0  # of the batches of the portion in hand

    def work_on(self, portion: Portion) -> Outcome:
        work = portion.work
        outcome = Outcome(left=[work] if isinstance(work, Span) else work.spans)
        # If an earlier try at this task was saved, it was as a single batch.
        is_whole = isinstance(work, Paused) or (
            work.runs == self._held and Checkpointer.has_checkpoint(self._context, work)
        )
        self._largest = 0
        while outcome.left and self._size >= self._simulator.width:
            if self._caller.interrupted():
                raise Interrupted
            batch = portion if is_whole else portion.only(outcome.left[0].split(self._size)[0])
            advance = functools.partial(self._run_batch, batch, is_whole, outcome)
            found = simulate(self._context, batch, advance)
            outcome.parts += map(self._stored, found.parts)
            outcome.warnings |= found.warnings
            if found.failures:
                outcome.failures += found.failures
                outcome.left = without_rows(outcome.left, [f.row for f in found.failures])
            self._measure(outcome)
            is_whole = False
        return outcome

    def _run_batch(
        self, batch: Portion, is_whole: bool, outcome: Outcome, session: Session
    ) -> bool:
        """Advance a batch, and note in the outcome what is left. False if it was paused."""
        span = batch.span
        checkpointer = Checkpointer(self._context, self._caller, span, session, self._seconds)
        if is_whole:
            checkpointer.resume(batch.work)
        # A batch's set-up is no part of the cost of a run, or small batches would stay small.
        self._batch_began, before = time.perf_counter(), session.worth()
        has_finished = self._advance(session, checkpointer)
        self._worth = before, max(session.worth(), 1e-3)
        outcome.left = without(outcome.left, span.head(session.runs))
        if has_finished:
            outcome.spent = span.first if checkpointer.is_saved else None
        else:
            outcome.paused = checkpointer.pause(stays_here=self._is_inline)
        return has_finished

    def _measure(self, outcome: Outcome) -> None:
        """Note the last batch's cost, and size the next by it."""
        now, (before, worth), width = time.perf_counter(), self._worth, self._simulator.width
        outcome.runs += int(worth)
        self._tried += int(worth)
        if worth >= self._largest or outcome.paused:
            self._largest = int(worth)
            outcome.cost = (now - self._batch_began) / max(worth - before, 1e-3)
        fitting = int((self._began + self._seconds - now) / max(outcome.cost, 1e-12))
        size = min(fitting, max(largest_batch(self._tried), width))
        self._size = 0 if outcome.paused else size - size % width

    def _stored(self, part: Part) -> Part:
        """Write the chunks that a part covers, and return the rest of it."""
        if not (chunks := self._context.chunks):
            return part
        if any(map(chunks.may_cover, part.pieces)):
            _check_claim(self._context)
        return replace(part, pieces=[left for p in part.pieces for left in chunks.write_whole(p)])

    def _advance(self, session: Session, checkpointer: Checkpointer) -> bool:
        """Advance a batch to its end, unless it has to be paused."""
        began, overdue = time.perf_counter(), math.inf
        while not session.advance():
            now = time.perf_counter()
            age = (now - self._began) / self._seconds
            must_stop, is_due = self._caller.interrupted(), checkpointer.is_due()
            if not (must_stop or is_due or age > CUT_AT):
                continue
            session.stop_at()
            if is_due:
                overdue = min(overdue, began + OVERDUE * (now - began))
            if session.runs == self._held and not self._is_inline:
                checkpointer.save_and_report(must_stop)
            elif not must_stop and (now > overdue or age > PAUSE_AT):
                return False
            if must_stop:
                raise Interrupted
        return True


def _check_claim(context: RunContext) -> None:
    """Raise if the run's lock cannot be seen: the worker has another disk, or the run is over."""
    if context.backend and context.backend.get(context.claim) is None:
        raise RunError(
            f"it cannot reach the store {context.backend.location}. Every worker needs the "
            "store at the same path, on a shared file system, or at an s3:// address"
        )
