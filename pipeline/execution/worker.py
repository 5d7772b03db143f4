"""What a worker does: simulate for about a set time, then return the results and what is left.

The cost of a point is not known beforehand. So a task starts with a small batch, makes each next
one larger, and stops when its time is up. A batch that overruns starts no more runs. If those under
way are long, the batch is paused and returned, so that the task's other work can go elsewhere. A
task that has no other work continues for as long as it takes.
"""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult, Interrupted
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.execution.long_runs import Checkpointer
from thetasweep.pipeline.execution.reduce import reduced_values
from thetasweep.pipeline.store.backend import SCRATCH
from thetasweep.pipeline.units import (
    Outcome,
    Part,
    Paused,
    Piece,
    RowFailure,
    Span,
    without,
    without_rows,
)

if TYPE_CHECKING:
    from thetasweep.kernels.session import Session

CUT_AT, PAUSE_AT = 1.25, 2.0  # times a task's set time
OVERDUE = 1.25  # times a batch's age when it was due to be saved: short runs end by then, unsaved


def largest_batch(measured: int) -> int:
    """The most runs for a batch, after `measured` were timed. A few give only a rough cost."""
    return measured * (16 if measured < 16 else 128)


@dataclass(frozen=True)
class Portion:
    """A task's work in one block."""

    work: Span | Paused
    values: dict[str, np.ndarray]  # of each swept key, at each of the span's rows
    sampled: bool  # whether the rows are those of a table

    @property
    def span(self) -> Span:
        return self.work if isinstance(self.work, Span) else self.work.span

    def batch(self, context: RunContext, span: Span) -> Batch:
        rows = np.searchsorted(self.span.rows, span.rows)
        numbers, first = span.realisations, context.first_realisation
        assert context.run.seed is not None
        return Batch(
            context.run.seed,
            range(first + numbers.start, first + numbers.stop),
            {key: column[rows] for key, column in self.values.items()},
            span.rows if self.sampled else None,
            all_counts=bool(context.reduce),
        )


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
        self._began = time.perf_counter()

    def work_on(self, portion: Portion) -> Outcome:
        work, context, width = portion.work, self._context, self._simulator.width
        outcome = Outcome(left=[work] if isinstance(work, Span) else work.spans)
        # If an earlier try at this task was saved, it was as a single batch.
        is_whole = isinstance(work, Paused) or (
            work.runs == self._held and Checkpointer.has_checkpoint(context, work)
        )
        largest = 0
        while outcome.left and self._size >= width:
            if self._caller.interrupted():
                raise Interrupted
            span = portion.span if is_whole else outcome.left[0].split(self._size)[0]
            begun = work.session if is_whole and isinstance(work, Paused) else None
            session = begun or self._simulator.start(portion.batch(context, span))
            checkpointer = Checkpointer(context, self._caller, span, session, self._seconds)
            if is_whole:
                checkpointer.resume(work)
            # A batch's set-up is no part of the cost of a run, or small batches would stay small.
            began, before = time.perf_counter(), session.worth()
            has_finished = self._advance(session, checkpointer)
            outcome.left = without(outcome.left, span.head(session.runs))
            if has_finished:
                _collect(context, portion, span, session, outcome)
                outcome.spent = span.first if checkpointer.is_saved else None
            else:
                outcome.paused = checkpointer.pause(stays_here=self._is_inline)
            now, worth = time.perf_counter(), max(session.worth(), 1e-3)
            outcome.runs += int(worth)
            self._tried += int(worth)
            if worth >= largest or not has_finished:
                largest, outcome.cost = int(worth), (now - began) / max(worth - before, 1e-3)
            fitting = int((self._began + self._seconds - now) / max(outcome.cost, 1e-12))
            size = min(fitting, max(largest_batch(self._tried), width))
            self._size, is_whole = (size - size % width) * has_finished, False
        return outcome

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


def _collect(
    context: RunContext, portion: Portion, span: Span, session: Session, outcome: Outcome
) -> None:
    result = session.result()
    outcome.warnings |= result.warnings
    failures = [
        RowFailure(int(span.rows[f.point]), f.realisation - context.first_realisation, f.message)
        for f in result.failures
    ]
    failed = [failure.row for failure in failures]
    if failures:
        outcome.failures += failures
        outcome.left = without_rows(outcome.left, failed)
    for good in without_rows(span.head(session.runs), failed):
        rows: slice | np.ndarray = np.searchsorted(span.rows, good.rows)
        if not failures:  # a slice copies nothing
            first = int(np.searchsorted(span.rows, good.rows[0]))
            rows = slice(first, first + len(good.rows))
        pieces = [
            Piece(name, Span(good.block, good.rows, good.realisations[: values.shape[1]]), values)
            for name, values in _values(context, portion.batch(context, good), result, rows)
            if values.shape[1]
        ]
        if context.chunks:
            if any(map(context.chunks.may_cover, pieces)):
                _check_claim(context)
            pieces = [left for piece in pieces for left in context.chunks.write_whole(piece)]
        sums = {name: values[rows] for name, values in result.sums.items()}
        events = result.variables["events"][rows, : len(good.realisations)].sum(axis=1)
        outcome.parts.append(Part(good, pieces, sums, session.cpu_time[rows], events))


def _values(
    context: RunContext, batch: Batch, result: BatchResult, rows: slice | np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The values of each variable in `batch`, which is the first realisations of some `rows`."""
    varied = {context.varied[name]: values for name, values in result.varied.items()}
    everything = {**result.variables, **result.observables, **result.first_times, **varied}
    everything = {k: values[rows, : len(batch.realisations)] for k, values in everything.items()}
    if context.reduce:
        counts = everything.pop("counts")
        yield from reduced_values(context, batch, counts)
        if context.record.counts:
            kept = context.record.counts_realisations or batch.realisations.stop
            everything["counts"] = counts[:, : max(kept - batch.realisations.start, 0)]
    yield from everything.items()


def _check_claim(context: RunContext) -> None:
    """Raise if the run's lock cannot be seen: the worker has another disk, or the run is over."""
    if context.backend and context.backend.get(context.claim) is None:
        raise RunError(
            f"it cannot reach the store {context.backend.location}. Every worker needs the "
            "store at the same path, on a shared file system, or at an s3:// address"
        )
