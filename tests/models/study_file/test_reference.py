"""The examples in docs/study-file.md do what it says."""

import re
import tomllib
from pathlib import Path

from support.documents import line

from thetasweep.models.study_file.load import load_study

PAGE = (Path(__file__).parents[3] / "docs" / "study-file.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_opening_example_is_a_whole_study_and_the_others_are_toml():
    first, *_ = [tomllib.loads(block) for block in blocks("toml")]
    assert list(load_study(first).sweep) == ["theta", "birth"]


def test_the_python_example_builds_a_study():
    namespace = {}
    exec(blocks("python")[0], namespace)
    assert len(namespace["study"].model.reactions) == 3


def test_the_ranges_have_the_values_shown():
    rows = re.findall(r"(?m)^\| `(\{ (?:start|from) .*\})` \| (.*) \|$", PAGE)
    assert len(rows) == 4
    for table, values in rows:
        times = load_study(line(), [f"run.times={table}"]).run.times
        assert times == tuple(map(float, values.split(",")))
