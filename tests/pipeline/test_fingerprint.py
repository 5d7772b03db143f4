import os
import subprocess
import sys

import pytest

import thetasweep as ts
from thetasweep.pipeline.fingerprint import Fingerprint

SETTINGS = """
LEVEL = 1  # setting
def shift(x):
    return x + 1  # other module
"""
SCRIPT = """
import dataclasses, functools, re, threading
import numpy as np, pandas as pd, xarray as xr
from scipy import stats
import own_settings

GLOBAL = 1  # global
NESTED = 1  # nested
NAMES = {"a", "b", "c", "d", "1"}  # set
array = np.array([0, 1])  # array
labelled = xr.DataArray([5, 6], {"time": [0, 1]})  # labels
table = pd.DataFrame({"a": ["x", "y"], "b": [0, 1]})  # table
noise = stats.norm(0, 1)  # distribution
pattern, lock = re.compile("1"), threading.Lock()  # pattern
time = 7

@dataclasses.dataclass
class Limit:
    level: int
    @property
    def top(self):
        return self.level + 1  # property
limit = Limit(1)  # object

@functools.cache
def helper(n):
    return helper(n - 2) if n else 1  # helper

def make(level):
    def function(counts, scale=1, *, more=0):  # default
        "Words."
        from own_settings import shift
        big = counts.sum(axis=1) > level + 2  # constant
        bigger = [x * NESTED for x in counts.time if x in {"p", "q", "r"}]
        return (big, bigger, GLOBAL, NAMES, array, labelled, table, noise, pattern, lock,
                limit.top, helper, own_settings.LEVEL, shift, np.sqrt)
    return function

function = make(1)  # closure
function = functools.partial(function, more=1)  # partial
"""


def digest(folder, monkeypatch, old="", new=""):
    (folder / "own_settings.py").write_text(SETTINGS.replace(old, new))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = {"__name__": "script"}
    try:
        exec(SCRIPT.replace(old, new), names)
        return Fingerprint(names["function"]).digest
    finally:
        del sys.modules["own_settings"]


def test_a_change_to_anything_that_a_function_reads_changes_its_fingerprint(tmp_path, monkeypatch):
    lines = [line for line in (SETTINGS + SCRIPT).splitlines() if "  # " in line]
    edits = [(line, line.replace("1", "3")) for line in lines]
    edits += [("> level", ">= level"), ("axis=", "dim="), ("np.sqrt", "np.exp"), ("", "")]
    assert len({digest(tmp_path, monkeypatch, *edit) for edit in edits}) == len(edits) > 20


def test_comments_and_what_it_does_not_read_change_nothing(tmp_path, monkeypatch):
    edits = [("", ""), ("  # ", "\n\n# "), ("Words", "More words"), ("time = 7", "time = 8")]
    edits += [("LEVEL = 1", "LEVEL = 1; UNUSED = 2"), ("time = 7", "helper = 0; table.a.max()")]
    assert len({digest(tmp_path, monkeypatch, *edit) for edit in edits}) == 1


def test_a_fingerprint_is_the_same_in_every_process(tmp_path):
    (tmp_path / "own_settings.py").write_text(SETTINGS)
    ending = (
        "from thetasweep.pipeline.fingerprint import Fingerprint as F; print(F(function).digest)"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT + ending],
            cwd=tmp_path,
            env={**os.environ, "PYTHONHASHSEED": seed},
        )
        for seed in "12"
    }
    assert len(printed) == 1


def test_a_store_refuses_a_changed_function_whose_first_values_are_the_same(out):
    def over(level):
        return {"large": lambda counts: (counts >= level).any(["time", "species"])}

    study = {
        "parameters": {"b": 2},
        "species": {"N": 10},
        "reactions": {"N -> 2 N": "b", "N ->": 1},
        "run": {"times": [1], "realisations": 20, "seed": 1},
        "sweep": {"b": [0.5, 2]},
    }
    ts.run(study, out, reduce=over(20), workers=1)
    with pytest.raises(ts.StudyError, match=r"reduce\['large'\] has other code, or reads other"):
        ts.run(study, out, reduce=over(40), workers=1)
    larger = ts.load(study, {"run.realisations": 30})
    grown = ts.run(larger, out, reduce=over(20), workers=1)
    assert grown.large.equals(ts.run(larger, reduce=over(20), workers=1).large)
