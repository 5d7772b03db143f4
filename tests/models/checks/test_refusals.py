"""Bad studies are refused when they are loaded, with the key and the cause."""

import math

import numpy as np
import pytest
from support.documents import decay, line

from thetasweep.models.errors import StudyError
from thetasweep.models.study_file.load import load_study

HOLD_ALL = {"where": "ix >= 0", "count": 1}

# The overrides that spoil a study on a line, and what the message must hold.
FAULTS = [
    ({"run.realisation": 2}, "run: unknown key 'realisation'; did you mean 'realisations'?"),
    ({"reaction": []}, "did you mean 'reactions'?"),
    ({"seed": 1}, "belongs under [run]"),
    ({"run.sbml_units": "counts"}, "belongs at the top"),
    ({"sbml_volume": 1}, "no use without sbml"),
    ({"run.times": None}, "run: the key 'times' is missing"),
    ({"run.times": [0, 2, 1]}, "run.times: times must increase"),
    ({"run.times": [-1, 1]}, "not negative"),
    ({"run.times": [1, math.inf]}, "finite"),
    ({"run.times": {"stop": 1, "step": 1e-12}}, "the limit is 1,000,000"),
    ({"run.realisations": 2.5}, "whole number"),
    ({"run.realisations": True}, "expected a number"),
    ({"run.seed": 2**53}, "run.seed: must be from 0"),
    ({"run.method": "tua"}, "did you mean 'tau'?"),
    ({"sweep.method": ["ssa", "tau"]}, "one run for each value, with --set run.method="),
    ({"sweep.A": [1, 2]}, "make its `initial` a parameter"),
    ({"observables.q": "2 * A", "record.time_average": {"of": "q"}}, "'q' is an observable"),
    ({"run.stop": "switched"}, "choose from k, A, h, pi, time, x, ix"),
    ({"run.epsilon": 3}, "below 1"),
    ({"run.theta": "k - 2"}, "run.theta: must be 0 or more"),
    ({"run.theta": "time"}, "run.theta: cannot read `time`"),
    ({"run.stop": {"time": "A > 1"}}, "already a reason"),
    ({"run.stop": {"when": "A > 1", "where": "ix == 5"}}, "run.stop.where: selects no site"),
    ({"run.stop": {"when": "A > 1", "where": "A > 0"}}, "cannot read the species 'A'"),
    ({"species.A.initial": -1}, "species.A.initial: must be from 0 to 2,147,483,647 copies"),
    ({"species.A.initial": 3e9}, "2,147,483,647 copies, but is 3000000000"),
    ({"species.A.initial": "sqrt(2 - ix)"}, "but is nan at ix = 3"),
    ({"species.A.initial": math.nan}, "NaN"),
    ({"species.A.initial": [1, 2]}, "its shape is (2,) and the lattice's is (5,)"),
    ({"species.A.initial": "poisson(-k)"}, "the mean of poisson"),
    ({"species.A.initial": "iy"}, "no y axis"),
    ({"species.A": {"initial": 1, "total": 1}}, "not both"),
    ({"species.A.where": "ix < 2"}, "goes with `total`"),
    ({"species.A.total": "ix"}, "cannot read 'ix'"),
    ({"species.A": {"total": 3, "hold": HOLD_ALL}}, "no free site"),
    ({"species.A.hold": {"where": "ix == 9", "count": 1}}, "hold.0.where: selects no site"),
    ({"species.A.hold": {"where": "ix == 0", "count": -2}}, "hold.0.count"),
    ({"species.A.diffusion": "A"}, "cannot read the species"),
    ({"species.A.diffusion": "time"}, "cannot read `time`"),
    ({"species.a.diffusion": 1}, "no such species; did you mean 'A'?"),
    ({"parameters.K": 2}, "no such parameter; did you mean 'k'?"),
    ({"parameters": {"k": "j", "j": "k"}}, "k -> j -> k"),
    ({"parameters": {"k": 1, "A": 2}}, "already the name of a species"),
    ({"parameters": {"k": 1, "a-b": 2}}, "cannot be a name"),
    ({"parameters": {"k": "1 / inf", "inf": 2}}, "backticks"),
    ({"parameters.k": "normal(1, 1)"}, "random draw"),
    ({"parameters.j": "0 / 0", "run.stop": "A > j"}, "parameters.j: must be a number"),
    ({"reactions.0.rate": "kk"}, "reactions[A ->].rate: unknown name 'kk'; did you mean 'k'?"),
    ({"reactions.0.rate": "2 * t"}, "did you mean 'time'?"),
    ({"reactions.0.rate": "1 / (k - 1)"}, "must be finite and not negative, but is inf"),
    ({"reactions.0.rate": None}, "needs either a `rate` or a `propensity`"),
    ({"reactions.0.equation": "a ->"}, "unknown species 'a'; did you mean 'A'?"),
    ({"reactions.0.equation": "A <->"}, "[forward, back]"),
    ({"reactions.1.rate": 1}, "no entry '1'"),
    ({"observables.m": "sum(A)", "reactions.0.propensity": "m"}, "cannot read a sum"),
    ({"observables": {"m": "sum(A)", "v": "sum(A - m)"}}, "another sum"),
    ({"observables": {"a": "b", "b": "a"}}, "in terms of itself"),
    ({"observables.Counts": "A"}, "the dataset's own"),
    ({"observables.m": "A", "record.first_time.M": "A > 1"}, "with observables.m"),
    ({"observables.J": "A", "vary.j": "uniform(0, 1)"}, "with vary.j"),
    ({"observables.__m": "A"}, "cannot name a variable"),
    ({"events": {"when": "A > 1", "set": {"k": 2}}}, "only an event with `at`"),
    ({"events": {"at": 1, "set": {"k": "A"}}}, "one in each site"),
    ({"events": {"at": 1, "set": {"A": -1}}}, "events.0.set.A"),
    ({"events": {"at": -1, "set": {"A": 1}}}, "events.0.at"),
    ({"events": {"set": {"A": 1}}}, "either `when`"),
    ({"events": {"at": 1, "set": {"B": 1}}}, "unknown species or parameter"),
    ({"vary.j": "j * uniform(0, 1)"}, "give that a value"),
    ({"vary.k": "uniform(2, 1)"}, "high - low"),
    ({"vary.k": "uniform(0, 1)", "sweep.k": [1, 2]}, "would do nothing"),
    ({"vary.k": "uniform(1, 2)", "run.times": ["k"]}, "changes with [vary]"),
    ({"sweep.K": [1]}, "did you mean 'k'?"),
    ({"sweep.k": [1, 2, 1.0]}, "sweep.k: 1.0 is there twice"),
    ({"sweep.k": []}, "empty"),
    ({"sweep.theta": [-1]}, "sweep.theta: must be 0 or more"),
    ({"sweep.k": {"from": 0, "to": 1, "points": 3, "scale": "log"}}, "above 0"),
    ({"sweep.k": [1, -2]}, "but is -2 at k = -2"),
    ({"sweep.k": [1, 2], "run.times": ["k"]}, "run.times: must be fixed"),
    ({"sweep.k": [1, 2], "lattice.shape": ["5 * k"]}, "lattice.shape: must be fixed"),
    ({"sweep.k": [1, 2], "lattice.mask": "ix > k"}, "lattice.mask: must be fixed"),
    ({"sweep.k": [1, 7], "species.A.hold": {"where": "ix == k", "count": 0}}, "site at k = 7"),
    ({"sweep.k": [1], "sweep.sample": {"k": [2]}}, "both a key"),
    ({"sweep.sample": {"k": [2, math.nan]}}, "sample 1 is missing"),
    ({"sweep.sample": {"k": [2]}, "parameters.k": 3}, "would do nothing"),
    ({"sweep.k": range(2000), "sweep.theta": range(2000)}, "the limit is 1,000,000"),
    ({"lattice.mask": "ix > 9"}, "only walls"),
    ({"lattice.mask": "ix > 0", "run.stop": {"when": "A", "where": "ix == 0"}}, "no site"),
    ({"lattice.shape": [2], "lattice.boundary": "periodic"}, "3 sites or more"),
    ({"lattice.boundary": ["closed", "closed"]}, "one for each"),
    ({"lattice.shape": [1000, 1000, 1000]}, "the limit is 16,777,216"),
    ({"lattice.shape": [256] * 3, "species": {s: {"diffusion": 1} for s in "AB"}}, "134,217,728"),
    ({"lattice.spacing": "2 * h"}, "in terms of itself"),
    ({"record.species": "B"}, "unknown species"),
    ({"record.histogram": {"max": 5, "times": [1.4]}}, "the nearest is 1"),
    ({"record.histogram": True}, "'max' is missing"),
    ({"record.time_average": {"from": 2}}, "before the last time"),
    ({"record.wave_speed": {"species": "A", "behind": 0}}, "above 0"),
    ({"reactions": [{"equation": "A ->", "rate": 1}] * 200_001}, "the limit is 200,000"),
]


