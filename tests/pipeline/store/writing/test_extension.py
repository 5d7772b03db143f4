import json

import numpy as np
import pytest
import xarray as xr
from support.runs import EVERYTHING, POPULATION, assert_same, files, population

import thetasweep as ts
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.store.format import layout


@pytest.fixture
def simulated(monkeypatch):
    """The number of runs in each batch from now on."""
    runs, start = [], Simulator.start

    def counting(self, batch):
        runs.append(len(batch.realisations) * len(batch.points["theta"]))
        return start(self, batch)

    monkeypatch.setattr(Simulator, "start", counting)
    return runs


def edit_root(out, **attributes):
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"].update(attributes)
    (out / "zarr.json").write_text(json.dumps(root))


def test_growing_does_only_what_is_missing_and_equals_a_fresh_run(out, finely_cut, simulated):
    ts.run(population(), out)
    larger = population(run__realisations=75, sweep__birth=[5, 6, 4])
    grown = ts.run(larger, out)
    assert sum(simulated) == 2 * 3 * 75
    fresh = ts.run(larger)
    assert list(grown.birth) == [5, 6, 4]
    assert list(ts.open(out).birth) == [4, 5, 6]
    assert_same(fresh, grown)
    assert_same(fresh, ts.open(out))
    assert_same(fresh, ts.run(json.loads(ts.open(out).attrs["study"])))


def test_every_kind_of_variable_grows_by_realisations_and_rows(out, finely_cut):
    ts.run(ts.load(EVERYTHING, ["run.realisations=1"]), out)
    rows = {"spread": [1.0, 3.0, 2.0, 0.0], "decay": [0.5, 1.0, 0.7, 0.7]}
    larger = ts.load(EVERYTHING, ["run.realisations=3"], samples=rows)
    assert_same(ts.run(larger), ts.run(larger, out))


def test_a_subset_does_nothing_and_returns_what_was_asked_for(out, simulated):
    whole = ts.run(population(), out).compute()
    before, simulated[:] = files(out), []
    part = ts.run(population(run__realisations=5, sweep={"birth": [6], "theta": ["inf", 0]}), out)
    assert not simulated
    assert files(out) == before
    assert part.events.dims == ("birth", "theta", "realisation")
    expected = whole.sel(birth=[6], theta=[np.inf, 0], realisation=range(5))
    xr.testing.assert_equal(part.compute(), expected.transpose("birth", "theta", ...))
    assert json.loads(part.attrs["study"])["run"]["realisations"] == 5


def test_only_the_points_asked_for_are_run_and_the_rest_are_gaps(out, capsys):
    ts.run(population(), out)
    assert ts.run(population(run__realisations=50, sweep__birth=[4]), out).done.all()
    assert "larger one that is not" in capsys.readouterr().err
    with pytest.raises(ts.StudyError, match="180 of 200"):
        ts.open(out)
    assert ts.open(out, partial=True).sample_size.values.tolist() == [[50, 40]] * 2
    larger = population(run__realisations=50)
    assert_same(ts.run(larger), ts.run(larger, out))


def test_a_study_without_a_seed_goes_on_with_its_stores(out):
    unseeded = {**POPULATION, "run": {"times": [0, 0.5, 1], "realisations": 3, "noise": "drop"}}
    seed = ts.run(unseeded, out).attrs["seed"]
    grown = ts.run(ts.load(unseeded, ["run.realisations=40"]), out)
    assert_same(grown, ts.run(population(run__seed=seed)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run__seed": 8}, "run.seed is 7 in the store, and 8 here"),
        ({"parameters__crowding": 2}, "parameters.crowding is 1 in the store, and 2 here"),
        ({"species__N__initial": 3}, "species.N.initial"),
        ({"run__times": [0, 1]}, "run.times"),
        ({"record__totals": False}, "record.totals"),
        ({"sweep__crowding": [1]}, "sweep.crowding is absent in the store"),
        ({"sweep": {"theta": [0]}}, "sweep.birth"),
        ({"reactions": POPULATION["reactions"][::-1]}, "reactions.0.equation"),
    ],
)
def test_another_study_is_refused_by_naming_what_differs(out, changes, message):
    ts.run(population(), out)
    before = files(out)
    with pytest.raises(ts.StudyError, match=message):
        ts.run(population(**changes), out)
    assert files(out) == before


@pytest.mark.parametrize("study", [POPULATION, EVERYTHING], ids=["grid", "samples"])
def test_a_store_from_before_a_key_existed_goes_on_at_that_keys_default(out, monkeypatch, study):
    to_dict = ts.Study.to_dict

    def without_epsilon(self, **options):
        document = to_dict(self, **options)
        del document["run"]["epsilon"]
        return document

    with monkeypatch.context() as patch:
        patch.setattr(ts.Study, "to_dict", without_epsilon)
        assert "epsilon" not in ts.run(ts.load(study, ["run.realisations=2"]), out).attrs["study"]
    with pytest.raises(ts.StudyError, match=r"run\.epsilon is 0\.03 in the store, and 0\.1 here"):
        ts.run(ts.load(study, ["run.epsilon=0.1"]), out)
    assert_same(ts.run(study), ts.run(study, out))


