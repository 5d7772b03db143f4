import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", ["dask", "distributed"])
def test_no_later_series_is_allowed_than_the_locked_one(name):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [allowed] = (r.specifier for r in map(Requirement, listed) if r.name == name)
    locked = re.search(
        rf"^{name}==((\d+)\.(\d+)\S*)", (ROOT / "requirements.lock").read_text(), re.M
    )
    assert locked[1] in allowed
    assert f"{locked[2]}.{int(locked[3]) + 1}.0" not in allowed
