from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test files that stands beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip(f"the outside test files are absent: there is no {folder}")
    return folder
