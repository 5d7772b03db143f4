"""The Discrete Stochastic Model Test Suite, at n = 10,000.

The suite's bounds, |Z| <= 3 and |Y| <= 5, are for one point, and there are some 2,500. The rule:

- No Z may pass 4.6, which a correct simulator does anywhere in the suite once in 100 seeds.
- A point outside the suite's bounds must be inside them in a second, independent ensemble.
- Y takes counts to be normal. In case 3 they are far from it, so there Y is divided by its true
  standard deviation, from the exact kurtosis.
"""

import numpy as np
import pandas as pd
import pytest

import thetasweep as ts

N = 10_000


def kurtosis_of_case_3(times, birth=1.0, death=1.1, start=100):
    """Each founder leaves none or a geometric number, and the founders' cumulants add."""
    growth = np.exp((birth - death) * times)[:, None]
    extinct = death * (growth - 1) / (birth * growth - death)
    ratio = extinct * birth / death
    k = np.arange(2000)
    p = np.where(k == 0, extinct, (1 - extinct) * (1 - ratio) * ratio ** np.maximum(k - 1, 0))
    second, fourth = ((p * (k - growth) ** power).sum(axis=1) for power in (2, 4))
    return 3 + (fourth / second**2 - 3) / start


def scores(shared, case, seed, **study):
    """Z and Y at every point with any spread."""
    stem = shared / "dsmts" / f"{case:05}"
    exact = pd.read_csv(f"{stem}-results.csv")
    run = {"times": exact["time"].tolist(), "realisations": N, "seed": seed}
    dataset = ts.run(ts.load({"sbml": f"{stem}-sbml-l3v1.xml", "run": run, **study}))
    found = []
    for name in (c.removesuffix("-mean") for c in exact.columns if c.endswith("-mean")):
        if name in dataset.species:
            values = dataset.counts.sel(species=name).values
        else:
            values = dataset.derived.sel(quantity=name).values
        mean, sd = exact[f"{name}-mean"].to_numpy(), exact[f"{name}-sd"].to_numpy()
        spread = sd > 0
        assert (values[:, ~spread] == mean[~spread]).all()
        values, mean, sd = values[:, spread], mean[spread], sd[spread]
        z = np.sqrt(N) * (values.mean(axis=0) - mean) / sd
        y = np.sqrt(N / 2) * (values.var(axis=0, ddof=1) / sd**2 - 1)
        if case == 3:
            y /= np.sqrt((kurtosis_of_case_3(exact["time"].to_numpy()[spread]) - 1) / 2)
        found.append([z, y])
    return np.concatenate(found, axis=1)


def passes(shared, case, **study):
    bounds = np.array([[3], [5]])
    first = np.abs(scores(shared, case, seed=case, **study))
    if first[0].max() > 4.6:
        return False
    if (first <= bounds).all():
        return True
    second = np.abs(scores(shared, case, seed=100 + case, **study))
    return (np.minimum(first, second) <= bounds).all()


@pytest.mark.parametrize("case", range(1, 40))
def test_means_and_variances_are_the_exact_ones(shared, case):
    assert passes(shared, case)


def test_the_rule_catches_a_rate_that_is_off_by_3_per_cent(shared):
    assert not passes(shared, 20, parameters={"Mu": 0.103})


@pytest.mark.parametrize(
    "case",
    [pytest.param(n, marks=[pytest.mark.long] * (n not in (20, 28, 30))) for n in range(1, 40)],
)
def test_the_master_equation_gives_the_exact_moments(shared, case):
    if case in (5, 23, 33):
        pytest.skip("it has too many states, or an event that a count triggers")
    stem = shared / "dsmts" / f"{case:05}"
    exact = pd.read_csv(f"{stem}-results.csv")
    study = {"sbml": f"{stem}-sbml-l3v1.xml", "run": {"times": exact["time"].tolist()}}
    solved = ts.master_equation(study)
    for name in (name for name in solved.species.values if f"{name}-mean" in exact):
        found = solved.sel(species=name)
        np.testing.assert_allclose(found.count_mean, exact[f"{name}-mean"], 1e-4, 1e-4)
        np.testing.assert_allclose(found.count_variance**0.5, exact[f"{name}-sd"], 1e-4, 1e-4)
