"""What becomes of the stores of earlier releases. Never replace the one that is unpacked here."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.runs import assert_same, files, population
from support.spatial_studies import on_line

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.models.process import requirements
from thetasweep.pipeline.dataset import schema
from thetasweep.pipeline.store.status import read_status
from thetasweep.pipeline.store.writing import streams


@pytest.fixture
def released(out):
    """The dataset of a store that release 0.2.0 wrote with a finite Θ and no `noise`."""
    shutil.unpack_archive(Path(__file__).parents[1] / "format-2-released.zarr.zip", out)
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
        ({"events": [{"at": 0.2, "set": {"N": "N / 2"}}]}, "the rounding of fractions of a copy"),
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


WALL = {"species": "N", "between": ["left", "right"], "permeability": 1}
ROUNDING = "the rounding of fractions of a copy"


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({}, None),
        ({"species.N.initial": "0.1 * 30 * k * left + poisson(0.5)"}, None),
        ({"species.N.initial": "k / 2", "sweep.k": [2, 4]}, None),
        ({"species.N.initial": "k / 2", "sweep.k": [2, 3]}, ROUNDING),
        ({"species.N.initial": "k", "sweep.sample": {"k": [2, 2.5]}}, ROUNDING),
        ({"species.N.initial": "k", "vary.k": "uniform(1, 2)"}, ROUNDING),
        ({"species.N.total": 30.5}, None),
        ({"species.N.initial": 30.5, "lattice": None, "regions": None}, None),
        ({"events": [{"at": 1, "set": {"N": "2 * N + binomial(N, 0.3)", "k": 0.5}}]}, None),
        ({"events": [{"at": 1, "set": {"N": "k * N", "k": 0.5}}]}, ROUNDING),
        ({"reactions": {"-> n N": {"rate": 1, "draw": {"n": "geometric(0.5)"}}}}, None),
        ({"reactions": {"-> n N": {"rate": 1, "draw": {"n": "exponential(2)"}}}}, ROUNDING),
        ({"reactions": {"-> N": "1 + sin(time)"}}, None),
        (
            {"reactions": {"<-> N": ["1 + sin(time)", 1]}},
            "a reaction on a lattice whose opposite reads the time",
        ),
        ({"transport": WALL}, "transport"),
        ({"transport": WALL | {"permeability": 0}}, None),
        ({"transport": WALL, "species.N.hop": 1}, None),
        ({"species.N.drift": "x / 9"}, None),
        ({"species.N.drift": 1, "species.N.diffusion": "1 + x"}, None),
        (
            {"species.N.drift": "x", "species.N.diffusion": "1 + x"},
            "drift where it and diffusion both vary",
        ),
        ({"record.wave_speed": {"species": "N", "behind": 3}}, "wave_speed"),
        ({"record.occupancy": {"of": ["N"], "max": 255}}, None),
        (
            {"record.occupancy": {"of": ["N"], "max": 255}, "species.N.region": "left"},
            "the occupancy of a species in a region",
        ),
    ],
)
def test_a_correction_names_just_the_studies_that_it_changes(changes, part):
    study = ts.load(on_line({"N": {"initial": 3, "diffusion": 1}}, parameters={"k": 1}), changes)
    stored = json.loads(json.dumps(study.to_dict(samples=False)))
    parts = [name for name, has in streams.VERSIONS[3].corrected.items() if has(stored)]
    assert parts == [part] * bool(part)


def test_a_store_whose_study_is_now_refused_opens_plots_and_exports(out, tmp_path, monkeypatch):
    fast = on_line({"N": {"initial": 3, "diffusion": 1, "drift": 3}})
    with monkeypatch.context() as earlier:
        earlier.setattr(requirements, "PECLET", np.inf)
        counts = ts.run(fast, out).counts.values
    with pytest.raises(ts.StudyError, match="v h / D is 3"):
        ts.load(json.loads(ts.open(out).attrs["study"]))
    assert np.array_equal(ts.open(out).counts, counts)
    assert main(["plot", str(out), "--out", str(tmp_path / "figures")]) == 0
    assert (
        main(["export", str(out), "--variable", "counts", "--out", str(tmp_path / "counts.csv")])
        == 0
    )
    assert main(["status", str(out)]) == 0
