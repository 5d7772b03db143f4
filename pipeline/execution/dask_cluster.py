"""Tasks on the workers of a Dask cluster."""

import asyncio
import contextlib
import sys
import time
import uuid
import weakref
from collections.abc import Coroutine
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

import cloudpickle
import distributed

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dashboard.as_source import AsFunction, as_call
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution import inventory
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.executors import Executor, Job, Listener, WorkerLost, ignore
from thetasweep.pipeline.observer import Workers
from thetasweep.pipeline.release import release

CONNECT_SECONDS = 10
CLOSE_SECONDS = 0.4
INVENTORY_SECONDS = 1.0  # between counts of the workers
INLINE_BYTES = 2**15  # a larger context is sent to the cluster once, and not with every task
DISCONNECTED = "lost the connection to the scheduler, or it cancelled a task"

_listeners: dict[str, Listener] = {}  # by the key of their task
_subscribed: weakref.WeakSet[distributed.Client] = weakref.WeakSet()
_given_up: weakref.WeakKeyDictionary[distributed.Client, str] = weakref.WeakKeyDictionary()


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


def give_up(client: distributed.Client, reason: str) -> None:
    """End a client's runs with an error, because no workers will come."""
    _given_up[client] = reason


def _entry(expected: str, topic: str, context: bytes, call: bytes) -> tuple[str, Any]:
    """Every task starts here. It is sent as text, so that any worker can say what it lacks."""
    import sys

    try:
        from thetasweep.pipeline.release import release

        found = f"thetasweep {release()} on Python {sys.version_info[0]}.{sys.version_info[1]}"
    except Exception as error:
        found = f"no working thetasweep ({error})"
    if found == expected:
        from thetasweep.pipeline.execution.dask_worker import work

        return work(topic, context, call)
    from distributed import get_worker

    return "unusable", f"worker {get_worker().address} has {found}, and this client has {expected}"


def _task_key(name: str) -> str:
    """Dask groups tasks by what comes before the first "-" of the key."""
    return f"{name.replace('-', '−')}-{uuid.uuid4().hex}"


def _on_report(event: Any) -> None:
    key, report = event[1]
    _listeners.get(key, ignore)(report)


