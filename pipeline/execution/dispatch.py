"""The client's loop: submit tasks as workers become free, and pass on what they return."""

from __future__ import annotations

import contextlib
import functools
import math
import queue
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any, Protocol

import numpy as np

from thetasweep.models.errors import warn
from thetasweep.pipeline.dashboard.reporter import Reporter
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import PointFailure, RunError, name_point
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.execution.executors import Executor, WorkerLost
from thetasweep.pipeline.execution.planner import Planner, Work
from thetasweep.pipeline.execution.preparation import POLL
from thetasweep.pipeline.execution.unit import Portion
from thetasweep.pipeline.execution.worker import Task, run_task
from thetasweep.pipeline.observer import Observer, Overview, Workers
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.stopping import Decision
from thetasweep.pipeline.units import Block, Grid, Outcome, Paused, RunKey, Span, Stage

INLINE_SECONDS = 0.01  # for which a run in memory works in the caller's thread
TASKS_FOR_EACH_SLOT = 2  # one running and one ready
MOST_NAMES = 2000  # a scheduler keeps statistics under each name of a task, for ever
MOST_LOSSES = 3  # of the same task with no progress in its block, each after Dask's own retries


class Results(Protocol):
    """Where outcomes go: memory or a store."""

    grid: Grid
    wanted: np.ndarray  # the realisations that the run was asked for, by point
    earlier: np.ndarray  # those of them that were done at its start
    paused: list[Paused]  # batches among the rest that have a checkpoint

    def work(self) -> Iterator[Sequence[Work]]:
        """The missing work of each block that has some."""

    def add(self, block: Block, outcome: Outcome) -> None: ...

    def decide(self, block: Block) -> tuple[Decision, list[Span]] | None:
        """A block's work is done. In a run to a precision: how it stands, and what is next."""

    def finish(self, block: Block) -> None:
        """No more will come for this block."""

    def flush(self, final: bool = False) -> None:
        """Called often, and once at the end however the run ends."""


def drive(
    schema: Schema,
    context: RunContext,
    width: int,
    executor: Executor,
    results: Results,
    progress: Progress,
) -> list[PointFailure]:
    """Do the missing work, and return the points that failed."""
    wanted, earlier = int(results.wanted.sum()), int(results.earlier.sum())
    most, blocks = memory.task_runs(schema), memory.task_blocks(schema)
    planner = Planner(results.work(), wanted - earlier, width, most, schema.ledger_bytes, blocks)
    at_once = memory.tasks_at_once(schema, context, executor.local_slots, progress.note_once)
    stages = {paused.first: paused.stage for paused in results.paused}
    client, backend = executor.client(), context.backend
    overview = Overview(
        schema, results.grid, results.wanted, results.earlier, stages, backend, client
    )
    observers = progress.begin(wanted, earlier)
    if overview.client:
        observers.append(Reporter(context.chunks, progress.remark))
    with contextlib.ExitStack() as stack:
        for observer in observers:
            observer.begin(overview)
            stack.push(functools.partial(_end, observer))
        loop = _Loop(overview, context, executor, results, planner, progress, observers, at_once)
        if not (context.backend or overview.client) and memory.is_quick_to_start(schema):
            loop.begin_inline()
        if planner.runs_left:
            _run_in_thread(loop)
    for message in loop.warnings.values():
        warn(message)
    return loop.failures()


def _end(observer: Observer, kind: Any, error: BaseException | None, traceback: Any) -> None:
    observer.end(error)


def _run_in_thread(loop: _Loop) -> None:
    """Run the loop in a thread of its own, so that Ctrl-C cannot interrupt a write halfway."""
    ended: futures.Future[None] = futures.Future()

    def run() -> None:
        try:
            loop.run()
            ended.set_result(None)
        except BaseException as error:
            ended.set_exception(error)

    threading.Thread(target=run, name="thetasweep-dispatch", daemon=True).start()
    try:
        while not futures.wait([ended], POLL).done:
            pass
    finally:
        loop.stop.set()
        futures.wait([ended])
    ended.result()


