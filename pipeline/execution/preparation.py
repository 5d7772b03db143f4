"""Before the work: finding workers, and checking that they can do it."""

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

POLL = 0.1  # seconds between checks of the clock, the cluster and Ctrl-C
NOTE_SECONDS = 2.0  # seconds before a wait is explained
LATE_SECONDS = 3.0  # for which the other workers are awaited, once one has answered


def prepare_workers(
    executor: Executor, schema: Schema, context: RunContext, progress: Progress
) -> int:
    """Check the workers, and return the simulator's width once one of them has compiled it.

    A worker that is slow to answer, or joins later, is checked by its first task.
    """
    memory.check_run(schema, context, executor.local_slots)
    if executor.local_slots and not context.backend and context.uncompiled().is_compiled:
        return context.uncompiled().width
    needs_no_check = executor.local_slots and not context.backend
    checks = [] if needs_no_check else executor.on_each_worker(check_store, context)
    if late := len(checks) - len(wait_for(executor, checks, progress, late=LATE_SECONDS)):
        progress.note(f"Starting without {late} of {len(checks)} workers, which did not answer.")
    note = "Compiling the model. This is slow only the first time."
    return wait_for(executor, executor.on_each_worker(prepare, context), progress, note)[0]


def wait_for(
    executor: Executor,
    tasks: list[futures.Future],
    progress: Progress,
    note: str = "",
    late: float = 0.0,
) -> list[Any]:
    """Results of the tasks that end within `late` seconds of the first. `note` explains a wait."""
    began, deadline, pending = time.monotonic(), math.inf, set(tasks)
    results: list[Any] = []
    try:
        while pending and time.monotonic() < deadline:
            done, pending = futures.wait(pending, POLL, futures.FIRST_COMPLETED)
            results += [task.result() for task in done]
            if results:
                deadline = min(deadline, time.monotonic() + late)
            elif not executor.workers().slots:
                progress.note_once("Waiting for workers.")
                began = time.monotonic()
            elif note and time.monotonic() - began > NOTE_SECONDS:
                progress.note_once(note)
    except BaseException as error:
        executor.cancel()
        if isinstance(error, WorkerLost):
            raise RunError(f"a task could not run: {error}") from None
        raise
    return results
