"""Models large enough for the paths that write rows as they go, and fetch memory ahead."""

import numpy as np
import pytest
from scipy import stats
from support.kernel import last_state, reactions, simulate
from support.theory import assert_counts_follow, assert_mean

from thetasweep.kernels.algorithms.rejection.bounds import particles


@pytest.mark.parametrize("algorithm", ["list", "tree"])
def test_a_large_sheet_keeps_independent_poisson_counts(algorithm):
    hold = [{"where": "ix == 0", "count": 4}]
    document = {
        "lattice": {"shape": [300, 200], "boundary": ["closed", "periodic"]},
        "species": {"A": {"initial": "poisson(4)", "diffusion": 1, "hold": hold}},
        "reactions": reactions(("<-> A", [0.2, 0.05])),
        "run": {"times": [2]},
    }
    assert last_state(document).list.size > 2**16
    result = simulate(document, 2, algorithm)
    assert np.all(result.counts[:, 0, 0, 0] == 4)
    assert_counts_follow(result.counts[:, 0, 0, 1:].ravel(), stats.poisson(4))
    edges, free = 299 * 200 + 299 * 200, 299 * 200
    assert result.events == pytest.approx(2 * (8 * edges + 0.4 * free), rel=0.01)


def test_netted_hops_on_a_large_lattice_follow_the_heat_equation():
    document = {
        "lattice": {"shape": [8, 100, 100], "boundary": "periodic"},
        "species": {"A": {"initial": "10 + 20 * (ix < 4)", "diffusion": 1}},
        "run": {"times": [0.3], "theta": 5, "noise": "drop"},
    }
    start, waves = 10 + 20 * (np.arange(8) < 4), 2 * np.pi * np.arange(8) / 8
    expected = np.fft.ifft(np.fft.fft(start) * np.exp(0.6 * (np.cos(waves) - 1))).real
    for algorithm in ("list", "tree"):
        counts = simulate(document, 12, algorithm).counts[:, 0, 0]
        # Strips of 25 rows are independent enough in so short a time.
        assert_mean(
            counts.reshape(12, 8, 4, -1).mean(axis=3).swapaxes(1, 2).reshape(-1, 8), expected
        )


def test_a_chain_of_1000_reactions_passes_copies_along_as_a_poisson_process():
    document = {
        "species": {f"S{i}": 500 * (i == 0) for i in range(1001)},
        "reactions": reactions(*((f"S{i} -> S{i + 1}", 1) for i in range(1000))),
        "run": {"times": [800]},
    }
    counts = simulate(document, 8).counts.sum(axis=(0, 1))
    assert_counts_follow(np.repeat(np.arange(1001), counts), stats.poisson(800))


def test_a_list_that_fills_hands_over_to_the_tree(monkeypatch):
    monkeypatch.setattr(particles, "capacity", lambda pools: 40)
    document = {
        "lattice": {"shape": [4]},
        "species": {"A": {"initial": 3, "diffusion": 5}},
        "reactions": reactions(("A -> 2 A", 1)),
        "run": {"times": [2]},
    }
    assert not last_state(document, "list").list.rate
    totals = simulate(document, 4000, "list").counts.sum(axis=-1)
    assert_counts_follow(totals - 12, stats.nbinom(12, np.exp(-2)))
