"""Choose where a run's tasks go."""

import contextlib
from collections.abc import Iterator
from typing import Any

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.execution.executors import Executor, Threads, deferred


@contextlib.contextmanager
def executor_for(
    workers: int | None = None, client: Any = None, scheduler: str | None = None
) -> Iterator[Executor]:
    """The executor that the arguments of `run` ask for."""
    options = {"workers": workers, "client": client, "scheduler": scheduler}
    if len(given := [name for name, value in options.items() if value is not None]) > 1:
        raise StudyError(f"give {' or '.join(given)}, but only one of them")
    if client is None and scheduler is None:
        yield Threads(workers)
        return
    from thetasweep.pipeline.execution.dask_cluster import Cluster, close, connect

    if client is not None:
        yield Cluster(client)
        return
    with contextlib.ExitStack() as stack:

        def connected() -> Executor:
            own = connect(str(scheduler))
            stack.callback(close, own)
            return Cluster(own)

        yield deferred(connected)
