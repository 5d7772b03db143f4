"""Before the work: finding workers, and checking that they are fit for it."""

from __future__ import annotations

import math
import time
from concurrent import futures
from typing import Any

from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.executors import Executor, WorkerLost
from thetasweep.pipeline.execution.worker import check_store, prepare
from thetasweep.pipeline.progress import Progress

POLL = 0.1  # seconds between looks at the clock, the cluster and Ctrl-C
PATIENCE = 2.0  # seconds before a wait is explained
GRACE = 3.0  # seconds for which the first worker to answer waits for the others


def prepare_workers(
    executor: Executor, schema: Schema, context: RunContext, progress: Progress
) -> int:
    """Check that the workers are fit, and return the simulator's width once one has compiled.

    A worker that is slow to answer, or joins later, is checked by its first task.
    """
    memory.check_run(schema, context, executor.local_slots)
    if executor.local_slots and not context.backend and context.uncompiled().is_compiled:
        return context.uncompiled().width
    is_moot = executor.local_slots and not context.backend
    checks = [] if is_moot else executor.on_each_worker(check_store, context)
    if late := len(checks) - len(wait_for(executor, checks, progress, grace=GRACE)):
        progress.note(f"Starting without {late} of {len(checks)} workers, which did not answer.")
    note = "Compiling the model. This is slow only the first time."
    return wait_for(executor, executor.on_each_worker(prepare, context), progress, note)[0]


def wait_for(
    executor: Executor,
    tasks: list[futures.Future],
    progress: Progress,
    note: str = "",
    grace: float = 0.0,
) -> list[Any]:
    """The results of the tasks that end within `grace` of the first. The note explains a wait."""
    began, deadline, pending = time.monotonic(), math.inf, set(tasks)
    results: list[Any] = []
    try:
        while pending and time.monotonic() < deadline:
            done, pending = futures.wait(pending, POLL, futures.FIRST_COMPLETED)
            results += [task.result() for task in done]
            if results:
                deadline = min(deadline, time.monotonic() + grace)
            elif not executor.workers().slots:
                progress.note_once("Waiting for workers.")
                began = time.monotonic()
            elif note and time.monotonic() - began > PATIENCE:
                progress.note_once(note)
    except BaseException as error:
        executor.cancel()
        if isinstance(error, WorkerLost):
            raise RunError(f"a task could not run: {error}") from None
        raise
    return results
