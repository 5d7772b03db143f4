import random

import libsbml
import pytest
from support.sbml_files import document, listed, math, propensities, reaction, tag

import thetasweep as ts
from thetasweep.models.errors import StudyError
from thetasweep.models.space.lattice import Lattice

COUNTS = {"A": 5, "B": 7, "E": 2}


def one(equation, law):
    return document(COUNTS, [reaction(equation, law)], parameters={"kf": 2, "kr": 3, "low": -1})


@pytest.mark.parametrize(
    "equation, law, forward, backward",
    [
        ("A <-> B", "kf * A - kr * B", 10, 21),
        ("A <-> B", "-kr * B + kf * A", 10, 21),
        ("A <-> B", "kf * A + -1 * kr * B", 10, 21),
        ("A <-> B", "-(kr * B - kf * A)", 10, 21),
        ("A <-> B", "-kf * (B - A)", 10, 14),
        ("A <-> B", "cell * E * (kf * A - kr * B) / (1 + A + B)", 20 / 13, 42 / 13),
        ("A <-> B", "kf * A * (1 - B / (A * kr))", 10, 14 / 3),
        ("A <-> B", "kf * (A - B) + E * (kf * A - kr * B)", 30, 56),
        ("A <-> B", "kf * A * (10 - B) - kr * B", 30, 21),
        ("A <-> B", "(kr - kf) * A - (1 - kf / 4) * B", 5, 3.5),
        ("A <-> B", "piecewise(kf * A - kr * B, E > 1, 0)", 10, 21),
        ("2 A <-> B", "kf * A * (A - 1) / 2 - kr * B", 20, 21),
        ("A <-> 2 B", "kf * A - kr * B * (B - 1)", 10, 126),
        ("A + E <-> B + E", "E * (kf * A - kr * B)", 20, 42),
        ("<-> B", "kf * (10 - B) - kr * B", 6, 21),
        ("A <->", "kf * A - kr", 10, 3),
    ],
)
def test_a_reversible_law_is_split_by_its_form(read, equation, law, forward, backward):
    model = read(one(equation, law))
    there, back = model.reactions
    assert (back.reactants, back.products) == (there.products, there.reactants)
    assert propensities(model, **COUNTS) == pytest.approx([forward, backward])


def test_a_backward_term_is_defined_where_the_reactant_has_run_out(read):
    model = read(one("A <-> B", "kf * A * (1 - B / (A * kr))"))
    assert propensities(model, A=0, B=3) == [0, 2]


@pytest.mark.parametrize(
    "equation, law",
    [("A <-> B", "kf * A / (1 + A^kr)"), ("2 A <->", "kf * A * (A - 1)"), ("<-> A", "kr - kf")],
)
def test_a_law_with_no_backward_term_gives_one_reaction(read, equation, law):
    assert read(one(equation, law)) == read(one(equation.replace("<", ""), law))


@pytest.mark.parametrize(
    "law",
    [
        "kf * ln(A / B)",
        "(A - B)^3",
        "sin(A - B)",
        "(A - B) * (A - 2 * B)",
        "kf * A + low * B",
        "kf * A * (1 - E / 3)",
        "A / (A - B)",
    ],
)
def test_a_reversible_law_that_cannot_be_split_runs_one_way(read, law):
    model = read(one("A <-> B", law))
    assert model.reactions[0] == read(one("A -> B", law)).reactions[0]
    assert all(value <= 0 for value in propensities(model, **COUNTS)[1:])


def test_the_two_directions_of_any_law_differ_by_that_law(read):
    generator = random.Random(1)
    leaves = ["A", "B", "E", "kf", "kr", "2", "(A - B)", "(kf * A - B)", "(A - 1)"]

    def formula(depth):
        if depth == 0:
            return generator.choice(leaves)
        left, right = formula(depth - 1), formula(generator.randrange(depth))
        return f"{generator.choice(['', '', '', '-'])}({left} {generator.choice('+-**/')} {right})"

    split = 0
    for _ in range(300):
        law = formula(generator.randint(1, 3))
        try:
            expected = eval(law, {"A": 53, "B": 31, "E": 7, "kf": 2, "kr": 3})
            model = read(one("A <-> B", law))
        except (StudyError, ZeroDivisionError):
            continue
        laws = zip(model.reactions, propensities(model, A=53, B=31, E=7), strict=True)
        values = [r.change["B"] * v for r, v in laws if r.name != "r in reverse"]
        net = sum(values)
        assert net == pytest.approx(expected, rel=1e-9, abs=1e-9), law
        split += len(values) == 2
    assert split > 30


