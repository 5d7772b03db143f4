import os

import pytest
from support.processes import Processes

from thetasweep.pipeline.execution import footprint
from thetasweep.pipeline.store import chunking, commit


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def finely_cut(monkeypatch):
    """Tiny chunks, blocks and tasks, so that a small study has the seams of a large one."""
    monkeypatch.setattr(chunking, "GRID_RUNS", 32)
    monkeypatch.setattr(chunking, "SAMPLE_RUNS", 32)
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 256)
    monkeypatch.setattr(chunking, "RUN_BYTES", 200)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # or so many files would be slow
    monkeypatch.setattr(footprint, "task_runs", lambda schema: 1)
    monkeypatch.setattr(commit, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(commit, "COMMIT_SHARE", 1e9)