class Cluster(Executor):
    """Submits tasks from the client's event loop, so that a slow answer delays no other."""

    local_slots = 0

    def __init__(self, client: distributed.Client) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise StudyError(f"client must be a blocking distributed.Client, not {client!r}")
        if client.status != "running":
            raise StudyError(f"the client is {client.status}")
        self._client, self._id, self._topic = client, uuid.uuid4().hex, f"thetasweep-{client.id}"
        if client not in _subscribed:
            _subscribed.add(client)
            client.subscribe_topic(self._topic, _on_report)
        self._submitted: set[Future] = set()
        self._answers: dict[str, asyncio.Future] = {}  # by key; cancelling one moves its task
        self._pickled: tuple[RunContext | None, bytes] = (None, b"")
        self._sent: tuple[bytes, distributed.Future] | None = None
        self._demand = (0.0, 0)
        self._set_workers(client.nthreads(), ())
        self._counted = time.monotonic()

    def workers(self) -> Workers:
        if reason := _given_up.get(self._client):
            raise RunError(reason)
        if self._client.status != "running":
            raise RunError("lost the connection to the scheduler")
        if time.monotonic() - self._counted > INVENTORY_SECONDS:
            self._counted = float("inf")  # until the answer comes
            self._on_loop(self._count())
        return self._workers

    def client(self) -> distributed.Client:
        return self._client

    def expect(self, seconds: float, tasks: int) -> None:
        self._demand = float(seconds), tasks

    def submit(
        self, name: str, job: Job, context: RunContext, listen: Listener = ignore, worker: str = ""
    ) -> Future:
        self.workers()
        call = cloudpickle.dumps(job)
        future = self._on_loop(self._result(name, self._pickle(context), call, listen, worker))
        self._submitted.add(future)
        future.add_done_callback(self._submitted.discard)
        return future

    def on_each_worker(self, job: Job, context: RunContext) -> list[Future]:
        silent = self._workers.silent
        threads = {w: n for w, n in self._client.nthreads().items() if w not in silent}
        self._set_workers(threads, silent)
        # A worker that leaves meanwhile passes its turn to another.
        workers = threads or [""]
        return [self.submit("thetasweep check", job, context, worker=w) for w in workers]

    def cancel(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            for future in self._submitted.copy():
                future.cancel()
            self._demand = (0.0, 0)
            self._on_loop(self._count()).result(CLOSE_SECONDS)

    def _pickle(self, context: RunContext) -> bytes:
        if self._pickled[0] is not context:
            try:
                self._pickled = context, cloudpickle.dumps(context)
            except Exception as error:
                raise StudyError(f"reduce cannot be sent to the workers: {error}") from error
        return self._pickled[1]

    def _on_loop(self, coroutine: Coroutine[Any, Any, Any]) -> Future:
        loop: Any = self._client.loop
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)
        except (AttributeError, RuntimeError):
            coroutine.close()
            raise RunError(DISCONNECTED) from None

    def _set_workers(self, threads: dict[str, int], silent: tuple[str, ...]) -> None:
        self._answering = list(threads)
        self._workers = Workers(sum(threads.values()), silent)

    async def _count(self) -> None:
        try:
            call = AsFunction(inventory.take_inventory), self._id, *self._demand
            threads, silent = await self._client.run_on_scheduler(*call, inventory.SILENT_SECONDS)
        except Exception:  # a scheduler may be set up to run no functions
            threads, silent = await self._client.nthreads(), {}
        finally:
            self._counted = time.monotonic()
        self._set_workers(threads, tuple(silent))
        held_up = {key for keys in silent.values() for key in keys}
        if self._sent and self._sent[1].key in held_up:  # which every task needs
            self._sent, held_up = None, set(self._answers)
        for key in held_up.intersection(self._answers):
            self._answers[key].cancel()

    async def _result(
        self, name: str, context: bytes, call: bytes, listen: Listener, worker: str
    ) -> Any:
        try:
            while (answer := await self._try(name, context, call, listen, worker)).cancelled():
                worker = ""
            status, value = answer.result()
        except distributed.KilledWorker:
            raise WorkerLost("its workers kept dying; they may be short of memory") from None
        except (CancelledError, OSError) as error:
            raise RunError(DISCONNECTED) from error
        if status == "unusable":
            raise RunError(value)
        if status == "raised":
            raise value
        return value

    async def _try(
        self, name: str, context: bytes, call: bytes, listen: Listener, worker: str
    ) -> asyncio.Future:
        if self._client.status != "running":
            raise RunError(DISCONNECTED)
        ours = f"thetasweep {release()} on Python {sys.version_info[0]}.{sys.version_info[1]}"
        key, task = _task_key(name), as_call(_entry, ours, self._topic, self._send(context), call)
        future = self._client.submit(*task, key=key, **self._where(worker))
        answer = self._answers[key] = asyncio.ensure_future(future)
        _listeners[key] = listen
        try:
            await asyncio.wait([answer])
            return answer
        finally:
            del self._answers[key]
            _listeners.pop(key, None)
            answer.cancel()
            future.release()

    def _send(self, context: bytes) -> Any:
        if len(context) <= INLINE_BYTES:
            return context
        if not self._sent or self._sent[0] is not context:
            # As a task's result, it is made again if the workers that hold it die.
            key = _task_key("thetasweep study")
            self._sent = context, self._client.submit(bytes, context, key=key, **self._where())
        return self._sent[1]

    def _where(self, worker: str = "") -> dict[str, Any]:
        preferred = [worker] if worker else self._answering if self._workers.silent else None
        return {"workers": preferred, "allow_other_workers": True} if preferred else {}
