"""The client's loop: submit tasks as workers become free, and pass on what they return."""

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
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from thetasweep.models.errors import warn
from thetasweep.pipeline.dashboard.reporter import Reporter
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import PointFailure, RunError, name_point
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.execution.executors import Executor, WorkerLost, ignore, in_thread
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


@dataclass
class Dispatch:
    schema: Schema
    context: RunContext
    executor: Executor
    results: Results
    progress: Progress

    def __post_init__(self) -> None:
        self._grid = self.results.grid
        self._stop = threading.Event()
        self._warnings: dict[str, str] = {}
        self._workers: Workers | None = None
        self._running: dict[RunKey, list[Work]] = {}  # each task's work, by its first run
        self._inbox: queue.SimpleQueue[tuple[list[Work], Any]] = queue.SimpleQueue()
        self._stages = {paused.first: paused.stage for paused in self.results.paused}
        self._saved: dict[RunKey, float] = {}  # the worth of each long batch's last checkpoint
        self._failures: dict[tuple[tuple[int, ...], int], PointFailure] = {}
        self._losses: dict[Block, Counter[RunKey]] = {}

    def run(self, width: int) -> list[PointFailure]:
        """Do the missing work, and return the points that failed."""
        schema, context, results = self.schema, self.context, self.results
        wanted, earlier, progress = results.wanted, results.earlier, self.progress
        runs, slots = int(wanted.sum()) - int(earlier.sum()), self.executor.local_slots
        most, blocks = memory.task_runs(schema), memory.task_blocks(schema)
        self._planner = Planner(results.work(), runs, width, most, schema.ledger_bytes, blocks)
        self._at_once = memory.tasks_at_once(schema, context, slots, progress.note_once)
        client, backend = self.executor.client(), context.backend
        overview = Overview(schema, self._grid, wanted, earlier, self._stages, backend, client)
        self._observers = progress.begin(int(wanted.sum()), int(earlier.sum()))
        if client:
            self._observers.append(Reporter(context.chunks, progress.remark))
        with contextlib.ExitStack() as stack:
            for observer in self._observers:
                observer.begin(overview)
                stack.push(functools.partial(_end, observer))
            if not (backend or client) and memory.is_quick_to_start(schema):
                self._begin_inline()
            if self._planner.runs_left:
                self._loop_in_thread()
        for message in self._warnings.values():
            warn(message)
        return [self._failures[key] for key in sorted(self._failures)]

    def _begin_inline(self) -> None:
        """Work briefly in the caller's thread: a tiny run ends before another could start."""
        planner, end = self._planner, time.perf_counter() + INLINE_SECONDS
        caller = Caller(interrupted=lambda: False, report=ignore)
        while (seconds := end - time.perf_counter()) > 0 and (works := planner.take(slots=1)):
            portions = list(map(self._portion, works))
            task = Task(portions, planner.first_batch(), seconds, is_inline=True)
            self._take_outcomes(works, run_task(self.context, caller, task))

    def _loop_in_thread(self) -> None:
        """The loop has a thread of its own, so that Ctrl-C cannot interrupt a write halfway."""
        _, ended = in_thread("thetasweep-dispatch", self._loop)
        try:
            while not futures.wait([ended], POLL).done:
                pass
        finally:
            self._stop.set()
            futures.wait([ended])
        ended.result()

    def _loop(self) -> None:
        try:
            while self._planner.runs_left and not self._stop.is_set():
                self._submit(self._slots())
                self._receive()
                self.results.flush()
                self.progress.tick()
                for observer in self._observers:
                    observer.tick()
        finally:
            self.executor.cancel()
            self.results.flush(final=True)

    def _slots(self) -> int:
        """How many tasks may run. Never 0: an adaptive cluster starts no worker until one waits."""
        self.executor.expect(*self._planner.remaining())
        if (workers := self.executor.workers()) != self._workers:
            self._workers = workers
            if not workers.slots:
                self.progress.note_once("Waiting for workers.")
            for address in workers.silent:
                self.progress.note_once(f"Worker {address} is silent. Others will do its work.")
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
            name, job = self._name(works[0]), functools.partial(run_task, task=task)
            self.executor.submit(name, job, self.context, post).add_done_callback(post)

    def _portion(self, work: Work) -> Portion:
        span = work if isinstance(work, Span) else work.span
        values = self._grid.values(self.schema.study.sweep, span)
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
        self.results.add(block, outcome)
        self._warnings |= outcome.warnings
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
            self.results.finish(block)

    def _goes_on(self, block: Block) -> bool:
        if not (found := self.results.decide(block)):
            return False
        (decision, spans), index = found, self._grid.index(*block)
        change = decision.expected - int(self.results.wanted[index])
        self.results.wanted[index] = decision.expected
        for observer in self._observers:
            observer.decision(block, decision, change)
        if decision.obstacle and spans:
            point = self.schema.point(self._grid.grid_index(*block), block.first_row)
            self.progress.remark(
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
            realisation = self.context.first_realisation + failure.realisation
            earlier = self._failures.get((index, failure.row))
            if earlier is None or realisation < earlier.realisation:
                point = self.schema.point(index, failure.row)
                report = PointFailure(point, realisation, failure.message)
                self._failures[index, failure.row] = report
                for observer in self._observers:
                    observer.failure(report)

    def _name(self, work: Work) -> str:
        """What the dashboard shows: the study, and where in its grid the task begins."""
        study = self.schema.study
        title = " ".join(re.findall(r"\w+", study.title))[:24].strip() or "study"
        axes = {key: values for key, values in study.sweep.items() if isinstance(values, tuple)}
        if math.prod(map(len, axes.values())) > MOST_NAMES:
            return title
        index = self._grid.grid_index(work.block.place, work.first.row)
        labels = (
            f"{self.schema.labels[key]}={values[at]:g}"
            for (key, values), at in zip(axes.items(), index, strict=True)
        )
        return " ".join([title, *labels])


def _end(observer: Observer, kind: Any, error: BaseException | None, traceback: Any) -> None:
    observer.end(error)
