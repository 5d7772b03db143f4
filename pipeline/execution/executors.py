"""Where tasks run. This module has local threads; dask_cluster.py has Dask's workers."""

from __future__ import annotations

import functools
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from thetasweep.kernels.batch import Interrupted
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.execution.context import RunContext


class WorkerLost(Exception):
    """The workers that were given a task kept dying."""


class Executor(Protocol):
    local_slots: int  # how many of its tasks share this machine's memory

    def slots(self) -> int:
        """How many tasks can run at once just now. Raises RunError if none ever will again."""

    def submit(
        self, name: str, function: Callable[..., Any], context: RunContext, *arguments: Any
    ) -> Future:
        """Start `function(context, interrupted, *arguments)`."""

    def on_each_worker(self, function: Callable[..., Any], context: RunContext) -> list[Future]:
        """Start `function(context, interrupted)` once in each worker process that is there now."""

    def cancel(self) -> None:
        """Stop every task that has been submitted. More may be submitted afterwards."""


def worker_count(workers: int | None) -> int:
    """What the user asked for, or else the cores that this process may use."""
    if workers is None:
        return CPU_COUNT
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise StudyError(f"workers must be a whole number, 1 or more, not {workers!r}")
    return int(workers)


def delayed(name: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """A call as a Dask task. Dask groups tasks by what comes before the first "-" of the key."""
    key = f"{name.replace('-', '−')}-{uuid.uuid4().hex}"
    return dask.delayed(function, name="batch")(*arguments, dask_key_name=key)


class Threads:
    """Threads of this process. They are daemons, so that Ctrl-C never waits for a compiler."""

    def __init__(self, workers: int | None = None) -> None:
        self.local_slots = worker_count(workers)
        self._turn = threading.Semaphore(self.local_slots)
        self._cancelled = threading.Event()
        self._threads: list[threading.Thread] = []

    def slots(self) -> int:
        return self.local_slots

    def submit(
        self, name: str, function: Callable[..., Any], context: RunContext, *arguments: Any
    ) -> Future:
        future: Future = Future()
        interrupted = self._cancelled.is_set
        task = delayed(name, functools.partial(function, context, interrupted, *arguments))

        def work() -> None:
            with self._turn:
                try:
                    if interrupted():
                        raise Interrupted
                    future.set_result(task.compute(scheduler="synchronous", callbacks=()))
                except BaseException as error:
                    future.set_exception(error)

        thread = threading.Thread(target=work, name=name, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        return future

    def on_each_worker(self, function: Callable[..., Any], context: RunContext) -> list[Future]:
        return [self.submit("thetasweep check", function, context)]

    def cancel(self) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()
        deadline = time.monotonic() + 0.5
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))


class Deferred:
    """An executor that is made at its first use, so that a run with no work starts no cluster."""

    def __init__(self, make: Callable[[], Executor], local_slots: int = 0) -> None:
        self._made = functools.cache(make)
        self.local_slots = local_slots

    def slots(self) -> int:
        return self._made().slots()

    def submit(
        self, name: str, function: Callable[..., Any], context: RunContext, *arguments: Any
    ) -> Future:
        return self._made().submit(name, function, context, *arguments)

    def on_each_worker(self, function: Callable[..., Any], context: RunContext) -> list[Future]:
        return self._made().on_each_worker(function, context)

    def cancel(self) -> None:
        self._made().cancel()
