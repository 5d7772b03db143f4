"""Laws and names as published files have them."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support.sbml_files import document, event, reaction, species

import thetasweep as ts
from thetasweep.models.sbml import read_sbml

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

CASES = Path(__file__).parents[3] / "cases"
LOGISTIC = CASES / "logistic-irreversible.xml"


def case(name, time, realisations=400, **more):
    run = {"times": [time], "realisations": realisations, "seed": 1}
    return {"sbml": str(CASES / f"{name}.xml"), "sbml_units": "counts", "run": run, **more}


def assert_mean(dataset, name, expected):
    counts = dataset.counts.sel(species=name).isel(time=-1).values
    assert abs(counts.mean() - expected) <= 4 * counts.std(ddof=1) / len(counts) ** 0.5


def test_a_catalyst_at_zero_does_not_block_a_law_that_does_not_read_it():
    assert_mean(ts.run(case("catalyst-on-both-sides", 1)), "B", 1000 / math.e)


@pytest.mark.parametrize(
    "equation, law, copies, rate",
    [
        ("E -> E + B", "5", 0, 5),
        ("E -> E + B", "5 / (1 + E)", 0, 5),
        ("E -> E + B", "5 + E", 0, 5),
        ("2 E -> 2 E + B", "5 * E", 1, 5),
        ("2 E -> 2 E + B", "5 * E^2", 1, 5),
        ("2 E -> 2 E + B", "5 * E * (E - 1)", 1, 0),
        ("E -> E + B", "E / (E + B)", 0, 0),
        ("B -> 2 B", "5 + 0 * B", 0, 5),
    ],
)
def test_only_the_law_waits_for_what_a_firing_does_not_lower(simulate, equation, law, copies, rate):
    text = document({"E": copies, "B": 0}, [reaction(equation, law)])
    assert_mean(simulate(text, [1], 400), "B", rate)


def test_a_catalyst_that_the_law_needs_stays_in_the_equation_that_stores_hold(read):
    for law in ("E * A", "E * A / (1 + A)", "A * E^2 / (1 + E^2)"):
        model = read(document({"E": 1, "A": 1}, [reaction("E + A -> E", law)]))
        assert model.reactions[0].equation == "E + A -> E"


def test_a_one_way_law_that_is_marked_reversible_runs():
    # The master equation: S falls from 50 at the rate 0.01 S (50 + S).
    counts = np.arange(51)
    rates = 0.01 * counts * (50 + counts)
    mean = expm(np.diag(rates[1:], -1) - np.diag(rates))[50] @ counts
    assert_mean(ts.run(case("one-way-law-marked-reversible", 1)), "S", mean)


@pytest.mark.parametrize("start", [0, 3])
def test_a_law_that_cannot_be_split_stops_where_it_is_negative(simulate, start):
    text = document({"A": start, "B": 9}, [reaction("A <-> B", "(A - B)^3")])
    with pytest.raises(ts.RunError, match=r'is negative.*sbml_negative = "zero"'):
        simulate(text, [1])
    assert simulate(text, [1], sbml_negative="zero").counts.values.ravel().tolist() == [start, 9]


def test_a_negative_law_names_the_key_that_makes_it_zero(tmp_path, simulate):
    study = case("logistic-irreversible", 30, 8)
    with pytest.raises(ts.RunError, match='sbml_negative = "zero"'):
        ts.run(study)
    with pytest.raises(ts.StudyError, match='sbml_negative = "zero"'):
        simulate(document({"A": 1}, [reaction("-> A", "-2")]), [1])
    loaded = ts.load({**study, "sbml_negative": "zero"})
    assert (ts.run(loaded).counts == 101).all()
    path = tmp_path / "study.toml"
    path.write_text(
        f"sbml = '{LOGISTIC}'\nsbml_units = 'counts'\nsbml_negative = 'zero'\nrun.times = 1"
    )
    assert loaded.model == ts.load(path).model == ts.load(study, ["sbml_negative=zero"]).model
    assert loaded.model == read_sbml(LOGISTIC, units="counts", negative="zero")
    with pytest.raises(ts.StudyError, match=r"sbml_negative: .*did you mean 'zero'"):
        ts.load(study, ["sbml_negative=zeros"])


def test_a_study_replaces_a_law_by_its_name():
    law = "r * T * (T < top)"
    study = case("logistic-irreversible", 30, 8)
    replaced = ts.load(
        {**study, "parameters": {"top": 40}, "reactions": [{"name": "R", "propensity": law}]}
    )
    assert (ts.run(replaced).counts == 40).all()
    assert replaced == ts.load(study, ["parameters.top=40", f"reactions.R.propensity={law}"])
    again = ts.load(replaced, ["reactions.R.propensity=T < top / 2"])
    assert (ts.run(again).counts == 20).all()


def test_a_study_splits_a_law_by_hand(simulate):
    text = document({"A": 0, "B": 100, "E": 0}, [reaction("A + E <-> B + E", "(A - B)^3")])
    dataset = simulate(text, [9], 400, reactions=[{"name": "r", "propensity": ["3 * A", "B"]}])
    assert_mean(dataset, "A", 25)


@pytest.mark.parametrize(
    "table, message",
    [
        ({"name": "r", "propensity": 1}, "did you mean 'R'"),
        ({"name": "R", "rate": 1}, "`name` and a `propensity` alone"),
        ({"name": "R", "propensity": [1, 2, 3]}, "forward, back"),
    ],
)
def test_a_bad_replacement_names_its_cause(table, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(case("logistic-irreversible", 1, reactions=[table]))


def test_a_reaction_with_an_equation_is_still_added_but_with_a_warning():
    table = {"name": "R", "equation": "-> T", "rate": 1}
    with pytest.warns(ts.StudyWarning, match="leave out `equation`"):
        study = ts.load(case("logistic-irreversible", 1, reactions=[table]))
    assert len(study.model.reactions) == 2


def test_what_rounds_to_no_copies_is_none(simulate):
    assert (ts.run(case("tiny-negative-start", 0, 1)).counts.sel(species="B") == 0).all()
    text = document(
        [species("A", 3), species("B", 1), species("F", -1e-20, boundaryCondition=True)],
        [reaction("-> B", "F")],
        parameters={"tiny": -1e-8},
        assignments={"B": "tiny"},
        events=[event("time >= 1", {"A": "tiny"})],
    )
    assert simulate(text, [0, 2]).counts.values.tolist() == [[[3, 0, 0], [0, 0, 0]]]


@pytest.mark.parametrize("name", ["level2-with-layout-namespace", "parameter-named-inf"])
def test_a_decay_with_an_oddity_runs(name):
    assert_mean(ts.run(case(name, 1)), "A", 100 / math.e)


@pytest.mark.parametrize(
    "name", "inf and or not if sum exp pi h x ix time theta sample npy counts species seed".split()
)
def test_any_id_may_name_anything(simulate, save, name):
    def decay(count="A", rate="k", **options):
        law = reaction(f"{count} ->", f"{rate} * {count} * (1 < INF)", **options.pop("r", {}))
        return document({count: 100}, [law], **options)

    texts = [
        decay(rate="ID", parameters={"ID": 1, "unbounded": "INF"}),
        decay(count="ID", parameters={"k": 1}),
        decay(rate="ID", r={"local": {"ID": 1}}),
        decay(parameters={"k": 1}, r={"id": "ID"}),
        decay(rate="ID", compartments={"cell": 1, "ID": 1}),
        decay(rate="ID", parameters={"ID": 0}, rules={"ID": "A > 0"}),
    ]
    for text in (text.replace("ID", name) for text in texts):
        dataset = simulate(text, [1], 100)
        assert_mean(dataset, dataset.species.item(), 100 / math.e)
        study = ts.load(save(text))
        assert ts.load(json.loads(json.dumps(study.to_dict()))) == study


LAYOUT = "http://www.sbml.org/sbml/level3/version1/layout/version1"
RENDER = "http://www.sbml.org/sbml/level3/version1/render/version1"
DIAGRAM = f"""<l:listOfLayouts><l:layout l:id="A" l:odd="é">
<l:dimensions l:width="wide"/><listOfRenderInformation xmlns="{RENDER}"><renderInformation/>
</listOfRenderInformation></l:layout></l:listOfLayouts>"""


@pytest.mark.parametrize("required", ["", 'l:required="false"', "l:required='true'"])
def test_a_faulty_diagram_is_ignored_and_lines_keep_their_numbers(read, required):
    plain = document({"A": 5}, [reaction("A ->", "A")], name="décay")
    drawn = plain.replace("<sbml ", f'<sbml xmlns:l="{LAYOUT}" xmlns:r="{RENDER}" {required} ')
    drawn = drawn.replace("<listOfSpecies>", f"{DIAGRAM}<r:extra/><listOfSpecies>")
    drawn = drawn.replace("</model>", f"{DIAGRAM}</model>")
    assert read(drawn) == read(plain)
    line = drawn[: drawn.index("initialAmount")].count("\n") + 1
    with pytest.raises(ts.StudyError, match=f"line {line} is not valid"):
        read(drawn.replace("initialAmount", "initialAmmount"))
