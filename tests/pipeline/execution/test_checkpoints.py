"""Long realisations: a few dozen short advances stand for hours."""

import itertools
import json
import math
import os
import signal
import threading

import numpy as np
import psutil
import pytest
from support.processes import wait_until
from support.runs import EVERYTHING, assert_same, files, last_total, population

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.kernels import simulator
from thetasweep.kernels.session import Session
from thetasweep.pipeline import release
from thetasweep.pipeline.execution import long_runs, planner, worker
from thetasweep.pipeline.execution.executors import Threads
from thetasweep.pipeline.observer import Observer
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.run import run_on_store
from thetasweep.pipeline.store.format.checkpoints import FOLDER
from thetasweep.pipeline.store.status import read_status

LONG = {"run__times": [0, 3000, 12000], "run__realisations": 5, "sweep": {"theta": ["inf"]}}


class Killed(Exception):
    pass


@pytest.fixture
def advances(monkeypatch):
    """Counts them. After `limit` each one raises, so nothing more is saved."""
    monkeypatch.setattr(simulator, "BUDGET", 3000)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    advance, lock = Session.advance, threading.Lock()

    def counting(self):
        with lock:
            counting.count += 1
            if counting.count > counting.limit:
                raise Killed
        return advance(self)

    def of(run, limit=math.inf):
        counting.count, counting.limit = 0, limit
        try:
            of.result = run()
        except Killed:
            of.result = None
        return counting.count

    monkeypatch.setattr(Session, "advance", counting)
    of(lambda: None)
    return of


@pytest.fixture
def begun(out, advances):
    """A store whose only batch was killed half way, and what it takes to run it whole."""
    whole = advances(lambda: ts.run(population(**LONG), workers=1))
    expected = advances.result
    advances(lambda: ts.run(population(**LONG), out, workers=1, checkpoint=0), whole // 2)
    assert whole > 20
    assert len(files(out / FOLDER)) == 2
    return whole, expected


def test_a_killed_realisation_goes_on_from_its_checkpoint(out, advances, begun, capsys):
    whole, expected = begun
    assert main(["status", str(out), "--json"]) == 0
    saved = json.loads(capsys.readouterr().out)["checkpoints"]
    assert [run["realisation"] for run in saved] == list(range(5))
    assert all(0.3 < run["share"] == run["time"] / 12000 < 0.7 for run in saved)
    main(["status", str(out)])
    assert "theta = inf, realisation 4: at time" in capsys.readouterr().out

    resumed = advances(lambda: ts.run(population(**LONG), out, workers=3, progress=True))
    assert resumed == whole - whole // 2
    assert "0/5 realisations, 5 under way at" in capsys.readouterr().err
    assert_same(expected, advances.result)
    assert not (out / FOLDER).exists()


@pytest.mark.parametrize("harm", ["label", "state", "no label", "no state", "other code"])
def test_a_checkpoint_that_cannot_be_trusted_is_discarded(out, advances, begun, harm, monkeypatch):
    whole, expected = begun
    if harm == "other code":
        monkeypatch.setattr(release, "_code_digest", lambda: "00000000")
    else:
        [path] = (out / FOLDER).glob(f"*.{harm.removeprefix('no ')}")
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.unlink() if harm.startswith("no") else path.write_bytes(data)
    assert advances(lambda: ts.run(population(**LONG), out, workers=1)) == whole
    assert_same(expected, advances.result)
    assert not (out / FOLDER).exists()


def test_a_checkpoint_serves_a_larger_study_and_waits_for_one_that_wants_it(out, advances, begun):
    elsewhere = population(**{**LONG, "sweep": {"theta": [0]}})
    advances(lambda: ts.run(elsewhere, out))
    assert len(read_status(out).saved) == 5
    larger = population(**{**LONG, "sweep": {"theta": [0, "inf"]}, "run__realisations": 7})
    restored, restore = [], Session.restore
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Session, "restore", lambda *a: restored.append(restore(*a)) or restored[-1])
        assert_same(ts.run(larger), ts.run(larger, out))
    assert True in restored


@pytest.mark.parametrize("changes", [{"run__realisations": 2}, {"run__seed": 1}])
def test_a_smaller_or_another_study_leaves_no_checkpoint_behind(out, advances, begun, changes):
    study = population(**{**LONG, **changes})
    advances(lambda: ts.run(study, out, overwrite="run__seed" in changes))
    assert_same(ts.run(study), advances.result)
    assert not (out / FOLDER).exists()


@pytest.mark.parametrize("kind", ["lanes", pytest.param("lattice", marks=pytest.mark.long)])
def test_many_kills_with_other_workers_each_time_change_no_bit(out, advances, kind, monkeypatch):
    study = population(run__times=[0, 400, 1000], run__realisations=21)
    if kind == "lattice":
        study = ts.load(EVERYTHING, {"run.realisations": 4})
        monkeypatch.setattr(simulator, "BUDGET", 400)
    options, resumed = {"reduce": {"last": last_total}, "progress": False}, 0
    whole = advances(lambda: ts.run(study, **options))
    expected = advances.result
    for workers in itertools.islice(itertools.cycle([1, 3, 2]), 60):
        advances(
            lambda n=workers: ts.run(study, out, workers=n, checkpoint=0, **options), whole // 2
        )
        if advances.result is not None:
            break
        resumed += any(out.glob(f"{FOLDER}/*.label"))
    assert resumed
    assert_same(expected, advances.result)
    assert not (out / FOLDER).exists()


