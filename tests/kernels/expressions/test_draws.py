"""Random starts and varied parameters, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats
from support.kernel import WELL_MIXED, failure, reactions, simulate
from support.theory import assert_counts_follow, assert_follows, assert_mean, assert_variance

AT_ONCE = {"species": {"A": 0}, "run": {"times": [0]}}


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        *((f"poisson({mean})", stats.poisson(mean)) for mean in (0.3, 9.9, 10, 47.5, 1e5)),
        *(
            (f"binomial({n}, {p})", stats.binom(n, p))
            for n, p in ((9, 0.2), (40, 0.93), (10**7, 0.3))
        ),
    ],
)
def test_whole_draws(text, distribution):
    document = AT_ONCE | {"lattice": {"shape": [1000]}, "species": {"A": text}}
    assert_counts_follow(simulate(document, 200).counts.ravel(), distribution)


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("normal(-1, 2)", stats.norm(-1, 2)),
        ("lognormal(0.5, 0.3)", stats.lognorm(0.3, scale=np.exp(0.5))),
        ("exponential(4)", stats.expon(scale=4)),
        ("gamma(0.4, 2)", stats.gamma(0.4, scale=2)),
        ("gamma(7, 0.5)", stats.gamma(7, scale=0.5)),
    ],
)
def test_real_draws(text, distribution):
    assert_follows(simulate(AT_ONCE | {"vary": {"k": text}}, 100_000).k, distribution)


def test_poisson_starts_have_their_mean_as_variance_and_differ_by_site():
    document = AT_ONCE | {"lattice": {"shape": [2]}, "species": {"A": "poisson(20 + 5 * ix)"}}
    counts = simulate(document, 20_000).counts[:, 0, 0]
    assert_mean(counts, [20, 25])
    assert_variance(counts, [20, 25])
    assert_variance(counts.sum(axis=1), 45)


def test_a_total_is_scattered_over_the_free_sites_that_its_where_selects():
    species = {"total": 3e9, "where": "ix < 4", "hold": [{"where": "ix == 0", "count": 7}]}
    document = AT_ONCE | {"lattice": {"shape": [6], "mask": "ix != 1"}, "species": {"A": species}}
    counts = simulate(document, 3000).counts[:, 0, 0].astype(np.int64)
    assert np.all(counts[:, [0, 1, 4, 5]] == [7, 0, 0, 0])
    assert np.all(counts[:, 2:4].sum(axis=1) == 3e9)
    assert_follows(counts[:, 2], stats.norm(1.5e9, np.sqrt(3e9 / 4)))


@pytest.mark.parametrize("algorithm", WELL_MIXED)
def test_a_realisation_runs_with_the_varied_value_that_it_records(algorithm):
    document = {
        "parameters": {"k": 2, "rate": "3 * k"},
        "vary": {"k": "k * uniform(1, 9)"},
        "species": {"A": 1},
        "reactions": reactions(("A ->", "rate")),
        "run": {"times": [99], "stop": "A == 0"},
    }
    result = simulate(document, 10_000, algorithm)
    assert_follows(result.k, stats.uniform(2, 16))
    assert_follows(result.end_time * 3 * result.k, stats.expon())


def test_a_draw_that_makes_a_rate_negative_is_an_error():
    document = AT_ONCE | {"vary": {"k": "normal(1, 1)"}, "reactions": reactions(("-> A", "k"))}
    assert "the rate of -> A is -" in failure(document, realisations=200)
