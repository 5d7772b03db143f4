"""Harm any one object of a store: no reader is misled, and a run restores it bit for bit."""

import json
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from support.runs import EVERYTHING, assert_same, files, last_total, population

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.pipeline.dataset import schema
from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.store.backend import Folder
from thetasweep.pipeline.store.format import chunking, trailer
from thetasweep.pipeline.store.format.manifest import GROUP, MANIFEST, to_json
from thetasweep.pipeline.store.status import read_status
from thetasweep.pipeline.store.writing import extend, streams

REDUCE = {"last": last_total}
SMALL = {"sweep": {"theta": ["inf"], "birth": [4, 6]}, "run__realisations": 6}


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "GRID_RUNS", 4)
    monkeypatch.setattr(chunking, "SAMPLE_RUNS", 4)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def extended(out):
    ts.run(population(sweep={"theta": ["inf"], "birth": [4]}, run__realisations=3), out)
    ts.run(population(**SMALL), out)
    return population(**SMALL), None


def sampled(out):
    study = population(sweep={}, run__realisations=2)
    for rows in (3, 5):
        table = ts.load(study, samples={"birth": np.arange(rows) + 1.0})
        ts.run(table, out, reduce=REDUCE)
    return table, REDUCE


def everything(out):
    ts.run(EVERYTHING, out, reduce=REDUCE)
    return EVERYTHING, REDUCE


