import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder that holds dsmts/ and biomodels/. CONTRIBUTING.md says how to fill it."""
    given = os.environ.get("THETASWEEP_TEST_FILES")
    folder = Path(given or Path(__file__).resolve().parents[2] / "shared").resolve()
    if not folder.is_dir():
        absent = pytest.fail if given else pytest.skip
        absent(f"there is no {folder}: set THETASWEEP_TEST_FILES to the public test files' folder")
    return folder
