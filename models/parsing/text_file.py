"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import os
from pathlib import Path

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, suggestion


def require_file(path: Path) -> None:
    if os.path.isdir(path):
        raise StudyError("this is a folder, not a file")
    if not os.path.exists(path):
        try:
            siblings = [p.name for p in path.parent.iterdir() if p.suffix == path.suffix]
        except (OSError, ValueError):
            siblings = []
        raise StudyError(f"there is no such file{suggestion(path.name, sorted(siblings))}")


def read_text(path: Path, limit: int) -> str:
    """The text, with no byte-order mark and with every line ending in \\n."""
    require_file(path)
    try:
        limits.require(path.stat().st_size, limit, "bytes")
        with path.open("rb") as file:
            data = file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise StudyError(f"cannot read the file: {error.strerror}") from None
    limits.require(len(data), limit, "or more bytes")
    return _decode(data).replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StudyError("this is a workbook or an archive, not text; save it as text (UTF-8)")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise StudyError("this is not text in a known encoding; save it as UTF-8")
