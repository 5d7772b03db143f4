"""Tasks on the workers of a Dask cluster."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import hashlib
import threading
import time
import uuid
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

import cloudpickle
import distributed

import thetasweep
from thetasweep.kernels.batch import Interrupted
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.executors import WorkerLost, delayed

CONNECT_SECONDS = 10
CLOSE_SECONDS = 0.4
CENSUS_SECONDS = 1.0  # between counts of the workers
INLINE_BYTES = 2**15  # a larger context is sent to the cluster once, and not with every task


def connect(address: str) -> distributed.Client:
    """A client for a scheduler's address, or for the file that it wrote with --scheduler-file."""
    where = {"scheduler_file" if address.endswith(".json") else "address": address}
    if "scheduler_file" in where and not Path(address).is_file():
        raise StudyError(f"there is no scheduler file {address}")
    try:
        return distributed.Client(timeout=CONNECT_SECONDS, set_as_default=False, **where)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def close(resource: Any) -> None:
    """Close a client or a local cluster, without holding up Ctrl-C for a scheduler that is gone."""
    with contextlib.suppress(Exception):
        resource.close(timeout=CLOSE_SECONDS)


def release() -> str:
    """The version, and a digest of the code that decides the results.

    Two installs from different commits can share a version number.
    """
    return f"{thetasweep.__version__} (code {_code_digest()})"


@functools.cache
def _code_digest() -> str:
    from thetasweep import kernels, models, pipeline

    digest = hashlib.sha256()
    for package in (models, kernels, pipeline):
        for file in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def _portable_entry() -> Callable[..., tuple[str, Any]]:
    """The function that every task starts in.

    It is nested so that it travels by value: it runs, and can say what is wrong, on a worker with
    another thetasweep or none. The scheduler needs no thetasweep at all.
    """

    def entry(expected: str, context: bytes, call: bytes) -> tuple[str, Any]:
        try:
            from thetasweep.pipeline.execution import dask_cluster

            found = f"thetasweep {dask_cluster.release()}"
        except Exception as error:
            found = f"no working thetasweep ({error})"
        if found == f"thetasweep {expected}":
            return dask_cluster.work(context, call)
        from distributed import get_worker

        address = get_worker().address
        return "unfit", f"worker {address} has {found}, and this client has thetasweep {expected}"

    return entry


def work(context: bytes, call: bytes) -> tuple[str, Any]:
    """Run a task on a worker. Faults travel as values, so that no worker logs a traceback."""
    worker = distributed.get_worker()
    key = worker.get_current_task()

    def interrupted() -> bool:
        # The scheduler cancels the tasks of a client that has gone, too.
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status.name.startswith("clos")

    try:
        function, arguments = cloudpickle.loads(call)
        return "done", function(_unpickled(context), interrupted, *arguments)
    except (RunError, OSError, ImportError, MemoryError) as error:
        return "unfit", f"worker {worker.address}: {str(error) or type(error).__name__}"
    except StudyError as error:
        return "raised", error
    except Interrupted:
        return "stopped", None


@functools.lru_cache(maxsize=4)
def _unpickled(context: bytes) -> RunContext:
    return cloudpickle.loads(context)


class Cluster:
    local_slots = 0

    def __init__(self, client: distributed.Client) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise StudyError(f"client must be a blocking distributed.Client, not {client!r}")
        if client.status != "running":
            raise StudyError(f"the client is {client.status}")
        self.client = client
        self._entry = _portable_entry()
        self._futures: set[distributed.Future] = set()
        self._lock = threading.Lock()
        self._context: tuple[RunContext | None, Any] = (None, None)
        self._slots, self._counted = sum(client.nthreads().values()), time.monotonic()

    def slots(self) -> int:
        if self.client.status != "running":
            raise RunError("lost the connection to the scheduler")
        if time.monotonic() - self._counted > CENSUS_SECONDS:
            self._counted = float("inf")  # until the answer comes
            self._on_loop(self._count())
        return self._slots

    def submit(
        self, name: str, function: Callable[..., Any], context: RunContext, *arguments: Any
    ) -> Future:
        return self._submit(name, function, context, arguments)

    def on_each_worker(self, function: Callable[..., Any], context: RunContext) -> list[Future]:
        # A worker that leaves meanwhile passes its turn to another.
        return [
            self._submit(
                "thetasweep check", function, context, (), workers=[w], allow_other_workers=True
            )
            for w in self.client.nthreads()
        ]

    def cancel(self) -> None:
        with self._lock:
            futures, self._futures = self._futures, set()
        for future in futures:
            future.release()

    def _submit(
        self,
        name: str,
        function: Callable[..., Any],
        context: RunContext,
        arguments: tuple,
        **options: Any,
    ) -> Future:
        self.slots()
        call = cloudpickle.dumps((function, arguments))
        task = delayed(name, self._entry, release(), self._sent(context), call)
        future = self.client.compute(task, optimize_graph=False, **options)
        with self._lock:
            self._futures.add(future)
        return self._on_loop(self._result(future))

    def _sent(self, context: RunContext) -> Any:
        if self._context[0] is not context:
            try:
                data = cloudpickle.dumps(context)
            except Exception as error:
                raise StudyError(f"reduce cannot be sent to the workers: {error}") from error
            # As a task's result, it is made again if the workers that hold it die.
            large = len(data) > INLINE_BYTES
            key = f"thetasweep study-{uuid.uuid4().hex}"
            self._context = context, self.client.submit(bytes, data, key=key) if large else data
        return self._context[1]

    def _on_loop(self, coroutine: Coroutine[Any, Any, Any]) -> Future:
        """Waiting on the client's own loop lets one slow answer hold up no other."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    async def _count(self) -> None:
        try:
            self._slots = sum((await self.client.nthreads()).values())
        finally:
            self._counted = time.monotonic()

    async def _result(self, future: distributed.Future) -> Any:
        try:
            status, value = await future
        except distributed.KilledWorker:
            raise WorkerLost("its workers kept dying; they may be short of memory") from None
        except (CancelledError, OSError) as error:
            raise RunError(
                "lost the connection to the scheduler, or it cancelled a task"
            ) from error
        finally:
            with self._lock:
                self._futures.discard(future)
            future.release()
        if status == "unfit":
            raise RunError(value)
        if status == "stopped":
            raise WorkerLost("its workers kept shutting down")
        if status == "raised":
            raise value
        return value
