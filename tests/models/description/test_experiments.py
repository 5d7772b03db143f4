"""Reading, refusing and storing inputs, repeats, draws, delays and the new records."""

import pickle
import tomllib

import pandas as pd
import pytest

import thetasweep as ts

BASE = {
    "parameters": {"k": 2},
    "species": {"A": 5, "B": 0},
    "reactions": [
        {"name": "make", "equation": "-> A", "rate": "k"},
        {"equation": "A ->", "rate": 1},
    ],
    "run": {"times": [0, 10]},
}
LINE = {"lattice.shape": [3]}


def table(time, value=(1, 2, 3)):
    return {"inputs.u": {"table": {"time": list(time), "value": list(value)}}}


def event(**keys):
    return {"events": [{"set": {"A": 1}, **keys}]}


@pytest.mark.parametrize(
    "changes, message",
    [
        (table([0, 2, 1]), "inputs.u.table: times must increase, but 1, in row 3, follows 2"),
        (table([0, 1, 1]), "times must increase"),
        (table([0, float("nan"), 2]), "row 2, column 'time': the value is missing"),
        (table([0, 1]), "differ in length"),
        ({"inputs.u": {"table": {"day": [0], "value": [1]}}}, "unknown column 'time'"),
        ({"inputs.u": "doses.csv"}, "for a table, write"),
        ({"inputs.u": "A * time"}, "cannot read the species 'A'"),
        ({"inputs": {"u": "v", "v": "u"}}, "in terms of itself"),
        ({"inputs.k": "time"}, "already the name of a parameter"),
        ({"inputs.u": "time", "parameters.k": "u"}, "cannot read the input 'u'"),
        ({"inputs.u": "time", "observables.w": "sum(A * u)"}, "a sum cannot read"),
        (
            {"inputs.u": "1", "species.time": 1},
            "inputs: read the time, but `time` is the name of a species",
        ),
        ({"reactions.0.delay": "1 - k"}, "delay: must be finite and not negative, but is -1"),
        ({"reactions.0.delay": "gamma(0, 1)"}, "the shape of gamma"),
        ({"reactions.0.equation": "-> n A"}, "give draw = { n"),
        ({"reactions.0.draw": {"n": "poisson(1)"}}, "does not use the draw 'n'"),
        ({"reactions.0.equation": "n A -> B", "reactions.0.draw.n": 1}, "Only a product"),
        ({"reactions.0.equation": "-> k A", "reactions.0.draw.k": 1}, "already a name"),
        ({"reactions.0.equation": "-> n C", "reactions.0.draw.n": 1}, "unknown species 'C'"),
        ({"reactions.0.equation": "-> n A", "reactions.0.draw.n": "geometric(-1)"}, "mean of"),
        ({"reactions.0.rate": "poisson(1)"}, "is a random draw"),
        (event(at={"step": "k - 2"}), "at.step: must be finite and above 0"),
        (event(at={"step": 1e-12}), "number of repeats"),
        (event(at={"start": 5, "step": 1, "stop": 2}), "stop - start"),
        (event(at=[3, "k"]), "times must increase"),
        (event(at=1, rate=1), "needs either"),
        (event(rate=-1), "rate: must be finite and not negative"),
        (event(at=1, delay=-1), "delay: must be finite and not negative"),
        (event(rate="A") | LINE, "independent = true"),
        (event(rate=1, independent=True, set={"k": 1}) | LINE, "may set a parameter"),
        (event(at=1, draw={"n": "poisson(1)"}), "does not use the draw 'n'"),
        ({"record.firings": ["mkae"]}, "did you mean 'make'"),
        ({"record.firings": True, "sweep.theta": [5, "inf"]}, "make .* is netted.*net = false"),
        ({"record.firings": True, "observables.firings": "A"}, "clashes"),
        ({"record.path": True, "observables.step": "A"}, "clashes"),
        ({"record.path": True} | LINE, "only a well-mixed model"),
        ({"record.path.steps": 2**24}, "steps × recorded species"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(BASE, changes)


def test_new_names_are_free_in_studies_that_do_not_use_them():
    names = {"firings": "A", "step": "A", "reaction": "A", "path_time": "A"}
    stored = ts.load(BASE, {"observables": names, **event(at=1)}).to_dict()
    assert "inputs" not in stored and not {"start", "max_pending"} & set(stored["run"])
    assert set(stored["events"][0]) == {"set", "at", "at_start"}
    assert set(stored["reactions"][1]) == {"equation", "rate", "net", "suspects"}


def test_every_key_survives_the_stored_form_toml_and_pickle():
    study = ts.load(
        BASE,
        {
            **table([0, 0.1, 7]),
            "inputs.v": "2 * u + time",
            "reactions.0.equation": "B -> A + n A + m B",
            "reactions.0.draw": {"n": "geometric(v)", "m": "poisson(1)"},
            "reactions.0.delay": "gamma(2, k)",
            "events": [
                {"at": {"start": 1, "step": "k"}, "draw": {"n": "poisson(1)"}, "set": {"A": "n"}},
                {"at": [1, "k"], "delay": 1, "values_from_trigger": True, "set": {"A": "B"}},
                {"rate": "u", "independent": True, "set": {"A": 0}},
            ],
            "run.start": {"store": "s3://bucket/burn.zarr", "time": 3, "point": {"theta": "inf"}},
            "run.max_pending": 50,
            "record": {"firings": True, "path": {"realisations": 2}},
        },
    )
    assert study.record.firings.of == ("make", "A ->")
    for copy in (
        study.to_dict(),
        tomllib.loads(study.to_toml()),
        pickle.loads(pickle.dumps(study)),
    ):
        assert ts.load(copy) == study
    assert "geometric" in study._repr_html_()


def test_a_table_is_read_beside_its_study_as_a_spreadsheet_saves_it(tmp_path):
    text = "Contacts\r\nDay no.;index;remark\r\n0;1,5;usual\r\n7;0,25;lockdown\r\n"
    (tmp_path / "contacts.csv").write_text(text, "utf-8-sig")
    (tmp_path / "study.toml").write_text(
        'species.A = 1\nrun.times = [1]\n[inputs.u]\ntable = "contacts.csv"\n'
        'time = "Day no."\nvalue = "index"'
    )
    frame = pd.DataFrame({"Day no.": [0, 7], "index": [1.5, 0.25]})
    study = ts.load(tmp_path / "study.toml")
    assert study.model.inputs["u"] == ts.InputTable(frame, "Day no.", "index")
    assert ts.load(study.to_dict()) == study
    (tmp_path / "contacts.csv").write_text("Day no.,index\n0,1\n,2\n")
    with pytest.raises(ts.StudyError, match=r"line 3.*missing"):
        ts.load(tmp_path / "study.toml")


def test_reactions_have_distinct_labels():
    rows = [{"name": "bind", "equation": "A <-> B", "rate": [1, 1]}, *BASE["reactions"][1:] * 2]
    study = ts.load(BASE, {"reactions": rows, "record.firings": ["bind", "A->"]})
    assert study.record.firings.of == ("bind (A -> B)", "bind (B -> A)", "A ->", "A -> #2")
