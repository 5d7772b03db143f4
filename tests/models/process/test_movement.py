"""The one law of each moving species, and the plain simulator's use of it."""

import math

import numpy as np
import pytest
from scipy import linalg, stats
from support.plain import Realisation
from support.spatial_studies import ROADS, in_ball, on_line, on_towns, study_of

import thetasweep as ts
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Number
from thetasweep.models.process.guards import STRIDE, guards
from thetasweep.models.process.movement import movements
from thetasweep.models.process.netting import netted_pairs

ACROSS = {"species": "N", "between": ["left", "right"]}


def started(document, seed=1):
    return Realisation(ts.load(document), np.random.default_rng(seed))


def runs(document, count):
    study, random = ts.load(document), np.random.default_rng(1)
    return [Realisation(study, random).run() for _ in range(count)]


@pytest.mark.parametrize(
    ("document", "is_listed", "is_plain", "is_even"),
    [
        (on_line({"N": {"diffusion": "1 + x"}}), False, True, True),
        (on_line({"N": {"diffusion": 1, "drift": 0}}), False, True, True),
        (on_line({"N": {"diffusion": 1, "region": "left"}}), False, False, True),
        (on_line({"N": {"drift": 1}}), False, False, False),
        (on_line({"N": {"hop": 2}}), False, False, True),
        (on_line({"N": {"hop": "x"}}), False, False, False),
        (on_line({"N": {"hop": "time"}}), False, False, False),
        (on_line({"N": {}}, transport=ACROSS | {"permeability": 1}), False, False, True),
        (on_line({"N": {}}, transport=ACROSS | {"permeability": [1, 2]}), False, False, False),
        (on_towns({"N": {"diffusion": 1}}), True, False, False),
        (on_towns({"N": {"diffusion": 1}}, graph={"edges": [["a", "b", 2]]}), True, False, True),
        (in_ball({"N": {"diffusion": 1, "region": "membrane"}}), True, False, False),
    ],
)
def test_a_movement_says_what_kind_it_is(document, is_listed, is_plain, is_even):
    state = started(document)
    movement = movements(state.model)["N"]
    assert (movement.explicit_edges is not None, movement.is_plain) == (is_listed, is_plain)
    state.time = 1.0
    assert (
        movement.is_even
        == is_even
        == (np.array_equal(*state.hop_rates("N")) and "N" in state.fixed_hops)
    )


@pytest.mark.parametrize("ratio", [1e-320, 1e-17, 9e-6, 1.1e-5, 1e-3, 1])
def test_drift_keeps_its_digits_at_a_small_peclet_number(ratio):
    species = {"N": {"diffusion": 2, "drift": ratio * 4}}
    rates = started(study_of(species, lattice={"shape": [2], "spacing": 0.5})).hop_rates("N")
    exact = [8 * x / math.expm1(x) for x in (-ratio, ratio)]
    assert rates.ravel() == pytest.approx(exact, rel=1e-10, abs=0)


def test_a_part_of_a_surface_is_on_that_surface():
    document = in_ball({"M": {"region": "cap and y > 0", "diffusion": 1}, "P": {"region": "cell"}})
    document["regions"]["cap"] = "membrane and x > 5"
    model = ts.load(document).model
    whole = model.space.geometry.surface("membrane").area
    assert np.array_equal(model.areas_of("M"), whole * (np.arange(12) > 5)[:, None])
    assert model.sites_of("M").ravel()[movements(model)["M"].explicit_edges.ends].all()
    assert model.areas_of("P") is None


def test_a_total_is_scattered_over_a_surface_by_area():
    state = started(in_ball({"M": {"region": "membrane", "total": 100_000}}))
    area = state.model.areas_of("M")
    assert not state.counts[0][area == 0].any()
    assert stats.chisquare(state.counts[0][area > 0], 1e5 * area[area > 0] / area.sum())[1] > 1e-4


def test_a_law_may_have_no_meaning_outside_its_reactants_region():
    reaction = {"equation": "2 M -> M", "rate": "3 / area(membrane)"}
    state = started(in_ball({"M": {"region": "membrane", "initial": 2}}, reactions=[reaction]))
    rates, area = state.checked_propensity(state.model.reactions[0]), state.model.areas_of("M")
    assert rates[area > 0] == pytest.approx(6 / area[area > 0])
    assert not rates[area == 0].any()