def test_overwrite_replaces_the_store_and_keeps_other_files(out):
    ts.run(EVERYTHING, out)
    (out / "notes.txt").write_text("mine")
    assert_same(ts.run(population()), ts.run(population(), out, overwrite=True))
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "wave_speed").exists()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_nothing_but_a_store_is_ever_written_over(tmp_path, out, kind, overwrite):
    if kind == "zarr":
        xr.Dataset({"a": ("n", [1])}).to_zarr(out, consolidated=False)
    else:
        target = out if kind == "file" else out / "thesis.tex"
        target.parent.mkdir(exist_ok=True)
        target.write_text("mine")
    before = files(tmp_path)
    with pytest.raises(ts.StudyError, match="not a thetasweep store"):
        ts.run(population(), out, overwrite=overwrite)
    assert files(tmp_path) == before


def test_a_store_that_lost_its_root_and_its_manifest_is_not_started_afresh(out):
    ts.run(population(), out)
    (out / "zarr.json").unlink()
    (out / "_thetasweep" / "zarr.json").unlink()
    with pytest.raises(ts.StudyError, match="has lost its"):
        ts.run(population(), out)


def test_a_newer_format_is_refused(out):
    ts.run(population(), out)
    edit_root(out, format_version=4)
    for use in (ts.open, lambda path: ts.run(population(), path)):
        with pytest.raises(ts.StudyError, match=r"format 4.*upgrade"):
            use(out)


def test_a_store_with_other_streams_opens_but_does_not_grow(out):
    ts.run(population(), out)
    edit_root(out, stream_version=0)
    assert ts.open(out).done.all()
    with pytest.raises(ts.StudyError, match="random streams"):
        ts.run(population(run__realisations=41), out)


def test_a_damaged_ledger_is_reported_and_not_believed(out):
    ts.run(population(), out)
    ledger = next((out / "_thetasweep" / "ledgers").iterdir())
    ledger.write_bytes(ledger.read_bytes()[:-9])
    with pytest.raises(ts.StudyError, match="is damaged"):
        ts.run(population(run__realisations=41), out)


def swept(births, **changes):
    return population(sweep={"birth": births}, run__realisations=2, **changes)


def test_only_an_axis_that_has_grown_opens_sorted(out):
    ts.run(swept([6, 4, 5]), out)
    assert list(ts.open(out).birth) == [6, 4, 5]
    ts.run(swept([4.5]), out)
    ts.run(swept([4, 4.5, 5, 6], title="another"), out)
    assert list(ts.open(out).sel(birth=slice(4.2, 5)).birth) == [4.5, 5]
    assert_same(ts.run(swept([4, 4.5, 5, 6])), ts.open(out))


def test_a_store_that_does_not_say_what_has_grown_sorts_what_is_out_of_order(out, monkeypatch):
    design = layout._design

    def as_released(*arguments):
        store = design(*arguments)
        del store.attributes["grown"]
        return store

    monkeypatch.setattr(layout, "_design", as_released)
    ts.run(swept([6, 4]), out)
    assert list(ts.open(out).birth) == [6, 4]
    ts.run(swept([5]), out)
    assert list(ts.open(out).birth) == [4, 5, 6]


def test_a_start_from_a_store_that_has_grown_takes_each_points_own_counts(out):
    for births in ([1, 9], [5]):
        ts.run(swept(births, record={"counts": True}), out)
    later = ts.run(
        swept([1, 5, 9], run__start={"store": str(out)}, run__times=[0], record={"counts": True})
    )
    assert np.array_equal(later.counts.isel(time=0), ts.open(out).counts.isel(time=-1))


@pytest.mark.parametrize(
    ("first", "second", "points"),
    [
        (np.geomspace(1, 8, 4), np.geomspace(2, 16, 4), 5),
        ({"from": 1, "to": 10, "points": 4, "scale": "log"}, np.logspace(0, 1, 7), 7),
        (np.arange(-0.3, 0.35, 0.1), [0, 0.1], 7),
        ([1], [1 + 1e-15, 1 + 2e-15], 2),
        ([1, 1 + 1e-15], [1 + 1e-15], 2),
        ([0, 1], [1e-20, 1 + 1e-9], 4),
    ],
)
def test_values_that_differ_only_by_rounding_are_one_point(out, first, second, points):
    def study(values):
        return ts.load(
            {
                "parameters": {"k": 1},
                "species": {"A": 9},
                "reactions": {"A ->": "abs(k)"},
                "observables": {"rate": "abs(k)"},
                "run": {"times": [0.1], "seed": 1},
                "sweep": {"k": values},
            }
        )

    ts.run(study(first), out)
    for _ in range(2):
        grown = ts.run(study(second), out)
        assert list(grown.k) == list(second) and ts.open(out).sizes["k"] == points
    assert np.allclose(grown.rate.values.ravel(), np.abs(second), rtol=1e-10, atol=1e-15)
