"""Sweeps, stored starts, the command, the figures, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support.clusters import local_client
from support.documents import decay
from support.figures import words
from support.runs import files, population

import thetasweep as ts
from thetasweep.cli.main import main

GENE = {
    "parameters": {"k": 5},
    "species": {"M": 0, "P": 0},
    "reactions": {"-> M": "k", "M -> P": 1, "P ->": 0.5},
    "run": {"times": [1, 4], "stop": {"high": "P >= 25"}},
    "sweep": {"k": [3, 5, 10]},
}


def test_a_sweep_is_its_points_on_threads_and_on_a_cluster():
    ds = ts.master_equation(GENE, workers=2)
    assert ds.probability.dims == ("k", "time", "species", "copies")
    with local_client(2) as client:
        xr.testing.assert_equal(ds, ts.master_equation(GENE, client=client))
    one = ts.master_equation(GENE | {"sweep": {}})
    xr.testing.assert_equal(one, ds.sel(k=5, copies=one.copies, drop=True))


def test_samples_are_points():
    ds = ts.master_equation(ts.load(decay(), samples={"k": [0.5, 2]}))
    np.testing.assert_allclose(ds.count_mean.squeeze(), 10 * np.exp(-ds.k * ds.time), rtol=1e-7)


def test_a_stored_start_is_the_distribution_of_its_realisations(tmp_path):
    first = ts.run(population(sweep={}), tmp_path / "first.zarr").counts.isel(time=-1).values
    run = {"times": [0, 1], "realisations": 40, "start": {"store": str(tmp_path / "first.zarr")}}
    ds = ts.master_equation({"species": {"N": 0}, "reactions": {"N ->": 1}, "run": run})
    expected = stats.binom(first, np.exp(-1)).pmf(ds.copies.values).mean(axis=0)
    np.testing.assert_allclose(ds.probability.sel(time=1).squeeze(), expected, atol=1e-8)


def test_a_method_and_a_seed_mean_nothing():
    other = ts.load(decay(), {"run.method": "tau", "run.seed": 9, "run.realisations": 3})
    xr.testing.assert_equal(ts.master_equation(other), ts.master_equation(decay()))


BURST = {"equation": "-> n A", "rate": 1}
TEN = [f"S{n}" for n in range(10)]
EXCHANGES = {f"A <-> {name}": [1, 1] for name in TEN}


@pytest.mark.parametrize(
    ("tables", "options", "cause"),
    [
        ({"vary": {"k": "uniform(1, 2)"}}, {}, r"'k', which is drawn under \[vary\]"),
        ({"run": {"times": [1], "max_events": 5}}, {}, "max_events"),
        ({"reactions": [{"equation": "-> A", "rate": 1, "delay": 1}]}, {}, "delay of -> A"),
        ({"events": [{"when": "A < 3", "set": {"A": 9}}]}, {}, "events.0, .*`when`"),
        ({"events": [{"rate": 1, "set": {"k": 2}}]}, {}, "parameter k differ"),
        ({"reactions": [BURST | {"draw": {"n": "gamma(2, 2)"}}]}, {}, "outcomes of gamma"),
        ({"reactions": [BURST | {"draw": {"n": "poisson(time)"}}]}, {}, "reads the time"),
        ({"run": {"times": [1], "stop": "A < time"}}, {}, "changes in time"),
        ({"reactions": {"A ->": "time"}}, {"steady": True}, "reads the time"),
        ({"events": [{"at": 1, "set": {"A": 2}}]}, {"steady": True}, "timed event"),
        ({"reactions": [{"equation": "A ->", "propensity": "A - 4.5"}]}, {}, "negative.*A = 4"),
        ({"events": [{"at": 1, "set": {"A": "A - 5"}}]}, {}, "events.0 gives to A"),
        ({"reactions": {"A -> 2 A": 9}}, {"max_states": 500}, "more than 500 states.*Simulate"),
        ({"reactions": {"-> A": 1}}, {"steady": True, "max_states": 5000}, "without bound"),
        ({"lattice": {"shape": [100, 100]}}, {}, "10,000 counts"),
        ({"species": dict.fromkeys(TEN, "poisson(50)"), "reactions": []}, {}, "Simulate"),
        (
            {"species": dict.fromkeys(["A", *TEN], 50), "reactions": EXCHANGES},
            {},
            "2,000,000 states",
        ),
        ({"sweep": {"k": [1, -1]}}, {}, "k = -1"),
        ({}, {"joint": ["B"]}, "species 'B'"),
        ({}, {"tolerance": 0}, "tolerance"),
        ({}, {"max_states": 0.5}, "max_states"),
    ],
)
@pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
def test_what_cannot_be_solved_is_refused_by_name(tables, options, cause):
    with pytest.raises(ts.StudyError, match=cause):
        ts.master_equation(decay(**tables), **options)


@pytest.fixture
def gene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gene.toml").write_text(ts.load(GENE).to_toml())
    return "gene.toml"


def test_the_command_saves_a_solution_that_opens_and_exports(gene):
    assert main(["solve", gene, "--joint", "M,P", "--tolerance", "1e-6"]) == 0
    expected = ts.master_equation(gene, joint=["M", "P"], tolerance=1e-6)
    for opened in (ts.open("gene-solution.zarr"), xr.open_zarr("gene-solution.zarr")):
        xr.testing.assert_equal(opened.compute(), expected)
    assert main(["solve", gene, "--steady", "--overwrite"]) == 0
    steady = ts.open("gene-solution.zarr")
    assert "time" not in steady.dims and "joint_probability" not in steady
    assert main(["export", "gene-solution.zarr", "--variable", "mean_time", "--out", "t.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("t.csv").mean_time, steady.mean_time)


def test_solutions_and_runs_never_replace_each_other_unasked(gene, tmp_path, capsys):
    ts.run(population(), "run.zarr")
    assert main(["solve", gene]) == 0
    before = files(tmp_path)
    assert main(["solve", gene]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["solve", gene, "--out", "run.zarr", "--overwrite"]) == 2
    with pytest.raises(ts.StudyError, match="not run on"):
        ts.run(population(), "gene-solution.zarr")
    assert files(tmp_path) == before


def test_distributions_are_drawn_with_their_tails(drawn):
    ds = ts.master_equation(GENE | {"sweep": {}}, joint=["M", "P"])
    figures = drawn(ds)
    assert {"probability", "joint_probability", "reached", "count_mean"} <= figures.keys()
    axes = figures["probability-tails"].axes[0]
    heights = np.concatenate([line.get_ydata() for line in axes.lines])
    assert axes.get_yscale() == "log" and 1e-8 <= np.nanmin(heights) < 1e-7
    assert np.nanmax(heights) == ds.probability.sel(species="M").max()


def test_mean_times_are_drawn_against_the_sweep(drawn):
    ds = ts.master_equation(GENE, steady=True)
    figure = drawn(ds)["mean_time"]
    assert figure.axes[0].get_yscale() == "log" and "mean time" in words(figure)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xydata().T, [ds.k, ds.mean_time])
