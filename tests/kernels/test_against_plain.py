"""The kernels sample the same process as the plain simulator."""

import copy

import numpy as np
import pytest
from scipy import stats
from support.kernel import build, reactions, run_batch, simulate
from support.netting import net
from support.plain import Realisation
from support.random_studies import SPACES, experiment_study, mixed_study, spatial_study

import thetasweep as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")

FALSE_ALARM = 1e-5  # for each comparison of a study


def plainly(document, realisations, seed=1):
    study, random = ts.load(document), np.random.default_rng(seed)
    runs = [Realisation(study, random).run() for _ in range(realisations)]
    outputs = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    outputs["end_reason"] = np.array(
        [study.run.end_reasons.index(r) for r in outputs["end_reason"]]
    )
    return outputs


def disagreement(plain, kernel):
    """The chance of so great a difference in any output, and the output that has it.

    Each number is cut at quantiles of the two samples together. If they have one distribution, the
    plain runs below a cut are hypergeometric, so the test is exact however skewed the number is.
    """
    chances, cuts = {}, 0
    for name, ours in plain.items():
        theirs = getattr(kernel, name)
        assert ours.shape[1:] == theirs.shape[1:], name
        both = np.concatenate([ours, theirs]).reshape(len(ours) + len(theirs), -1)
        both = np.nan_to_num(both.astype(float).round(9), nan=-1e300)
        levels = np.quantile(both, [0, 0.1, 0.3, 0.5, 0.7, 0.9], axis=0, method="lower")
        below = np.concatenate([both[:, None] <= levels, both[:, None] < both.max(axis=0)], axis=1)
        seen, law = below[: len(ours)].sum(axis=0), (len(both), below.sum(axis=0), len(ours))
        tails = np.minimum(stats.hypergeom.cdf(seen, *law), stats.hypergeom.sf(seen - 1, *law))
        chances[name], cuts = 2 * tails.min(), cuts + tails.size
    worst = min(chances, key=chances.get)
    return chances[worst] * cuts, worst


def cases():
    for seed in range(60):
        for spatial in (False, True):
            if seed < 2:
                yield seed, spatial, 40 if spatial else 80
            yield pytest.param(seed, spatial, 200 if spatial else 400, marks=pytest.mark.long)


@pytest.mark.parametrize(("seed", "spatial", "realisations"), list(cases()))
def test_a_random_study_has_the_plain_distribution(seed, spatial, realisations):
    compare(mixed_study(seed, spatial), seed, spatial, realisations)


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 7))]
)
def test_a_random_experiment_has_the_plain_distribution(seed, spatial):
    compare(experiment_study(seed, spatial), seed, spatial, 50 if seed else 12)


def spatial_cases():
    for space in SPACES:
        if space != "surface":  # which is slow to simulate plainly
            yield 2, space, 20
        for seed in range(10):
            yield pytest.param(
                seed, space, 30 if space == "surface" else 80, marks=pytest.mark.long
            )


@pytest.mark.parametrize(("seed", "space", "realisations"), list(spatial_cases()))
def test_a_random_study_of_cells_or_movement_has_the_plain_distribution(seed, space, realisations):
    compare(spatial_study(seed, space), seed, True, realisations)


def compare(study, seed, spatial, realisations):
    if seed % 2:
        study["run"] |= {"noise": "keep", "theta": 1 + seed % 3}
    if failures := run_batch(study, 3000, seed=seed).failures:
        assert "keep triggering each other" in failures[0].message
        with pytest.raises(ts.StudyError, match="keep triggering each other"):
            plainly(study, 30_000, seed)
        return
    plain = plainly(study, realisations, seed)
    # By name, the algorithms take every stride, as the plain simulator does. Listed hops take none.
    algorithms = {"list", "tree"} if spatial else {build(study).algorithm.name, "rejection"}
    if spatial and seed % 2:
        algorithms.remove("list")
        exact_hops = study | {"run": study["run"] | {"net": "reactions"}}
        in_tree = vars(simulate(exact_hops, 3000, "tree", seed + 1))
        assert_agrees({name: in_tree[name] for name in plain}, exact_hops, "list", seed)
    for algorithm in sorted(algorithms):
        assert_agrees(plain, study, algorithm, seed)


def assert_agrees(reference, study, algorithm, seed):
    chance, output = disagreement(reference, simulate(study, 3000, algorithm, seed))
    assert chance > FALSE_ALARM, (algorithm, output)


@pytest.mark.long
def test_the_check_sees_a_rate_that_is_off_by_four_percent():
    study = {
        "species": {"A": 0},
        "reactions": reactions(("-> A", 500), ("A ->", 0.1)),
        "run": {"times": [1], "theta": 10, "noise": "drop"},
        "record": {"counts": True, "totals": True},
    }
    wrong = copy.deepcopy(study)
    wrong["reactions"][0]["rate"] *= 1.04
    plain = plainly(study, 80)
    assert disagreement(plain, simulate(study, 3000, "rejection"))[0] > FALSE_ALARM
    assert disagreement(plain, simulate(wrong, 3000, "rejection"))[0] < FALSE_ALARM


def test_the_plain_simulator_follows_a_rate_in_time():
    """Arrivals are Poisson, with the integral of their rate as the mean."""
    law = "2 * time + 3000 * (0.5 < time < 0.501)"
    study = {"species": {"A": 0}, "reactions": reactions(("-> A", law)), "run": {"times": [1]}}
    total = plainly(study, 100)["counts"].sum()
    assert stats.poisson.ppf(FALSE_ALARM, 400) < total < stats.poisson.isf(FALSE_ALARM, 400)


@pytest.mark.parametrize(
    ("count", "theta", "rates"),
    [(20, 10, (0, 280)), (3, 3, (9, 0)), (3, 3.5, (15, 6)), (20, np.inf, (100, 380))],
)
def test_the_rule_gives_the_papers_rates_of_birth_and_death(count, theta, rates):
    assert net(5 * count, count * (count - 1), [count], theta) == rates


def test_hops_are_netted_only_if_both_ends_reach_theta():
    assert net(9, 5, [9, 5], 5) == (4, 0)
    assert net(9, 4, [9, 4], 5) == (9, 4)
