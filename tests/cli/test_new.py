import re
from argparse import Namespace

import pytest

from thetasweep.cli import new
from thetasweep.models.errors import StudyError
from thetasweep.models.study_file.load import load_study


def test_the_starter_loads_as_it_is_and_with_every_suggestion_switched_on(tmp_path):
    assert new.execute(Namespace(name=str(tmp_path / "Zoë's v1.2"))) == 0
    path = tmp_path / "Zoë's v1.2.toml"
    assert load_study(path).title == "Zoë's v1.2"
    path.write_text(re.sub(r"(?m)^# (?=\[|\w+ =)", "", path.read_text("utf-8")), "utf-8")
    study = load_study(path)
    assert study.model.events and study.run.stops and study.record.first_passage


def test_new_never_overwrites(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("precious")
    with pytest.raises(StudyError, match="already exists"):
        new.execute(Namespace(name=str(path)))
    assert path.read_text() == "precious"
