"""The package as a type checker sees it."""

import subprocess
import sys
from pathlib import Path

from support import typed_calls


def test_documented_calls_pass_mypy_and_wrong_ones_fail():
    typed_calls.build()
    command = [sys.executable, "-m", "mypy", typed_calls.__file__]
    checked = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