def test_where_leaves_the_factors_that_are_the_same_everywhere_outside():
    reaction = {"equation": "A ->", "propensity": "k * A * sqrt(x - 3) / 2", "where": "x > 3"}
    model = ts.load(on_line({"A": 1}, reactions=[reaction], parameters={"k": 1})).model
    assert str(model.law_of(model.reactions[0])) == "k * A * (1 / 2) * if(x > 3, sqrt(x - 3), 0)"


def test_neighbours_reads_neither_walls_nor_edges_that_lead_away():
    observables = {"near": "neighbours(1 / (ix != 2))", "pairs": "sum(neighbors(1))"}
    lattice = {"shape": [5], "mask": "ix != 2", "boundary": "periodic"}
    (found,) = runs(study_of({"N": 0}, lattice=lattice, observables=observables), 1)
    assert found["near"][0].tolist() == [2, 1, 0, 1, 2]
    assert found["pairs"][0] == 6
    (found,) = runs(on_towns({"N": "people"}, observables={"near": "neighbours(N)"}), 1)
    assert found["near"][0] == pytest.approx([30, 20, 10, 0] @ ROADS)


@pytest.mark.parametrize("moving", [{"diffusion": 0.5}, {"hop": "time"}])
def test_plain_walkers_on_a_graph_are_multinomial(moving):
    (found,) = runs(on_towns({"N": {"initial": "400 * (x == 0)", **moving}}), 1)
    odds = linalg.expm(0.5 * (ROADS - np.diag(ROADS.sum(axis=1))))[0]
    assert stats.chisquare(found["counts"][-1, 0], 400 * odds)[1] > 1e-4


def test_plain_exclusion_has_the_current_of_a_ring():
    """N particles on L sites make N (L - N) / (L - 1) hops in unit time, from a uniform start."""
    species = {"N": {"initial": "ix < 2", "hop": "(dx > 0) * (1 - to(N))"}}
    lattice = {"shape": [5], "boundary": "periodic"}
    (found,) = runs(study_of(species, lattice=lattice, run={"times": range(0, 801, 10)}), 1)
    assert found["counts"].max() == 1
    assert abs(found["events"] - 1.5 * 800) < 4 * (1.5 * 800) ** 0.5  # it varies less than Poisson


def test_netting_subtracts_the_rates_and_not_the_counts():
    graph = {"edges": [["a", "b", 3], ["b", "a", 1]], "directed": True}
    run = {"times": [1], "theta": 5, "noise": "drop"}
    state = started(study_of({"N": {"initial": [10, 20], "diffusion": 1}}, graph=graph, run=run))
    ((rate, fire),) = state.channels()
    fire()
    assert (rate, state.counts.tolist()) == (10, [[9, 21]])


def test_a_hop_that_reads_its_own_species_never_strides():
    model = ts.load(on_line({"A": {"hop": "1 / (1 + to(A))"}, "B": {"hop": "A"}})).model
    assert [guard.is_clear for guard in guards(model, {"A": 1}, None, [])] == [Number(0)]
    assert guards(model, {"B": 1}, None, []) == []


def test_a_stride_does_not_move_the_neighbours():
    reactions = {"-> A": "max(neighbours(A) - 99, 0) + A / 100", "A ->": 0.02}
    state = started(on_line({"A": "100 * (ix < 2)"}, reactions=reactions))
    (pair,) = netted_pairs(state.model, "all")
    scope = state.scope() | {STRIDE.name: 10}
    found = guards(state.model, {"A": 1}, pair, [])
    assert found
    assert all(evaluate(guard.is_clear, scope, gather=state.gather)[0] for guard in found)


def test_a_fault_in_a_run_names_its_node():
    document = on_towns({"N": "people"}, reactions={"N ->": "N - 15"})
    with pytest.raises(ts.StudyError, match="at time 0, node 'Cork', with N = 10"):
        runs(document, 1)
