"""Large grids, whose points share chunks and ledgers: format 2."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.runs import EVERYTHING, assert_same, files, last_total, population

import thetasweep as ts
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.store.format import chunking
from thetasweep.pipeline.store.status import read_status
from thetasweep.pipeline.store.writing import streams

BIRTHS = [4, 5, 6, 7, 8, 9]


@pytest.fixture
def shared(monkeypatch):
    """Blocks of four points along the longest axis, even in a small grid."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(chunking, "MANY_POINTS", 1)
    monkeypatch.setattr(chunking, "GRID_BLOCK_ROWS", 4)


def apart(study, out=None, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunking, "MANY_POINTS", 10**9)
        return ts.run(study, out, **options)


def grid(births=BIRTHS, thetas=(0, "inf"), realisations=5):
    sweep = {"birth": list(births), "theta": list(thetas)}
    return population(sweep=sweep, run__realisations=realisations)


def test_a_large_grid_takes_few_batches_and_files(out, monkeypatch):
    batches, start = [], Simulator.start
    monkeypatch.setattr(Simulator, "start", lambda *given: batches.append(1) or start(*given))
    ds = ts.run(grid(np.linspace(4, 6, 500), realisations=3), out, workers=1)
    assert ds.attrs["format_version"] == 2
    assert len(batches) < 40
    assert len(files(out)) < 200
    assert (ds.cpu_time > 0).all()
    few = ts.run(grid(ds.birth.values[[0, 127, 128, 499]], realisations=3))
    assert_same(few, xr.open_zarr(out).sel(birth=few.birth))


@pytest.mark.parametrize("keys", [("decay", "theta"), ("theta", "decay")])
def test_sharing_changes_no_variable(out, shared, finely_cut, keys):
    axes = {"decay": [0.5, 0.6, 0.7, 0.8, 0.9], "theta": [2, "inf"]}
    study = ts.load(EVERYTHING, {"sweep": {key: axes[key] for key in keys}})
    expected = apart(study, reduce={"last": last_total})
    assert_same(expected, ts.run(study, reduce={"last": last_total}))
    assert_same(expected, ts.run(study, out, reduce={"last": last_total}))
    assert ts.open(out).attrs["format_version"] == 2
    assert not read_status(out, verify=True).faults


def test_it_grows_along_every_axis_and_runs_only_what_is_asked_for(out, shared):
    ts.run(grid(), out)
    some = grid([11, 5, 10, 8], ["inf", 3], realisations=9)
    assert_same(apart(some), ts.run(some, out))
    status = read_status(out)
    counts = {tuple(status.labels(index).values()): n for index, n in status.done.items()}
    assert [counts[birth, np.inf] for birth in [*BIRTHS, 10, 11]] == [5, 9, 5, 5, 9, 5, 9, 9]
    assert [counts[birth, 3] for birth in [*BIRTHS, 10, 11]] == [0, 9, 0, 0, 9, 0, 9, 9]
    partial = ts.open(out, partial=True).sel(theta=3, birth=4)
    assert partial.count_mean.isnull().all()
    whole = grid([*BIRTHS, 10, 11], [0, 3, "inf"], realisations=9)
    ts.run(whole, out)
    assert_same(apart(whole), ts.open(out))
    assert not read_status(out, verify=True).faults


def test_a_store_keeps_the_format_that_it_was_created_in(out, shared):
    apart(grid([4, 5]), out)
    assert_same(apart(grid()), ts.run(grid(), out))
    assert ts.open(out).attrs["format_version"] == 1


def test_a_point_that_fails_is_named_and_spoils_no_other(out, shared):
    limits = [1e6, 2e6, 21, 3e6, 4e6]
    study = population(parameters__birth=100, sweep={"theta": ["inf"], "limit": limits})
    with pytest.raises(ts.RunError) as caught:
        ts.run(study, out)
    for failures in (caught.value.failures, read_status(out).failures):
        assert [failure.point for failure in failures] == [{"theta": np.inf, "limit": 21}]
    good = ts.load(study, {"sweep.limit": [1e6, 2e6, 3e6, 4e6]})
    assert_same(apart(good), ts.run(good, out))


def test_what_is_lost_is_restored(out, shared):
    ts.run(grid(), out)
    sound = files(out)
    for key in ("counts/c.1.0.0.0.0", "count_mean/c.0.1.0.0", "_thetasweep/ledgers/c.0.0.npz.zst"):
        (out / key).unlink()
    ts.run(grid(), out)
    assert_same(apart(grid()), ts.open(out))
    assert files(out).keys() == sound.keys()


def test_the_first_store_of_this_format_opens_and_grows(out, monkeypatch):
    """Every later release must open it: never replace it."""
    shutil.unpack_archive(Path(__file__).parents[1] / "format-2.zarr.zip", out)
    before = ts.open(out).compute()
    assert before.attrs["format_version"] == 2
    assert before.events[127:129, 1].values.tolist() == [[117, 120, 97], [149, 108, 116]]
    assert before.events.sum() == 38233
    assert not read_status(out, verify=True).faults
    # The format is on trial here, so let it grow even if the random streams have changed.
    monkeypatch.setattr(streams, "STREAM_VERSION", before.attrs["stream_version"])
    larger = {"run.realisations": 4, "sweep.birth": [*before.birth.values.tolist(), 9]}
    larger["run.noise"] = "drop"
    after = ts.run(ts.load(json.loads(before.attrs["study"]), larger), out).compute()
    xr.testing.assert_equal(after.counts[:130, :, :3], before.counts)
    assert np.allclose(after.count_mean, after.counts.mean("realisation"))


def test_a_pilot_table_grows_into_as_few_files_as_a_fresh_one(tmp_path, out):
    study = population(sweep={}, run__realisations=1, record={"totals": True})
    births = np.linspace(4, 6, 50_000)
    ts.run(study, out, samples={"birth": births[:100]})
    grown = ts.run(study, out, samples={"birth": births})
    assert_same(ts.run(study, tmp_path / "fresh", samples={"birth": births}), grown)
    assert len(files(out)) == len(files(tmp_path / "fresh"))
