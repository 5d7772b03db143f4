"""Real processes and real signals."""

import functools
import os
import random
import signal
import subprocess
import time

import psutil
import pytest
from support.processes import HURRIED, SLOWED, done_in, wait_until
from support.runs import assert_same, files, population

import thetasweep as ts

SLOW = {"run__realisations": 1000}
ENDLESS = {"run__times": [0, 1, 1e13], "sweep__theta": ["inf"]}
KILL_AT = """
import os, signal
from thetasweep.pipeline.store.backend import Folder
put = Folder.put
def fatal(self, key, data):
    if key.startswith({key!r}):
        os.kill(os.getpid(), signal.SIGKILL)
    put(self, key, data)
Folder.put = fatal
"""
OTHER_VERSION = "from thetasweep.pipeline import release; release._version = lambda: '0.0.1'"
NO_THETASWEEP = "import sys; sys.modules['thetasweep'] = None"
OTHER_DISK = """
from thetasweep.pipeline.store.backend import Folder
Folder._path = lambda self, key: 'elsewhere/' + key
"""


@functools.cache
def undisturbed():
    return ts.run(population(**SLOW))


def finish(run):
    assert run.wait(180) == 0, run.output()


def is_busy(process):
    return psutil.Process(process.pid).cpu_percent(0.5) > 15


def test_a_killed_client_keeps_its_work_and_leaves_no_lock(processes, out):
    expected, study = undisturbed(), population(**SLOW)
    run = processes.run(study, out, "--no-dashboard", "--workers", 1, before=HURRIED + SLOWED)
    processes.wait_for_progress(run, out)
    run.send_signal(signal.SIGSTOP)
    live = ts.open(out, partial=True).compute()
    assert 0 < live.done.sum() < live.done.size
    assert live.counts.equals(expected.counts.where(live.done))
    with pytest.raises(ts.StudyError, match=f"process {run.pid}"):
        ts.run(study, out)
    run.kill()
    run.wait()
    assert_same(expected, ts.run(study, out))


@pytest.mark.parametrize(
    "key",
    [
        "zarr.json",
        *(
            pytest.param(key, marks=pytest.mark.long)
            for key in ("birth/c", "events/c", "_thetasweep/ledgers", "histogram/c", "done/c")
        ),
    ],
)
@pytest.mark.long
def test_a_store_that_is_killed_while_it_grows_can_grow_another_way(processes, out, key):
    ts.run(population(), out)
    first = population(run__realisations=60, sweep__birth=[4, 6, 7])
    run = processes.run(first, out, "--no-dashboard", before=KILL_AT.format(key=key))
    assert run.wait(120) == -signal.SIGKILL, run.output()
    second = population(run__realisations=70, sweep__birth=[4, 6, 9, 7])
    ts.run(second, out)
    assert_same(ts.run(second), ts.open(out))


@pytest.mark.long
def test_workers_may_die_and_join_and_a_dead_scheduler_loses_nothing(processes, out):
    expected, study = undisturbed(), population(**SLOW)
    scheduler = processes.scheduler()
    first = processes.worker(scheduler)
    run = processes.run(study, out, "--scheduler", scheduler.address)
    processes.wait_for_progress(run, out)
    first.kill()
    wait_until(lambda: "Waiting for workers" in run.output(), "the client to notice")
    done = done_in(out)
    processes.worker(scheduler)
    processes.wait_for_progress(run, out, beyond=done)
    scheduler.kill()
    assert run.wait(60) == 1
    assert "scheduler" in run.output()
    assert "same command again" in run.output()
    assert "Traceback" not in run.output()
    assert done < done_in(out) < expected.done.size
    assert_same(expected, ts.run(study, out))


