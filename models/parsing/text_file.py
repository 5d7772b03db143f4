"""Text files, however an editor or a spreadsheet saved them."""

import math
import os
import re
from pathlib import Path

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, suggestion

# Western text has accents between plain letters. Other scripts, read as Western, have nothing else.
_OTHER_SCRIPT = re.compile(r"([¡-ÿ])(?!\1{3})[¡-ÿ]{3}|(?<!\w)[À-ÿ]{3}(?!\w)")


def require_file(path: Path) -> None:
    if os.path.isdir(path):
        raise StudyError("this is a folder, not a file")
    if not os.path.exists(path):
        try:
            siblings = [p.name for p in path.parent.iterdir() if p.suffix == path.suffix]
        except (OSError, ValueError):
            siblings = []
        raise StudyError(f"there is no such file{suggestion(path.name, sorted(siblings))}")


def read_bytes(path: Path, most: int) -> bytes:
    """The start of a file."""
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise StudyError(f"cannot read the file: {error.strerror}") from None


def read_text(path: Path, limit: int) -> str:
    """The text, with no byte-order mark and with every line ending in \\n."""
    require_file(path)
    limits.require(os.path.getsize(path), limit, "bytes")
    data = read_bytes(path, limit + 1)  # a pipe has no size
    limits.require(len(data), limit, "or more bytes")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StudyError("this is a workbook or an archive, not text; save it as text (UTF-8)")
    return decode(data, "cp1252").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes, code_page: str) -> str:
    """Text in UTF-8, in UTF-16 with a byte-order mark, or else in the given one-byte encoding."""
    from charset_normalizer import from_bytes

    # By default it prefers the encoding whose text looks most like prose. Formulas and tables do
    # not, and it would read a "µ" in UTF-8 as "Âµ". With one byte to judge by and no threshold, it
    # takes the first encoding in which all the bytes are valid.
    match = from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=["utf_8", "utf_16", code_page],
        preemptive_behaviour=False,
    ).best()
    if match is None or "\0" in str(match):
        raise StudyError("this is not text in a known encoding; save it as UTF-8")
    if match.encoding == "cp1252" and _OTHER_SCRIPT.search(str(match)):
        raise StudyError("this text is neither in UTF-8 nor in Windows-1252; save it as UTF-8")
    return str(match)
