"""Every example in the manual works. support/manual/reader.py says what is done with each."""

import re
from pathlib import Path

import pytest
from support.manual import commands
from support.manual.fragments import load_in_context
from support.manual.pages import PAGES, TUTORIALS, blocks, name_of
from support.manual.reader import read
from support.manual.small import small_runs

# The examples run with so few realisations that all may be censored.
pytestmark = pytest.mark.filterwarnings(
    "error::thetasweep.StudyWarning", "ignore:If every run is censored"
)

# A tutorial that another test follows, to check what it claims, is not followed twice.
FOLLOWED = {
    TUTORIALS / f"{name}.md"
    for test in Path(__file__).parent.glob("test_*.py")
    for name in re.findall(r'\bfollow\(\s*"([\w-]+)"', test.read_text("utf-8"))
}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p not in FOLLOWED], ids=name_of)
def test_a_pages_examples_run(page, tmp_path):
    with small_runs():
        read(page, tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        "thetasweep run no-such-study",
        "thetasweep run min --slurm 2 --slurm-cpus 2",
        "docker compose exec jupyter thetasweep run fisher --shceduler tcp://scheduler:8786",
        'pip install ".[antimoney]"',
        "make demos",
        "python benchmarks/gone.py",
        "curl example.org",
    ],
)
def test_a_wrong_command_is_noticed(line):
    with pytest.raises((AssertionError, SystemExit)):
        commands.carry_out(line)


@pytest.mark.parametrize(
    "piece", [{"run": {"nosie": "keep"}}, {"reactions": {"A -> B": "undeclared"}}], ids=str
)
def test_a_wrong_piece_of_a_study_is_noticed(piece):
    with pytest.raises(AssertionError, match="no context"):
        load_in_context(piece)
