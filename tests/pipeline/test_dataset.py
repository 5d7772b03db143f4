import json
import socket
import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from support.runs import EVERYTHING, POPULATION, assert_same, population

import thetasweep as ts
from thetasweep.kernels.batch import Batch
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.execution.executors import Threads
from thetasweep.pipeline.run import run_in_memory


def test_each_label_holds_what_the_simulator_gives_for_that_point():
    study = population()
    ds = ts.run(study, workers=2)
    simulator = Simulator(study.model, study.run, study.record, ("theta", "birth"))
    simulator.compile()
    for theta, birth in [(0, 6), (np.inf, 4)]:
        point = {"theta": np.array([theta], float), "birth": np.array([birth], float)}
        direct = simulator.simulate(Batch(7, range(40), point)).variables
        for name in ("counts", "totals", "events", "end_time"):
            assert np.array_equal(ds[name].sel(theta=theta, birth=birth), direct[name][0])


def test_moments_and_histogram_are_those_of_the_counts(finely_cut):
    ds = ts.run(population())
    assert np.allclose(ds.count_mean, ds.counts.mean("realisation"), rtol=1e-14)
    assert np.allclose(ds.count_variance, ds.counts.var("realisation", ddof=1), rtol=1e-12)
    expected = (ds.counts.clip(max=25) == ds.copies).sum("realisation")
    assert np.array_equal(ds.histogram, expected.transpose(..., "copies"))
    assert (ds.sample_size == 40).all()
    assert (ds.cpu_time >= 0).all()


@pytest.mark.parametrize("source", [POPULATION, EVERYTHING])
def test_workers_batches_and_chunks_change_nothing(source, out, request):
    whole = ts.run(source, workers=1)
    request.getfixturevalue("finely_cut")
    assert_same(whole, ts.run(source, workers=3))
    assert_same(whole, ts.run(source, out, workers=3))


def test_every_variable_has_its_dimensions_and_a_long_name():
    ds = ts.run(EVERYTHING)
    own = {name: " ".join(array.dims[2:]) for name, array in ds.data_vars.items()}
    assert all(array.dims[:2] == ("theta", "sample") for array in ds.data_vars.values())
    assert own == {
        "counts": "kept_realisation time species x y",
        "totals": "realisation time species",
        "first_passage": "realisation level x y",
        "wave_speed": "realisation interval",
        "time_average": "realisation species x y",
        "occupancy": "realisation copies_A",
        "derived": "realisation time quantity x y",
        "both": "realisation time x y",
        "mass": "realisation time",
        **dict.fromkeys(["events", "end_time", "end_reason", "done"], "realisation"),
        **dict.fromkeys(["mixed", "supply"], "realisation"),
        **dict.fromkeys(["count_mean", "count_variance"], "time species x y"),
        "histogram": "histogram_time species x y copies",
        **dict.fromkeys(["sample_size", "cpu_time"], ""),
    }
    assert all(variable.attrs["long_name"] for variable in ds.variables.values())
    assert not ds.inside.sel(x=0.3, y=0.1)
    assert ds.inside.sum() == 7
    assert ((ds.end_reason == "crowded") == (ds.end_time < 2)).all()
    assert np.array_equal(ds.mass, ds.totals.sum("species"))
    assert np.array_equal(ds.counts.sum(["x", "y"]), ds.totals.isel(realisation=[0, 1]))


def test_plain_xarray_and_zarr_open_a_store_without_a_warning(out):
    ds = ts.run(EVERYTHING, out).drop_vars("ended_by_stop")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same(ds, xr.open_zarr(out))
        assert_same(ds, xr.open_zarr(out, consolidated=False))
        assert zarr.open_array(out / "events", mode="r").shape == (2, 2, 3)


def test_zeros_come_back_as_integer_zeros(out):
    study = population(species__N__initial=0, sweep__birth=[0, 1])
    ts.run(study, out, workers=2)
    counts = xr.open_zarr(out).counts
    assert counts.dtype == np.int32
    assert (counts == 0).all()


