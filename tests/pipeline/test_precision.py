"""Runs to a precision, in memory and on a store."""

import json
import pickle
import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.clusters import local_client
from support.processes import HURRIED, SLOWED, done_in
from support.runs import EVERYTHING, assert_same, files, last_total, population

import thetasweep as ts
from thetasweep.analysis import estimate, mean_passage_time, survival_curve
from thetasweep.cli.main import main
from thetasweep.pipeline import in_memory
from thetasweep.pipeline.store.backend import Folder
from thetasweep.pipeline.store.status import read_status

# The time until `size` copies have all decayed: the largest of so many exponential times.
DECAY = {
    "title": "Decay",
    "parameters": {"size": 1},
    "species": {"A": {"initial": "size"}},
    "reactions": {"A ->": 1},
    "observables": {"left": "A > 0"},
    "run": {
        "times": [0, 1, 100],
        "realisations": 10**6,
        "seed": 3,
        "stop": "A == 0",
        "precision": {"observable": "end_time", "relative": 0.05},
    },
    "sweep": {"size": [1, 4, 200]},
    "record": {"moments": True, "histogram": {"max": 3}, "counts": {"realisations": 150}},
}
TIGHTER = {"run__precision__relative": 0.03}


def decay(**changes):
    return ts.load(DECAY, {key.replace("__", "."): v for key, v in changes.items()})


def moments_of_the_last(copies):
    steps = [1 / np.arange(1, n + 1) for n in copies]
    return np.array([s.sum() for s in steps]), np.array([(s**2).sum() for s in steps])


def test_each_point_takes_what_it_needs_and_has_the_realisations_of_a_plain_run():
    ds = ts.run(decay())
    mean, variance = moments_of_the_last([1, 4, 200])
    needed = np.maximum(1.96**2 * variance / (0.05 * mean) ** 2, 100)
    assert ds.precise.all()
    assert ((0.7 * needed <= ds.sample_size) & (ds.sample_size <= 1.5 * needed)).all()
    found = estimate(ds.end_time)
    assert (found.n == ds.sample_size).all()
    assert (abs(found.value - mean) < 4 * found.standard_error).all()
    assert (found.high - found.value <= 0.05 * found.value).all()
    assert (ds.done == (ds.realisation < ds.sample_size)).all()
    assert (ds.histogram.sum("copies") == ds.sample_size).all()

    size = ds.sizes["realisation"]
    plain = ts.run(decay(run__precision=None, run__realisations=size))
    for name in ("end_time", "events", "left"):
        xr.testing.assert_equal(ds[name].variable, plain[name].where(ds.done).variable)
    assert (ds.ended_by_stop == ds.done).all()
    assert np.allclose(ds.count_mean[:, 1, 0], ds["size"] * np.exp(-1), 0.2)
    assert ds.counts.notnull().all(["time", "species"]).sum("kept_realisation").values.tolist() == [
        min(size, 150) for size in ds.sample_size.values
    ]


def test_the_bits_are_the_same_anywhere(out, finely_cut, monkeypatch):
    monkeypatch.setattr("thetasweep.pipeline.execution.memory.task_runs", lambda schema: 48)
    expected = ts.run(decay(), workers=1)
    assert_same(expected, ts.run(decay(), workers=3))
    assert_same(expected, ts.run(decay(), out))
    assert_same(expected, ts.open(out))
    with local_client(2) as client:
        assert_same(expected, ts.run(decay(), out, client=client, overwrite=True))
    monkeypatch.setattr(in_memory, "_PADDED_BYTES", 0)
    padded_when_read = ts.run(decay())
    assert padded_when_read.end_time.chunks
    assert_same(expected, padded_when_read)


def test_a_store_counts_as_finished_and_plain_xarray_reads_it(out):
    ds, before = ts.run(decay(), out), files(out)
    assert ds.attrs["format_version"] == 3
    assert read_status(out, verify=True).is_finished
    plain = xr.open_zarr(out)
    assert plain.sizes["realisation"] == ds.sample_size.max()
    for name in ("end_time", "done", "precise", "sample_size"):
        xr.testing.assert_equal(plain[name].variable, ds[name].variable)
    assert_same(ds, ts.run(decay(), out))
    assert files(out) == before


