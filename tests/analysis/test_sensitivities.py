"""Slopes against theory and the master equation."""

import numpy as np
import pytest
from support.clusters import local_client
from support.figures import words

import thetasweep as ts
from thetasweep.kernels.simulator import Simulator

STEP = 0.05
ENDS = np.exp([-STEP / 2, STEP / 2])


def gene(realisations=2000, **tables):
    return {
        "parameters": {"k": 4, "g": 1, "b": 3, "d": 0.5, "M0": 2},
        "species": {"M": "M0", "P": 0},
        "reactions": {"-> M": "k", "M ->": "g", "M -> M + P": "b", "P ->": "d"},
        "run": {"times": [4], "realisations": realisations, "seed": 1},
        **tables,
    }


def exact_slope(study, name, statistic, **options):
    value = study["parameters"][name]
    solved = ts.master_equation(study | {"sweep": {name: value * ENDS}}, **options)
    return statistic(solved).diff(name).item() / STEP


def assert_covers(found, exact, within=None):
    """Four standard errors, which must be small enough to mean something."""
    assert (abs(found.value - exact) <= 4 * found.standard_error).all(), (found.value.values, exact)
    assert (found.standard_error <= (within or 0.15 * np.abs(exact))).all()


def algorithm(study):
    study = ts.load(study)
    return Simulator(study.model, study.run, study.record, (), paired=True).algorithm.name


def test_the_mean_and_the_sd_of_a_protein():
    study, names = gene(20_000), ["k", "g", "b", "d"]
    found = ts.sensitivity(study, "P", names)
    assert (found.method, algorithm(study)) == ("coupled", "direct")
    mean = [exact_slope(study, n, lambda ds: ds.count_mean.sel(species="P")) for n in names]
    assert_covers(found, mean)
    sd = exact_slope(study, "b", lambda ds: ds.count_variance.sel(species="P") ** 0.5)
    assert_covers(ts.sensitivity(study, "P", "b", "sd"), sd)
    independent = np.sqrt(2 * ts.run(study).counts.sel(species="P").var() / 20_000) / STEP
    assert (found.standard_error < independent / 4).all()


@pytest.mark.long
def test_95_intervals_in_100_cover_the_slope_of_the_master_equation():
    exact = exact_slope(gene(), "b", lambda ds: ds.count_mean.sel(species="P"))
    studies = (ts.load(gene(400), {"run.seed": seed}) for seed in range(200))
    found = [ts.sensitivity(study, "P", "b", workers=1) for study in studies]
    assert 180 <= sum((slope.low <= exact <= slope.high).item() for slope in found) <= 198


def test_a_start_that_would_round_to_one_count_still_has_its_slope():
    study = gene(40_000)
    study["run"]["times"] = [1]
    found = ts.sensitivity(study, "M", "M0")
    assert_covers(found, 2 * np.exp(-1))


def test_a_passage_time_and_its_median():
    study = gene(20_000, species={"M": 0}, reactions={"-> M": "k", "M ->": "g"})
    study["run"] |= {"times": [1000], "stop": "M >= 7"}
    exact = [exact_slope(study, n, lambda ds: ds.mean_time, steady=True) for n in "kg"]
    assert_covers(ts.sensitivity(study, "end_time", ["k", "g"]), exact)
    study |= {"species": {"M": 1}, "reactions": {"M ->": "g"}}
    study["run"] |= {"stop": "M == 0", "realisations": 5000}
    assert_covers(ts.sensitivity(study, "end_time", "g", "median"), -np.log(2), 0.2)
    study["run"]["times"] = [1]
    with pytest.warns(ts.StudyWarning, match="is NaN, since .* pairs had no value"):
        assert ts.sensitivity(study, "end_time", "g").value.isnull().all()


def test_a_forcing_an_average_and_a_sweep():
    study = gene(20_000, species={"M": 0}, reactions={"-> M": "k * (1 + sin(g * time))"})
    study["sweep"] = {"k": [2, 5]}
    found = ts.sensitivity(study, "M", ["g", "k"])
    assert found.method == "coupled"
    assert found.value.dims == ("parameter", "k")
    waves = np.sin(4) * 4 - (1 - np.cos(4)), 4 + 1 - np.cos(4)
    assert_covers(found, np.outer(waves, [2, 5]))
    assert "k = 5" in words(found.plot())
    study = gene(species={"M": 0}, reactions={"-> M": "k"})
    assert_covers(ts.sensitivity(study, "time_average", "k"), 4 * 4 / 2)


