"""A scheduler or a worker on another minor version of Python."""

import os
import subprocess
import sys

import cloudpickle.cloudpickle as pickler
import distributed
import pytest
from support.clusters import local_client
from support.dashboard import fetch
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.pipeline.dashboard import as_source
from thetasweep.pipeline.execution import dask_cluster

VARIABLE = "THETASWEEP_OTHER_PYTHON"


@pytest.fixture
def other_python():
    if not (program := os.environ.get(VARIABLE)):
        pytest.skip(f"{VARIABLE} names no other Python with this Dask and bokeh, but no thetasweep")
    version = subprocess.check_output([program, "-c", "import sys; print(sys.version_info[:2])"])
    assert version.decode().strip() != str(sys.version_info[:2])
    return program


@pytest.mark.long
@pytest.mark.parametrize("study_bytes", [dask_cluster.INLINE_BYTES, 0], ids=["small", "large"])
def test_such_a_scheduler_runs_the_study_and_serves_the_page(
    other_python, processes, monkeypatch, capsys, study_bytes
):
    monkeypatch.setattr(dask_cluster, "INLINE_BYTES", study_bytes)
    options = "--host 127.0.0.1 --port 0 --dashboard-address 127.0.0.1:0 --scheduler-file at.json"
    scheduler = processes.start(other_python, "-m", "dask", "scheduler", *options.split())
    file, reduce = (
        processes.folder / "at.json",
        {"most": lambda counts: counts.max(["time", "species"])},
    )
    with distributed.Client(scheduler_file=file, set_as_default=False) as client:
        scheduler.address = client.scheduler.address
        processes.worker(scheduler, "")
        ds = ts.run(population(), client=client, reduce=reduce, progress=True)
        assert_same(ts.run(population(), reduce=reduce), ds)
        page = capsys.readouterr().err.partition("Dashboard: ")[2].split()[0]
        assert '"state": "finished"' in fetch(f"{page}/state")
        asked = as_source.AsFunction(has_taken_inventory)
        assert client.run_on_scheduler(asked)


def has_taken_inventory(dask_scheduler):
    return hasattr(dask_scheduler, "thetasweep_demands")


@pytest.mark.long
def test_such_a_worker_is_named_and_lives(other_python, processes):
    scheduler = processes.scheduler()
    options = "--host 127.0.0.1 --nthreads 1 --no-nanny --dashboard-address 127.0.0.1:0"
    command = [other_python, "-m", "dask", "worker", scheduler.address, *options.split()]
    worker = processes.start(*command)
    with pytest.raises(ts.RunError, match=r"has no working thetasweep .* on Python 3\.\d+"):
        ts.run(population(), scheduler=scheduler.address)
    assert worker.poll() is None


def test_no_bytecode_of_ours_is_sent_to_the_scheduler(monkeypatch):
    by_value, reduce = [], pickler._function_getstate
    monkeypatch.setattr(
        pickler, "_function_getstate", lambda f: by_value.append(f.__module__) or reduce(f)
    )
    with local_client(1, scheduler={}) as client:
        ts.run(population(), client=client)
        assert has_taken_inventory(client.cluster.scheduler)
        assert "thetasweep_post" in client.cluster.scheduler.handlers
        client.submit(lambda: None).result()
    assert set(by_value) == {__name__}


def test_a_scheduler_that_runs_no_functions_still_runs_the_study(capsys):
    with local_client(1, scheduler={"blocked_handlers": ["run_function"]}) as client:
        assert ts.run(population(), client=client, progress=True).done.all()
    assert "cannot show the page /sweep" in capsys.readouterr().err