@pytest.mark.parametrize(
    "first", [{}, {"run__realisations": 300}, {"sweep__size": [4]}, {"run__realisations": 30}]
)
def test_a_store_grows_to_the_bits_of_a_fresh_run(out, first):
    ts.run(decay(**first), out)
    fresh = ts.run(decay(**TIGHTER))
    assert_same(fresh, ts.run(decay(**TIGHTER), out))
    assert_same(fresh, ts.open(out))


def test_a_point_keeps_what_it_has_under_a_looser_precision_or_a_lower_limit(out):
    tight = ts.run(decay(**TIGHTER), out).compute()
    assert_same(tight, ts.run(decay(run__realisations=200), out))


def test_a_tighter_precision_at_one_point_leaves_the_others_unfinished(out):
    ts.run(decay(), out)
    part = ts.run(decay(**TIGHTER, sweep__size=[4]), out)
    assert_same(ts.run(decay(**TIGHTER, sweep__size=[4])), part)
    with pytest.raises(ts.StudyError, match="2 of 3 points have not ended"):
        ts.open(out)
    assert ts.open(out, partial=True).precise.values.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"run__precision__observable": "events"}, "run.precision.observable is"),
        ({"run__precision": None, "run__realisations": 5}, "run.precision is"),
    ],
)
def test_a_store_refuses_another_observable_or_none(out, change, words):
    ts.run(decay(), out)
    with pytest.raises(ts.StudyError, match=words):
        ts.run(decay(**change), out)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("step", [19, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize("earlier", [None, 0.12])
def test_a_run_may_be_killed_at_any_write(tmp_path, finely_cut, monkeypatch, earlier, step):
    monkeypatch.setattr("thetasweep.pipeline.execution.memory.task_runs", lambda schema: 48)
    monkeypatch.setattr("thetasweep.pipeline.store.format.chunking.CHUNK_BYTES", 2**12)
    monkeypatch.setattr("thetasweep.pipeline.store.format.chunking.GRID_RUNS", 128)
    small = {"sweep__size": [1, 200], "record": {"moments": True}}
    study, put, left = decay(run__precision__relative=0.1, **small), Folder.put, [np.inf]
    expected = ts.run(study)

    def fatal(self, key, data):
        left[0] -= "locks" not in key
        if left[0] < 0 and "locks" not in key:
            raise Killed
        put(self, key, data)

    monkeypatch.setattr(Folder, "put", fatal)
    for writes in range(0, 10_000, step):
        out, left[0] = tmp_path / f"{writes}.zarr", np.inf
        if earlier:
            ts.run(decay(run__precision__relative=earlier, **small), out)
        left[0] = writes
        try:
            ts.run(study, out)
            break
        except Killed:
            left[0] = np.inf
        if (out / "zarr.json").exists():
            live = ts.open(out, partial=True).compute()
            same = expected.end_time.isel(realisation=slice(live.sizes["realisation"]))
            assert live.end_time.variable.equals(same.where(live.done).variable)
        assert_same(expected, ts.run(study, out))
        assert read_status(out, verify=True).is_finished
    assert writes > 30


@pytest.mark.parametrize("step", [7, pytest.param(1, marks=pytest.mark.long)])
@pytest.mark.parametrize("is_damaged", [False, True])
def test_any_one_object_may_be_lost_or_damaged(out, monkeypatch, is_damaged, step):
    monkeypatch.setattr("thetasweep.pipeline.store.format.chunking.GRID_RUNS", 128)
    study = decay(sweep__size=[1, 200], run__precision__relative=0.12)
    expected = ts.run(study, out).compute()
    chunks = sorted(name for name in files(out) if Path(name).name.startswith("c."))
    assert sum(name.startswith("done/") for name in chunks) > 3
    for name in [*chunks[::step], "precise/c.0", "done/c.0.1", "sample_size/c.1"]:
        (out / name).write_bytes(b"damaged") if is_damaged else (out / name).unlink()
        assert not read_status(out, verify=True).is_finished, name
        assert_same(expected, ts.run(study, out, verify=is_damaged))
        assert read_status(out, verify=True).is_finished, name


@pytest.mark.parametrize(
    "change",
    [
        {"run__times": [0, 2]},
        {"run__max_events": 150, "run__times": [0, 1, 100]},
        {"run__times": [0, 2], "record": {"first_time": {"gone": "A == 0"}}, "observable": "gone"},
    ],
)
def test_a_censored_passage_is_never_precise(change):
    change = {**change, "run__precision__observable": change.get("observable", "end_time")}
    change.pop("observable", None)
    ds = ts.run(decay(run__realisations=3000, sweep__size=[200], **change))
    assert not ds.precise.any()
    assert ds.sample_size == 3000


def test_a_rare_condition_is_not_stopped_by_a_start_of_zeros():
    precision = {"observable": "left(time=4.6)", "relative": 0.2}
    ds = ts.run(decay(run__times=[4.6], run__precision=precision, sweep={}))
    found = estimate(ds.precision_observable)
    assert ds.precise
    assert 7000 < ds.sample_size < 15_000
    assert abs(found.value - np.exp(-4.6)) < 4 * found.standard_error


@pytest.mark.parametrize(
    ("observable", "meaning"),
    [
        ("B", lambda ds: ds.totals.sel(species="B", time=2)),
        ("A(ix=1, iy=1, time=1)", lambda ds: ds.counts.sel(species="A", time=1)[..., 1, 1]),
        ("mass(time=1)", lambda ds: ds.mass.sel(time=1)),
        ("half(ix=0, iy=1)", lambda ds: ds.derived.sel(quantity="half", time=2)[..., 0, 1]),
        ("supply", lambda ds: ds.supply),
        ("time_average(species=B, ix=2, iy=0)", lambda ds: ds.time_average[..., 1, 2, 0]),
        ("first_passage(level=2, ix=0, iy=0)", lambda ds: ds.first_passage[..., 1, 0, 0]),
    ],
)
def test_any_observable_goes_with_any_record_samples_and_reduce(out, observable, meaning):
    precision = {"observable": observable, "statistic": "q0.1", "absolute": 0.3}
    changes = {"run.precision": precision, "run.realisations": 130, "record.totals": False}
    ds = ts.run(ts.load(EVERYTHING, changes), out, reduce={"last": last_total})
    whole = {"record.counts": True, "record.time_average": True, "run.realisations": 130}
    plain = ts.run(ts.load(EVERYTHING, {**whole, "record.first_passage.levels": [1, 2, 9]}))
    plain = plain.sel(realisation=ds.realisation)
    assert "totals" not in ds
    assert ds.counts.sizes["kept_realisation"] == 2
    assert np.array_equal(ds.precision_observable, meaning(plain).where(ds.done), equal_nan=True)
    assert np.array_equal(ds["last"], plain.totals[..., -1, :].sum("species").where(ds.done), True)


def test_an_observable_may_read_a_species_that_is_not_recorded():
    changes = {"run.precision": {"observable": "B", "relative": 0.2}, "run.realisations": 100}
    ds = ts.run(ts.load(EVERYTHING, {**changes, "record": {"species": ["A"], "totals": True}}))
    assert np.array_equal(ds.precision_observable, ds.totals.sel(species="B", time=2))


@pytest.mark.parametrize("stored", [False, True])
def test_a_point_that_fails_is_reported_and_the_others_end(out, stored):
    precision = {"observable": "N", "relative": 0.03}
    study = population(sweep={"limit": [1, 1e6]}, run__precision=precision, run__realisations=10**5)
    with pytest.raises(ts.RunError, match="limit = 1,") as caught:
        ts.run(study, out if stored else None)
    ds = caught.value.dataset
    assert ds.precise.values.tolist() == [False, True]
    assert ds.sample_size[0] == 0
    assert ds.histogram[0].isnull().all()


@pytest.mark.parametrize(
    ("precision", "words"),
    [
        ({"observable": "A"}, "say how precise"),
        ({"relative": 0.1}, "observable"),
        ({"observable": "A", "relative": 5}, "2% is 0.02"),
        ({"observable": "A", "absolute": 0}, "must be above 0"),
        ({"observable": "A", "relative": 0.1, "statistic": "ks"}, "unknown statistic 'ks'"),
        ({"observable": "end_tme", "relative": 0.1}, "run.precision.*end_time"),
        ({"observable": "precision_observable", "relative": 0.1}, "unknown species or variable"),
        (0.01, "run.precision"),
    ],
)
def test_a_bad_precision_is_refused_by_name(precision, words):
    with pytest.raises(ts.StudyError, match=words):
        ts.run(decay(run__precision=precision))


def test_it_has_every_form_of_a_study():
    study = decay(run__precision__relative="5%")
    assert study.run.precision == ts.Precision("end_time", relative=0.05)
    assert ts.load(study.to_toml()) == ts.load(json.loads(json.dumps(study.to_dict()))) == study
    assert "up to 1,000,000 realisations" in repr(study)
    assert "precision" not in population().to_dict()["run"]


def test_its_names_are_free_in_other_studies(out):
    study = ts.load({**DECAY, "observables": {"precise": "A", "precision_observable": "A"}})
    with pytest.raises(ts.StudyError, match="clashes"):
        ts.run(study)
    plain = ts.load(study, {"run.precision": None, "run.realisations": 4})
    assert_same(ts.run(plain), ts.run(plain, out))


def test_starts_from_a_store_must_be_independent(out):
    ts.run(decay(record={"counts": True}), out)
    start = {"store": out, "time": 0}
    with pytest.raises(ts.StudyError, match=r"run\.precision needs independent.*only 100 "):
        ts.run(decay(run__start=start))
    assert ts.run(decay(run__start=start, run__realisations=100)).done.all()


def test_calibration_and_the_mean_field_ignore_it():
    study = decay(sweep={}, run__stop=False, run__times=[1], parameters__size=50)
    assert np.allclose(ts.mean_field(study).counts, 50 / np.e, 1e-4)
    assert ts.calibrate(study, observable="A", tolerance=0.3, thetas=[5]) is not None


@pytest.mark.parametrize("stored", [False, True])
def test_the_cost_follows_the_realisations_that_ran(out, stored):
    """Padded to the largest, one variable of this sweep would take 200 MB."""
    study = decay(
        parameters__mean=1,
        vary={"u": "uniform(0, mean)"},
        run__precision={"observable": "u", "absolute": 0.002},
        run__realisations=2 * 10**9,
        sweep={"mean": [1.8, *np.linspace(0.01, 0.02, 99)]},
        record={"moments": True},
    )
    ts.run(ts.load(study, {"run.realisations": 1}), out.with_name("warm") if stored else None)
    tracemalloc.start()
    ds = ts.run(study, out if stored else None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ds.sample_size.max() > 240_000
    assert (ds.sample_size[1:] == 100).all()
    assert peak < 200 * ds.sample_size.sum()
    assert np.allclose(ds.u[:3].mean("realisation"), ds["mean"][:3] / 2, 0.2)
    assert not stored or sum(map(len, files(out).values())) < 30 * ds.sample_size.sum()


def test_passage_times_leave_the_padding_out_and_need_not_hold_it(monkeypatch):
    ds = ts.run(decay())
    eager = mean_passage_time(ds.end_time, ds.end_time), survival_curve(ds.end_time, ds.end_time)
    assert (eager[0].n == ds.sample_size).all()
    assert np.allclose(eager[0].value, ds.end_time.mean("realisation"))
    monkeypatch.setattr("thetasweep.analysis.survival._HELD_VALUES", 0)
    lazy = ds.chunk(realisation=500).end_time
    xr.testing.assert_allclose(mean_passage_time(lazy, lazy), eager[0])
    xr.testing.assert_allclose(survival_curve(lazy, lazy), eager[1])


def test_the_commands_understand_it(out, tmp_path, capsys):
    (file := tmp_path / "decay.toml").write_text(decay(run__realisations=1000).to_toml())
    assert main(["run", str(file), "--out", str(out), "--no-dashboard"]) == 0
    said = capsys.readouterr()
    assert "the mean of end_time to ± 5% at 2 of 3 points" in said.out
    assert re.search(r"100%.* of about .*points precise: 2 of 3", said.err)
    ds = ts.open(out)

    assert main(["status", str(out)]) == 0
    said = capsys.readouterr().out
    assert f"Finished: {ds.sample_size.sum().item():,} realisations" in said
    assert "Stopped by run.realisations:\n  size = 1: 1,000 realisations" in said
    assert main(["status", str(out), "--json"]) == 0
    status = json.loads(capsys.readouterr().out)
    assert (status["finished"], status["gaps"], len(status["precise"])) == (True, [], 2)

    table = tmp_path / "times.csv"
    assert main(["export", str(out), "--variable", "end_time", "--out", str(table)]) == 0
    times = pd.read_csv(table).groupby("size").end_time
    assert times.size().tolist() == times.count().tolist() == ds.sample_size.values.tolist()
    assert main(["export", str(out), "--out", str(tmp_path / "all.nc")]) == 0
    with xr.open_dataset(tmp_path / "all.nc", engine="h5netcdf") as saved:
        for name in ("end_time", "counts", "done", "precise", "left"):
            xr.testing.assert_equal(saved[name].variable, ds[name].variable)

    assert main(["plot", str(out), "--out", str(tmp_path / "figures")]) == 0
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert {"precision_observable", "sample_size", "end_time", "counts"} <= drawn


def test_the_first_store_of_format_3_opens_and_grows(out):
    """Never replace this store."""
    shutil.unpack_archive(Path(__file__).parent / "store" / "format-3.zarr.zip", out)
    before = ts.open(out).compute()
    assert before.attrs["format_version"] == 3
    assert before.precise.values.tolist() == [False, True, True]
    assert before.sample_size.values.tolist() == [1000, 476, 100]
    assert read_status(out, verify=True).is_finished
    study = ts.load(json.loads(before.attrs["study"]), {"run.realisations": 10**5})
    after = ts.run(study, out).compute()
    assert after.precise.all()
    assert np.array_equal(after.end_time[0, :1000], before.end_time[0])


def test_short_runs_in_a_loop_print_nothing(out, capsys):
    for relative in (0.2, 0.1, 0.1):
        ts.run(decay(run__precision__relative=relative), out)
    for realisations in (10, 20, 20):
        ts.run(population(run__realisations=realisations), out.with_name("plain"))
    ts.run(decay(run__times=[1], run__realisations=300))
    assert capsys.readouterr() == ("", "")


def test_a_longer_run_says_why_a_point_cannot_be_precise(capsys, monkeypatch):
    monkeypatch.setattr("thetasweep.pipeline.progress.QUIET_SECONDS", 0)
    ts.run(decay(run__times=[1], run__realisations=300, sweep__size=[4]))
    assert "size = 4 cannot be precise" in capsys.readouterr().err


@pytest.mark.long
def test_real_kills_leave_the_same_bits(processes, out):
    precision = {"observable": "N", "statistic": "sd", "relative": 0.04}
    study = population(run__precision=precision, run__realisations=4000)
    for _ in range(3):
        run = processes.run(study, out, "--no-dashboard", "--workers", 1, before=HURRIED + SLOWED)
        processes.wait_for_progress(run, out, beyond=done_in(out) + 200)
        run.kill()
        run.wait()
        assert not read_status(out).is_finished
    assert_same(ts.run(study), ts.run(study, out))


@pytest.mark.parametrize("chosen", [slice(90, None), slice(None, None, -7)])
def test_a_selection_is_exported_whole_and_can_be_pickled(out, tmp_path, chosen):
    ds = pickle.loads(pickle.dumps(ts.run(decay(), out).isel(realisation=chosen)))
    ts.analysis.export_csv(ds[["events", "sample_size"]], tmp_path / "tables")
    table = pd.read_csv(tmp_path / "tables" / "events.csv")
    assert (
        table.groupby("size").events.count().tolist() == ds.done.sum("realisation").values.tolist()
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("precision", "truth", "needed"),
    [
        ({"observable": "end_time", "relative": 0.05}, 1, 1537),
        ({"observable": "end_time", "statistic": "sd", "relative": 0.05}, 1, 3073),
        ({"observable": "left(time=4.6)", "relative": 0.2}, np.exp(-4.6), 9459),
    ],
)
def test_over_a_thousand_seeds_the_intervals_cover_the_truth(precision, truth, needed):
    study = decay(
        sweep={}, run__times=[4.6, 100], run__precision=precision, record={"totals": True}
    )
    runs = [ts.run(ts.load(study, {"run.seed": seed})) for seed in range(1000)]
    found = [estimate(ds.precision_observable, study.run.precision.statistic) for ds in runs]
    assert np.mean([each.low <= truth <= each.high for each in found]) >= 0.93
    assert np.mean([ds.sample_size for ds in runs]) <= 1.5 * needed
