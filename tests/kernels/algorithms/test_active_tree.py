"""The strategy for large spaces near rest, against theory, and its starts against full ones."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats
from support.kernel import reactions, run_batch, simulate
from support.theory import assert_counts_follow, assert_distribution, assert_mean, changed, solve

import thetasweep as ts
from thetasweep.kernels.algorithms.rejection.state import NO_INTERVALS


def is_active(result):
    return result.state.plan.mode == NO_INTERVALS


def random_graph(nodes, degree):
    ends = np.random.default_rng(1).integers(nodes, size=(degree * nodes // 2, 2))
    return np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)


def outbreak(ends, nodes, beta, seeds=1, times=(1, 1000)):
    return {
        "graph": {
            "nodes": {"name": np.arange(nodes), "seed": np.arange(nodes) < seeds},
            "edges": {"from": ends[:, 0], "to": ends[:, 1]},
        },
        "species": {"S": "1 - seed", "I": "seed", "R": 0},
        "reactions": {"S -> I": f"{beta} * neighbours(I)", "I -> R": 1},
        "run": {"times": list(times)},
        "record": {"totals": True},
    }


def test_every_kind_of_unit_on_a_weighted_directed_graph_follows_the_master_equation():
    arcs, pull = {(0, 1): 2.0, (1, 0): 0.5, (1, 2): 1.0, (2, 0): 0.3}, [1.0, 0.4, 2.0]
    starts, ends = zip(*arcs, strict=True)
    document = {
        "graph": {
            "nodes": {"name": [0, 1, 2], "pull": pull, "s": [1, 2, 0], "i": [1, 0, 0]},
            "edges": {"from": starts, "to": ends, "weight": list(arcs.values())},
            "directed": True,
        },
        "species": {"S": {"initial": "s", "diffusion": 0.7}, "I": "i"},
        "reactions": [
            *reactions(
                ("S -> I", "pull * neighbours(I)"), ("I ->", "0.3 * pull"), ("2 I -> I", 0.5)
            ),
            *reactions(("I -> S", "I / (1 + S)"), key="propensity"),
        ],
        "run": {"times": [1.5]},
    }

    def moves(state):
        for (i, j), weight in arcs.items():
            yield 0.7 * weight * state[i], changed(state, (i, -1), (j, 1))
            yield pull[j] * weight * state[3 + i] * state[j], changed(state, (j, -1), (3 + j, 1))
        for i in range(3):
            s, n = state[i], state[3 + i]
            yield 0.3 * pull[i] * n + 0.5 * n * (n - 1), changed(state, (3 + i, -1))
            yield n / (1 + s), changed(state, (3 + i, -1), (i, 1))

    result = simulate(document, 20_000, "active")
    probabilities, events = solve((1, 2, 0, 1, 0, 0), moves, 1.5)
    assert_distribution(result.counts[:, -1], probabilities)
    assert_mean(result.events, events)
    assert is_active(result)


def test_outbreaks_have_the_sizes_of_percolation():
    nodes, ends, random, sizes = 2000, random_graph(2000, 6), np.random.default_rng(2), []
    sources, targets = np.r_[ends, ends[:, ::-1]].T
    for _ in range(2000):
        is_open = random.exponential(1 / 0.3, len(sources)) < random.exponential(1, nodes)[sources]
        arcs = sparse.csr_array((is_open, (sources, targets)), (nodes, nodes))
        arcs.eliminate_zeros()
        sizes.append(len(sparse.csgraph.breadth_first_order(arcs, 0)[0]))
    result = simulate(outbreak(ends, nodes, 0.3), 4000)
    assert stats.ks_2samp(result.totals[:, -1, 2], sizes).pvalue > 1e-3
    assert max(sizes) > 1000 and is_active(result)


def test_births_hops_and_deaths_on_a_graph_with_hubs_are_poisson():
    """Hundreds of units are active, so trials are found in groups while the rates change."""
    nodes = 1500
    ends = np.c_[np.arange(1, nodes), np.arange(1, nodes) // 30]
    hops = sparse.coo_array((np.ones(nodes - 1), ends.T), (nodes, nodes)).toarray()
    hops += hops.T
    births = 0.2 * (np.arange(nodes) % 2)
    decay = np.diag(hops.sum(axis=0) + 1) - hops
    means = linalg.solve(decay, births - linalg.expm(-2 * decay) @ births)
    document = {
        "graph": {
            "nodes": {"name": np.arange(nodes), "births": births},
            "edges": {"from": ends[:, 0], "to": ends[:, 1]},
        },
        "species": {"A": {"diffusion": 1}},
        "reactions": reactions(("<-> A", ["births", 1])),
        "run": {"times": [2]},
    }
    result = simulate(document, 3000)
    for chosen in (slice(50), slice(50, None, 2), slice(None)):
        totals = result.counts[:, 0, 0, chosen].sum(axis=1)
        assert_counts_follow(totals, stats.poisson(means[chosen].sum()))
    assert is_active(result) and result.state.active_tree.size > 100


def test_doses_delays_and_a_stop_on_a_large_lattice():
    document = {
        "lattice": {"shape": [40, 40]},
        "species": {"A": {"diffusion": 0.5}, "B": {}},
        "reactions": [{"equation": "A -> B", "rate": 1, "delay": 0.5}],
        "events": [{"at": 1, "where": "ix == 3 and iy == 0", "set": {"A": 6}}],
        "run": {"times": [30], "stop": "sum(B) == 6"},
    }
    result = simulate(document, 1000)
    assert stats.kstest(result.end_time - 1.5, lambda t: (1 - np.exp(-t)) ** 6).pvalue > 1e-3
    assert is_active(result)


@pytest.mark.parametrize("theta", [np.inf, 10])
def test_a_run_that_starts_by_undoing_the_last_has_the_bits_of_one_alone(theta):
    document = outbreak(random_graph(1200, 6), 1200, 0.3, times=[0, 0.5, 3, 1000])
    document["run"]["theta"] = theta
    together = simulate(document, 24)
    assert together.state.changed_count and together.totals[:, -1, 2].max() > 300
    counted = simulate(document | {"record": {"counts": True}}, 24)
    assert np.array_equal(counted.counts.sum(axis=-1), together.totals)
    for run in range(24):
        alone = run_batch(document, range(run, run + 1))
        assert np.array_equal(alone.variables["totals"][0, 0], together.totals[run])


@pytest.mark.parametrize(
    "change", [{"species.I": {"total": 1}}, {"vary.n": "poisson(1)", "species.I": "n * seed"}]
)
def test_a_random_start_is_drawn_for_every_run(change):
    document = outbreak(random_graph(1200, 6), 1200, 0.01, times=[0]) | {"parameters": {"n": 1}}
    counts = ts.run(ts.load(document, change | {"record": {}, "run.realisations": 20})).counts
    assert len(np.unique(counts.values.reshape(20, -1), axis=0)) > 2


def test_each_point_of_a_sweep_has_its_own_start():
    document = outbreak(random_graph(1200, 6), 1200, 0.01, times=[0]) | {"parameters": {"n": 1}}
    swept = {"species.I": "n * seed", "sweep.n": [1, 2, 3], "run.realisations": 5}
    totals = ts.run(ts.load(document, swept), workers=1).totals.sel(species="I")
    assert (totals == totals.n).all()


def test_a_count_that_outgrows_its_cap_is_still_infected_at_its_whole_rate():
    """The source never changes, and its neighbour fills with births."""
    document = {
        "lattice": {"shape": [2]},
        "species": {"S": 0, "I": "ix == 0", "R": 0},
        "reactions": reactions(("-> S", "20 * ix"), ("S -> R", "0.5 * neighbours(I)")),
        "run": {"times": [2]},
    }
    result = simulate(document, 3000, "active")
    assert_counts_follow(result.counts[:, 0, 2, 1], stats.poisson(40 * np.exp(-1)))
    assert is_active(result)


def test_it_is_given_up_where_nearly_every_trial_fails():
    document = {
        "lattice": {"shape": [1000]},
        "species": {"S": "1 + 10000 * (ix == 0)", "I": "ix == 500"},
        "reactions": reactions(("S -> I", "neighbours(I)")),
        "run": {"times": [20]},
        "record": {"totals": True},
    }
    result = simulate(document, 200)
    assert_counts_follow(result.totals[:, 0, 1] - 1, stats.poisson(40))
    assert result.state.active_tree.is_wasteful and not is_active(result)
