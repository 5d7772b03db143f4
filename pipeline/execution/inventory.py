"""The worker inventory: a regular call to the scheduler, which counts the workers.

The call also says how much work is left. An adaptive cluster sizes itself by the tasks that exist,
but a run submits only two short ones for each slot. So the scheduler's target is raised to what
Dask's own rule would give for all of the run's work.
"""

from typing import Any

SILENT_SECONDS = 15.0  # without a heartbeat, while other workers send theirs


def take_inventory(
    run: str, seconds: float, tasks: int, silent_seconds: float, dask_scheduler: Any
) -> Any:
    """The threads of each worker that answers, and the task keys of each that does not."""
    import math
    import time

    import dask
    from dask.utils import parse_timedelta

    scheduler = dask_scheduler
    if not hasattr(scheduler, "thetasweep_demands"):
        demands = scheduler.thetasweep_demands = {}
        own_target = scheduler.adaptive_target

        def adaptive_target(target_duration: Any = None) -> int:
            target, now = own_target(target_duration), time.monotonic()
            for lapsed in [key for key, demand in demands.items() if demand[2] < now]:
                del demands[lapsed]
            default = dask.config.get("distributed.adaptive.target-duration")
            duration = parse_timedelta(target_duration or default)
            slots = sum(min(work / duration, most) for work, most, _ in demands.values())
            workers_a_slot = len(scheduler.workers) / max(scheduler.total_nthreads, 1)
            return max(target, math.ceil(slots * workers_a_slot))

        scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = adaptive_target
    scheduler.thetasweep_demands.pop(run, None)
    if seconds:  # it lapses, in case the client is killed
        scheduler.thetasweep_demands[run] = seconds, tasks, time.monotonic() + 30

    workers = scheduler.workers.values()
    # Heartbeats grow further apart in a large cluster.
    since = max((w.last_seen for w in workers), default=0) - silent_seconds - len(workers) / 50
    threads = {w.address: w.nthreads for w in workers if w.last_seen >= since}
    silent = [w for w in workers if w.address not in threads]
    return threads, {w.address: [t.key for t in (*w.processing, *w.has_what)] for w in silent}
