"""Telling a model's text from its path."""

from __future__ import annotations

import os
import re
from pathlib import Path


def is_text(source: object, folder: Path = Path()) -> bool:
    """Whether a string is a study or a model itself, and not the name of a file."""
    return (
        isinstance(source, str)
        and bool(re.search(r"\n|[-=]>|\A\s*<", source))
        and not os.path.exists(os.path.join(folder, source))
    )
