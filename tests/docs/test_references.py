"""What the manual points to is there: pages, anchors, figures, files, flags and names."""

import contextlib
import io
import re
import shlex
from urllib.parse import unquote, urlsplit

import pytest
from support.manual import commands
from support.manual.pages import NOTEBOOKS, PAGES, ROOT, anchors, inline_code, links, name_of

import thetasweep as ts
from thetasweep.cli.main import COMMANDS, main

each_page = pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name_of)
OTHERS_FLAGS = {"--exportSBML", "--format"}  # of CopasiSE and aws


def targets(page):
    """The file and the anchor of each link within the repository."""
    for link in map(urlsplit, links(page)):
        if not link.scheme:
            file = (page.parent / unquote(link.path)).resolve() if link.path else page
            yield file, unquote(link.fragment)


@pytest.fixture(scope="module")
def flags():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        for command in COMMANDS:
            with pytest.raises(SystemExit):
                main([command, "--help"])
    return set(re.findall(r"--[\w-]+", text.getvalue()))


@each_page
def test_a_pages_links_lead_somewhere(page):
    for file, anchor in targets(page):
        assert file.exists(), f"there is no {file}"
        assert not anchor or anchor in anchors(file), f"{name_of(file)} has no #{anchor}"


@each_page
def test_the_flags_names_and_commands_in_a_pages_text_exist(page, flags):
    for code in inline_code(page):
        assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", code)) <= flags | OTHERS_FLAGS, code
        assert set(re.findall(r"\bts\.(\w+)", code)) <= set(dir(ts)), code
        if re.match(r"make |python |\.venv/|(tests|benchmarks|docs)/", code):
            commands.check(shlex.split(code))


def test_every_figure_is_shown():
    shown = {file for page in PAGES for file, _ in targets(page)}
    assert set((ROOT / "docs").rglob("*.png")) <= shown


def test_the_manuals_front_page_lists_every_page_and_notebook():
    front = ROOT / "docs" / "README.md"
    unlisted = {*PAGES, *NOTEBOOKS} - {front, *(file for file, _ in targets(front))}
    assert {page.name for page in unlisted} == {"paper-verdicts.md"}
