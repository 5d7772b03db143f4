"""Estimates from replicas are right, or are NaN with a reason."""

import numpy as np
import pytest
import xarray as xr
from support.clusters import local_client
from support.figures import words
from support.rare_studies import CASES, document, gene, logistic, walkers
from support.runs import assert_same
from support.theory import STANDARD_ERRORS

import thetasweep as ts
from thetasweep.analysis import mean_passage_time, rare_probability, rare_time
from thetasweep.cli.main import main


def assert_near(estimate, exact, within=0.1):
    assert estimate.reason == "" and estimate.standard_error < within * exact
    assert abs(estimate.value - exact) < STANDARD_ERRORS * estimate.standard_error


@pytest.mark.parametrize("name", ["logistic-10", "logistic-30", "gene-150"])
def test_exact_values_are_met(name):
    for estimate, exact in CASES[name].estimates(ts.run(CASES[name].study())):
        assert_near(estimate, exact)


def test_a_passage_that_is_not_rare_needs_no_extrapolation():
    decay = document({"N": 4}, {"N ->": "2 * time"}, "N == 0", times=[1, 5], realisations=200)
    ds = ts.run(decay)
    assert_near(rare_probability(ds).sel(time=1), (1 - 1 / np.e) ** 4)
    assert_near(rare_time(ds), np.pi**0.5 / 2 * (4 - 6 / 2**0.5 + 4 / 3**0.5 - 1 / 2), 0.01)


DIES_OUT = document({"N": 1}, {"N -> 2 N": 1, "N ->": 0.3, "2 N -> N": 0.02}, "N >= 70", times=[60])
SEASONS = logistic(20) | {
    "reactions": {"N -> 2 N": "1 + 0.1 * sin(time)", "N ->": 0.5, "2 N -> N": 0.025}
}


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        (logistic(20, realisations=4), "raise run.realisations"),
        (logistic(30, times=[6]), "rising: lengthen run.times"),
        (document({"N": 4}, {"N ->": 1}, "N > 4"), "check that it can be reached"),
        (gene(250, progress="-P"), "`progress`"),
        (walkers(30, 10, 2, progress=None), "`progress`"),
        (DIES_OUT, "kept apart"),
        (
            document(
                {"A": 1, "B": 0}, {"A ->": 1, "A -> B": 0.001}, "A + B == 0", realisations=200
            ),
            "flux",
        ),
        (SEASONS, "changes in time"),
        (logistic(20) | {"vary": {"k": "uniform(0, 1)"}, "events": []}, "[vary]"),
    ],
)
@pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
def test_a_mean_time_that_cannot_be_supported_is_nan_with_a_reason(study, reason):
    found = rare_time(ts.run(study))
    assert np.isnan([found.value, found.low, found.high]).all() and reason in found.reason.item()


def test_a_few_heavy_replicas_give_no_value():
    ds = ts.run(logistic(10))
    ds["rare_probability"][2:] *= 1e-3
    assert "about 2 of 32 replicas" in rare_probability(ds).reason.item()


def test_a_stop_makes_the_mean_time_infinite():
    assert rare_time(ts.run(logistic(10, stop="N > 25"))).value == np.inf


SWEPT = logistic(1, times=[0, 30, 60], realisations=16) | {
    "parameters": {"K": 1},
    "species": {"N": "K"},
    "reactions": {"N -> 2 N": 1, "N ->": 0.5, "2 N -> N": "0.5 / K"},
    "observables": {"gone": "N == 0"},
    "rare": {"target": "gone"},
    "sweep": {"K": [5, 15]},
}


def test_replicas_extend_and_have_the_same_bits_anywhere(tmp_path):
    whole = ts.run(SWEPT, workers=1)
    assert "gone" not in whole and "counts" not in whole
    ts.run(ts.load(SWEPT, {"run.realisations": 5, "sweep.K": [15]}), tmp_path / "out.zarr")
    assert_same(whole, ts.run(SWEPT, tmp_path / "out.zarr"))
    assert_same(whole, ts.run(SWEPT, lazy=True))
    with local_client(2) as client:
        assert_same(whole, ts.run(SWEPT, client=client))
    xr.testing.assert_equal(rare_time(whole), rare_time(ts.open(tmp_path / "out.zarr")))
    with pytest.raises(ts.StudyError, match=r"rare\.progress"):
        ts.run(ts.load(SWEPT, {"rare.progress": "-2 * N"}), tmp_path / "out.zarr")


def test_replicas_run_to_a_precision():
    precision = {"observable": "rare_flux", "relative": 0.015}
    ds = ts.run(ts.load(SWEPT, {"run.realisations": 10**4, "run.precision": precision}))
    found = rare_time(ds)
    assert ds.precise.all() and ds.sample_size.min() < ds.sample_size.max()
    assert (found.n == ds.sample_size).all() and (found.high / found.value < 1.03).all()


def test_the_table_is_the_same_in_a_file_and_in_python():
    study = ts.load(walkers(8, 5, 2))
    target = ts.Condition("A > 0", "ix == 7")
    built = ts.Study(study.model, study.run, rare=ts.Rare(target, "ix * (A > 0)"))
    assert study == built == ts.load(study.to_toml()) == ts.load(study.to_dict())
    assert "[record]" not in study.to_toml() and "ix == 7" in study._repr_html_()
    assert ts.load(study, {"rare": None}).record.counts


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"run.theta": 10}, r"\[rare\].*finite theta"),
        ({"sweep.theta": [10, "inf"]}, r"\[rare\].*finite theta"),
        ({"run.method": "tau"}, r'\[rare\].*method = "tau"'),
        ({"run.max_events": 10}, r"\[rare\].*max_events"),
        ({"record.moments": True}, r"moments.*\[rare\]"),
        ({"rare.target": "N < 3 and time > 1"}, "give a `progress`"),
        ({"rare.progress": "M"}, "rare.progress.*unknown name"),
        ({"rare.goal": "N"}, "goal"),
        ({"run.times": [0]}, "last time"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(changes, cause):
    with pytest.raises(ts.StudyError, match=cause):
        ts.load(logistic(10), changes)


def test_a_point_that_fails_leaves_the_others():
    failing = ts.load(SWEPT, {"rare.progress": "-sqrt(N + K - 8)"})
    with pytest.raises(ts.RunError, match=r"rare\.progress is nan") as caught:
        ts.run(failing)
    assert rare_time(caught.value.dataset).value.notnull().values.tolist() == [False, True]


def test_runs_that_are_all_censored_point_to_it():
    ds = ts.run(ts.load(logistic(60), {"rare": None, "run.stop": "N == 0"}))
    with pytest.warns(ts.StudyWarning, match=r"\[rare\]"):
        mean_passage_time(ds.end_time, ds.end_time)


def test_the_mean_time_is_drawn_against_the_sweep(drawn):
    ds = ts.run(SWEPT)
    figures = drawn(ds)
    assert figures.keys() == {"rare_time", "rare_probability", "events", "cpu_time"}
    axes = figures["rare_time"].axes[0]
    assert axes.get_yscale() == "log"
    assert rare_time(ds).value.values.tolist() in [list(line.get_ydata()) for line in axes.lines]
    assert "too few" in words(drawn(ts.run(logistic(10, realisations=3)))["rare_time"])


def test_the_commands_run_and_export_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(ts.load(SWEPT).to_toml())
    assert (
        main(["run", "s.toml", "--no-dashboard"]) == main(["export", "s.zarr", "--out", "t"]) == 0
    )
    assert (tmp_path / "t" / "rare_probability.csv").is_file()
