import copy
import dataclasses
import json
import math
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.documents import decay, everything, line

from thetasweep.models.description.event import Event
from thetasweep.models.description.model import parameter_values
from thetasweep.models.description.outputs.whole_run import Occupancy
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Number, SiteArray
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.model import Model
from thetasweep.models.space.lattice import Lattice
from thetasweep.models.study import Study
from thetasweep.models.study_file.load import load_study


def through_json(study, **options):
    return json.loads(json.dumps(study.to_dict(**options), allow_nan=False))


def test_a_study_survives_strict_json_and_pickling():
    study = load_study(everything())
    again = load_study(through_json(study))
    assert again == study == pickle.loads(pickle.dumps(study))
    assert json.dumps(again.to_dict()) == json.dumps(study.to_dict())


def test_the_first_stored_form_of_a_study_is_still_read_and_written():
    stored = json.loads((Path(__file__).parent / "stored-study.json").read_text("utf-8"))
    assert load_study(stored) == load_study(everything())
    written = load_study(stored).to_dict()
    assert written["run"].pop("noise") == "keep"  # the one key that has since become standard
    assert json.dumps(written) == json.dumps(stored)


def test_a_study_stored_without_its_rows_needs_them_again():
    study = load_study(everything())
    stored = through_json(study, samples=False)
    assert stored["sweep"]["sample"] == {"columns": ["k", "R1.k"]}
    with pytest.raises(StudyError, match="no rows"):
        load_study(stored)
    again = load_study(stored, samples=study.sweep["sample"])
    assert again == study
    assert list(again.sweep) == list(study.sweep)


def test_a_mask_of_a_million_sites_is_stored_in_a_few_kilobytes():
    x, y = np.ogrid[-1:1:1000j, -1:1:1000j]
    study = load_study(line(lattice={"shape": [1000, 1000], "mask": x**2 + y**2 < 1}))
    assert len(json.dumps(study.to_dict())) < 20_000
    assert np.array_equal(load_study(through_json(study)).model.inside(), x**2 + y**2 < 1)


def test_dataclasses_built_by_hand_equal_the_file():
    model = Model(
        species=[Species("A", initial=np.int64(10), diffusion="D"), "B"],
        reactions=[Reaction("A ->", rate=5), Reaction.from_equation("2A <-> B", rate=[1, "D"])],
        parameters={"D": 0.5},
        lattice=Lattice(5),
        events=[Event({"A": 0}, at=1)],
    )
    by_hand = Study(model, Run(np.arange(3), stops="A > 20"), Record(totals=True), {"D": range(2)})
    assert by_hand == load_study(
        line(
            parameters={"D": 0.5},
            species={"A": {"initial": 10, "diffusion": "D"}, "B": {}},
            reactions=[
                {"equation": "A ->", "rate": 5},
                {"equation": "2 A -> B", "rate": 1},
                {"equation": "B -> 2 A", "rate": "D"},
            ],
            events=[{"at": 1, "set": {"A": 0}}],
            run={"times": [0, 1, 2], "stop": {"when": "A > 20"}},
            record={"totals": True},
            sweep={"D": [0, 1]},
        )
    )


def test_a_study_cannot_be_made_invalid_afterwards():
    study = load_study(decay())
    with pytest.raises(TypeError):
        study.model.parameters["k"] = -1
    with pytest.raises(StudyError, match="not negative"):
        dataclasses.replace(study, sweep={"k": [-1]})


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({"start": 0, "stop": 0.4, "step": 0.1}, (0, 0.1, 0.2, 0.3, 0.4)),
        ({"stop": 10, "step": 4}, (0, 4, 8, 10)),
        ({"stop": 1, "step": "1 / 3"}, (0, 1 / 3, 2 / 3, 1)),
        ({"from": 0.1, "to": 0.7, "points": 4}, (0.1, 0.3, 0.5, 0.7)),
        ({"from": 1e-3, "to": 10, "points": 5, "scale": "log"}, (0.001, 0.01, 0.1, 1, 10)),
        ("5 * k", (5,)),
    ],
)
def test_ranges_are_built_in_decimals_and_end_on_their_stop(times, expected):
    assert load_study(decay(run={"times": times})).run.times == expected


@pytest.mark.parametrize(
    ("stop", "reasons"),
    [
        ("A == 0", ("stop",)),
        ({"when": "A == 0"}, ("stop",)),
        ({"gone": "A == 0", "big": {"when": "A > 9", "where": "ix == 0"}}, ("gone", "big")),
        ([{"when": "A == 0", "name": "gone"}, {"when": "A > 9"}], ("gone", "stop_2")),
    ],
)
def test_stops_are_named_in_the_order_written(stop, reasons):
    assert load_study(line(), {"run.stop": stop}).run.end_reasons[2:] == reasons


def test_counts_are_recorded_unless_another_output_is_named():
    def counts(**record):
        return load_study(decay(record=record)).record.counts

    assert counts() and counts(species=["A"]) and counts(moments=False)
    assert not counts(moments=True) and not counts(counts=False)


def test_a_record_is_filled_in():
    record = {"histogram": {"max": 3}, "time_average": True, "occupancy": {"species": "A"}}
    record = load_study(decay(record=record)).record
    assert record.species == record.time_average.of == ("A",)
    assert record.histogram.times == (0, 1, 2)
    assert record.occupancy == Occupancy(("A",), None, 0.0)


def test_a_users_name_hides_a_built_in_one():
    species = dict.fromkeys(["x", "time", "E", "lambda", "gamma", "np"], 1)
    study = line(parameters={"k": "h + pi", "pi": 3}, species={"A": {}, **species})
    model = load_study(study, {"run.stop": "time > x", "lattice.spacing": 0.5}).model
    assert parameter_values(model)["k"] == 3.5


