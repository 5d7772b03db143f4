import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from thetasweep.analysis import export, export_csv, export_netcdf
from thetasweep.cli.main import main
from thetasweep.models.errors import StudyError


@pytest.fixture
def dataset():
    dims = ("theta", "sample", "realisation", "species", "x")
    counts = np.random.default_rng(1).integers(0, 2**31, (2, 3, 50, 2, 4), dtype=np.int32)
    return xr.Dataset(
        {
            "counts": (dims, counts, {"long_name": "copies"}),
            "end_time": (dims[:3], counts[..., 0, 0] / 7),
            "end_reason": (dims[:3], np.where(counts[..., 0, 0] % 2, "time", "stop")),
            "done": (dims[:3], np.ones((2, 3, 50), bool)),
            "sample_size": 50,
        },
        {
            "theta": [0, np.inf],
            "k": ("sample", [-0.1, 1 / 3, 1e-30]),
            "species": ["A", "β"],
            "x": 0.1 * np.arange(4),
            "inside": ("x", [True, True, False, True]),
        },
        {"title": "Θ", "seed": 2**53 - 1},
    ).chunk(realisation=16)


@pytest.mark.parametrize("block", [97, 10**6])
def test_a_table_holds_every_value_with_its_labels(dataset, tmp_path, monkeypatch, block):
    monkeypatch.setattr(export, "BLOCK", block)
    export_csv(dataset, tmp_path)
    for name in ("counts", "end_time", "end_reason"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        expected = dataset[name].to_dataframe().reset_index()
        pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-14, atol=0)
    assert (tmp_path / "sample_size.csv").read_text().split() == ["sample_size", "50"]


@pytest.mark.parametrize("block", [97, 10**6])
def test_netcdf_gives_the_dataset_back(dataset, tmp_path, monkeypatch, block):
    monkeypatch.setattr(export, "BLOCK", block)
    with xr.open_dataset(export_netcdf(dataset, tmp_path / "a.nc")) as copy:
        xr.testing.assert_identical(copy, dataset)
        assert (copy.counts.dtype, copy.done.dtype) == (np.int32, bool)


@pytest.mark.parametrize("shape", [(), (0, 3), (1000,), (3, 1000), (40, 7, 9)])
def test_blocks_are_small_and_cover_an_array_in_order(shape, monkeypatch):
    monkeypatch.setattr(export, "BLOCK", 100)
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    pieces = [array[block].ravel().tolist() for block in export._blocks(shape)]
    assert all(len(piece) <= 100 for piece in pieces)
    assert [value for piece in pieces for value in piece] == list(range(array.size))


def test_names_stay_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+A", "-B", "@C", 'D,"E"']
    data = xr.DataArray(np.full((5, 1), -2), {"species": names, "=k": [-1.5]}, name="@out/../n")
    (path,) = export_csv(data.to_dataset(), tmp_path)
    assert path.parent == tmp_path
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["species", "'=k", "'@out/../n"]
    assert rows == [[n, "-1.5", "-2"] for n in ("'=1+1", "'+A", "'-B", "'@C", 'D,"E"')]
    with xr.open_dataset(export_netcdf(data.to_dataset(), tmp_path / "a.nc")) as copy:
        assert [v.sum() for v in copy.data_vars.values()] == [-10]


def test_names_that_differ_only_in_case_get_different_files(tmp_path):
    paths = export_csv(xr.Dataset({"a": 1, "A": 2}), tmp_path)
    assert len({path.name.lower() for path in paths}) == 2


def test_nothing_is_written_if_a_file_is_in_the_way(dataset, tmp_path):
    precious = tmp_path / "done.csv"
    precious.write_text("mine")
    for write, out in ((export_csv, tmp_path), (export_netcdf, precious)):
        with pytest.raises(StudyError, match="--overwrite"):
            write(dataset, out)
    assert list(tmp_path.iterdir()) == [precious] and precious.read_text() == "mine"
    export_csv(dataset[["done"]], precious, overwrite=True)
    assert precious.read_text().startswith("theta,")


def test_nothing_is_written_inside_a_store(dataset, tmp_path):
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(StudyError, match="inside the store"):
        export_csv(dataset, tmp_path / "counts")


def test_a_failed_export_leaves_the_old_file_and_no_other(dataset, tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.nc").write_text("old")
    monkeypatch.setattr(export, "_write_variable", full_disk)
    with pytest.raises(StudyError, match="No space left"):
        export_netcdf(dataset, tmp_path / "a.nc", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


FULL_DISK = """
import pathlib, resource, sys
import numpy as np, xarray as xr
from thetasweep import StudyError, analysis
import h5netcdf, h5py

numbers, folder = np.random.default_rng(1).random(20_000), pathlib.Path(sys.argv[1])
ds = xr.Dataset({"a": 1, "b": ("n", numbers), "c": ("m", numbers[:3000].astype(str))})
size = analysis.export_netcdf(ds, folder / "whole.nc").stat().st_size
(folder / "whole.nc").unlink()
cases = [(analysis.export_netcdf, room) for room in [100, *range(0, size, size // 20), size - 1]]
for export, room in [*cases, (analysis.export_csv, 1000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        export(ds, folder / "out")
    except StudyError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of a process's files")
@pytest.mark.long
def test_a_disk_that_fills_gives_a_message_and_leaves_no_file(tmp_path):
    command = [sys.executable, "-c", FULL_DISK, tmp_path]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.count("cannot write") >= 23
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_folder_called_nc_is_not_taken_for_a_netcdf_file(dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("thetasweep.open", lambda *_, **__: dataset)
    assert main(["export", "store.zarr", "--out", "nc"]) == 0
    assert (tmp_path / "nc" / "counts.csv").is_file()
