import os

import pytest
from support.processes import Processes, free_port

from thetasweep.pipeline.execution import dispatch, memory
from thetasweep.pipeline.store.format import chunking
from thetasweep.pipeline.store.writing import commit


@pytest.fixture(autouse=True)
def on_the_workers(monkeypatch):
    """Or a small study in memory would be over before any worker had a part of it."""
    monkeypatch.setattr(dispatch, "INLINE_SECONDS", 0)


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
    monkeypatch.setattr(memory, "task_runs", lambda schema: 1)
    monkeypatch.setattr(commit, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(commit, "COMMIT_SHARE", 1e9)


@pytest.fixture
def no_settings(monkeypatch, tmp_path):
    """None of the user's own AWS settings, and an endpoint on this machine."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
