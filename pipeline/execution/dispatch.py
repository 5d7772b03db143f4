"""The client's loop: keep the workers fed, and pass what they return to the results."""

from __future__ import annotations

import math
import queue
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent import futures
from typing import Any, Protocol

from thetasweep.models.errors import warn
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import PointFailure, RunError
from thetasweep.pipeline.execution import footprint
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.executors import Executor, WorkerLost
from thetasweep.pipeline.execution.planner import Planner
from thetasweep.pipeline.execution.worker import Task, check_store, prepare, run_task
from thetasweep.pipeline.grid import SAMPLE, point_values
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.units import Block, Outcome, Span

POLL = 0.1  # seconds between looks at the clock, the cluster and Ctrl-C
PATIENCE = 2.0  # seconds before a wait is explained
TASKS_FOR_EACH_SLOT = 2  # one running and one ready
MOST_NAMES = 2000  # a scheduler keeps statistics under each name of a task, for ever
MOST_LOSSES = 3  # of one block's tasks, each after Dask's own retries


class Results(Protocol):
    """Where outcomes go: memory or a store."""

    wanted: int  # runs that the run was asked for
    missing: int  # those of them that were not done at its start

    def work(self) -> Iterator[list[Span]]:
        """The missing work of each block that has some."""

    def add(self, block: Block, outcome: Outcome) -> None: ...

    def finish(self, block: Block) -> None:
        """No more will come for this block."""

    def checkpoint(self, final: bool = False) -> None:
        """Called often, and once at the end however the run ends."""


def prepare_workers(
    executor: Executor, schema: Schema, context: RunContext, progress: Progress
) -> int:
    """Check that every worker is fit, and return the simulator's width once one has compiled.

    A worker that joins later is checked by its first task.
    """
    footprint.check_run(schema, context, executor.local_slots)
    while not executor.slots():
        progress.note_once("Waiting for workers.")
        time.sleep(POLL)
    wait_for(executor, executor.on_each_worker(check_store, context), progress)
    started = executor.on_each_worker(prepare, context) or [
        executor.submit("prepare", prepare, context)
    ]
    note = "Preparing the kernel. This is slow only the first time."
    return wait_for(executor, started, progress, note, futures.FIRST_COMPLETED)[0]


def wait_for(
    executor: Executor,
    tasks: list[futures.Future],
    progress: Progress,
    note: str = "",
    until: str = futures.FIRST_EXCEPTION,
) -> list[Any]:
    """The results of some tasks. The note is shown if they are slow."""
    began = time.monotonic()
    try:
        while True:
            done, pending = futures.wait(tasks, POLL, until)
            results = [task.result() for task in done]
            if not pending or (results and until == futures.FIRST_COMPLETED):
                return results
            if not executor.slots():
                progress.note_once("Waiting for workers.")
            elif note and time.monotonic() - began > PATIENCE:
                progress.note_once(note)
    except BaseException as error:
        executor.cancel()
        if isinstance(error, WorkerLost):
            raise RunError(f"a task could not run: {error}") from None
        raise


def drive(
    schema: Schema,
    context: RunContext,
    width: int,
    executor: Executor,
    results: Results,
    progress: Progress,
) -> list[PointFailure]:
    """Do the missing work, and return the points that failed.

    The loop has a thread of its own, so that Ctrl-C cannot land between two steps of a write.
    """
    most = footprint.task_runs(schema)
    planner = Planner(results.work(), results.missing, width, most, schema.ledger_bytes)
    at_once = footprint.tasks_at_once(schema, context, executor.local_slots, progress.note_once)
    loop = _Loop(schema, context, executor, results, planner, progress, at_once)
    ended: futures.Future = futures.Future()

    def run() -> None:
        try:
            ended.set_result(loop.run())
        except BaseException as error:
            ended.set_exception(error)

    with progress.bar(results.wanted, results.wanted - results.missing):
        threading.Thread(target=run, name="thetasweep-driver", daemon=True).start()
        try:
            while not futures.wait([ended], POLL).done:
                pass
        finally:
            loop.stop.set()
            futures.wait([ended])
    for message in loop.warnings.values():
        warn(message)
    return ended.result()


class _Loop:
    def __init__(
        self,
        schema: Schema,
        context: RunContext,
        executor: Executor,
        results: Results,
        planner: Planner,
        progress: Progress,
        at_once: int | None,
    ) -> None:
        self.stop = threading.Event()
        self.warnings: dict[str, str] = {}
        self._at_once = at_once
        self._schema, self._context, self._executor = schema, context, executor
        self._results, self._planner, self._progress = results, planner, progress
        self._running: dict[futures.Future, Span] = {}
        self._returned: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
        self._failures: dict[tuple[tuple[int, ...], int], PointFailure] = {}
        self._losses: Counter[Block] = Counter()

    def run(self) -> list[PointFailure]:
        try:
            while self._planner.runs_left and not self.stop.is_set():
                self._submit()
                self._receive()
                self._results.checkpoint()
        finally:
            if self._running:
                self._executor.cancel()
            self._results.checkpoint(final=True)
        return [self._failures[key] for key in sorted(self._failures)]

    def _submit(self) -> None:
        slots = min(self._executor.slots(), self._at_once or sys.maxsize)
        if not slots:
            self._progress.note_once("Waiting for workers.")
        while len(self._running) < (self._at_once or TASKS_FOR_EACH_SLOT * slots):
            taken = self._planner.take(slots)
            if taken is None:
                return
            span, first_runs = taken
            sweep = self._schema.study.sweep
            values = point_values(sweep, span)
            seconds = self._planner.task_seconds(slots)
            task = Task(span, values, SAMPLE in sweep, first_runs, seconds)
            future = self._executor.submit(self._name(span), run_task, self._context, task)
            self._running[future] = span
            future.add_done_callback(self._returned.put)

    def _receive(self) -> None:
        try:
            future = self._returned.get(timeout=POLL)
        except queue.Empty:
            self._progress.advance(0)
            return
        span = self._running.pop(future)
        try:
            outcome = future.result()
        except WorkerLost as error:
            self._losses[span.block] += 1
            if self._losses[span.block] >= MOST_LOSSES:
                raise RunError(f"{self._name(span)}: {error}") from None
            outcome = Outcome(left=[span])
        self._results.add(span.block, outcome)
        self._note_failures(span.block, outcome)
        self.warnings |= outcome.warnings
        self._progress.advance(sum(part.span.runs for part in outcome.parts))
        if self._planner.settle(span, outcome):
            self._results.finish(span.block)

    def _note_failures(self, block: Block, outcome: Outcome) -> None:
        for failure in outcome.failures:
            point = self._schema.point(block.place, failure.row)
            realisation = self._context.first_realisation + failure.realisation
            earlier = self._failures.get((block.place, failure.row))
            if earlier is None or realisation < earlier.realisation:
                report = PointFailure(point, realisation, failure.message)
                self._failures[block.place, failure.row] = report

    def _name(self, span: Span) -> str:
        """What the dashboard shows: the study and the place in its grid."""
        study = self._schema.study
        axes = ((key, values) for key, values in study.sweep.items() if isinstance(values, tuple))
        labels = (
            f"{self._schema.labels[key]}={values[index]:g}"
            for (key, values), index in zip(axes, span.block.place, strict=True)
        )
        title = " ".join(re.findall(r"\w+", study.title))[:24].strip() or "study"
        places = math.prod(len(v) for v in study.sweep.values() if isinstance(v, tuple))
        return " ".join([title, *labels]) if places <= MOST_NAMES else title