def released(out):
    """As the first release writes a store: with no id, so no checksum trailers, and no manifest."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trailer, "ID_LENGTH", 0)
        everything(out)
    (out / MANIFEST).write_bytes(to_json(GROUP))
    return ts.load(EVERYTHING), REDUCE


def harms(intact, rng, has_trailer):
    """Each object's key, the name of a harm, and what it leaves of the object."""
    for key, data in sorted(intact.items()):
        yield key, "delete", None
        yield key, "truncate", data[: rng.choice([0, len(data) // 2, len(data) - 1])]
        changed = bytearray(data)
        if key.endswith(".json"):  # a digit, so that it stays valid
            start = 0 if has_trailer else max(data.find(b'"consolidated_metadata"'), 0)
            digits = [n for n in range(start, len(data)) if data[n : n + 1].isdigit()]
            changed[rng.choice(digits)] ^= 1
        else:  # zstd ignores some bits of its headers
            changed[rng.randrange(len(data)) if has_trailer else -rng.randrange(1, 5)] ^= 0x55
        yield key, "flip", bytes(changed)
        if has_trailer and not key.endswith(".json"):
            others = [k for k in intact if k != key and not k.endswith(".json")]
            alike = [k for k in others if Path(k).parent == Path(key).parent]
            yield key, "swap", intact[rng.choice(alike or others)]
    for folder in sorted({key.partition("/")[0] for key in intact if "/" in key}):
        yield f"{folder}/", "delete", None


def restore(out, intact):
    now = files(out)
    for key, data in intact.items():
        if now.get(key) != data:
            (out / key).parent.mkdir(parents=True, exist_ok=True)
            (out / key).write_bytes(data)


def is_right_or_names(key, read, expected):
    try:
        found = read().compute(scheduler="sync")
    except ts.StudyError as error:
        assert key in str(error)
    else:
        xr.testing.assert_identical(found, expected)


def check_one(out, study, reduce, expected, intact, key, harm):
    is_right_or_names(key, lambda: ts.open(out), expected)
    verify = harm != "delete"
    try:
        seen = [fault.name for fault in read_status(out, verify).faults]
        ds = ts.run(study, out, reduce=reduce, verify=verify, progress=False)
    except ts.StudyError as error:
        # Where a store of the first release holds a fact only once.
        assert "store_id" not in intact["zarr.json"].decode()
        assert key.endswith("zarr.json") or key.startswith(("decay/", "spread/"))
        assert key in str(error)
        assert "cannot be restored" in str(error) or "no intact copy" in str(error)
        return
    assert seen
    assert all(name.startswith(key) for name in seen)
    if key.startswith("_thetasweep"):  # a ledger may be of an earlier size, so it is judged by use
        xr.testing.assert_identical(ds.compute(scheduler="sync"), expected)
        assert not read_status(out, verify=True).faults
        intact = {k: v for k, v in intact.items() if "ledgers" not in k}
    now = files(out)
    assert [k for k in intact if now.get(k) != intact[k]] == []


@pytest.mark.parametrize(
    ("make", "step"),
    [
        (extended, 17),
        (sampled, 17),
        (released, 41),
        *(
            pytest.param(make, 1, marks=pytest.mark.long)
            for make in (extended, sampled, everything, released)
        ),
    ],
)
def test_any_one_object_may_be_lost(out, make, step):
    study, reduce = make(out)
    expected, intact = ts.open(out).compute(), files(out)
    assert not read_status(out, verify=True).faults
    cases = list(harms(intact, random.Random(1), make is not released))
    assert len(cases) > 150
    for key, harm, data in cases[::step]:
        if data is not None:
            (out / key).write_bytes(data)
        else:
            (shutil.rmtree if key.endswith("/") else os.unlink)(out / key)
        try:
            check_one(out, study, reduce, expected, intact, key, harm)
        except BaseException as error:
            error.add_note(f"{harm} {key}")
            raise
        restore(out, intact)


def test_verifying_restores_results_that_another_program_wrote(out):
    study, _ = extended(out)
    intact = files(out)
    zarr.open_array(out / "counts")[0, 1, 0] = 7
    assert [fault.name for fault in read_status(out, verify=True).faults] == ["counts/c.0.1.0.0.0"]
    ts.run(study, out, verify=True)
    assert files(out) == intact


@pytest.mark.parametrize("store_id", ["", "0123456789abcdef"])
def test_no_flipped_bit_and_no_cut_changes_what_a_chunk_says(tmp_path, store_id):
    backend, data = Folder(tmp_path), np.arange(40).tobytes()
    trailer.put(backend, "a/c.0", data, store_id, 3)
    intact = backend.get("a/c.0")
    number, unseen = int.from_bytes(intact), 0
    flips = [(number ^ 1 << bit).to_bytes(len(intact)) for bit in range(8 * len(intact))]
    for harmed in [*flips, *(intact[:n] for n in range(len(intact)))]:
        backend.get = lambda key, harmed=harmed: harmed
        try:
            assert trailer.get(backend, "a/c.0", store_id, 3)[0] == data
            unseen += 1
        except Damage:
            pass
    assert not store_id or unseen == 1  # the cut that takes just the checksum trailer


@pytest.mark.parametrize(
    "key", ["counts/c.0.0.0.0.0", "count_mean/c.0.0.0.0", "_thetasweep/ledgers/c.0.0.npz.zst"]
)
@pytest.mark.parametrize("harm", ["delete", "truncate", "earlier"])
def test_a_store_never_grows_on_top_of_a_loss(out, key, harm):
    ts.run(population(**{**SMALL, "run__realisations": 2}), out)
    earlier = (out / key).read_bytes()
    ts.run(population(**{**SMALL, "run__realisations": 3}), out)
    (out / key).write_bytes(earlier if harm == "earlier" else earlier[:20])
    if harm == "delete":
        (out / key).unlink()
    assert [fault.name for fault in read_status(out, verify=True).faults] == [key]
    larger = population(**SMALL)
    try:
        ts.run(larger, out)
    except Damage as fault:
        assert (fault.name, harm != "delete") == (key, True)
        ts.run(larger, out, verify=True)
    assert_same(ts.run(larger), ts.open(out))


def test_a_smaller_study_repairs_all_of_its_store(out):
    extended(out)
    intact = files(out)
    shutil.rmtree(out / "counts")
    ts.run(population(sweep={"theta": ["inf"], "birth": [4]}, run__realisations=1), out)
    assert files(out) == intact


def test_gaps_are_not_losses_and_losses_are_not_gaps(out):
    ts.run(population(**{**SMALL, "run__realisations": 3}), out)
    ts.run(population(sweep={"theta": ["inf"], "birth": [4]}, run__realisations=9), out)
    assert not read_status(out, verify=True).faults
    assert int(ts.open(out, partial=True).events.isnull().sum()) == 6
    (out / "events/c.0.1.0").unlink()
    with pytest.raises(Damage, match=r"events/c\.0\.1\.0 is missing"):
        ts.open(out, partial=True).compute()


def test_a_block_that_lost_its_ledger_and_done_is_simulated_afresh(out):
    study, _ = extended(out)
    for key in ("_thetasweep/ledgers/c.0.1.npz.zst", "done/c.0.1.0"):
        (out / key).unlink()
    assert_same(ts.run(study), ts.run(study, out))


def test_opening_reads_no_chunk_of_a_result_and_lists_nothing(out, monkeypatch):
    extended(out)
    asked, get = [], Folder.get
    monkeypatch.setattr(Folder, "get", lambda self, key: asked.append(key) or get(self, key))
    monkeypatch.setattr(Folder, "children", None)
    ds = ts.open(out)
    assert len(asked) == len(set(asked))
    assert {key.partition("/")[0] for key in asked} == {
        "zarr.json",
        "_thetasweep",
        "done",
        *ds.dims,
    }


def test_the_commands_name_a_lost_chunk_and_leave_no_export(out, tmp_path, capsys):
    extended(out)
    (out / "totals/c.0.1.1.0.0").unlink()
    (out / "events/c.0.0.0").write_bytes(b"?")
    for command in (["export", "--out", "t"], ["export", "--out", "t.nc"], ["plot", "--out", "p"]):
        assert main([command[0], str(out), "--out", str(tmp_path / "made" / command[2])]) == 2
        assert "Run the store's study again" in capsys.readouterr().err
    assert not [name for name in files(tmp_path / "made") if not name.endswith(".png")]
    for options, code, damaged in (([], 0, []), (["--verify"], 1, ["events/c.0.0.0"])):
        assert main(["status", str(out), "--json", *options]) == code
        status = json.loads(capsys.readouterr().out)
        assert (status["missing"], status["damaged"]) == (["totals/c.0.1.1.0.0"], damaged)
        assert not status["finished"]


def test_values_that_do_not_come_out_the_same_are_not_put_in(out, monkeypatch):
    study, _ = sampled(out)
    (out / "end_time/c.1.0").unlink()
    before = files(out)

    def drifted(counts):  # the same in the first row, by which a function is known
        return last_total(counts) + (counts["sample"] > 0)

    monkeypatch.setattr(extend, "BYTECODE", "another Python")  # so its code cannot be compared
    with pytest.raises(ts.StudyError, match=r"cannot be repaired.* other values of last"):
        ts.run(study, out, reduce={"last": drifted}, verify=True)
    assert files(out) == before


def test_a_lost_column_of_samples_is_restored_only_from_the_same_table(out):
    study, reduce = sampled(out)
    (out / "birth/c.1").unlink()
    other = ts.load(study, samples={"birth": [1.0, 2, 3, 4, 6]})
    with pytest.raises(ts.StudyError, match=r"birth/c\.1 is missing, and cannot be restored"):
        ts.run(other, out, reduce=reduce)


@pytest.mark.parametrize(
    ("version", "changes", "grows", "is_repaired"),
    [
        (1, {}, True, True),
        (1, {"lattice__shape": [2]}, True, False),
        (1, {"run__method": "tau"}, False, False),
        (99, {}, False, False),
    ],
)
def test_earlier_streams_are_simulated_again_only_where_they_have_not_changed(
    out, monkeypatch, version, changes, grows, is_repaired
):
    study = population(**SMALL, **changes)
    with monkeypatch.context() as earlier:
        earlier.setattr(schema, "STREAM_VERSION", version)
        earlier.setattr(streams, "STREAM_VERSION", version)
        ts.run(study, out)
    intact, larger = files(out), ts.load(study, ["run.realisations=7"])
    for name in ("done", "count_mean", "time"):  # these need no simulation
        min((out / name).glob("c.*")).unlink()
    ts.run(study, out)
    assert files(out) == intact
    (out / "events/c.0.0.0").unlink()
    if is_repaired:
        ts.run(study, out)
        assert files(out) == intact
    else:
        with pytest.raises(ts.StudyError, match=rf"(?s)of version {version}.*events/c\.0\.0\.0"):
            ts.run(study, out)
        (out / "events/c.0.0.0").write_bytes(intact["events/c.0.0.0"])
    if grows:
        assert ts.run(larger, out).attrs["stream_version"] == version
    else:
        with pytest.raises(ts.StudyError, match=f"streams are of version {version}"):
            ts.run(larger, out)


def test_every_chunk_of_the_first_releases_own_store_is_checked(out):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), out)
    assert not read_status(out, verify=True).faults
    ds, intact = ts.open(out), files(out)
    for name in ds.data_vars:
        key = max(key for key in intact if key.startswith(f"{name}/c"))
        for harm in (lambda path: path.write_bytes(path.read_bytes()[:-1]), os.unlink):
            harm(out / key)
            with pytest.raises(Damage, match=key):
                ds[name].compute(scheduler="sync")
        (out / key).write_bytes(intact[key])


def test_a_released_store_that_grew_over_a_lost_chunk_is_seen_through(out):
    study, reduce = released(out)
    intact, key = files(out), next((out / "events").glob("c.0.*")).relative_to(out).as_posix()
    values = np.frombuffer(trailer.COMPRESSOR.decode(intact[key]), np.int64).copy()
    values[0] = -1
    (out / key).write_bytes(trailer.COMPRESSOR.encode(values))
    with pytest.raises(Damage, match=f"{key} lacks the values"):
        ts.open(out).events.compute()
    ts.run(study, out, reduce=reduce, verify=True)
    assert files(out) == intact


def test_a_released_store_does_not_grow_on_another_blocks_ledger(out):
    study, reduce = released(out)
    first, second, *_ = sorted((out / "_thetasweep/ledgers").iterdir())
    first.write_bytes(second.read_bytes())
    larger = ts.load(study, ["run.realisations=4"])
    with pytest.raises(Damage, match=first.name):
        ts.run(larger, out, reduce=reduce)
    assert_same(ts.run(larger, reduce=reduce), ts.run(larger, out, reduce=reduce, verify=True))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"counts": {', '"bounts": {'),
        ('"int32"', '"int64"'),
        ('"seed": 11', '"seed": 10'),
        ('"study"', '"stuey"'),
        (r"\"theta\": [2", r"\"theta\": [3"),
    ],
)
def test_a_released_root_that_is_valid_but_wrong_is_not_believed(out, old, new):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), out)
    text = (out / "zarr.json").read_text()
    assert old in text
    (out / "zarr.json").write_text(text.replace(old, new))
    with pytest.raises(ts.StudyError, match=r"damaged zarr\.json"):
        ts.open(out)
