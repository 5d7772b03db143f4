"""Splitting against the walk's propagator, master equations and linear theory."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats
from support.kernel import build, failure, reactions, simulate
from support.theory import (
    assert_counts_follow,
    assert_distribution,
    assert_mean,
    assert_variance,
    changed,
    edges,
    solve,
)

import thetasweep as ts


def walker(shape, species, times, lattice=None, **run):
    return {
        "lattice": {"shape": list(shape), **(lattice or {})},
        "species": {"N": {"diffusion": 1, **species}},
        "run": {"times": times, "method": "split", **run},
    }


def propagator(shape, time, rate=lambda i, j: 1.0, **where):
    rates = np.zeros((np.prod(shape),) * 2)
    for i, j in edges(shape, **where):
        rates[i, j] += rate(i, j)
        rates[j, i] += rate(i, j)
    return linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))


def split(document, realisations):
    result = simulate(document, realisations, "splitting")
    result.last = result.counts[:, -1].reshape(realisations, -1)
    return result


@pytest.mark.parametrize(
    ("shape", "periodic"),
    [((21,), ()), ((3,), (0,)), ((5, 7), (1,)), ((1, 18), (1,)), ((3, 4, 3), (0, 2))],
)
@pytest.mark.parametrize("copies", [1, 100, 5000, 2**31 - 1])
def test_particles_from_one_site_follow_the_true_propagator(shape, periodic, copies):
    boundary = ["periodic" if axis in periodic else "closed" for axis in range(len(shape))]
    start = np.eye(1, np.prod(shape), 1).reshape(shape) * copies
    document = walker(shape, {"initial": start}, [1.3], {"boundary": boundary})
    result = split(document, 4000 if copies < 5000 else 200)
    p = propagator(shape, 1.3, periodic=periodic)[1]
    assert np.all(result.last.sum(axis=1) == copies)
    pooled = result.last.sum(axis=0, dtype=float)
    enough = p * pooled.sum() > 20
    squares = (pooled - p * pooled.sum())[enough] ** 2 / (p * pooled.sum())[enough]
    assert stats.chi2.sf(squares.sum(), enough.sum()) > 1e-5
    assert_variance(result.last[:, 1], copies * p[1] * (1 - p[1]))


@pytest.mark.parametrize("copies", [40, 4000])
def test_hops_are_counted_and_follow_a_diffusion_that_varies(copies):
    d = np.array([1, 3, 0.01, 2, 0, 1])
    document = walker([6], {"initial": copies, "diffusion": d}, [2])
    document["species"]["N"]["initial"] = start = copies * np.array([1, 0, 2, 0, 1, 1])
    result = split(document, 3000)

    def rate(i, j):
        return 2 * d[i] * d[j] / (d[i] + d[j])

    p = propagator([6], 2, rate)
    assert_mean(result.last, start @ p)
    assert_variance(result.last, start @ (p * (1 - p)))
    leaving = [sum(rate(i, j) for j in (i - 1, i + 1) if 0 <= j < 6) for i in range(6)]
    flux = [start @ propagator([6], t, rate) @ leaving for t in np.arange(0.001, 2, 0.002)]
    assert_mean(result.events, 2 * np.mean(flux))


@pytest.mark.parametrize("periodic", [(), (0,)])
def test_few_particles_each_take_the_true_walk_between_walls(periodic):
    """There are more of them than are moved together, and their hops are counted."""
    sites, wall, boundary = 150, 9, "periodic" if periodic else "closed"
    lattice = {"mask": f"ix != {wall}", "boundary": boundary}
    result = split(walker([sites], {"initial": "400 * (ix == 4)"}, [6], lattice), 500)
    assert result.state.sparse_moves.any()
    p = [propagator([sites], t, periodic=periodic, walls=[wall])[4] for t in (6, 0.1)]
    walkers = np.repeat(np.arange(sites), result.last.sum(axis=0))
    assert_distribution(
        walkers, {(site,): chance for site, chance in enumerate(p[0]) if chance > 0}
    )
    ways = np.bincount(np.ravel(list(edges([sites], periodic, [wall]))), minlength=sites)
    path = itertools.accumulate(
        [p[1], *[propagator([sites], 0.2, periodic=periodic, walls=[wall])] * 29], np.matmul
    )
    assert_mean(result.events, 400 * 0.2 * sum(now @ ways for now in path))


@pytest.mark.parametrize("is_held", [False, True])
def test_a_species_on_a_surface_walks_beside_one_that_moves_in_bulk(is_held):
    hold = [{"where": "ix < 2", "count": 6}] * is_held
    document = walker([9, 9], {"initial": 5}, [2])
    document["regions"] = {"disc": "(x - 4)^2 + (y - 4)^2 <= 11", "rim": {"surface": "disc"}}
    document["species"]["M"] = {
        "region": "rim",
        "initial": "9 * (iy < 3)",
        "diffusion": 2,
        "hold": hold,
    }
    field = ts.mean_field(ts.load(document))["counts"].sel(species="M").values[-1]
    assert_mean(split(document, 3000).counts[:, -1, 1], field, 1e-4)


def test_held_sites_are_a_poisson_source_and_a_sink():
    hold = [{"where": "ix == 0", "count": 20}, {"where": "ix == 5", "count": 0}]
    result = split(walker([6], {"hold": hold}, [3]), 20_000)
    rates = np.diag([-2.0] * 4) + np.eye(4, k=1) + np.eye(4, k=-1)
    steady = 20 * np.array([4, 3, 2, 1]) / 5
    assert np.all(result.last[:, [0, 5]] == [20, 0])
    for site, mean in enumerate(steady - linalg.expm(3 * rates) @ steady, 1):
        assert_counts_follow(result.last[:, site], stats.poisson(mean))


@pytest.mark.parametrize("axes", [2, 3])
def test_the_walk_inside_a_mask_is_exact(axes):
    names = ["ix", "iy", "iz"][:axes]
    start, mask = f"200 * ({' + '.join(names)} == 0)", f"{' + '.join(names)} <= 2"
    result = split(walker([5] * axes, {"initial": start}, [2], {"mask": mask}), 3000)
    walls = np.flatnonzero(np.indices([5] * axes).sum(axis=0) > 2)
    assert_mean(result.last, 200 * propagator([5] * axes, 2, walls=walls)[0])


def test_a_held_point_in_a_plane_has_its_exact_profile():
    document = walker([4, 4], {"hold": {"where": "ix == 1 and iy == 1", "count": 100}}, [3])
    field = ts.mean_field(ts.load(document))["counts"].values.ravel()
    assert_mean(split(document, 3000).last, field, 1e-4)


def test_a_long_unrecorded_walk_takes_fixed_hops_and_keeps_its_spread():
    result = split(walker([201], {"initial": "100 * (ix == 100)"}, [100]), 2000)
    p = propagator([201], 100)[100]
    assert_mean(result.last[:, 70:131], 100 * p[70:131])
    assert_mean(result.last @ (np.arange(201) - 100.0) ** 2, 100 * 200)


@pytest.mark.long
def test_the_error_against_a_master_equation_falls_with_epsilon():
    document = walker([3], {"initial": "6 * (ix == 0)"}, [2])
    document["species"]["B"] = {"initial": "4 * (ix == 2)"}
    document["reactions"] = reactions(("N + B ->", 0.3), ("2 N -> N", 0.1))

    def moves(state):
        for i, j in edges([3]):
            yield state[i], changed(state, (i, -1), (j, 1))
            yield state[j], changed(state, (j, -1), (i, 1))
        for i in range(3):
            yield 0.3 * state[i] * state[3 + i], changed(state, (i, -1), (3 + i, -1))
            yield 0.1 * state[i] * (state[i] - 1), changed(state, (i, -1))

    probabilities, _ = solve((6, 0, 0, 0, 0, 4), moves, 2)
    exact, errors = np.array(list(probabilities.values())) @ list(probabilities), []
    for epsilon in (0.9, 0.03, 0.003):
        document["run"]["epsilon"] = epsilon
        last = split(document, 160_000).last
        errors.append(np.abs(last.mean(axis=0) - exact)[exact > 0] / exact[exact > 0])
    assert errors[1].max() < errors[0].max() / 2
    assert_distribution(last, probabilities)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("30 * (1 + ix)", lambda ix: 90 * (1 + ix)),
        ("20 * time * (1 + ix)", lambda ix: 90 * (1 + ix)),
        ("900 * (1.01 < time < 1.11)", lambda ix: 90 + 0 * ix),
        ("60 * (time > 2 * ix)", lambda ix: 60 * np.maximum(3 - 2 * ix, 0)),
    ],
)
@pytest.mark.parametrize("key", ["rate", "propensity"])
def test_laws_may_read_the_site_and_the_time(law, mean, key):
    document = walker([3], {"initial": 50}, [3])
    document["species"]["P"] = {}
    document["reactions"] = reactions(("-> P", law), key=key)
    assert_mean(split(document, 400).last[:, 3:], mean(np.arange(3)), 0.005 * 90)


def test_strided_reactions_keep_their_noise_and_hops_are_not_netted():
    document = walker([20], {"initial": "poisson(1000)"}, [3], theta=10, noise="keep")
    document["reactions"] = reactions(("<-> N", [1000, 1]))
    result = split(document, 1000)
    assert_mean(result.last.ravel(), 1000)
    assert_variance(result.last.ravel(), 1000)
    assert result.events.mean() == pytest.approx(3 * 1000 * 38, rel=0.02)


def test_a_held_site_takes_part_in_reactions_and_keeps_its_count():
    document = walker([2], {"initial": 0, "hold": {"where": "ix == 0", "count": 10}}, [2])
    document["species"]["P"] = {}
    document["reactions"] = reactions(("N -> P", "0.5 * (ix == 0)"), ("N ->", "7 * (ix == 0)"))
    last = split(document, 4000).last
    assert np.all(last[:, 0] == 10)
    assert_counts_follow(last[:, 2], stats.poisson(10))


def test_events_stops_and_records_work_between_steps():
    document = walker([8], {"initial": 100}, [1, 2, 9], stop="sum(N) < 100")
    document["parameters"] = {"k": 0}
    document["reactions"] = reactions(("N ->", "k"))
    document["events"] = [{"at": 1.5, "set": {"N": 50}}, {"at": 2, "set": {"k": 0.5}}]
    document["record"] = {"totals": True, "counts": True, "time_average": {"of": ["N"]}}
    result = split(document, 500)
    assert np.all(result.totals[:, :2, 0] == [800, 400])
    assert_mean(result.end_time, 2 + sum(2 / n for n in range(100, 401)))
    area = 800 * 1.5 + 400 * 0.5 + 2 * 301
    assert_mean(result.time_average.sum((1, 2)) * result.end_time, area, 0.002 * area)


def test_max_events_is_met_exactly():
    result = simulate(walker([30], {"initial": 100}, [50], max_events=100_000), 20, "splitting")
    assert np.all(result.events == 100_000)


def test_a_nearly_empty_lattice_runs_exactly_until_it_fills():
    document = walker([40, 40], {"total": 20}, [3])
    assert build(document).algorithm.name == "splitting"
    assert simulate(document, 1).state.steps == 0
    document["reactions"] = reactions(("<-> N", [4, 0.1]))
    document["run"]["times"] = [30]
    result = simulate(document, 4)
    assert result.state.block.number > 0 < result.state.steps
    assert_mean(result.counts.ravel(), 40 * -np.expm1(-3))


def test_a_fast_meeting_shortens_the_steps_though_the_start_shows_none():
    """Each site that a walker visits is marked at once, so the marks count its visits."""
    document = walker([4100], {"initial": "ix % 41 == 20"}, [8])
    document["species"]["B"] = {"initial": "ix % 41 != 20"}
    document["reactions"] = reactions(("N + B -> N", 30))
    split_marks = 4000 - split(document, 60).last[:, 4100:].sum(axis=1)
    document["run"]["method"] = "ssa"
    exact = 4000 - simulate(document, 300).counts[:, -1, 1].sum(axis=1)
    assert_mean(split_marks, exact.mean(), stats.sem(exact))


@pytest.mark.parametrize(("source", "is_rough"), [("400", False), ("4000 * (ix == 5)", True)])
def test_a_fast_loss_shortens_the_steps_more_where_it_is_uneven(source, is_rough):
    document = walker([11], {}, [6])
    document["reactions"] = reactions(("<-> N", [source, 8]))
    result = split(document, 1500)
    rates = linalg.logm(propagator([11], 0.1)).real / 0.1 - 8 * np.eye(11)
    steady = linalg.solve(-rates, 4000.0 * np.eye(11)[5] if is_rough else np.full(11, 400.0))
    assert_mean(result.last[:, 4:7], steady[4:7], 0.005 * steady[4:7])
    assert (result.state.length < 0.1) == is_rough


@pytest.mark.parametrize(
    ("reaction", "cause"),
    [
        (("-> N", "130 - N - 200 * (N > 104)"), "is negative"),
        (("-> 1000000 N", "1e5"), "overflowed"),
    ],
)
def test_a_fault_in_a_step_is_named(reaction, cause):
    document = walker([5], {"initial": 100}, [5])
    document["reactions"] = reactions(reaction, key="propensity")
    assert cause in failure(document, "splitting")


def test_hops_that_overflow_a_site_are_an_error():
    assert "overflowed" in failure(walker([3], {"initial": 2**31 - 2}, [5]), "splitting")


@pytest.mark.parametrize(("where", "is_uneven"), [({}, False), ({"where": "ix < 3"}, True)])
def test_a_total_in_part_of_the_lattice_makes_its_sites_differ(where, is_uneven):
    document = walker([11], {}, [1])
    document["species"]["N"] = {"total": 5000, "diffusion": 1, **where}
    assert split(document, 1).state.is_uneven == is_uneven
