"""The part of a task that is particular to a Dask worker."""

import functools
from typing import Any

import cloudpickle
import distributed

from thetasweep.kernels.batch import Interrupted
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import Caller

_unpickled = functools.lru_cache(maxsize=4)(cloudpickle.loads)  # a run's tasks share a context


def work(topic: str, context: bytes, call: bytes) -> tuple[str, Any]:
    """Run a task on a worker. Errors are returned, not raised, so that no traceback is logged."""
    worker = distributed.get_worker()
    key = worker.get_current_task()

    def interrupted() -> bool:
        # The scheduler cancels the tasks of a client that has gone, too.
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status.name.startswith("clos")

    try:
        caller = Caller(interrupted, lambda report: worker.log_event(topic, [key, report]))
        return "done", cloudpickle.loads(call)(_unpickled(context), caller)
    except (RunError, OSError, ImportError, MemoryError) as error:
        return "unusable", f"worker {worker.address}: {str(error) or type(error).__name__}"
    except StudyError as error:
        return "raised", error
    except Interrupted:
        raise distributed.Reschedule from None  # a worker that retires is no loss
