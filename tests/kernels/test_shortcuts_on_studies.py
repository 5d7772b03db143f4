"""Strides and splitting on the bundled studies, against the references of the exact process."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.theory import assert_mean

import thetasweep as ts

STRIDES = {"run.theta": 10, "run.noise": "keep", "run.net": "all"}
SPLIT = {"run.theta": np.inf, "run.method": "split"}
TURING = Path(__file__).parents[2] / "benchmarks" / "workloads" / "turing.toml"


def run(name, settings, realisations, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return ts.run(ts.load(name, settings | changes | {"run.realisations": realisations}))


@pytest.mark.parametrize(("settings", "bias"), [(STRIDES, 0), (SPLIT, 0.002)])
def test_a_fisher_wave_keeps_its_speed_and_its_noise(settings, bias):
    ds = run("fisher", settings, 64, parameters__capacity=100, record__counts=True)
    assert_mean(ds.wave_speed[:, 2:].mean("interval"), 1.7912, np.hypot(0.0035, bias * 1.7912))
    behind = ds.counts.sel(time=75, species="N", x=slice(10, 59)).values
    assert_mean(behind.mean(axis=1), 99.985, 0.05)
    assert_mean(((behind - 99.985) ** 2).mean(axis=1), 9.967**2, 1.5)
    assert settings is SPLIT or ds.events.mean() < 2.54e6 / 7


def test_strides_keep_the_first_passages_of_a_walk():
    ds = run("first-passage", STRIDES, 400, run__times=[14])
    assert_mean(ds.first_passage.sel(level=1, x=[10, 30, 50]), [0.35279, 3.12160, 8.27513])
    assert ds.events.mean() < 3e5  # of 2.5e6


@pytest.mark.long
def test_a_turing_pattern_keeps_its_spectrum():
    small = {"lattice__shape": [16, 16], "run__times": {"start": 20, "stop": 220, "step": 2}}
    shells = np.hypot(*np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 2)).round()
    powers = []
    for settings in ({}, STRIDES, SPLIT):
        counts = run(TURING, settings, 24, **small).counts.sel(species="U").values
        power = np.abs(np.fft.fft2(counts)) ** 2
        powers.append([power[..., shells == shell].mean(axis=(1, 2)) for shell in range(1, 10)])
    (exact, *others), errors = np.mean(powers, axis=2), stats.sem(powers, axis=2)
    assert np.all(np.abs(others - exact) < 0.05 * exact + 2 * np.hypot(errors[0], errors[1:]))
