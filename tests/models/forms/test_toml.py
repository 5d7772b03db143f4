import dataclasses
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.documents import decay, everything
from support.random_studies import linear_study, mixed_study

import thetasweep as ts
from thetasweep.api import bundled_studies
from thetasweep.models import limits

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def written(study):
    """Its tables, once they are known to be strict TOML that a store would take for the same."""
    text = study.to_toml()
    again = ts.load(text)
    assert again == study
    assert again.to_dict() == study.to_dict()
    assert list(again.sweep) == list(study.sweep)
    assert list(again.run.stops) == list(study.run.stops)
    return tomllib.loads(text)


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_loads_back(name):
    written(ts.load(name))


@pytest.mark.parametrize("make", [linear_study, mixed_study])
@pytest.mark.parametrize("spatial", [False, True])
def test_random_studies_load_back(make, spatial):
    for seed in range(12):
        written(ts.load(make(seed, spatial)))


def test_a_study_with_every_feature_loads_back_from_a_file(tmp_path):
    study = ts.load(everything())
    written(study)
    (tmp_path / "all.toml").write_text(study.to_toml(), "utf-8")
    assert ts.load(tmp_path / "all.toml") == study


@pytest.mark.parametrize("number", [1, 10, 12, 35, 484])
def test_a_published_model_loads_back_without_its_file(shared, number):
    file = shared / "biomodels" / f"BIOMD{number:010}.xml"
    size = {1: {"sbml_volume": 1e-16}, 10: {"sbml_volume": 1e-14}}.get(
        number, {"sbml_units": "counts"}
    )
    assert "sbml" not in written(ts.load(file, size))


def test_a_small_study_reads_as_a_person_would_write_it():
    text = """\
title = "SIR"

[parameters]
b = 2

[species]
S = 99
I = 1

[reactions]
"S + I -> 2 I" = "b / 100"
"I ->" = { propensity = "I^2", name = "loss" }

[run]
times = { start = 0, stop = 10, step = 0.1 }
stop = "I == 0"

[sweep]
theta = [10, inf]
b = { from = 0.001, to = 100, points = 6, scale = "log" }
"""
    assert ts.load(text).to_toml() == text


def test_reactions_with_one_equation_stay_two():
    model = ts.Model({"A": 5}, [{"A ->": 1}, {"A ->": 2}])
    assert len(written(ts.Study(model, {"times": [1]}))["reactions"]) == 2


@pytest.mark.parametrize(
    ("record", "table"),
    [
        (ts.Record(counts=True), None),
        (ts.Record(), {"counts": False}),
        (ts.Record(["B"]), {"species": ["B"], "counts": False}),
        (ts.Record(["B", "A"], counts=True), {"species": ["B", "A"]}),
        (ts.Record(counts=True, totals=True), {"counts": True, "totals": True}),
        (ts.Record(["B"], time_average=True), {"species": ["B"], "time_average": True}),
        (ts.Record(histogram={"max": 9}), {"histogram": {"max": 9}}),
        (ts.Record(first_time={"up": "A > 1"}), {"first_time": {"up": "A > 1"}}),
    ],
)
def test_the_record_leaves_out_only_what_a_file_implies(record, table):
    study = ts.Study(ts.Model({"A": 1, "B": 2}), {"times": [0, 1]}, record)
    assert written(study).get("record") == table


@pytest.mark.parametrize("shape", [(1,), (5,), (2, 3, 4), (40, 30)])
def test_arrays_and_samples_keep_every_bit(shape):
    random = np.random.default_rng(0)
    rates = random.random(shape)
    model = ts.Model(
        {"A": random.integers(9, size=shape), "B": {"diffusion": rates}},
        {"A -> B": rates, "B ->": {"expression": "k * a", "arrays": {"a": rates}}},
        parameters={"k": 1},
        lattice={"shape": shape, "mask": rates >= rates.mean()},
    )
    columns = {"k": rates.ravel(), "theta": np.where(rates.ravel() > 0.5, math.inf, 3)}
    tables = written(ts.Study(model, {"times": [1]}, sweep={"sample": ts.Samples(columns)}))
    assert isinstance(tables["lattice"]["mask"], list) == (rates.size < 100)


@quick
@given(st.text(), st.text("\"'\\\n\t\x7f#=[]{}“λ$ a", min_size=1))
def test_any_title_and_name_load_back(title, name):
    model = ts.Model({"λ": 1, "a.b": 2}, {"λ -> a.b": {"rate": 1, "name": name}})
    written(ts.Study(model, {"times": [1]}, title=title))


@quick
@given(st.floats(0, 1e6), st.floats(1e-3, 1e3), st.integers(1, 40))
def test_times_that_are_nearly_a_range_keep_every_bit(start, step, count):
    times = start + step * np.arange(count)
    written(dataclasses.replace(ts.load(decay()), run={"times": times}))


def test_a_text_too_large_for_a_file_says_so(monkeypatch):
    study = ts.load(decay())
    monkeypatch.setattr(limits, "FILE_BYTES", 20)
    with pytest.warns(ts.StudyWarning, match="over a study file's limit"):
        assert ts.load(study.to_toml()) == study
