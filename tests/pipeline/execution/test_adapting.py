"""Clusters that grow, shrink, retire their workers, or have one that is frozen."""

import contextlib
import signal
import threading
import time
from concurrent.futures import Future

import distributed
import pytest
from support.clusters import local_client
from support.processes import wait_until
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.kernels.session import Session
from thetasweep.pipeline.execution import (
    dask_cluster,
    inventory,
    long_runs,
    planner,
    preparation,
)
from thetasweep.pipeline.execution.executors import Threads, WorkerLost, ignore
from thetasweep.pipeline.run import run_in_memory
from thetasweep.pipeline.store.format.checkpoints import FOLDER
from thetasweep.pipeline.store.status import read_status

LONG = {"run__times": [0, 3000, 12000], "sweep": {"theta": ["inf"]}}


@contextlib.contextmanager
def meanwhile(act, seconds):
    stop = threading.Event()

    def repeat():
        while not stop.wait(seconds):
            act()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.fixture
def slow_down(monkeypatch):
    """Makes each advance of a kernel sleep, and everything else five times as quick."""

    def by(seconds):
        advance = Session.advance
        monkeypatch.setattr(Session, "advance", lambda s: time.sleep(seconds) or advance(s))
        monkeypatch.setattr(simulator, "BUDGET", 3000)
        monkeypatch.setattr(planner, "TASK_SECONDS", 0.2)
        monkeypatch.setattr(dask_cluster, "INVENTORY_SECONDS", 0.2)
        monkeypatch.setattr(long_runs, "LEAST_SECONDS_TO_SAVE", 0.1)

    return by


@pytest.mark.parametrize(
    "changes",
    [
        {"run__times": [0, 100], "run__realisations": 1000},
        pytest.param({**LONG, "run__realisations": 128}, marks=pytest.mark.long),
    ],
    ids=["short", "long"],
)
def test_an_adaptive_cluster_starts_grows_and_shrinks(out, slow_down, changes):
    study, sizes = population(**changes), []
    expected = ts.run(study)
    slow_down(0.07)
    with local_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=8, interval="100ms", target_duration="1s")
        with meanwhile(lambda: sizes.append(sum(map(is_busy, workers_of(client)))), 0.05):
            ds = ts.run(study, out, client=client)
        wait_until(lambda: not workers_of(client), "the cluster to shrink", seconds=20)
    assert max(sizes) == 8
    assert_same(expected, ds)


def workers_of(client):
    return list(client.cluster.scheduler.workers.values())


def is_busy(worker):
    return bool(worker.processing)


@pytest.mark.parametrize(
    "changes",
    [
        {**LONG, "run__realisations": 20},
        pytest.param({"run__times": [0, 100], "run__realisations": 600}, marks=pytest.mark.long),
    ],
    ids=["long", "short"],
)
def test_workers_that_all_keep_retiring_finish_the_run(out, slow_down, changes):
    """A long realisation here outlasts any worker, so only its checkpoints can finish it."""
    study, joined = population(**changes), []
    expected = ts.run(study)
    slow_down(0.05)
    with local_client(0) as client:

        async def replace():
            for worker in joined[-1:]:
                await worker.close_gracefully()
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 4}
            joined.append(await distributed.Worker(client.cluster.scheduler_address, **options))

        with meanwhile(lambda: client.sync(replace), 0.6):
            ds = ts.run(study, out, client=client)
        client.sync(joined[-1].close)
    assert len(joined) >= 3
    assert_same(expected, ds)
    assert not list(out.glob(f"{FOLDER}/*"))


class Unlucky(Threads):
    """Loses the tasks that `is_lost` picks, as a cluster does once Dask has given up on one."""

    def __init__(self, is_lost):
        super().__init__(4)
        self.is_lost, self.losses = is_lost, 0

    def submit(self, name, job, context, listen=ignore):
        task = getattr(job, "keywords", {}).get("task")
        if not (task and self.is_lost(task, listen)):
            return super().submit(name, job, context, listen)
        self.losses += 1
        lost = Future()
        lost.set_exception(WorkerLost("its workers kept dying"))
        return lost


