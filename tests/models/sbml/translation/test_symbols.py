import math

import libsbml
import numpy as np
import pytest
from support.sbml_files import (
    AVOGADRO,
    document,
    event,
    propensities,
    reaction,
    species,
    starts,
    unit,
    value,
)

import thetasweep as ts
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import SiteArray
from thetasweep.models.space.lattice import Lattice

A, B = 0.7, -2.6
FORMULAS = {
    "a - b - 2 * a / b": A - B - 2 * A / B,
    "-a^2": -(A**2),
    "root(3, a) + sqrt(a)": A ** (1 / 3) + A**0.5,
    "ln(a) + log10(a) + log(2, a)": math.log(A) + math.log10(A) + math.log2(A),
    "floor(b) + 10 * ceil(b) + abs(b)": -3 - 20 + 2.6,
    "quotient(b, a)": -3,
    "rem(b, a)": math.fmod(B, A),
    "min(a, b, 0) * max(a, b)": B * A,
    "tan(a) + 2 * cot(b)": math.tan(A) + 2 / math.tan(B),
    "sec(a) + 2 * csc(b)": 1 / math.cos(A) + 2 / math.sin(B),
    "sinh(b) + 2 * cosh(a) + coth(a)": math.sinh(B) + 2 * math.cosh(A) + 1 / math.tanh(A),
    "sech(a) + 2 * csch(b)": 1 / math.cosh(A) + 2 / math.sinh(B),
    "exp(a) * pi * exponentiale": math.exp(A + 1) * math.pi,
    "piecewise(1, a < b, 2, a > b, 3, true, 4)": 2,
    "piecewise(1, a < b, 4)": 4,
    "lt(b, a, 0) + 2 * lt(b, 0, a)": 2,
    "xor(a > 0, b < 0, true) + 2 * xor(true, true)": 1,
    "implies(a > 0, b > 0) + 2 * implies(false, false)": 2,
    "avogadro / 1e23": 6.02214179,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_mathml_keeps_its_value(read, formula):
    parameters = {"a": A, "b": B, "p": None}
    model = read(document({"X": 1}, parameters=parameters, rules={"p": formula}, version=2))
    assert value(model, model.parameters["p"]) == pytest.approx(FORMULAS[formula], rel=1e-14)


def test_a_number_with_an_exponent_is_the_nearest_float(read):
    model = read(document({"X": 1}, parameters={"p": None}, assignments={"p": "3e-1"}))
    assert model.parameters["p"].value == 0.3


def test_arguments_of_a_function_do_not_capture_each_other(read):
    functions = {"f": "lambda(A, k, A / k)", "g": "lambda(k, A, f(k, A) + 1)"}
    text = document(
        {"A": 1}, [reaction("-> A", "g(A, k)")], parameters={"k": 4}, functions=functions
    )
    assert propensities(read(text), A=6) == [2.5]


def test_a_local_parameter_hides_a_global_one_and_can_be_swept(read):
    reactions = [reaction("-> A", "k", id="in", local={"k": 3}), reaction("A ->", "k * A")]
    model = read(document({"A": 1}, reactions, parameters={"k": 2}))
    assert propensities(model, A=1) == [3, 2]
    assert propensities(model, A=1, **{"in.k": 7}) == [7, 2]


def test_initial_assignments_follow_a_swept_parameter(read):
    model = read(
        document(
            [species("A"), species("B", concentration=1)],
            parameters={"dose": 5, "half": None},
            compartments={"cell": 4},
            assignments={"B": "A + half + time", "A": "2 * dose"},
            rules={"half": "A / 2"},
        )
    )
    assert starts(model) == {"A": 10, "B": 60}
    assert starts(model, dose=1, cell=2) == {"A": 2, "B": 6}


def test_a_rule_is_a_parameter_if_fixed_and_is_recorded_if_not(read):
    model = read(
        document(
            [species("A", 3), species("total", concentration=0)],
            [reaction("-> A", "total + ramp")],
            parameters={"k": 2, "double": None, "ramp": None},
            compartments={"cell": 10},
            rules={"total": "double * A", "double": "2 * k", "ramp": "time * k"},
        )
    )
    assert model.species_names == ("A",)
    assert {q: value(model, e, A=3, time=5) for q, e in model.derived.items()} == {
        "total": 120,
        "ramp": 10,
    }
    assert propensities(model, A=3, time=5, double=1) == [13]


def test_a_reactions_id_stands_for_its_rate(read):
    reactions = [reaction("-> A", "2 * loss"), reaction("A ->", "k * A", id="loss", local={"k": 3})]
    assert propensities(read(document({"A": 1}, reactions)), A=5) == [30, 15]


def test_ids_that_are_our_built_in_names_keep_their_meaning(read):
    law = "h * x * PIE * CLOCK * pi * time"
    text = document({"x": 1}, [reaction("-> x", law)], parameters={"h": 2, "PIE": 3, "CLOCK": 5})
    model = read(text.replace("PIE", "pi").replace("CLOCK", "time"))
    assert model.parameters.keys() == {"cell", "h", "pi", "time_"}
    assert propensities(model, x=7, time=11) == [pytest.approx(2 * 7 * 3 * 5 * math.pi * 11)]


def test_an_id_called_time_is_kept_where_the_clock_is_not_read(read):
    text = document({"A": 1}, parameters={"CLOCK": 5}, assignments={"A": "CLOCK"})
    assert starts(read(text.replace("CLOCK", "time")), time=8) == {"A": 8}


def test_moles_become_copies(read):
    model = read(document({"A": 1e-21}, [reaction("-> A", "1e-22")], substanceUnits="mole"))
    assert starts(model)["A"] == pytest.approx(602.214076)
    assert propensities(model) == [pytest.approx(60.2214076)]


def binding(**options):
    """2 µM of each in 1 ml, where the law is 3 A B / (1 + A) µM in a unit of time."""
    return document(
        [species("A", concentration=2e-3), species("B", concentration=2e-3)],
        [reaction("A + B ->", "cell * 3e3 * A * B / (1 + 1e3 * A)")],
        **{
            "units": [
                unit("amount", "mole", scale=-6),
                unit("space", "metre", scale=-2, exponent=3),
            ],
            "substanceUnits": "amount",
            "volumeUnits": "space",
        }
        | options,
    )


@pytest.mark.parametrize(
    "options, sites",
    [
        ({}, 1),
        ({"lattice": Lattice((2, 5))}, 10),
        ({"lattice": Lattice((10,), mask="ix < 4")}, 4),
        ({"lattice": Lattice((10,)), "per_site": True}, 1),
    ],
)
def test_a_volume_keeps_concentrations_and_their_rates(read, options, sites):
    model = read(binding(), volume=1e-15, **options)
    micromolar = 1e-6 * 1e-15 * AVOGADRO
    assert starts(model)["A"] == pytest.approx(2 * micromolar)
    assert (model.species[0].total is not None) == (sites > 1)
    in_site = micromolar / sites
    assert propensities(model, A=2 * in_site, B=5 * in_site) == [pytest.approx(10 * in_site)]


def test_a_volume_scales_a_law_that_leaves_out_its_compartment(read):
    text = document(
        [species("A", concentration=1)], [reaction("A ->", "3 * A")], substanceUnits="mole"
    )
    assert propensities(read(text, units="µmol", volume=1e-15), A=10) == [pytest.approx(30)]


def test_compartments_share_a_volume_in_the_files_proportions(read):
    amounts = [species("A", concentration=8), species("B", concentration=8, compartment="nucleus")]
    text = document(amounts, [reaction("A -> B", "A")], compartments={"cell": 3, "nucleus": 1})
    assert starts(read(text, volume=40)) == {"A": 240, "B": 80}


def test_a_volume_fills_in_a_missing_size(read):
    text = binding(compartments={"cell": None})
    assert starts(read(text, volume=1e-15))["A"] == pytest.approx(2e-21 * AVOGADRO)


def test_a_conversion_factor_joins_units_that_differ(read):
    amounts = [
        species("A", 1e-21, substanceUnits="mole"),
        species("B", 0, conversionFactor="per_mole"),
    ]
    text = document(
        amounts,
        [reaction("A -> B", "2 * A")],
        parameters={"per_mole": AVOGADRO},
        extentUnits="mole",
    )
    assert propensities(read(text), A=10) == [pytest.approx(20)]
    with pytest.raises(StudyError, match="'B' would change by"):
        read(text.replace(' conversionFactor="per_mole"', ""))


@pytest.mark.parametrize(
    "text, options, message",
    [
        (binding(), {}, 'sbml_units = "counts".*sbml_volume'),
        (binding(), {"volume": 1e-25}, "start at 0 copies.*sbml_volume"),
        (binding(), {"volume": -1}, "sbml_volume must be"),
        (binding(), {"units": "furlongs"}, "sbml_units must be"),
        (binding(), {"per_site": True}, "sbml_per_site needs"),
        (binding(compartments={"cell": None}), {}, "'cell' has no size: set sbml_volume"),
        (binding(substanceUnits=None), {}, "no unit for 'A'.*sbml_units"),
        (binding(substanceUnits=None), {"volume": 1e-15}, "needs a unit.*sbml_units"),
        (binding(substanceUnits="gram"), {}, "'gram' cannot be turned into copies"),
        (document({"A": 3e9}), {}, "at most 2,147,483,647"),
        (document({"A": 1}, compartments={"cell": None}), {"volume": 1}, "nothing to scale"),
        (document({"A": 0}, [reaction("-> A", "1")], substanceUnits="mole"), {}, "would fire"),
    ],
    ids=range(12),
)
def test_counts_that_cannot_be_meant_name_the_key_to_set(read, text, options, message):
    with pytest.raises(StudyError, match=message):
        read(text, **options)


def test_whole_numbers_without_a_unit_are_copies(read):
    assert starts(read(document({"A": 7}, substanceUnits=None))) == {"A": 7}


def test_a_species_that_rounds_away_is_reported(save):
    with pytest.warns(ts.StudyWarning, match=r"B.initial gives 0 copies for 0\.2.*sbml_volume"):
        ts.load(save(document({"A": 100, "B": 0.2})))


def test_level_2_gives_the_same_model_as_level_3(read):
    text = document(
        [species("A", concentration=4), species("B", 0)],
        [reaction("2 A <-> B", "kf * A^2 - kr * B", local={"kf": 2})],
        parameters={"kr": 3},
        events=[event("B > 1", {"A": 9}, initial=True)],
    )
    older = libsbml.readSBMLFromString(text)
    assert older.setLevelAndVersion(2, 4, False)
    assert read(libsbml.writeSBMLToString(older)) == read(text)


def supply(amount=None, **attributes):
    source = species("S", amount, **({"boundaryCondition": True} | attributes))
    return document([source, species("A", 0)], [reaction("2 S -> A", "1e-3 * S")])


@pytest.mark.parametrize("kind", [{}, {"boundaryCondition": False, "constant": True}])
def test_a_fixed_species_is_counted_and_read_but_is_no_reactant(read, kind):
    model = read(supply(1, **kind))
    assert starts(model) == {"S": 1, "A": 0}
    assert model.reactions[0].equation == "-> A"
    assert propensities(model, S=5) == [5e-3]


@pytest.mark.parametrize("amount", [0.25, 1e10])
def test_a_fixed_species_that_no_count_can_hold_is_a_recorded_parameter(read, amount):
    model = read(supply(amount))
    assert model.species_names == ("A",)
    assert propensities(model) == [1e-3 * amount]
    assert value(model, model.derived["S"], S=0.75) == 0.75


def test_a_law_sees_the_fraction_that_a_sweep_leaves_of_a_fixed_species(read):
    model = read(supply(concentration=3))
    assert starts(model, cell=0.5)["S"] == 1.5
    assert propensities(model, S=2, cell=0.5) == [pytest.approx(3e-3)]


def test_a_fixed_species_is_shared_evenly_among_the_sites(read):
    model = read(supply(100), lattice=Lattice((40,)))
    assert value(model, model.derived["S"]) == 2.5
    assert propensities(model) == [pytest.approx(0.1 / 40)]


def test_a_mask_given_as_an_array_counts_its_sites(read):
    lattice = Lattice((4,), mask=SiteArray(np.array([1.0, 0, 1, 0])))
    model = read(document({"x": 0}, [reaction("-> x", "6")]), lattice=lattice)
    assert propensities(model) == [3]


def test_a_start_cannot_be_replaced_alone_if_another_is_computed_from_it(read):
    text = document({"A": 5, "B": 1}, parameters={"total": 0}, assignments={"total": "A + 1"})
    with pytest.raises(StudyError, match="start of 'total' is computed from that of 'A'"):
        read(text, overridden=["A"])
    assert read(text, overridden=["A", "total"]) == read(text, overridden=["B"]) == read(text)


def test_a_study_says_which_starts_it_replaces(simulate):
    text = document({"A": 5, "B": 1}, assignments={"B": "A + 1"})
    with pytest.raises(StudyError, match="start of 'B' is computed from that of 'A'"):
        simulate(text, [0], species={"A": 9})
    assert simulate(text, [0], species={"A": 9, "B": 10}).counts.sum() == 19
