"""Whatever has become of the compile cache, a run gives the same numbers."""

import copy
import os
import shutil
import subprocess
import sys

import pytest

from thetasweep.kernels.native import cache, jit

RUN = """
import sys
import thetasweep as ts
from thetasweep.kernels.native import cache, jit
if sys.argv[2:]:
    def fill_the_disk(path, data, write=cache.Path.write_bytes):
        if path.parent != jit._cache().folder:
            return write(path, data)
        write(path, data[:10])
        raise OSError(28, "No space left on device")
    cache.Path.write_bytes = fill_the_disk
study = {
    "species": {"N": 20},
    "reactions": [{"equation": "N -> 2 N", "rate": 5}, {"equation": "2 N -> N", "rate": 1}],
    "run": {"times": [1, 2], "realisations": 3, "seed": 1},
}
print(ts.run(ts.load(study), sys.argv[1], overwrite=True).counts.values.tolist())
print(jit.compilations)
print(*(name for name, routine in jit.routines.items() if routine._address))
"""


def run(folder, *flags, **environment):
    command = [sys.executable, "-c", RUN, folder / "out.zarr", *flags]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts, compilations, names = done.stdout.splitlines()
    return counts, int(compilations), names.split()


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.long
def test_damaged_files_are_compiled_again_even_on_a_full_disk(tmp_path):
    counts, _, names = run(tmp_path)
    folder = tmp_path / "cache" / jit._cache().folder.name
    folder.mkdir(parents=True)
    for name in names:
        shutil.copy(jit._cache().folder / name, folder)
    (step,) = folder.glob("thetasweep_*wide*")
    empty, halved, swapped = sorted(folder.iterdir(), key=lambda file: file.stat().st_size)[:3]
    swapped.write_bytes(empty.read_bytes())
    empty.write_bytes(b"")
    halved.write_bytes(halved.read_bytes()[: halved.stat().st_size // 2])
    step.write_bytes(flipped(step.read_bytes(), 1000))
    setting = {"THETASWEEP_CACHE": str(folder.parent)}
    assert run(tmp_path, "full", **setting)[:2] == (counts, 4)
    assert sorted(file.name for file in folder.iterdir()) == sorted(names)
    assert run(tmp_path, **setting)[:2] == (counts, 4)
    mended = copy.copy(jit._cache())
    mended.folder = folder
    assert all(map(mended.get, names))


def test_no_flipped_or_missing_byte_goes_unnoticed(tmp_path, monkeypatch):
    monkeypatch.setenv("THETASWEEP_CACHE", str(tmp_path))
    saved = cache.Cache("target")
    saved.put("name", b"machine code")
    assert saved.get("name") == b"machine code"
    assert cache.Cache("another target").get("name") is None
    file = saved.folder / "name"
    sound = file.read_bytes()
    for at in range(len(sound)):
        for damaged in (sound[:at], flipped(sound, at)):
            file.write_bytes(damaged)
            assert saved.get("name") is None


@pytest.mark.parametrize("obstacle", ["a file for the folder", "a folder for the file"])
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch, obstacle):
    monkeypatch.setenv("THETASWEEP_CACHE", str(tmp_path))
    saved = cache.Cache("target")
    if obstacle == "a file for the folder":
        saved.folder.touch()
    else:
        (saved.folder / "name").mkdir(parents=True)
    before = list(tmp_path.rglob("*"))
    saved.put("name", b"machine code")
    assert saved.get("name") is None
    assert list(tmp_path.rglob("*")) == before


def test_an_edit_in_a_subpackage_changes_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.kernels, "__path__", [str(tmp_path)])
    source = tmp_path / "algorithms" / "rejection" / "step.py"
    source.parent.mkdir(parents=True)
    source.write_text("LIMIT = 1")
    before = cache.Cache("target").folder
    assert cache.Cache("target").folder == before
    source.write_text("LIMIT = 2")
    assert cache.Cache("target").folder != before
