"""The coordinate `date`, wherever a dataset goes."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import thetasweep as ts
from thetasweep.analysis.plots.drawing.dates import label_with_dates
from thetasweep.cli.main import main
from thetasweep.models.checks import consistency
from thetasweep.models.space import regions

STUDY = """
inputs.b = { table = { time = [2020-02-28, 2020-03-03], value = [0, 400] } }
parameters.k = 1
species.N = 0
reactions = { "-> N" = "k * b" }
events = [{ at = 2020-03-02, set = { N = 0 } }]
sweep.k = [1]
[run]
origin = 2020-02-28
times = [2020-02-29, 2020-03-02, 2020-03-02T12:00:00]
realisations = 100
seed = 1
"""
DATES = np.array(["2020-02-29", "2020-03-02", "2020-03-02T12"], "M8[ms]")


def test_a_dated_run_has_its_dates_in_memory_in_a_store_and_in_exports(tmp_path):
    dataset, store = ts.run(STUDY, workers=1), tmp_path / "a.zarr"
    expected = np.array([50, 0, 162.5])
    error = dataset.counts.mean("realisation").values.ravel() - expected
    assert (abs(error) <= 4 * np.sqrt(expected / 100)).all()
    ts.run(ts.load(STUDY, ["run.realisations=10"]), store, workers=1)
    grown = ts.run(ts.load(STUDY, ["sweep.k=[1,2]"]), store, workers=1, verify=True)
    xr.testing.assert_identical(grown.counts.sel(k=[1]), dataset.counts)
    ts.analysis.export_netcdf(grown, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as exported:
        for other in (dataset, xr.open_zarr(store), exported, ts.run(STUDY, lazy=True)):
            assert np.array_equal(other.date, DATES)
    ts.analysis.export_csv(grown[["counts"]], tmp_path / "a.csv")
    assert np.array_equal(pd.read_csv(tmp_path / "a.csv", parse_dates=["date"]).date[:3], DATES)
    ts.analysis.export_csv(grown[["counts"]].sel(time=1), tmp_path / "b.csv")
    assert set(pd.read_csv(tmp_path / "b.csv").date) == {"2020-02-29"}
    with pytest.raises(ts.StudyError, match=r"run\.origin is '2020-02-28' in the store"):
        ts.run(ts.load(STUDY, ["run.origin=2020-02-27"]), store)


def test_date_is_reserved_only_with_an_origin():
    plain = {"species": {"N": 1}, "observables": {"date": "N"}, "run": {"times": 1}}
    assert "date" in ts.load(plain).model.observables
    with pytest.raises(ts.StudyError, match="clashes"):
        ts.load(plain, ["run.origin=1950"])


def test_a_solution_keeps_dates_of_any_century(tmp_path):
    (study := tmp_path / "a.toml").write_text(
        'species.N = 2\nreactions = { "N ->" = 1 }\nrun = { origin = 1665-06-19, times = [0, 12] }'
    )
    assert main(["solve", str(study), "--out", str(tmp_path / "a.zarr"), "--workers", "1"]) == 0
    assert str(ts.open(tmp_path / "a.zarr").date.values[1]).startswith("1665-07-01T00")


@pytest.mark.parametrize(
    ("origin", "end"), [("2020-03-01", 0.5), ("2020-03-01", 70), ("1665-06-19", 9000), (1950, 30)]
)
def test_each_tick_of_a_figure_is_at_its_date(origin, end):
    study = {"species": {"N": 1}, "run": {"origin": origin, "times": [end / 2, end]}}
    axes = Figure().add_subplot(xlabel="time", xlim=(0, end))
    label_with_dates(axes.figure, ts.mean_field(study))
    texts = [label.get_text().replace("\n", "T") for label in axes.get_xticklabels()]
    if isinstance(origin, str):
        times = (np.array(texts, "M8[m]") - np.datetime64(origin)) / np.timedelta64(1, "D")
    else:
        times = np.array(texts, float) - origin
    assert len(texts) > 1 and axes.get_xticks() == pytest.approx(times, abs=1e-6)
    assert (axes.get_xlabel(), axes.get_xlim()) == ("date", (0, end))


def test_a_store_of_what_is_now_refused_resumes_once_the_study_says_what_it_meant(
    tmp_path, monkeypatch
):
    study = {
        "lattice": {"shape": [4]},
        "regions": {"cell": {"image": [0, 0.2, 0.7, 1]}},
        "inputs": {"b": {"table": {"time": [1950, 1951], "value": [1, 2]}}},
        "species": {"N": {"region": "cell"}},
        "reactions": [{"equation": "-> N", "rate": "b", "where": "cell"}],
        "run": {"times": 1, "seed": 1},
    }
    with monkeypatch.context() as earlier:
        earlier.setattr(consistency, "check_origin", lambda *_: None)
        earlier.setattr(regions, "chosen_pixels", lambda picture, *_: picture.channels[..., 0])
        stored = ts.run(study, tmp_path / "a.zarr", workers=1)
    assert "origin" not in json.loads(stored.study)["run"]
    meant = {"run.origin": 0, "regions.cell.threshold": 0, "run.realisations": 2}
    assert ts.run(ts.load(study, meant), tmp_path / "a.zarr", workers=1).done.size == 2
    with pytest.raises(ts.StudyError, match=r"regions\.cell\.image has other values"):
        ts.run(ts.load(study, meant | {"regions.cell.threshold": 0.5}), tmp_path / "a.zarr")
