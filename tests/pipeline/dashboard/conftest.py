import pytest
from support.dashboard import dashboard_client

from thetasweep.pipeline.dashboard import reporter, server


@pytest.fixture(scope="package")
def client():
    with dashboard_client() as made:
        assert server.open_page(made, print)
        yield made


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """The page counts everything, however slow the machine, and posts often."""
    for name in ("EXTRA_SECONDS", "LAST_SECONDS", "INTERRUPTED_SECONDS"):
        monkeypatch.setattr(reporter, name, 100)
    monkeypatch.setattr(reporter, "POST_SECONDS", 0.05)