def test_parameters_follow_the_swept_values_and_leave_out_what_is_drawn():
    model = load_study(everything()).model
    points = {"k": [1, 2], "theta": [0, 0], "parameters.theta": [7, 8]}
    values = parameter_values(model, points)
    assert values["λ"].tolist() == [8, 5]
    assert values["theta"].tolist() == [7, 8]
    assert "D" not in values
    assert parameter_values(model, points, draw=lambda *_: 4)["D"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "wide"), [("mass > k", True), ("free", False), ("mass * ix", False), ("h", True)]
)
def test_an_expression_is_lattice_wide_if_only_its_sums_read_sites(text, wide):
    assert load_study(everything()).model.is_lattice_wide(parse_expression(text)) == wide


def test_overrides_take_toml_values_or_plain_text():
    settings = [
        "run.realizations=1e2",
        "run.times={start=0,stop=50,step=25}",
        "run.times.stop=75",
        "sweep.theta=[0,∞]",
        "species.A.total = 7",
        "reactions.0.propensity=k * A",
        "run.stop=A == 0",
        "title=Two words",
    ]
    assert load_study(line(), settings) == load_study(
        line(
            title="Two words",
            run={"times": [0, 25, 50, 75], "realisations": 100, "stop": "A == 0"},
            sweep={"theta": [0, math.inf]},
            species={"A": {"total": 7}},
            reactions=[{"equation": "A ->", "propensity": "k * A"}],
        )
    )


def test_setting_a_swept_value_takes_it_out_of_the_sweep():
    study = decay(sweep={"theta": [0, 1], "k": [1, 2]})
    assert list(load_study(study, ["parameters.k=3"]).sweep) == ["theta"]
    assert list(load_study(study, ["run.theta=3"]).sweep) == ["k"]
    assert list(load_study(study, ["sweep.k="]).sweep) == ["theta"]


def test_overriding_a_loaded_study_redoes_what_was_computed_from_the_old_value():
    document = line(lattice={"shape": ["5 * k"]}, record={"histogram": {"max": 3}})
    before = copy.deepcopy(document)
    study = load_study(load_study(document), {"parameters.k": 2, "run.times": [7]})
    assert study.model.shape == (10,)
    assert study.record.histogram.times == (7,)
    assert document == before
    with pytest.raises(StudyError, match="must be fixed"):
        load_study(study, samples={"k": [1, 2]})


def test_arrays_are_found_beside_the_study_and_pickles_are_refused(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text('lattice.shape = [3]\nspecies.A.initial = "a.npy"\nrun.times = [1]')
    np.save(tmp_path / "a.npy", np.array([3, 1, 2], dtype=">i2"))
    assert load_study(path).model.species[0].initial == SiteArray(np.array([3, 1, 2]))
    np.save(tmp_path / "a.npy", np.array([3, 1, None]))
    with pytest.raises(StudyError, match=r"study\.toml: species\.A\.initial: cannot read"):
        load_study(path)


def test_a_study_adds_to_and_overrides_its_sbml_model(shared):
    study = {
        "sbml": shared / "dsmts" / "00001-sbml-l3v1.xml",
        "parameters": {"Mu": 0.5, "radius": 2},
        "lattice": {"shape": [5], "mask": "ix < radius"},
        "species": {"X": {"diffusion": 1, "initial": 3}},
        "reactions": [{"equation": "-> X", "rate": "Lambda"}],
        "run": {"times": ["1 / Lambda"]},
    }
    loaded = load_study(study)
    assert loaded.model.species == (Species("X", initial=3, diffusion=1),)
    assert loaded.model.parameters["Mu"] == Number(0.5)
    assert len(loaded.model.reactions) == 3
    assert loaded.run.times == (10,)
    with pytest.raises(StudyError, match="did you mean 'Mu'"):
        load_study(study, ["parameters.mu=1"])


def test_every_sbml_test_case_loads_bare_and_survives_json(shared):
    paths = sorted((shared / "dsmts").glob("*.xml"))
    assert len(paths) == 39
    for path in paths:
        study = load_study(path)
        assert study.run.times[-1] == 100
        assert load_study(through_json(study)) == study


def places(value):
    """Every table and list within a document, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


JUNK = [
    *[None, True, False, 0, -1, 2.5, 1e308, 10**400, math.inf, math.nan, 1j, b"x", object()],
    *[
        "",
        "A",
        "k",
        "D",
        "mass",
        "ix",
        "time",
        "1/0",
        "0/0",
        "sum(A)",
        "poisson(1)",
        "no.npy",
        "\0",
    ],
    *[[], {}, [[]], [1, "k"], [[1], [1, 2]], [None], {1: 2}, {"when": 1}, {"base64": 1}, {1, 2}],
    *[np.array(1.0), np.ones((4, 3)), np.array(["a"]), np.zeros(0), [1, [2]], {"table": 3}],
]


@pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers())
def test_any_damaged_dict_gives_a_study_or_a_study_error(seed):
    rng = random.Random(seed)
    for _ in range(10):
        document = everything()
        container, key = rng.choice(list(places(document)))
        container[key] = rng.choice(JUNK)
        try:
            study = load_study(document)
        except StudyError:
            continue
        assert load_study(through_json(study)) == study


def test_an_override_within_a_short_form_keeps_its_value():
    short = decay(species={"A": 5}, lattice={"shape": [3]}, run={"times": [1], "stop": "A == 0"})
    study = load_study(short, {"species.A.diffusion": 1, "run.stop.full": "A > 9"})
    assert str(study.model.species[0].initial) == "5"
    assert list(study.run.stops) == ["stop", "full"]
    assert str(load_study(short, {"run.stop.where": "x > 0"}).run.stops["stop"].when) == "A == 0"