def test_delays_and_draws_are_shared():
    reactions = [
        {"equation": "-> n M", "rate": "k", "draw": {"n": "poisson(5)"}, "delay": "exponential(1)"}
    ]
    study = gene(species={"M": 0}, reactions=reactions)
    assert algorithm(study) == "coupled"
    assert_covers(ts.sensitivity(study, "M", "k"), 20 * (3 + np.exp(-4)), 3)


@pytest.mark.parametrize(
    "space",
    [
        {"lattice": {"shape": [3]}},
        {"graph": {"edges": {"from": ["a", "b"], "to": ["b", "c"], "weight": [1, 2]}}},
    ],
)
@pytest.mark.parametrize("movement", [{"diffusion": "D"}, {"hop": "D / (1 + to(N))"}])
def test_movement_and_reactions_in_space(space, movement):
    first, last = ("ix == 0", "ix=2") if "lattice" in space else ('name == "a"', "node=c")
    study = {
        "parameters": {"D": 1, "k": 0.3, "n": 4},
        "species": {"N": {"initial": f"n * ({first})", **movement}},
        "reactions": {"N ->": "k * neighbours(N)"},
        "run": {"times": [1], "realisations": 100_000, "seed": 1},
        **space,
    }
    assert algorithm(study) == "coupled"
    found = ts.sensitivity(study, f"N({last})", ["D", "k", "n"])
    exact = [exact_slope(study, n, lambda ds: ds.count_mean[:, 0, 0, -1]) for n in ("D", "k", "n")]
    assert_covers(found, exact, 0.02)


def test_a_shortcut_falls_back_on_common_streams_and_says_so():
    study = gene(20_000)
    study["run"]["method"] = "tau"
    with pytest.warns(ts.StudyWarning, match="not coupled, since the study takes a shortcut"):
        found = ts.sensitivity(study, "M", "k")
    assert found.method == "common streams"
    assert_covers(found, 4 * (1 - np.exp(-4)))


def test_any_workers_give_the_same_bits():
    found = ts.sensitivity(gene(333), "P", ["k", "d"], workers=1)
    assert found.identical(ts.sensitivity(gene(333), "P", ["k", "d"], workers=3))
    with local_client(2) as client:
        assert found.identical(ts.sensitivity(gene(333), "P", ["k", "d"], client=client))


def test_what_would_mislead_is_refused_or_warned_of():
    with pytest.raises(ts.StudyError, match="unknown parameter 'K'"):
        ts.sensitivity(gene(), "P", "K")
    with pytest.raises(ts.StudyError, match="k is 0"):
        ts.sensitivity(gene(sweep={"k": [0, 1]}), "P", "k")
    with pytest.raises(ts.StudyError, match=r"'k' must be fixed, since lattice.shape"):
        ts.sensitivity(gene(lattice={"shape": ["k"]}), "P", "k")
    study = gene()
    study["run"]["stop"] = "M >= 2 * k + 0.5"
    with pytest.warns(ts.StudyWarning, match="k enters run.stop.when through a comparison"):
        ts.sensitivity(study, "P", "k")
    with pytest.warns(ts.StudyWarning, match="rests on only"):
        ts.sensitivity(gene(10), "P", "k")


def test_common_streams_smooth_a_sweep_and_leave_each_point_right():
    study = gene(500, sweep={"k": np.linspace(4, 4.1, 11)})
    rough = ts.run(study).counts.sel(species="P").mean("realisation")
    study["run"]["streams"] = "common"
    ds = ts.run(study)
    smooth = ds.counts.sel(species="P").mean("realisation")
    assert smooth.diff("k").std() < rough.diff("k").std() / 2
    assert abs(ds.counts.sel(species="M", k=4).mean() - (4 - 2 * np.exp(-4))) < 4 * 2 / 500**0.5
