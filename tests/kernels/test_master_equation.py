"""Every algorithm against master equations that are written out here and solved directly."""

import numpy as np
import pytest
from support.kernel import SPATIAL, WELL_MIXED, birth_death, last_state, reactions, simulate
from support.theory import (
    SMALLEST_P,
    assert_distribution,
    assert_mean,
    changed,
    edges,
    netted,
    p_value,
    solve,
)

from thetasweep.kernels.algorithms.rejection.state import BASE

INF = np.inf


def birth_death_moves(theta, birth=5):
    def moves(state):
        (n,) = state
        up, down = netted(birth * n, n * (n - 1), [n], theta)
        return [(up * (n < 60), (n + 1,)), (down, (n - 1,))]

    return moves


def hops(state, pairs, rate, theta, held=()):
    for i, j in pairs:
        d = rate(i, j) if callable(rate) else rate
        there, back = netted(d * state[i], d * state[j], [state[i], state[j]], theta)
        yield there, changed(state, (i, -(i not in held)), (j, j not in held))
        yield back, changed(state, (j, -(j not in held)), (i, i not in held))


def check(document, start, moves, algorithm, realisations=20_000):
    result = simulate(document, realisations, algorithm)
    probabilities, events = solve(start, moves, document["run"]["times"][-1])
    assert_distribution(result.counts[:, -1], probabilities)
    # Where every sample is the same, its mean still cannot be finer than one event in all.
    assert_mean(result.events, events, 1 / realisations)


@pytest.mark.parametrize("algorithm", WELL_MIXED)
@pytest.mark.parametrize("theta", [0, 5, 7.5, 10, 15, INF])
def test_birth_death(algorithm, theta):
    for time in (0.01, 2):
        check(birth_death(theta, [time]), (20,), birth_death_moves(theta), algorithm)


@pytest.mark.parametrize(
    ("theta", "mean", "sd"),
    [(5, 6, 0), (8, 5.1809, 2.06), (12, 5.0368, 2.2026), (INF, 5.0339, 2.2053)],
)
def test_the_solver_here_gives_the_reference_values(theta, mean, sd):
    probabilities, _ = solve((20,), birth_death_moves(theta), 10)
    n, p = np.ravel(list(probabilities)), np.array(list(probabilities.values()))
    assert (p @ n, np.sqrt(abs(p @ (n - p @ n) ** 2))) == pytest.approx((mean, sd), abs=1e-4)


@pytest.mark.parametrize("algorithm", ["direct", "rejection"])
@pytest.mark.parametrize("wrong", [{"theta": 8, "birth": 5.15}, {"theta": 9}], ids=["3%", ">"])
def test_the_check_fails_for_a_rate_3_percent_off_or_a_strict_threshold(algorithm, wrong):
    counts = simulate(birth_death(times=[2], **wrong), 60_000, algorithm).counts
    assert p_value(counts, solve((20,), birth_death_moves(8), 2)[0]) < SMALLEST_P


@pytest.mark.parametrize("algorithm", WELL_MIXED)
@pytest.mark.parametrize("theta", [0, 2, INF])
def test_a_network_with_groups_laws_and_an_exempt_reaction(algorithm, theta):
    document = {
        "species": {"A": 6, "B": 4, "C": 1},
        "reactions": [
            *reactions(("A + B <-> C", [0.3, 0.8]), ("2 A + B -> A + C", 0.05)),
            {"equation": "C -> A + B", "propensity": "2 * C / (1 + A)"},
            {"equation": "C -> A + B", "rate": 0.4, "net": False},
            {"equation": "A -> B", "propensity": "0.5 + 0.1 * abs(B - 3)"},
            {"equation": "B -> B", "rate": 7},
        ],
        "run": {"times": [1.5], "theta": theta, "noise": "drop"},
    }

    def moves(state):
        a, b, c = state
        binding = 0.3 * a * b + 0.05 * a * (a - 1) * b
        bind, unbind = netted(binding, 0.8 * c + 2 * c / (1 + a), state, theta)
        yield bind, (a - 1, b - 1, c + 1)
        yield unbind + 0.4 * c, (a + 1, b + 1, c - 1)
        yield (0.5 + 0.1 * abs(b - 3)) * (a > 0), (a - 1, b + 1, c)

    check(document, (6, 4, 1), moves, algorithm)


@pytest.mark.parametrize("algorithm", SPATIAL)
@pytest.mark.parametrize("theta", [0, 2, INF])
@pytest.mark.parametrize(
    ("shape", "periodic", "walls"),
    [
        ((4,), (), ()),
        ((3,), (0,), ()),
        ((2, 3), (1,), ()),
        ((2, 3), (), (1,)),
        ((2, 2, 2), (), (6, 7)),
    ],
)
def test_hops_on_small_lattices(algorithm, theta, shape, periodic, walls):
    sites = int(np.prod(shape))
    start = (4, *[0] * (sites - 2), 2) if not walls else (6, *[0] * (sites - 1))
    document = {
        "lattice": {
            "shape": list(shape),
            "spacing": 0.5,
            "boundary": [
                "periodic" if axis in periodic else "closed" for axis in range(len(shape))
            ],
            "mask": ~np.isin(np.arange(sites), walls).reshape(shape),
        },
        "species": {"N": {"initial": np.reshape(start, shape), "diffusion": 0.5}},
        "run": {"times": [0.6], "theta": theta, "noise": "drop"},
    }
    pairs = list(edges(shape, periodic, walls))
    check(document, start, lambda state: hops(state, pairs, 2.0, theta), algorithm, 10_000)


