"""Graphs, drift, hop laws and `neighbours`, against master equations and known results."""

import itertools
import re

import numpy as np
import pytest
from scipy import linalg, stats
from support.kernel import failure, reactions, simulate
from support.netting import stride_length
from support.theory import (
    assert_counts_follow,
    assert_distribution,
    assert_mean,
    assert_variance,
    changed,
    edges,
    netted,
    solve,
)

import thetasweep as ts
from thetasweep.kernels.algorithms.rejection.bounds.coupled_laws import HUB
from thetasweep.kernels.algorithms.rejection.state import BLOCK, FULL_RANGE, NO_WIDTH, ZERO_ONE
from thetasweep.models.process.netting import strides

INF = np.inf
CAPPED = "max(1 - to(N) / 6, 0)"
OPENNESS = {"tree": NO_WIDTH, "tree 0-1": ZERO_ONE, "lookup": FULL_RANGE}
PLANS = ["tree", "list", "list 0-1", "lookup"]
RULES = [("drop", INF), ("drop", 0), ("drop", 3), ("keep", 1)]
# From row to column. The first two pairs are unequal, and the last goes one way.
WEIGHTS = np.array([[0, 1.0, 0.5], [1.3, 0, 0], [0.4, 0.25, 0]])


def graph(weights, **columns):
    source, target = np.nonzero(weights)
    return {
        "nodes": {"name": [f"n{i}" for i in range(len(weights))], **columns},
        "edges": {
            "from": [f"n{i}" for i in source],
            "to": [f"n{i}" for i in target],
            "weight": weights[source, target],
        },
        "directed": True,
    }


def opposed(a, b, state, change, noise, theta, held=()):
    """The moves of a pair, under either rule. `change` maps places in the state to +1 or -1."""
    counts = [state[place] for place in change]
    if noise == "drop":
        rates = dict(zip((1, -1), netted(a, b, counts, theta), strict=True))
    else:
        rates = strides(a, b, stride_length(a, b, min(counts), theta))
    for firings, rate in rates.items():
        yield rate, changed(state, *((p, firings * n) for p, n in change.items() if p not in held))


def hops(state, rate, pairs, noise="drop", theta=INF, held=()):
    for i, j in pairs:
        a, b = rate(state, i, j) * state[i], rate(state, j, i) * state[j]
        yield from opposed(a, b, state, {i: -1, j: 1}, noise, theta, held)


def check(document, start, moves, algorithm, realisations=10_000):
    result = simulate(document, realisations, algorithm)
    probabilities, events = solve(start, moves, document["run"]["times"][-1])
    assert_distribution(result.counts[:, -1], probabilities)
    assert_mean(result.events, events, 1 / realisations)
    assert algorithm != "lookup" or result.state.lookup.size
    return result


def rules(*algorithms):
    """Leaps and lists never stride, and the lookup table is not used while anything is netted."""
    cases = itertools.product(algorithms, RULES)
    kept = [(a, *rule) for a, rule in cases if rule[0] == "drop" or a in ("tree", "rejection")]
    kept = [case for case in kept if case[0] != "lookup" or case[2] == INF]
    return pytest.mark.parametrize(("algorithm", "noise", "theta"), kept)


@rules("tree", "leaping", "lookup")
@pytest.mark.parametrize("held", [(), (2,)])
def test_a_weighted_directed_graph(algorithm, noise, theta, held):
    start, d = (9, 7, 4), [2.0, 1.0, 3.0]
    holds = [{"where": "d == 3", "count": 4}] if held else []
    document = {
        "graph": graph(WEIGHTS, d=d, start=start),
        "species": {"N": {"initial": "start", "diffusion": "d", "hold": holds}},
        "reactions": reactions(("N ->", "0.1 * d")),
        "run": {"times": [0.7], "theta": theta, "noise": noise},
    }

    def rate(state, i, j):
        return WEIGHTS[i, j] * 2 * d[i] * d[j] / (d[i] + d[j])

    def moves(state):
        pairs = itertools.combinations(range(3), 2)
        yield from (m for m in hops(state, rate, pairs, noise, theta, held) if max(m[1]) < 40)
        yield from ((0.1 * d[i] * state[i], changed(state, (i, -1))) for i in {0, 1, 2} - {*held})

    result = check(document, start, moves, algorithm)
    assert algorithm == "leaping" or theta > 1 or result.state.paired


