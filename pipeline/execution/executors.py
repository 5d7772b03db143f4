"""Where tasks run. This module has local threads; dask_cluster.py has Dask's workers."""

import functools
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, cast

from dask.system import CPU_COUNT

from thetasweep.kernels.batch import Interrupted
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.observer import Workers


class WorkerLost(Exception):
    """The workers that were given a task kept dying."""


Job = Callable[[RunContext, Caller], Any]
Listener = Callable[[Any], None]


def ignore(report: Any) -> None:
    """The listener of a task whose progress does not matter."""


class Executor(ABC):
    """Runs tasks. The methods that have a body suit a single process."""

    local_slots: int  # how many of its tasks share this machine's memory

    @abstractmethod
    def workers(self) -> Workers:
        """Those that there are now. Raises RunError if there never will be any again."""

    def client(self) -> Any:
        """The `distributed.Client`, if there is one."""
        return None

    def expect(self, seconds: float, tasks: int) -> None:
        """Say how much work is left, and how many tasks could share it, so a cluster may adapt."""
        return

    @abstractmethod
    def submit(self, name: str, job: Job, context: RunContext, listen: Listener = ignore) -> Future:
        """Start a job. `listen` is given what it reports."""

    def on_each_worker(self, job: Job, context: RunContext) -> list[Future]:
        """Start a job once in each worker process, or in the first to come."""
        return [self.submit("thetasweep check", job, context)]

    @abstractmethod
    def cancel(self) -> None:
        """Stop every task that has been submitted. More may be submitted afterwards."""


def worker_count(workers: int | None) -> int:
    """What the user asked for, or else the cores that this process may use."""
    if workers is None:
        return CPU_COUNT
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise StudyError(f"workers must be a whole number, 1 or more, not {workers!r}")
    return int(workers)


def in_thread(name: str, call: Callable[[], Any]) -> tuple[threading.Thread, Future]:
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    return thread, future


class Threads(Executor):
    """Threads of this process. They are daemons, so that Ctrl-C never waits for a compiler."""

    def __init__(self, workers: int | None = None) -> None:
        self.local_slots = worker_count(workers)
        self._turn = threading.Semaphore(self.local_slots)
        self._cancelled = threading.Event()
        self._threads: list[threading.Thread] = []

    def workers(self) -> Workers:
        return Workers(self.local_slots)

    def submit(self, name: str, job: Job, context: RunContext, listen: Listener = ignore) -> Future:
        caller = Caller(self._cancelled.is_set, listen)

        def work() -> Any:
            with self._turn:
                if caller.interrupted():
                    raise Interrupted
                return job(context, caller)

        thread, future = in_thread(name, work)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        return future

    def cancel(self) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()
        deadline = time.monotonic() + 0.5
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))


def deferred(make: Callable[[], Executor], local_slots: int = 0) -> Executor:
    """An executor that is made at its first use, so that a run with no work starts no cluster."""
    return cast(Executor, _Deferred(functools.cache(make), local_slots))


@dataclass
class _Deferred:
    made: Callable[[], Executor]
    local_slots: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.made(), name)
