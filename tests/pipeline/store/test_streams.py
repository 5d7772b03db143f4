"""What becomes of the stores of earlier releases. Never replace the one that is unpacked here."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.runs import assert_same, files, population

import thetasweep as ts
from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.pipeline.dataset import schema
from thetasweep.pipeline.store import streams
from thetasweep.pipeline.store.status import read_status


@pytest.fixture
def released(out):
    """The dataset of a store that release 0.2.0 wrote with a finite Θ and no `noise`."""
    shutil.unpack_archive(Path(__file__).with_name("format-2-released.zarr.zip"), out)
    return ts.open(out).compute()


def test_a_store_of_the_second_release_opens_whole(released, out):
    assert (released.attrs["format_version"], released.attrs["stream_version"]) == (2, 2)
    assert released.events.sum() == 48134
    assert released.counts[0, 128].values.ravel().tolist() == [8, 8, 3, 8, 6, 4]
    assert not read_status(out, verify=True).faults


def test_a_netted_store_without_the_key_resumes_once_the_study_says_drop(released, out):
    study, sound = json.loads(released.attrs["study"]), files(out)
    with pytest.raises(ts.StudyError, match=r"run\.noise is 'drop' in the store, and 'keep' here"):
        ts.run(ts.load(study, ["run.realisations=4"]), out)
    assert files(out) == sound
    larger = ts.load(study, ["run.realisations=4", "run.noise=drop"])
    grown = ts.run(larger, out)
    assert_same(grown, ts.run(larger))
    assert json.loads(ts.open(out).attrs["study"])["run"]["noise"] == "drop"


def test_its_lost_realisations_are_restored_with_their_bits(released, out):
    min((out / "counts").glob("c.*")).unlink()
    ts.run(ts.load(json.loads(released.attrs["study"]), ["run.noise=drop"]), out)
    xr.testing.assert_equal(ts.open(out).counts.compute(), released.counts)


def test_an_exact_store_goes_on_under_either_rule(out):
    ts.run(population(sweep__theta=["inf"], run__noise="drop"), out)
    netted = population(sweep__theta=["inf", 4], run__noise="keep")
    assert_same(ts.run(netted, out), ts.run(netted))
    with pytest.raises(ts.StudyError, match=r"run\.noise is 'keep' in the store"):
        ts.run(population(sweep__theta=["inf"], run__noise="drop"), out)


def test_every_version_has_its_row():
    assert list(streams.VERSIONS) == list(range(2, STREAM_VERSION + 1))


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"run__method": "tau"}, "leaping"),
        ({"run__method": "split"}, "splitting"),
        ({"run__noise": "keep"}, "the length of strides"),
    ],
)
def test_a_store_of_a_corrected_process_opens_and_does_not_grow(out, monkeypatch, changes, part):
    with monkeypatch.context() as earlier:
        earlier.setattr(schema, "STREAM_VERSION", 2)
        earlier.setattr(streams, "STREAM_VERSION", 2)
        counts = ts.run(population(**changes), out).counts.values
    assert np.array_equal(ts.run(population(**changes), out).counts, counts)
    with pytest.raises(ts.StudyError, match=f"which has corrected {part}"):
        ts.run(population(run__realisations=41, **changes), out)
    assert np.array_equal(ts.open(out).counts, counts)
