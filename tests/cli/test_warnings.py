import warnings

import pytest

import thetasweep as ts
from thetasweep.cli import status
from thetasweep.cli.main import main
from thetasweep.models.errors import warn


def test_the_command_line_prints_a_study_warning_once_on_one_line(monkeypatch, capsys):
    def execute(args):
        warn("write this\ninstead")
        warn("write this\ninstead")
        warnings.warn("another kind", RuntimeWarning, stacklevel=1)
        return 0

    monkeypatch.setattr(status, "execute", execute)
    with pytest.warns(RuntimeWarning, match="another kind"):
        assert main(["status", "any.zarr"]) == 0
    assert capsys.readouterr().err == "thetasweep: warning: write this instead\n"


def test_a_study_warning_points_at_the_users_line():
    with pytest.warns(ts.StudyWarning) as caught:
        warn("surprise")
    assert caught[0].filename == __file__
