"""Finding fonts for users' text, and saying once which letters have none."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager

from thetasweep.models.errors import StudyWarning

_MISSING = re.compile(r"Glyph (\d+) .* missing from")
_MOST_LISTED = 12


@contextmanager
def fonts_for(text: str) -> Iterator[None]:
    """A context in which other installed fonts supply the letters of `text` that ours lacks.

    Matplotlib's warnings about any that remain, one a letter, become one warning at the end.
    """
    missing: dict[str, None] = {}
    show_other = warnings.showwarning

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if found := _MISSING.match(str(message)):
            missing[chr(int(found[1]))] = None
        else:
            show_other(message, *where, **more)

    with _any_weight(), mpl.rc_context(), warnings.catch_warnings():
        mpl.rcParams["font.family"] = [*mpl.rcParams["font.family"], *_fallbacks(text)]
        warnings.filterwarnings("always", _MISSING.pattern)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        warnings.showwarning = show
        yield
    if missing:
        letters = " ".join(list(missing)[:_MOST_LISTED]) + " …" * (len(missing) > _MOST_LISTED)
        warnings.warn(
            f"found no font for the letters {letters}, so the figures show boxes for them. "
            "Install one, such as a Noto font, and delete the fontlist file in "
            f"{mpl.get_cachedir()}",
            StudyWarning,
            stacklevel=4,
        )


def _fallbacks(text: str) -> list[str]:
    """Families for the letters that ours lacks, in plain text or in a bold heading."""
    letters = {ord(letter) for letter in text if letter.isprintable() and not letter.isascii()}
    installed = {font.name for font in font_manager.fontManager.ttflist}
    # The last resort has a box for every letter.
    others = sorted(name for name in installed if "lastresort" not in name.lower().replace(" ", ""))
    families = []
    for weight in ("normal", "bold"):
        wanted = letters - _letters(None, weight)
        for family in others:
            if wanted and (found := wanted & _letters([family], weight)):
                families.append(family)
                wanted -= found
    return list(dict.fromkeys(families))


def _letters(family: list[str] | None, weight: str) -> set[int]:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=family, weight=weight))
        return set(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # unreadable
        return set()


@contextmanager
def _any_weight() -> Iterator[None]:
    """Matplotlib logs each font that has no face of just the weight that was asked for."""

    def keep(record: logging.LogRecord) -> bool:
        return "font weight" not in str(record.msg)

    logger = logging.getLogger(font_manager.__name__)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