@pytest.mark.parametrize(
    "equation, law, is_rate, expected",
    [
        ("A + B ->", "B * kf * A", True, 70),
        ("3 A ->", "kf * (A - 2) * A * (A - 1) / 6", True, 20),
        ("2 A ->", "kf * A^2", False, 50),
        ("2 A ->", "kf * A", False, 10),
        ("2 A ->", "A * (A - kf)", False, 15),
        ("A ->", "kf * A * E", False, 20),
        ("A ->", "A / (1 + A)", False, 5 / 6),
    ],
)
def test_only_exact_mass_action_becomes_a_rate(read, equation, law, is_rate, expected):
    model = read(one(equation, law))
    assert (model.reactions[0].rate is not None) == is_rate
    assert propensities(model, **COUNTS) == [pytest.approx(expected)]


@pytest.mark.parametrize("law", ["kf * A * (A - 1)", "kf * A^2", "kf * A * (A / cell - 1)"])
def test_pairs_meet_within_a_site_of_a_divided_volume(read, law):
    model = read(one("2 A -> B", law), lattice=Lattice((10,)))
    assert propensities(model, A=3) == [pytest.approx(2 * 10 * 3 * 2)]


def test_a_reactant_that_the_law_does_not_read_is_a_suspect(read):
    text = one("E + A -> B", "kf * A")
    assert read(text).reactions[0].suspects == ("E",)
    model = read(text, placeholders=["E"])
    assert model.species_names == ("A", "B")
    assert (model.reactions[0].equation, model.reactions[0].suspects) == ("A -> B", ())


@pytest.mark.parametrize("name, message", [("A", "uses 'A'"), ("e", "did you mean 'E'")])
def test_a_placeholder_must_be_a_species_that_nothing_reads(read, name, message):
    with pytest.raises(StudyError, match=message):
        read(one("E + A -> B", "kf * A"), placeholders=[name])


def burst(*references, **options):
    items = [tag("speciesReference", species="A", constant=True, **r) for r in references]
    making = reaction("-> A", "1", sides=listed("Products", items))
    return document({"A": 0}, [making], parameters={"n": 2}, **options)


def test_a_species_that_is_listed_twice_adds_up(read):
    assert read(burst({"stoichiometry": 1}, {"stoichiometry": 2})).reactions[0].products == {"A": 3}


def test_stoichiometry_may_be_constant_math(read):
    text = burst({"id": "size"}, assignments={"size": "2 * n"})
    assert read(text).reactions[0].products == {"A": 4}
    older = libsbml.readSBMLFromString(burst({"stoichiometry": 7}))
    assert older.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(older).replace(
        ' stoichiometry="7"/>', f">{tag('stoichiometryMath', math('n + 1'))}</speciesReference>"
    )
    assert read(text).reactions[0].products == {"A": 3}


def test_a_sweep_of_a_stoichiometry_is_an_error(simulate):
    text = burst({"id": "size"}, assignments={"size": "2 * n"})
    with pytest.raises(ts.StudyError, match="stoichiometry"):
        simulate(text, [1], sweep={"n": [2, 3]})


@pytest.mark.parametrize(
    "text, message",
    [
        (burst({"stoichiometry": 1.5}), "is 1.5"),
        (burst({"stoichiometry": -1}), "is -1"),
        (burst({}), "is not given"),
        (burst({"id": "size"}, rules={"size": "A + 1"}), "changes during a run"),
    ],
    ids=range(4),
)
def test_other_stoichiometry_is_refused(read, text, message):
    with pytest.raises(StudyError, match=f"reaction 'r': the stoichiometry of 'A' {message}"):
        read(text)