@rules("tree", "tree 0-1", "lookup")
def test_a_hop_law_on_a_graph_reads_both_ends(algorithm, noise, theta):
    start, food = (7, 6, 3), (2, 0, 1)
    document = {
        "graph": graph(WEIGHTS, start=start, food=food),
        "species": {"N": {"initial": "start", "hop": "(1 + to(F)) * (3 - F) / 4"}, "F": "food"},
        "reactions": reactions(("F ->", 1.5)),
        "run": {"times": [0.8], "theta": theta, "noise": noise},
    }

    def rate(state, i, j):
        return WEIGHTS[i, j] * (1 + state[3 + j]) * (3 - state[3 + i]) / 4

    def moves(state):
        yield from hops(state, rate, itertools.combinations(range(3), 2), noise, theta)
        yield from ((1.5 * state[i], changed(state, (i, -1))) for i in (3, 4, 5))

    check(document, start + food, moves, algorithm)


@rules("tree", "list", "leaping")
@pytest.mark.parametrize("velocity", [-0.9])
def test_drift_on_a_ring_has_the_rates_of_scharfetter_and_gummel(algorithm, noise, theta, velocity):
    start = (8, 6, 4)
    document = {
        "lattice": {"shape": [3], "spacing": 0.5, "boundary": "periodic"},
        "species": {"N": {"initial": list(start), "diffusion": 0.5, "drift": [velocity]}},
        "run": {"times": [0.5], "theta": theta, "noise": noise},
    }

    def rate(state, i, j):
        peclet = velocity * (1 if (j - i) % 3 == 1 else -1)
        return 2 * peclet / -np.expm1(-peclet)

    pairs = list(edges([3], [0]))
    result = check(document, start, lambda n: hops(n, rate, pairs, noise, theta), algorithm)
    assert algorithm != "list" or bool(result.state.list.rate) == (theta == INF)


@pytest.mark.parametrize("algorithm", ["rejection", "splitting"])
def test_drift_gives_its_velocity_and_the_spread_of_its_walk(algorithm):
    copies, time = 200, 12
    document = {
        "lattice": {"shape": [90]},
        "species": {"N": {"initial": f"{copies} * (ix == 35)", "diffusion": 1, "drift": [0.8]}},
        "run": {"times": [time]},
    }
    counts = simulate(document, 200, algorithm).counts
    steps = np.repeat(np.arange(90) - 35, counts.sum(axis=(0, 1, 2)))
    assert_mean(steps, 0.8 * time)
    assert_variance(steps, 0.8 / np.tanh(0.4) * time)


@pytest.mark.parametrize("algorithm", ["tree", "list", "splitting"])
def test_drift_against_a_wall_comes_to_an_exponential(algorithm):
    document = {
        "lattice": {"shape": [3, 6], "spacing": 0.5},
        "species": {"N": {"total": 60, "diffusion": 2, "drift": [0, -3]}},
        "run": {"times": [6]},
    }
    counts = simulate(document, 300, algorithm).counts
    profile = np.exp(-3 * 0.5 * np.arange(6) / 2)
    assert_mean(counts.sum(axis=(1, 2, 3)), 60 * profile / profile.sum())


@pytest.mark.parametrize("algorithm", ["rejection", "leaping", "splitting"])
def test_drift_that_an_event_or_a_draw_makes_too_fast_is_refused(algorithm):
    document = {
        "parameters": {"D": 1},
        "lattice": {"shape": [5], "spacing": 0.5},
        "species": {"N": {"initial": 9, "diffusion": "D", "drift": "x / 2"}},
        "run": {"times": [1]},
    }
    drawn = document | {"vary": {"D": "uniform(0.1, 1)"}}
    assert "species.N.drift: v h / D is" in failure(drawn, algorithm, 50)
    slowed = document | {"events": [{"at": 0.5, "set": {"D": 0.125}}]}
    words = "v h / D is 4 at time 0.5, ix = 4. .* spacing of 0.25 or less"
    assert re.search(words, failure(slowed, algorithm))
    with pytest.raises(ts.StudyError, match=words):
        ts.mean_field(slowed)


