"""Tau-leaping where it really leaps. At low counts it is in the suites of the exact algorithms."""

import numpy as np
import pytest
from scipy.linalg import expm
from support.kernel import reactions, simulate
from support.theory import assert_mean


def test_leaps_are_taken_and_no_count_goes_negative():
    document = {
        "species": {"A": 10_000, "B": 200},
        "reactions": reactions(("A ->", 1), ("A + B ->", 1e-4)),
        "run": {"times": {"stop": 30, "step": 0.25}},
        "record": {"counts": True, "first_passage": {"species": "A", "direction": "down"}},
    }
    document["record"]["first_passage"]["levels"] = [1, 2, 9000, 9001]
    result = simulate(document, 200, "leaping")
    assert result.counts.min() == 0
    assert np.all(result.counts[:, -1, 0] == 0)
    one, two, high, higher = result.first_passage.T
    assert np.mean(high == higher) > 0.9  # passed in one leap
    assert np.mean(one == two) < 0.1  # passed by single events


def test_the_bias_of_a_decay_is_first_order_in_epsilon():
    """Euler's method loses epsilon / 2 of the count in each e-fold."""
    for epsilon in (0.04, 0.01):
        run = {"times": [1], "epsilon": epsilon}
        document = {"species": {"A": 1e6}, "reactions": reactions(("A ->", 1)), "run": run}
        counts = simulate(document, 400, "leaping").counts
        assert_mean(counts, 1e6 * (1 - epsilon) ** (1 / epsilon))


def test_the_variance_at_a_steady_state_is_inflated_by_no_more_than_epsilon():
    document = {"species": {"A": 1e6}, "reactions": reactions(("<-> A", [1e6, 1]))}
    counts = simulate(document | {"run": {"times": [8]}}, 20_000, "leaping").counts
    assert_mean(counts, 1e6)
    assert_mean((counts - 1e6) ** 2, 1e6 / (1 - 0.03))


@pytest.mark.parametrize("theta", [np.inf, 10])
def test_leaping_diffusion_conserves_copies_and_follows_the_heat_equation(theta):
    start = np.array([4e5, 1e5, 1e5, 0, 0, 0])
    document = {
        "lattice": {"shape": [6]},
        "species": {"A": {"initial": start, "diffusion": 1}},
        "run": {"times": [2], "theta": theta},
    }
    counts = simulate(document, 20, "leaping").counts[:, 0, 0]
    links = np.eye(6, k=1) + np.eye(6, k=-1)
    assert np.all(counts.sum(axis=1) == 6e5)
    assert np.allclose(
        counts.mean(axis=0), expm(2 * (links - np.diag(links.sum(0)))) @ start, rtol=0.015
    )


def test_netting_lowers_the_noise_of_leaps_too():
    document = {"species": {"A": 2e5}, "reactions": reactions(("<-> A", [1e5, 1]))}
    exact, netted = (
        simulate(document | {"run": {"times": [3], "theta": theta}}, 500, "leaping").counts
        for theta in (np.inf, 10)
    )
    assert netted.mean() == pytest.approx(1e5 * (1 + np.exp(-3)), rel=0.01)
    assert netted.var() < 0.1 * exact.var()


def test_leaps_follow_a_rate_that_depends_on_time_and_respect_max_events():
    document = {"species": {"A": 1e7}, "reactions": reactions(("-> A", "1e5 * (1 + sin(time))"))}
    result = simulate(document | {"run": {"times": [3]}}, 20, "leaping")
    assert result.events.mean() == pytest.approx(1e5 * (4 - np.cos(3)), rel=0.015)
    capped = simulate(document | {"run": {"times": [3], "max_events": 123_456}}, 20, "leaping")
    assert np.all(capped.events == 123_456)
