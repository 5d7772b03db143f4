import errno
import itertools
import shutil

import numpy as np
import pytest
import xarray as xr
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.pipeline.store.backend import Folder
from thetasweep.pipeline.store.status import read_status


def with_limits(limits, **changes):
    """The population starts at 20 and, at this birth rate, soon passes a limit of 21."""
    return population(parameters__birth=100, sweep={"limit": limits}, **changes)


@pytest.mark.parametrize("stored", [False, True])
def test_a_failing_point_is_reported_and_the_others_finish(out, stored, finely_cut):
    with pytest.raises(ts.RunError, match=r"limit = 21, realisation \d+: .*-> N") as caught:
        ts.run(with_limits([1e6, 21, 2e6]), out if stored else None, workers=2)
    ds = caught.value.dataset
    assert [failure.point for failure in caught.value.failures] == [{"limit": 21}]
    for name in set(ds.data_vars) - {"done"}:
        assert ds[name].sel(limit=21).isnull().all(), name
    good = ts.run(with_limits([1e6, 2e6])).drop_vars("cpu_time")
    xr.testing.assert_equal(ds.drop_vars("cpu_time").sel(limit=[1e6, 2e6]).compute(), good)


def test_a_store_marks_its_gaps_and_remembers_the_failure(out):
    with pytest.raises(ts.RunError):
        ts.run(with_limits([1e6, 21]), out)
    raw = xr.open_zarr(out).sel(limit=21)
    for name in ("counts", "events", "histogram", "sample_size"):
        assert (raw[name] == -1).all()
    assert raw.count_mean.isnull().all()
    with pytest.raises(ts.StudyError, match="unfinished: 40 of 80"):
        ts.open(out)
    assert [failure.point for failure in read_status(out).failures] == [{"limit": 21}]
    assert ts.run(with_limits([1e6]), out).done.all()


@pytest.mark.parametrize("stored", [False, True])
def test_failing_rows_do_not_spoil_the_rest_of_their_batch(out, stored, finely_cut):
    study = population(parameters__birth=100, sweep={}, run__realisations=2)
    bad = np.arange(50) % 7 == 3
    with pytest.raises(ts.RunError) as caught:
        ts.run(study, out if stored else None, samples={"limit": np.where(bad, 21, 1e6)})
    assert [f.point["sample"] for f in caught.value.failures] == list(np.flatnonzero(bad))
    good = ts.run(study, samples={"limit": np.full(50, 1e6)})
    for name in ("counts", "count_variance"):
        assert np.array_equal(caught.value.dataset[name][~bad], good[name][~bad])
        assert caught.value.dataset[name][bad].isnull().all()


def check_gaps_are_honest(out, expected):
    """Whatever a store shows as done is right."""
    try:
        partial = ts.open(out, partial=True)[["counts", "done"]].compute(scheduler="sync")
    except ts.StudyError as error:
        assert "no store" in str(error)
        return
    right = expected.counts.sel(birth=partial.birth, realisation=partial.realisation)
    xr.testing.assert_equal(partial.counts, right.where(partial.done))


@pytest.mark.parametrize("step", [pytest.param(1, marks=pytest.mark.long), 11])
@pytest.mark.parametrize("growing", [False, True], ids=["new", "growing"])
def test_a_disk_that_fills_at_any_write_loses_nothing(
    tmp_path, out, finely_cut, monkeypatch, growing, step
):
    """Nothing is written after the fault, so this is also a kill between any two writes."""
    study = population(sweep={"theta": ["inf"], "birth": [4, 6]}, run__realisations=36)
    expected, start, put = ts.run(study), tmp_path / "start.zarr", Folder.put
    start.mkdir()
    if growing:
        ts.run(population(sweep={"theta": ["inf"], "birth": [6]}, run__realisations=10), start)
    for room in itertools.count(0, step):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(start, out)
        writes = itertools.count()

        def filling(self, key, data, room=room, writes=writes):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            put(self, key, data)

        with monkeypatch.context() as patch:
            patch.setattr(Folder, "put", filling)
            try:
                ts.run(study, out, progress=False)
                break
            except (ts.RunError, ts.StudyError) as error:
                assert "No space left" in str(error)
        check_gaps_are_honest(out, expected)
        assert_same(expected, ts.run(study, out, progress=False))
    assert room > 40