@pytest.mark.parametrize("algorithm", ["tree", "list", "splitting"])
def test_a_wall_is_crossed_in_series_with_the_bulk(algorithm):
    holds = [{"where": "ix == 0", "count": 100}, {"where": "ix == 3", "count": 0}]
    document = {
        "lattice": {"shape": [4], "spacing": 0.5},
        "regions": {"left": "ix < 2", "right": "not left"},
        "species": {"N": {"diffusion": "if(left, 1, 0.5)", "hold": holds}},
        "transport": {"species": "N", "between": ["left", "right"], "permeability": [4, 1]},
        "run": {"times": [5], "epsilon": 0.003},
    }
    flux = 100 * 4 / (1 + 0.75 * (4 / 1 + 1 / 0.5))
    assert_mean(simulate(document, 100, algorithm).counts[:, 0, 0, 2], flux * 0.5 / 0.5)


@pytest.mark.parametrize(
    ("algorithm", "noise", "theta", "law"),
    [
        *(("tree", *rule, CAPPED) for rule in RULES),
        *((plan, "drop", INF, CAPPED) for plan in PLANS[1:]),
        *((plan, "drop", INF, "(1 - to(N) / 6)") for plan in ("tree", "list", "rejection")),
    ],
)
def test_crowding_follows_the_master_equation(algorithm, noise, theta, law):
    """The second law is negative just past the counts that are reached. Neither may stride."""
    start = (6, 5, 4, 0)
    document = {
        "lattice": {"shape": [2, 2]},
        "species": {"N": {"initial": np.reshape(start, (2, 2)), "hop": f"(2 + dx) * {law}"}},
        "run": {"times": [2], "theta": theta, "noise": noise},
    }

    def rate(state, i, j):
        return (2 + j // 2 - i // 2) * (1 - state[j] / 6)

    pairs, theta = list(edges((2, 2))), INF if noise == "keep" else theta
    check(document, start, lambda n: hops(n, rate, pairs, "drop", theta), algorithm, 5000)


@pytest.mark.parametrize("algorithm", PLANS)
@pytest.mark.parametrize("particles", [3, 10, 19])
def test_the_asymmetric_exclusion_process_has_its_current(algorithm, particles):
    """On a ring all arrangements are equally likely, and each hop goes forward or back."""
    sites, forward, back, time = 20, 1.0, 0.25, 100
    document = {
        "lattice": {"shape": [sites], "boundary": "periodic"},
        "species": {
            "N": {
                "initial": f"ix < {particles}",
                "hop": f"if(dx > 0, {forward}, {back}) * max(1 - to(N), 0)",
            }
        },
        "run": {"times": np.arange(300, 300 + time + 0.1, 0.25)},
    }
    counts = simulate(document, 200, algorithm).counts[:, :, 0]
    assert counts.max() == 1
    # The sum of the positions, around the ring, moves by one at each hop.
    steps = (np.diff(counts @ np.arange(sites)) + sites // 2) % sites - sites // 2
    current = (forward - back) * particles * (sites - particles) / (sites * (sites - 1))
    assert_mean(steps.sum(axis=1) / (sites * time), current)


@pytest.mark.parametrize("algorithm", PLANS[:3])
def test_a_hop_that_reads_the_time(algorithm):
    document = {
        "lattice": {"shape": [2]},
        "species": {"N": {"initial": [12, 0], "hop": "(dx > 0) * sin(time)^2"}},
        "run": {"times": [2]},
    }
    left = simulate(document, 5000, algorithm).counts[:, 0, 0, 0]
    assert_counts_follow(left, stats.binom(12, np.exp(np.sin(4) / 4 - 1)))


def infection(weights, law, recovery, noise="drop", theta=INF):
    """For S and then I in each site. `law` takes a site's S, and the weights and I of all."""
    sites = len(weights)

    def moves(state):
        infected = np.array(state[sites:])
        for i in range(sites):
            a = law(state[i], weights[:, i], infected) if state[i] else 0
            change = {i: -1, sites + i: 1}
            yield from opposed(a, recovery * infected[i], state, change, noise, theta)

    return moves


LAWS = {
    "1.3 * S * neighbours(I)": lambda s, w, i: 1.3 * s * (w @ i),
    "sqrt(S) * neighbours(I^2)": lambda s, w, i: s**0.5 * (w @ i**2),
    "S * 2 / (1 + neighbours(I))": lambda s, w, i: s * 2 / (1 + w @ i),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("theta", "algorithm"), [(0, "tree"), (0, "tree 0-1"), *((INF, a) for a in OPENNESS)]
)
def test_a_contact_process(law, theta, algorithm):
    start, weights = np.array([1, 0, 0, 0, 1, 0]), np.zeros((6, 6))
    for i, j in edges((2, 3), [1]):
        weights[i, j] = weights[j, i] = 1
    document = {
        "lattice": {"shape": [2, 3], "boundary": ["closed", "periodic"]},
        "species": {"S": 1 - start.reshape(2, 3), "I": start.reshape(2, 3)},
        "reactions": reactions(("S -> I", law), ("I -> S", "I"), key="propensity"),
        "run": {"times": [6], "theta": theta, "noise": "drop"},
    }
    moves = infection(weights, LAWS[law], 1, theta=theta)
    check(document, (*1 - start, *start), moves, algorithm, 5000)
    document["run"]["times"] = [0.01]
    assert simulate(document, 1, algorithm).state.plan.mode == OPENNESS[algorithm]


@rules("tree", "lookup")
def test_infection_between_towns(algorithm, noise, theta):
    document = {
        "graph": graph(WEIGHTS, start=[6, 7, 2]),
        "species": {"S": "14 - start", "I": "start"},
        "reactions": reactions(("S -> I", "0.12 * neighbours(I)"), ("I -> S", 1)),
        "run": {"times": [2], "theta": theta, "noise": noise},
    }
    moves = infection(WEIGHTS, lambda s, w, i: 0.12 * s * (w @ i), 1, noise, theta)
    result = check(document, (8, 7, 12, 6, 7, 2), moves, algorithm)
    assert theta > 1 or result.state.nets


@pytest.mark.parametrize("law", ["0.3 * neighbours(I)", "4 * neighbours(I) / neighbours(S + I)"])
@pytest.mark.parametrize(
    ("weight", "algorithm"), [(1, "tree"), (0.7, "tree"), (0.7, "tree 0-1"), (0.7, "lookup")]
)
def test_a_hub_and_its_leaves(law, weight, algorithm):
    """The leaves are alike, so the state is the hub's and their number. One law meets 0 / 0."""
    leaves = 2 * HUB
    weights = np.zeros((leaves + 1, leaves + 1))
    weights[0, 1:], weights[1:, 0] = 1, weight
    document = {
        "graph": graph(weights, hub=[1] + [0] * leaves),
        "species": {"S": "1 - hub", "I": "hub"},
        "reactions": reactions(("S -> I", law), ("I -> S", 1)),
        "run": {"times": [8]},
    }
    inward, outward = (0.3 * weight, 0.3) if law[0] == "0" else (4 / leaves, 4)

    def moves(state):
        hub, ill = state
        yield (1 if hub else inward * ill), (1 - hub, ill)
        yield from [(outward * hub * (leaves - ill), (hub, ill + 1)), (ill, (hub, ill - 1))]

    result = simulate(document, 4000 if law[0] == "0" else 1000, algorithm)
    ill = result.counts[:, 0, 1]
    probabilities, events = solve((1, 0), moves, 8)
    assert_distribution(np.column_stack([ill[:, 0], ill[:, 1:].sum(axis=1)]), probabilities)
    assert_mean(result.events, events)


def test_the_lookup_table_is_cut_again_as_counts_grow_and_leaves_the_path_to_no_record():
    """Each count is Poisson, whatever the walk. One reaction has three changes, and one a law."""
    document = {
        "graph": graph(WEIGHTS),
        "species": {"A": {"diffusion": 1}, "B": 0, "C": 0, "D": 0},
        "reactions": reactions(("-> A + B + C", 9), ("-> D", "neighbours(1) * 2 + 0 * A")),
        "events": [{"at": 1, "set": {"C": 50}}],
        "record": {"counts": True, "firings": True},
        "run": {"times": [2]},
    }
    result = simulate(document, 3000, "lookup")
    flows = linalg.expm(
        2
        * np.block([[WEIGHTS - np.diag(WEIGHTS.sum(1)), np.zeros((3, 1))], [np.full((1, 3), 9), 0]])
    )
    means = [flows[3, :3], [18] * 3, [59] * 3, 4 * WEIGHTS.sum(axis=0)]
    assert result.state.plan.mode == FULL_RANGE
    assert_mean(result.counts[:, 0], means)
    assert_counts_follow(result.counts[:, 0, 0, 1], stats.poisson(means[0][1]))
    assert np.array_equal(result.firings[:, 0, 0], result.counts[:, 0, 1].sum(axis=1))
    document["run"]["times"] = np.linspace(0, 2, 50)
    document["record"] = {"counts": True, "time_average": {"of": ["A"]}}
    assert np.array_equal(simulate(document, 50, "lookup").counts[:, -1], result.counts[:50, 0])


def test_a_source_that_reads_its_neighbours_and_the_time():
    document = {
        "lattice": {"shape": [3]},
        "species": {"A": [5, 0, 2], "B": 0},
        "reactions": reactions(("A ->", 1), ("-> B", "neighbours(A) * max(sin(time), 0)")),
        "observables": {"near": "neighbours(A)"},
        "run": {"times": [5]},
    }
    result = simulate(document, 5000, "rejection")
    assert_mean(result.counts[:, 0, 1], [0, 7 * (1 + np.exp(-np.pi)) / 2, 0])
    assert np.array_equal(result.near[:, 0, 1], result.counts[:, 0, 0].sum(axis=1))


def test_walkers_on_a_graph_with_a_hub_waste_no_trials():
    random = np.random.default_rng(1)
    weights = random.exponential(size=(40, 40)) * (random.random((40, 40)) < 0.1)
    weights[0], weights[:, 0] = random.exponential(size=40), 1
    np.fill_diagonal(weights, 0)
    document = {
        "graph": graph(weights, start=np.eye(40)[5] * 20),
        "species": {"N": {"initial": "start", "diffusion": 1}},
        "run": {"times": [0.5, 40]},
    }
    result = simulate(document, 400, "rejection")
    chances = linalg.expm(0.5 * (weights - np.diag(weights.sum(axis=1))))[5]
    walkers = np.repeat(np.arange(40), result.counts[:, 0, 0].sum(axis=0))
    assert_distribution(walkers, {(node,): chance for node, chance in enumerate(chances)})
    assert result.state.block.number * BLOCK < 4 * result.state.events


@pytest.mark.parametrize("algorithm", PLANS)
def test_a_law_is_refused_only_in_a_state_that_makes_it_negative(algorithm):
    document = {
        "lattice": {"shape": [2]},
        "species": {"N": {"initial": 1, "hop": "2.5 - to(N)"}},
        "reactions": reactions(("-> N", 0.1)),
        "run": {"times": [1000]},
    }
    assert "the rate of a hop of N is -0.5 at time" in failure(document, algorithm)
    document["species"] = {"N": 1}
    document["reactions"] += reactions(("N -> N + N", "1e-9 * (2.5 - neighbours(N))"))
    assert "is negative" in failure(document, algorithm)


@pytest.mark.parametrize("room", [1, 2])
def test_gates_stop_the_hops_into_full_sites_of_a_ring(room):
    start = (room - 1, *[room] * 9)
    document = {
        "lattice": {"shape": [10], "boundary": "periodic"},
        "species": {
            "N": {"initial": f"{room} - (ix == 0)", "hop": f"(1 + dx / 2) * max({room} - to(N), 0)"}
        },
        "run": {"times": [2]},
    }

    def moves(state):
        for i, step in itertools.product(range(10), (-1, 1)):
            j = (i + step) % 10
            yield (1 + step / 2) * (room - state[j]) * state[i], changed(state, (i, -1), (j, 1))

    assert check(document, start, moves, "lookup").state.lookup.shut_share > 0.8


def test_gates_stop_the_trials_of_empty_sites_in_a_contact_process():
    document = {
        "lattice": {"shape": [8], "boundary": "periodic"},
        "species": {"S": "ix > 0", "I": "ix == 0"},
        "reactions": [
            {"equation": "S -> I", "propensity": "0.8 * S * neighbours(I)"},
            {"equation": "I -> S", "rate": 1},
        ],
        "run": {"times": [1.5]},
    }

    def moves(state):
        for i in range(8):
            infection = 0.8 * state[i] * (state[8 + (i - 1) % 8] + state[8 + (i + 1) % 8])
            yield infection, changed(state, (i, -1), (8 + i, 1))
            yield state[8 + i], changed(state, (i, 1), (8 + i, -1))

    result = check(document, (0, *[1] * 7, 1, *[0] * 7), moves, "lookup")
    assert result.state.lookup.shut_share > 0.8