@pytest.mark.parametrize("algorithm", SPATIAL)
@pytest.mark.parametrize("net", ["all", "diffusion", "reactions"])
@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_fisher_lattice_with_held_sites(algorithm, net, shape):
    first, last = np.eye(4)[0].reshape(shape), np.eye(4)[3].reshape(shape)
    holds = [{"where": first, "count": 4}, {"where": last, "count": 0}]
    document = {
        "lattice": {"shape": list(shape)},
        "species": {"N": {"initial": 1, "diffusion": 3, "hold": holds}},
        "reactions": reactions(("N -> 2 N", 0.6), ("2 N -> N", 0.2)),
        "run": {"times": [1], "theta": 3, "noise": "drop", "net": net},
    }
    pairs = list(edges(shape))

    def every_move(state):
        yield from hops(state, pairs, 3, INF if net == "reactions" else 3, held=(0, 3))
        for site in (1, 2):
            n = state[site]
            up, down = netted(0.6 * n, 0.2 * n * (n - 1), [n], INF if net == "diffusion" else 3)
            yield from [(up, changed(state, (site, 1))), (down, changed(state, (site, -1)))]

    def moves(state):
        return [(rate, other) for rate, other in every_move(state) if max(other) < 30]

    check(document, (4, 1, 1, 0), moves, algorithm)


@pytest.mark.parametrize("algorithm", SPATIAL)
@pytest.mark.parametrize("theta", [1, 3, INF])
def test_species_that_bind_and_diffuse_at_different_speeds(algorithm, theta):
    """The list rejects some slower hops, leaves the slowest to the tree, and gains tombstones."""
    document = {
        "lattice": {"shape": [3]},
        "species": {
            "A": {"initial": [2, 1, 0], "diffusion": 30},
            "B": {"initial": [0, 1, 2], "diffusion": 15},
            "C": {"diffusion": 0.5},
        },
        "reactions": reactions(("A + B <-> C", [1.0, 1.5])),
        "run": {"times": [0.7], "theta": theta, "noise": "drop", "net": "diffusion"},
    }

    def moves(state):
        for first, rate in ((0, 30), (3, 15), (6, 0.5)):
            yield from hops(state, [(first, first + 1), (first + 1, first + 2)], rate, theta)
        for a, b, c in ((0, 3, 6), (1, 4, 7), (2, 5, 8)):
            yield state[a] * state[b], changed(state, (a, -1), (b, -1), (c, 1))
            yield 1.5 * state[c], changed(state, (a, 1), (b, 1), (c, -1))

    assert last_state(document, "list").list.has.tolist() == [1, 1, 0]
    check(document, (2, 1, 0, 0, 1, 2, 0, 0, 0), moves, algorithm)


@pytest.mark.parametrize("algorithm", ["list", "tree"])
@pytest.mark.parametrize(("theta", "time"), [(0, 0.3), (8, 0.3), (8, 12), (13, 12)])
def test_netted_hops_when_only_the_particles_above_a_base_are_listed(algorithm, theta, time):
    """The longer runs go on through tuning and reviews, which move the bases."""
    start = (24, 22, 17, 9)
    holds = [{"where": "ix == 0", "count": 24}, {"where": "ix == 3", "count": 9}]
    document = {
        "lattice": {"shape": [4]},
        "species": {"N": {"initial": list(start), "diffusion": 4, "hold": holds}},
        "reactions": reactions(("N ->", 0.02)),
        "run": {"times": [time], "theta": theta, "noise": "drop"},
    }
    pairs = list(edges((4,)))

    def moves(state):
        yield from (move for move in hops(state, pairs, 4, theta, (0, 3)) if max(move[1]) < 50)
        yield from ((0.02 * state[i], changed(state, (i, -1))) for i in (1, 2))

    kernel = last_state(document, "list")
    assert kernel.list.has[0]
    assert kernel.pools[:, BASE].any() or theta == 13  # there, bases come and go
    check(document, start, moves, algorithm, 8000)


@pytest.mark.parametrize("algorithm", ["rejection", "leaping"])
@pytest.mark.parametrize("theta", [1, INF])
def test_diffusion_and_rates_that_vary_in_space(algorithm, theta):
    d = [1.0, 4.0, 0.5, 0.0]
    document = {
        "lattice": {"shape": [4]},
        "species": {"N": {"initial": [5, 0, 0, 1], "diffusion": d}},
        "reactions": reactions(("N ->", "0.3 * x")),
        "run": {"times": [1], "theta": theta, "noise": "drop"},
    }

    def moves(state):
        pairs = edges((4,))
        yield from hops(state, pairs, lambda i, j: 2 * d[i] * d[j] / (d[i] + d[j]), theta)
        yield from ((0.3 * i * state[i], changed(state, (i, -1))) for i in range(4))

    check(document, (5, 0, 0, 1), moves, algorithm)


@pytest.mark.parametrize("algorithm", WELL_MIXED)
def test_a_slow_reaction_keeps_its_share_beside_one_1e12_times_faster(algorithm):
    document = {
        "species": {"A": 4, "B": 0, "C": 0},
        "reactions": reactions(("A -> B", 1e-3), ("B -> C", 1e9)),
        "run": {"times": [1000]},
    }
    probabilities, _ = solve((4,), lambda state: [(state[0], (state[0] - 1,))], 1)
    result = simulate(document, 4000, algorithm)
    assert_distribution(result.counts[:, 0, 0], probabilities)
    assert np.array_equal(result.events, 2 * result.counts[:, 0, 2])
