import dataclasses

import numpy as np
import pytest

import thetasweep as ts
from thetasweep.calibration import functions
from thetasweep.calibration.recording import combined, times_needed
from thetasweep.pipeline.dataset.selection import select

LINE = ts.load(
    {
        "lattice": {"shape": [8], "spacing": 0.1},
        "species": {
            "A": {"initial": "30 * (ix < 2)", "diffusion": 0.01},
            "B": {"initial": 1},
            "F": "300 * (ix < 4)",
        },
        "reactions": [{"equation": "A -> B", "rate": 0.2}, {"equation": "F ->", "rate": 0.02}],
        "observables": {"left": "sum(A * (ix < 3))", "both": "A + B"},
        "run": {"times": [0, 1, 2, 3], "realisations": 6, "seed": 4},
        "record": {
            "counts": True,
            "totals": True,
            "first_passage": {"species": "A", "levels": [1, 2]},
            "first_time": {"spent": "sum(A) < 50"},
            "wave_speed": {"species": "F", "behind": 300},
            "time_average": {"from": 1},
        },
    }
)
MEANINGS = {
    "A": lambda ds: ds.totals.sel(species="A", time=3),
    "B(time=1)": lambda ds: ds.totals.sel(species="B", time=1),
    "A(ix=3)": lambda ds: ds.counts.sel(species="A", time=3, x=0.3),
    " counts( x=0.3, species='B', time=2 )": lambda ds: ds.counts.sel(species="B", time=2, x=0.3),
    "first_passage(level=2, x=0.3)": lambda ds: ds.first_passage.sel(level=2, x=0.3),
    "wave_speed": lambda ds: ds.wave_speed.sel(interval=3),
    "left(time=1)": lambda ds: ds.left.sel(time=1),
    "both(x=0)": lambda ds: ds.both.sel(time=3, x=0),
    "spent": lambda ds: ds.spent,
    "time_average(species=B, x=0.1)": lambda ds: ds.time_average.sel(species="B", x=0.1),
    "events": lambda ds: ds.events,
}


@pytest.fixture(scope="module")
def whole():
    dataset = ts.run(LINE, workers=1)
    assert dataset.wave_speed.notnull().all()
    return dataset


def run_for(selections):
    run = dataclasses.replace(LINE.run, times=times_needed(selections, LINE))
    record = combined([s.record for s in selections], LINE)
    return ts.run(dataclasses.replace(LINE, run=run, record=record), workers=1)


@pytest.mark.parametrize("text", MEANINGS)
def test_the_least_record_gives_the_values_of_the_whole_one(text, whole):
    selection = select(text, LINE)
    np.testing.assert_allclose(selection(run_for([selection])), MEANINGS[text](whole))


def test_one_record_serves_many_observables(whole):
    selections = [select(text, LINE) for text in MEANINGS]
    dataset = run_for(selections)
    for selection, meaning in zip(selections, MEANINGS.values(), strict=True):
        np.testing.assert_allclose(selection(dataset), meaning(whole))


def test_only_what_is_needed_is_recorded_even_if_the_study_did_not_ask_for_it():
    bare = dataclasses.replace(LINE, record=ts.Record(moments=True))
    dataset = run_for([select("B(time=1)", bare)])
    assert dataset.totals.shape == (6, 2, 1)
    assert not {"counts", "count_mean", "first_passage", "spent"} & set(dataset)
    passage = select("first_passage(species=B, level=3, ix=0)", bare).record.first_passage
    assert passage == ts.FirstPassage("B", (3,))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a", "did you mean 'A'"),
        ("A + B", r"under \[observables\]"),
        ("counts(species=A)", "say which x"),
        ("counts(x=0)", "say which species"),
        ("A(time=1.2)", "the nearest is 1"),
        ("A(time=1, time=2)", "each label once"),
        ("A(x=0,1)", "each label once"),
        ("A(x=0, ix=0)", "not both"),
        ("A(tme=1)", "did you mean 'time'"),
        ("A(time=soon)", "must be a number"),
        ("A(time=nan)", "must be a number"),
        ("spent(time=1)", "takes no labels"),
        ("count_mean(species=A)", "not one number"),
        ("occupancy", r"in \[record\]"),
    ],
)
def test_a_bad_observable_is_refused_with_its_cause(text, message):
    with pytest.raises(ts.StudyError, match=message):
        select(text, LINE)


def test_a_function_keeps_only_the_outputs_that_it_reads(whole):
    record = functions.checked_function(MEANINGS["A"], "f", LINE, whole).record
    assert record.totals
    assert not (record.counts or record.first_passage or record.wave_speed or record.time_average)


def test_functions_that_differ_only_in_their_data_are_told_apart(whole):
    def above(limit):
        return functions.checked_function(lambda ds: ds.events > limit, "f", LINE, whole).identity

    assert above(1e8) == above(1e8) != above(1e9)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda ds: ds.events.mean(), "one number for each realisation"),
        (lambda ds: ds.totals, "one number for each realisation"),
        (lambda ds: ds.events - ds.events.mean(), "treat each by itself"),
        (lambda ds: ds.nothing, "raised AttributeError"),
    ],
)
def test_a_bad_function_is_refused_with_its_cause(function, message, whole):
    with pytest.raises(ts.StudyError, match=message):
        functions.checked_function(function, "f", LINE, whole)


def test_a_node_is_selected_by_its_name():
    graph = {"edges": [["Washington, DC", "007"]]}
    study = ts.load({"graph": graph, "species": {"N": 1}, "run": {"times": [1]}})
    for text, node in (
        ('N(node="Washington, DC", time=1)', "Washington, DC"),
        ("N(node=007)", "007"),
    ):
        chosen = select(text, study)
        assert (chosen.variable, chosen.labels["node"]) == ("counts", node)


def test_end_time_is_the_time_until_a_stop_and_inf_without_one():
    study = ts.load(LINE, {"run.stop": "sum(A) < 33"})
    ds = ts.run(study, workers=1)
    stopped = ds.end_reason == "stop"
    assert stopped.any() and not stopped.all()
    assert np.array_equal(select("end_time", study)(ds), ds.end_time.where(stopped, np.inf))
