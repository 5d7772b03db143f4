import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.pipeline.store.backend import locate
from thetasweep.pipeline.store.writing import lock
from thetasweep.pipeline.store.writing.lock import LOCKS, Lock

FAR = f"{LOCKS}/far.json"
FAR_CLAIM = json.dumps({"host": "node7", "machine": "node7", "pid": 1, "started": 0}).encode()


def test_a_second_run_is_refused_while_the_first_holds_the_store(out):
    with Lock(locate(out), print), pytest.raises(ts.StudyError, match=f"process {os.getpid()}"):
        ts.run(population(), out)
    assert ts.run(population(), out).done.all()


def test_runs_that_start_together_never_corrupt_a_store(out, finely_cut):
    def attempt(realisations):
        try:
            ts.run(population(run__realisations=realisations), out, progress=False)
        except ts.StudyError as error:
            assert "another run" in str(error)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(attempt, [10, 40, 25, 40]))
    assert_same(ts.run(population()), ts.run(population(), out))


def test_a_claim_from_another_machine_holds_only_while_it_is_renewed(out, monkeypatch):
    monkeypatch.setattr(lock, "LEASE", 2)
    backend, stop = locate(out), threading.Event()
    backend.put(FAR, FAR_CLAIM)

    def renew():
        while not stop.wait(0.02):
            backend.put(FAR, FAR_CLAIM)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(renew)
        try:
            with pytest.raises(ts.StudyError, match="process 1 on node7"):
                ts.run(population(), out)
        finally:
            stop.set()
    assert ts.run(population(), out).done.all()
    assert backend.get(FAR) is None


def test_a_run_that_slept_past_its_lease_writes_no_more(out, monkeypatch):
    backend = locate(out)
    with Lock(backend, print) as sleeper:
        os.utime(out / sleeper.key, (0, 0))
        with Lock(backend, print):
            later = time.time() + lock.LEASE
            monkeypatch.setattr(lock.time, "time", lambda: later)
            with pytest.raises(ts.RunError, match="lost its lock"):
                sleeper.check()


@pytest.mark.parametrize("claim", [b"", FAR_CLAIM[:20], b"[]", b"\xff", b'{"host": "node7"}'])
def test_a_broken_claim_is_void(out, claim):
    ts.run(population(run__realisations=1), out)
    locate(out).put(FAR, claim)
    assert lock.holder(locate(out)) is None
    assert ts.run(population(run__realisations=2), out).done.all()
    assert locate(out).get(FAR) is None
