"""A store beside its user's own data: overwriting it, adding to it, and naming it."""

import itertools
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.processes import as_arguments
from support.runs import assert_same, files, population

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.models.errors import StudyWarning
from thetasweep.pipeline.store.backend import Folder
from thetasweep.pipeline.store.status import read_status

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def small(**changes):
    sweep = {"theta": ["inf"], "birth": [4, 6]}
    return population(**{"sweep": sweep, "run__realisations": 3, **changes})


def test_overwrite_removes_only_what_the_store_lists(out):
    ts.run(small(), out)
    xr.Dataset({"added": ("birth", [1.0, 2.0])}).to_zarr(out, mode="a")
    xr.Dataset({"a": ("n", [1])}).to_zarr(out / "myfit.zarr")
    shutil.copytree(out / "counts", out / "backup")
    (out / "counts" / "c.txt").write_text("mine")
    prefixes = ("added", "myfit", "backup", "counts/c.txt")
    mine = {key: data for key, data in files(out).items() if key.startswith(prefixes)}
    other = small(run__seed=1, record={"totals": True})
    assert_same(ts.run(other), ts.run(other, out, overwrite=True))
    assert mine.items() <= files(out).items()
    assert not (out / "histogram").exists()


def test_overwrite_does_not_take_a_name_that_its_user_has(out):
    ts.run(small(record={"counts": True}), out)
    xr.Dataset({"totals": ("birth", [1.0, 2.0])}).to_zarr(out, mode="a")
    before = files(out)
    with pytest.raises(ts.StudyError, match="totals is not part of the store"):
        ts.run(small(), out, overwrite=True)
    assert files(out) == before


@pytest.mark.parametrize("released", [False, True])
def test_a_dataset_is_not_read_from_the_store_that_replaced_its_own(out, released):
    if released:
        shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), out)
    first = ts.open(out) if released else ts.run(small(), out)
    ts.run(small(run__seed=1), out, overwrite=True)
    for name in first.data_vars:
        with pytest.raises(ts.StudyError, match="has been replaced"):
            first[name].compute()


def test_a_dataset_outlives_the_growth_of_its_store_and_can_be_sent(out):
    first = ts.run(small(), out)
    ts.run(small(run__realisations=5, sweep__birth=[4, 6, 7]), out)
    moments = ["count_mean", "count_variance", "histogram", "sample_size"]
    sent = pickle.loads(pickle.dumps(first))
    assert_same(ts.run(small()).drop_vars(moments), sent.drop_vars(moments))


@pytest.mark.parametrize("step", [pytest.param(1, marks=pytest.mark.long), 9])
def test_an_interrupted_overwrite_resumes_as_its_message_says(
    tmp_path, out, monkeypatch, capsys, step
):
    start, study = tmp_path / "start.zarr", small(run__seed=1)
    ts.run(small(sweep__birth=[5]), start)
    expected, advice = ts.run(study), set()
    command = ["run", str(as_arguments(study, tmp_path)), "--out", str(out), "--no-dashboard"]
    for moment in itertools.count(0, step):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(start, out)
        steps = itertools.count()

        def interrupting(act, moment=moment, steps=steps):
            def acting(*arguments):
                act(*arguments)
                if next(steps) == moment:
                    raise KeyboardInterrupt

            return acting

        with monkeypatch.context() as patch:
            for name in ("put", "delete"):
                patch.setattr(Folder, name, interrupting(getattr(Folder, name)))
            if main([*command, "--overwrite"]) == 0:
                break
        message = capsys.readouterr().err
        assert "same command again" in message
        advice.add(without := "without --overwrite" in message)
        for claim in out.glob("_thetasweep/locks/*"):  # the interrupted process would be gone
            claim.unlink()
        assert main(command if without else [*command, "--overwrite"]) == 0
        assert_same(expected, ts.open(out))
    assert advice == {False, True}


def test_a_killed_overwrite_needs_no_second_one(out, monkeypatch):
    ts.run(small(), out)
    with monkeypatch.context() as patch:
        patch.setattr("thetasweep.pipeline.store.format.layout.remove_array", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ts.run(small(run__seed=1), out, overwrite=True)
    with pytest.raises(ts.StudyError, match="no store"):
        ts.open(out)
    assert_same(ts.run(small(run__seed=1)), ts.run(small(run__seed=1), out))


@pytest.mark.parametrize("consolidated", [None, False])
@pytest.mark.parametrize("whole", [False, True])
def test_a_variable_added_with_xarray_leaves_the_store_working(out, whole, consolidated, capsys):
    ds = ts.run(small(), out).compute()
    added = xr.Dataset({"fit": ds.events.mean("realisation"), "gain": ("n", [1, 2])})
    (ds.assign(added) if whole else added).to_zarr(out, mode="a", consolidated=consolidated)
    opened = ts.open(out)
    assert opened.attrs == ds.attrs
    assert_same(ds, opened[list(ds.data_vars)])
    assert read_status(out).is_finished
    changed = {fault.name.partition("/")[0] for fault in read_status(out, verify=True).faults}
    assert changed == {"zarr.json", *(ds.data_vars if whole else ())}
    for larger in (small(run__realisations=5), small(run__realisations=5, sweep__birth=[4, 6, 7])):
        grown = ts.run(larger, out)
        assert_same(ts.run(larger), grown[list(ds.data_vars)])
        if consolidated is None:
            assert list(grown.gain) == [1, 2]
            assert ("fit" in grown) == (grown.sizes["birth"] == 2)
            assert ("fit" in grown) != ("outgrown fit" in capsys.readouterr().err)
    assert set(xr.open_zarr(out).data_vars) == set(grown.data_vars)
    assert (out / "fit" / "zarr.json").exists()


def test_labels_that_xarray_wrote_in_another_order_are_not_believed(out):
    ts.run(small(), out)
    turned = ts.run(small(sweep__birth=[6, 4]), out)
    xr.Dataset({"fit": turned.events.mean("realisation").compute()}).to_zarr(out, mode="a")
    with pytest.raises(ts.StudyError, match=r"birth/c\.0 holds other labels"):
        ts.open(out)
    assert "fit" not in ts.run(small(), out)  # it would lie under the restored labels
    assert "fit" not in ts.open(out) and "fit" not in xr.open_zarr(out)


def test_a_released_store_opens_after_xarray_replaced_its_attributes(out):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), out)
    before = ts.open(out).compute()
    xr.Dataset({"fit": ("theta", np.ones(2))}).to_zarr(out, mode="a")
    with pytest.warns(StudyWarning, match="replaced the attributes"):
        xr.testing.assert_equal(ts.open(out).drop_vars("fit").compute(), before)
    assert read_status(out).is_finished


@pytest.mark.parametrize("name", ["a::b", "zip::a", "a*[1]?", "%41 #{x}", "file:a", "ü;$HOME"])
def test_a_path_is_only_a_path(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    ds = ts.run(small(), f"{name}/{name}.zarr")
    assert_same(ds, ts.open(f"{name}/{name}.zarr"))
    assert main(["export", f"{name}/{name}.zarr", "--format", "netcdf"]) == 0
    assert sorted(os.listdir(name)) == [f"{name}.nc", f"{name}.zarr"]
    ds.to_zarr("copy", consolidated=False)
    assert_same(ds, ts.open(Path("copy").rename(f"{name}/copy")))
