"""The rejection SSA at low counts, with diffusion that varies, and with false conditions."""

import numpy as np
import pytest
from scipy import linalg, stats
from support.kernel import reactions, simulate
from support.theory import (
    assert_counts_follow,
    assert_distribution,
    assert_follows,
    assert_mean,
    changed,
    edges,
    solve,
)

from thetasweep.kernels.algorithms.rejection.state import BLOCK, VARIED


def test_a_dilute_lattice_is_poisson_and_wastes_few_trials():
    document = {
        "lattice": {"shape": [20, 20]},
        "species": {"A": {"diffusion": 1}},
        "reactions": reactions(("<-> A", [0.02, 1])),
        "run": {"times": [60]},
    }
    result = simulate(document, 400)
    assert_counts_follow(result.counts.sum(axis=(1, 2, 3, 4)), stats.poisson(8))
    assert result.state.list.reaction_share and not result.state.plan.one_by_one
    assert result.state.block.number * BLOCK < 2 * result.state.events


def test_a_decay_that_is_drawn_from_the_list_fires_once_beside_a_birth_that_reads_the_time():
    document = {
        "lattice": {"shape": [20, 20]},
        "species": {"A": {"diffusion": 1}},
        "reactions": reactions(("<-> A", ["0.02 * (1 + sin(time))", 1])),
        "run": {"times": [20]},
    }
    result = simulate(document, 1000)
    mean = 8 * (1 + (np.sin(20) - np.cos(20)) / 2)
    assert_counts_follow(result.counts.sum(axis=(1, 2, 3, 4)), stats.poisson(mean))
    assert result.state.list.reaction_share


@pytest.mark.parametrize("algorithm", ["list", "tree"])
def test_tight_binding_in_single_trials_follows_the_master_equation(algorithm):
    document = {
        "lattice": {"shape": [3]},
        "species": {
            "A": {"initial": "2 * (ix == 0)", "diffusion": 1},
            "B": {"initial": "ix > 0", "diffusion": 0.5},
            "C": {},
        },
        "reactions": reactions(("A + B <-> C", [400, 150])),
        "run": {"times": [5]},
    }

    def moves(state):
        for first, rate in ((0, 1), (3, 0.5)):
            for i, j in edges([3]):
                yield rate * state[first + i], changed(state, (first + i, -1), (first + j, 1))
                yield rate * state[first + j], changed(state, (first + j, -1), (first + i, 1))
        for i in range(3):
            yield 400 * state[i] * state[3 + i], changed(state, (i, -1), (3 + i, -1), (6 + i, 1))
            yield 150 * state[6 + i], changed(state, (i, 1), (3 + i, 1), (6 + i, -1))

    result = simulate(document, 6000, algorithm)
    probabilities, events = solve((2, 0, 0, 0, 1, 1, 0, 0, 0), moves, 5)
    assert_distribution(result.counts[:, -1], probabilities)
    assert_mean(result.events, events)
    assert result.state.plan.one_by_one


@pytest.mark.parametrize("algorithm", ["list", "list 0-1", "tree 0-1"])
def test_low_counts_that_turn_into_each_other_beside_a_held_site(algorithm):
    """First-order reactions are drawn from the list, among the tombstones that binding leaves."""
    document = {
        "lattice": {"shape": [3]},
        "species": {
            "A": {"initial": [0, 1, 0], "diffusion": 2, "hold": {"where": "ix == 0", "count": 1}},
            "B": {"initial": [0, 0, 2], "diffusion": 1},
        },
        "reactions": reactions(("A ->", 4), ("B -> A", 0.6), ("A + B -> B", 3), ("B ->", 0.2)),
        "record": {"counts": True, "firings": True},
        "run": {"times": [1.5]},
    }

    def moves(state):
        def move(rate, *changes):
            other = changed(state, *(change for change in changes if change[0] != 0))
            return rate * (max(other) < 8), other

        for i, j in (pair for edge in edges([3]) for pair in (edge, edge[::-1])):
            yield move(2 * state[i], (i, -1), (j, 1))
            yield move(state[3 + i], (3 + i, -1), (3 + j, 1))
        for i, (a, b) in enumerate(zip(state[:3], state[3:], strict=True)):
            yield from [move(4 * a + 3 * a * b, (i, -1)), move(0.2 * b, (3 + i, -1))]
            yield move(0.6 * b, (3 + i, -1), (i, 1))

    result = simulate(document, 20_000, algorithm)
    probabilities, events = solve((1, 1, 0, 0, 0, 2), moves, 1.5)
    assert_distribution(result.counts[:, -1], probabilities)
    assert_mean(result.events, events)
    assert_mean(result.firings[:, -1, 1], 2 * 0.75 * -np.expm1(-0.8 * 1.5))
    assert result.state.plan.mode if "0-1" in algorithm else result.state.list.reaction_share


def test_intervals_of_0_and_1_close_when_the_particles_have_gone():
    document = {
        "lattice": {"shape": [400]},
        "species": {"A": 1, "B": 0, "C": 0},
        "reactions": reactions(("A <-> B", [1, 1]), ("A ->", 0.1), ("<-> C", [1e-6, 1e-3])),
        "run": {"times": [1]},
    }
    assert simulate(document, 1).state.plan.mode
    document["run"]["times"] = [1e5]
    state = simulate(document, 1).state
    assert not state.plan.mode and state.block.number * BLOCK < 20 * state.events