def test_tasks_that_are_lost_together_or_between_advances_do_not_end_the_run(finely_cut):
    study, tries = population(sweep={}, run__realisations=320), {}

    def twice(task, listener):
        first = task.portions[0].work.first
        tries[first] = tries.get(first, 0) + 1
        return tries[first] <= 2

    assert_same(ts.run(study), run_in_memory(study, executor := Unlucky(twice)))
    assert executor.losses == 40


@pytest.mark.parametrize("is_saved_further", [True, False])
def test_losses_end_a_run_only_while_no_checkpoint_advances(is_saved_further):
    def ten_times(task, listener):
        saved = (executor.losses + 1) / 100 if is_saved_further else 0.01
        listener([[0.5, []], saved])
        return executor.losses < 10

    study, executor = population(sweep={}, run__realisations=1), Unlucky(ten_times)
    if is_saved_further:
        assert_same(ts.run(study), run_in_memory(study, executor))
    else:
        with pytest.raises(ts.RunError, match="kept dying"):
            run_in_memory(study, executor)


@pytest.mark.long
@pytest.mark.parametrize("study_bytes", [dask_cluster.INLINE_BYTES, 0], ids=["small", "large"])
def test_a_frozen_worker_holds_up_neither_the_start_nor_the_end(
    processes, out, monkeypatch, capsys, study_bytes
):
    monkeypatch.setattr(inventory, "SILENT_SECONDS", 8)
    monkeypatch.setattr(preparation, "LATE_SECONDS", 0.5)
    monkeypatch.setattr(dask_cluster, "INLINE_BYTES", study_bytes)
    scheduler, study = processes.scheduler(), population(run__realisations=200)
    workers = [processes.worker(scheduler) for _ in range(2)]
    workers[0].send_signal(signal.SIGSTOP)
    began = time.monotonic()
    assert_same(ts.run(study), ts.run(study, out, scheduler=scheduler.address))
    assert time.monotonic() - began < 200  # Dask itself would give the worker up after 300 s
    assert "did not answer" in (said := capsys.readouterr().err) or "is silent" in said


@pytest.mark.long
def test_real_processes_start_by_themselves_and_retire_again_and_again(out):
    study = population(run__times=[0, 1e4], run__realisations=160, sweep={"theta": ["inf"]})
    ten_seconds = 10 / float(ts.run(study).cpu_time.sum())
    study = ts.load(study, {"run.realisations": int(160 * ten_seconds)})
    expected, names = ts.run(study), set()
    lifetime = {"lifetime": "6s", "lifetime_stagger": "1s", "lifetime_restart": True}
    with local_client(0, processes=True, **lifetime) as client:
        client.cluster.adapt(minimum=0, maximum=2)
        with meanwhile(lambda: names.update(w.address for w in workers_of(client)), 0.1):
            ds = ts.run(study, out, client=client)
    assert len(names) > 2
    assert_same(expected, ds)


@pytest.mark.long
def test_a_realisation_outlives_workers_that_are_killed_more_often_than_dask_allows(processes, out):
    study = population(**LONG, run__realisations=2)
    sleepy = (
        "import time\nfrom thetasweep.kernels import session, simulator\nsimulator.BUDGET = 3000\n"
        "advance = session.Session.advance\n"
        "session.Session.advance = lambda s: time.sleep(0.3) or advance(s)"
    )
    scheduler = processes.scheduler()
    run = processes.run(study, out, "--scheduler", scheduler.address, "--checkpoint", 0.1)
    reached = 0.0
    for _ in range(5):
        worker = processes.worker(scheduler, sleepy)
        reached = wait_until(lambda at=reached: (now := saved_time(out)) > at and now, "a save")
        worker.kill()
    # In a log, the bar is written only every ten seconds.
    wait_until(lambda: "under way at" in run.output(), "the bar to show the realisation")
    processes.worker(scheduler, "")
    assert run.wait(120) == 0, run.output()
    assert_same(ts.run(study), ts.open(out))


def saved_time(store):
    with contextlib.suppress(ts.StudyError):
        return max((saved.time for saved in read_status(store).saved), default=0)
    return 0