@pytest.mark.parametrize(("overrides", "message"), FAULTS, ids=[m for _, m in FAULTS])
def test_a_fault_is_refused_with_its_key_and_cause(overrides, message):
    with pytest.raises(StudyError) as error:
        load_study(line(), overrides)
    assert message in str(error.value)


@pytest.mark.parametrize(
    "overrides",
    [
        {"species.A": {"initial": "1 / ix", "hold": {"where": "ix == 0", "count": 1}}},
        {"species.A.hold": [{"where": "ix < 2", "count": "-ix"}, {"where": "ix", "count": 1}]},
        {"lattice.mask": "ix > 0", "reactions.0.rate": "log(ix)"},
        {"species.A": {"total": 0, "hold": HOLD_ALL}},
        {"species.A.total": 3e9},
        {"species.A.initial": "if(ix > 1, poisson(ix - 2), 0)"},
        {"parameters.k": -1, "sweep.k": [1, 2]},
        {"reactions.0.propensity": "5 - A"},
    ],
    ids=str,
)
def test_a_bad_value_that_is_never_used_or_not_yet_known_is_let_through(overrides):
    assert load_study(line(), overrides) != load_study(line())


def test_one_bad_row_among_a_million_is_found():
    k = np.ones(10**6)
    k[765_432] = 3
    with pytest.raises(StudyError, match="is -1 at k = 3, sample = 765432"):
        load_study(decay(), {"reactions.0.rate": "2 - k"}, samples={"k": k})


def test_a_fault_at_one_corner_of_the_grid_and_in_one_site_is_found():
    study = line(parameters={"k": 1, "j": 1, "m": "k + j"}, sweep={"k": [0, 2, 1], "j": [1, 0]})
    with pytest.raises(StudyError, match=r"is -1 at k = 2, j = 1, ix = 4$"):
        load_study(study, {"species.A.diffusion": "6 - m - ix"})


def test_the_extremes_are_checked_where_points_times_sites_are_too_many():
    k = np.ones(10**5)
    k[54_321] = 0.5
    study = line(
        lattice={"shape": [10**5]}, reactions=[{"equation": "A ->", "rate": "k * 1e5 - ix"}]
    )
    with pytest.raises(StudyError, match="sample = 54321"):
        load_study(study, samples={"k": k})


def test_observables_that_double_at_each_step_are_refused_before_they_explode():
    observables = {"o0": "A", **{f"o{n + 1}": f"o{n} + o{n}" for n in range(60)}}
    with pytest.raises(StudyError, match="terms in an expression"):
        load_study(decay(observables=observables))