@pytest.mark.parametrize(
    "where",
    [
        "dashboard",
        pytest.param("threads", marks=pytest.mark.long),
        pytest.param("scheduler", marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_ctrl_c_stops_an_endless_realisation(processes, out, where):
    options = {"dashboard": ["--dashboard", "0"], "threads": ["--no-dashboard"]}.get(where)
    if where == "scheduler":
        scheduler = processes.scheduler()
        worker, options = processes.worker(scheduler), ["--scheduler", scheduler.address]
    run = processes.run(population(**ENDLESS), out, *options, before="")
    wait_until(lambda: "realisations," in run.output(), "the progress bar")
    wait_until(lambda: is_busy(worker if where == "scheduler" else run), "the kernel")
    listening = [c for c in psutil.Process(run.pid).net_connections() if c.status == "LISTEN"]
    assert {c.laddr.ip for c in listening} == ({"127.0.0.1"} if where == "dashboard" else set())
    run.send_signal(signal.SIGINT)
    assert run.wait(2) == 130
    assert "same command again" in run.output()
    assert "Traceback" not in run.output()
    if where == "scheduler":
        wait_until(lambda: not is_busy(worker), "the worker to stop", seconds=5)


@pytest.mark.long
def test_the_workers_of_a_killed_client_stop(processes, out):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler)
    run = processes.run(population(**ENDLESS), out, "--scheduler", scheduler.address)
    wait_until(lambda: "realisations," in run.output() and is_busy(worker), "the kernel")
    run.kill()
    wait_until(lambda: not is_busy(worker), "the worker to stop", seconds=10)


@pytest.mark.parametrize(
    ("before", "message"),
    [
        (OTHER_VERSION, "has thetasweep 0.0.1"),
        pytest.param(NO_THETASWEEP, "has no working thetasweep", marks=pytest.mark.long),
        pytest.param(OTHER_DISK, "cannot reach the store", marks=pytest.mark.long),
    ],
    ids=["version", "absent", "disk"],
)
def test_an_unusable_worker_is_an_error_before_the_store_is_touched(
    processes, out, before, message
):
    ts.run(population(), out)
    stored, scheduler = files(out), processes.scheduler()
    processes.worker(scheduler, before)
    with pytest.raises(ts.RunError, match=rf"worker tcp://127\.0\.0\.1:\d+.* {message}"):
        ts.run(population(run__seed=1), out, scheduler=scheduler.address, overwrite=True)
    assert files(out) == stored


@pytest.mark.long
@pytest.mark.parametrize(
    ("before", "message"),
    [(OTHER_VERSION, "has thetasweep 0.0.1"), (OTHER_DISK, "cannot reach the store")],
    ids=["version", "disk"],
)
def test_an_unusable_worker_that_joins_late_is_an_error_too(processes, out, before, message):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    study = population(run__realisations=10**6)
    run = processes.run(study, out, "--scheduler", scheduler.address)
    processes.wait_for_progress(run, out)
    processes.worker(scheduler, before)
    assert run.wait(60) == 1
    assert message in run.output()


@pytest.mark.long
def test_kills_at_random_moments_change_no_bit(processes, out):
    study, rng = population(**SLOW), random.Random(1)
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    # This one has to compile for itself.
    processes.worker(scheduler, THETASWEEP_CACHE=str(processes.folder / "cache"))
    for _ in range(8):
        done = done_in(out)
        run = processes.run(study, out, "--scheduler", scheduler.address)
        processes.wait_for_progress(run, out, beyond=done)
        time.sleep(rng.uniform(0, 0.1))
        run.kill()
        run.wait()
    finish(processes.run(study, out, "--scheduler", scheduler.address))
    assert_same(ts.run(study), ts.open(out))


@pytest.mark.long
def test_a_real_full_disk_loses_nothing(processes, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "thetasweep", disk]
    if os.geteuid() != 0 or subprocess.run(mount, check=False).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    try:
        study = population(run__realisations=100_000)
        run = processes.run(study, disk / "out.zarr", "--no-dashboard")
        assert run.wait(120) == 1
        assert "No space left" in run.output()
        assert "Traceback" not in run.output()
        subprocess.run(["mount", "-o", "remount,size=100m", disk], check=True)
        assert_same(ts.run(study), ts.run(study, disk / "out.zarr"))
    finally:
        subprocess.run(["umount", disk], check=True)
