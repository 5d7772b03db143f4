import pytest
from support.dashboard import dashboard_client

from thetasweep.pipeline.dashboard import board, watch


@pytest.fixture(scope="package")
def client():
    with dashboard_client() as made:
        assert board.open_board(made, print)
        yield made


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """The page counts everything, however slow the machine, and posts often."""
    for name in ("HEAD_START", "LAST_SECONDS", "HURRIED_SECONDS"):
        monkeypatch.setattr(watch, name, 100)
    monkeypatch.setattr(watch, "POST_SECONDS", 0.05)
