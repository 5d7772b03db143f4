"""Follow a tutorial as its reader would. Run this file to redraw the tutorials' figures."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt

from thetasweep.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
TUTORIALS = ROOT / "docs" / "tutorials"


def follow(name, folder, overrides=()):
    """Carry out every block of a page in a folder, and return the names that its Python made.

    To make it small, `overrides` go to each `thetasweep run`.
    """
    page = (TUTORIALS / f"{name}.md").read_text("utf-8")
    names = {}
    with contextlib.chdir(folder):
        for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page):
            if language == "python":
                exec(compile(block, f"{name}.md", "exec"), names)
            elif language == "toml":
                _add_or_compare(block, name)
            else:
                assert language == "sh"
                for line in block.splitlines():
                    _command(line, overrides)
    plt.close("all")
    return names


def _command(line, overrides):
    program, *arguments = shlex.split(line)
    assert program == "thetasweep"
    if arguments[0] == "run":
        arguments += ["--no-dashboard", *(f"--set={override}" for override in overrides)]
    assert main(arguments) == 0


def _add_or_compare(block, name):
    """TOML is either for the reader to add to a file, or quoted from the study."""
    if addition := re.match(r"# Add to (\S+)", block):
        with open(addition[1], "a", encoding="utf-8") as file:
            file.write(block)
        return
    study = next(Path().glob("*.toml"), ROOT / "studies" / f"{name}.toml")
    assert _is_part(tomllib.loads(block), tomllib.loads(study.read_text("utf-8"))), block


def _is_part(part, whole):
    if isinstance(part, dict):
        return all(key in whole and _is_part(part[key], whole[key]) for key in part)
    if isinstance(part, list) and isinstance(part[0], dict):
        return all(entry in whole for entry in part)
    return part == whole


if __name__ == "__main__":
    for tutorial in sys.argv[1:] or [
        "min-rod",
        "toggle",
        "abc",
        "allele-loss",
        "bursts",
        "epidemic",
    ]:
        with tempfile.TemporaryDirectory() as scratch:
            follow(tutorial, scratch)
            shutil.copy(Path(scratch, f"{tutorial}.png"), ROOT / "docs" / "figures")
