"""A study that starts from the counts in another's store."""

import math
import shutil

import numpy as np
import pytest
from scipy import stats
from support.plain import Realisation
from support.runs import assert_same
from support.theory import assert_counts_follow, assert_mean

import thetasweep as ts
from thetasweep.pipeline.starts import with_start

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

BASE = {
    "parameters": {"k": 6, "g": 1},
    "species": {"A": 0},
    "reactions": [{"equation": "-> A", "rate": "k"}, {"equation": "A ->", "rate": "g"}],
    "run": {"times": [0, 0.5, 1], "realisations": 20, "seed": 1},
}


def branch(store, changes=(), **start):
    return ts.load(BASE, {"run.start": {"store": store, **start}, **dict(changes)})


@pytest.fixture
def burn(tmp_path):
    ts.run(ts.load(BASE, {"sweep.k": [6, 60]}), tmp_path / "burn.zarr")
    return tmp_path / "burn.zarr"


def test_a_burn_in_and_a_start_are_one_long_run_even_with_one_seed(tmp_path):
    many = {"run.realisations": 4000}
    first = ts.run(ts.load(BASE, many), tmp_path / "burn.zarr").counts.sel(species="A").compute()
    study = branch(tmp_path / "burn.zarr", many, time=0.5)
    then = ts.run(study).counts.sel(species="A")
    assert (then.sel(time=0).values == first.sel(time=0.5).values).all()
    assert_counts_follow(then.sel(time=1).values, stats.poisson(6 * (1 - math.exp(-1.5))))
    assert_mean(then.sel(time=0.5) - first.sel(time=1), 0)
    field = ts.mean_field(study).counts.sel(species="A", time=1)
    assert field == pytest.approx(6 + (float(first.sel(time=0.5).mean()) - 6) / math.e)


def test_each_point_starts_from_its_own_and_starts_are_reused_with_a_warning(burn):
    stored = ts.open(burn).counts.sel(time=1, species="A").compute()
    with pytest.warns(ts.StudyWarning, match="reuse"):
        ds = ts.run(branch(burn, {"sweep": {"g": [1, 2], "k": [60, 6]}, "run.realisations": 50}))
    expected = stored.sel(k=[60, 6]).values[:, np.arange(50) % 20]
    assert (ds.counts.sel(time=0, species="A").values == expected).all()

    for study in (branch(burn, {"parameters.k": 60}), branch(burn, point={"k": 60})):
        assert (ts.run(study).counts.values[:, 0, 0] == stored.sel(k=60).values).all()
    plain = Realisation(with_start(study), np.random.default_rng(1), number=23).run()
    assert plain["counts"][0, 0] == stored.sel(k=60, realisation=3)


def test_rows_of_samples_and_sites_keep_their_places(tmp_path):
    changes = {"lattice.shape": [2, 3], "species.A.diffusion": 1, "sweep.sample": {"k": [6, 9, 6]}}
    first = ts.run(ts.load(BASE, changes), tmp_path / "burn.zarr").counts.sel(time=1, species="A")
    changes |= {"species.A.hold": {"where": "ix == 0", "count": 99}}
    changes |= {"species": {"B": 7, "A": {"hold": changes.pop("species.A.hold")}}}
    changes |= {"observables.b": "B"}
    then = ts.run(branch(tmp_path / "burn.zarr", changes)).counts.sel(time=0)
    assert (then.sel(species="A", x=1).values == first.sel(x=1).values).all()
    assert (then.sel(species="A", x=0) == 99).all() and (then.sel(species="B") == 7).all()


def test_a_branch_extends_and_notices_a_start_that_has_changed_but_not_one_that_moved(burn):
    out, moved = burn.with_name("branch.zarr"), burn.with_name("moved.zarr")
    ts.run(branch(burn, {"sweep.k": [6], "run.realisations": 5}), out)
    shutil.move(burn, moved)
    whole = branch(moved, {"sweep.k": [6, 60]})
    assert_same(ts.run(whole, out, workers=2), ts.run(whole, workers=1))
    ts.run(ts.load(BASE, {"sweep.k": [6, 60], "run.seed": 2}), moved, overwrite=True)
    with pytest.raises(ts.StudyError, match=r"start.*has changed"):
        ts.run(whole, out)


@pytest.mark.parametrize(
    "changes, start, message",
    [
        ({"lattice.shape": [3]}, {}, "another shape: it is well mixed, and this model is 3"),
        ({"sweep.k": [6, 7]}, {}, "no point at k = 7"),
        ({}, {"time": 0.7}, "no record at time 0.7"),
        ({}, {"point": {"g": 1}}, "unknown key of the store's sweep 'g'"),
        ({"species": {"B": 1}, "reactions": []}, {}, "none of this model's species"),
    ],
)
def test_a_store_that_does_not_fit_is_refused_before_any_work(burn, changes, start, message):
    with pytest.raises(ts.StudyError, match=f"run.start: .*{message}"):
        ts.run(branch(burn, changes, **start), burn.with_name("branch.zarr"))
    assert not burn.with_name("branch.zarr").exists()


def test_a_store_that_is_absent_unfinished_or_without_counts_is_refused(tmp_path):
    with pytest.raises(ts.StudyError, match="no store"):
        ts.run(branch(tmp_path / "a.zarr"))
    ts.run(ts.load(BASE, {"record.totals": True}), tmp_path / "b.zarr")
    with pytest.raises(ts.StudyError, match="holds no counts"):
        ts.run(branch(tmp_path / "b.zarr"))
    with pytest.raises(ts.RunError):
        ts.run(
            ts.load(BASE, {"sweep.k": [6, 60], "reactions.1.rate": "15 - A"}), tmp_path / "c.zarr"
        )
    with pytest.raises(ts.StudyError, match="unfinished"):
        ts.run(branch(tmp_path / "c.zarr"))


def test_state_that_does_not_carry_over_gets_a_warning(tmp_path):
    changes = {"vary.k": "uniform(1, 2)", "reactions.0.delay": 1}
    ts.run(ts.load(BASE, changes | {"events": [{"at": 1, "set": {"g": 2}}]}), tmp_path / "a.zarr")
    with pytest.warns(ts.StudyWarning, match=r"\[vary\] \(k\).*set \(g\).*pending"):
        ts.run(branch(tmp_path / "a.zarr"))


def test_a_calibration_starts_from_the_store_and_may_observe_firings(tmp_path):
    ts.run(ts.load(BASE, {"parameters.k": 300, "run.realisations": 4000}), tmp_path / "burn.zarr")
    changes = {"species.B": 0, "record": {"firings": ["made"], "path": True}}
    made = {"name": "made", "equation": "A -> A + B", "rate": 1}
    study = branch(tmp_path / "burn.zarr", changes | {"reactions": [*BASE["reactions"], made]})
    result = ts.calibrate(study, "firings(reaction=made)", "mean", 0.2, thetas=[5])
    kept = 1 - 1 / math.e
    assert result.certified == [5]
    exact = result.candidates[0].checks[0].exact
    assert exact == pytest.approx(6 + (300 * kept - 6) * kept, rel=0.1)  # from 0, it would be 2
