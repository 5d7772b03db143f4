"""Follow a tutorial at its own size.

Run this file to redraw figures: those of all tutorials, or of the tutorials and .md files named.
"""

import shutil
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

from support.manual.pages import ROOT, TUTORIALS
from support.manual.reader import read


def follow(name, folder, overrides=()):
    """The names that the page's Python made. `overrides` go to each `thetasweep run`."""
    return read(TUTORIALS / f"{name}.md", folder, overrides)


if __name__ == "__main__":
    for name in sys.argv[1:] or TUTORIALS.glob("*.md"):
        page = Path(name).resolve() if str(name).endswith(".md") else TUTORIALS / f"{name}.md"
        with tempfile.TemporaryDirectory() as scratch:
            read(page, scratch)
            for figure in Path(scratch).glob("*.png"):
                print(shutil.copy(figure, ROOT / "docs" / "figures"))
            for figure in Path(scratch).glob("*-figures/*.png"):  # from `thetasweep plot`
                if (shown := f"{page.stem}-{figure.name}") in page.read_text("utf-8"):
                    print(shutil.copy(figure, ROOT / "docs" / "figures" / shown))