def test_a_selection_from_a_store_can_be_saved_again(out, tmp_path):
    part = ts.run(population(), out).isel(realisation=slice(3, 9))
    part.to_zarr(tmp_path / "part.zarr", consolidated=False)
    assert_same(part, ts.open(tmp_path / "part.zarr"))
    with pytest.raises(ts.StudyError, match="no ledgers"):
        ts.run(population(), tmp_path / "part.zarr", overwrite=True)


def test_the_attributes_are_enough_to_repeat_a_run_with_a_drawn_seed():
    unseeded = {**POPULATION, "run": {"times": [0, 0.5, 1], "realisations": 20}}
    first = ts.run(unseeded)
    assert 0 <= first.attrs["seed"] < 2**53
    assert ts.run(unseeded).attrs["seed"] != first.attrs["seed"]
    assert first.attrs["thetasweep_version"] == ts.__version__
    assert_same(first, ts.run(json.loads(first.attrs["study"])))


def test_a_range_of_realisations_is_that_part_of_the_whole():
    names = ["counts", "events", "cpu_time", "done"]
    part = run_in_memory(population(), Threads(2), realisations=range(13, 31))
    assert_same(part[names], ts.run(population())[names].sel(realisation=slice(13, 30)))
    assert (part.sample_size == 18).all()


def test_a_parameter_that_clashes_gets_a_prefix():
    names = ["Time", "k", "K", "theta", "level", "drawn"]
    study = {
        "parameters": dict.fromkeys(names, 1),
        "vary": {"drawn": "poisson(drawn)"},
        "species": {"A": 1},
        "reactions": [{"equation": "A ->", "rate": " * ".join(names)}],
        "run": {"times": [1], "seed": 1},
        "sweep": {"parameters.theta" if name == "theta" else name: [1] for name in names},
    }
    dims = Schema(ts.load(study)).sweep_dims
    assert dims == ("param_Time", "k", "param_K", "param_theta", "level", "param_drawn")


def test_a_run_in_memory_opens_no_socket(monkeypatch):
    monkeypatch.setattr(socket.socket, "__init__", lambda *a, **k: pytest.fail("a socket"))
    assert ts.run(population(), workers=2).done.all()


@pytest.mark.long
def test_memory_stays_flat_from_run_to_run():
    study = population(sweep={"theta": [0], "birth": [4]}, run__realisations=1000)
    tracemalloc.start()
    try:
        held = []
        for _ in range(25):
            size = ts.run(study).nbytes
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert min(held[20:]) - min(held[3:8]) < 5 * size


@pytest.mark.parametrize(
    ("changes", "stored", "message"),
    [
        ({"run.realisations": 10**7, "lattice.shape": [1000, 100]}, False, "the result needs"),
        ({"lattice.shape": [1000, 1000], "run.times": list(range(10**5))}, True, "a single"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_before_any_work(changes, stored, message, out):
    study = ts.load(POPULATION, changes)
    with pytest.raises(ts.StudyError, match=message):
        ts.run(study, out if stored else None)
    assert not out.exists()


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}, {"out": 3}]
)
def test_bad_arguments_are_study_errors(options):
    with pytest.raises(ts.StudyError):
        ts.run(population(), **options)


def test_runs_in_a_loop_share_a_simulator_and_labels_but_no_value():
    document = {
        "parameters": {"k": 1, "start": 5, "twice": "2 * start"},
        "species": {"A": "twice"},
        "reactions": {"A ->": "k"},
        "run": {"times": [0, 0.5], "realisations": 20, "seed": 1},
    }
    swept = ts.run(ts.load(document, {"sweep": {"k": [1, 3], "start": [5, 40]}}))
    points = [{"k": k, "start": start} for k in (1, 3) for start in (5, 40)]
    runs = [ts.run(ts.load(document, {f"parameters.{n}": v for n, v in p.items()})) for p in points]
    runs[0].time.attrs["units"] = runs[0].counts.attrs["units"] = "mine"
    for point, run in zip(points, runs, strict=True):
        assert np.array_equal(run.counts, swept.counts.sel(point))
    later = ts.run(ts.load(document))
    assert "units" not in later.time.attrs | later.counts.attrs
    assert ts.run(ts.load(document, {"run.times": [0, 2]})).time.values.tolist() == [0, 2]