class _Loop:
    def __init__(
        self,
        overview: Overview,
        context: RunContext,
        executor: Executor,
        results: Results,
        planner: Planner,
        progress: Progress,
        observers: list[Observer],
        at_once: int | None,
    ) -> None:
        self.stop = threading.Event()
        self.warnings: dict[str, str] = {}
        self._at_once, self._grid, self._observers = at_once, results.grid, observers
        self._schema, self._context, self._executor = overview.schema, context, executor
        self._results, self._planner, self._progress = results, planner, progress
        self._workers: Workers | None = None
        self._running: dict[RunKey, list[Work]] = {}  # each task's work, by its first run
        self._inbox: queue.SimpleQueue[tuple[list[Work], Any]] = queue.SimpleQueue()
        self._stages = overview.stages
        self._saved: dict[RunKey, float] = {}  # the worth of each long batch's last checkpoint
        self._failures: dict[tuple[tuple[int, ...], int], PointFailure] = {}
        self._losses: dict[Block, Counter[RunKey]] = {}

    def begin_inline(self) -> None:
        """Work briefly in the caller's thread: a tiny run ends before another could start."""
        planner, end = self._planner, time.perf_counter() + INLINE_SECONDS
        caller = Caller(interrupted=lambda: False, report=lambda report: None)
        while (seconds := end - time.perf_counter()) > 0 and (works := planner.take(slots=1)):
            portions = list(map(self._portion, works))
            task = Task(portions, planner.first_batch(), seconds, is_inline=True)
            self._take_outcomes(works, run_task(self._context, caller, task))

    def run(self) -> None:
        try:
            while self._planner.runs_left and not self.stop.is_set():
                self._submit(self._slots())
                self._receive()
                self._results.flush()
                self._progress.tick()
                for observer in self._observers:
                    observer.tick()
        finally:
            self._executor.cancel()
            self._results.flush(final=True)

    def failures(self) -> list[PointFailure]:
        return [self._failures[key] for key in sorted(self._failures)]

    def _slots(self) -> int:
        """How many tasks may run. Never 0: an adaptive cluster starts no worker until one waits."""
        self._executor.expect(*self._planner.remaining())
        if (workers := self._executor.workers()) != self._workers:
            self._workers = workers
            if not workers.slots:
                self._progress.note_once("Waiting for workers.")
            for address in workers.silent:
                self._progress.note_once(f"Worker {address} is silent. Others will do its work.")
            for observer in self._observers:
                observer.workers(workers)
        return min(max(workers.slots, 1), self._at_once or sys.maxsize)

    def _submit(self, slots: int) -> None:
        planner = self._planner
        while len(self._running) < (self._at_once or TASKS_FOR_EACH_SLOT * slots):
            if not (works := planner.take(slots)):
                return
            portions = list(map(self._portion, works))
            task = Task(portions, planner.first_batch(), planner.task_seconds(slots))
            self._running[works[0].first] = works
            post = functools.partial(self._post, works)
            name = self._name(works[0])
            future = self._executor.submit(name, run_task, self._context, task, listener=post)
            future.add_done_callback(post)

    def _portion(self, work: Work) -> Portion:
        span = work if isinstance(work, Span) else work.span
        values = self._grid.values(self._schema.study.sweep, span)
        return Portion(work, values, self._grid.is_sampled)

    def _post(self, works: list[Work], message: Any) -> None:
        self._inbox.put((works, message))

    def _receive(self) -> None:
        try:
            works, message = self._inbox.get(timeout=POLL)
        except queue.Empty:
            return
        first = works[0].first
        if not isinstance(message, futures.Future):
            if self._running.get(first) is works:  # a report may come after its task's end
                self._take_report(first, Stage.from_plain(message[0]), message[1])
            return
        del self._running[first]
        try:
            outcomes = message.result()
        except WorkerLost as error:
            outcomes = self._lose(works, error)
        self._take_outcomes(works, outcomes)

    def _take_outcomes(self, works: list[Work], outcomes: list[Outcome]) -> None:
        """Take them in reverse, because unfinished work goes to the front of the queue."""
        for work, outcome in reversed(list(zip(works, outcomes, strict=True))):
            self._take_outcome(work, outcome)

    def _take_report(self, first: RunKey, stage: Stage, saved: float) -> None:
        if saved > self._saved.get(first, 0):
            self._saved[first] = saved
            self._losses.get(first.block, Counter()).pop(first, None)
        self._stages[first] = stage

    def _lose(self, works: list[Work], error: WorkerLost) -> list[Outcome]:
        first = works[0].first
        losses = self._losses.setdefault(first.block, Counter())
        losses[first] += 1
        if losses[first] >= MOST_LOSSES:
            raise RunError(f"{self._name(works[0])}: {error}") from None
        return list(map(self._undone, works))

    def _undone(self, work: Work) -> Outcome:
        if isinstance(work, Paused):
            return Outcome(paused=work)
        if stage := self._stages.get(work.first):  # it may have a checkpoint, so it is kept whole
            return Outcome(paused=Paused(work, work.runs, stage))
        return Outcome(left=[work])

    def _take_outcome(self, work: Work, outcome: Outcome) -> None:
        block = work.block
        self._results.add(block, outcome)
        self.warnings |= outcome.warnings
        if outcome.parts or outcome.failures:
            self._losses.pop(block, None)
            self._saved.pop(work.first, None)
        for observer in self._observers:
            observer.outcome(block, outcome)
        self._stages.pop(work.first, None)
        if outcome.paused:
            self._stages[outcome.paused.first] = outcome.paused.stage
        self._note_failures(block, outcome)
        if self._planner.settle(work, outcome) and not self._goes_on(block):
            self._results.finish(block)

    def _goes_on(self, block: Block) -> bool:
        if not (found := self._results.decide(block)):
            return False
        (decision, spans), index = found, self._grid.index(*block)
        change = decision.expected - int(self._results.wanted[index])
        self._results.wanted[index] = decision.expected
        for observer in self._observers:
            observer.decision(block, decision, change)
        if decision.obstacle and spans:
            point = self._schema.point(self._grid.grid_index(*block), block.first_row)
            self._progress.remark(
                f"{name_point(point) or 'The study'} cannot be precise, and runs to its limit: "
                f"the observable {decision.obstacle}.",
                subject=decision.obstacle,
            )
        if spans:
            self._planner.extend(spans)
        return bool(spans)

    def _note_failures(self, block: Block, outcome: Outcome) -> None:
        for failure in outcome.failures:
            index = self._grid.grid_index(block.place, failure.row)
            realisation = self._context.first_realisation + failure.realisation
            earlier = self._failures.get((index, failure.row))
            if earlier is None or realisation < earlier.realisation:
                point = self._schema.point(index, failure.row)
                report = PointFailure(point, realisation, failure.message)
                self._failures[index, failure.row] = report
                for observer in self._observers:
                    observer.failure(report)

    def _name(self, work: Work) -> str:
        """What the dashboard shows: the study, and where in its grid the task begins."""
        study = self._schema.study
        title = " ".join(re.findall(r"\w+", study.title))[:24].strip() or "study"
        axes = {key: values for key, values in study.sweep.items() if isinstance(values, tuple)}
        if math.prod(map(len, axes.values())) > MOST_NAMES:
            return title
        index = self._grid.grid_index(work.block.place, work.first.row)
        labels = (
            f"{self._schema.labels[key]}={values[at]:g}"
            for (key, values), at in zip(axes.items(), index, strict=True)
        )
        return " ".join([title, *labels])