def test_listed_particles_follow_a_diffusion_that_varies():
    d = np.array([[1, 3, 0.5], [2, 0, 1]])
    document = {
        "lattice": {"shape": [2, 3]},
        "species": {"A": {"initial": "30 * (ix + iy == 0)", "diffusion": d}},
        "run": {"times": [1]},
    }
    rates = np.zeros((6, 6))
    for i, j in edges([2, 3]):
        rates[i, j] = rates[j, i] = 2 * d.flat[i] * d.flat[j] / (d.flat[i] + d.flat[j])
    result = simulate(document, 10_000, "list")
    assert result.state.list.thinned == VARIED and result.state.list.rate
    assert_mean(result.counts.reshape(-1, 6), 30 * linalg.expm(rates - np.diag(rates.sum(1)))[0])


def test_netting_waits_for_a_count_to_reach_theta():
    document = {
        "lattice": {"shape": [2]},
        "species": {"A": {"diffusion": 1}},
        "reactions": reactions(("<-> A", [5, 0.1])),
        "run": {"times": [1], "theta": 30, "noise": "drop"},
    }
    assert not simulate(document, 1).state.nets
    document["run"]["times"] = [400]
    result = simulate(document, 50)
    assert result.state.nets
    assert np.all(result.counts == 50)  # where the paper's rule comes to rest


def test_a_count_in_its_false_range_is_not_watched_and_leaving_it_is_seen():
    document = {
        "lattice": {"shape": [5]},
        "species": {"A": {}},
        "reactions": reactions(("-> A", "2 * (ix == 3)")),
        "run": {"times": [1000], "stop": "A * A > 400"},
    }
    result = simulate(document, 4000)
    assert result.state.watch_range[0].tolist() == [0, 20]
    assert_follows(result.end_time, stats.gamma(21, scale=0.5))


def test_a_site_that_never_changes_is_tested_as_a_sum_closes_in_on_it():
    document = {
        "lattice": {"shape": [9]},
        "species": {"A": {"initial": "20 + 10 * (ix == 4)"}},
        "reactions": reactions(("A ->", "1 * (ix != 4)")),
        "run": {"times": [1000], "stop": "A > sum(A) / 2"},
    }
    result = simulate(document, 2000)
    assert np.all(result.counts.sum(axis=(1, 2, 3)) == 59)
    assert_mean(result.end_time, sum(1 / n for n in range(30, 161)))
    assert result.state.near_count < 3


def test_a_hub_at_few_copies_keeps_a_wide_interval():
    """E is Poisson at 0.5. Each of its 40 products then has the mean 0.5 t."""
    products = [f"X{i}" for i in range(40)]
    document = {
        "species": {"E": "poisson(0.5)"} | dict.fromkeys(products, 0),
        "reactions": reactions(("<-> E", [50, 100]), *((f"E -> E + {x}", 1) for x in products)),
        "run": {"times": [10]},
    }
    result = simulate(document, 1000)
    assert_counts_follow(result.counts[:, 0, 0], stats.poisson(0.5))
    assert_mean(result.counts[:, 0, 1:].sum(axis=1), 200)
    assert result.state.intervals[0, 1] >= 2 and not result.state.plan.one_by_one


def test_steep_laws_leave_the_lanes_and_fire_by_their_lower_bounds():
    def made(n):
        return 2 + 60 * (n / 20) ** 2.5 / (1 + (n / 20) ** 2.5) / (1 + (n / 40) ** 6.5)

    law = "2 + 60 * (N / 20)^2.5 / (1 + (N / 20)^2.5) / (1 + (N / 40)^6.5)"
    document = {
        "species": {"N": 30},
        "reactions": [*reactions(("-> N", law), key="propensity"), *reactions(("N ->", 1))],
        "run": {"times": [10]},
    }

    def moves(state):
        yield made(state[0]) * (state[0] < 120), changed(state, (0, 1))
        yield state[0], changed(state, (0, -1))

    result = simulate(document, 8000)
    assert_distribution(result.counts[:, -1], solve((30,), moves, 10)[0])
    state = result.state
    assert 0 < state.tree.rates[0] / state.scale < made(state.pools[0, 0])


def test_intervals_that_move_between_blocks_keep_the_process_and_leave_the_path_to_no_record():
    document = {
        "lattice": {"shape": [600]},
        "species": {"A": 400, "B": 0},
        "reactions": [
            {"equation": "A -> B", "propensity": "A * 400 / (A + B)"},
            {"equation": "B -> A", "rate": 0.5},
        ],
        "run": {"times": [0.8]},
    }
    result = simulate(document, 10, "tree")
    converted = stats.binom(400, (1 - np.exp(-1.5 * 0.8)) / 1.5)
    assert_counts_follow(result.counts[:, 0, 1].ravel(), converted)
    assert result.state.tuning.moves_early and result.state.tuning.due.any()
    watched = document | {"run": {"times": [0.1, 0.33, 0.8]}, "record": {"counts": True}}
    watched["record"]["time_average"] = {"of": ["A"]}
    assert np.array_equal(simulate(watched, 3, "tree").counts[:, -1], result.counts[:3, 0])
