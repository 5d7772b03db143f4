"""Regions, surfaces, transport, drift, hops and graphs in the mean field, against theory."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg
from support.spatial_studies import ROADS, in_ball, on_line, on_towns, study_of

import thetasweep as ts
from thetasweep.analysis.mean_field import solver
from thetasweep.analysis.mean_field.equations import RateEquations
from thetasweep.models.process.requirements import ADVISED_PECLET


def field(document, times):
    return ts.mean_field(document | {"run": {"times": times}}).counts


@pytest.mark.parametrize(("diffusion", "speed"), [(1, 0.8), (0, -0.6), (1, 1e-9), (1, 0)])
def test_drift_has_its_velocity(diffusion, speed):
    species = {"initial": "1000 * (ix == 40)", "diffusion": diffusion, "drift": speed}
    counts = field(study_of({"N": species}, lattice={"shape": [81], "spacing": 0.5}), [2])
    assert float((counts * counts.x).sum()) / 1000 == pytest.approx(20 + 2 * speed, abs=1e-6)


def test_drift_settles_to_an_exponential_along_each_axis():
    species = {"total": 1000, "diffusion": 0.5, "drift": ["v", -0.25]}
    lattice = {"shape": [6, 4], "spacing": 0.5}
    counts = field(
        study_of({"N": species}, lattice=lattice, sweep={"v": [0, 0.75]}, parameters={"v": 0}),
        [200],
    )
    odds = np.exp((counts.v * counts.x - 0.25 * counts.y) / 0.5)
    assert abs(counts / (1000 * odds / odds.sum(["x", "y"])) - 1).max() < 1e-6


def test_drift_in_a_quadratic_well_settles_to_boltzmanns_distribution():
    species = {"total": 1000, "diffusion": 2, "drift": "-3 * (x - 2)"}
    counts = field(study_of({"N": species}, lattice={"shape": [17], "spacing": 0.25}), [30])
    odds = np.exp(-1.5 * (counts.x - 2) ** 2 / 2)
    assert abs(counts / (1000 * odds / odds.sum()) - 1).max() < 1e-6


def test_the_fastest_drift_that_is_advised_spreads_within_five_percent():
    species = {"initial": "1000 * (ix == 30)", "diffusion": 1, "drift": ADVISED_PECLET}
    shares = field(study_of({"N": species}, lattice={"shape": [100]}), [8]).squeeze() / 1000
    variance = float((shares * (shares.x - 30 - 8 * ADVISED_PECLET) ** 2).sum())
    assert math.sqrt(variance) == pytest.approx(math.sqrt(2 * 8), rel=0.05)


def test_drift_settles_to_the_integral_of_v_over_d_where_both_jump():
    species = {"total": 1000, "diffusion": "if(left, 1, 0.01)", "drift": "if(left, 0.8, -0.005)"}
    counts = field(on_line({"N": species}), [1e5]).values.ravel()
    x = np.arange(8) - 3.5
    odds = np.exp(np.where(x < 0, 0.8, -0.5) * x)
    assert counts == pytest.approx(1000 * odds / odds.sum(), rel=1e-6)


def through_a_wall(permeability, **species):
    """The counts at rest, between 1000 copies at x = 0 and none at 7. The wall is at 3.5."""
    species["hold"] = [{"where": "ix == 0", "count": 1000}, {"where": "ix == 7", "count": 0}]
    transport = {"species": "N", "between": ["left", "right"], "permeability": permeability}
    return field(on_line({"N": species}, transport=transport), [5000]).values.ravel()


@pytest.mark.parametrize(("out", "back"), [(0.1, 0.1), (1, 1), (10, 10), (3, 0.5), (2, 0)])
@pytest.mark.parametrize(("left", "right"), [(1, 1), (0.2, 3)])
def test_a_walls_resistance_is_in_series_with_the_bulks(out, back, left, right):
    counts = through_a_wall([out, back], diffusion=f"if(left, {left}, {right})")
    flux = 1000 * out / (1 + 3.5 * (out / left + back / right))
    assert counts[6] * right == pytest.approx(flux, rel=1e-6)


@pytest.mark.parametrize("v", [0.6, -0.9])
def test_drift_carries_particles_up_to_a_wall(v):
    """On each side, with D = 1, the density is flux / v + a multiple of exp(v x)."""
    out, back, rise = 2.0, 0.5, math.exp(3.5 * v)
    flux = 1000 * out * rise / (1 + (out * (rise - 1) + back * (1 - 1 / rise)) / v)
    counts = through_a_wall([out, back], diffusion=1, drift=v)
    assert counts[6] == pytest.approx(flux / v * (1 - math.exp(-v)), rel=1e-6)


@pytest.mark.parametrize(
    ("species", "permeability", "crossed"),
    [
        ({"diffusion": "left"}, 1, 0),  # as in free diffusion, nothing enters where D is 0
        ({"diffusion": "left"}, [1, 0], 1 - math.exp(-1e-3 / 1.5)),
        ({"diffusion": "right"}, 1, 0),
        ({}, 1, (1 - math.exp(-2e-3)) / 2),  # its sites are well-mixed compartments
    ],
)
def test_transport_where_nothing_diffuses(species, permeability, crossed):
    transport = {"species": "N", "between": ["left", "right"], "permeability": permeability}
    counts = field(on_line({"N": {"initial": "left"} | species}, transport=transport), [1e-3])
    assert counts.values.ravel()[4] == pytest.approx(crossed, rel=1e-3)


@pytest.mark.parametrize("permeability", [0.2, 2, 2000])
def test_a_curved_wall_is_in_series_too(permeability):
    """A disc is held full, and its far surroundings empty. The wall must add 1 / (2 pi R P)."""
    document = in_ball({"N": {"diffusion": 1}}, 12, parameters={"P": permeability})
    radius = "sqrt((x - 13.2)^2 + (y - 13.2)^2)"
    document["regions"] = {"cell": f"{radius} < 8", "medium": "not cell"}
    holds = [{"where": f"{radius} < 4", "count": 1000}, {"where": f"{radius} > 12", "count": 0}]
    document["species"]["N"]["hold"] = holds

    def resistance(**tables):
        counts = field(document | tables, [400]).values[0, 0]
        distance = np.hypot(*(np.indices(counts.shape) - 13.2))
        beside = sum(np.roll(distance > 12, step, axis) * 1 for step in (1, -1) for axis in (0, 1))
        return 1000 / (counts * beside).sum()

    wall = {"species": "N", "between": ["cell", "medium"], "permeability": "P"}
    expected = resistance() + 1 / (math.tau * 8 * permeability)
    assert resistance(transport=wall) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("axes", [2, pytest.param(3, marks=pytest.mark.long)])
def test_binding_has_the_rate_and_the_equilibrium_of_the_true_area(axes):
    h, on, off = 0.5, 0.3, 2.0
    species = {
        "P": {"region": "cell", "initial": 100, "diffusion": 4},
        "M": {"region": "membrane", "diffusion": 0.1},
    }
    reactions = [
        {"equation": "P -> M", "where": "membrane", "rate": f"{on} * area(membrane) / h^{axes}"},
        {"equation": "M -> P", "rate": off},
    ]
    counts = field(in_ball(species, 10, axes, h, reactions=reactions), [0, 1e-5, 20])
    free, bound = counts.sum(counts.dims[2:]).T.values
    area = math.tau * 5 if axes == 2 else 2 * math.tau * 5**2
    assert bound[1] / 1e-5 == pytest.approx(on * area * 100 / h**axes, rel=0.02)
    volume = free[0] / 100 * h**axes
    assert bound[2] / free[2] == pytest.approx(on * area / (off * volume), rel=0.02)


@pytest.mark.parametrize("axes", [2, pytest.param(3, marks=pytest.mark.long)])
def test_transport_has_the_rate_of_the_true_area_and_the_ratio_of_its_permeabilities(axes):
    h, out, back = 0.5, 0.8, 3.2
    transport = {"species": "P", "between": ["cell", "medium"], "permeability": [out, back]}
    species = {"P": {"initial": "100 * cell", "diffusion": 400}}
    counts = field(in_ball(species, 10, axes, h, transport=transport), [0, 1e-5, 30]).values[:, 0]
    cell, area = counts[0] > 0, math.tau * 5 if axes == 2 else 2 * math.tau * 5**2
    assert counts[1][~cell].sum() / 1e-5 == pytest.approx(out * area * 100 / h**axes, rel=0.03)
    assert counts[2][cell] == pytest.approx(counts[2][~cell].mean() * back / out, rel=1e-4)


def test_transport_crosses_a_periodic_edge_and_follows_a_sweep_and_an_event():
    document = on_line(
        {"P": {"initial": "60 * left", "diffusion": 1e5}},
        lattice={"shape": [8], "spacing": 0.5, "boundary": "periodic"},
        parameters={"p": 1},
        transport={"species": "P", "between": ["left", "right"], "permeability": "p"},
        events=[{"at": 1, "set": {"p": 0}}],
        sweep={"p": [0.1, 0.3]},
    )
    right = field(document, [2]).isel(x=slice(4, None)).sum("x").values.ravel()
    # Two faces join two compartments of length 2.
    assert right == pytest.approx(120 * (1 - np.exp(-2 * np.array([0.1, 0.3]))), rel=1e-4)


def test_a_membrane_starts_uniform_by_area_and_stays_so():
    study = ts.load(in_ball({"M": {"region": "membrane", "total": 500, "diffusion": 1}}))
    area = study.model.areas_of("M")
    for counts in ts.mean_field(study).counts.values[:, 0]:
        assert counts == pytest.approx(500 * area / area.sum(), rel=1e-6)


def test_the_slowest_mode_of_a_circle_decays_at_d_over_r_squared():
    start = "1e6 * area(membrane) * (6 + x - 5.6)"
    species = {"M": {"region": "membrane", "initial": start, "diffusion": 2}}
    counts = field(in_ball(species, 10, spacing=0.5), [5, 15, 1000]).squeeze()
    moment = (counts * counts.x).sum(["x", "y"]).values
    decay = math.log((moment[0] - moment[2]) / (moment[1] - moment[2])) / 10
    assert decay == pytest.approx(2 / 5**2, rel=0.03)


def test_a_species_is_only_ever_in_its_region():
    held = [{"where": "ix >= 3", "count": 7}]
    document = on_line(
        {
            "A": {"region": "left", "initial": 1, "diffusion": 5, "hold": held},
            "B": {"region": "right"},
        },
        events=[{"at": 1, "set": {"B": 3}}],
        reactions=[{"equation": "-> B", "rate": 0.1, "where": "ix == 7"}],
    )
    a, b = field(document, [30]).values[0]
    assert a == pytest.approx([7, 7, 7, 7, 0, 0, 0, 0])
    assert b == pytest.approx([0, 0, 0, 0, 3, 3, 3, 5.9])


@pytest.mark.parametrize(
    ("moving", "rates"),
    [
        ({"diffusion": 0.7}, 0.7 * ROADS),
        ({"hop": "1 + to(x)"}, ROADS * [1, 2, 3, 4]),
        ({"hop": "2 * time * x"}, ROADS * np.c_[[0, 1, 2, 3]]),
        ({"hop": "500 * (0.5 < time < 0.502)"}, ROADS),
        ({"diffusion": 1, "region": "people > 0"}, ROADS * np.outer(*[[1, 1, 1, 0]] * 2)),
    ],
)
def test_a_walk_on_a_graph_is_a_matrix_exponential(moving, rates):
    counts = field(on_towns({"N": {"initial": "people", **moving}}), [1])
    exact = [30, 20, 10, 0] @ linalg.expm(rates - np.diag(rates.sum(axis=1)))
    assert counts.values.ravel() == pytest.approx(exact, rel=1e-5, abs=1e-9)


def test_neighbours_adds_along_the_edges_that_come_in():
    reaction = {"equation": "S -> I", "propensity": "0.05 * S * neighbours(I)"}
    document = on_towns({"S": "people + 5", "I": "x == 0"}, reactions=[reaction])
    total = np.array([36, 25, 15, 5])
    exact = integrate.solve_ivp(
        lambda _, ill: 0.05 * (total - ill) * (ill @ ROADS), (0, 2), [1, 0, 0, 0], rtol=1e-10
    )
    assert field(document, [2]).values[0, 1] == pytest.approx(exact.y[:, -1], rel=1e-4)


def test_a_threshold_of_neighbours_switches_a_rate_on():
    reactions = [
        {"equation": "-> A", "rate": 1, "where": "ix == 0"},
        {"equation": "-> B", "rate": "neighbours(A) > 2"},
    ]
    counts = field(on_line({"A": 0, "B": 0}, reactions=reactions), [5])
    assert counts.values[0, 1] == pytest.approx([0, 3, 0, 0, 0, 0, 0, 0], abs=1e-6)


def test_exclusion_carries_the_current_of_its_density():
    """Between reservoirs at one density ρ, it is (p - q) ρ (1 - ρ / K) everywhere."""
    ends = [{"where": "ix == 0 or ix == 7", "count": 3}]
    species = {"N": {"hop": "if(dx > 0, 2, 0.5) * (1 - to(N) / 10)", "hold": ends}}
    assert field(on_line(species), [200]).values.ravel() == pytest.approx(3, rel=1e-6)
    species = {"N": {"hop": species["N"]["hop"], "initial": "3 * (ix < 30)"}}
    beyond = field(on_line(species, 40), [0.5]).isel(x=slice(15, None)).sum()
    assert float(beyond) == pytest.approx(45 + 0.5 * 1.5 * 3 * 0.7, rel=1e-6)


def test_a_hard_capacity_fills_the_sites_from_the_wall():
    counts = field(on_line({"N": {"initial": 2, "hop": "(dx > 0) * (to(N) < 5)"}}), [60])
    assert counts.values.ravel() == pytest.approx([0, 0, 0, 0, 1, 5, 5, 5], abs=1e-4)


@pytest.mark.parametrize(
    ("hop", "message"),
    [("to(N) == 0", "tests N with =="), ("1 - to(N)", r"hop of N is negative .* node 'Ayr'")],
)
def test_a_hop_with_no_mean_field_is_refused(hop, message):
    with pytest.raises(ts.StudyError, match=message):
        field(on_towns({"N": {"initial": "people", "hop": hop}}), [1])


def test_the_coupling_holds_every_entry_of_the_jacobian():
    species = {"A": {"hop": "1 / (1 + neighbours(B) + to(A))"}, "B": {"diffusion": 1, "drift": 1}}
    document = on_line(species, reactions=[{"equation": "A -> B", "rate": "neighbours(A)"}])
    equations = RateEquations(ts.load(document).model, {}, 1, False)
    state = np.random.default_rng(1).uniform(1, 2, 16)
    jacobian = np.array(
        [equations.slope(0, state + e) - equations.slope(0, state) for e in np.eye(16)]
    )
    coupling = equations.coupling.toarray() != 0
    assert coupling[jacobian.T != 0].all()
    assert not coupling[0, 6:].any()


@pytest.mark.parametrize("fast", [1, 1e7])
def test_explicit_steps_give_way_where_the_equations_are_stiff(fast, monkeypatch):
    monkeypatch.setattr(solver, "_FEW_STEPS", 0)
    monkeypatch.setattr(solver._Solution, "break_even", 400)
    star = [["hub", f"leaf {leaf}"] for leaf in range(40)]
    species = {"N": {"initial": [410] + [0] * 40, "diffusion": fast}}
    study = ts.load(study_of(species, graph={"edges": star}))
    solution = solver._Solution(RateEquations(study.model, {}, 0.05, False), [0.05], [0])
    assert solution.run()[0, 0, 0] == pytest.approx(10 + 400 * math.exp(-41 * 0.05 * fast))
    assert solution.explicit_steps > 0
    assert solution.is_stiff == (fast > 1)
