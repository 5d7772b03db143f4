"""Drawing users' text in scripts that Matplotlib's own font lacks."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager

from thetasweep.models.errors import StudyWarning

# Matplotlib brings the first. The others cover many scripts on Linux, macOS or Windows.
FALLBACKS = (
    "STIXGeneral", "Noto Sans CJK JP", "Noto Sans CJK SC", "Noto Sans Bengali", "Noto Sans Tamil",
    "Noto Sans Devanagari", "Noto Sans Thai", "WenQuanYi Zen Hei", "Droid Sans Fallback",
    "FreeSerif", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI",
    "Leelawadee UI", "Segoe UI Symbol",
)  # fmt: skip
_MISSING = re.compile(r"Glyph (\d+) .* missing from")
_MOST_LISTED = 12


@contextmanager
def fallback_fonts() -> Iterator[None]:
    """A context in which Matplotlib takes letters that its font lacks from the FALLBACKS.

    It warns of each letter that none has. Those warnings become a single one at the end.
    """
    installed = sorted(set(font_manager.get_font_names()).intersection(FALLBACKS))
    families: Any = {"font.family": [*mpl.rcParams["font.family"], *installed]}
    logger = logging.getLogger(font_manager.__name__)
    logger.addFilter(_is_not_about_weight)
    try:
        with mpl.rc_context(families), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _MISSING.pattern)
            warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
            yield
    finally:
        logger.removeFilter(_is_not_about_weight)
    missing: dict[str, None] = {}
    for w in caught:
        if found := _MISSING.match(str(w.message)):
            missing[chr(int(found[1]))] = None
        else:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
    if missing:
        letters = " ".join(list(missing)[:_MOST_LISTED]) + " …" * (len(missing) > _MOST_LISTED)
        warnings.warn(
            f"found no font for the letters {letters}, so the figures show boxes for them. "
            "Name one in Matplotlib's font.family. If it is new, delete the fontlist file in "
            f"{mpl.get_cachedir()}",
            StudyWarning,
            stacklevel=4,
        )


def _is_not_about_weight(record: logging.LogRecord) -> bool:
    """Matplotlib logs each font that has no face of just the weight that was asked for."""
    return "font weight" not in str(record.msg)