@pytest.mark.parametrize("sent_bytes", [long_runs.SENT_BYTES, 0])
def test_a_task_that_runs_over_hands_back_its_batch_and_the_rest(advances, monkeypatch, sent_bytes):
    """Without a store, and with points that fail after their batch has been handed back."""
    limits = {"limit": np.where(np.arange(12) % 5 == 1, 21, 1e6)}
    study = population(run__times=[0, 1000], run__realisations=7, sweep={}, parameters__birth=9)

    def run():
        with pytest.raises(ts.RunError) as caught:
            ts.run(study, samples=limits, workers=1)
        failed = [failure.point["sample"] for failure in caught.value.failures]
        return failed, caught.value.dataset.drop_sel(sample=failed)

    failed, expected = run()
    paused, pause = [], long_runs.Checkpointer.pause
    monkeypatch.setattr(
        long_runs.Checkpointer,
        "pause",
        lambda k, **how: paused.append(pause(k, **how)) or paused[-1],
    )
    monkeypatch.setattr(long_runs, "SENT_BYTES", sent_bytes)
    monkeypatch.setattr(worker, "CUT_AT", 0)
    monkeypatch.setattr(worker, "PAUSE_AT", 0)
    again, cut = run()
    assert again == failed == [1, 6, 11]
    assert_same(expected, cut)
    assert {batch.state is None for batch in paused} == {not sent_bytes}


def test_an_observer_hears_of_earlier_work_and_then_of_all_the_rest(
    out, advances, begun, monkeypatch
):
    class Listener(Observer):
        def __init__(self):
            self.runs, self.events, self.stages, self.heard = 0, 0, [], []

        def begin(self, overview):
            self.overview = overview
            [self.resumed] = overview.stages.values()

        def outcome(self, block, outcome):
            self.runs += sum(part.span.runs for part in outcome.parts)
            self.events += sum(part.events.sum() for part in outcome.parts)

        def tick(self):
            self.stages += self.overview.stages.values()

        def workers(self, workers):
            self.heard.append(workers.slots)

        def end(self, error):
            self.heard.append(error)

    advances(lambda: ts.run(population(**{**LONG, "sweep": {"theta": [0]}}), out))
    monkeypatch.setattr(planner, "TASK_SECONDS", 1e-9)
    monkeypatch.setattr(planner, "TASKS_A_SECOND", 1e9)
    monkeypatch.setattr(planner, "SUMS_A_SECOND", 1e18)
    study, listener = population(**{**LONG, "sweep": {"theta": ["inf", 0]}}), Listener()
    monkeypatch.setattr(Progress, "begin", lambda *_: [listener])
    ds = run_on_store(study, out, Threads(2))
    overview = listener.overview
    assert (list(overview.wanted), list(overview.earlier)) == ([5, 5], [0, 5])
    assert (listener.runs, listener.events) == (5, ds.events.sel(theta=np.inf).sum())
    worths = [stage.worth for stage in (listener.resumed, *listener.stages)]
    assert not overview.stages
    assert worths == sorted(worths)
    assert worths[0] < 3 < 4.5 < worths[-1]
    assert listener.heard == [2, None]


def test_by_default_checkpoints_grow_apart_and_keep_to_their_share(out, advances, monkeypatch):
    clock, saves, advance = [0.0], [], Session.advance

    class Clock:
        perf_counter = staticmethod(lambda: clock[0])

    def five_seconds(self):
        clock[0] += 5
        return advance(self)

    def saving(self, paused):
        saves.append(clock[0])
        clock[0] += cost

    monkeypatch.setattr(long_runs, "time", Clock)
    monkeypatch.setattr(Session, "advance", five_seconds)
    monkeypatch.setattr("thetasweep.pipeline.store.format.checkpoints.Checkpoints.save", saving)
    for cost, expected in [(0, [10, 20, 40, 80, 160, 280, 400]), (3, [10, 313, 616])]:  # noqa: B007
        clock[0], saves[:] = 0.0, []
        ts.run(population(**{**LONG, "run__times": [5e4]}), out, workers=1, overwrite=True)
        assert saves[: len(expected)] == expected


@pytest.mark.parametrize("seconds", [-1, math.nan, "60", True])
def test_a_bad_interval_is_refused(out, seconds):
    with pytest.raises(ts.StudyError, match="checkpoint must be a number of seconds"):
        ts.run(population(), out, checkpoint=seconds)
    assert not out.exists()


def test_checkpoints_need_a_store():
    with pytest.raises(ts.StudyError, match="needs out="):
        ts.run(population(), checkpoint=60)


@pytest.mark.long
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_real_process_leaves_a_checkpoint_that_another_takes_up(processes, out, how, capsys):
    study = population(**{**LONG, "run__times": [0, 1e6, 3e6], "run__realisations": 3})
    options = ["--checkpoint", 0.2] if how == signal.SIGKILL else ["--checkpoint", 1000]
    run = processes.run(study, out, "--dashboard", 0, *options, before="", PYTHONHASHSEED="1")
    if how == signal.SIGKILL:
        wait_until(lambda: any(out.glob(f"{FOLDER}/*.label")), "a checkpoint")
    else:
        wait_until(lambda: run.output().count("realisations,") and is_running(run), "work")
    run.send_signal(how)
    run.wait()
    shares = [saved.share for saved in read_status(out).saved]
    assert len(shares) == 3
    assert 0 < min(shares) < 1
    restored, restore = [], Session.restore
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Session, "restore", lambda *a: restored.append(restore(*a)) or restored[-1])
        assert_same(ts.run(study, out), ts.run(study))
    assert restored == [True]


def is_running(run):
    """It has spent over a second on the kernel."""

    process = psutil.Process(run.pid)
    before = sum(process.cpu_times()[:2])
    return wait_until(lambda: sum(process.cpu_times()[:2]) > before + 1.5, "the kernel")
