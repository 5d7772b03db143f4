"""The real planner and the real tasks on a large cluster, in pretend time."""

import heapq
import itertools
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from thetasweep.pipeline.execution import long_runs, unit, worker
from thetasweep.pipeline.execution.context import Caller
from thetasweep.pipeline.execution.dispatch import TASKS_FOR_EACH_SLOT
from thetasweep.pipeline.execution.planner import Planner
from thetasweep.pipeline.units import Block, Grid, Span

PROCESSES, THREADS, SECONDS = 8, 32, 180  # the last is each slot's share of the work
CLIENT_SECONDS = 0.01  # for each task
CALLER = Caller(lambda: False, lambda report: None)


class Clock:
    now = 0.0

    def perf_counter(self):
        return self.now


class Session:
    """Each advance does one run, and moves the clock by its cost."""

    def __init__(self, clock, batch):
        self._clock, self._costs = clock, np.repeat(batch.points["cost"], len(batch.realisations))
        self._done, self.runs = 0, len(self._costs)

    def advance(self):
        if self._done < self.runs:
            self._clock.now += self._costs[self._done]
            self._done += 1
            return False
        return True

    def stop_at(self, runs=0):
        self.runs = min(self.runs, max(self._done, runs))

    def result(self):
        return SimpleNamespace(failures=[], warnings={})

    def worth(self):
        return self._done

    def under_way(self):
        return []

    def snapshot(self, label=""):
        return b"%d" % self._done

    def restore(self, data, label=""):
        self._done = int(data)


@pytest.fixture
def clock(monkeypatch):
    made = Clock()
    monkeypatch.setattr(worker, "time", made)
    monkeypatch.setattr(long_runs, "time", made)
    monkeypatch.setattr(unit, "without_rows", lambda spans, rows: [])  # no arrays are made
    return made


def stored_context(clock):
    simulator = SimpleNamespace(width=1, state_bytes=0, start=lambda batch: Session(clock, batch))
    return SimpleNamespace(
        simulator=lambda: simulator,
        needs_counts=False,
        uncompiled=lambda: simulator,
        checkpoints=SimpleNamespace(owner="", label=lambda name: None, save=lambda paused: None),
        checkpoint_seconds=None,
        run=SimpleNamespace(seed=1),
        first_realisation=0,
        reduce=None,
        backend=None,
    )


def simulate(clock, costs, block_rows):
    """The share of the time for which the slots are busy, and all the tasks' outcomes."""
    slots, context = PROCESSES * THREADS, stored_context(clock)
    each = round(slots * SECONDS / costs.sum())
    grid = Grid(("cost",), costs.shape, 0 if block_rows > 1 else None, block_rows)
    blocks = (
        [Span(block, block.first_row + np.arange(grid.rows_in(block)), range(each))]
        for block in grid.blocks()
    )
    planner = Planner(blocks, len(costs) * each, width=1, most=10**6, most_blocks=64)
    queues, held = [deque() for _ in range(PROCESSES)], np.zeros(PROCESSES, int)
    running, ended, numbers, now, client = [], [], itertools.count(), 0.0, 0.0

    def portion(work):
        span = work if isinstance(work, Span) else work.span
        found = costs[grid.index(span.block.place, span.rows)]
        return unit.Portion(work, {"cost": np.atleast_1d(found)}, False)

    while planner.runs_left:
        while held.sum() < TASKS_FOR_EACH_SLOT * slots and (works := planner.take(slots)):
            sizes = planner.first_batch(), planner.task_seconds(slots)
            task = worker.Task([*map(portion, works)], *sizes)
            client = max(client, now) + CLIENT_SECONDS
            queues[held.argmin()].append((client, task))
            held[held.argmin()] += 1
        for process, queue in enumerate(queues):
            while queue and held[process] - len(queue) < THREADS:
                sent, task = queue.popleft()
                clock.now = max(sent, now)
                outcomes = worker.run_task(context, CALLER, task)
                heapq.heappush(running, (clock.now, next(numbers), process, task, outcomes))
        now, _, process, task, outcomes = heapq.heappop(running)
        held[process] -= 1
        ended += outcomes
        for done, outcome in zip(task.portions[::-1], outcomes[::-1], strict=True):
            planner.settle(done.work, outcome)
    return costs.sum() * each / (slots * now), ended


RISING = np.geomspace(0.1, 1, 10_000)


@pytest.mark.parametrize(
    ("costs", "block_rows"),
    [
        pytest.param(np.random.default_rng(1).permutation(RISING), 128, id="random"),
        pytest.param(RISING, 128, id="rising", marks=pytest.mark.long),
        pytest.param(RISING[::-1], 128, id="falling", marks=pytest.mark.long),
        pytest.param(np.geomspace(0.1, 1, 24), 1, id="few"),
    ],
)
def test_many_slots_are_kept_busy_to_the_end_and_short_runs_are_not_paused(
    clock, costs, block_rows
):
    busy, outcomes = simulate(clock, costs, block_rows)
    assert 0.95 < busy < 1
    assert not any(outcome.paused for outcome in outcomes)


def test_a_long_run_is_handed_back_soon_after_it_is_due_to_be_saved(clock, monkeypatch):
    monkeypatch.setattr(Session, "stop_at", lambda self: None)
    monkeypatch.setattr(Session, "advance", lambda self: setattr(clock, "now", clock.now + 0.1))
    span = Span(Block((), 0), np.arange(1), range(2))
    task = worker.Task([unit.Portion(span, {"cost": np.ones(1)}, False)], 1, seconds=40)
    [outcome] = worker.run_task(stored_context(clock), CALLER, task)
    assert outcome.paused
    assert long_runs.FIRST_INTERVAL < clock.now < 1.5 * long_runs.FIRST_INTERVAL
