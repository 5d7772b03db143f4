"""A fraction of a copy keeps its mean, in the kernels, the plain simulator and the mean field."""

import numpy as np
import pytest
from support.kernel import failure, simulate
from support.plain import Realisation
from support.spatial_studies import study_of
from support.theory import assert_mean

import thetasweep as ts

LINE = {"lattice": {"shape": [100]}}
BURST = {"equation": "-> n A", "rate": 4}
DILUTION = {"at": {"start": 0.1, "step": 0.1}, "set": {"A": "0.9 * A"}}


def plain_counts(document, runs):
    study, random = ts.load(document), np.random.default_rng(1)
    return np.array([Realisation(study, random).run()["counts"] for _ in range(runs)])


@pytest.mark.parametrize(
    ("start", "tables", "total"),
    [
        (0.4, LINE, 40),
        (0.6, LINE, 60),
        ("2.5 * (ix < 10)", LINE, 25),
        ("exponential(0.3)", LINE, 30),
        (0.4, {"graph": {"edges": [["a", "b"]]}}, 0.8),
        (1, LINE | {"events": [{"at": 1, "set": {"A": "A / 2"}}]}, 50),
        (5, {"events": [DILUTION]}, 5 * 0.9**10),
        (0, {"reactions": [BURST | {"draw": {"n": 0.4}}]}, 1.6),
        (0, {"reactions": [BURST | {"draw": {"n": "exponential(0.5)"}}]}, 2),
    ],
)
def test_a_fraction_keeps_its_mean(start, tables, total):
    document = study_of({"A": start}, run={"times": [1]}, **tables)
    for counts in (simulate(document, 2000).counts, plain_counts(document, 60)):
        assert_mean(counts.reshape(len(counts), -1).sum(axis=1), total)
    assert float(ts.mean_field(document).counts.sum()) == pytest.approx(total)


def test_a_fraction_goes_to_one_of_the_two_nearest_counts():
    assert np.unique(simulate(study_of({"A": 2.3}, **LINE), 5).counts).tolist() == [2, 3]


@pytest.mark.parametrize("whole", ["0.1 * 3 * 10", "3.3 - 0.1 - 0.2", "(0.1 + 0.2) * 10"])
def test_a_whole_number_draws_nothing(whole):
    def later_draws(amount):
        events = [{"at": 0, "set": {"A": amount, "B": "B + poisson(9)"}}]
        document = study_of({"A": amount, "B": "poisson(9)"}, events=events, **LINE)
        return simulate(document, 3).counts, plain_counts(document, 1)

    np.testing.assert_equal(later_draws(whole), later_draws(3))


def test_a_fixed_species_of_sbml_keeps_the_count_that_its_remainder_was_taken_from():
    model = "J: -> P; k * S; species $S = level; P = 0; k = 1; level = 100"
    document = {"sbml": model, "sbml_units": "counts", "run": {"times": [50]}} | LINE
    study = ts.load(document, {"parameters.level": 140})
    result = simulate(study, 20).counts[:, 0]
    assert (result[:, study.model.species_names.index("S")] == 1).all()
    assert_mean(result[:, study.model.species_names.index("P")].sum(axis=1), 140 * 50)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"parameters": {"level": 0.4}}, "is 0.4 at time 0, ix = 2"),
        ({"events": [{"at": 0.5, "set": {"level": 2.5}}]}, "is 2.5 at time 0.5, ix = 2"),
    ],
)
def test_a_hold_that_rounding_would_change_by_much_is_refused(tables, words):
    species = {"A": {"hold": {"where": "ix == 2", "count": "level"}}}
    document = study_of(species, parameters={"level": 30.4}, **LINE)
    assert simulate(document, 1).counts.sum(axis=-1).ravel().tolist() == [30, 30]
    assert f"species.A.hold.0.count: {words}" in failure(document | tables)
    for solve in (ts.mean_field, lambda refused: plain_counts(refused, 1)):
        with pytest.raises(ts.StudyError, match=words):
            solve(document | tables)


@pytest.mark.parametrize(
    ("where", "parameters", "sites"),
    [
        ("x > 0.25 and ix < 5", {}, [3, 4]),
        ("ix < x", {"x": 2}, [0, 1]),
        ("x < 2 * h", {"h": 0.125}, [0, 1, 2]),
        ("ix == 7", {}, [7]),
    ],
)
def test_a_total_goes_where_it_is_told_whatever_hides_a_site_name(where, parameters, sites):
    document = {
        "lattice": {"shape": [8], "spacing": 0.1},
        "parameters": parameters,
        "species": {"A": {"total": 600, "where": where}},
        "run": {"times": [1]},
    }
    counts = simulate(document, 50).counts[:, 0, 0]
    assert (counts[:, sites].sum(axis=1) == 600).all()
    assert counts[:, sites].mean(axis=0) == pytest.approx(600 / len(sites), rel=0.04)
