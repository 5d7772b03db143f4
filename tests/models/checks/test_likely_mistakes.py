"""Studies that keep their documented meaning, and say that it is probably not the one intended."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.documents import decay

import thetasweep as ts
from thetasweep.api import bundled_studies
from thetasweep.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

CASES = Path(__file__).parents[2] / "cases"
THETA = {"parameters": {"theta": 1}, "reactions": [{"equation": "A ->", "rate": "theta"}]}
LINE = {"lattice": {"shape": [10]}}


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(w.message) for w in caught if w.category is ts.StudyWarning]


def timed(at, **more):
    parameters = {"k": 1, "next": 1, "later": "next + 1"}
    return {"parameters": parameters, "events": [{"at": at, "set": {"next": "next + 1"}}], **more}


def start(table, **more):
    return {"species": {"A": table}, **more}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({**THETA, "sweep": {"theta": [5]}}, 'write "parameters.theta"'),
        ({**THETA, "sweep": {"sample": {"theta": [5]}}}, "column of the samples"),
        ({"parameters": {"k": 1, "theta": 5}}, "write theta under [run]"),
        ({"parameters": {"k": 1, "Θ": 5}, "sweep": {"Θ": [1]}}, "write theta under [sweep]"),
        ({"parameters": {"k": 1, "seed": 5}, "sweep": {"seed": [1]}}, "write seed under [run]"),
        (timed("next"), "time >= "),
        (timed("2 * later"), "events.0.at reads 'later'"),
        (
            timed(1, **start({"hold": {"where": "ix == next", "count": 1}}, **LINE)),
            "species.A.hold.0.where reads 'next'",
        ),
        (start(8.5), "9 copies for 8.5"),
        (start({"total": 2.4}, **LINE), "2 copies for 2.4"),
        (start("k / 2", sweep={"k": [2, 4, 5]}), "3 copies for 2.5 at k = 5"),
        (start("k / 2", sweep={"sample": {"k": [2, 5]}}), "at k = 5, sample = 1"),
    ],
)
def test_a_surprise_gets_one_warning_that_says_what_to_write(changes, message):
    (warning,) = warnings_of(ts.load, decay(**changes))
    assert message in warning


@pytest.mark.parametrize(
    "changes",
    [
        THETA,
        {**THETA, "sweep": {"parameters.theta": [5]}},
        {**THETA, "sweep": {"theta": [5], "parameters.theta": [5]}},
        {"parameters": {"k": 1, "seed": 5}, "run": {"times": 1, "seed": "seed"}},
        {"parameters": {"k": 1, "theta": 5}, "run": {"times": 1, "theta": "theta"}},
        timed("k"),
        timed(1, **start({"total": 5, "where": "ix < next"}, **LINE)),
        start(100.5),
        start(10.4),
        start("0.3 - 0.1 - 0.2"),
        start("poisson(0.4)", **LINE),
        start(0.4, **LINE),
    ],
)
def test_what_is_plainly_meant_gets_none(changes):
    assert warnings_of(ts.load, decay(**changes)) == []


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_gets_none(name):
    assert warnings_of(ts.load, name) == []


def test_a_run_warns_once_and_keeps_the_meaning(tmp_path, capsys):
    path = CASES / "parameter-named-theta.toml"
    with pytest.warns(ts.StudyWarning) as caught:
        dataset = ts.run(study := ts.load(path))
    assert [w.filename for w in caught] == [__file__]
    assert abs(dataset.counts.mean("realisation") - 10).max() < 4 * math.sqrt(10 / 2000)
    assert len(warnings_of(ts.run, ts.Study(study.model, study.run, sweep=study.sweep))) == 1
    with warnings.catch_warnings(action="always"):
        assert main(["run", str(path), "--out", str(tmp_path / "a.zarr"), "--no-dashboard"]) == 0
    assert capsys.readouterr().err.count("thetasweep: warning: the key of [sweep] 'theta'") == 1


def test_a_list_for_a_parameter_called_sample_names_its_key():
    with pytest.raises(ts.StudyError, match=r'"parameters\.sample"'):
        ts.load(decay(parameters={"k": "sample", "sample": 1}, sweep={"sample": [1, 2]}))


def sites(array):
    tables = {
        "initial": array,
        "diffusion": {"expression": "2 * D", "arrays": {"D": array}},
        "hold": {"where": array == 1, "count": array},
    }
    return ts.load(decay(**start(tables), lattice={"shape": [3] * array.ndim, "mask": array != 2}))


@pytest.mark.parametrize("order", [*itertools.permutations("xyz"), "yx"], ids="".join)
def test_the_dimensions_of_an_array_are_matched_by_name(order):
    values = np.arange(3 ** len(order)).reshape([3] * len(order))
    array = xr.DataArray(values, dims=sorted(order)).transpose(*order)
    assert sites(array) == sites(array.rename(x="ix", y="Y")) == sites(values)
    assert sites(xr.DataArray(values)) == sites(values)
    if len(order) == 2:
        assert sites(array.to_pandas()) == sites(array.rename(x="column")) == sites(values)


def test_a_start_comes_back_in_the_dataset_as_it_was_given():
    array = xr.DataArray(np.arange(6).reshape(3, 2), dims=("y", "x"))
    model = ts.Model([ts.Species("A", initial=array)], lattice=ts.Lattice([2, 3]))
    assert (ts.run(ts.Study(model, ts.Run(times=0))).counts == array).all()


def test_an_array_whose_labels_cannot_be_matched_gets_a_warning():
    values = np.arange(9).reshape(3, 3)
    with pytest.warns(ts.StudyWarning, match="'row', 'column' are taken for x, y"):
        assert sites(xr.DataArray(values, dims=("row", "column"))) == sites(values)
    with pytest.warns(ts.StudyWarning, match=r"sortby\('y'\)"):
        sites(xr.DataArray(values, {"y": [2, 1, 0]}, ("x", "y")))
