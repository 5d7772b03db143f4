"""A run as a Dask graph."""

import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from support.clusters import local_client
from support.runs import EVERYTHING, assert_same, last_total, population

import thetasweep as ts
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline import lazy
from thetasweep.pipeline.execution import memory

LARGE = {"birth": list(np.linspace(1, 6, 300)), "crowding": [1, 2]}


@pytest.fixture
def simulated(monkeypatch):
    """Every batch that is started."""
    batches, start = [], Simulator.start
    monkeypatch.setattr(
        Simulator, "start", lambda s, batch: batches.append(batch) or start(s, batch)
    )
    return batches


def runs_in(batches):
    return sum(len(b.realisations) * len(next(iter(b.points.values()), [0])) for b in batches)


STUDIES = {
    "grid": lambda: population(),
    "no sweep": lambda: population(sweep={}, run__realisations=1000),
    "one realisation": lambda: population(run__realisations=1),
    "large grid": lambda: population(sweep=LARGE, run__realisations=3),
    "samples": lambda: population(sweep={"theta": [0, 9], "sample": {"birth": LARGE["birth"]}}),
    "everything": lambda: ts.load(EVERYTHING, {"run.realisations": 11}),
    "paths": lambda: population(
        record={"path": {"realisations": 20, "steps": 999}, "firings": True}, sweep={}
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_it_has_the_bits_of_an_eager_run_and_simulates_each_run_once(name, simulated):
    study = STUDIES[name]()
    ds = ts.run(study, lazy=True, workers=3)
    assert not simulated
    assert all(variable.chunks is not None for variable in ds.data_vars.values())
    computed = ds.compute()
    assert runs_in(simulated) == ds.done.size
    eager = ts.run(study)
    assert_same(eager, computed)
    assert computed.attrs == eager.attrs
    assert (computed.cpu_time > 0).all()
    for variable in ds.data_vars:
        assert ds[variable].dtype == computed[variable].dtype


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.long)])
def test_it_has_them_on_a_cluster(processes):
    study = STUDIES["everything"]()
    with local_client(2, processes=processes) as client:
        ds = ts.run(study, lazy=True, client=client, reduce={"last": last_total})
        persisted = client.persist(ds)
        computed = ds.compute(scheduler=client)
        mean = persisted.totals.mean("realisation").compute(scheduler=client)
    assert_same(ts.run(study, reduce={"last": last_total}), computed)
    assert np.allclose(mean, computed.totals.mean("realisation"))


def test_a_selection_simulates_only_its_own_tasks(simulated):
    ds = ts.run(population(run__realisations=640), lazy=True, workers=4)
    ds.sel(theta=0, birth=6).totals.mean("realisation").compute()
    assert runs_in(simulated) == 640
    assert {(b.points["theta"].item(), b.points["birth"].item()) for b in simulated} == {(0, 6)}
    simulated.clear()
    ds.counts.isel(theta=1, birth=0, realisation=5).compute()
    assert len(simulated) == 1
    assert runs_in(simulated) < 640


def test_results_that_are_computed_together_share_their_tasks(simulated):
    ds = ts.run(population(), lazy=True)
    dask.compute(ds.count_mean, ds.histogram, (ds.totals / ds.events).mean(), ds.counts[..., 0])
    assert runs_in(simulated) == ds.done.size


def test_a_huge_sweep_makes_only_the_tasks_that_are_asked_for(simulated, monkeypatch):
    calls, delayed = [], dask.delayed
    monkeypatch.setattr(dask, "delayed", lambda *a, **k: calls.append(a) or delayed(*a, **k))
    sweep = {"birth": list(np.linspace(1, 6, 100)), "crowding": list(np.linspace(1, 2, 100))}
    ds = ts.run(population(sweep=sweep, run__realisations=10_000), lazy=True)
    repr(ds), ds._repr_html_()
    assert len(calls) == 1  # the study
    (ds.totals / ds.events).isel(birth=3, crowding=7).mean().compute()
    assert 1 < len(calls) < 10
    assert runs_in(simulated) == 10_000


def test_sums_are_added_in_a_tree(monkeypatch):
    monkeypatch.setattr(memory, "task_runs", lambda schema: 1)
    study = population(sweep={}, run__realisations=200)
    ds = ts.run(study, lazy=True)
    graph = dict(ds.count_variance.data.dask)
    assert sum(key[0].startswith("simulate") for key in graph) == 200
    assert max(len(getattr(task, "dependencies", ())) for task in graph.values()) <= lazy.BRANCHES
    xr.testing.assert_equal(ds.count_variance.compute(), ts.run(study).count_variance)


def test_a_reduction_holds_few_of_the_counts_at_once(monkeypatch):
    monkeypatch.setattr(memory, "TASK_BYTES", 2**20)
    times, record = list(np.linspace(0, 0.01, 1000)), {"counts": True, "moments": True}
    study = population(sweep={}, run__realisations=25_000, run__times=times, record=record)
    ds = ts.run(study, lazy=True)
    ds.counts[0].compute()
    tracemalloc.start()
    mean, recorded = dask.compute(ds.counts.mean("realisation"), ds.count_mean, num_workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ds.counts.nbytes / 5
    assert np.allclose(mean, recorded)


def test_without_a_seed_every_computation_gives_the_same():
    ds = ts.run(population(run__seed=None), lazy=True)
    assert_same(ds.compute(), ts.run(population(run__seed=ds.attrs["seed"])))


def test_reduce_is_described_without_simulating(simulated):
    ds = ts.run(population(), lazy=True, reduce={"late": lambda counts: counts[:, 1:, 0] / 2})
    assert not simulated
    assert np.array_equal(ds.late, ds.totals[..., 1:, 0] / 2)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_reduce_sees_each_points_own_values_in_a_large_grid(is_lazy):
    study = population(sweep=LARGE, run__realisations=2)
    ds = ts.run(study, lazy=is_lazy, reduce={"own": lambda c: 0 * c[:, 0, 0] + c.birth.item()})
    assert (ds.own == ds.birth).all()


def test_a_point_that_fails_raises_only_where_it_is_computed():
    ds = ts.run(population(sweep={"limit": [1, 1e6]}), lazy=True)
    assert ds.sel(limit=1e6).events.min() > 0
    with pytest.raises(ts.RunError, match="limit = 1, realisation") as caught:
        ds.events.compute()
    assert caught.value.failures[0].point == {"limit": 1}


def test_a_worker_of_another_release_refuses(monkeypatch):
    ds = ts.run(population(), lazy=True)
    monkeypatch.setattr(lazy, "release", lambda: "0.0.1")
    with pytest.raises(ts.RunError, match=r"has thetasweep 0\.0\.1"):
        ds.events.compute()


@pytest.mark.filterwarnings("ignore:The data type")
def test_it_can_be_saved_and_opened(out):
    study = STUDIES["everything"]()
    ts.run(study, lazy=True).to_zarr(out, consolidated=False)
    assert_same(ts.run(study), ts.open(out))


def test_what_it_cannot_be_combined_with_is_named(out):
    with pytest.raises(ts.StudyError, match="lazy=True cannot be combined with out="):
        ts.run(population(), out, lazy=True)
    precise = population(run__precision={"observable": "N", "relative": 0.1})
    with pytest.raises(ts.StudyError, match=r"lazy=True cannot be combined with run\.precision"):
        ts.run(precise, lazy=True)


def test_a_kernels_warning_is_given():
    study = population(record={"path": {"realisations": 2, "steps": 3}}, sweep={})
    with pytest.warns(ts.StudyWarning, match="more than 3 steps"):
        ts.run(study, lazy=True).path_time.compute()
