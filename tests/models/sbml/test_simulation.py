"""Small files from start to end, against theory."""

import numpy as np
import pytest
from support.sbml_files import document, reaction

import thetasweep as ts


def test_moles_are_not_read_as_counts(simulate):
    dataset = simulate(document({"A": 1e-21}, substanceUnits="mole"), [0])
    assert dataset.counts.item() == 602


def test_an_amount_is_not_truncated(simulate):
    assert simulate(document({"A": 24.999999999999996}), [0]).counts.item() == 25


def test_a_reversible_law_keeps_the_binomial_spread_at_equilibrium(simulate):
    law = reaction("A <-> B", "kf * A - kr * B")
    text = document({"A": 100, "B": 0}, [law], parameters={"kf": 3, "kr": 1})
    n, variance = 4000, 100 * 0.25 * 0.75
    counts = simulate(text, [4], n).counts.sel(species="A").values
    assert abs(counts.mean() - 25) < 4 * np.sqrt(variance / n)
    assert abs(counts.var(ddof=1) / variance - 1) < 4 * np.sqrt(2 / n)


def test_a_placeholder_that_runs_out_names_the_key(simulate):
    text = document({"ES": 2, "S": 0}, [reaction("ES -> S", "100")])
    with pytest.raises(ts.RunError, match=r'sbml_placeholders = \["ES"\]'):
        simulate(text, [1])


def test_a_divided_volume_with_fast_diffusion_is_the_well_mixed_one(simulate):
    """A lone pair reacts at 2 k in the whole volume, however finely that is divided."""
    text = document({"A": 2}, [reaction("2 A ->", "k * A * (A - 1)")], parameters={"k": 0.5})
    n, survival = 4000, np.exp(-1)
    study = {"lattice": {"shape": [3]}, "species": {"A": {"diffusion": 500}}}
    left = simulate(text, [1], n, **study).counts.sum("x").values / 2
    assert abs(left.mean() - survival) < 4 * np.sqrt(survival * (1 - survival) / n)
