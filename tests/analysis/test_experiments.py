"""The mean field, the figures and the exports of experiments."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.theory import assert_mean

import thetasweep as ts
from thetasweep.analysis import export_csv, export_netcdf, plot_dataset

BASE = {
    "parameters": {"next": 1},
    "species": {"A": 0},
    "reactions": [{"name": "make", "equation": "-> A", "rate": 6}],
    "run": {"times": [0, 1, 2, 3.5], "realisations": 3000, "seed": 1},
}
PULSE = {"time": [1, 1.0001, 1.0002, 3], "value": [0, 1e4, 0, 2]}


def field(changes):
    return ts.mean_field(ts.load(BASE, changes)).counts.sel(species="A").values


@pytest.mark.parametrize(
    "changes, expected",
    [
        ({"events": [{"at": {"step": 1}, "set": {"A": "binomial(A, 0.5)"}}]}, [0, 3, 4.5, 8.25]),
        (
            {"events": [{"when": "time >= next", "set": {"A": 0, "next": "next + 1.2"}}]},
            [0, 0, 6, 0.6],
        ),
        ({"events": [{"when": "A >= 4 + 2 * time", "set": {"A": "A + 50"}}]}, [0, None, 62, 71]),
        ({"events": [{"when": "A >= 3", "delay": 1, "set": {"A": "2 * A"}}]}, [0, 6, 21, 30]),
        (
            {"reactions.0.equation": "-> n A", "reactions.0.draw.n": "next - 1 + geometric(time)"},
            [0, 3, 12, 36.75],
        ),
        (
            {"inputs.u": {"table": PULSE, "interpolate": "previous"}, "reactions.0.rate": "u"},
            [0, 0, 1, 2],
        ),
        ({"inputs.u": {"table": PULSE}, "reactions.0.rate": "u"}, [0, 0, 1.49985, 3.9998]),
    ],
)
def test_the_mean_field_follows_an_experiment(changes, expected):
    known = [value is not None for value in expected]
    wanted = [value for value in expected if value is not None]
    np.testing.assert_allclose(field(changes)[known], wanted, rtol=1e-6, atol=1e-6)


def test_the_mean_field_of_broods_on_a_lattice_is_the_mean_of_a_run():
    brood = {"equation": "A -> n A", "rate": 1, "draw": {"n": "poisson(0.5 + ix / 2)"}}
    changes = {
        "lattice.shape": [3],
        "species.A": {"initial": 9, "diffusion": 1},
        "reactions": [brood],
    }
    assert_mean(ts.run(ts.load(BASE, changes)).counts.sel(species="A"), field(changes))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"reactions.0.delay": 1}, "the delay of make"),
        ({"events": [{"rate": 1, "set": {"A": 0}}]}, "events.0: it comes at random times"),
        ({"events": [{"at": 1, "delay": "exponential(1)", "set": {"A": 0}}]}, "`delay` is random"),
        ({"events": [{"at": 1, "set": {"next": "uniform(0, 1)"}}]}, "the parameter next"),
        ({"events": [{"at": 1, "draw": {"n": "poisson(2)"}, "set": {"A": "n * n"}}]}, "the mean"),
        ({"reactions.0.equation": "-> n A", "reactions.0.draw.n": "poisson(2)^2"}, "make"),
    ],
)
def test_the_mean_field_refuses_by_name_what_it_cannot_follow(changes, message):
    with pytest.raises(ts.StudyError, match=message):
        field(changes)


def test_firings_and_paths_are_stored_extended_drawn_and_exported(tmp_path):
    record = {"firings": True, "path": {"realisations": 3, "steps": 100}}
    study = ts.load(BASE, {"record": record, "run.realisations": 5, "sweep.next": [1, 2]})
    ts.run(ts.load(study, {"run.realisations": 2}), tmp_path / "run.zarr")
    ds = ts.run(study, tmp_path / "run.zarr").drop_vars("cpu_time")
    xr.testing.assert_equal(ds.compute(), ts.run(study).drop_vars("cpu_time"))
    assert ds.firings.dims == ("next", "realisation", "time", "reaction")

    drawn = {path.name for path in plot_dataset(ds, tmp_path / "figures")}
    assert drawn == {"firings.png", "firings-rate.png", "path_counts.png", "events.png"}
    export_csv(ds, tmp_path / "tables")
    steps = pd.read_csv(tmp_path / "tables" / "path_counts.csv")
    assert len(steps) == (ds.events.isel(realisation=slice(3)) + 1).sum()
    assert (steps.path_counts == steps.step).all() and steps.path_time.between(0, 3.5).all()
    with xr.open_dataset(export_netcdf(ds, tmp_path / "run.nc"), engine="h5netcdf") as copy:
        xr.testing.assert_equal(copy.path_time, ds.path_time)
