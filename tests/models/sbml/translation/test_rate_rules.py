"""Rate rules against closed forms."""

import numpy as np
import pytest
from support.theory import assert_mean

import thetasweep as ts

pytest.importorskip("antimony")


def load(text, times=(0, 1, 2), **keys):
    return ts.load(
        {"sbml": text, "run": {"times": list(times), "seed": 1, "realisations": 1}} | keys
    )


def both(study):
    return ts.run(study).isel(realisation=0), ts.mean_field(study)


def test_a_parameter_and_a_species_follow_their_rules_from_their_assignments():
    study = load("species S = 2 * k; k = a; a = 3; k' = -k; S' = k + twice; twice := 2 * k")
    decay = np.exp(-np.arange(3))
    for ds in both(ts.load(study, {"parameters.a": 5})):
        np.testing.assert_allclose([ds["k"], ds["S"]], [5 * decay, 25 - 15 * decay], rtol=1e-7)
    assert ts.run(ts.load(study, {"continuous.S.initial": 0}))["S"][0, 0] == 0


GROWING = """compartment cell = 1; cell' = 0.5 * cell; species A in cell = 400, $B in cell = 2.5;
    R: A => ; cell * 0.2 * A * B; seen := A"""


def test_concentrations_dilute_as_the_volume_grows():
    study = ts.load(load(GROWING, sbml_units="counts"), {"run.realisations": 1000})
    left = 400 * np.exp(np.exp(-1) - 1)
    assert ts.mean_field(study).counts[-1, 0] == pytest.approx(left, rel=1e-6)
    ds = ts.run(study).sel(time=2)
    assert_mean(ds.counts.sel(species="A").values, left)
    np.testing.assert_allclose(ds.derived.sel(quantity="seen"), ds.counts.sel(species="A") / np.e)
    np.testing.assert_allclose(ds.derived.sel(quantity="B"), 2.5)


def test_a_rule_reads_a_concentration_whatever_the_simulated_volume():
    text = "compartment cell = 2; species A in cell = 3; A => ; cell * A; dose = 0; dose' = A"
    solved = ts.mean_field(load(text, sbml_units="umol", sbml_volume=1e-12))
    np.testing.assert_allclose(solved["dose"], 3 * -np.expm1(-np.arange(3)), rtol=1e-5)


def test_an_event_that_halves_a_volume_doubles_a_concentration():
    text = "compartment cell = 1; cell' = 1; species S in cell = 1; S' = 0"
    text += "; at cell > 1.5: cell = cell / 2"
    for ds in both(load(text, [0.75])):
        assert (ds["cell"].item(), ds["S"].item()) == pytest.approx((1, 2))


def test_names_that_a_dataset_cannot_take_are_changed():
    study = load("x = 1; x' = 0; X = 2; X' = 0; _a = 3; _a' = 0; theta = 4; theta' = 0")
    assert set(study.model.continuous) == {"x", "X_", "v_a", "theta_"}
    assert ts.run(study)["theta_"][0, 0] == 4
