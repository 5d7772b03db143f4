"""The bundled studies against theory, and against an independent simulator's reference values."""

import numpy as np
import pytest
from scipy import stats
from support.theory import assert_counts_follow, assert_mean

import thetasweep as ts

INF = np.inf


def run(name, theta, realisations, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    study = ts.load(name, {"run.theta": theta, "run.realisations": realisations, **changes})
    return ts.run(study)


@pytest.mark.long
def test_the_exact_walk_has_poisson_counts_and_the_passage_times_of_theory():
    record = {"counts": True, "first_passage": {"species": "N"}}
    ds = run("first-passage", INF, 500, run__times=[5, 15], record=record)
    assert_counts_follow(ds.counts.sel(time=5, x=29).values, stats.poisson(3.8379))
    assert_counts_follow(ds.counts.sel(time=15, x=49).values, stats.poisson(4.7092))
    assert_mean(ds.first_passage.sel(level=1, x=[10, 30, 50]), [0.35279, 3.12160, 8.27513])


@pytest.mark.parametrize(
    ("theta", "means", "errors", "sd"),
    [(0, [3.090, 4.128], [0.017, 0.010], 0.80), (5, [3.106, 3.736], [0.020, 0.017], 1.62)],
)
@pytest.mark.long
def test_the_netted_walk_keeps_its_mean_and_loses_noise(theta, means, errors, sd):
    record = {"counts": True, "first_passage": {"species": "N", "levels": [1, 2]}}
    ds = run("first-passage", theta, 512, run__times=[5, 7], record=record)
    counts = ds.counts.sel(time=5, x=29).values
    assert_mean(ds.first_passage.sel(x=30), means, errors)
    assert_mean(counts, 3.8379)
    assert_mean((counts - 3.8379) ** 2, sd**2, 0.05 * sd**2)


@pytest.mark.parametrize(
    ("source", "theta", "events", "error"),
    [
        (100, INF, 1.165e6, 3.4e4),
        (100, 0, 4.32e4, 300),
        (100, 5, 6.41e4, 510),
        (100, 10, 9.91e4, 870),
        (1000, 0, 3.04e5, 3e3),
        (1000, 10, 3.32e5, 4e3),
    ],
)
def test_events_until_the_walk_reaches_the_end(source, theta, events, error):
    changes = {"parameters__D": 1, "parameters__source": source, "record": {"totals": True}}
    stop = {"when": "N >= 1", "where": "ix == 99"}
    ds = run("first-passage", theta, 128, run__times=[1e5], run__stop=stop, **changes)
    assert_mean(ds.events, events, error)


@pytest.mark.parametrize(
    ("capacity", "theta", "realisations", "speed", "error", "behind", "sd", "events"),
    [
        (10, INF, 256, 1.4586, 0.0047, 9.995, 3.148, 2.181e5),
        (10, 0, 256, 1.6256, 0.0048, 10.527, 2.236, 1.309e5),
        (10, 5, 256, 1.5311, 0.0048, 10.510, 2.250, 1.267e5),
        (100, INF, 48, 1.7912, 0.0035, 99.985, 9.967, 2.540e6),
    ],
)
def test_fisher_waves(capacity, theta, realisations, speed, error, behind, sd, events):
    ds = run("fisher", theta, realisations, parameters__capacity=capacity, record__counts=True)
    speeds = ds.wave_speed.sel(interval=[45, 60, 75]).mean("interval").values
    assert_mean(speeds, speed, error)
    # The reference gives an error for its speed alone. That tells how many runs it had.
    share = error / speeds.std()
    back = ds.counts.sel(time=75, species="N", x=slice(10, 59)).values
    measures = (back.mean(axis=1), ((back - behind) ** 2).mean(axis=1), ds.events.values)
    for measured, reference in zip(measures, (behind, sd**2, events), strict=True):
        assert_mean(measured, reference, share * measured.std())


@pytest.mark.parametrize(
    ("theta", "runs", "events", "means"),
    [
        (0, 24, 1.105e7, [23.64, 14.56, 1.214, 95.52, 33.79]),
        (2, 16, 1.275e7, [23.70, 14.50, 1.196, 95.50, 33.80]),
        (10, 12, 3.72e7, [23.66, 14.45, 1.219, 95.62, 33.78]),
    ],
)
@pytest.mark.long
def test_min_means_and_conservation(theta, runs, events, means):
    ds = run("min", theta, 8, record={"totals": True})
    assert np.all(ds.totals.sel(species=["ADP", "ATP", "M", "DE"]).sum("species") == 6700)
    assert np.all(ds.totals.sel(species=["E", "DE"]).sum("species") == 1400)
    late = ds.totals.sel(time=slice(300, None)).mean("time").values / 40
    measured = np.column_stack([late, ds.events])
    # With 8 runs the error is itself uncertain, so the bound is Student's.
    bound = stats.t(7).isf(1e-4)
    error = measured.std(axis=0, ddof=1) * np.sqrt(1 / 8 + 1 / runs)
    assert np.all(np.abs(measured.mean(axis=0) - [*means, events]) <= bound * error)


def test_the_exact_min_model_conserves_its_proteins_and_hops_at_their_rate():
    ds = run("min", INF, 4, run__times={"stop": 4, "step": 0.01}, record={"counts": True})
    totals = ds.counts.sum("x")
    assert np.all(totals.sel(species=["ADP", "ATP", "M", "DE"]).sum("species") == 6700)
    assert np.all(totals.sel(species=["E", "DE"]).sum("species") == 1400)
    free = ds.counts.sel(species=["ADP", "ATP", "E"]).sum("species")
    hops = 250 * (2 * free.sum("x") - free.isel(x=0) - free.isel(x=-1)).integrate("time")
    assert np.allclose(ds.events, hops, rtol=0.005)  # reactions add 0.2%
